"""What moves a core's controls: LFOs and an envelope of the input.

They add up as a *position*, which each core maps to its control: log frequency for a phaser, for
one. `Modulation.positions` is the one place where they do. Nothing here knows which core it drives.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from phaserjax.arrays import Array, namespace

_FAINTEST = 1e-12  # Keeps roots and powers of silence differentiable.
_REPEATING_SHARE = 0.98  # Of a sweep's variance, for it to count as repeating.
_MOST_REPEATS = 8
_PULL_POINTS = 128
# Of a drift's sines to its rate, with a mean square of 1; and what spreads their phases by a seed.
_DRIFT_RATIOS, _DRIFT_ROOTS = (0.421, 0.877, 1.433), (0.41421356, 0.73205081, 0.23606798)
_LEAST_SWING = 0.2  # Of a sweep's width. A smaller one is ripple.


class Oscillator(NamedTuple):
    """An LFO. `phase` is in cycles, and `offsets` is one cycle of what it adds to the position."""

    rate_hz: Array
    phase: Array
    offsets: Array


class Pull(NamedTuple):
    """How a slow LFO moves a fast one's phase φ, in cycles:

        φ + ahead + skew·cos(2πφ) + dwell·sin(2πφ)

    `ahead` moves its rate, `skew` how long it rises for, and `dwell` how long it stays at each end.
    Each is a smooth wave of the slow LFO: the weights of its harmonics' cosines, and then of their
    sines.
    """

    ahead: Array
    skew: Array
    dwell: Array

    def tables(self) -> list[Array]:
        """One cycle of each."""
        cycles = np.arange(_PULL_POINTS) / _PULL_POINTS
        return [harmonics(cycles, np.shape(own)[-1] // 2) @ own for own in self]

    def moved(self, fast: Array, slow: Array) -> Array:
        ahead, skew, dwell = (read_cycle(table, slow) for table in self.tables())
        xp = namespace(fast, ahead)
        return fast + ahead + skew * xp.cos(2 * np.pi * fast) + dwell * xp.sin(2 * np.pi * fast)


def harmonics(cycles: np.ndarray, count: int) -> np.ndarray:
    """Returns so many cosines and then as many sines, along a new last axis."""
    angles = 2 * np.pi * cycles[..., None] * np.arange(1, 1 + count)
    return np.concatenate([np.cos(angles), np.sin(angles)], -1)


class Drift(NamedTuple):
    """The chance part of an LFO's phase, as a sum of sines that never repeats.

    Attributes:
        cycles, rate_hz: How far it strayed in the take, in the root mean square; and how fast.
        amount: 0 is a steady LFO, and 1 is as recorded.
        seed: Another whole number gives another path.
    """

    cycles: Array
    rate_hz: Array
    amount: Array = 0.0
    seed: Array = 0.0

    def sines(self) -> list[tuple[Array, Array, Array]]:
        """Each one's amplitude in cycles, its rate in Hz, and its phase."""
        size = self.amount * self.cycles * (2 / len(_DRIFT_RATIOS)) ** 0.5
        phases = ((1 + self.seed) * root % 1 for root in _DRIFT_ROOTS)
        return [(size, self.rate_hz * ratio, phase) for ratio, phase in zip(_DRIFT_RATIOS, phases)]

    def at(self, seconds: Array) -> Array:
        xp = namespace(self, seconds)
        return sum(-a * xp.cos(2 * np.pi * (hz * seconds + p)) for a, hz, p in self.sines())


class EnvelopeCurve(NamedTuple):
    """A follower of the input's level, and what it adds to the position.

    Attributes:
        attack_seconds, release_seconds: The follower's time constants, rising and falling.
        smoothing_seconds: That of a low-pass after it.
        power: It follows |x| to this power: 1 is a peak detector and 2 an RMS one.
        full_level: The level at the end of `curve`. Louder playing stays there.
        curve: The offset at evenly spaced values of √(level / `full_level`), from 0 to 1.
        sensitivity: Multiplies the level.
    """

    attack_seconds: Array
    release_seconds: Array
    smoothing_seconds: Array
    power: Array
    full_level: Array
    curve: Array
    sensitivity: Array = 1.0


class Follower(NamedTuple):
    """An envelope at one sample rate. The first three are the share of the gap closed a step."""

    attack: Array
    release: Array
    smoothing: Array
    power: Array
    gain: Array

    @classmethod
    def of(cls, envelope: EnvelopeCurve, sample_rate: int) -> "Follower":
        gain = envelope.sensitivity / envelope.full_level
        return cls.timed(envelope[:3], envelope.power, gain, sample_rate)

    @classmethod
    def timed(cls, seconds: tuple, power: Array, gain: Array, sample_rate: int) -> "Follower":
        xp = namespace(seconds, sample_rate)
        shares = (-xp.expm1(-1 / (xp.maximum(s, 1e-9) * sample_rate)) for s in seconds)
        return cls._make([*shares, power, gain])

    def rectify(self, x: Array) -> Array:
        return _power(abs(self.gain * x) + _FAINTEST, self.power)

    def step(self, state: tuple, rectified: Array) -> tuple[tuple, Array]:
        """One sample: the two states, and the second of them as the output."""
        held, smooth = state
        share = namespace(rectified).where(rectified > held, self.attack, self.release)
        held = held + share * (rectified - held)
        smooth = smooth + self.smoothing * (held - smooth)
        return (held, smooth), smooth

    def place(self, followed: Array) -> Array:
        """Where on the curve the follower's output lies, from 0 up."""
        return _power(followed + _FAINTEST, 0.5 / self.power)


