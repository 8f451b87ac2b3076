"""How much of a locked model's error is in the shapes of its LFOs' waves."""

import numpy as np

from phaserjax.fitting.locking.lock_problem import Lock, LockProblem

_BINS, _STEP_CYCLES = 48, 1e-4


def share(now: Lock) -> float:
    """The share of the error that goes if each LFO may be early or late by its own amount in each
    small part of its cycle. That is a linear estimate of what any wave at all would gain."""
    score, fs = LockProblem(now, "samples").score(now), now.take.sample_rate
    left, seconds = score.residual, np.arange(len(score.residual)) / fs
    for number, (rate_hz, phase) in enumerate(now.model.lfos()):
        ahead = now._replace(model=now.model.with_lfo(number, rate_hz, phase + _STEP_CYCLES))
        slope = ahead.play("samples").astype(float) * (score.estimate != 0) - score.estimate
        bins = ((phase + rate_hz * seconds) % 1 * _BINS).astype(int)
        early = np.bincount(bins, slope * left) / (np.bincount(bins, slope**2) + 1e-300)
        left = left - early[bins] * slope
    return float(1 - left @ left / (score.residual @ score.residual + 1e-300))
