"""Finds a wah with no hint, by matching each frame against resonant filters."""

import functools

import numpy as np

from phaserjax.cores.resonator.resonator_fit import ResonatorFit
from phaserjax.fitting.propose import frame_search
from phaserjax.fitting.refine.strategy import Strategy

_OUTPUTS = {"low-pass": (1, 0, 0), "band-pass": (0, 1, 0), "high-pass": (0, 0, 1)}
_RESONANCES = (1.2, 3.0, 8.0)
_CIRCUITS = [
    (f"resonant {name}", ResonatorFit(np.log(resonance), np.array(outputs, float), np.zeros(2)))
    for name, outputs in _OUTPUTS.items()
    for resonance in _RESONANCES
]

STRATEGY = Strategy(functools.partial(frame_search.search, _CIRCUITS))
