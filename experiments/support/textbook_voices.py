"""Random ensembles, rotary speakers, harmonic tremolos and through-zero flangers, from their
textbook equations. No code is shared with the engines.

Each has `play(dry, sample_rate, channel=0)`, and its slowest LFO as its first field.
"""

from typing import NamedTuple

import numpy as np
from scipy import signal

from support.textbook_pedals import Lfo

# Each kind, and what a musician calls it.
KINDS = {
    "ensemble": "ensemble",
    "string-ensemble": "ensemble",
    "rotary": "rotary",
    "harmonic-tremolo": "harmonic-tremolo",
    "through-zero-flanger": "flanger",
}
_OPENING = 6.0  # How many times higher a horn's cutoff is in front of it than behind.
_MOST_DETUNE = 0.03  # Half a semitone; a chorus with more sounds out of tune.


def delayed(x: np.ndarray, delay_ms: np.ndarray | float, sample_rate: int) -> np.ndarray:
    """Read between samples in a straight line."""
    n = np.arange(len(x))
    return np.interp(n - delay_ms * sample_rate / 1_000, n, x, left=0)


def butterworth(x: np.ndarray, order: int, hz: float, band: str, sample_rate: int) -> np.ndarray:
    return signal.sosfilt(signal.butter(order, hz, band, fs=sample_rate, output="sos"), x)


def swept_low_pass(x: np.ndarray, hz: np.ndarray, sample_rate: int) -> np.ndarray:
    y, ys = 0.0, []
    for sample, share in zip(x.tolist(), (-np.expm1(-2 * np.pi * hz / sample_rate)).tolist()):
        y += share * (sample - y)
        ys.append(y)
    return np.array(ys)


class Line(NamedTuple):
    """One voice of an ensemble. `gains` are the left channel's and the right's."""

    lfo: Lfo
    least_ms: float
    width_ms: float
    gains: tuple[float, float] = (0.5, 0.5)
    vibrato: Lfo = Lfo()
    vibrato_ms: float = 0.0


class Ensemble(NamedTuple):
    """Delay lines beside the dry signal, through a low-pass if they are bucket brigades."""

    slowest: Lfo
    lines: tuple[Line, ...]
    dry: float = 0.7
    low_pass_hz: float | None = None

    def play(self, dry: np.ndarray, sample_rate: int, channel: int = 0) -> np.ndarray:
        wet = np.zeros(len(dry))
        for line in self.lines:
            delay_ms = line.least_ms + line.width_ms * line.lfo.at(len(dry), sample_rate)
            delay_ms += line.vibrato_ms * line.vibrato.at(len(dry), sample_rate)
            wet += line.gains[channel] * delayed(dry, delay_ms, sample_rate)
        if self.low_pass_hz:
            wet = butterworth(wet, 2, self.low_pass_hz, "low", sample_rate)
        return (self.dry * dry + wet).astype(np.float32)


class Rotor(NamedTuple):
    """A source on a circle, heard from afar.

    Attributes:
        radius_ms: The time that sound takes to cross the circle's radius.
        dip: The share of its level that is lost when it faces away.
        lead: How far the level is ahead of the nearness, in cycles.
        beam: 1 for a cardioid pattern, and more for a narrower one.
        walls: For each reflection, its gain, its extra delay in ms and its bearing in cycles.
        shadow_hz: The cutoff of a low-pass when it faces away, which opens as it turns back.
    """

    lfo: Lfo
    radius_ms: float
    dip: float
    lead: float = 0.0
    beam: float = 1.0
    walls: tuple[tuple[float, float, float], ...] = ()
    shadow_hz: float | None = None

    def radiate(self, x: np.ndarray, sample_rate: int, microphone: float) -> np.ndarray:
        heard = np.zeros(len(x))
        for gain, extra_ms, bearing in ((1.0, 0.0, 0.0), *self.walls):
            phase = self.lfo.phase + microphone + bearing
            near = self.lfo._replace(phase=phase).at(len(x), sample_rate)
            facing = self.lfo._replace(phase=phase + self.lead).at(len(x), sample_rate)
            level = gain * (1 - self.dip * (1 - facing**self.beam))
            delay_ms = 0.2 + extra_ms + 2 * self.radius_ms * (1 - near)
            path = level * delayed(x, delay_ms, sample_rate)
            if self.shadow_hz and not extra_ms:
                path = swept_low_pass(path, self.shadow_hz * _OPENING**facing, sample_rate)
            heard += path
        return heard


