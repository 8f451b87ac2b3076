"""From no hint to a rough phaser: scan, rank the hypotheses, and refine the likeliest a little."""

import dataclasses
import functools
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np

from phaserjax.cores.all_pass import families, ranking, stagger
from phaserjax.cores.all_pass.families import Scan
from phaserjax.fitting.refine import segments
from phaserjax.fitting.refine.estimate import CoreFit, Estimate
from phaserjax.fitting.refine.refiner import POOR_ESR, Guess, Refiner, Rough, Search
from phaserjax.fitting.running.train import seeds_of
from phaserjax.fitting.search import spectra
from phaserjax.fitting.sources.lfo import Lfo

# The short window is for LFOs that move too far within the long one. It explains more of any frame
# by chance, and misleads on chirps, so it has a handicap.
_SHORT_WINDOW_SECONDS, _SHORT_WINDOW_HANDICAP = 256 / 44_100, 1.3
_MISFIT_FOR_SHORT_WINDOW, _MISFIT_FOR_LONGER_PART = 0.35, 0.4
_FAST_HZ, _FAST_DOUBT = 2.0, 0.5  # A sweep that is surely there leaves no more doubt than this.
_FEW_CYCLES, _LONGER, _LONGEST_SECONDS = 2.5, 3, 100
_APERIODIC_MISFIT = 0.12  # What the best LFO may lose to a free track, and still be the sweep.

_MOST_REFINED = (4, 3, 2)  # Hypotheses, from the first scan, the second and the third.
# How much worse than the best a hypothesis may rank and still be refined: far worse while the fit
# is poor, and no worse once it is nearly exact.
_MARGIN_IF_POOR, _MARGIN, _NEARLY_EXACT_ESR = 3.0, 1.5, 1e-4
_SAME_RATE, _SAME_ERROR = 0.01, 0.1
_CLOSE_CALL = 2.0  # A rough error cannot settle a smaller factor than this.
_STAGGER_PRICE = 1.2  # Staggered stages can imitate fewer equal ones.
# A spread between these two, in nepers, may be only the frames' blur, and is tried second.
_FAINT_SPREAD, _CLEAR_SPREAD = 0.15, 0.5
_HOPELESS_ESR, _FAR_BEHIND, _SPREAD_PRICE = 0.2, 3.0, 2.0


class _Scored(NamedTuple):
    misfit: float
    scan: Scan


@dataclasses.dataclass(kw_only=True)
class CascadeSearch(Search):
    """`whole` spans all that may be scanned, and `core` makes the core of so many equal stages."""

    whole: Refiner
    first: Scan
    core: Callable[[int], CoreFit]

    @classmethod
    def of(cls, refiner: Refiner, core: Callable[[int], CoreFit]) -> "CascadeSearch":
        take, span = refiner.take, refiner.narrowed(spectra.FIRST_SECONDS).span
        first = families.scan(take, span, spectra.WINDOW_SECONDS, refiner.cfg.stages)
        best_of_count = {t.family.stages: t for t in reversed(first.tracked)}
        guesses = [
            Guess(
                f"{family.stages} stages, {family.describe()}",
                core(family.stages),
                family.network(),
                first.evidence.gain,
                take.clock.moved(family.lag),
                track,
            )
            for _, family, track in sorted(best_of_count.values(), key=lambda t: t.misfit)
        ]
        doubt = first.tracked[0].misfit
        is_periodic = first.hypotheses[0].misfit < doubt + _APERIODIC_MISFIT
        return cls(
            refiner.replace(span=span),
            doubt,
            guesses,
            is_periodic,
            first=first,
            core=core,
            whole=refiner,
        )

    def looked_closer(self) -> "CascadeSearch":
        """A sweep too fast for any window leaves much doubt. But two windows agree on its rate."""
        refiner, rate_hz = self.refiner, self.first.hypotheses[0].rate_hz
        if rate_hz < _FAST_HZ:
            return self
        short = families.scan(refiner.take, refiner.span, _SHORT_WINDOW_SECONDS, refiner.cfg.stages)
        if abs(short.hypotheses[0].rate_hz / rate_hz - 1) > _SAME_RATE:
            return self
        return dataclasses.replace(self, doubt=min(self.doubt, _FAST_DOUBT), seems_periodic=True)

    def attempts(self) -> Iterator[Rough]:
        for i, (scan, most) in enumerate(zip(self._scans(), _MOST_REFINED)):
            refiner = self.whole.replace(span=scan.span)
            blank = self.core(scan.hypotheses[0].family.stages).blank(refiner.take.sample_rate)
            segments.prepare(blank)
            ranked = ranking.rank(scan, refiner, f"{refiner.name}.train{i}")
            starts = [
                Estimate(
                    self.core(round(t.stages)),
                    t.network(),
                    (t.lfo(),),
                    scan.evidence.gain,
                    refiner.take.clock.moved(t.lag),
                    float(score),
                )
                for t, score in zip(ranked.trials, ranked.scores)
            ]
            spreads = [abs(t.spread) for t in ranked.trials]
            choose = functools.partial(_choose, refiner, starts, spreads, most)
            kept = refiner.job.once(f"{refiner.name}.rough{i}", choose)
            seeds = seeds_of(ranked.labels, ranked.losses, ranked.scores, kept["chosen"])
            yield Rough(Estimate.from_json(kept["estimate"]), scan.span, seeds)

    def _scans(self) -> Iterator[Scan]:
        """The likeliest first. Each is of the shortest part that holds a few cycles, in which the
        LFO wanders least."""
        whole, fs = self.whole, self.whole.take.sample_rate

        def scan(seconds: float, window: float) -> _Scored:
            found = families.scan(
                whole.take, whole.narrowed(seconds).span, window, whole.cfg.stages
            )
            handicap = _SHORT_WINDOW_HANDICAP if window == _SHORT_WINDOW_SECONDS else 1.0
            return _Scored(handicap * found.hypotheses[0].misfit, found)

        seconds = spectra.FIRST_SECONDS
        long = [_Scored(self.first.hypotheses[0].misfit, self.first)]
        may_be_fast = long[0].misfit > _MISFIT_FOR_SHORT_WINDOW
        short = [scan(seconds, _SHORT_WINDOW_SECONDS)] if may_be_fast else []
        while long[-1].scan.span != whole.span and seconds < _LONGEST_SECONDS:
            misfit, best = min(long + short, key=lambda scored: scored.misfit)
            has_few_cycles = best.hypotheses[0].rate_hz * np.ptp(best.span) / fs < _FEW_CYCLES
            if not has_few_cycles and misfit < _MISFIT_FOR_LONGER_PART:
                break
            seconds *= _LONGER
            long = [*([] if has_few_cycles else long), scan(seconds, spectra.WINDOW_SECONDS)]
        yield from (s.scan for s in sorted(long + short, key=lambda scored: scored.misfit))
        if not short:
            yield scan(spectra.FIRST_SECONDS, _SHORT_WINDOW_SECONDS).scan


