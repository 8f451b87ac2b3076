"""Finds the LFO and the circuit with no hint, by matching each frame against templates.

A family is a circuit, (dry + a)/(1 − feedback·a), and a template is a family at one break
frequency. The best families are tracked through time. The track's periodogram proposes rates, and
each rate is judged by how well one sweep, repeated at it, explains every frame.
"""

import functools
import itertools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from phaserjax import limits
from phaserjax.fitting.search import spectra, tracks
from phaserjax.fitting.search.spectra import Spectra
from phaserjax.fitting.take.clock import Take
from phaserjax.model import filters, network

# The short window is for LFOs that move too far within the long one.
_LONG_WINDOW_SECONDS, _SHORT_WINDOW_SECONDS = 1024 / 44_100, 256 / 44_100
_BREAKS_HZ = np.geomspace(50, 12_000, 72)
_DRY = (-3.0, -1.0, -0.5, 0.5, 1.0, 3.0)
_FEEDBACK = (-0.7, -0.4, 0.0, 0.4, 0.7)
_LAGS = (0.0, 1.0, -1.0, 2.0)  # In samples at 44.1 kHz. Correlation tends to peak early.
LOOP_DELAY_SAMPLES = 0.5  # Between the analog loop's 0 and the digital one's 1.
_JUMP_PER_NEPER = 0.1
_PHASE_BINS = 24
_FIRST_SECONDS = 12.0


class Family(NamedTuple):
    stages: int
    dry: float
    feedback: float
    polarity: float = 1.0
    lag: float = 0.0


class Hypothesis(NamedTuple):
    """`log_hz` is the sweep in equal bins of phase from time zero; `support` is their weight."""

    misfit: float
    family: Family
    rate_hz: float
    log_hz: np.ndarray
    support: np.ndarray


class Found(NamedTuple):
    """Hypotheses, best first, for the samples from `start` to `stop`, and their evidence."""

    doubt: float
    hypotheses: list[Hypothesis]
    evidence: Spectra
    start: int
    stop: int


def search(take: Take, stages: int | None) -> Iterator[Found]:
    """Different looks at the take, the likeliest first. Later ones are made only if asked for.

    Each is at the shortest part that holds a few cycles, in which the LFO wanders least.
    """

    def look(seconds: float, window: float) -> Found:
        start, stop = richest_part(take, seconds)
        evidence = spectra.of(take.part(start, stop), window, most_frames=round(16 / window))
        # A short window explains more of any frame by chance.
        handicap = 1.0 if window == _LONG_WINDOW_SECONDS else 1.3
        hypotheses = _hypotheses(evidence, stages)
        return Found(handicap * hypotheses[0].misfit, hypotheses, evidence, start, stop)

    seconds = _FIRST_SECONDS
    looks = [look(seconds, _LONG_WINDOW_SECONDS)]
    short = [look(seconds, _SHORT_WINDOW_SECONDS)] if looks[0].doubt > 0.35 else []
    while looks[-1].stop - looks[-1].start < len(take.dry) and seconds < 100:
        best = min(looks + short, key=lambda found: found.doubt)
        few_cycles = best.hypotheses[0].rate_hz * (best.stop - best.start) < 2.5 * take.sample_rate
        if not few_cycles and best.doubt < 0.4:
            break
        seconds *= 3
        looks = [*([] if few_cycles else looks), look(seconds, _LONG_WINDOW_SECONDS)]
    yield from sorted(looks + short, key=lambda found: found.doubt)
    if not short:
        yield look(_FIRST_SECONDS, _SHORT_WINDOW_SECONDS)


def best_lag(take: Take, stages: int) -> float:
    """How many samples later than its clock says the wet side is, to a quarter of one."""
    part = take.part(*richest_part(take, _FIRST_SECONDS))
    evidence = spectra.of(part, _LONG_WINDOW_SECONDS, most_frames=1_000).frames(64)
    families = _best_families(evidence, stages, _LAGS)[:4]
    lags = families[0].lag + np.arange(-4, 5) / 4 * take.sample_rate / 44_100
    shares = [
        max(_explained(evidence, f._replace(lag=lag)).max(1).sum() for f in families)
        for lag in lags
    ]
    return float(lags[np.argmax(shares)])


