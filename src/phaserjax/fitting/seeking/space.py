"""A model as a vector that the search moves, and its frozen response at any such vector.

The vector is each `Number` from 0 to 1; the wet side's lag in milliseconds; and for each LFO the
turns that it makes in half the take, and its phase in the middle of the take.
"""

import itertools
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from phaserjax.arrays import Array, on_host
from phaserjax.engines import real_arithmetic
from phaserjax.engines.host import looping
from phaserjax.fitting.locking import constraints
from phaserjax.fitting.locking.constraints import ANY_RATE, Constraints, Span, joined
from phaserjax.fitting.seeking import free_waves, ranges
from phaserjax.fitting.seeking.ranges import Number
from phaserjax.model.graph import block, node, signals
from phaserjax.model.graph.block import Block
from phaserjax.model.graph.signal_sources import Knob, Lfo
from phaserjax.model.graph.signals import Elapsed, Level, Phase, Turns
from phaserjax.model.graph.wiring import Rates
from phaserjax.model.pedal import Pedal

RATES_HZ = (0.05, 12.0)  # A faster LFO turns too far within a frame.
# A follower is run at each pair of these, and read between them.
_ATTACKS, _RELEASES = np.geomspace(5e-4, 0.08, 5), np.geomspace(0.01, 1.0, 6)
_PROBED_HZ, _UNHEARD = np.geomspace(80, 4_000, 12), 1e-6
# The aligner may have taken a delayed path for the direct one.
_LAG_MS, _EARLIEST_LAG_MS = 0.5, -25.0


class Points(NamedTuple):
    """Where a response is wanted. Each array's last axis is the points'.

    Attributes:
        hz: (channels, points).
        seconds: From the take's first sample: (channels, moments, points).
        levels: What each of the model's envelopes would be then, at each attack and release:
            (channels, moments, envelopes, attacks, releases, points).
    """

    hz: Array
    seconds: Array
    levels: Array


def can_search(model: Block, sample_rate: int) -> bool:
    """Whether it has a frozen response that is quick to work out. It has none if an LFO's rate
    moves, or if a block of the user's has a long memory and no `transfer`."""
    graph = block.wired(model, sample_rate)
    slow = (
        leaf.dtype.kind == "i"
        for part in node.find(graph, Block)
        if type(part).transfer is Block.transfer
        for leaf in jax.tree.leaves(block.at_rest(part, sample_rate))
    )
    return not (node.find(graph, Turns) or any(slow))


def transfer(still: Block, hz: Array, sample_rate: int) -> Array:
    """Returns the complex gain of a wired graph whose sources have their values. Each delay is
    taken as an exact one, which is a quarter of the work."""

    def change(_: Any, part: Any) -> Any:
        is_line = isinstance(part, Block) and part.HAS_LONG_MEMORY
        return part.tuned(Rates.of(sample_rate), True) if is_line else part

    return node.rebuilt(still, change).transfer(hz, sample_rate) + 0j * hz