class Rotary(NamedTuple):
    """A Leslie cabinet: a crossover, a drum for the bass and a horn that turns the other way.

    Attributes:
        order: Of the crossover: Butterworth's up to 3, and Linkwitz and Riley's at 4.
        spread: The angle between the two microphones, in cycles.
        honk_hz: The frequency of the horn's own resonance, if it has one.
    """

    slowest: Lfo
    drum: Rotor
    horn: Rotor
    crossover_hz: float = 800.0
    order: int = 2
    horn_gain: float = 1.0
    dry: float = 0.0
    spread: float = 0.25
    honk_hz: float | None = None

    def play(self, dry: np.ndarray, sample_rate: int, channel: int = 0) -> np.ndarray:
        bass = treble = dry
        for order in (2, 2) if self.order == 4 else (self.order,):
            bass = butterworth(bass, order, self.crossover_hz, "low", sample_rate)
            treble = butterworth(treble, order, self.crossover_hz, "high", sample_rate)
        if self.honk_hz:
            treble = treble + signal.lfilter(
                *signal.iirpeak(self.honk_hz, 1.5, sample_rate), treble
            )
        drum = self.drum.radiate(bass, sample_rate, -channel * self.spread)
        horn = self.horn.radiate(treble, sample_rate, channel * self.spread)
        return (self.dry * dry + drum + self.horn_gain * horn).astype(np.float32)


class HarmonicTremolo(NamedTuple):
    """A low-pass and a high-pass, whose levels move in antiphase."""

    lfo: Lfo = Lfo(5.0)
    depth: float = 0.8
    low_pass_hz: float = 144.0
    high_pass_hz: float = 636.0
    order: int = 1

    def play(self, dry: np.ndarray, sample_rate: int, channel: int = 0) -> np.ndarray:
        wave = self.lfo.at(len(dry), sample_rate)
        bass = butterworth(dry, self.order, self.low_pass_hz, "low", sample_rate)
        treble = butterworth(dry, self.order, self.high_pass_hz, "high", sample_rate)
        wet = bass * (1 - self.depth * wave) + treble * (1 - self.depth * (1 - wave))
        return wet.astype(np.float32)


class ThroughZeroFlanger(NamedTuple):
    """Two tape machines: one at a fixed delay, which the other overtakes."""

    lfo: Lfo = Lfo(0.4)
    width_ms: float = 4.0
    crossing: float = 0.5  # Where in the sweep the two are level.
    gain: float = -1.0

    def play(self, dry: np.ndarray, sample_rate: int, channel: int = 0) -> np.ndarray:
        fixed = delayed(dry, 0.2 + self.crossing * self.width_ms, sample_rate)
        delay_ms = 0.2 + self.width_ms * self.lfo.at(len(dry), sample_rate)
        return ((fixed + self.gain * delayed(dry, delay_ms, sample_rate)) / 2).astype(np.float32)


Pedal = Ensemble | Rotary | HarmonicTremolo | ThroughZeroFlanger


def random_pedal(kind: str, seed: int) -> Pedal:
    draw = {
        "ensemble": _ensemble,
        "string-ensemble": _string_ensemble,
        "rotary": _rotary,
        "harmonic-tremolo": _harmonic_tremolo,
        "through-zero-flanger": _through_zero_flanger,
    }[kind]
    return draw(np.random.default_rng([100 + list(KINDS).index(kind), seed]))


def _between(rng: np.random.Generator, low: float, high: float) -> float:
    return float(np.exp(rng.uniform(np.log(low), np.log(high))))


def _lfo(rng: np.random.Generator, slowest_hz: float, fastest_hz: float) -> Lfo:
    shape = str(rng.choice(["sine", "triangle"]))
    return Lfo(_between(rng, slowest_hz, fastest_hz), rng.random(), shape)


