"""Finds exactly when a square LFO moves the delay, and how fast.

In an edge the delay crosses many periods of the audio within milliseconds, so a slightly wrong one
gives no useful gradient. The low notes alone have longer periods, and so a wider basin.
"""

import dataclasses

import numpy as np

from phaserjax.fitting.refine.descent import ROUGH, Phase
from phaserjax.fitting.refine.estimate import Estimate
from phaserjax.fitting.refine.refiner import Refiner
from phaserjax.fitting.search import fixed
from phaserjax.fitting.sources.lfo import Lfo

_SETTLED_ESR = 2e-4
_CUTOFFS_HZ = (100.0, 400.0)
_SHARPNESS_FACTORS = (1.0, 0.3, 4.0)
_TIMING = ("phase", "cycles", "duty", "sharpness")
_STEPS = (Phase(jacobian_seconds=8.0, most_steps=8, least_gain=0.03),)


def settle(estimate: Estimate, refiner: Refiner) -> Estimate:
    """The estimate with better edges, if it has one square LFO and they can be bettered."""
    lfo = estimate.sources[0]
    if len(estimate.sources) > 1 or not isinstance(lfo, Lfo) or not lfo.sharpness:
        return estimate
    # The wave's skew and higher terms have only bent to make up for the wrong edges.
    low, high = lfo.wave.at(np.array([0.0, lfo.skew]))
    shape = np.pad([(low + high) / 2, (high - low) / 2], (0, len(lfo.shape) - 2))
    phase = lfo.phase + (0.5 - lfo.skew) * (1 + lfo.duty) / 2
    plain = dataclasses.replace(lfo, shape=shape, skew=0.5, phase=phase, wander=0 * lfo.wander)
    for factor in _SHARPNESS_FACTORS:
        if estimate.esr < _SETTLED_ESR:
            break
        trial = estimate.replace(
            sources=(dataclasses.replace(plain, sharpness=factor * lfo.sharpness),)
        )
        for cutoff_hz in _CUTOFFS_HZ:
            descent = refiner.replace(take=fixed.low_pass(refiner.take, cutoff_hz)).start(trial)
            timing = np.array([descent.index["0"][name] for name in _TIMING])
            trial = descent.run_only(timing, _STEPS).estimate
        trial = refiner.start(trial).run_only(timing, _STEPS).run(ROUGH, estimate.esr).estimate
        estimate = min(estimate, trial, key=lambda e: e.esr)
    return estimate
