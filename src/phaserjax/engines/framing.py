"""How audio is cut into frames: Hann windows at 75% overlap."""

from typing import NamedTuple

import numpy as np

OVERLAP = 4
LEAD = OVERLAP - 1  # Frames that start before the first sample, so that it too is covered in full.


class Framing(NamedTuple):
    """Frame m covers samples (m − 3)·hop to (m + 1)·hop."""

    sample_rate: int
    length: int
    dft_length: int

    @classmethod
    def of(cls, window_seconds: float, sample_rate: int, dft_factor: int = 1) -> "Framing":
        length = int(window_seconds * sample_rate + 1e-6) // OVERLAP * OVERLAP
        return cls(sample_rate, length, dft_factor << (length - 1).bit_length())

    @property
    def hop(self) -> int:
        return self.length // OVERLAP

    @property
    def frame_rate_hz(self) -> float:
        return self.sample_rate / self.hop

    @property
    def bin_hz(self) -> np.ndarray:
        return np.fft.rfftfreq(self.dft_length, 1 / self.sample_rate)

    @property
    def window(self) -> np.ndarray:
        """Periodic Hann, scaled so that its square, overlapped, adds up to 1 and not 1.5."""
        return (np.hanning(self.length + 1)[:-1] / np.sqrt(1.5)).astype(np.float32)

    def count(self, samples: int) -> int:
        return -(-samples // self.hop) + LEAD

    def centre_seconds(self, frame: np.ndarray | int) -> np.ndarray | float:
        return (frame - LEAD + OVERLAP / 2) / self.frame_rate_hz
