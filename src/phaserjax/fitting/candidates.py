"""From no hint to a rough estimate: search, rank, and refine the likeliest a little."""

import functools
import itertools
from typing import NamedTuple

import numpy as np

from phaserjax.config import Config
from phaserjax.fitting import rank, search, segments
from phaserjax.fitting.clock import Take
from phaserjax.fitting.estimate import Estimate
from phaserjax.fitting.job import Job
from phaserjax.fitting.refine import ROUGH, Descent
from phaserjax.fitting.result import Seed, seeds_of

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
        itertools.islice(search.search(take.part(0, length), cfg.stages), looks)
    ):
        segments.prepare(found.hypotheses[0].family.stages)
        ranked, span = (
            rank.rank(found, take, cfg, job, f"{name}.train{i}"),
            (found.start, found.stop),
        )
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
            spread = ranked.spreads[i] if ranked.spreads[i] > _STAGGERED_NEPERS else 0.0
            start = estimate.spread(spread).unfolded()
            tried[i] = Descent(take, span, start, job).run(ROUGH, lowest).estimate
            if (start := tried[i].unfolded()) is not tried[i]:
                tried[i] = Descent(take, span, start, job).run(ROUGH, lowest).estimate
    # Staggered stages can imitate fewer equal ones, so they must do clearly better.
    return min(tried.items(), key=lambda item: item[1].esr * (1.2 if item[1].staggered else 1))


def _alike(a: Estimate, b: Estimate) -> bool:
    same_lfo = abs(a.rate_hz / b.rate_hz - 1) < 0.01
    return a.stages == b.stages and same_lfo and abs(a.esr - b.esr) < 0.1 * b.esr
