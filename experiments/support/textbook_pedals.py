"""Random flangers, choruses, vibratos, tremolos, auto-wahs and responsive phasers, from their
textbook equations. No code is shared with the engines."""

from typing import NamedTuple

import numpy as np

KINDS = ("flanger", "chorus", "vibrato", "tremolo", "auto-wah", "envelope-phaser", "jfet-phaser")
_MOST_DETUNE = 0.06  # A sine or a triangle bends the pitch by up to a semitone.


class Lfo(NamedTuple):
    """From 0 to 1. A square's edges take about `edge_seconds`; 0 is a jump."""

    rate_hz: float = 1.0
    phase: float = 0.2
    shape: str = "sine"
    edge_seconds: float = 0.0

    def at(self, length: int, sample_rate: int) -> np.ndarray:
        cycles = self.phase + self.rate_hz * np.arange(length) / sample_rate
        if self.shape == "triangle":
            return 1 - np.abs(2 * (cycles % 1) - 1)
        wave = -np.cos(2 * np.pi * cycles)
        if self.shape == "square":
            wave = np.tanh(wave / (np.pi / 2 * self.rate_hz * self.edge_seconds + 1e-12))
        return (1 + wave) / 2


class Follower(NamedTuple):
    """A peak follower, squashed to run from 0 towards 1."""

    attack_seconds: float = 0.005
    release_seconds: float = 0.12
    half_level: float = 0.08

    def at(self, dry: np.ndarray, sample_rate: int) -> np.ndarray:
        up, down = (np.exp(-1 / (s * sample_rate)) for s in self[:2])
        level, levels = 0.0, []
        for x in np.abs(dry).tolist():
            level = x + (up if x > level else down) * (level - x)
            levels.append(level)
        return np.array(levels) / (np.array(levels) + self.half_level)


class Delay(NamedTuple):
    """y = (1 − mix)·x + sign·mix·w, where w is x + feedback·w delayed, and read linearly."""

    lfo: Lfo = Lfo()
    least_ms: float = 1.0
    width_ms: float = 3.0
    feedback: float = 0.0
    mix: float = 0.5
    sign: float = 1.0

    def play(
        self, dry: np.ndarray, sample_rate: int, extra_ms: np.ndarray | float = 0.0
    ) -> np.ndarray:
        delay_ms = self.least_ms + self.width_ms * self.lfo.at(len(dry), sample_rate) + extra_ms
        delay = delay_ms * sample_rate / 1_000
        room = int(delay.max()) + 2
        place = room + np.arange(len(dry)) - delay
        whole, part = place.astype(int), place % 1
        line, wet = np.r_[np.zeros(room), dry, 0], np.empty(len(dry))
        # No sample feeds back into a block that is shorter than the delay.
        size = max(int(delay.min()) - 1, 1) if self.feedback else len(dry)
        for start in range(0, len(dry), size):
            n = slice(start, start + size)
            wet[n] = line[whole[n]] * (1 - part[n]) + line[whole[n] + 1] * part[n]
            line[room:-1][n] += self.feedback * wet[n]
        return ((1 - self.mix) * dry + self.sign * self.mix * wet).astype(np.float32)


class Tremolo(NamedTuple):
    lfo: Lfo = Lfo(5.0)
    depth: float = 0.7

    def play(self, dry: np.ndarray, sample_rate: int) -> np.ndarray:
        return (dry * (1 - self.depth * self.lfo.at(len(dry), sample_rate))).astype(np.float32)


class AutoWah(NamedTuple):
    """Chamberlin's state-variable filter. `output` is "low", "band" or "high"."""

    follower: Follower = Follower()
    lowest_hz: float = 300.0
    octaves: float = 3.0
    q: float = 4.0
    output: str = "band"
    mix: float = 1.0

    def play(
        self, dry: np.ndarray, sample_rate: int, sweep: np.ndarray | None = None
    ) -> np.ndarray:
        sweep = self.follower.at(dry, sample_rate) if sweep is None else sweep
        tuning = 2 * np.sin(np.pi * self.lowest_hz * 2 ** (self.octaves * sweep) / sample_rate)
        low = band = 0.0
        outputs = []
        for x, f in zip(dry.tolist(), tuning.tolist()):
            low += f * band
            high = x - low - band / self.q
            band += f * high
            outputs.append((low, band, high))
        wet = np.array(outputs)[:, ("low", "band", "high").index(self.output)] / np.sqrt(self.q)
        return ((1 - self.mix) * dry + self.mix * wet).astype(np.float32)


