"""What a user says of a start's numbers: which are held, and the ranges that others lie in."""

import math
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from phaserjax.errors import PhaserError, check_number
from phaserjax.model.graph import node
from phaserjax.model.graph.block import Block
from phaserjax.model.graph.signal_sources import Knob, Lfo
from phaserjax.model.pedal import Pedal

Span = tuple[float, float]
ANY_RATE = (0.0, math.inf)


class Constraints(NamedTuple):
    """
    Attributes:
        held: The full names of what must not move. An LFO's wave is its "shape".
        ranges: By full name.
        rates: The range of each of the model's `lfos`, in Hz. That of a held one has no width.
            It is empty if all are free.
    """

    held: frozenset[str] = frozenset()
    ranges: Mapping[str, Span] = {}
    rates: tuple[Span, ...] = ()

    @classmethod
    def of(cls, model: Block, hold: Sequence[str], ranges: Any = None) -> "Constraints":
        """Builds the constraints from patterns of names; see `node.matching`. A rate is meant only
        by a pattern that matches nothing but rates and phases, for holding a part leaves its LFO to
        be locked."""
        if not isinstance(ranges := ranges or {}, Mapping):
            raise PhaserError(f"ranges is {ranges!r:.60}; pass a dict, as {{'*.rate_hz': (1, 3)}}.")
        leaves, timing = {own.name: own for own in node.leaves_of(model)}, timing_names(model)
        rate_names = [_rate_name(model, number) for number in range(len(model.lfos()))]

        def meant(pattern: Any, names: Sequence[str]) -> set[str]:
            if not isinstance(pattern, str):
                raise PhaserError(f"{pattern!r:.60} is no name of a parameter. Pass it as text.")
            if others := (found := node.matching(names, [pattern])) - timing:
                return others
            if not (rates := found.intersection(rate_names)):
                raise PhaserError(
                    f"{min(found)} cannot be held or given a range, for every LFO's phase is "
                    "locked to the take. Leave it out, and set it on the result."
                )
            return rates

        shapes = [joined(name, "shape") for name in lfo_names(model).values()]
        held = frozenset(name for own in hold for name in meant(own, [*leaves, *shapes]))
        spans = {
            name: _checked(leaves[name], span)
            for pattern, span in ranges.items()
            for name in meant(pattern, list(leaves))
        }
        if both := held.intersection(spans):
            raise PhaserError(f"{min(both)} is both held and given a range. Keep one of the two.")
        rates = [
            (float(hz),) * 2 if name in held else spans.get(name, ANY_RATE)
            for name, (hz, _) in zip(rate_names, model.lfos())
        ]
        return cls(held, spans, tuple(rates) if set(rates) - {ANY_RATE} else ())

    def numbers_held(self, model: Block) -> tuple[str, ...]:
        """Returns the names of a model's parameters that are held, apart from its rates."""
        return tuple(sorted(self.held.intersection(model.parameters()) - timing_names(model)))

    def applied(self, model: Any) -> Any:
        """Returns the model with each number brought within its range."""
        own = model.parameters()
        clipped = {name: np.clip(own[name], *span) for name, span in self.ranges.items()}
        return model.with_parameters({k: x if x.ndim else float(x) for k, x in clipped.items()})


def joined(part: str, field: str) -> str:
    """The full name of a field, given that of the part that has it."""
    return f"{part}.{field}" if part else field


def lfo_names(model: Block) -> dict[int, str]:
    """Each `Lfo`'s full name, by its `id`."""
    found = [(id(part), name) for name, part in node.walk(model) if isinstance(part, Lfo)]
    return dict(reversed(found))


def pedal_names(model: Block) -> dict[int, str]:
    """Each pedal's full name, by its `id`."""
    return {id(part): name for name, part in node.walk(model) if isinstance(part, Pedal)}


def timing_names(model: Block) -> set[str]:
    """The names of the steady LFOs' rates and phases, and of any knobs that stand in for those."""
    steady = [lfo for lfo in node.find(model, Lfo) if lfo.own_lfos()]
    knobs = {id(x) for lfo in steady for x in (lfo.rate_hz, lfo.phase) if isinstance(x, Knob)}
    leaves = node.leaves_of(model)
    return {leaf.name for leaf in leaves if leaf.scale.role == "timing" or id(leaf.owner) in knobs}


def _rate_name(model: Block, number: int) -> str:
    """Returns the name of the parameter which differs between an LFO's slowest and its fastest."""
    slow, fast = (model.with_lfo(number, hz, 0.0).parameters() for hz in (0.0, 1e9))
    return next(name for name in slow if np.any(slow[name] != fast[name]))


def _checked(leaf: node.Leaf, span: Any) -> Span:
    name, (least, most) = leaf.name, leaf.scale[:2]
    if not isinstance(span, Sequence | np.ndarray) or isinstance(span, str) or len(span) != 2:
        raise PhaserError(f"The range of {name} is {span!r:.60}; give a pair, (low, high).")
    bounds = max(least, -1e12), min(most, 1e12)
    low, high = (check_number(f"An end of the range of {name}", x, *bounds) for x in span)
    if low >= high:
        raise PhaserError(f"The range of {name} is empty. Put its low end first, or hold it.")
    return low, high