FOLLOWER_STATES = 2


def _power(base: Array, exponent: Array) -> Array:
    """XLA vectorises these two functions, and not a power."""
    xp = namespace(base, exponent)
    return xp.exp(exponent * xp.log(base))


class Modulation(NamedTuple):
    """All that moves a model's controls, in the form that every engine reads.

    Attributes:
        rates_hz, phases: Each LFO's rate, and its phase at the first sample in cycles.
        tables: Cycles of positions.
        routes: The number of the control that each table moves. Most cores have one control.
        curve: An envelope's curve, which moves the first control; None without one.
        readers: The number of the LFO that reads each table; empty if each has its own.
        pulls: Of two LFOs, the second's on the first and the first's on the second, or None.
        drift: The first LFO's, if it has any.
    """

    rates_hz: Sequence[Array]
    phases: Sequence[Array]
    tables: Sequence[Array]
    routes: tuple[int, ...]
    curve: Array = None
    readers: tuple[int, ...] = ()
    pulls: tuple[Pull | None, ...] = ()
    drift: Drift | None = None

    def reader(self, table: int) -> int:
        return self.readers[table] if self.readers else table

    def phases_at(self, seconds: Array, wander: Array = None) -> list[Array]:
        """Each LFO's phase in cycles, as it is read. `wander`, (LFOs, *seconds.shape), is added to
        it before any pull."""
        own = [phase + hz * seconds for phase, hz in zip(self.phases, self.rates_hz)]
        own = own if wander is None else [a + b for a, b in zip(own, wander)]
        own[0] = own[0] + self.drift.at(seconds) if self.drift else own[0]
        pulled = {i: pull.moved(own[i], own[1 - i]) for i, pull in enumerate(self.pulls) if pull}
        return [pulled.get(i, phase) for i, phase in enumerate(own)]

    def terms(self, phases: Sequence[Array], place: Array = None) -> list[Array]:
        """What each table adds to its position, and then what any envelope does."""
        lfos = [read_cycle(table, phases[self.reader(i)]) for i, table in enumerate(self.tables)]
        return lfos if self.curve is None else [*lfos, read_curve(self.curve, place)]

    def positions(self, phases: Sequence[Array], place: Array = None) -> list[Array]:
        """The control function.

        Args:
            phases: Each LFO's, in cycles, as arrays of one shape.
            place: Where the follower is on the envelope's curve, of that shape too.

        Returns:
            The position of each control, of that shape.
        """
        routed = list(zip(self.terms(phases, place), (*self.routes, 0)))
        return [
            sum(term for term, route in routed if route == control)
            for control in range(1 + max(self.routes))
        ]


def read_cycle(table: Array, cycles: Array, row: Array = None) -> Array:
    """Interpolates a table of one cycle at phases in cycles. `row` is as for `read_curve`."""
    xp = namespace(table, cycles)
    return read_curve(xp.concatenate([table, table[..., :1]], -1), cycles - xp.floor(cycles), row)


def read_curve(table: Array, place: Array, row: Array = None) -> Array:
    """Interpolates a table whose ends are at 0 and 1, and holds them beyond. Given a `row`, the
    table has several, and is interpolated between those too."""
    xp, steps = namespace(table, place), np.shape(table)[-1] - 1
    point = xp.minimum(xp.maximum(place, 0), 1) * steps
    index = xp.minimum(point.astype(np.int32), steps - 1)
    # XLA works the index out again for each read, a sample at a time, so there are only two.
    table, share = xp.asarray(table), (point - index).astype(point.dtype)
    slopes = table[..., 1:] - table[..., :-1]
    if row is None:
        return table[index] + share * slopes[index]
    first = xp.minimum(row.astype(np.int32), len(table) - 2)
    before, after = (table[i, index] + share * slopes[i, index] for i in (first, first + 1))
    return before + (row - first) * (after - before)


def count_peaks(table: np.ndarray) -> int:
    """How many times a sweep rises and falls within its table. A plain LFO's does once."""
    least, peaks, way, farthest = _LEAST_SWING * np.ptp(table), 0, 1, table.min()
    for value in [*np.roll(table, -table.argmin()), table.min()]:
        if way * (value - farthest) > 0:
            farthest = value
        elif abs(value - farthest) > least:
            peaks, way, farthest = peaks + (way > 0), -way, value
    return peaks


def count_repeats(table: np.ndarray) -> int:
    """How many times a sweep repeats within its table."""
    power = np.abs(np.fft.rfft(table)[1:]) ** 2
    for times in range(_MOST_REPEATS, 1, -1):
        if power[times - 1 :: times].sum() > _REPEATING_SHARE * power.sum() + 1e-9:
            return times
    return 1
