"""Random phasers, played sample by sample in direct form. No code is shared with the engines."""

from typing import NamedTuple

import numpy as np


class Pedal(NamedTuple):
    """y = (1 − mix)·x + sign·mix·w, where w = stages(x + feedback·w), w perhaps a sample late."""

    rate_hz: float = 0.8
    phase: float = 0.1
    shape: str = "sine"
    skew: float = 0.5
    centre_hz: float = 800.0
    octaves: float = 2.5
    ratios: tuple[float, ...] = (1.0,) * 4
    feedback: float = 0.4
    delayed: bool = False
    mix: float = 0.5
    sign: float = 1.0


def random_pedal(seed: int) -> Pedal:
    rng = np.random.default_rng(seed)
    shape, stages = rng.choice(["sine", "triangle", "skewed"]), rng.integers(2, 13)
    stagger_octaves = rng.uniform(-1, 1, stages) * (rng.random() < 0.25)
    return Pedal(
        rate_hz=float(np.exp(rng.uniform(np.log(0.15), np.log(10)))),
        phase=rng.random(),
        shape=str(shape),
        skew=rng.uniform(0.15, 0.85) if shape == "skewed" else 0.5,
        centre_hz=float(np.exp(rng.uniform(np.log(300), np.log(2_000)))),
        octaves=rng.uniform(1, 4),
        ratios=tuple((2**stagger_octaves).tolist()),
        feedback=rng.uniform(-0.8, 0.8),
        delayed=bool(rng.random() < 0.5),
        mix=rng.uniform(0.3, 0.7),
        sign=float(rng.choice([-1, 1])),
    )


def play(
    pedal: Pedal, dry: np.ndarray, sample_rate: int, wander: np.ndarray | float = 0.0
) -> np.ndarray:
    """`wander` is added to the LFO's phase, in cycles."""
    within = (pedal.phase + wander + pedal.rate_hz * np.arange(len(dry)) / sample_rate) % 1
    lfo = np.interp(within, [0, pedal.skew, 1], [-1, 1, -1])
    lfo = np.sin(np.pi / 2 * lfo) if pedal.shape == "sine" else lfo
    hz = pedal.centre_hz * 2 ** (pedal.octaves / 2 * lfo)[:, None] * pedal.ratios
    tangent = np.tan(np.pi * np.minimum(hz / sample_rate, 0.45))
    coefficients = (tangent - 1) / (tangent + 1)  # Of (c + z⁻¹)/(1 + c·z⁻¹).
    gains, stages = coefficients.prod(axis=1), range(len(pedal.ratios))

    last, wet = [0.0] * (len(pedal.ratios) + 1), np.empty(len(dry))
    for n, x in enumerate(dry.tolist()):
        c = coefficients[n].tolist()
        if pedal.delayed:
            value = x + pedal.feedback * last[-1]
        else:
            unforced = 0.0
            for k in stages:
                unforced = c[k] * (unforced - last[k + 1]) + last[k]
            value = (x + pedal.feedback * unforced) / (1 - pedal.feedback * float(gains[n]))
        for k in stages:
            last[k], value = value, c[k] * (value - last[k + 1]) + last[k]
        last[-1] = wet[n] = value
    return ((1 - pedal.mix) * dry + pedal.sign * pedal.mix * wet).astype(np.float32)
