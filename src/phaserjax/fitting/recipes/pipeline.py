"""A fit from end to end: intake, a recipe, the scores and the verdict."""

import dataclasses
import hashlib
import importlib
from collections.abc import Sequence
from typing import Any

import numpy as np

from phaserjax.config import LATER_SETTINGS, Config
from phaserjax.engines.host import playing
from phaserjax.engines.render import render
from phaserjax.errors import PhaserError
from phaserjax.fitting.outcome import heard_band, verdict
from phaserjax.fitting.outcome.result import Audio, Fitted, Result, first_lfo
from phaserjax.fitting.recipes import (
    circuits_recipe,
    descent_recipe,
    start_recipe,
    stereo,
    wander_recipe,
)
from phaserjax.fitting.recipes.start_recipe import Start
from phaserjax.fitting.running.job import Job
from phaserjax.fitting.running.train import Training
from phaserjax.fitting.take import intake
from phaserjax.fitting.take.clock import Clock, Take
from phaserjax.metrics import esr


def fit(
    x: Any,
    y: Any,
    cfg: Config,
    job: Job,
    skipped_seconds: float = 0.0,
    given: Start | None = None,
    training: Training | None = None,
    *,
    needs_pedal: bool = False,
) -> tuple[Result, Fitted]:
    """Runs a fit, and returns its result with the recipe's own answer. `skipped_seconds` of the
    user's files came before `x` and `y`; times in sentences add it. With `needs_pedal`, the auto
    recipe gives only what its `estimate` holds."""
    rates, channels = (cfg.sample_rate, cfg.wet_sample_rate), (cfg.dry_channel, cfg.wet_channel)
    is_stereo = given.model.is_stereo and not training if given else cfg.recipe == "auto"
    prepared = intake.prepare(x, y, *rates, *channels, stereo=is_stereo)
    start, split, stop = _bounds(prepared.take, cfg)
    whole = prepared.take.part(start, stop)
    intake.check_usable(whole.part(0, split), "the part to fit")
    if cfg.holdout_seconds:
        intake.check_usable(whole.part(split, stop), "the held-out part")

    if cfg.recipe == "paper" and not (cfg.complex_adam or (training and training.optimizer)):
        cfg = dataclasses.replace(cfg, complex_adam=_usual_adam(job))
    digests = {"start": given and given.digest(), "training": training and training.digest(split)}
    digests |= {"structure": given.structure_digest()} if given else {}
    job.begin(fingerprint([whole], cfg) | digests)
    if given and training:
        fitted = descent_recipe.fit(whole, split, given, cfg, job, training)
    elif given:
        right = prepared.right and prepared.right.part(start, stop)
        fitted = start_recipe.fit(whole, split, given, cfg, job, right)
    else:  # Only the recipe in use is imported: the paper's brings Flax, which is slow to.
        recipe = importlib.import_module(f"phaserjax.fitting.recipes.{cfg.recipe}_recipe")
        fitted = recipe.fit(whole, split, cfg, job, *([training] if training else []))
        if cfg.recipe == "auto" and not (needs_pedal or prepared.right):
            fitted = circuits_recipe.improve(fitted, whole.clock, split, cfg, job)
            fitted = wander_recipe.improve(fitted, split, job)
    right_esr = None
    if prepared.right:
        right = prepared.right.part(start, stop)._replace(clock=fitted.take.clock)
        right = fitted.repairs.apply(right).part(0, split)
        fitted = fitted if given else stereo.add(fitted, right, cfg, job)
        right_esr = stereo.error(fitted, right, 1)
    fitted = fitted._replace(model=dataclasses.replace(fitted.model, finished=job.finish()))

    result = dataclasses.replace(
        score(fitted, split, cfg),
        right_esr=right_esr,
        _identity=job.identity,
        _held=given.held if given else (),
    )
    prepared = prepared._replace(warnings=(*prepared.warnings, *(given.warnings if given else ())))
    return judged(result, fitted, prepared, start, skipped_seconds), fitted


