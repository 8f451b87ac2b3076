"""A fit with no dry side.

1. Each stretch of a long track is listened to briefly, and the clearest is kept.
2. Each kind of pedal, or the user's own model, is searched for on two thirds of its partials.
3. The best must explain the other third surely better than no effect does, or none is heard.
4. It is completed, and refined on all of them.
"""

import dataclasses
import functools
import hashlib
from collections.abc import Iterator
from typing import Any, NamedTuple

from phaserjax import registry
from phaserjax.config import Config
from phaserjax.errors import PhaserError
from phaserjax.fitting.locking import relock
from phaserjax.fitting.recipes import pipeline, start_recipe
from phaserjax.fitting.recipes.start_recipe import Start
from phaserjax.fitting.running.job import Job
from phaserjax.fitting.seeking import space
from phaserjax.fitting.wet_only import completion, kinds, stretches
from phaserjax.fitting.wet_only.bends import Bends
from phaserjax.fitting.wet_only.completion import Finished
from phaserjax.fitting.wet_only.findings import WetResult
from phaserjax.fitting.wet_only.listening import BRIEF, THOROUGH, Effort, Listener
from phaserjax.fitting.wet_only.matching import LEAST_CONFIDENCE, Matcher
from phaserjax.fitting.wet_only.stretches import Stretch, Track
from phaserjax.model.graph import block, node
from phaserjax.model.graph.basic_blocks import Gain
from phaserjax.model.graph.signals import Level

_LEAST_SECONDS = 2.0
# In nepers a bend. A pedal gains more, and a model that has caught a trace of another kind less.
_LEAST_GAIN = 0.1
_RICHER_SHARE = 0.95  # Of its gain, for a kind that has a dry path and so more numbers.
_CLOSE_FACTOR = 1.25  # Another answer whose gain is within this is as likely.
_SURE_CONFIDENCE, _LEAST_CYCLES = 5.0, 1.0
_TURNING_CYCLES = 0.75  # In fewer, a delay may be seen to go only one way.
_NOT_HEARD = (
    "No phaser, flanger, chorus, vibrato or tremolo is heard. That needs a few seconds of notes "
    "that ring, well above the rest of the mix, under a steady LFO. If there is such a passage, "
    "choose it with start_seconds and duration_seconds."
)
_NEVER_TURNS = (
    "The partials beat as under a delay that is not heard to come round. Two strings that are a "
    "little out of tune do that too, so no pedal is claimed. If it is a very slow flanger or "
    "chorus, give a longer passage, or give that kind as the start."
)


class _Answer(NamedTuple):
    """A listener's, with its mean gain on the partials that it was fitted to."""

    gain: float
    model: Any
    listener: Listener


def fit(track: Track, cfg: Config, start: Start | None, job: Job) -> WetResult:
    """`cfg.sample_rate` is the track's."""
    _check(track, cfg, start)
    fs, digest = cfg.sample_rate, hashlib.sha256()
    for own in track.blocks():
        digest.update(own.tobytes())
    starts = {"start": start.digest(), "structure": start.structure_digest()} if start else {}
    job.begin(pipeline.fingerprint([], cfg) | {"audio": digest.hexdigest(), "wet": True} | starts)
    seconds = len(next(_stretches(track, cfg)).audio) / fs
    listeners = _listeners(seconds, cfg, start)
    stretch = _clearest(track, listeners, cfg, job)

    finished, confidence, warnings = _learned(
        Bends.of(stretch.audio, fs), listeners, job, fs, seconds
    )
    model = relock.started_at(finished.model, -stretch.start / fs) if finished else Gain(1.0)
    model = start_recipe.finished(model, fs, ["gain"])
    if finished and cfg.effect != "auto":
        model = dataclasses.replace(model, effect=cfg.effect)
    if not (is_finished := job.finish()):
        warnings = ["The fit was interrupted, so this is only the best model so far."]
    return WetResult(
        model=dataclasses.replace(model, finished=is_finished),
        confidence=confidence,
        is_identified=finished is not None,
        audio=stretch.audio,
        start_seconds=stretch.start / fs,
        channel=stretch.channel,
        warnings=(*warnings, *(start.warnings if start else ())),
        config=cfg,
        _error_bars=finished.error_bars if finished else {},
        _identity=job.identity,
    )


def _learned(
    bends: Bends, listeners: list[Listener], job: Job, sample_rate: int, seconds: float
) -> tuple[Finished | None, float, list[str]]:
    """The model if a pedal is heard, the confidence, and the warnings."""
    if not (
        bends.is_enough and (answers := _answers(bends, listeners, THOROUGH, job, sample_rate))
    ):
        return None, 0.0, [_NOT_HEARD]
    best = answers[0]
    fitted, held_out, whole = (Matcher(own, sample_rate) for own in (*bends.split(), bends))

    def confidence_in(model: Any) -> float:
        """A model that gains too little has no more than in proportion."""
        by_gain = LEAST_CONFIDENCE * held_out.gain(model) / _LEAST_GAIN
        return max(min(held_out.confidence(model), by_gain), 0.0)

    if (confidence := confidence_in(best.model)) < LEAST_CONFIDENCE / 2:
        return None, confidence, [_NOT_HEARD]
    job.report("refine")
    completed = completion.completed(best.model, best.listener, fitted, sample_rate)
    if (confidence := confidence_in(completed.model)) < LEAST_CONFIDENCE:
        return None, confidence, [_NOT_HEARD]
    finished = completion.finished(completed, best.listener, whole)
    if best.listener.kind is kinds.LINE and finished.model.rate_hz * seconds < _TURNING_CYCLES:
        return None, 0.0, [_NEVER_TURNS]
    return finished, confidence, list(_doubts(finished, answers, confidence, seconds))