class AnalogPhaser(NamedTuple):
    """RC all-passes, swept by an LFO or a follower, with a loop that is one sample late.

    Beside a fixed resistor that gives `floor_hz`, a JFET conducts less by `jfet_hz` times the
    voltage that was last across it, until it saturates. Each stage is an inverting op-amp's.
    """

    sweep: Lfo | Follower = Lfo()
    lowest_hz: float = 250.0
    octaves: float = 2.5
    ratios: tuple[float, ...] = (1.0,) * 4
    feedback: float = 0.0
    jfet_hz: float = 0.0
    floor_hz: float = 120.0

    def play(
        self, dry: np.ndarray, sample_rate: int, sweep: np.ndarray | None = None
    ) -> np.ndarray:
        if sweep is None:
            source = self.sweep
            sweep = source.at(len(dry) if isinstance(source, Lfo) else dry, sample_rate)
        channels = self.lowest_hz * 2 ** (self.octaves * sweep) - self.floor_hz
        charges, voltages = [0.0] * len(self.ratios), [0.0] * len(self.ratios)
        wet, y, per_hz = [], 0.0, np.pi / sample_rate
        for x, channel in zip(dry.tolist(), channels.tolist()):
            y = x + self.feedback * y
            for k, ratio in enumerate(self.ratios):
                pinch = self.jfet_hz * voltages[k]
                hz = channel - pinch if 2 * pinch <= channel else channel**2 / (4 * pinch)
                g = (self.floor_hz + hz) * ratio * per_hz
                voltages[k] = (y - charges[k]) / (1 + g)
                charges[k] += 2 * g * voltages[k]
                y = 2 * voltages[k] - y
            wet.append(y)
        return ((dry + np.array(wet)) / 2).astype(np.float32)


Pedal = Delay | Tremolo | AutoWah | AnalogPhaser


def random_pedal(kind: str, seed: int) -> Pedal:
    rng = np.random.default_rng([KINDS.index(kind), seed])

    def between(low: float, high: float) -> float:
        return float(np.exp(rng.uniform(np.log(low), np.log(high))))

    shape, sign = str(rng.choice(["sine", "triangle", "square"])), float(rng.choice([-1, 1]))
    lfo = Lfo(between(0.1, 12), rng.random(), shape, between(0.005, 0.025))
    widest_ms = 1_000 * _MOST_DETUNE / (np.pi * lfo.rate_hz)
    follower = Follower(between(0.001, 0.03), between(0.04, 0.3), between(0.03, 0.15))
    ratios, mix = (1.0,) * int(rng.choice([4, 4, 6, 8])), rng.uniform(0.3, 0.7)
    if kind == "flanger":
        width_ms = min(between(0.5, 5), widest_ms)
        return Delay(lfo, between(0.2, 2.5), width_ms, rng.uniform(-0.8, 0.8), mix, sign)
    if kind == "chorus":
        return Delay(lfo, between(6, 30), min(between(0.5, 8), widest_ms), 0.0, mix, sign)
    if kind == "vibrato":
        return Delay(lfo, between(0.5, 8), min(between(0.5, 6), widest_ms), 0.0, 1.0, sign)
    if kind == "tremolo":
        edge_seconds = 0.0 if rng.random() < 0.3 else between(0.0005, 0.02)
        return Tremolo(lfo._replace(edge_seconds=edge_seconds), rng.uniform(0.2, 1))
    if kind == "auto-wah":
        output, mix = (
            str(rng.choice(["low", "band", "band", "high"])),
            min(rng.uniform(0.6, 1.4), 1),
        )
        return AutoWah(follower, between(200, 500), rng.uniform(2, 3.5), between(2, 8), output, mix)
    if kind == "envelope-phaser":
        return AnalogPhaser(
            follower, between(200, 600), rng.uniform(2, 4), ratios, rng.uniform(-0.5, 0.5)
        )
    lfo = lfo._replace(rate_hz=between(0.3, 5), shape=str(rng.choice(["sine", "triangle"])))
    jfet_hz = sign * between(500, 2_500)
    return AnalogPhaser(
        lfo, between(180, 400), rng.uniform(1.5, 3), ratios[:4], rng.uniform(0, 0.4), jfet_hz
    )