def richest_part(take: Take, seconds: float) -> tuple[int, int]:
    """The stretch with the most audible playing; the whole take unless that is much longer."""
    if take.seconds <= 1.25 * seconds:
        return 0, len(take.dry)
    block, count = take.sample_rate // 10, round(10 * seconds)
    power = ((take.dry * take.valid())[: len(take.dry) // block * block] ** 2).reshape(-1, block)
    worth = np.r_[0, np.cumsum(power.mean(1) / (power.mean(1) + 0.1 * power.mean()), dtype=float)]
    start = int((worth[count:] - worth[:-count]).argmax())
    return start * block, (start + count) * block


def _hypotheses(evidence: Spectra, stages: int | None) -> list[Hypothesis]:
    families = _best_families(evidence.frames(48), stages, _LAGS)
    weight, seconds = evidence.weight, evidence.seconds
    cost = np.stack([1 - _explained(evidence, f) for f in families], 1) * weight[:, None, None]
    log_hz = np.log(_BREAKS_HZ)
    jump = _JUMP_PER_NEPER * (log_hz[1] - log_hz[0])
    paths = tracks.cheapest_paths(cost, jump)

    spacing = seconds[1] - seconds[0]
    slowest, fastest = limits.SEARCH_RATE_HZ
    rates = max(0.8 * slowest, 0.3 / seconds[-1]), 1.1 * fastest
    candidates, folded = [], []
    for i, family in enumerate(families):
        on_path = cost[np.arange(len(cost)), i, paths[:, i]]
        confidence = np.maximum(weight - on_path, 0) ** 2 + 1e-9
        for rate_hz in tracks.strongest_rates(log_hz[paths[:, i]], confidence, spacing, rates, 3):
            support = tracks.fold(weight, rate_hz * seconds, _PHASE_BINS)
            candidates.append((family, float(rate_hz), support))
            folded.append(tracks.fold(cost[:, i], rate_hz * seconds, _PHASE_BINS))

    # Three turns, so that the middle one is joined up at both ends.
    tables = np.stack(folded, 1) / weight.sum()
    sweeps = tracks.cheapest_paths(np.tile(tables, (3, 1, 1)), 0.5 * jump / _PHASE_BINS)
    sweeps = sweeps[_PHASE_BINS : 2 * _PHASE_BINS]
    misfits = np.take_along_axis(tables, sweeps[..., None], 2).sum((0, 2))
    hypotheses = [
        Hypothesis(float(misfit), family, rate_hz, log_hz[sweep], support)
        for misfit, (family, rate_hz, support), sweep in zip(misfits, candidates, sweeps.T)
    ]
    return sorted(hypotheses, key=lambda h: h.misfit)


def _best_families(evidence: Spectra, stages: int | None, lags: tuple[float, ...]) -> list[Family]:
    """The best few overall and the best two of each stage count, each frame free to choose."""
    counts = [stages] if stages else range(limits.STAGES[0], limits.STAGES[1] + 1)
    circuits = list(itertools.product(_DRY, _FEEDBACK))
    shifted = [evidence.delayed(lag * evidence.sample_rate / 44_100) for lag in lags]
    stacked = evidence._replace(
        dry=np.tile(evidence.dry, (len(lags), 1)), wet=np.concatenate([s.wet for s in shifted])
    )
    scored = []
    for count in counts:
        templates = [_templates(evidence, Family(count, *circuit)) for circuit in circuits]
        agreement = stacked.agreement(np.concatenate(templates))
        agreement = agreement.reshape(len(lags), -1, len(circuits), len(_BREAKS_HZ))
        for polarity, best in ((1.0, agreement.max(-1)), (-1.0, -agreement.min(-1))):
            shares = evidence.weight @ np.maximum(best, 0) ** 2
            for circuit, share in zip(circuits, shares.T):
                lag = lags[share.argmax()] * evidence.sample_rate / 44_100
                scored.append((-share.max(), Family(count, *circuit, polarity, lag)))
    ranked = [family for _, family in sorted(scored)]
    each = [f for count in counts for f in [g for g in ranked if g.stages == count][:2]]
    return [f for f in ranked if f in each or f in ranked[:8]]


def _explained(evidence: Spectra, family: Family) -> np.ndarray:
    """The share of each frame that the family explains at each break frequency."""
    agreement = evidence.delayed(family.lag).agreement(_templates(evidence, family))
    return np.maximum(family.polarity * agreement, 0) ** 2


def _templates(evidence: Spectra, family: Family) -> np.ndarray:
    cascade, delayed = _cascade(evidence.hz.tobytes(), evidence.sample_rate, family.stages)
    return (family.dry + cascade) / (1 - family.feedback * delayed)


@functools.lru_cache(maxsize=32)
def _cascade(hz_bytes: bytes, sample_rate: int, stages: int) -> tuple[np.ndarray, np.ndarray]:
    hz = np.frombuffer(hz_bytes)
    breaks = network.warp_breaks(_BREAKS_HZ[:, None], sample_rate)
    cascade = network.cascade(breaks, filters.warp(hz, sample_rate)) ** stages
    delay = np.exp(-2j * np.pi * hz * LOOP_DELAY_SAMPLES / sample_rate)
    return cascade.astype(np.complex64), (cascade * delay).astype(np.complex64)
