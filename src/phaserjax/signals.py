"""Test signals: the paper's chirp train, and a plucked-string take for the demo."""

import numpy as np

from phaserjax import limits
from phaserjax.errors import check_integer, check_number

_CHIRP_PERIOD_SECONDS = 0.03
_CHIRP_STAGES = 64
_CHIRP_POLE = 0.9
_OPEN_STRINGS = (40, 45, 50, 55, 59, 64)  # MIDI notes.


def chirp_train(seconds: float, sample_rate: int = 44_100) -> np.ndarray:
    """Unit impulses 30 ms apart, through 64 all-passes (p − z⁻¹)/(1 − p·z⁻¹) with p = 0.9.

    Args:
        seconds: Its length.
        sample_rate: In Hz.

    Returns:
        The paper's test signal, (samples,).

    Examples:
        >>> phaserjax.chirp_train(0.5).shape
        (22050,)
    """
    from scipy import signal  # Takes over a second to import, and a fit never needs it.

    sample_rate = check_integer("sample_rate", sample_rate, *limits.SAMPLE_RATE_HZ)
    seconds = check_number("seconds", seconds, _CHIRP_PERIOD_SECONDS, limits.FIT_SECONDS[1])
    impulses = np.zeros(round(seconds * sample_rate))
    impulses[:: round(_CHIRP_PERIOD_SECONDS * sample_rate)] = 1.0
    stages = np.tile([_CHIRP_POLE, -1, 0, 1, -_CHIRP_POLE, 0], (_CHIRP_STAGES, 1))
    return signal.sosfilt(stages, impulses).astype(np.float32)


def guitar(seconds: float, sample_rate: int = 44_100, seed: int = 0) -> np.ndarray:
    """Strummed and picked chords of synthetic plucked strings, with a peak of 0.25."""
    rng = np.random.default_rng(seed)
    take = np.zeros(round(seconds * sample_rate), np.float32)
    shapes = np.array([[0, 2, 2, 1, 0, 0], [0, 2, 2, 0, 0, 0], [0, 2, 0, 0, 0, 0]])
    plucks: dict[int, np.ndarray] = {}
    onset = 0.0
    while onset < seconds:
        chord = _OPEN_STRINGS + rng.choice(shapes) + rng.choice([0, 3, 5, 7, 10])
        gap_seconds = rng.choice([0.012, 0.012, 0.12])
        for note in chord:
            if note not in plucks:
                plucks[note] = _pluck(440 * 2 ** ((note - 69) / 12), sample_rate, rng)
            rest = take[round(onset * sample_rate) :][: len(plucks[note])]
            rest += rng.uniform(0.5, 1) * plucks[note][: len(rest)]
            onset += gap_seconds
        onset += rng.uniform(0.2, 0.5)
    take -= take.mean()
    return 0.25 * take / np.abs(take).max()


def _pluck(pitch_hz: float, sample_rate: int, rng: np.random.Generator) -> np.ndarray:
    time = np.arange(round(1.2 * sample_rate), dtype=np.float32) / np.float32(sample_rate)
    harmonic = np.arange(1, int(min(6_000, 0.4 * sample_rate) / pitch_hz), dtype=np.float32)
    hz = np.float32(pitch_hz) * harmonic[:, None]
    level = np.sin(np.pi * harmonic * rng.uniform(0.1, 0.2)) / harmonic
    tone = level @ (np.sin(2 * np.pi * hz * time) * np.exp(-(2 + hz / 500) * time))
    return tone * np.minimum(1, 20 * time[::-1])
