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
from phaserjax.model.graph import node, rings
from phaserjax.model.graph.block import Block, Rates, Tunable
from phaserjax.model.graph.node import Scale, static
from phaserjax.model.graph.rings import Ring
from phaserjax.model.graph.tuned_blocks import Line

# XLA hands a longer sum to a library, which it cannot call from within a compiled loop.
_CHUNK_TAPS = 2_048


class Delay(Tunable):
    """A delay line, read between its samples by cubic Lagrange interpolation.

    Args:
        delay_ms: Swept by an LFO, it makes a vibrato, a chorus or a flanger.
        longest_ms: What the line holds, up to 2000. A sweep is held within it.

    Examples:
        >>> late = phaserjax.render(blocks.Delay(0.25), np.eye(4)[0], 8_000)
        >>> late.astype(float).round(2).tolist()
        [0.0, 0.0, 1.0, 0.0]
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
        return Ring.at_rest(self._size(sample_rate))

    def tuned(self, rates: Rates, is_swept: bool) -> Line:
        delay_ms = namespace(self.delay_ms).clip(self.delay_ms, 0, self.longest_ms)
        return Line(delay_ms * (rates.playing / 1_000), self._size(rates.highest))

    def run_whole(self, x: Array, sample_rate: int) -> Array:
        return self._at(sample_rate).run_whole(x, sample_rate)

    def transfer(self, frequency_hz: Array, sample_rate: int) -> Array:
        """That of its interpolator, which loses treble between samples."""
        xp, line = namespace(self, frequency_hz), self.tuned(Rates.of(sample_rate), is_swept=True)
        nearest, weights = sections.delay_taps(line.samples, 1.0)
        angle = -2j * np.pi * frequency_hz / sample_rate
        return sum(weight * xp.exp(angle * (nearest + k)) for k, weight in enumerate(weights))

    def _size(self, sample_rate: int) -> int:
        return rings.size_for(self.longest_ms, sample_rate)


class Fir(Block):
    """A finite impulse response, such as a cabinet's.

    Args:
        taps: Up to 384,000. Within a graph that plays from the host, each costs a multiplication
            for each sample.
        sample_rate: That of the taps, which are resampled for any other. With None they are not.

    Examples:
        >>> round(float(abs(blocks.Fir([0.5, 0.5]).response(11_025))), 2)
        0.71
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
        for row in (place, place + count):
            ring = jax.lax.dynamic_update_index_in_dim(ring, rings.after_reading(x, past), row, 0)
        return (ring, jnp.where(place == 0, count, place) - 1), past + self.taps[0] * x

    def run_whole(self, x: Array, sample_rate: int) -> Array:
        return jax.scipy.signal.fftconvolve(x, self.taps)[: len(x)]

    def transfer(self, frequency_hz: Array, sample_rate: int) -> Array:
        taps = self.at_rate(sample_rate).taps
        return Cabinet(taps).response(frequency_hz, sample_rate)
