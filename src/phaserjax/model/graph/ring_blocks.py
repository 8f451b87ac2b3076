"""The blocks that remember many samples, each in a ring."""

import functools
from typing import Any, ClassVar, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np

from phaserjax import limits
from phaserjax.arrays import Array, is_traced, namespace
from phaserjax.errors import check_integer, check_number
from phaserjax.model import sections
from phaserjax.model.chain import Cabinet
from phaserjax.model.graph import node, rings, signals
from phaserjax.model.graph.block import Block, Tunable
from phaserjax.model.graph.node import Scale, static
from phaserjax.model.graph.rings import Ring
from phaserjax.model.graph.tuned_blocks import TunedDelay
from phaserjax.model.graph.wiring import Rates, Wiring

# XLA hands a longer sum to a library, which it cannot call from within a compiled loop.
_CHUNK_TAPS = 2_048
_USUAL_MS = 50.0
_SWEPT_MS = (0.1, 30.0)  # From a flanger's shortest delay to a chorus's longest.
_HEADROOM = 1.25  # On a sweep's top, for a fit to move in.


class Delay(Tunable):
    """A delay line, read between its samples by cubic Lagrange interpolation.

    Args:
        delay_ms: Swept by an LFO, it makes a vibrato, a chorus or a flanger.
        longest_ms: What the line holds, up to 2000. By default it is 50, or enough for the sweep.

    Examples:
        >>> late = phaserjax.render(blocks.Delay(0.25), np.eye(4)[0], 8_000)
        >>> late.astype(float).round(2).tolist()
        [0.0, 0.0, 1.0, 0.0]
    """

    IS_LINEAR: ClassVar = True
    HAS_LONG_MEMORY: ClassVar = True

    delay_ms: Array
    longest_ms: float = static(_USUAL_MS)

    def __post_init__(self) -> None:
        super().__post_init__()
        check_number("longest_ms", self.longest_ms, 0.0, limits.GRAPH_DELAY_MS)
        if self.longest_ms == _USUAL_MS and _USUAL_MS < (top := self.top_ms()) < np.inf:
            vars(self)["longest_ms"] = min(float(np.ceil(_HEADROOM * top)), limits.GRAPH_DELAY_MS)

    def top_ms(self) -> float:
        """A bound on its delay; infinite if that is traced, or is no number."""
        is_known = isinstance(self.delay_ms, float | signals.Source) and not is_traced(
            self.delay_ms
        )
        return float(signals.span_of(self.delay_ms)[1]) if is_known else np.inf

    def wired(self, own: Wiring) -> Any:
        if own.rates.highest is own.rates.playing:
            return self
        return LongDelay(self.delay_ms, self.longest_ms, own.rates.highest)

    def scale(self, field: str) -> Scale:
        usual = tuple(np.minimum(_SWEPT_MS, self.longest_ms * np.array([0.01, 1])).tolist())
        return Scale(0.0, self.longest_ms, is_log=True, usual=usual)

    def rest(self, sample_rate: int) -> Any:
        return Ring.at_rest(self._size(sample_rate))

    def tuned(self, rates: Rates, is_swept: bool) -> TunedDelay:
        delay_ms = namespace(self.delay_ms).clip(self.delay_ms, 0, self.longest_ms)
        return TunedDelay(delay_ms * (rates.playing / 1_000), self._size(rates.highest))

    def run_whole(self, x: Array, sample_rate: int) -> Array:
        return self._at(sample_rate).run_whole(x, sample_rate)

    def transfer(self, frequency_hz: Array, sample_rate: int) -> Array:
        """Returns the gain of its interpolator, which loses treble between samples."""
        xp, line = namespace(self, frequency_hz), self.tuned(Rates.of(sample_rate), is_swept=True)
        nearest, weights = sections.delay_taps(line.samples, 1.0)
        angle = -2j * np.pi * frequency_hz / sample_rate
        return sum(weight * xp.exp(angle * (nearest + k)) for k, weight in enumerate(weights))

    def _size(self, sample_rate: int) -> int:
        return rings.size_for(self.longest_ms, sample_rate)


class LongDelay(Delay):
    """A `Delay` that is long enough at any rate up to `highest_rate`."""

    highest_rate: int = static(0)

    def __post_init__(self) -> None:
        """It has been sized."""

    def _size(self, sample_rate: int) -> int:
        return super()._size(self.highest_rate)


class Fir(Block):
    """A finite impulse response, such as a cabinet's.

    Args:
        taps: Up to 384,000. Inside a `Feedback`, each costs a multiplication for each sample.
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
        taps, rates = self.taps, (self.sample_rate or sample_rate, sample_rate)
        if rates[0] != rates[1]:
            is_plain = isinstance(taps, np.ndarray)
            taps = _resampled(_Same(taps), *rates) if is_plain else Cabinet(taps).taps_at(*rates)
        return node.with_fields(self, taps=taps, sample_rate=None)

    def wired(self, own: Wiring) -> Any:
        return self.at_rate(own.rates.playing) if own.resamples else self

    def run_piece(self, state: Any, x: Array, count: Array) -> tuple[Any, Array]:
        """The first `count` steps at once, by overlap-save in partitions of the piece's length."""
        (ring, place), length, size = state, len(self.taps), len(x)
        heard = jnp.concatenate([jax.lax.dynamic_slice_in_dim(ring, place, length)[::-1][:-1], x])
        rows = jnp.pad(heard, (1 + -length % size, 0)).reshape(-1, size)
        spectra = jnp.fft.rfft(jnp.concatenate([rows[:-1], rows[1:]], 1))[::-1]
        gains = jnp.fft.rfft(jnp.pad(self.taps, (0, -length % size)).reshape(-1, size), 2 * size)
        last = jnp.pad(jax.lax.dynamic_slice_in_dim(heard, count, length - 1)[::-1], (1, 0))
        return (jnp.tile(last, 2), jnp.int32(0)), jnp.fft.irfft((spectra * gains).sum(0))[size:]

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


class _Same(NamedTuple):
    """Makes an array a key, by its identity."""

    array: np.ndarray

    def __hash__(self) -> int:
        return id(self.array)

    def __eq__(self, other: Any) -> bool:
        return self.array is other.array


@functools.lru_cache(maxsize=16)
def _resampled(taps: _Same, native_rate: int, sample_rate: int) -> np.ndarray:
    """A stream wires its model again whenever a knob turns."""
    return Cabinet(taps.array).taps_at(native_rate, sample_rate)
