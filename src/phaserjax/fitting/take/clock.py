"""The two sides of a recording, and the clock that maps one on to the other."""

import math
from typing import NamedTuple

import numpy as np

MOST_DRIFT = 2e-3  # Far beyond any two crystals, and within what `read` can follow.
_ERROR_AT_NYQUIST = 1e-3
_LEAST_LATENCY, _LEAST_DRIFT = 0.005, 5e-8  # Less would be printed as 0.
_PIECE, _MARGIN = 2**15, 2**11
_DIFFERENCES = np.array([-3, 32, -168, 672, 0, -672, 168, -32, 3], np.float32) / 840


class Clock(NamedTuple):
    """Dry sample n is heard at wet sample n + latency + drift·n."""

    latency: float = 0.0
    drift: float = 0.0

    def lag(self, n: np.ndarray | float) -> np.ndarray | float:
        return self.latency + self.drift * n

    def moved(self, samples: float) -> "Clock":
        return self._replace(latency=self.latency + samples)

    def inverse(self) -> "Clock":
        """Returns the clock that goes from the wet side's samples to the dry side's."""
        return Clock(-self.latency / (1 + self.drift), 1 / (1 + self.drift) - 1)

    def corrections(self) -> list[str]:
        """Sentences on what aligning did."""
        notes = []
        if abs(self.latency) >= _LEAST_LATENCY:
            when = "late" if self.latency > 0 else "early"
            notes.append(f"The wet side is {abs(self.latency):.2f} samples {when}; it was aligned.")
        if abs(self.drift) >= _LEAST_DRIFT:
            notes.append(
                f"The two clocks drift {1e6 * self.drift:+.1f} ppm apart; this was undone."
            )
        return notes


class Take(NamedTuple):
    """Mono float32 sides at one sample rate. `wet` is as recorded, and `clock` aligns it.

    `dry_live` and `wet_live` are false where a side is padding rather than recording.
    `wet_offset` is the DC offset that was taken out of the wet side alone.
    """

    dry: np.ndarray
    wet: np.ndarray
    dry_live: np.ndarray
    wet_live: np.ndarray
    sample_rate: int
    clock: Clock
    wet_offset: float = 0.0

    @property
    def seconds(self) -> float:
        return len(self.dry) / self.sample_rate

    def part(self, start: int, stop: int) -> "Take":
        """The take from one dry sample to another, with time zero at the first."""
        clock = Clock(float(self.clock.lag(start)) + start, self.clock.drift)
        return self._replace(
            dry=self.dry[start:stop], dry_live=self.dry_live[start:stop], clock=clock
        )

    def with_offset_toggled(self) -> "Take":
        """Returns the take with the wet side's DC offset put back, or taken out again."""
        wet = self.wet + np.float32(self.wet_offset) * self.wet_live
        return self._replace(wet=wet, wet_offset=-self.wet_offset)

    def valid(self) -> np.ndarray:
        """Which dry samples have both sides recorded."""
        if not self.clock.drift:
            return self.dry_live & excerpt(self.wet_live, round(self.clock.latency), len(self.dry))
        n = np.arange(len(self.dry))
        index = n + np.rint(self.clock.lag(n)).astype(int)
        inside = (index >= 0) & (index < len(self.wet))
        return self.dry_live & inside & self.wet_live.take(index, mode="clip")

    def aligned(self) -> np.ndarray:
        """The wet side on the dry side's clock."""
        return read(self.wet, self.clock, len(self.dry))


def read(signal: np.ndarray, clock: Clock, length: int) -> np.ndarray:
    """Band-limited interpolation of `signal` at n + clock.lag(n), and zero outside it."""
    if not clock.drift and float(clock.latency).is_integer():
        return excerpt(signal, int(clock.latency), length)
    output = np.empty(length, np.float32)
    size = _PIECE - 2 * _MARGIN
    radians = (2 * np.pi * np.fft.rfftfreq(_PIECE)).astype(np.float32)
    powers = [np.ones(len(radians), np.complex64)]  # Of jω, as far as they have been needed.
    for start in range(0, length, size):
        n = np.arange(start, min(start + size, length))
        first = start + math.floor(clock.lag(start)) - _MARGIN
        spectrum = np.fft.rfft(excerpt(signal, first, _PIECE))
        # The middle's fraction is shifted exactly, and what drift adds to it by a Taylor series.
        shift = float(clock.lag(n.mean())) % 1
        spectrum *= np.cos(radians * shift) + 1j * np.sin(radians * shift)  # Faster than exp.
        if not clock.drift:
            output[start : start + size] = np.fft.irfft(spectrum)[_MARGIN : _MARGIN + len(n)]
            continue
        position = n + clock.lag(n) - shift - first
        index = np.rint(position).astype(int)
        fraction, total = (position - index).astype(np.float32), np.zeros(len(n), np.float32)
        most = np.pi * float(np.abs(fraction).max())
        terms = next(k for k in range(1, 12) if most**k / math.factorial(k) < _ERROR_AT_NYQUIST)
        while len(powers) < terms:
            powers.append(powers[-1] * 1j * radians)
        for order in reversed(range(terms)):
            total = np.fft.irfft(spectrum * powers[order])[index] + total * fraction / (order + 1)
        output[n] = total
    return output


def excerpt(signal: np.ndarray, start: int, length: int) -> np.ndarray:
    """`length` samples from `start`, with zeros where the signal has none."""
    output = np.zeros(length, signal.dtype)
    low, high = max(start, 0), min(start + length, len(signal))
    if low < high:
        output[low - start : high - start] = signal[low:high]
    return output


def derivative(signal: np.ndarray) -> np.ndarray:
    """The slope per sample, by eighth-order central differences: within 3% to a quarter of fs."""
    return np.convolve(signal, _DIFFERENCES, "same")
