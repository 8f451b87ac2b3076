"""Learns how a stereo pedal's right channel differs from its left: by phase, by polarity, or in a
way that one of the cores knows."""

import dataclasses
import functools
import itertools
from typing import Any, NamedTuple

import numpy as np

from phaserjax import registry
from phaserjax.config import Config
from phaserjax.engines.host import playing
from phaserjax.fitting.outcome.result import Fitted
from phaserjax.fitting.propose import starts
from phaserjax.fitting.recipes import auto_recipe
from phaserjax.fitting.refine.strategy import Channel
from phaserjax.fitting.running.job import Job
from phaserjax.fitting.search import spectra
from phaserjax.fitting.take.clock import Take
from phaserjax.metrics import esr
from phaserjax.model.graph import node
from phaserjax.model.pedal import Pedal

_EXCERPT_SECONDS = 2.0
_PHASES = 48
# A larger model is tried if the right channel's ESR is this many times the left's and audible, and
# is kept if it divides the two channels' error by as much.
_OTHER_FACTOR, _GOOD_ESR = 2.0, 2e-4
_NARROWINGS = 12  # Each halves the step, so the phase ends within 1e-5 cycles.
_ROUND_CYCLES, _ROUND_FACTOR = 1 / 24, 1.05  # A round phase is taken if it fits as well.


class _Side(NamedTuple):
    error: float
    phase: float
    is_inverted: bool


def error(fitted: Channel | Fitted, take: Take, channel: int) -> float:
    """The ESR of one channel, on a take that has been cut to the part that was fitted."""
    take = take._replace(clock=fitted.take.clock)
    played = playing.play(fitted.model, take.dry, take.sample_rate, fitted.wander, channel)
    return esr(take.aligned() * take.valid(), played * take.valid())


def add(mono: Fitted, right: Take, cfg: Config, job: Job) -> Fitted:
    """The left channel's fit made stereo.

    Args:
        right: The part to fit, on the left channel's clock.
    """
    length = len(right.dry)
    own = mono.take.part(0, length)

    def fit(core: str, take: Take) -> Channel:
        settings = dataclasses.replace(cfg, effect=registry.effect_of(core))
        fitted = auto_recipe.fit(take, length, settings, job.unrecorded(), finds_boards=False)
        return Channel(fitted.model, take._replace(clock=fitted.take.clock), fitted.wander)

    left = Channel(mono.model, mono.take, mono.wander)
    best = left._replace(model=learn(left.model, right, left.wander))
    right_esr, left_esr = error(best, right, 1), error(left, own, 0)
    others = itertools.chain.from_iterable(
        strategy.stereo(left, right, functools.partial(fit, core))
        for core, strategy in starts.strategies(cfg).items()
        if strategy.stereo and isinstance(mono.model, Pedal) and not mono.is_free
    )
    while right_esr > _OTHER_FACTOR * left_esr + _GOOD_ESR and not job.should_stop():
        if (other := next(others, None)) is None:
            break
        own_esr = error(other, right, 1)
        if _OTHER_FACTOR * (own_esr + error(other, own, 0)) < right_esr + left_esr:
            best, right_esr = other, own_esr
    return mono._replace(**best._asdict())


def learn(model: Any, right: Take, wander: np.ndarray | None) -> Any:
    """The left channel's model, made stereo. `wander` is its wander through the take. A board's
    pedals are learned in turn, and then again with the others in place."""
    count = len(node.find(model, Pedal))
    for number in [*range(count), *range(count if count > 1 else 0)]:
        model = _learn_one(model, number, right, wander)
    return model


def _learn_one(whole: Any, number: int, right: Take, wander: np.ndarray | None) -> Any:
    fs, model = right.sample_rate, node.find(whole, Pedal)[number]

    def changed(**fields: Any) -> Any:
        return node.with_changes(whole, {id(model): {"stereo_inverted": False} | fields})

    start, stop = spectra.richest_part(right, _EXCERPT_SECONDS)
    offsets = None if wander is None else wander[:, start:stop]
    part = right.part(start, stop)
    valid, wet = part.valid(), (part.aligned() * part.valid()).astype(float)
    dry_path = playing.play(changed(mix=0.0), part.dry, fs, offsets, 1, start) * (1 - model.mix)

    def try_phase(phase: float) -> _Side:
        """Scores the right channel at a phase, at the better polarity. An inverted wet path is the
        output mirrored about the dry one."""
        output = playing.play(changed(stereo_phase=phase), part.dry, fs, offsets, 1, start)
        errors = [np.sum((wet - y * valid) ** 2) for y in (output, 2 * dry_path - output)]
        return _Side(min(errors), phase, bool(errors[1] < errors[0]))

    if not model.has_lfo:
        return changed(stereo_inverted=try_phase(0.0).is_inverted)
    best, step = min(map(try_phase, np.arange(_PHASES) / _PHASES)), 1 / _PHASES
    for _ in range(_NARROWINGS):
        step /= 2
        best = min(best, try_phase(best.phase - step), try_phase(best.phase + step))
    rounded = try_phase(round(best.phase / _ROUND_CYCLES) * _ROUND_CYCLES)
    best = rounded if rounded.error < _ROUND_FACTOR * best.error else best
    phase = float(0.5 - (0.5 - best.phase) % 1)
    return changed(stereo_phase=phase, stereo_inverted=best.is_inverted)
