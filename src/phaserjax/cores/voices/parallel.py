"""Parallel voices, sample by sample and for a whole signal."""

import dataclasses
import itertools
from collections.abc import Sequence
from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp

from phaserjax.arrays import Array
from phaserjax.model import bank, sections
from phaserjax.model.kernel import CloseLoop, Kernel


@dataclasses.dataclass(frozen=True)
class Parallel(Kernel):
    """Each voice is a filter, a delay line and a level, in that order.

    Its constants are all the voices' weights, and its controls are each voice's delay in
    milliseconds and its level. The voices whose filters are flat read one line between them.

    Attributes:
        filter_sizes: How many of the bank's outputs each voice weighs.
        longest_ms: The longest delay that the lines hold.
        highest_rate: The sample rate at which they do, if that is not `sample_rate`.
    """

    HAS_DELAY_LINE: ClassVar[bool] = True

    filter_sizes: tuple[int, ...]
    longest_ms: float
    sample_rate: int
    highest_rate: int | None = None

    def slowed(self, sample_rate: Any) -> Self:
        return dataclasses.replace(self, sample_rate=sample_rate, highest_rate=self.sample_rate)

    @property
    def state_size(self) -> int:
        return self._stages + len(set(self._rings)) * self._ring_size

    def unpack(self, rows: Array) -> tuple:
        starts = range(self._stages, self.state_size, self._ring_size)
        rings = tuple(rows[start : start + self._ring_size] for start in starts)
        return tuple(rows[i] for i in range(self._stages)), rings

    def pack(self, state: tuple, ticks: Array) -> list[Array]:
        held, rings = state
        return [*(row[None] for row in held), *(jnp.roll(r, -ticks, axis=0) for r in rings)]

    def coefficients(self, constants: tuple, positions: Sequence[Array]) -> tuple:
        """Each voice's delay in samples, and its level."""
        per_ms = self.sample_rate / 1_000
        delays = [per_ms * jnp.clip(delay_ms, 0, self.longest_ms) for delay_ms in positions[::2]]
        return tuple(itertools.chain.from_iterable(zip(delays, positions[1::2])))

    def step(
        self,
        constants: tuple,
        state: tuple,
        coefficients: tuple,
        close_loop: CloseLoop,
        tick: Array,
    ) -> tuple[tuple, Array]:
        held, outputs = bank.step(state[0], close_loop(0.0, 0.0), self.sample_rate)
        weights, mask = self._weights(constants), self._ring_size - 1
        inputs = {
            ring: sum(w * x for w, x in zip(own, outputs)) if len(own) > 1 else outputs[0]
            for ring, own in zip(self._rings, weights)
        }
        rings = tuple(
            jax.lax.dynamic_update_index_in_dim(ring, inputs[i], tick & mask, 0)
            for i, ring in enumerate(state[1])
        )
        total = 0.0
        for i, own, delay, level in zip(
            self._rings, weights, coefficients[::2], coefficients[1::2]
        ):
            nearest, taps = sections.delay_taps(delay, level if len(own) > 1 else level * own[0])
            for k, tap in enumerate(taps):
                total = total + tap * sections.read_ring(rings[i], (tick - nearest - k) & mask)
        return (held, rings), total

    def run_whole(self, constants: tuple, coefficients: tuple, x: Array) -> Array:
        warped = sections.convolution_bins(len(x))
        place, total = self._ring_size + jnp.arange(len(x)), 0.0
        for own, delay, level in zip(
            self._weights(constants), coefficients[::2], coefficients[1::2]
        ):
            filtered = own[0] * x
            if len(own) > 1:
                response = bank.response(own, jnp.asarray(warped), self.sample_rate)
                filtered = sections.convolve(response, x)
            padded, (nearest, taps) = (
                jnp.pad(filtered, (self._ring_size, 0)),
                sections.delay_taps(delay, level),
            )
            total = total + sum(tap * padded[place - nearest - k] for k, tap in enumerate(taps))
        return total

    @property
    def _stages(self) -> int:
        return max(self.filter_sizes) - 1

    @property
    def _ring_size(self) -> int:
        longest = int(self.longest_ms * (self.highest_rate or self.sample_rate) / 1_000)
        return 1 << (longest + sections.TAPS).bit_length()

    @property
    def _rings(self) -> list[int]:
        """The number of the ring that each voice reads."""
        owners = [i if size > 1 else -1 for i, size in enumerate(self.filter_sizes)]
        return [sorted(set(owners)).index(owner) for owner in owners]

    def _weights(self, constants: tuple) -> list[tuple]:
        edges = itertools.accumulate(self.filter_sizes, initial=0)
        return [constants[start:stop] for start, stop in itertools.pairwise(edges)]
