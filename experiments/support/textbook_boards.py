"""Random boards: two pedals, a pedal with an echo or a room, and voices with a drive or a cabinet.
No code is shared with the engines."""

from typing import NamedTuple

import numpy as np
from scipy import signal

from support import textbook_phaser, textbook_voices
from support.textbook_chains import Cabinet, Overdrive, Phaser, Resonances, Rig, Stage
from support.textbook_pedals import Delay, Lfo

# Each kind is its parts in order, by the names that they should get.
KINDS = (
    "phaser+chorus",
    "chorus+phaser",
    "flanger+phaser",
    "phaser+flanger",
    "wah+chorus",
    "phaser+echo",
    "chorus+echo",
    "phaser+room",
    "flanger+room",
    "phaser+chorus+echo",
    "drive+ensemble",
    "ensemble+cabinet",
    "drive+rotary",
    "rotary+drive",
)


class Echo(NamedTuple):
    """Repeats through a one-pole low-pass, which the first passes too if it `is_analog`."""

    seconds: float
    feedback: float
    level: float
    tone_hz: float
    is_analog: bool

    def __call__(self, dry: np.ndarray, sample_rate: int) -> np.ndarray:
        delay, pole = (
            round(self.seconds * sample_rate),
            np.exp(-2 * np.pi * self.tone_hz / sample_rate),
        )
        wet, repeat, gain = dry.astype(float), dry, self.level
        for count in range(len(dry) // delay):
            repeat = np.r_[np.zeros(delay), repeat[:-delay]]
            if count or self.is_analog:
                repeat = signal.lfilter([1 - pole], [1, -pole], repeat)
            wet, gain = wet + gain * repeat, gain * self.feedback
        return wet


class Room(NamedTuple):
    """Noise that decays by 60 dB in `seconds`, and is `level_db` against the direct sound."""

    seconds: float
    level_db: float
    gap_seconds: float
    seed: int

    def __call__(self, dry: np.ndarray, sample_rate: int) -> np.ndarray:
        time = np.arange(round(self.seconds * sample_rate)) / sample_rate
        taps = np.random.default_rng(self.seed).normal(size=len(time)) * 1e-3 ** (
            time / self.seconds
        )
        taps = signal.lfilter([1], [1, -0.5], taps * (time >= self.gap_seconds))
        tail = signal.fftconvolve(dry, taps)[: len(dry)]
        return dry + tail * 10 ** (self.level_db / 20) * dry.std() / tail.std()


def random_board(kind: str, seed: int) -> Rig:
    """Its `lfo` stands for no part's."""
    rng = np.random.default_rng([200 + KINDS.index(kind), seed])
    return Rig(Lfo(), tuple(_random_part(name, rng) for name in kind.split("+")))


def _random_part(name: str, rng: np.random.Generator) -> Stage:
    def between(low: float, high: float) -> float:
        return float(np.exp(rng.uniform(np.log(low), np.log(high))))

    lfo = Lfo(between(0.35, 3), rng.random(), str(rng.choice(["sine", "triangle"])))
    if name == "phaser":
        sweep = {"centre_hz": between(450, 1_500), "octaves": rng.uniform(1.5, 3.5)}
        ratios, feedback = (1.0,) * int(rng.choice([4, 4, 6, 8])), rng.uniform(-0.3, 0.6)
        return Phaser(textbook_phaser.Pedal(*lfo[:3], **sweep, ratios=ratios, feedback=feedback))
    if name == "chorus":
        return Delay(lfo, between(6, 25), between(1, 5), mix=rng.uniform(0.3, 0.55)).play
    if name == "flanger":
        return Delay(lfo, between(0.5, 2.5), between(1, 4), rng.uniform(-0.6, 0.7)).play
    if name == "wah":
        return Resonances(lfo, (between(300, 500),), rng.uniform(1.5, 2.5), between(2, 5), True)
    if name == "echo":
        levels = rng.uniform(0, 0.6), rng.uniform(0.2, 0.7)
        return Echo(between(0.08, 0.9), *levels, between(1_500, 30_000), rng.random() < 0.5)
    if name == "room":
        return Room(
            between(0.15, 0.9), rng.uniform(-18, -5), between(0.001, 0.02), rng.integers(99)
        )
    if name in ("drive", "cabinet"):
        drive = Overdrive(between(0.5, 1.5), rng.uniform(0, 0.2))
        return drive if name == "drive" else Cabinet(int(rng.integers(1_000)))
    return textbook_voices.random_pedal(name, int(rng.integers(1_000))).play
