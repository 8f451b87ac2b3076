"""The paper's digital phaser, sample by sample. It shares no code with the engines."""

import numpy as np


def triangle_sweep(length: int, sample_rate: int, period_seconds: float) -> np.ndarray:
    """The paper's break frequency in rad/s: a triangle that rises from 4000 to 16000 and back."""
    cycles = np.arange(length) / (sample_rate * period_seconds)
    return 16_000 - 12_000 * np.abs(2 * (cycles % 1) - 1)


def digital_phaser(
    dry: np.ndarray,
    sample_rate: int,
    break_rad_s: np.ndarray | float,
    *,
    g1: float = 1.0,
    g2: float = 0.7,
    stages: int = 4,
) -> np.ndarray:
    """H = g1 + Aᴷ/(1 − g2·z⁻¹·Aᴷ) with A = (p − z⁻¹)/(1 − p·z⁻¹), in direct form and float64."""
    tangent = np.tan(np.broadcast_to(break_rad_s, len(dry)) / (2 * sample_rate))
    poles = (1 - tangent) / (1 + tangent)
    last = [0.0] * (stages + 1)  # The previous sample before each stage, and after them all.
    wet = np.empty(len(dry))
    for n, (sample, p) in enumerate(zip(np.asarray(dry, float).tolist(), poles.tolist())):
        value = sample + g2 * last[stages]
        for k in range(stages):
            last[k], value = value, p * (value + last[k + 1]) - last[k]
        last[stages] = value
        wet[n] = g1 * sample + value
    return wet.astype(np.float32)