class Space:
    """
    Args:
        seconds: The take's length.
        hears_tone: False if the evidence is deaf to a fixed filter, and so to a lag as well.

    Attributes:
        numbers: Those that the response depends on.
        rates_hz: The range of each LFO.
        given, low, high: The model's own vector, and the bounds of any.
    """

    def __init__(
        self,
        model: Block,
        limits: Constraints,
        sample_rate: int,
        seconds: float,
        *,
        hears_tone: bool = True,
    ) -> None:
        self._limits, self._sample_rate, self.half = limits, sample_rate, seconds / 2
        timing, self._model = model.lfos(), free_waves.roughened(model, limits)
        for number, (rate_hz, _) in enumerate(timing):
            self._model = self._model.with_lfo(number, rate_hz, 0.0)
        self.numbers = self._heard(ranges.of(self._model, limits), hears_tone)
        self.rates_hz = _rates(model, limits.rates or [ANY_RATE] * len(timing))

        has_line = any(part.HAS_LONG_MEMORY for part in node.find(self._wired(model, 0), Block))
        lags = (_EARLIEST_LAG_MS if has_line else -_LAG_MS, _LAG_MS) if hears_tone else (0, 0)
        turns = [own for span in self.rates_hz for own in (np.multiply(span, self.half), (-99, 99))]
        self.low, self.high = np.array([(0, 1)] * len(self.numbers) + [lags, *turns], float).T
        cycles = [(hz * self.half, (phase + hz * self.half) % 1) for hz, phase in timing]
        shares = [own.share(own.given) for own in self.numbers]
        self.given = np.clip(np.r_[shares, 0, np.ravel(cycles)], self.low, self.high)

    @property
    def lag(self) -> int:
        """Where the lag is in a vector. The LFOs follow it."""
        return len(self.numbers)

    def model_at(self, vector: np.ndarray) -> Any:
        return free_waves.settled(self.rough_model_at(vector), self._limits)

    def rough_model_at(self, vector: np.ndarray) -> Any:
        """Builds the model at a vector, with the `RoughLfo`s of the search."""
        model = on_host(self._turned(self.numbers, vector))
        for number, (turns, phase) in enumerate(vector[self.lag + 1 :].reshape(-1, 2)):
            rate_hz = np.clip(turns / self.half, *self.rates_hz[number])
            model = model.with_lfo(number, float(rate_hz), float(phase - turns))
        return model

    def gains(self, vectors: Array, points: Points) -> jax.Array:
        """The complex gains: (vectors, channels, moments, points)."""

        def of_channel(side: int) -> jax.Array:
            def one(vector: Array, hz: Array, seconds: Array, levels: Array) -> Array:
                return self._gain(vector, side, hz, seconds, levels)

            along = jax.vmap(one, (None, 0, 0, -1))
            each = jax.vmap(jax.vmap(along, (None, None, 0, 0)), (0, None, None, None))
            return real_arithmetic.rewritten(each)(vectors, *(own[side] for own in points))

        return jnp.stack([of_channel(side) for side in range(len(points.hz))], 1)

    def levels(self, dry: np.ndarray, seconds: np.ndarray) -> np.ndarray:
        """One channel of `Points.levels`, for these `seconds`."""
        fs, found = self._sample_rate, []
        samples = np.clip(seconds * fs, 0, len(dry) - 1).astype(int)
        for level in node.find(self._wired(self._model, 0), Level):
            for attack, release in itertools.product(_ATTACKS, _RELEASES):
                own = Level(attack, release, level.smoothing_seconds, level.power, 1.0)
                found.append(looping.followed(own, np.zeros(2), dry, fs)[1][samples])
        shape = len(found) // (len(_ATTACKS) * len(_RELEASES)), len(_ATTACKS), len(_RELEASES)
        return np.moveaxis(np.reshape(found, shape + seconds.shape), 3, 0)

    def _gain(self, vector: Array, side: int, hz: Array, seconds: Array, levels: Array) -> Array:
        graph = self._wired(self._turned(self.numbers, vector), side)
        followers = [id(own) for own in node.find(graph, Level)]

        def value(source: Any, known: Any) -> Any:
            if isinstance(source, Phase):
                first = self.lag + 1 + 2 * source.number
                return (known.phase + vector[first + 1]) + vector[first] * (seconds / self.half - 1)
            if isinstance(source, Level):
                return _followed(known, levels[min(followers.index(id(source)), len(levels) - 1)])
            return seconds / source.seconds if isinstance(source, Elapsed) else 0.0

        gain = transfer(signals.with_values(graph, value), hz[None], self._sample_rate)[0]
        if self.low[self.lag] == self.high[self.lag]:
            return gain
        return gain * jnp.exp(-2e-3j * np.pi * vector[self.lag] * hz)

    def _wired(self, model: Block, side: int) -> Block:
        return block.wired(model, self._sample_rate, side)

    def _turned(self, numbers: Sequence[Number], vector: Array) -> Any:
        values = {own.name: own.value(vector[i]) for i, own in enumerate(numbers)}
        knobs = {own.name: values.pop(own.name) for own in numbers if own.is_knob}
        model = self._model.with_parameters(values)
        names = constraints.pedal_names(model)

        def change(old: Any, part: Any) -> Any:
            if not isinstance(part, Pedal):
                return part
            own = {knob: joined(names[id(old)], knob) for knob in part.own_knobs()}
            return part.turned({knob: knobs[name] for knob, name in own.items() if name in knobs})

        return node.rebuilt(model, change)

    def _heard(self, numbers: list[Number], hears_tone: bool) -> list[Number]:
        """Returns the numbers, without those that change no more than the evidence leaves free,
        such as a last gain."""

        def responses(vector: np.ndarray) -> np.ndarray:
            model = self._turned(numbers, vector)
            graphs = [self._wired(model, side) for side in range(1 + model.is_stereo)]
            still = [signals.held_still(own, x, x) for own in graphs for x in (0.2, 0.6)]
            return np.array([transfer(own, _PROBED_HZ, self._sample_rate) for own in still])

        middle = np.random.default_rng(0).uniform(0.55, 0.7, len(numbers))
        followers = {id(own) for own in node.find(self._model, signals.Source)}
        owners = {leaf.name: id(leaf.owner) for leaf in node.leaves_of(self._model)}
        before, heard = responses(middle) + 1e-30, []
        for number, step in zip(numbers, 0.1 * np.eye(len(numbers))):
            if owners.get(number.name) not in followers and number.role != "count":
                ratios = responses(middle + step) / before
                if np.abs(ratios - ratios.mean(None if hears_tone else 0)).max() < _UNHEARD:
                    continue
            heard.append(number)
        return heard


def _rates(model: Block, asked: Sequence[Span]) -> list[Span]:
    """Returns each LFO's range of rates: as asked for; or a knob's range; or the usual one, with
    the LFO's own rate in it."""
    knobs = [
        part.rate_hz if isinstance(part, Lfo) else None
        for part in node.find(model)
        for _ in part.own_lfos()
    ]
    spans = []
    for span, knob, (own_hz, _) in zip(asked, knobs, model.lfos()):
        usual = min(RATES_HZ[0], own_hz), max(RATES_HZ[1], own_hz)
        if isinstance(knob, Knob):
            usual = max(usual[0], knob.low), min(usual[1], knob.high)
        spans.append(usual if span == ANY_RATE else span)
    return spans


def _followed(level: Level, table: Array) -> Array:
    """A follower's value, from that at the attacks and releases of the table."""

    def weights(seconds: Array, grid: np.ndarray) -> list[Array]:
        place = jnp.log(jnp.clip(seconds, grid[0], grid[-1]) / grid[0]) / np.log(grid[1] / grid[0])
        return [jnp.maximum(1 - jnp.abs(place - i), 0) for i in range(len(grid))]

    attacks = weights(level.attack_seconds, _ATTACKS)
    releases = weights(level.release_seconds, _RELEASES)
    terms = (a * r * table[i, j] for i, a in enumerate(attacks) for j, r in enumerate(releases))
    return jnp.sqrt(level.gain) * sum(terms)
