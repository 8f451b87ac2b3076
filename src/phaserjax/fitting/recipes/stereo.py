"""Learns how a stereo pedal's right channel differs from its left: by phase, or by polarity."""

import dataclasses
from typing import NamedTuple

import numpy as np

from phaserjax.engines import stream
from phaserjax.fitting.search import spectra
from phaserjax.fitting.take.clock import Take
from phaserjax.model.pedal import Pedal

_EXCERPT_SECONDS = 2.0
_PHASES = 48
_NARROWINGS = 12  # Each halves the step, so the phase ends within 1e-5 cycles.
_ROUND_CYCLES, _ROUND_FACTOR = 1 / 24, 1.05  # A round phase is taken if it fits as well.


class _Side(NamedTuple):
    error: float
    phase: float
    is_inverted: bool


def learn(model: Pedal, right: Take, wander: np.ndarray | None) -> Pedal:
    """The left channel's model, made stereo. `wander` is its wander through the take."""
    fs = right.sample_rate
    start, stop = spectra.richest_part(right, _EXCERPT_SECONDS)
    offsets = None if wander is None else wander[:, start:stop]
    part = right.part(start, stop)
    valid, wet = part.valid(), (part.aligned() * part.valid()).astype(float)
    dry_path = stream.play(dataclasses.replace(model, mix=0.0), part.dry, fs) * (1 - model.mix)

    def try_phase(phase: float) -> _Side:
        """At the better polarity. An inverted wet path is the output mirrored about the dry one."""
        ahead = dataclasses.replace(model, phase=model.phase + phase)
        output = stream.play(ahead, part.dry, fs, offsets, start=start)
        errors = [np.sum((wet - y * valid) ** 2) for y in (output, 2 * dry_path - output)]
        return _Side(min(errors), phase, bool(errors[1] < errors[0]))

    if not model.has_lfo:
        return dataclasses.replace(model, stereo_inverted=try_phase(0.0).is_inverted)
    best, step = min(map(try_phase, np.arange(_PHASES) / _PHASES)), 1 / _PHASES
    for _ in range(_NARROWINGS):
        step /= 2
        best = min(best, try_phase(best.phase - step), try_phase(best.phase + step))
    rounded = try_phase(round(best.phase / _ROUND_CYCLES) * _ROUND_CYCLES)
    best = rounded if rounded.error < _ROUND_FACTOR * best.error else best
    phase = float(0.5 - (0.5 - best.phase) % 1)
    return dataclasses.replace(model, stereo_phase=phase, stereo_inverted=best.is_inverted)