def _choose(
    refiner: Refiner, starts: list[Estimate], spreads: list[float], most: int
) -> dict[str, Any]:
    """Refines the best hypothesis, and others if they ranked close to it or it does poorly."""
    order = np.argsort([start.esr for start in starts], kind="stable").tolist()
    tried: dict[int, Estimate] = {}
    for i in order:
        lowest = min((e.esr for e in tried.values()), default=np.inf)
        is_outranked = starts[i].esr > _margin(lowest) * starts[order[0]].esr
        if tried and (is_outranked or len(tried) == most or refiner.job.should_stop()):
            break
        if not any(_are_alike(starts[i], starts[j]) for j in tried):
            tried[i] = _refine_roughly(refiner, starts[i], spreads[i], lowest)

    lowest = min(e.esr for e in tried.values())
    finalists = {i: e for i, e in tried.items() if e.esr <= _CLOSE_CALL * lowest}
    if len({stagger.count(e) for e in finalists.values()}) > 1 and lowest < POOR_ESR:
        finalists = {i: refiner.finely(e) for i, e in finalists.items()}
    prices = {i: _STAGGER_PRICE if stagger.is_staggered(e) else 1 for i, e in finalists.items()}
    chosen = min(finalists, key=lambda i: prices[i] * finalists[i].esr)
    return {"chosen": chosen, "estimate": finalists[chosen].to_json()}


def _margin(lowest_esr: float) -> float:
    if lowest_esr > POOR_ESR:
        return _MARGIN_IF_POOR
    return _MARGIN if lowest_esr > _NEARLY_EXACT_ESR else 1.0


def _refine_roughly(refiner: Refiner, start: Estimate, spread: float, rival: float) -> Estimate:
    start = stagger.spread(start, spread if spread > _CLEAR_SPREAD else 0.0)
    estimate = refiner.roughly(start.replace(sources=(_lfo(start).unfolded(),)), rival)
    if (unfolded := _lfo(estimate).unfolded()) is not _lfo(estimate):
        estimate = refiner.roughly(estimate.replace(sources=(unfolded,)), rival)
    is_promising = POOR_ESR < estimate.esr < min(_HOPELESS_ESR, _FAR_BEHIND * rival)
    if is_promising and spread > _FAINT_SPREAD and not stagger.is_staggered(estimate):
        staggered = refiner.roughly(stagger.spread(estimate, spread), rival)
        return staggered if _SPREAD_PRICE * staggered.esr < estimate.esr else estimate
    return estimate


def _are_alike(a: Estimate, b: Estimate) -> bool:
    has_same_rate = abs(_lfo(a).rate_hz / _lfo(b).rate_hz - 1) < _SAME_RATE
    has_same_error = abs(a.esr - b.esr) < _SAME_ERROR * b.esr
    return stagger.count(a) == stagger.count(b) and has_same_rate and has_same_error


def _lfo(estimate: Estimate) -> Lfo:
    assert isinstance(estimate.sources[0], Lfo)
    return estimate.sources[0]
