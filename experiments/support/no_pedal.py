"""Sounds that have no pedal on them, but that move by themselves as if they might."""

from collections.abc import Callable

import numpy as np
from scipy import signal

Rng = np.random.Generator
Note = Callable[[np.ndarray, float, Rng], np.ndarray]  # From its seconds and its pitch in Hz.
_VOWELS_HZ = np.array(
    [[730, 1_090, 2_440], [270, 2_290, 3_010], [300, 870, 2_240], [530, 1_840, 2_480]]
)


def sound(name: str, seconds: float, sample_rate: int, seed: int = 0) -> np.ndarray:
    """One of `NAMES`."""
    rng, audio = np.random.default_rng(seed), np.zeros(round(seconds * sample_rate))
    if name == "noise":
        return 0.1 * rng.normal(size=len(audio))
    (note, gaps, ring), start = _NOTES[name], 0
    while start < len(audio):
        gap = rng.uniform(*gaps)
        time = np.arange(min(round(gap * ring * sample_rate), len(audio) - start)) / sample_rate
        fade = np.clip(np.minimum(time, time[-1] - time) / 0.01, 0, 1)
        audio[start : start + len(time)] += fade * note(
            time, 110 * 2 ** (rng.integers(20) / 12), rng
        )
        start += round(gap * sample_rate)
    return 0.3 * audio / np.abs(audio).max() + 1e-4 * rng.normal(size=len(audio))


def _string(cycles: np.ndarray, time: np.ndarray, stiffness: float = 0.0) -> np.ndarray:
    partials = np.arange(1, 13)[:, None]
    phases = 2 * np.pi * partials * np.sqrt(1 + stiffness * partials**2) * cycles
    return np.sum(np.sin(phases) * np.exp(-(0.6 + 0.25 * partials) * time) / partials, 0)


def _hands_vibrato(time: np.ndarray, hz: float, rng: Rng) -> np.ndarray:
    """About 5.5 Hz and 25 cents, which start anew with each note."""
    bend = 0.015 * np.sin(2 * np.pi * rng.uniform(5.2, 5.8) * time) * np.minimum(time / 0.2, 1)
    return _string(np.cumsum(hz * (1 + bend)) * (time[-1] / max(len(time) - 1, 1)), time)


def _beating_strings(time: np.ndarray, hz: float, rng: Rng) -> np.ndarray:
    """A twelve-string's pair, a few cents apart."""
    return _string(hz * time, time) + 0.8 * _string(
        hz * rng.uniform(1.002, 1.005) * time + 0.3, time
    )


def _piano(time: np.ndarray, hz: float, rng: Rng) -> np.ndarray:
    """Three stiff strings to a note."""
    return sum(_string(hz * rng.normal(1, 6e-4) * time, time, 4e-4) for _ in range(3))


def _speech(time: np.ndarray, hz: float, rng: Rng) -> np.ndarray:
    """A syllable, whose pitch glides and whose formants go from one vowel to another."""
    pitch = hz**0.3 * 28 * (1 + rng.uniform(-0.6, 0.6) * time)
    cycles, partials = (
        np.cumsum(pitch) * (time[-1] / max(len(time) - 1, 1)),
        np.arange(1, 30)[:, None],
    )
    first, last = _VOWELS_HZ[rng.choice(len(_VOWELS_HZ), 2)]
    formants = np.linspace(first, last, len(time)).T[:, None]
    levels = np.sum(1 / np.hypot(1, (partials * pitch - formants) / 70), 0) / partials
    return signal.windows.tukey(len(time)) * np.sum(
        levels * np.sin(2 * np.pi * partials * cycles), 0
    )


# Each one's note, the seconds from one to the next, and how many times as long a note lasts.
_NOTES: dict[str, tuple[Note, tuple[float, float], float]] = {
    "hand-vibrato": (_hands_vibrato, (0.7, 1.8), 1.0),
    "beating-strings": (_beating_strings, (0.8, 2.0), 1.5),
    "piano": (_piano, (0.3, 0.9), 3.0),
    "speech": (_speech, (0.15, 0.4), 0.9),
}
NAMES = (*_NOTES, "noise")
