"""Uni-Vibes, second-order phasers, pedals in a chain, and effects beyond the usual ranges, from
their textbook equations. No code is shared with the engines."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import signal

from support.textbook_pedals import Delay, Lfo, Tremolo
from support.textbook_phaser import Pedal, play

# The effect that each kind should be named.
KINDS = {
    "uni-vibe": "vibe",
    "second-order-phaser": "phaser",
    "two-peak-wah": "wah",
    "drive-chorus": "chorus",
    "drive-phaser": "phaser",
    "phaser-drive": "phaser",
    "chorus-cabinet": "chorus",
    "phaser-cabinet": "phaser",
    "phaser-tremolo": "phaser",
    "ring-modulator": "tremolo",
    "tube-tremolo": "tremolo",
    "long-chorus": "chorus",
}
Stage = Callable[[np.ndarray, int], np.ndarray]


class Rig(NamedTuple):
    """Effects one after another. `lfo` is the slowest one's."""

    lfo: Lfo
    stages: tuple[Stage, ...]

    def play(self, dry: np.ndarray, sample_rate: int) -> np.ndarray:
        for stage in self.stages:
            dry = stage(dry, sample_rate).astype(np.float32)
        return dry


class UniVibe(NamedTuple):
    """Four phase splitters, with the parts that Darabundit et al. (DAFx19) give. Each is
    (α·k − β·(1 − k)·s/ω)/(1 + s/ω), where k is the share of the blocking capacitor."""

    lfo: Lfo
    least_ohms: float = 12e3
    most_ohms: float = 300e3
    mix: float = 0.5

    def __call__(self, dry: np.ndarray, sample_rate: int) -> np.ndarray:
        # The lamp's light lags, which makes the sweep lopsided.
        cycle = round(sample_rate / self.lfo.rate_hz)
        pole = np.exp(-1 / (0.02 * sample_rate))
        lead_in = self.lfo._replace(phase=self.lfo.phase - cycle * self.lfo.rate_hz / sample_rate)
        light = signal.lfilter([1 - pole], [1, -pole], lead_in.at(cycle + len(dry), sample_rate))
        ohms = 4.7e3 + self.most_ohms * (self.least_ohms / self.most_ohms) ** light[cycle:]
        wet = dry.astype(float)
        parts = zip(
            (15e-9, 220e-9, 470e-12, 4.7e-9), (1.01, 0.98, 0.97, 0.95), (1.11, 1.09, 1.1, 1.09)
        )
        for farads, direct, inverted in parts:
            k = 1e-6 / (1e-6 + farads)
            low = _low_pass(wet, np.tan(np.minimum(1 / (2 * ohms * k * farads * sample_rate), 1.5)))
            wet = (direct * k - inverted * (1 - k)) * low - inverted * (wet - low)
        return (1 - self.mix) * dry + self.mix * wet


class Resonances(NamedTuple):
    """Filters that sweep together: all-passes in series, or band-passes in parallel."""

    lfo: Lfo
    lowest_hz: tuple[float, ...]
    octaves: float
    q: float
    is_wah: bool = False

    def __call__(self, dry: np.ndarray, sample_rate: int) -> np.ndarray:
        factor = 2 ** (self.octaves * self.lfo.at(len(dry), sample_rate))
        tangents = [np.tan(np.pi * hz * factor / sample_rate) for hz in self.lowest_hz]
        if self.is_wah:
            return np.sum([_band_pass(dry, g, self.q) for g in tangents], axis=0)
        wet = dry
        for g in tangents:
            wet = wet - 2 * _band_pass(wet, g, self.q)
        return (dry + wet) / 2


class Overdrive(NamedTuple):
    """tanh, whose input has a standard deviation of `level`."""

    level: float
    bias: float = 0.0

    def __call__(self, dry: np.ndarray, sample_rate: int) -> np.ndarray:
        return dry.std() * (np.tanh(self.level * dry / dry.std() + self.bias) - np.tanh(self.bias))


class Cabinet(NamedTuple):
    """A speaker's resonance and roll-off, with a few early reflections."""

    seed: int

    def __call__(self, dry: np.ndarray, sample_rate: int) -> np.ndarray:
        rng = np.random.default_rng(self.seed)
        length = round(0.012 * sample_rate)
        taps = 0.12 * rng.normal(size=length) * np.exp(-np.arange(length) / (0.002 * sample_rate))
        taps[0] = 1
        band = signal.butter(2, rng.uniform(70, 110), "high", fs=sample_rate, output="sos")
        top = signal.butter(4, rng.uniform(3_500, 5_500), fs=sample_rate, output="sos")
        return signal.sosfilt(np.r_[band, top], signal.lfilter(taps, 1, dry))


