"""Short-time spectra of a take, weighted so that a guitar's loud low notes do not decide alone."""

import itertools
from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from phaserjax.fitting.take.clock import Take

_BAND_HZ = (60, 8_000)
_WHITENING = 0.7  # The power of the mean spectrum that is divided out. More would lift the noise.
_WHITENING_FLOOR = 1e-3  # Of the mean power.
_LEAST_VALID = 0.9  # The share of a frame that both sides must have.
_FAINT_FRAME = 0.05  # Of the mean power. A frame this loud has half the weight of a loud one.
WINDOW_SECONDS = 1024 / 44_100  # Resolves a phaser's notches, and most sweeps barely move in it.
FIRST_SECONDS = 12.0  # Of a long take, for a first look. An LFO wanders little in that time.
_MUCH_LONGER = 1.25
_FAINT_BLOCK = 0.1


class Spectra(NamedTuple):
    """`dry` and `wet` are (frames, bins), at evenly spaced `seconds`, with a mean power of 1.

    `weight` is each frame's weight as evidence: 0 where it is silent or a side is missing.
    """

    dry: np.ndarray
    wet: np.ndarray
    weight: np.ndarray
    seconds: np.ndarray
    hz: np.ndarray
    sample_rate: int
    gain: float  # The true wet-to-dry ratio that the scaling took out.

    def frames(self, count: int) -> "Spectra":
        """The best frame from each of `count` stretches of equal weight."""
        total = np.cumsum(self.weight)
        edges = np.searchsorted(total, np.arange(count + 1) / count * total[-1])
        level = np.sum(np.abs(self.dry) ** 2, axis=1)
        chosen = [a + level[a : max(b, a + 1)].argmax() for a, b in itertools.pairwise(edges)]
        return self._replace(**{name: getattr(self, name)[chosen] for name in self._fields[:4]})

    def delayed(self, lag: float) -> "Spectra":
        """The spectra if the wet side were `lag` samples later than the clock says."""
        turn = np.exp(2j * np.pi * self.hz * lag / self.sample_rate).astype(np.complex64)
        return self._replace(wet=self.wet * turn)

    def agreement(self, responses: np.ndarray) -> np.ndarray:
        """The cosine between response × dry and wet, (frames, responses). Its square is the share
        of a frame that a response explains with a free gain."""
        cross = np.ascontiguousarray(self.dry.conj() * self.wet)
        responses = np.ascontiguousarray(responses, np.complex64)
        inner = cross.view(np.float32) @ responses.view(np.float32).T
        power = np.abs(self.dry) ** 2 * np.sum(np.abs(self.wet) ** 2, axis=1, keepdims=True)
        return inner / np.sqrt(power @ (np.abs(responses) ** 2).T + np.float32(1e-20))


def richest_part(take: Take, seconds: float = FIRST_SECONDS) -> tuple[int, int]:
    """The stretch with the most audible playing; the whole take unless that is much longer."""
    if take.seconds <= _MUCH_LONGER * seconds:
        return 0, len(take.dry)
    block, count = take.sample_rate // 10, round(10 * seconds)
    total = _running_total(take, block)
    start = int((total[count:] - total[:-count]).argmax())
    return start * block, (start + count) * block


def sample_after(take: Take, share: float) -> int:
    """The sample by which this share of the audible playing has gone."""
    block = take.sample_rate // 100
    total = _running_total(take, block)
    return int(np.searchsorted(total, share * total[-1])) * block


def _running_total(take: Take, block: int) -> np.ndarray:
    """How many blocks of playing there are before each one. A faint block counts for less."""
    dry = (take.dry * take.valid())[: len(take.dry) // block * block]
    power = np.mean(dry.reshape(-1, block) ** 2, axis=1)
    return np.r_[0, np.cumsum(power / (power + _FAINT_BLOCK * power.mean()), dtype=float)]


def of(take: Take, window_seconds: float, most_frames: int) -> Spectra:
    """Half-overlapping Hann frames, or fewer if that would be more than `most_frames`."""
    size = 2 * round(window_seconds * take.sample_rate / 2)
    hop = max(size // 2, -(-len(take.dry) // most_frames))
    hz = np.fft.rfftfreq(size, 1 / take.sample_rate)
    band = (hz >= _BAND_HZ[0]) & (hz <= min(_BAND_HZ[1], 0.45 * take.sample_rate))
    valid = sliding_window_view(take.valid(), size)[::hop].mean(1, keepdims=True) > _LEAST_VALID
    window = np.hanning(size + 1)[:-1].astype(np.float32)
    sides = [
        np.fft.rfft(sliding_window_view(side, size)[::hop] * window)[:, band] * valid
        for side in (take.dry, take.aligned())
    ]
    power = [np.mean(np.abs(side) ** 2, axis=0, dtype=float) + 1e-30 for side in sides]
    both = sum(p / p.mean() for p in power)
    tilt = (both + _WHITENING_FLOOR) ** (-_WHITENING / 2)
    levels = [np.sqrt(np.mean(p * tilt**2)) for p in power]
    dry, wet = (side * (tilt / level).astype(np.float32) for side, level in zip(sides, levels))
    energy = np.mean(np.abs(dry) ** 2, axis=1)
    weight = energy / (energy + _FAINT_FRAME) + np.float32(1e-9)
    seconds = (np.arange(len(dry)) * hop + size / 2) / take.sample_rate
    return Spectra(dry, wet, weight, seconds, hz[band], take.sample_rate, levels[1] / levels[0])
