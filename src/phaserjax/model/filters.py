"""Second-order filters in state-variable form, and the frequency warping that places them."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from phaserjax import limits
from phaserjax.arrays import Array, constant, namespace, remembering

_MIDBAND_HZ = np.geomspace(100, 3_000, 32)
_DESCRIBED_HZ = (100.0, 300.0, 1_000.0, 3_000.0, 10_000.0)


class Filter(NamedTuple):
    """H(s) = (low + 2·damping·band·s + high·s²) / (1 + 2·damping·s + s²).

    `s` is the bilinear frequency variable, j at `frequency_hz`. So `low`, `band` and `high` are
    the gains at DC, at `frequency_hz` (if low = high) and at Nyquist, and equal gains are flat.

    The paper's biquads may come out unstable. Then `damping` is negative, or `frequency_hz` is,
    which turns the denominator's 1 into −1.
    """

    frequency_hz: Array = 1_000.0
    damping: Array = 1.0
    low: Array = 1.0
    band: Array = 1.0
    high: Array = 1.0

    def scaled(self, gain: Array) -> "Filter":
        return self._replace(low=gain * self.low, band=gain * self.band, high=gain * self.high)

    @property
    def is_stable(self) -> bool:
        return bool(self.frequency_hz > 0 and self.damping > 0)


def warp(frequency_hz: Array, sample_rate: Array) -> Array:
    """tan(π·f/fs): where the bilinear transform puts a frequency. Finite at Nyquist."""
    xp = namespace(frequency_hz, sample_rate)
    return xp.tan(np.pi * xp.minimum(frequency_hz / sample_rate, 0.499999))


def warp_swept(
    frequency_hz: Array, sample_rate: Array, lowest_hz: float = limits.BREAK_HZ
) -> Array:
    """`warp` for a frequency that is swept, which is first held to its limits."""
    xp = namespace(frequency_hz, sample_rate)
    held = xp.clip(frequency_hz, lowest_hz, limits.BREAK_FRACTION * sample_rate)
    # The tangent's Padé approximant: good to 1e-7 here, and XLA vectorises it.
    x = held * (np.pi / sample_rate)
    s = x * x
    return (
        x * (135135 + s * (-17325 + s * (378 - s))) / (135135 + s * (-62370 + s * (3150 - 28 * s)))
    )


@remembering
def made_stable(f: Filter) -> Filter:
    """`f` with a positive frequency and damping, whatever a gradient step has done to them."""
    xp = namespace(f)
    return f._replace(frequency_hz=xp.abs(f.frequency_hz), damping=xp.abs(f.damping))


def midband(f: Filter, sample_rate: int) -> Array:
    """The complex gains where a guitar has most of its energy."""
    return response(f, warp(_MIDBAND_HZ, sample_rate), sample_rate)


def level(f: Filter, sample_rate: int) -> Array:
    """The root mean square of its `midband` gains."""
    xp, gains = namespace(f), midband(f, sample_rate)
    return xp.sqrt(xp.mean(gains.real**2 + gains.imag**2) + 1e-30)


def describe_gains(
    in_series: Sequence[Filter], band_hz: tuple[float, float], sample_rate: int
) -> str:
    """Their gain as one, at a few frequencies within a band."""
    if all(np.ptp(f[2:]) < 1e-9 for f in in_series):
        return describe(Filter().scaled(np.prod([f.band for f in in_series])))
    inside = [hz for hz in _DESCRIBED_HZ if band_hz[0] <= hz <= band_hz[1]]
    hz = np.array(inside or [float(np.sqrt(np.prod(band_hz)))])
    gains = np.prod([np.abs(response(f, warp(hz, sample_rate), sample_rate)) for f in in_series], 0)
    return ", ".join(
        f"{20 * np.log10(g + 1e-9):+.1f} dB at {own:.0f} Hz" for g, own in zip(gains, hz)
    )


def describe(f: Filter) -> str:
    if np.ptp(f[2:]) < 1e-9:
        return "flat, inverting" if f.band < 0 else "flat"
    return (
        f"{f.frequency_hz:.0f} Hz, damping {f.damping:.3g}; "
        f"low {f.low:.3f}, band {f.band:.3f}, high {f.high:.3f}"
    )


def response(f: Filter, warped: Array, sample_rate: Array) -> Array:
    """The complex gain at warped frequencies."""
    xp = namespace(f)
    return prototype(f, warped / warp(xp.abs(f.frequency_hz), sample_rate), xp.sign(f.frequency_hz))


def prototype(f: Filter, ratio: Array, sign: Array = 1.0) -> Array:
    """H at s = j·`ratio`. `sign` is that of its `frequency_hz`."""
    middle = 2j * f.damping * ratio
    return (sign * f.low + f.band * middle - f.high * ratio**2) / (sign + middle - ratio**2)


@remembering
def peak_gain(f: Filter) -> Array:
    """The largest magnitude at any frequency, DC and Nyquist included, in closed form."""
    xp = namespace(f)
    sign, width = xp.sign(f.frequency_hz), 4 * f.damping**2
    # The squared magnitude is (n0 + n1·x + n2·x²) / (1 + d1·x + x²) in x = |s|².
    n0, n2 = f.low**2, f.high**2
    n1, d1 = width * f.band**2 - 2 * sign * f.low * f.high, width - 2 * sign
    # Its derivative vanishes where a·x² + 2b·x + c does. Moving a maximum costs nothing to first
    # order, so the roots need no gradient.
    a, b, c = constant(n2 * d1 - n1), constant(n2 - n0), constant(n1 - n0 * d1)
    q = -b - xp.where(b < 0, -1, 1) * xp.sqrt(xp.maximum(b * b - a * c, 0))
    roots = xp.stack([q / xp.where(a == 0, 1, a), c / xp.where(q == 0, 1, q)])
    x = xp.clip(roots, 0, 1e8)
    inner = ((sign * f.low - f.high * x) ** 2 + width * f.band**2 * x) / (
        (sign - x) ** 2 + width * x
    )
    return xp.sqrt(xp.maximum(xp.maximum(n0, n2), inner.max(0)) + 1e-20)


def from_biquad(b: np.ndarray, a: np.ndarray, sample_rate: int) -> Filter:
    """The filter equal to (b0 + b1·z⁻¹ + b2·z⁻²) / (1 + a1·z⁻¹ + a2·z⁻²), with a = (a1, a2)."""
    bilinear = np.array([[1, 1, 1], [2, 0, -2], [1, -1, 1]])
    top, bottom = bilinear @ np.asarray(b, float), bilinear @ np.array([1.0, *a])
    bottom = np.where(np.abs(bottom) < 1e-9, 1e-9, bottom)
    squared = bottom[0] / bottom[2]
    corner = np.sqrt(abs(squared))
    frequency_hz = np.sign(squared) * np.arctan(corner) * sample_rate / np.pi
    return Filter(*map(float, (frequency_hz, bottom[1] / (2 * corner * bottom[2]), *top / bottom)))