def judged(
    result: Result,
    fitted: Fitted,
    prepared: intake.Intake,
    start: int = 0,
    skipped_seconds: float = 0.0,
) -> Result:
    """Returns the result with its timing and its sentences. `start` is the first sample that was
    used."""
    cfg, fs = result.config, fitted.take.sample_rate
    latency, drift = fitted.take.clock
    clock = Clock((latency - start) * cfg.sample_rate / fs, drift)
    start_seconds = skipped_seconds + cfg.start_seconds
    corrections, warnings = fitted.repairs.describe(fs, start_seconds)
    cause = verdict.cause_of(result, fitted, prepared.is_related)
    result = dataclasses.replace(
        result,
        cause=cause.name if cause else None,
        _is_clear=cause is not None and verdict.is_clear(result, fitted, cause),
    )
    sentences = verdict.of_fit(result, fitted, cause, start_seconds)
    return dataclasses.replace(
        result,
        latency_samples=clock.latency,
        drift_ppm=1e6 * clock.drift,
        warnings=(*sentences, *warnings, *prepared.warnings),
        corrections=(*prepared.corrections_of(fitted.take), *clock.corrections(), *corrections),
    )


def score(fitted: Fitted, split: int, cfg: Config) -> Result:
    """The result's errors and audio, with no sentences or timing yet."""
    model, take, wander, fs = fitted.model, fitted.take, fitted.wander, fitted.take.sample_rate
    valid, dry = take.valid(), take.dry[:split]
    wet, steady = take.aligned() * valid, render(model, take.dry[:, None])[:, 0] * valid
    rate_hz, phase = first_lfo(model)
    estimate, cycles = steady[:split], phase + rate_hz / fs * np.arange(split)
    if wander is not None:
        estimate, cycles = playing.play(model, dry, fs, wander) * valid[:split], cycles + wander[0]
    audio = Audio(dry * valid[:split], wet[:split], estimate, cycles)
    control = playing.control_of(model, dry, fs, wander)
    error, seeds = esr(audio.wet, estimate), list(fitted.seeds)
    models = list(fitted.seed_models or [None] * len(seeds))
    for i, seed in enumerate(seeds):
        if seed.outcome == "best":
            if models[i] is None:  # It has been refined since.
                seeds[i] = seed._replace(history=np.r_[seed.history, error], esr=error)
            models[i] = model
    return Result(
        model=model,
        esr=error,
        steady_esr=esr(audio.wet, steady[:split]),
        holdout_esr=esr(wet[split:], steady[split:]) if cfg.holdout_seconds else None,
        wander_cycles=0.0 if wander is None else float(np.abs(wander).max()),
        latency_samples=0.0,
        drift_ppm=0.0,
        warnings=(),
        corrections=(),
        seeds=tuple(seeds),
        seed_models=tuple(models),
        paper_values=fitted.paper_values,
        audio=audio,
        config=cfg,
        control=(cycles if control is None else control).astype(np.float32),
        heard_band_hz=heard_band.of(audio, fs),
        close_effects=fitted.close_effects,
        decisions=fitted.decisions,
        search=fitted.search,
        left_out=tuple((a / fs, b / fs) for a, b in fitted.repairs.spans(fs)),
    )


def _usual_adam(job: Job) -> str:
    """A checkpoint's state suits only the Adam that it began with."""
    if (stored := job.stored_fingerprint()) is None:
        return "split"
    return (LATER_SETTINGS | stored)["complex_adam"]


def _bounds(take: Take, cfg: Config) -> tuple[int, int, int]:
    """The first dry sample used, how many from there are fitted, and the end of those used."""
    fs = take.sample_rate
    start, stop = round(cfg.start_seconds * fs), len(take.dry)
    if start >= stop:
        raise PhaserError(
            f"start_seconds is past the end of the dry side, which lasts {take.seconds:.2f} s."
        )
    if cfg.duration_seconds:
        stop = min(stop, start + round(cfg.duration_seconds * fs))
    # The held-out part is the end of what both sides have.
    stop -= int(take.part(start, stop).valid()[::-1].argmax()) if cfg.holdout_seconds else 0
    split = stop - start - round(cfg.holdout_seconds * fs)
    if split <= 0:
        raise PhaserError(
            f"holdout_seconds is {cfg.holdout_seconds:g}, which leaves nothing of the "
            f"{(stop - start) / fs:.2f} s to fit. Hold out less."
        )
    return start, split, stop


def recorded_settings(cfg: Config) -> dict[str, Any]:
    """The settings as a checkpoint has them: without a later one that is unset or implied."""
    settings = dataclasses.asdict(cfg)
    implied = [name for name, value in LATER_SETTINGS.items() if settings[name] in (None, value)]
    return {name: value for name, value in settings.items() if name not in implied}


def fingerprint(takes: Sequence[Take], cfg: Config) -> dict[str, Any]:
    """All that the result depends on."""
    settings, digest = recorded_settings(cfg), hashlib.sha256()
    del settings["seed_batch"]
    for take in takes:
        digest.update(take.dry.tobytes())
        digest.update(take.wet.tobytes())
    return settings | {"audio": digest.hexdigest()}
