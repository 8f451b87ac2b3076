"""Finds exactly when a square LFO moves the delay, and how fast.

In an edge the delay crosses many periods of the audio within milliseconds, so a slightly wrong one
gives no useful gradient. So each edge is first found directly, as the moment at which the audio
stops matching one delay and matches the other. Then the low notes alone, whose longer periods give
a wider basin, lead on to the rest.
"""

import dataclasses
import functools
import itertools
from collections.abc import Iterator

import numpy as np

from phaserjax.fitting.refine.candidate import Candidate
from phaserjax.fitting.refine.descent import Descent, DescentPhase
from phaserjax.fitting.refine.estimate import Estimate
from phaserjax.fitting.refine.refiner import Refiner
from phaserjax.fitting.search import fixed
from phaserjax.fitting.select.selection import Move
from phaserjax.fitting.sources.lfo import LfoSource

_BOUND = 2e-4  # A wrong edge leaves more than this.
_EDGE_FACTORS = (1.0, 0.5, 2.0)
_REACH_SECONDS = 0.12  # How far off an edge may be.
_EDGE_SECONDS = (0.002, 0.004, 0.007, 0.012, 0.02, 0.035, 0.06)
_SLOWEST_EDGE_SECONDS = 0.2  # A slower edge is only a flattened sine, which gradients can follow.
_REWEIGHTINGS = 5
_TIMING = ("phase", "cycles", "duty")
# Each stage's cutoff in Hz, and what it moves. An edge at the wrong moment does least harm as a
# jump, so its length is held until it is in place.
_STAGES = ((100.0, _TIMING), (400.0, (*_TIMING, "sharpness")), (None, (*_TIMING, "sharpness")))
_STEPS = (DescentPhase(jacobian_seconds=8.0, most_steps=8, least_gain=0.03),)


def propose(candidate: Candidate) -> Iterator[Move]:
    """Better edges, if the candidate has one square LFO."""
    sources = candidate.estimate.sources
    lfo = sources[0] if len(sources) == 1 else None
    if isinstance(lfo, LfoSource) and lfo.sharpness * lfo.rate_hz * _SLOWEST_EDGE_SECONDS > 1:
        test = functools.partial(_find_edges, candidate, lfo)
        yield candidate.diagnostic("the square wave's edges", test, bound=_BOUND)


def _find_edges(candidate: Candidate, lfo: LfoSource) -> Iterator[Move]:
    estimate, refiner = candidate.estimate, candidate.refiner
    # The wave's skew and higher terms have only made up for the wrong edges.
    low, high = lfo.wave.at(np.array([0.0, lfo.skew]))
    shape = np.pad([(low + high) / 2, (high - low) / 2], (0, len(lfo.shape) - 2))
    phase = lfo.phase + (0.5 - lfo.skew) * (1 + lfo.duty) / 2
    plain = dataclasses.replace(lfo, shape=shape, skew=0.5, phase=phase, wander=0 * lfo.wander)
    plain = _retime(plain, estimate, refiner)

    def with_edges(seconds: float) -> Estimate:
        sharpness = 1 / (plain.rate_hz * seconds)
        return estimate.replace(sources=(dataclasses.replace(plain, sharpness=sharpness),))

    def descend(start: Estimate, limit: float) -> Descent:
        for cutoff_hz, names in _STAGES:
            take = fixed.low_pass(refiner.take, cutoff_hz) if cutoff_hz else refiner.take
            descent = refiner.replace(take=take).start(start)
            start = descent.run_only(
                np.array([descent.index["0"][n] for n in names]), _STEPS
            ).estimate
        return refiner.refine(descent, limit)

    likeliest = min(_EDGE_SECONDS, key=lambda seconds: refiner.start(with_edges(seconds)).esr)
    for seconds in likeliest * np.array(_EDGE_FACTORS):
        label = f"edges of {1e3 * seconds:.2g} ms, timed from the audio"
        yield candidate.propose(label, with_edges(seconds), _BOUND, descend=descend)


def _retime(lfo: LfoSource, estimate: Estimate, refiner: Refiner) -> LfoSource:
    """A plain square LFO with the rate, phase and duty of the edges that the audio shows."""
    fs, (start, stop) = refiner.take.sample_rate, refiner.span

    def running_error(height: float) -> np.ndarray:
        """Adds up the error over time, with the delay held at its low end, −1, or its high one."""
        shape = np.pad([lfo.shape[0] + height * lfo.shape[1]], (0, len(lfo.shape) - 1))
        still = estimate.replace(sources=(dataclasses.replace(lfo, shape=shape),))
        return np.cumsum(refiner.start(still).outcome.residual.ravel() ** 2, dtype=float)

    low_is_better = running_error(1) - running_error(-1)
    reach = round(fs * min(_REACH_SECONDS, 0.2 / lfo.rate_hz))
    first, last = (lfo.phase + lfo.rate_hz * n / fs for n in (start, stop))
    rows, seconds = [], []
    for cycle, side in itertools.product(range(int(first) - 1, int(last) + 2), (1, -1)):
        # It rises this far after each whole cycle, and falls as far before.
        n = round((cycle + side * (1 + lfo.duty) / 4 - lfo.phase) / lfo.rate_hz * fs) - start
        if reach <= n < stop - start - reach:
            found = n - reach + np.argmax(side * low_is_better[n - reach : n + reach])
            rows.append((1, cycle, side))
            seconds.append((start + found) / fs)
    if len(rows) < 3:  # For the phase, the rate and the duty.
        return lfo
    basis, trust = np.array(rows, float), np.ones(len(rows))
    for _ in range(_REWEIGHTINGS):  # An edge in a rest is not heard, and is an outlier.
        weights = np.linalg.lstsq(basis * trust[:, None], seconds * trust)[0]
        trust = 1 / np.hypot(1, (basis @ weights - seconds) / _EDGE_SECONDS[0])
    zero, period, offset = weights
    if not period > 2 * abs(offset):
        return lfo
    return dataclasses.replace(
        lfo, rate_hz=1 / period, phase=-zero / period, duty=4 * offset / period - 1
    )
