"""What happens to a guitar on its way into a finished track."""

import numpy as np


def in_a_band(guitar: np.ndarray, sample_rate: int) -> np.ndarray:
    """With a bass line and drums at 120 bpm, which together are 12 dB under it."""
    beat, within = np.divmod(np.arange(len(guitar)) / sample_rate, 0.5)
    pitch_hz, partials = np.array([55, 73.4, 82.4, 65.4])[beat.astype(int) % 4], np.c_[1:12]
    bass = np.sum(np.sin(2 * np.pi * partials * pitch_hz * within) / partials**1.5, 0)
    drums = np.random.default_rng(0).normal(size=len(guitar)) * np.exp(-40 * (within % 0.25))
    band = sum(part / part.std() for part in (bass * np.exp(-3 * within), drums))
    return guitar + 10 ** (-12 / 20) * guitar.std() * band / band.std()


def compressed_in_a_room(guitar: np.ndarray, sample_rate: int) -> np.ndarray:
    """Through pedalboard's compressor at 3:1, and a little of its reverb."""
    import pedalboard

    parts = pedalboard.Compressor(-20, 3), pedalboard.Reverb(0.4, 0.5, 0.08, 0.5)
    return pedalboard.Pedalboard(list(parts))(
        np.float32(guitar / abs(guitar).max() / 2), sample_rate
    )