def _ensemble(rng: np.random.Generator) -> Ensemble:
    """Two or three voices: evenly spread over one LFO's cycle, or each with its own."""
    count, first = int(rng.choice([2, 3])), _lfo(rng, 0.25, 3)
    lfos = [first._replace(phase=first.phase + i / count) for i in range(count)]
    if rng.random() < 0.6:
        lfos[1:] = [_lfo(rng, 0.25, 3)._replace(shape=first.shape) for _ in lfos[1:]]
    lines = [
        Line(
            lfo,
            _between(rng, 5, 40),
            min(_between(rng, 1, 8), 1_000 * _MOST_DETUNE / (np.pi * lfo.rate_hz)),
            (rng.uniform(0.3, 0.7), rng.uniform(0, 0.7)),
        )
        for lfo in lfos
    ]
    if rng.random() < 0.3:  # The lines are alike, and cross each other.
        lines = [line._replace(least_ms=lines[0].least_ms) for line in lines]
    low_pass_hz = _between(rng, 3_000, 9_000) if rng.random() < 0.4 else None
    return Ensemble(min(lfos), tuple(lines), rng.uniform(0.5, 1), low_pass_hz)


def _string_ensemble(rng: np.random.Generator) -> Ensemble:
    """A Solina's: three lines 120° apart, each under a slow LFO and a fast one."""
    slow = Lfo(_between(rng, 0.45, 0.9), rng.random())
    fast = Lfo(_between(rng, 5, 7), rng.random())
    least_ms, width_ms = _between(rng, 3, 10), _between(rng, 2, 4.5)
    vibrato_ms = _between(rng, 0.15, 0.5)
    lines = [
        Line(
            slow._replace(phase=slow.phase + i / 3),
            least_ms,
            width_ms,
            (0.4, (0.6, -0.3, 0.2)[i]),
            fast._replace(phase=fast.phase + i / 3),
            vibrato_ms,
        )
        for i in range(3)
    ]
    return Ensemble(slow, tuple(lines), float(rng.choice([0, 0.5])), _between(rng, 5_000, 12_000))


def _rotary(rng: np.random.Generator) -> Rotary:
    """At the chorale speed or the tremolo one. Some have walls, or a drum with no Doppler."""
    horn_hz = rng.uniform(0.65, 0.95) if rng.random() < 0.5 else rng.uniform(5.5, 7.5)
    drum_hz, lead = horn_hz * rng.uniform(0.78, 0.92), float(rng.choice([0, 0, 0.25]))
    walls = tuple(
        (rng.choice([-1, 1]) * rng.uniform(0.2, 0.5), rng.uniform(1, 6), rng.random())
        for _ in range(rng.choice([0, 0, 1, 2]))
    )
    horn = Rotor(
        Lfo(horn_hz, rng.random()),
        _between(rng, 0.25, 0.9),
        rng.uniform(0.3, 0.85),
        lead,
        float(rng.choice([1, 1, 2])),
        walls,
        _between(rng, 1_000, 3_000) if rng.random() < 0.3 else None,
    )
    radius_ms = _between(rng, 0.15, 0.8) * (rng.random() < 0.75)
    drum = Rotor(Lfo(drum_hz, rng.random()), radius_ms, rng.uniform(0.2, 0.6), lead)
    return Rotary(
        drum.lfo,
        drum,
        horn,
        _between(rng, 500, 1_100),
        int(rng.choice([1, 2, 2, 4])),
        rng.choice([-1, 1]) * _between(rng, 0.7, 1.5),
        rng.uniform(0.2, 0.6) * (rng.random() < 0.25),
        rng.uniform(0.2, 0.5),
        _between(rng, 1_500, 3_000) if rng.random() < 0.4 else None,
    )


def _harmonic_tremolo(rng: np.random.Generator) -> HarmonicTremolo:
    low_pass_hz = _between(rng, 120, 800)
    high_pass_hz = max(low_pass_hz, _between(rng, 400, 1_200))
    order = int(rng.choice([1, 1, 2]))
    return HarmonicTremolo(
        _lfo(rng, 1.5, 10), rng.uniform(0.4, 1), low_pass_hz, high_pass_hz, order
    )


def _through_zero_flanger(rng: np.random.Generator) -> ThroughZeroFlanger:
    gain = rng.choice([-1, 1]) * rng.uniform(0.7, 1)
    return ThroughZeroFlanger(_lfo(rng, 0.15, 2), _between(rng, 1, 10), rng.uniform(0.2, 0.8), gain)
