"""Finds a phaser's LFO and circuit with no hint, by matching each frame against templates.

A family is a circuit, (dry + a)/(1 − feedback·a), and a template is a family at one break
frequency. The best families are tracked through time. The track's periodogram proposes rates, and
each rate is judged by how well one sweep, repeated at it, explains every frame.
"""

import functools
import itertools
from typing import NamedTuple

import numpy as np

from phaserjax import limits
from phaserjax.cores.all_pass import cascade
from phaserjax.fitting.search import spectra, tracks
from phaserjax.fitting.search.spectra import Spectra
from phaserjax.fitting.sources import explain
from phaserjax.fitting.sources.source import Track
from phaserjax.fitting.take.clock import Take
from phaserjax.model import filters
from phaserjax.model.parameters import START_LOOP_DELAY, NetworkParams

BREAKS_HZ = np.geomspace(50, 12_000, 72)
_DRY = (-3.0, -1.0, -0.5, 0.01, 0.5, 1.0, 3.0)  # With exactly 0, a fit could add no dry path.
_FEEDBACK = (-0.7, -0.4, 0.0, 0.4, 0.7)
# In samples at 44.1 kHz. Correlation tends to peak early, and two samples off locks wrong rates.
_LAGS = (0.0, 1.0, -1.0, 2.0)
_JUMP_PER_NEPER = 0.1
_PHASE_BINS = 24
_RATES_A_FAMILY = 3
_SCREENING_FRAMES, _LAG_FRAMES = 48, 64
_BEST_OVERALL, _BEST_OF_A_COUNT = 8, 2
_TRACK_TOLERANCE_NEPERS = 0.15
_WINDOWS_SECONDS = 16.0  # The most audio in all of a scan's windows.


class Family(NamedTuple):
    stages: int
    dry: float
    feedback: float
    polarity: float = 1.0
    lag: float = 0.0

    def network(self) -> NetworkParams:
        """The same circuit in the fit's form, with a mean power gain of 1."""
        wet = 1 + self.dry * self.feedback
        gain = self.polarity / np.sqrt(self.dry**2 + wet**2 / (1 - self.feedback**2))
        return NetworkParams.flat(gain * self.dry, gain * wet, self.feedback)

    def describe(self) -> str:
        return f"mix {'+' if self.dry > 0 else '−'}, feedback {self.feedback:+g}"


class Hypothesis(NamedTuple):
    """`log_hz` is the sweep in equal bins of phase from time zero; `support` is their weight."""

    misfit: float
    family: Family
    rate_hz: float
    log_hz: np.ndarray
    support: np.ndarray


class Tracked(NamedTuple):
    """A family with its break frequency free in each frame."""

    misfit: float
    family: Family
    track: Track


class Scan(NamedTuple):
    """What the samples in `span` show through one window length. The lists are best first."""

    hypotheses: list[Hypothesis]
    tracked: list[Tracked]
    evidence: Spectra
    span: tuple[int, int]


def scan(take: Take, span: tuple[int, int], window_seconds: float, stages: int | None) -> Scan:
    evidence = spectra.of(
        take.part(*span), window_seconds, round(_WINDOWS_SECONDS / window_seconds)
    )
    families = _best_families(evidence.frames(_SCREENING_FRAMES), stages)
    weight, seconds = evidence.weight, evidence.seconds
    cost = np.stack([1 - _explained(evidence, f) for f in families], 1) * weight[:, None, None]
    log_hz = np.log(BREAKS_HZ)
    jump = _JUMP_PER_NEPER * (log_hz[1] - log_hz[0])
    paths = tracks.cheapest_paths(cost, jump)

    spacing, rates = seconds[1] - seconds[0], explain.search_rates(seconds[-1])
    tracked, candidates, folded = [], [], []
    for i, family in enumerate(families):
        on_path = cost[np.arange(len(cost)), i, paths[:, i]]
        confidence = np.maximum(weight - on_path, 0) ** 2 + 1e-9
        fine = np.interp(tracks.between_levels(cost[:, i], paths[:, i]), range(len(log_hz)), log_hz)
        n = span[0] + seconds * take.sample_rate
        track = Track(n, fine, confidence, _TRACK_TOLERANCE_NEPERS)
        tracked.append(Tracked(float(on_path.sum() / weight.sum()), family, track))
        coarse = log_hz[paths[:, i]]
        for rate_hz in tracks.strongest_rates(coarse, confidence, spacing, rates, _RATES_A_FAMILY):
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
    hypotheses.sort(key=lambda h: h.misfit)
    return Scan(hypotheses, sorted(tracked, key=lambda t: t.misfit), evidence, span)


