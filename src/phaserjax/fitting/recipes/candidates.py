"""From no hint to a rough estimate: search, rank, and refine the likeliest a little."""

import functools
import itertools
from typing import NamedTuple

import numpy as np

from phaserjax.config import Config
from phaserjax.fitting.outcome.result import Seed, seeds_of
from phaserjax.fitting.refine import segments
from phaserjax.fitting.refine.descent import FINE, ROUGH, Descent
from phaserjax.fitting.refine.estimate import Estimate
from phaserjax.fitting.running.job import Job
from phaserjax.fitting.search import rank, templates
from phaserjax.fitting.take.clock import Take

POOR_ESR = 0.015
_CANDIDATES = (4, 3, 2)  # The most that are refined from each look of the search.
_STAGGERED_NEPERS = 0.5  # A smaller spread may only be the frames' blur.


class Rough(NamedTuple):
    """An estimate from the samples in `span`, and the hypotheses that it beat."""

    estimate: Estimate
    span: tuple[int, int]
    seeds: tuple[Seed, ...]


def best(take: Take, length: int, cfg: Config, job: Job, name: str, looks: int = 3) -> Rough:
    """Takes another look only while the fit is poor. `name` prefixes what the job keeps."""
    job.report("search")
    results = []
    for i, found in enumerate(
        itertools.islice(templates.search(take.part(0, length), cfg.stages), looks)
    ):
        segments.prepare(found.hypotheses[0].family.stages)
        ranked = rank.rank(found, take, cfg, job, f"{name}.train{i}")
        span = found.start, found.stop
        refine = functools.partial(_refined, take, span, ranked, _CANDIDATES[i], job)
        chosen, estimate = job.once(f"{name}.rough{i}", (0, ranked.estimates[0]), refine)
        scores = np.array([e.esr for e in ranked.estimates])
        results.append(
            Rough(estimate, span, seeds_of(ranked.labels, ranked.losses, scores, chosen))
        )
        if job.should_stop(together=True) or estimate.esr < POOR_ESR:
            break
    return min(results, key=lambda rough: rough.estimate.esr)


def _refined(
    take: Take, span: tuple[int, int], ranked: rank.Ranked, most: int, job: Job
) -> tuple[int, Estimate]:
    """The best hypothesis, and others if they ranked close to it or it does poorly."""
    order = np.argsort([e.esr for e in ranked.estimates], kind="stable").tolist()
    tried: dict[int, Estimate] = {}
    for i in order:
        estimate, lowest = ranked.estimates[i], min((e.esr for e in tried.values()), default=np.inf)
        margin = 3.0 if lowest > POOR_ESR else 1.5 if lowest > 1e-4 else 1.0
        outranked = estimate.esr > margin * ranked.estimates[order[0]].esr
        if tried and (outranked or len(tried) == most or job.stopped):
            break
        if not any(_alike(estimate, ranked.estimates[j]) for j in tried):
            tried[i] = _roughly(take, span, estimate, ranked.spreads[i], lowest, job)
    # A rough error cannot settle a close call.
    lowest = min(e.esr for e in tried.values())
    finalists = {i: e for i, e in tried.items() if e.esr <= 2 * lowest}
    if len({e.stages for e in finalists.values()}) > 1 and lowest < POOR_ESR:
        finalists = {
            i: Descent(take, span, e, job).run(FINE).estimate for i, e in finalists.items()
        }
    # Staggered stages can imitate fewer equal ones, so they must do clearly better.
    return min(finalists.items(), key=lambda item: item[1].esr * (1.2 if item[1].staggered else 1))


def _roughly(
    take: Take, span: tuple[int, int], estimate: Estimate, spread: float, rival: float, job: Job
) -> Estimate:
    def descend(start: Estimate) -> Estimate:
        return Descent(take, span, start, job).run(ROUGH, rival).estimate

    estimate = descend(estimate.spread(spread if spread > _STAGGERED_NEPERS else 0.0).unfolded())
    if (unfolded := estimate.unfolded()) is not estimate:
        estimate = descend(unfolded)
    if POOR_ESR < estimate.esr < min(0.2, 3 * rival) and spread > 0.15 and not estimate.staggered:
        staggered = descend(estimate.spread(spread))
        return staggered if staggered.esr < estimate.esr / 2 else estimate
    return estimate


def _alike(a: Estimate, b: Estimate) -> bool:
    same_lfo = abs(a.rate_hz / b.rate_hz - 1) < 0.01
    return a.stages == b.stages and same_lfo and abs(a.esr - b.esr) < 0.1 * b.esr
