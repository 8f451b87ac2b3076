"""An LFO whose wave is learned: as three numbers in the search, and then as a table."""

from typing import Any

import numpy as np

from phaserjax.arrays import Array, namespace
from phaserjax.fitting.locking import constraints
from phaserjax.fitting.locking.constraints import Constraints, joined
from phaserjax.model.graph import node
from phaserjax.model.graph.block import Block
from phaserjax.model.graph.node import parameter
from phaserjax.model.graph.signal_sources import Lfo
from phaserjax.model.graph.signals import Shaped

_CYCLES = np.arange(512) / 512
_PLAIN_SHAPES = ("sine", "triangle")  # A square or a saw is asked for on purpose, and so stays.
_NEAR_PLAIN = 0.04  # Of its height, in the root mean square: a wave so near is tried as plain.


class _RoughWave(Shaped):
    """The wave of a `RoughLfo`, whose three numbers are its `table`."""

    def _height(self) -> Array:
        xp, (rounding, bow, rise) = namespace(self.place, self.table), self.table
        within = self.place - xp.floor(self.place)
        height = xp.minimum(within * (1 / rise), (1 - within) * (1 / (1 - rise)))
        height = height + rounding * (0.5 - 0.5 * xp.cos(np.pi * height) - height)
        return height / (height + bow * (1 - height))


class RoughLfo(Lfo):
    """
    Args:
        rounding: 0 is a triangle, and 1 a sine.
        bow: With more than 1 it lingers at its low end, and with less at its high end.
        rise: The share of a cycle in which it rises.
    """

    rounding: Array = parameter(0.5, low=0.0, high=1.0, usual=(0.0, 1.0))
    bow: Array = parameter(1.0, low=0.1, high=10.0, log=True, usual=(0.15, 1 / 0.15))
    rise: Array = parameter(0.5, low=0.1, high=0.9, usual=(0.2, 0.8))

    def shaped(self, place: Any, shape: str) -> Shaped:
        numbers = self.rounding, self.bow, self.rise
        return _RoughWave(place, self.low, self.high, numbers, None, shape, self.geometric)


def learnable(model: Block, limits: Constraints) -> dict[int, str]:
    """The names of the LFOs whose waves a fit may learn, by their `id`. Another wave could take the
    place of an end, so an LFO that has one held keeps its own."""
    names = constraints.lfo_names(model)
    return {
        id(lfo): names[id(lfo)]
        for lfo in node.find(model, Lfo)
        if type(lfo) is Lfo and lfo.table is None and lfo.shape in _PLAIN_SHAPES
        if not limits.held & {joined(names[id(lfo)], own) for own in ("shape", "low", "high")}
    }


def roughened(model: Block, limits: Constraints) -> Any:
    """Returns the model with each learnable LFO as a `RoughLfo` of the same sound."""
    free = learnable(model, limits)

    def change(old: Any, lfo: Any) -> Any:
        if id(old) not in free:
            return lfo
        return RoughLfo(**vars(lfo), rounding=float(lfo.shape == "sine"))

    return node.rebuilt(model, change)


def settled(model: Block, limits: Constraints) -> Any:
    """Returns the model with each `RoughLfo` as an `Lfo` that rises from its low end: a plain one
    if its wave is nearly so, and otherwise one with a table."""
    names = constraints.lfo_names(model)

    def change(old: Any, lfo: Any) -> Any:
        if not isinstance(lfo, RoughLfo):
            return lfo
        heights = _heights(lfo)
        own = Lfo(**{field.name: vars(lfo)[field.name] for field in node.fields_of(Lfo)})
        plain = [node.with_fields(own, shape=shape) for shape in _PLAIN_SHAPES]
        misses = [np.sqrt(np.mean((_heights(each) - heights) ** 2)) for each in plain]
        own = plain[int(np.argmin(misses))]
        own = own if min(misses) < _NEAR_PLAIN else node.with_fields(own, table=heights)
        has_range = {joined(names[id(old)], end) for end in ("low", "high")} & set(limits.ranges)
        return own if has_range else _rising(own)

    return node.rebuilt(model, change)


def with_tables(model: Block, limits: Constraints) -> Any:
    """Returns the model with a table for each learnable LFO, which a refinement then moves."""
    free = learnable(model, limits)
    lfos = (lfo for lfo in node.find(model, Lfo) if id(lfo) in free)
    return node.with_changes(model, {id(lfo): {"table": _heights(lfo)} for lfo in lfos})


def normalised(model: Block, names: set[str]) -> Any:
    """The same sound, with the tables of the LFOs so named from 0 to 1. Their ends are then those
    of their sweeps."""
    changes, own = {}, constraints.lfo_names(model)
    for lfo in node.find(model, Lfo):
        if own[id(lfo)] in names and lfo.table is not None and _has_plain_ends(lfo):
            low, high = lfo.at(np.array([lfo.table.argmin(), lfo.table.argmax()]) / len(lfo.table))
            table = (lfo.table - lfo.table.min()) / (np.ptp(lfo.table) + 1e-30)
            changes[id(lfo)] = {"low": float(low), "high": float(high), "table": table}
    return node.with_changes(model, changes)


def _heights(lfo: Lfo) -> np.ndarray:
    return node.with_fields(lfo, low=0.0, high=1.0, geometric=False).at(_CYCLES)


def _has_plain_ends(lfo: Lfo) -> bool:
    return isinstance(lfo.low, float) and isinstance(lfo.high, float)


def _rising(lfo: Lfo) -> Lfo:
    """The same sweep, with its ends in order."""
    if not (_has_plain_ends(lfo) and isinstance(lfo.phase, float)) or lfo.low <= lfo.high:
        return lfo
    top = int(_heights(lfo).argmax())
    table = None if lfo.table is None else 1 - np.roll(lfo.table, -top)
    phase = (lfo.phase - _CYCLES[top]) % 1
    return node.with_fields(lfo, low=lfo.high, high=lfo.low, table=table, phase=float(phase))
