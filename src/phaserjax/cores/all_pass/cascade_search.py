"""From no hint to starts for a phaser: scan the take, and rank the hypotheses with Adam."""

import functools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from phaserjax.cores.all_pass import coloured, families, ranking, stagger
from phaserjax.cores.all_pass.cascade_fit import CascadeFit
from phaserjax.cores.all_pass.families import Scan
from phaserjax.cores.all_pass.ranking import Trial
from phaserjax.fitting.refine import segments
from phaserjax.fitting.refine.candidate import FALLBACK_BOUND, fresh_start
from phaserjax.fitting.refine.estimate import Estimate
from phaserjax.fitting.refine.refiner import Refiner
from phaserjax.fitting.refine.strategy import Guess, Search
from phaserjax.fitting.running.train import seeds_of
from phaserjax.fitting.search import spectra
from phaserjax.fitting.select.selection import Diagnostic, Move

# The short window is for LFOs that move too far within the long one. It explains more of any frame
# by chance, and misleads on chirps, so it has a handicap.
_SHORT_WINDOW_SECONDS, _SHORT_WINDOW_HANDICAP = 256 / 44_100, 1.3
_MISFIT_FOR_SHORT_WINDOW, _MISFIT_FOR_LONGER_PART = 0.35, 0.4
_FEW_CYCLES, _LONGER, _LONGEST_SECONDS = 2.5, 3, 100
_APERIODIC_MISFIT = 0.12  # What the best LFO may lose to a free track, and still be the sweep.

_MOST_STARTS = (4, 3, 2)  # From the first scan, the second and the third.
_RANKING_RENDERS = 300  # About the work of one scan and its ranking.
# About the least and the most that the true model leaves of a real pedal. If the first start does
# that well, it was right.
_REAL_PEDAL_ESR, _NOISY_PEDAL_ESR = 5e-4, 4e-3
_SAME_RATE, _SAME_ERROR = 0.01, 0.1
_CLEAR_SPREAD = 0.5  # In nepers. A smaller one may be only the frames' blur.


class _Scored(NamedTuple):
    misfit: float
    scan: Scan


def search(whole: Refiner) -> Search:
    take, refiner = whole.take, whole.narrowed(spectra.FIRST_SECONDS)
    first = families.scan(take, refiner.span, spectra.WINDOW_SECONDS, whole.cfg.stages)
    best_of_count = {t.family.stages: t for t in reversed(first.tracked)}
    guesses = [
        Guess(
            f"{family.stages} stages, {family.describe()}",
            CascadeFit(np.zeros(family.stages)),
            family.network(),
            first.evidence.gain,
            take.clock.moved(family.lag),
            track,
        )
        for _, family, track in sorted(best_of_count.values(), key=lambda t: t.misfit)
    ]
    unexplained = first.tracked[0].misfit
    is_periodic = first.hypotheses[0].misfit < unexplained + _APERIODIC_MISFIT

    def starts(bound: float) -> Iterator[Move]:
        scans, parts = _scans(whole, first), refiner.parts(guesses[0].driven_by(()))
        for i in range(len(_MOST_STARTS)):
            own_bound = bound + i * FALLBACK_BOUND
            test = functools.partial(_starts_from_next, scans, i, own_bound, whole)
            yield Diagnostic(f"phasers from scan {i + 1}", own_bound, parts, test, whole.name)
        test = functools.partial(coloured.propose, first, whole, bound + _REAL_PEDAL_ESR)
        label = "a phaser behind a fixed response"
        line = f"{whole.name}, coloured"
        yield Diagnostic(label, bound + _REAL_PEDAL_ESR, parts, test, line, _NOISY_PEDAL_ESR)

    return Search(refiner, unexplained, guesses, is_periodic, starts)


def _scans(whole: Refiner, first: Scan) -> Iterator[Scan]:
    """The likeliest first. Each is of the shortest part that holds a few cycles, in which the LFO
    wanders least."""

    def scan(seconds: float, window: float) -> _Scored:
        found = families.scan(whole.take, whole.narrowed(seconds).span, window, whole.cfg.stages)
        handicap = _SHORT_WINDOW_HANDICAP if window == _SHORT_WINDOW_SECONDS else 1.0
        return _Scored(handicap * found.hypotheses[0].misfit, found)

    seconds, fs = spectra.FIRST_SECONDS, whole.take.sample_rate
    long = [_Scored(first.hypotheses[0].misfit, first)]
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


def _starts_from_next(
    scans: Iterator[Scan], i: int, bound: float, whole: Refiner
) -> Iterator[Move]:
    """The best hypotheses of scan number `i`, less those that only repeat a better one."""
    if (scan := next(scans, None)) is None:
        return
    refiner = whole.replace(span=scan.span)
    refiner.ledger.spent += _RANKING_RENDERS
    stages = scan.hypotheses[0].family.stages
    segments.prepare(CascadeFit(np.zeros(stages)).bare_pedal(refiner.take.sample_rate))
    trials, scores, labels, losses = ranking.rank(scan, refiner, f"{refiner.name}.train{i}")

    def are_alike(a: int, b: int) -> bool:
        has_same_rate = abs(trials[a].lfo().rate_hz / trials[b].lfo().rate_hz - 1) < _SAME_RATE
        has_same_error = abs(scores[a] - scores[b]) < _SAME_ERROR * scores[b]
        return trials[a].stages == trials[b].stages and has_same_rate and has_same_error

    chosen: list[int] = []
    for k in np.argsort(scores, kind="stable").tolist():
        if len(chosen) < _MOST_STARTS[i] and not any(are_alike(k, j) for j in chosen):
            chosen.append(k)
    for k in chosen:
        # One that ranks twice as badly as the best is only a fallback.
        behind = FALLBACK_BOUND * np.nan_to_num(scores[k] / (scores[chosen[0]] + 1e-30) - 1) ** 3
        behind += _REAL_PEDAL_ESR * (k != chosen[0])
        start, seeds = _estimate(trials[k], scan, refiner), seeds_of(labels, losses, scores, k)
        yield fresh_start(labels[k], start, bound + behind, refiner, seeds)


def _estimate(trial: Trial, scan: Scan, refiner: Refiner) -> Estimate:
    equal = Estimate(
        CascadeFit(np.zeros(round(trial.stages))),
        trial.network(),
        (trial.lfo().unfolded(),),
        scan.evidence.gain,
        refiner.take.clock.moved(trial.lag),
    )
    return stagger.spread(equal, abs(trial.spread)) if abs(trial.spread) > _CLEAR_SPREAD else equal
