"""Filters as they run, sample by sample: on trapezoidal integrators, or as a delay line's taps."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from phaserjax.arrays import Array, namespace, remembering
from phaserjax.model import filters
from phaserjax.model.filters import Filter

MOST_WARPED = 30.0  # About tan(0.49π), the highest break frequency.
TAPS = 4  # Of a delay line, which is read between its samples.
# `convolve` is circular, so it pads by this much: 10 s at 44.1 kHz, or as long as the signal if
# that is less, but never under the shorter figure. What rings for longer wraps round.
_MOST_PADDING, _LEAST_PADDING = 2**19, 2**15


class SectionWeights(NamedTuple):
    """A state-variable filter, as weights on its input x and its two states."""

    a1: Array
    a2: Array
    a3: Array
    from_x: Array
    from_first: Array
    from_second: Array

    @classmethod
    @remembering
    def of(cls, f: Filter, native_rate: Array, sample_rate: Array) -> "SectionWeights":
        """A filter fitted at `native_rate`, played at `sample_rate`."""
        return cls.warped(f, filters.warp(f.frequency_hz, native_rate) * native_rate / sample_rate)

    @classmethod
    def warped(cls, f: Filter, g: Array) -> "SectionWeights":
        """A filter whose warped frequency is `g`, whatever its `frequency_hz`."""
        k = 2 * f.damping
        a1 = 1 / (1 + g * (g + k))
        a2, a3 = g * a1, g * g * a1
        band, low = k * (f.band - f.high), f.low - f.high
        from_x = f.high + band * a2 + low * a3
        return cls(a1, a2, a3, from_x, band * a1 + low * a2, low * (1 - a3) - band * a2)

    def output(self, state: tuple, x: Array) -> Array:
        return self.from_x * x + (self.from_first * state[0] + self.from_second * state[1])

    def advance(self, state: tuple, x: Array) -> tuple[Array, Array]:
        """The next state."""
        first, second = state
        drive = x - second
        band, low = self.a1 * first + self.a2 * drive, self.a2 * first + self.a3 * drive
        return 2 * band - first, second + 2 * low

    def response(self, warped: Array) -> Array:
        """The complex gain at warped frequencies, solved from the two methods above."""
        lead = 2j * warped / (1 - 1j * warped)  # z − 1, which float32 would lose at low frequency.
        p, q = lead + 2 * (1 - self.a1), lead + 2 * self.a3
        determinant = p * q + 4 * self.a2**2
        first = 2 * self.a2 * lead / determinant
        second = (2 * self.a3 * p + 4 * self.a2**2) / determinant
        return self.from_x + self.from_first * first + self.from_second * second


SIZE = len(SectionWeights._fields)


class Flat(NamedTuple):
    """A `SectionWeights` that is a mere gain, and leaves its state alone."""

    from_x: Array

    def output(self, state: tuple, x: Array) -> Array:
        return self.from_x * x

    def advance(self, state: tuple, x: Array) -> tuple:
        return state

    def response(self, warped: Array) -> Array:
        return self.from_x


def all_pass(coefficient: Array, held: Array, x: Array) -> tuple[Array, Array]:
    """A first-order all-pass's output and next state, with one product."""
    shared = coefficient * (x - held)
    return held + shared, x + shared


def all_pass_turn(ratio: Array) -> tuple[Array, Array]:
    """The real and imaginary parts of its gain at a warped frequency that is `ratio` times its
    break. They are apart because XLA vectorises real arithmetic only."""
    scale = 2 / (1 + ratio**2)
    return scale - 1, -scale * ratio


def instant_gain(warped_break: Array) -> Array:
    """The coefficient of `all_pass`, which is also its gain within one sample."""
    return (warped_break - 1) / (warped_break + 1)


def bent(g: Array, voltage: Array, jfet: Array, floor: Array, ota: Array) -> Array:
    """A stage's warped break frequency under a voltage: a JFET's square law, in its triode and
    saturated regions, and then an OTA's saturation."""
    channel, pinch = jnp.maximum(g - floor, 0), jfet * voltage
    is_triode = 2 * pinch <= channel
    saturated = channel**2 / (4 * jnp.where(is_triode, 1, jnp.maximum(pinch, 1e-12)))
    g = jnp.minimum(g, floor) + jnp.where(is_triode, channel - pinch, saturated)
    return jnp.minimum(g, MOST_WARPED) / jnp.sqrt(1 + ota * voltage**2)


def convolution_bins(length: int) -> np.ndarray:
    """The warped frequencies at which `convolve` wants a response, for signals of this length."""
    padding = int(np.clip(length, _LEAST_PADDING, _MOST_PADDING))
    size = 1 << (length + padding // 2).bit_length()
    return filters.warp(np.fft.rfftfreq(size), 1.0).astype(np.float32)


def convolve(response: Array, x: Array) -> Array:
    """A whole signal through a fixed filter, by FFT unless the response is one number."""
    if not jnp.ndim(response):
        return response * x
    size = 2 * (len(response) - 1)
    return jnp.fft.irfft(jnp.fft.rfft(x, size) * response, size)[: len(x)]


def delay_taps(delay: Array, level: Array) -> tuple[Array, list[Array]]:
    """How far back the first of four samples is, and their weights.

    These are cubic Lagrange weights, whose gain is at most 1 between the middle two samples. A
    delay under one sample has none on that side, and is read linearly.
    """
    xp = namespace(delay, level)
    whole = xp.floor(delay)
    t = delay - whole
    outer, inner = t * (t - 1) / 6, (t + 1) * (t - 2) / 2
    cubic = outer * (2 - t), inner * (t - 1), -inner * t, outer * (t + 1)
    linear = 1 - t, t, 0, 0
    weights = [level * xp.where(whole < 1, a, b) for a, b in zip(linear, cubic)]
    return xp.maximum(whole - 1, 0).astype(np.int32), weights