def best_lag(take: Take, stages: int) -> float:
    """How many samples later than its clock says the wet side is, to a quarter of one."""
    part = take.part(*spectra.richest_part(take))
    evidence = spectra.of(part, spectra.WINDOW_SECONDS, most_frames=1_000).frames(_LAG_FRAMES)
    families = _best_families(evidence, stages)[:4]
    lags = families[0].lag + np.arange(-4, 5) / 4 * take.sample_rate / 44_100
    shares = [
        max(_explained(evidence, f._replace(lag=lag)).max(1).sum() for f in families)
        for lag in lags
    ]
    return float(lags[np.argmax(shares)])


def _best_families(evidence: Spectra, stages: int | None) -> list[Family]:
    """The best few overall and the best of each stage count, each frame free to choose."""
    counts = [stages] if stages else range(limits.STAGES[0], limits.STAGES[1] + 1)
    circuits = list(itertools.product(_DRY, _FEEDBACK))
    lags = [lag * evidence.sample_rate / 44_100 for lag in _LAGS]
    stacked = evidence._replace(
        dry=np.tile(evidence.dry, (len(lags), 1)),
        wet=np.concatenate([evidence.delayed(lag).wet for lag in lags]),
    )
    scored = []
    for count in counts:
        templates = [templates_of(evidence, Family(count, *circuit)) for circuit in circuits]
        agreement = stacked.agreement(np.concatenate(templates))
        agreement = agreement.reshape(len(lags), -1, len(circuits), len(BREAKS_HZ))
        for polarity, best in ((1.0, agreement.max(-1)), (-1.0, -agreement.min(-1))):
            shares = evidence.weight @ np.maximum(best, 0) ** 2
            for circuit, share in zip(circuits, shares.T):
                family = Family(count, *circuit, polarity, lags[share.argmax()])
                scored.append((-share.max(), family))
    ranked = [family for _, family in sorted(scored)]
    each = [f for n in counts for f in [g for g in ranked if g.stages == n][:_BEST_OF_A_COUNT]]
    return [f for f in ranked if f in each or f in ranked[:_BEST_OVERALL]]


def _explained(evidence: Spectra, family: Family) -> np.ndarray:
    """The share of each frame that the family explains at each break frequency."""
    agreement = evidence.delayed(family.lag).agreement(templates_of(evidence, family))
    return np.maximum(family.polarity * agreement, 0) ** 2


def templates_of(evidence: Spectra, family: Family) -> np.ndarray:
    stages, delayed = _cascade(evidence.hz.tobytes(), evidence.sample_rate, family.stages)
    return (family.dry + stages) / (1 - family.feedback * delayed)


@functools.lru_cache(maxsize=32)
def _cascade(hz_bytes: bytes, sample_rate: int, stages: int) -> tuple[np.ndarray, np.ndarray]:
    hz = np.frombuffer(hz_bytes)
    breaks = filters.warp_swept(BREAKS_HZ[:, None], sample_rate)
    response = cascade.response(breaks, filters.warp(hz, sample_rate)) ** stages
    delay = np.exp(-2j * np.pi * hz * START_LOOP_DELAY / sample_rate)
    return response.astype(np.complex64), (response * delay).astype(np.complex64)