def _check(track: Track, cfg: Config, start: Start | None) -> None:
    if cfg.recipe != "auto" or cfg.holdout_seconds or cfg.dry_channel is not None:
        raise PhaserError(
            "With no dry side there is no paper recipe, holdout_seconds or dry_channel. Drop that."
        )
    if cfg.effect != "auto" and not kinds.of(cfg.effect):
        raise PhaserError(
            f"A {cfg.effect} cannot be learned from its wet side. Give the dry one too."
        )
    if track.length < _LEAST_SECONDS * cfg.sample_rate:
        raise PhaserError(
            f"The wet side has {max(track.length, 0) / cfg.sample_rate:.3g} s to listen to, and it "
            f"takes {_LEAST_SECONDS:g}. Give more of it, and check start_seconds."
        )
    if start and not (
        start.model.lfos()
        and space.can_search(start.model, cfg.sample_rate)
        and relock.can_start_anywhere(start.model)
        and not node.find(block.wired(start.model, cfg.sample_rate), Level)
    ):
        raise PhaserError(
            "From the wet side alone only steady LFOs can be heard, and the start has none, or has "
            "an envelope, a curve or a long memory with no transfer. Give the dry side too."
        )


def _stretches(track: Track, cfg: Config) -> Iterator[Stretch]:
    return stretches.of(track.blocks(), cfg.sample_rate, cfg.wet_channel)


def _listeners(seconds: float, cfg: Config, start: Start | None) -> list[Listener]:
    if start:
        model = start_recipe.at_rate(start.model, cfg.sample_rate)
        return [Listener(model, start.limits, None, seconds, cfg)]
    chosen = kinds.of("phaser" if cfg.stages else cfg.effect)
    return [Listener.of(kind.with_stages(cfg.stages), seconds, cfg) for kind in chosen]


def _clearest(track: Track, listeners: list[Listener], cfg: Config, job: Job) -> Stretch:
    """The held-out partials have no say in it."""

    def clarity(stretch: Stretch) -> float:
        bends, fs = Bends.of(stretch.audio, cfg.sample_rate), cfg.sample_rate
        answers = _answers(bends, listeners, BRIEF, job.unrecorded(), fs) if bends.is_enough else []
        if not answers:
            return -1.0
        sureness = Matcher(bends.split()[0], fs).confidence(answers[0].model)
        return max(answers[0].gain, 0) * max(sureness, 0)

    every, total = _stretches(track, cfg), round(track.length / cfg.sample_rate)
    best, most = next(every), None
    for stretch in every:
        for own in (best, stretch) if most is None else (stretch,):
            job.report("listen (s)", own.start // cfg.sample_rate, total)
            found = job.once(f"clarity.{own.start}", functools.partial(clarity, own))
            best, most = (own, found) if most is None or found > most else (best, most)
        if job.stop_together():
            break
    return best


def _answers(
    bends: Bends, listeners: list[Listener], effort: Effort, job: Job, sample_rate: int
) -> list[_Answer]:
    """The best first."""
    fitted, found = bends.split()[0], []
    matcher = Matcher(fitted, sample_rate)
    for number, listener in enumerate(listeners):
        job.report("search", number, len(listeners))
        heard = listener.heard(fitted, matcher, effort, job.part(f"kind{number}"))
        share = 1.0 if listener.kind and not listener.kind.hold else _RICHER_SHARE
        found += [_Answer(share * matcher.gain(model), model, listener) for model in heard]
        if job.stop_together():
            break
    return sorted(found, key=lambda own: -own.gain)


def _doubts(
    finished: Finished, answers: list[_Answer], confidence: float, seconds: float
) -> Iterator[str]:
    model, best = finished.model, answers[0]
    if confidence < _SURE_CONFIDENCE:
        yield (
            "The pedal is only faintly heard, so its numbers are rough. A longer or a cleaner "
            "passage would tell more."
        )
    # A kind with a dry path can imitate one with none, and is then no rival to it.
    is_plain = best.listener.kind and not best.listener.kind.hold
    close = [
        own for own in answers[: 1 if is_plain else None] if _CLOSE_FACTOR * own.gain > best.gain
    ]
    names = [_name(own, model.usual_sample_rate()) for own in close or [best]]
    if rival := next((name for name in names if name != names[0]), None):
        yield f"This audio does not tell {names[0]} from {rival}: both explain it about as well."
    if (cycles := min(rate_hz for rate_hz, _ in model.lfos()) * seconds) < _LEAST_CYCLES:
        yield (
            f"What was listened to holds less than one LFO cycle (about {cycles:.2f}), so the rate "
            "and part of the sweep are guesses."
        )


def _name(answer: _Answer, sample_rate: int) -> str:
    if not (kind := answer.listener.kind):
        return "the start"
    model = kind.pedal(answer.model, sample_rate)
    effect = registry.fitter_class(model.CORE).named(model).effect
    stages = f" of {model.stages} stages" if hasattr(model, "stages") else ""
    return f"a {effect}{stages}" + " with its wet path inverted" * bool(model.wet.band < 0)
