"""Any model against the bends of a wet side: what it gains on no effect, how surely, and its
numbers refined."""

import functools
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from phaserjax.arrays import Array
from phaserjax.engines import real_arithmetic, recurrence
from phaserjax.fitting.locking.freedoms import Freedoms
from phaserjax.fitting.seeking import evidence, partials, space
from phaserjax.fitting.solve.layout import Layout
from phaserjax.fitting.solve.solver import Linearisation, Solver
from phaserjax.fitting.wet_only import bends as bending
from phaserjax.fitting.wet_only.bends import USUAL_BEND, Bends
from phaserjax.model.graph import block, signals
from phaserjax.model.graph.block import Block
from phaserjax.model.graph.signals import Elapsed, Phase

LEAST_CONFIDENCE = 4.0  # The best model of other audio stays under it.
COUNT = 6_144
_UNHEARD = 1e-5
ROUGH = 0.2  # The scale of the loss for a model that is not yet near.
_PRIOR, _LEAST_GAIN = 1e-4, 1e-4
_FIRST_STEP, _STEPS, _STEP_SIZE = 2e-4, (2e-5, 1e-2), 0.05
_FLATNESS = 0.85  # 0.5 would be reweighted least squares.
# A player's hand bends all the partials of a moment alike, so each such cell of time has one vote,
# of limited weight.
_CELL_SECONDS, _SURE_CELL, _FAINT_CELL = 0.1, 3.0, 4.0


class _Point(NamedTuple):
    vector: np.ndarray
    error: float
    left: np.ndarray