class Phaser(NamedTuple):
    pedal: Pedal

    def __call__(self, dry: np.ndarray, sample_rate: int) -> np.ndarray:
        return play(self.pedal, dry, sample_rate)


class RingModulator(NamedTuple):
    lfo: Lfo
    mix: float = 1.0

    def __call__(self, dry: np.ndarray, sample_rate: int) -> np.ndarray:
        return dry * (1 - self.mix + self.mix * (2 * self.lfo.at(len(dry), sample_rate) - 1))


class TubeTremolo(NamedTuple):
    """The LFO moves a saturating stage's bias. Its own thump is taken out again."""

    lfo: Lfo
    level: float = 0.3
    depth: float = 1.2

    def __call__(self, dry: np.ndarray, sample_rate: int) -> np.ndarray:
        bias = -self.depth * self.lfo.at(len(dry), sample_rate)
        return dry.std() * (np.tanh(self.level * dry / dry.std() + bias) - np.tanh(bias))


def random_rig(kind: str, seed: int) -> Rig:
    rng = np.random.default_rng([100 + list(KINDS).index(kind), seed])

    def between(low: float, high: float) -> float:
        return float(np.exp(rng.uniform(np.log(low), np.log(high))))

    lfo = Lfo(between(0.5, 3), rng.random(), str(rng.choice(["sine", "triangle"])))
    fast, sine = Lfo(between(4, 9), rng.random()), lfo._replace(shape="sine")
    chorus = Delay(lfo, between(7, 25), between(1, 5), mix=rng.uniform(0.35, 0.55)).play
    phaser = Phaser(
        Pedal(
            lfo.rate_hz,
            lfo.phase,
            lfo.shape,
            centre_hz=between(500, 1_400),
            feedback=rng.uniform(0, 0.6),
        )
    )
    drive, lowest_hz = Overdrive(between(0.4, 2), rng.uniform(0, 0.2)), between(200, 400)
    notches = tuple(lowest_hz * between(1.6, 2.6) ** np.arange(rng.integers(2, 5)))
    stages: dict[str, tuple[Stage, ...]] = {
        "uni-vibe": (UniVibe(sine, between(7e3, 20e3), between(100e3, 500e3)),),
        "second-order-phaser": (Resonances(lfo, notches, rng.uniform(1, 2), between(0.8, 3)),),
        "two-peak-wah": (
            Resonances(lfo, (1.5 * lowest_hz, 4 * lowest_hz), 1.3, between(3, 7), True),
        ),
        "drive-chorus": (drive, chorus),
        "drive-phaser": (drive, phaser),
        "phaser-drive": (phaser, drive),
        "chorus-cabinet": (chorus, Cabinet(seed)),
        "phaser-cabinet": (phaser, Cabinet(seed)),
        "phaser-tremolo": (phaser, Tremolo(fast, rng.uniform(0.3, 0.8)).play),
        "ring-modulator": (
            RingModulator(Lfo(between(18, 100), rng.random()), min(rng.uniform(0.6, 1.6), 1)),
        ),
        "tube-tremolo": (TubeTremolo(fast, between(0.15, 0.5), rng.uniform(0.8, 1.4)),),
        "long-chorus": (Delay(lfo, between(45, 90), between(1, 5)).play,),
    }
    return Rig(lfo, stages[kind])


def _low_pass(x: np.ndarray, tangents: np.ndarray) -> np.ndarray:
    charge, out = 0.0, []
    for value, g in zip(x.tolist(), tangents.tolist()):
        out.append(y := (charge + g * value) / (1 + g))
        charge = 2 * y - charge
    return np.array(out)


def _band_pass(x: np.ndarray, tangents: np.ndarray, q: float) -> np.ndarray:
    """With a peak of 1."""
    low, band, out = 0.0, 0.0, []
    for value, g in zip(x.tolist(), tangents.tolist()):
        out.append(y := (band + g * (value - low)) / (1 + g * (g + 1 / q)))
        low, band = low + 2 * g * y, 2 * y - band
    return np.array(out) / q
