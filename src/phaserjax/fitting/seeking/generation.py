"""The search's one program: each seed's LFOs are locked, and then it descends.

The lock is that of `locking/lines.py`, in JAX: the best straight line through a table of time and
phase. The descent is Levenberg–Marquardt, with a Jacobian of finite differences, which compiles in
a fraction of the time that forward mode takes.
"""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from phaserjax.arrays import Array
from phaserjax.fitting.seeking import partials
from phaserjax.fitting.seeking.evidence import Evidence
from phaserjax.fitting.seeking.space import Points, Space

_PHASES, _HARMONICS, _RATES = 24, 8, 1_024
_LINE_PHASES = 48
_CYCLES_APART = 0.12  # By the take's end, of the slow rates that are tried.
_FIRST_STEP, _STEPS, _STEP_SHARE = 3e-4, (3e-5, 1e-2), 0.004  # Of the finite differences.
_FIRST_DAMPING, _LEAST_CURVATURE = 0.03, 0.02


class Orders(NamedTuple):
    """What all the seeds of one call share.

    Attributes:
        locks, steps: How many LFOs each seed locks, and how many steps it then takes.
        is_free: Which of a vector's numbers the steps move.
    """

    points: Points
    data: Any
    locks: Array
    steps: Array
    is_free: Array


class _Best(NamedTuple):
    """The best point of a descent so far, with its normal equations."""

    vector: Array
    cost: Array
    curvature: Array
    slope: Array


@dataclasses.dataclass(frozen=True, eq=False)
class Generation:
    space: Space
    evidence: Evidence

    def __call__(self, seed: tuple[Array, Array], orders: Orders) -> tuple[Array, Array]:
        """Goes from a seed's vector and the first LFO that it locks, to a better one and its
        cost."""
        vector, first = seed
        if count := len(self.space.rates_hz):
            vector = jax.lax.fori_loop(
                0,
                orders.locks,
                lambda i, own: self._locked(own, (first + i) % count, orders),
                vector,
            )
        return self._descended(vector, orders)

    def _locked(self, vector: Array, number: Array, orders: Orders) -> Array:
        space, points = self.space, orders.points
        place = jnp.arange(len(vector)) - (space.lag + 1 + 2 * number)

        def with_lfo(turns: Array, phase: Array) -> Array:
            return jnp.where(place == 0, turns, jnp.where(place == 1, phase, vector))

        middle = slice(points.seconds.shape[1] // 2, points.seconds.shape[1] // 2 + 1)
        points = Points(points.hz, points.seconds[:, middle], points.levels[:, middle])
        held = with_lfo(0.0, np.arange(_PHASES, dtype=np.float32)[:, None] / _PHASES)
        costs = self.evidence.table(space.gains(held, points), orders.data)
        rates_hz = jnp.asarray([_rates(span, space.half) for span in space.rates_hz])[number]
        rate_hz, phase = _best_line(
            costs.reshape(_PHASES, -1), points.seconds, rates_hz, space.half
        )
        return with_lfo(rate_hz * space.half, phase)

    def _descended(self, vector: Array, orders: Orders) -> tuple[Array, Array]:
        space, size = self.space, len(vector)
        low, high = np.float32(space.low), np.float32(space.high)
        around = np.eye(size + 1, size, dtype=np.float32)

        def step(_: Array, carried: tuple) -> tuple:
            best, trial, damping, steps = carried
            left = self.evidence.residuals(
                space.gains(trial + around * steps, orders.points), orders.data
            )
            rows = left - np.array([1] * size + [0], np.float32)[:, None] * left[-1]
            products = jnp.matmul(rows, rows.T, precision="highest")
            curvature = products[:-1, :-1] / steps / steps[:, None]
            new = _Best(trial, products[-1, -1], curvature, products[:-1, -1] / steps)
            is_better = (new.cost < best.cost) & jnp.isfinite(products).all()
            best = jax.tree.map(lambda x, y: jnp.where(is_better, x, y), new, best)
            damping = damping * jnp.where(is_better, 0.3, 6.0)

            own = jnp.diag(best.curvature)
            is_stuck = jnp.where(best.slope > 0, best.vector <= low, best.vector >= high)
            moves = orders.is_free & ~is_stuck
            matrix = best.curvature * moves * moves[:, None]
            matrix += jnp.diag(damping * (own + _LEAST_CURVATURE * best.cost.clip(max=1)) + 1e-9)
            change = jnp.linalg.solve(matrix, best.slope * moves)
            steps = jnp.clip(_STEP_SHARE * jax.lax.rsqrt(own + 1e-9), *_STEPS)
            return best, jnp.clip(best.vector - change, low, high), damping, steps

        none = _Best(vector, jnp.float32(np.inf), jnp.zeros((size, size), "f4"), 0 * vector)
        start = none, vector, jnp.float32(_FIRST_DAMPING), jnp.full(size, _FIRST_STEP, "f4")
        return jax.lax.fori_loop(0, orders.steps + 1, step, start)[0][:2]


def _rates(span: tuple[float, float], half: float) -> np.ndarray:
    """Returns the rates that a lock tries. They are closest where they are slow, for a slow sweep
    is wide."""
    low, high = span
    share = np.linspace(0, 1, _RATES)
    even = min(high - low, _RATES * _CYCLES_APART / half / _HARMONICS)
    return (low + even * share + (high - low - even) * share**3).astype(np.float32)


def _best_line(costs: Array, seconds: Array, rates_hz: Array, half: float) -> tuple[Array, Array]:
    """The rate, and the phase in the take's middle, along which the points' costs add up least."""
    size = 1 << int(6 * half / partials.HOP_SECONDS).bit_length()
    orders = np.arange(1, 1 + _HARMONICS)[:, None]
    slots = jnp.round((seconds.ravel() - half) / partials.HOP_SECONDS).astype(np.int32) % size
    series = jnp.matmul(costs.T, _waves(orders, _PHASES).T)
    in_time = jnp.zeros((size, 2 * _HARMONICS), np.float32).at[slots].add(series).T
    along = jnp.fft.fft(jax.lax.complex(in_time[:_HARMONICS], in_time[_HARMONICS:]))
    bins = jnp.round(orders * rates_hz * (partials.HOP_SECONDS * size)).astype(np.int32) % size
    lines = jnp.take_along_axis(along, bins, 1)
    sums = _waves(orders, _LINE_PHASES).T @ jnp.concatenate([lines.real, lines.imag])
    best = sums.min(0).argmin()
    return rates_hz[best], sums[:, best].argmin().astype(np.float32) / _LINE_PHASES


def _waves(orders: np.ndarray, phases: int) -> np.ndarray:
    """Each harmonic's cosine at so many phases, and then each one's sine."""
    angles = 2 * np.pi * orders * np.arange(phases) / phases
    return np.r_[np.cos(angles), np.sin(angles)].astype(np.float32)
