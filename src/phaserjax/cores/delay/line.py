"""The delay line, sample by sample and for a whole signal."""

import dataclasses
from collections.abc import Sequence
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp

from phaserjax import limits
from phaserjax.arrays import Array, namespace
from phaserjax.model.graph import pedal_graph
from phaserjax.model.kernel import CloseLoop, Kernel
from phaserjax.model.sections import TAPS, Section, delay_taps, read_ring

SHORTEST_MS = 1e-6  # No delay to speak of, but it has a logarithm.
_LEAST_LAW = 1e-3  # A law of 0 is the limit of the formula, and this is near enough.


class Constants(NamedTuple):
    samples_per_ms: Array
    reference_ms: Array
    law: Array
    loss_per_ms: Array
    short_loss_ms: Array
    tone: Section

    @classmethod
    def of(cls, flat: tuple) -> "Constants":
        return cls._make([*flat[:5], Section(*flat[5:])])


def delay_at(position: Array, reference_ms: Array, law: Array) -> Array:
    """reference·(1 + law·position)^(1/law), in milliseconds and within the line."""
    xp = namespace(position, reference_ms, law)
    law = xp.where(xp.abs(law) < _LEAST_LAW, _LEAST_LAW, law)
    nepers = xp.log1p(xp.maximum(law * position, 1e-7 - 1)) / law
    return xp.clip(reference_ms * xp.exp(xp.minimum(nepers, 20)), SHORTEST_MS, limits.DELAY_MS)


def delay_source(position: Any, reference_ms: Array, law: Array) -> Any:
    """`delay_at`, for a graph."""
    if pedal_graph.equals(law, 1):
        return (position + 1) * reference_ms
    xp = namespace(law)
    law = xp.where(xp.abs(law) < _LEAST_LAW, _LEAST_LAW, law)[()]
    return pedal_graph.exp(pedal_graph.log(position * law + 1) / law) * reference_ms


def level_at(delay_ms: Array, loss_per_ms: Array, short_loss_ms: Array) -> Array:
    """The line's gain, which is at most 1 whatever the losses hold."""
    xp = namespace(delay_ms, loss_per_ms, short_loss_ms)
    return xp.exp(
        -xp.abs(loss_per_ms) * delay_ms - xp.abs(short_loss_ms) / (delay_ms + SHORTEST_MS)
    )


def position_of(delay_ms: Array, reference_ms: Array, law: Array) -> Array:
    """The inverse of `delay_at`."""
    xp = namespace(delay_ms, reference_ms, law)
    law = xp.where(xp.abs(law) < _LEAST_LAW, _LEAST_LAW, law)
    return xp.expm1(law * xp.log(xp.maximum(delay_ms, SHORTEST_MS) / reference_ms)) / law


@dataclasses.dataclass(frozen=True)
class Line(Kernel):
    """A ring of `size` samples, a power of two, read between them and then low-passed.

    Its coefficients are the delay in samples and the level. While it plays, its first rows are
    repeated after its last, so that the taps need one index between them.
    """

    HAS_DELAY_LINE: ClassVar[bool] = True

    size: int

    @property
    def state_size(self) -> int:
        return 2 + self.size

    def unpack(self, rows: Array) -> tuple:
        return (rows[0], rows[1]), jnp.concatenate([rows[2:], rows[2 : 1 + TAPS]])

    def pack(self, state: tuple, ticks: Array) -> list[Array]:
        tone, ring = state
        return [jnp.stack(tone), jnp.roll(ring[: self.size], -ticks, axis=0)]

    def coefficients(self, constants: tuple, positions: Sequence[Array]) -> tuple:
        (position,) = positions
        c = Constants.of(constants)
        delay_ms = delay_at(position, c.reference_ms, c.law)
        return delay_ms * c.samples_per_ms, level_at(delay_ms, c.loss_per_ms, c.short_loss_ms)

    def step(
        self,
        constants: tuple,
        state: tuple,
        coefficients: tuple,
        close_loop: CloseLoop,
        tick: Array,
    ) -> tuple[tuple, Array]:
        tone, (held, ring) = Constants.of(constants).tone, state
        nearest, weights = delay_taps(*coefficients)
        # The sample that is about to be written is not in the ring yet, and may be the first tap.
        present = jnp.where(nearest == 0, weights[0], 0)
        oldest, row = (tick - nearest - (TAPS - 1)) & (self.size - 1), tick & (self.size - 1)
        past = sum(
            weight * read_ring(ring, oldest + (TAPS - 1 - k))
            for k, weight in enumerate([weights[0] - present, *weights[1:]])
        )
        x = close_loop(tone.from_x * present, tone.output(held, past))
        delayed = past + present * x
        for place in (row, jnp.where(row < TAPS - 1, row + self.size, row)):
            ring = jax.lax.dynamic_update_index_in_dim(ring, x, place, 0)
        return (tone.advance(held, delayed), ring), tone.output(held, delayed)

    def run_whole(self, constants: tuple, coefficients: tuple, x: Array) -> Array:
        nearest, weights = delay_taps(*coefficients)
        places = self.size + jnp.arange(len(x)) - nearest - jnp.arange(TAPS)[:, None]
        tapped = jnp.pad(x, (self.size, 0)).at[places].get(mode="promise_in_bounds")
        return sum(weight * tap for weight, tap in zip(weights, tapped))

    def fixed_response(self, constants: tuple, warped: Array) -> Array:
        return Constants.of(constants).tone.response(warped)
