"""A fit from end to end: intake, a recipe, the scores and the verdict."""

import dataclasses
import hashlib
from typing import Any

import numpy as np

from phaserjax.config import Config
from phaserjax.engines import stream
from phaserjax.engines.render import render
from phaserjax.errors import PhaserError
from phaserjax.fitting.outcome import verdict
from phaserjax.fitting.outcome.result import Audio, Result
from phaserjax.fitting.recipes import auto_recipe, paper_recipe
from phaserjax.fitting.running import devices
from phaserjax.fitting.running.job import Job
from phaserjax.fitting.take import intake
from phaserjax.fitting.take.clock import Clock, Take
from phaserjax.metrics import esr


def fit(x: Any, y: Any, cfg: Config, job: Job) -> Result:
    prepared = intake.prepare(
        x, y, cfg.sample_rate, cfg.wet_sample_rate, cfg.dry_channel, cfg.wet_channel
    )
    fs = prepared.take.sample_rate
    start, split, stop = _bounds(prepared.take, cfg)
    whole = prepared.take.part(start, stop)
    intake.check_usable(whole.part(0, split), "the part to fit")
    if cfg.holdout_seconds:
        intake.check_usable(whole.part(split, stop), "the held-out part")

    job.begin(_fingerprint(whole, cfg))
    fitted = (paper_recipe if cfg.recipe == "paper" else auto_recipe).fit(whole, split, cfg, job)
    job.checkpoint()
    job.stopped = bool(devices.gather(job.stopped).any())
    model = dataclasses.replace(fitted.model, finished=not job.stopped)

    take, valid = fitted.take, fitted.take.valid()
    wet, steady = take.aligned() * valid, render(model, take.dry) * valid
    estimate, cycles = steady[:split], model.phase + model.rate_hz / fs * np.arange(split)
    if fitted.wander is not None:
        _, followed = stream.advance(
            stream.stream_init(model), take.dry[:split, None], fitted.wander
        )
        estimate, cycles = followed[:, 0] * valid[:split], cycles + fitted.wander
    audio = Audio(take.dry[:split] * valid[:split], wet[:split], estimate, cycles)

    clock = Clock((take.clock.latency - start) * cfg.sample_rate / fs, take.clock.drift)
    result = Result(
        model=model,
        esr=esr(audio.wet, estimate),
        steady_esr=esr(audio.wet, steady[:split]),
        holdout_esr=esr(wet[split:], steady[split:]) if cfg.holdout_seconds else None,
        wander_cycles=0.0 if fitted.wander is None else float(np.abs(fitted.wander).max()),
        latency_samples=clock.latency,
        drift_ppm=1e6 * clock.drift,
        warnings=prepared.warnings,
        corrections=(*prepared.corrections, *clock.corrections(), *fitted.corrections),
        seeds=fitted.seeds,
        paper_values=fitted.paper_values,
        audio=audio,
        config=cfg,
    )
    warnings = (*verdict.of_fit(result, prepared.confidence, fitted.swapped), *result.warnings)
    return dataclasses.replace(result, warnings=warnings)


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


def _fingerprint(take: Take, cfg: Config) -> dict[str, Any]:
    """All that the result depends on."""
    settings = dataclasses.asdict(cfg)
    del settings["seed_batch"]
    return settings | {"audio": _audio_hash(take)}


def _audio_hash(take: Take) -> str:
    digest = hashlib.sha256(take.dry.tobytes())
    digest.update(take.wet.tobytes())
    return digest.hexdigest()
