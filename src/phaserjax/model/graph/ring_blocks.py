"""The blocks that remember many samples, each in a ring."""

from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np

from phaserjax import limits
from phaserjax.arrays import Array, namespace
from phaserjax.errors import check_integer, check_number
from phaserjax.model import sections
from phaserjax.model.chain import Cabinet
from phaserjax.model.graph import node
from phaserjax.model.graph.block import Block
from phaserjax.model.graph.node import Scale, static
from phaserjax.model.sections import TAPS

# XLA hands a longer sum to a library, which it cannot call from within a compiled loop.
_CHUNK_TAPS = 2_048


def _written(ring: Array, place: Array, x: Array, read: Array) -> Array:
    """XLA copies a ring at every sample, unless what is written depends on what was `read`."""
    return jax.lax.dynamic_update_index_in_dim(ring, x + 0 * read, place, 0)


class Delay(Block):
    """A delay line, read between its samples by cubic Lagrange interpolation.

    Args:
        delay_ms: Swept by an LFO, it makes a vibrato, a chorus or a flanger.
        longest_ms: What the line holds, up to 2000. A sweep is held within it.
    """

    IS_LINEAR: ClassVar = True
    HAS_LONG_MEMORY: ClassVar = True

    delay_ms: Array
    longest_ms: float = static(50.0)

    def __post_init__(self) -> None:
        super().__post_init__()
        check_number("longest_ms", self.longest_ms, 0.0, limits.GRAPH_DELAY_MS)

    def scale(self, field: str) -> Scale:
        return Scale(0.0, self.longest_ms, is_log=True)

    def rest(self, sample_rate: int) -> Any:
        return np.zeros(self._size(sample_rate)), np.int32(0)

    def step(self, state: Any, x: Array, sample_rate: int) -> tuple[Any, Array]:
        (ring, place), mask = state, self._size(sample_rate) - 1
        nearest, weights = self._taps(sample_rate)
        # The present sample is not in the ring yet, and may be the first tap.
        present = jnp.where(nearest == 0, weights[0], 0)
        past = sum(
            weight * jax.lax.dynamic_index_in_dim(ring, (place - nearest - k) & mask, 0, False)
            for k, weight in enumerate([weights[0] - present, *weights[1:]])
        )
        past = past / sum(weights)  # That is 1. XLA reads the ring once only behind a division.
        return (_written(ring, place, x, past), (place + 1) & mask), past + present * x

    def run_whole(self, x: Array, sample_rate: int) -> Array:
        size, (nearest, weights) = self._size(sample_rate), self._taps(sample_rate)
        padded, places = jnp.pad(x, (size, 0)), size + jnp.arange(len(x)) - nearest
        return sum(weight * padded[places - k] for k, weight in enumerate(weights))

    def transfer(self, frequency_hz: Array, sample_rate: int) -> Array:
        xp = namespace(self, frequency_hz)
        nearest, weights = self._taps(sample_rate)
        angle = -2j * np.pi * frequency_hz / sample_rate
        return sum(weight * xp.exp(angle * (nearest + k)) for k, weight in enumerate(weights))

    def _size(self, sample_rate: int) -> int:
        return 1 << (int(self.longest_ms * sample_rate / 1_000) + TAPS).bit_length()

    def _taps(self, sample_rate: int) -> tuple[Array, list[Array]]:
        delay_ms = namespace(self.delay_ms).clip(self.delay_ms, 0, self.longest_ms)
        return sections.delay_taps(delay_ms * (sample_rate / 1_000), 1.0)


class Fir(Block):
    """A finite impulse response, such as a cabinet's.

    Args:
        taps: Up to 384,000. Within a graph that plays from the host, each costs a multiplication
            for each sample.
        sample_rate: That of the taps, which are resampled for any other. With None they are not.
    """

    IS_LINEAR: ClassVar = True
    HAS_LONG_MEMORY: ClassVar = True

    taps: Array
    sample_rate: int | None = static(None)

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.sample_rate is not None:
            check_integer("sample_rate", self.sample_rate, *limits.SAMPLE_RATE_HZ)

    def at_rate(self, sample_rate: int) -> Self:
        taps = Cabinet(self.taps).taps_at(self.sample_rate or sample_rate, sample_rate)
        return node.with_fields(self, taps=taps, sample_rate=None)

    def rest(self, sample_rate: int) -> Any:
        """The ring is kept twice over, so that the last samples always lie side by side."""
        return np.zeros(2 * len(self.taps)), np.int32(0)

    def step(self, state: Any, x: Array, sample_rate: int) -> tuple[Any, Array]:
        (ring, place), count = state, len(self.taps)
        chunks, rest = divmod(count - 1, _CHUNK_TAPS)

        def products(first: Array, size: int) -> Array:
            taps = jax.lax.dynamic_slice_in_dim(self.taps, first, size)
            return taps * jax.lax.dynamic_slice_in_dim(ring, place + first, size)

        def add(i: Array, sums: Array) -> Array:
            return sums + products(1 + i * _CHUNK_TAPS, _CHUNK_TAPS)

        past = jnp.sum(products(count - rest, rest))
        if chunks:
            past += jnp.sum(jax.lax.fori_loop(0, chunks, add, jnp.zeros(_CHUNK_TAPS, past.dtype)))
        ring = _written(_written(ring, place, x, past), place + count, x, past)
        return (ring, jnp.where(place == 0, count, place) - 1), past + self.taps[0] * x

    def run_whole(self, x: Array, sample_rate: int) -> Array:
        return jax.scipy.signal.fftconvolve(x, self.taps)[: len(x)]

    def transfer(self, frequency_hz: Array, sample_rate: int) -> Array:
        taps = self.at_rate(sample_rate).taps
        return Cabinet(taps).response(frequency_hz, sample_rate)
