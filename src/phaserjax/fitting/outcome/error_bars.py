"""Confidence intervals for a pedal's rate, sweep, feedback and mix, by the jackknife.

A fit's errors are far from independent from sample to sample, so the textbook intervals are
hundreds of times too narrow. Here each of a few long blocks of the take, or each clip, is left out
in turn, and one Gauss–Newton step says where the fit would then be: H. Künsch, "The jackknife and
the bootstrap for general stationary observations", Annals of Statistics 17, 1989.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from phaserjax.fitting.locking import freedoms, relock
from phaserjax.fitting.locking.freedoms import Freedoms
from phaserjax.fitting.locking.lock_problem import Lock
from phaserjax.fitting.locking.relock import Together
from phaserjax.fitting.refine.descent import PRIOR
from phaserjax.fitting.search import spectra
from phaserjax.fitting.solve import normal_equations
from phaserjax.fitting.take.clock import Clock, Take
from phaserjax.model import pedal
from phaserjax.model.graph import node
from phaserjax.model.pedal import Pedal

_BLOCKS = 10
_LEAST_CLIPS = 3  # With fewer, the takes are cut into blocks.
_CYCLES, _SECONDS = 2, (12.0, 30.0)  # A longer take is cut to this, which bounds the memory.
_COVERAGE = 0.95
_ROUNDING_RIDGE = 1e-7  # Of the diagonal: about the error of a float32 product.
_SMALL_STEP = 1e-3  # Of each replicate's, so that a quantity is linear in it.


class Interval(NamedTuple):
    """A number, and where its true value lies 19 times in 20."""

    value: float
    low: float
    high: float

    def __str__(self) -> str:
        half = (self.high - self.low) / 2
        digits = int(np.clip(1 - np.floor(np.log10(half + 1e-12)), 0, 9))
        return f"{self.value:.{digits}f} ± {half:.{digits}f}"


def of(
    model: Pedal, locks: Sequence[Lock], held: Sequence[str] = (), *, shares_rate: bool = False
) -> dict[str, Interval]:
    """Returns the intervals for a model that has been fitted to the locks' takes. What was `held`
    there has none."""
    from scipy import special  # Slow to import.

    leaves = node.leaves_of(model)
    others = [
        leaf.name for leaf in leaves if leaf.owner is not model.lead and leaf.scale.role != "timing"
    ]
    free = Freedoms(model, [*held, *freedoms.unfitted(model), *others])
    together = Together(locks, "samples", free, has_free_gain=False, shares_rate=shares_rate)
    point = together.evaluate(together.layout.start)
    hessians, gradients = [], []
    for own, score, weight, m in zip(
        together.problems, point.scores, together.weights, together.maps
    ):
        jacobian = own.jacobian(score)
        count = 1 if len(locks) >= _LEAST_CLIPS else _BLOCKS // len(locks)
        starts = [spectra.sample_after(score.lock.take, i / count) for i in range(1, count)]
        edges = [0, *(start // jacobian.rows.signals.shape[2] for start in starts)]
        for first, stop in zip(edges, [*edges[1:], None]):
            block = jacobian._replace(rows=jacobian.rows.part(first, stop)).linearise(score)
            block = normal_equations.together([block], [m], [weight])
            hessians.append(block.hessian)
            gradients.append(block.gradient)

    hessian, gradient, count = np.sum(hessians, 0), np.sum(gradients, 0), len(hessians)
    ridge = point.error * PRIOR * together.layout.prior
    ridge += np.diag(_ROUNDING_RIDGE * np.diag(hessian) + 1e-30)
    here = quantities([score.lock.model for score in point.scores])
    values = np.array(list(here.values()))

    def change(hessian: np.ndarray, gradient: np.ndarray) -> np.ndarray:
        step = -_SMALL_STEP * np.linalg.solve(hessian + ridge, gradient)
        moved = [own.moved(m @ step).model for own, m in zip(together.problems, together.maps)]
        return (np.array(list(quantities(moved).values())) - values) / _SMALL_STEP

    replicates = np.array([change(hessian - h, gradient - g) for h, g in zip(hessians, gradients)])
    error = np.sqrt(count - 1) * replicates.std(0)
    if model.has_lfo and len(locks) >= _LEAST_CLIPS and not shares_rate:  # Each has its own rate.
        error[0] = np.std([own.model.rate_hz for own in locks], ddof=1) / np.sqrt(len(locks))
    # The fit stops a little short of its minimum, and that distance counts as an error too.
    half = np.hypot(
        special.stdtrit(count - 1, (1 + _COVERAGE) / 2) * error, change(hessian, gradient)
    )
    here = here if locks[1:] else quantities([model])
    fields = {"control_min": model.SWEEP, "control_max": model.SWEEP}
    kept = node.matching(model.parameters(), held)
    fixed = [leaf.field for leaf in leaves if leaf.owner is model.lead and leaf.name in kept]
    return {
        name: Interval(x, x - h, x + h)
        for (name, x), h in zip(here.items(), half.tolist())
        if name == "rate_hz" or fields.get(name, name) not in fixed
    }


def lock_of(model: Pedal, dry: np.ndarray, wet: np.ndarray, wanders: bool) -> Lock:
    """A model on the aligned sides that it was fitted to, which are 0 where they were not used."""
    is_live = (dry != 0) | (wet != 0)
    take = Take(dry, wet, is_live, is_live, model.sample_rate, Clock())
    slowest_hz = min((rate_hz for rate_hz, _ in model.lfos()), default=1.0)
    seconds = np.clip(_CYCLES / max(slowest_hz, 1e-3), *_SECONDS)
    start, stop = spectra.richest_part(take, seconds)
    steady = Lock(relock.started_at(model, start / take.sample_rate), take.part(start, stop))
    followed = relock.refine(relock.with_knots(steady), "samples") if wanders or start else steady
    return followed._replace(input_gain=1.0)


def quantities(models: Sequence[Pedal]) -> dict[str, float]:
    """Returns the quantities of one model as each take has it, with the filters at the levels that
    a fit gives them."""
    model, found = pedal.normalised(models[0].lead), {}
    if model.has_lfo:
        found["rate_hz"] = float(np.mean([own.rate_hz for own in models]))
    if model.HAS_ONE_CONTROL:
        found["control_min"], found["control_max"] = model.control_range()
    return (
        found
        | ({"feedback": float(model.feedback)} if model.HAS_FEEDBACK else {})
        | {"mix": model.mix}
    )