class Matcher:
    """
    Attributes:
        bends: `count` of those given, drawn by their weights. So one compiled program serves any
            audio.
    """

    def __init__(self, bends: Bends, sample_rate: int, count: int = COUNT) -> None:
        rng, self._program = np.random.default_rng(0), _program(sample_rate)
        self.hop_seconds = partials.hop_samples(sample_rate) / sample_rate
        top_hz = partials.BAND_HZ[1]
        self.bends = bends.chosen(evidence.picked(bends.hz, bends.weight, top_hz, count, rng))
        self._where = np.float32(self.bends.hz), np.float32(self.bends.seconds)
        self._ratio = self.bends.ratio.astype(np.complex64)

    def predicted(self, model: Block, ahead: np.ndarray | None = None) -> np.ndarray:
        """Each bend as the model has it, with its first LFO so many cycles `ahead` for each."""
        ahead = np.zeros(len(self._ratio)) if ahead is None else ahead
        return _ratios(self._program(_numbers(model), *self._where, np.float32(ahead)))

    @staticmethod
    def predicted_of(model: Block, bends: Bends, sample_rate: int) -> np.ndarray:
        """The same for any number of bends."""
        places = np.arange(-(-len(bends.hz) // COUNT) * COUNT).reshape(-1, COUNT) % len(bends.hz)
        numbers, ahead = _numbers(model), np.zeros(COUNT, np.float32)
        parts = (map(np.float32, bends.chosen(own)[:2]) for own in places)
        found = [_ratios(_program(sample_rate)(numbers, *own, ahead)) for own in parts]
        return np.concatenate(found)[: len(bends.hz)]

    def unheard(self, model: Any) -> set[str]:
        """The parameters that the bends do not depend on, such as those of a fixed tone."""
        own, before = model.parameters(), self.predicted(model)
        tilted = {
            k: x * 1.05 + 0.05 * np.linspace(0.5, 1, np.size(x)).reshape(np.shape(x))
            for k, x in own.items()
        }
        after = (self.predicted(model.with_parameters({k: x})) for k, x in tilted.items())
        return {k for k, x in zip(own, after) if np.median(np.abs(x - before)) < _UNHEARD}

    def gains(self, model: Block, scale: float = USUAL_BEND) -> np.ndarray:
        """Returns by how much each bend's loss is less than with no effect."""
        without = bending.losses(self._ratio, np.ones(1, np.complex64), scale)
        return np.nan_to_num(without - bending.losses(self._ratio, self.predicted(model), scale))

    def gain(self, model: Block, scale: float = USUAL_BEND) -> float:
        return float(self.gains(model, scale).mean())

    def likeness(self, model: Block) -> float:
        """The correlation of its bends with those heard."""
        own, heard = np.nan_to_num(bending.softened(self.predicted(model))), self.bends.soft
        return float(
            np.vdot(own, heard).real / (np.linalg.norm(own) * np.linalg.norm(heard) + 1e-30)
        )

    def confidence(self, model: Block) -> float:
        """Returns by how many standard errors the model is better than no effect."""
        cells, gains = (self.bends.seconds[1] / _CELL_SECONDS).astype(int), self.gains(model)
        each = np.bincount(cells, gains) / np.sqrt(np.bincount(cells, gains**2) + _FAINT_CELL)
        each = each.clip(-_SURE_CELL, _SURE_CELL)
        return float(each.sum() / (np.linalg.norm(each) + 1e-30))

    def refined(
        self,
        model: Any,
        held: Sequence[str] = (),
        ranges: Mapping[str, tuple[float, float]] | None = None,
        scale: float = USUAL_BEND,
        steps: int = 12,
        harmonics: int = 0,
    ) -> Any:
        """Returns the model with its LFOs' rates and phases moved, and all its numbers that are not
        `held`."""
        freedoms = Freedoms(model, held, ranges, harmonics=harmonics, with_timing=True)
        problem = _Problem(self, model, freedoms, scale)
        solver = Solver(problem.layout, problem.evaluate, _PRIOR)
        for _ in range(steps):
            before = solver.point.error
            solver.step(_equations(problem.jacobian(solver.point), solver.point.left))
            if solver.point.error > (1 - _LEAST_GAIN) * before:
                break
        return problem.moved(solver.point.vector)

    def left_out_in_turn(
        self, model: Any, held: Sequence[str], parts: int, share: float
    ) -> Iterator[Any]:
        """Yields, for a jackknife: the model a share of one step on, without each part of the
        time."""
        problem = _Problem(self, model, Freedoms(model, held, with_timing=True), USUAL_BEND)
        point = problem.evaluate(problem.layout.start)
        problem.jacobian(point)  # It sizes the steps.
        rows, seconds = problem.jacobian(point), np.tile(self.bends.seconds[1], 2)
        owners = np.searchsorted(np.quantile(seconds, np.arange(1, parts) / parts), seconds)
        for part in range(parts):
            hessian, gradient, _ = _equations(rows * (owners != part), point.left)
            hessian += _PRIOR * point.error * problem.layout.prior
            yield problem.moved(-share * np.linalg.solve(hessian, gradient))

    def residuals(self, model: Block, scale: float) -> np.ndarray:
        """Each bend's miss in units of the scale: the real parts, and then the imaginary."""
        left = bending.misses(self._ratio, self.predicted(model)) / scale
        return np.r_[left.real, left.imag]


def _numbers(model: Block) -> Block:
    """Returns the model in NumPy's float32. Making each leaf a JAX array would take longer than the
    program does."""
    return jax.tree.map(lambda x: np.asarray(x, np.float32), model)


def _ratios(gains: jax.Array) -> np.ndarray:
    """Returns the bends from the gains at all three moments. Within the program, this would make
    jax 0.12 take ten times as long."""
    with np.errstate(all="ignore"):
        return bending.ratio_of(*np.asarray(gains).reshape(3, -1))


def _sizes(left: np.ndarray) -> np.ndarray:
    return np.sum(left.reshape(2, -1) ** 2, 0)


def _equations(rows: np.ndarray, left: np.ndarray) -> Linearisation:
    """Builds the normal equations of the mean Cauchy loss. It is nearly flat at a bend that misses
    by far, so those add less to the curvature than reweighted least squares would have them."""
    weight = np.tile(1 / (1 + _sizes(left)), 2)
    heavy = rows * weight**_FLATNESS
    return Linearisation(2 * heavy @ heavy.T / len(left), 2 * rows @ (weight * left) / len(left))


class _Problem:
    def __init__(self, matcher: Matcher, model: Any, freedoms: Freedoms, scale: float) -> None:
        self._matcher, self._scale = matcher, scale
        self.moved = functools.partial(freedoms.moved, model)
        self.layout = Layout({"model": {"numbers": freedoms.parameter()}})
        self._steps = np.full(freedoms.size, _FIRST_STEP)

    def evaluate(self, vector: np.ndarray) -> _Point:
        left = self._matcher.residuals(self.moved(vector), self._scale)
        return _Point(vector, float(np.nan_to_num(np.log1p(_sizes(left)).mean(), nan=np.inf)), left)

    def jacobian(self, point: _Point) -> np.ndarray:
        """Returns the residuals' slopes, by finite differences. Each step is then made to suit how
        much it moved the bends."""
        steps = np.where(point.vector + self._steps > self.layout.high, -self._steps, self._steps)
        moved = [self.evaluate(point.vector + step).left for step in np.diag(steps)]
        rows = np.nan_to_num((np.array(moved) - point.left) / steps[:, None])
        self._steps = np.clip(_STEP_SIZE / (rows.std(1) + 1e-30), *_STEPS)
        return rows


@functools.cache
def _program(sample_rate: int) -> Callable[..., jax.Array]:
    def gain(model: Block, hz: Array, seconds: Array, ahead: Array) -> Array:
        def value(source: Any, known: Any) -> Any:
            if isinstance(source, Phase):
                return known.phase + known.rate_hz * seconds + (0 if source.number else ahead)
            return seconds / source.seconds if isinstance(source, Elapsed) else 0.0

        still = signals.with_values(block.wired(model, sample_rate), value)
        return space.transfer(still, hz[None], sample_rate)[0]

    def gains(model: Block, hz: Array, seconds: Array, ahead: Array) -> Array:
        each = jnp.tile(hz, 3), seconds.ravel(), jnp.tile(ahead, 3)
        return jax.vmap(gain, (None, 0, 0, 0))(model, *each)

    return recurrence.host_jit(real_arithmetic.rewritten(gains))
