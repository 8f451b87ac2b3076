"""Which of a model's numbers the search moves, and over what range.

A number has the range that its block declares, and a source that of the number which it stands in
for. A pedal is searched by its knobs.
"""

import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from phaserjax import limits
from phaserjax.arrays import Array, namespace
from phaserjax.fitting.locking import constraints
from phaserjax.fitting.locking.constraints import Constraints, Span, joined
from phaserjax.fitting.seeking.free_waves import RoughLfo
from phaserjax.model import checking
from phaserjax.model.graph import node
from phaserjax.model.graph.basic_blocks import Gain, OnePole, Section
from phaserjax.model.graph.block import Block
from phaserjax.model.graph.joins import Feedback, Parallel
from phaserjax.model.graph.node import Leaf, Node
from phaserjax.model.graph.signal_sources import Knob, Swing
from phaserjax.model.graph.signals import Formula, Source
from phaserjax.model.pedal import Pedal

_FACTOR = 4.0  # A number with no declared range is looked for within this factor of its value.
_LOOP_GAIN = 0.95
# A delay's valleys are equally wide in milliseconds, so its scale is a log only for long ones.
_DELAY_KNEE = 0.15
# Each knob of a pedal that is searched, and its field; None for that of the sweep.
_PEDAL_KNOBS = {
    "depth": None,
    "centre_hz": None,
    "centre_ms": None,
    "resonance": "resonance",
    "feedback": "feedback",
    "mix": "mix",
}


class Number(NamedTuple):
    """One coordinate of a seed, which goes from 0 at `low` to 1 at `high`.

    Attributes:
        name: A parameter's full name, or a pedal's and then its knob's.
        knee: It moves evenly in the log of its value plus this; None if evenly in its value.
        role: How seeds start. A "place", such as a sweep's end, starts anywhere. A descent finds
            the others from far off, and wild values of theirs would hide a place that is right.
            So most seeds start a "level" or a "tone" near `given`, and all start a "wave" or a
            number that is only "moved" there. A "count" starts anywhere, and takes no steps.
        is_knob: Whether it is a pedal's knob.
        other_end: For the `high` of a source, the name of its `low`.
    """

    name: str
    given: float
    low: float
    high: float
    knee: float | None = None
    role: str = "place"
    is_knob: bool = False
    other_end: str = ""

    def value(self, share: Array) -> Array:
        if self.knee is None:
            return self.low + share * (self.high - self.low)
        low, high = self.low + self.knee, self.high + self.knee
        return low * namespace(share).exp(share * math.log(high / low)) - self.knee

    def share(self, value: float) -> float:
        ends = np.array([self.low, np.clip(value, self.low, self.high), self.high])
        low, own, high = ends if self.knee is None else np.log(ends + self.knee)
        return float((own - low) / (high - low))


class _Usual(NamedTuple):
    """A declared range, and the name of the field that it is for, whose ending tells its unit."""

    span: Span | None
    field: str


def of(model: Block, limits: Constraints) -> list[Number]:
    """All that are not held, apart from the LFOs' rates and phases."""
    usual = dict(reversed(list(_declared(model, _Usual(None, "")))))
    skipped = limits.held | constraints.timing_names(model)
    found = [
        _number(leaf, usual[id(leaf.owner), leaf.field], limits.ranges.get(leaf.name))
        for leaf in node.leaves_of(model)
        if not (isinstance(leaf.owner, Pedal) or np.ndim(leaf.value) or leaf.name in skipped)
        if (id(leaf.owner), leaf.field) in usual and leaf.scale.role != "fixed"
    ]
    names = constraints.pedal_names(model)
    knobs = (_knobs(own, names[id(own)], limits) for own in node.find(model, Pedal))
    return [*filter(None, found), *(number for own in knobs for number in own)]


def _declared(part: Any, outer: _Usual, is_back: bool = False) -> Iterator[tuple[tuple, _Usual]]:
    """Yields the declared range for each number below a part, by its owner's `id` and its field.

    Args:
        outer: That of the number which a source stands in for.
        is_back: Whether the part is on the way back round a loop.
    """
    if isinstance(part, Pedal):
        return
    own = {leaf.field for leaf in node.leaves_of(part) if leaf.owner is part}
    for field in own:
        yield (id(part), field), _of_field(part, field, outer, is_back)
    for label, child in node.children(part):
        inner = _of_field(part, label, outer, is_back) if isinstance(child, Source) else outer
        # The take's gain is free in the search, so one branch of a mix can keep its sign.
        is_first = isinstance(part, Parallel) and child is part.blocks[0] and not is_back
        if (
            is_first
            and isinstance(child, Gain)
            and isinstance(child.gain, float)
            and child.gain > 0
        ):
            yield (id(child), "gain"), _Usual((0.0, 2.0), "gain")
        goes_back = is_back or (isinstance(part, Feedback) and label == "back")
        yield from _declared(child, inner, goes_back)


def _of_field(part: Any, field: str, outer: _Usual, is_back: bool) -> _Usual:
    if isinstance(part, Formula):
        return outer._replace(span=_of_operand(part, "ab".index(field), outer.span))
    if isinstance(part, Knob):
        return outer._replace(span=part.span())
    if not field or (isinstance(part, Swing) and field in ("low", "high")):
        return outer
    if is_back and isinstance(part, Gain):
        return _Usual((-_LOOP_GAIN, _LOOP_GAIN), field)
    scale = part.scale(field)
    is_bounded = np.isfinite(scale[:2]).all() and not checking.is_ours(part)
    return _Usual(scale.usual or (scale[:2] if is_bounded else None), field)


def _of_operand(formula: Formula, place: int, span: Span | None) -> Span | None:
    """What a source in a formula must cover for the formula to cover `span`, if that is simple."""
    others = [x for i, x in enumerate(formula.operands) if i != place]
    if not (span and isinstance(formula.operands[place], Source)):
        return None
    match formula.operation, others:
        case "clip", []:
            return span
        case "exp", [] if span[0] > 0:
            return math.log(span[0]), math.log(span[1])
        case "*", [float(factor)] if factor > 0:
            return span[0] / factor, span[1] / factor
        case "/", [float(divisor)] if divisor > 0 and place == 0:
            return span[0] * divisor, span[1] * divisor
    return None


def _number(leaf: Leaf, usual: _Usual, asked: Span | None) -> Number | None:
    """None if it is left to the refinement."""
    owner, value, scale = leaf.owner, float(leaf.value), leaf.scale
    is_end = isinstance(owner, Swing) and leaf.field in ("low", "high")
    span, role = asked or usual.span, _role(leaf, usual.field)
    is_unit = is_end and (vars(owner)["low"], vars(owner)["high"]) in ((0, 1), (-1, 1))
    if is_unit and not (asked or (span and span[0] <= 0 < span[1])):
        return None  # A formula scales it.
    if span and not span[0] <= value <= span[1] and not asked:
        span = _widened(span, value)
    if not span:
        is_drawn = is_end or isinstance(owner, Formula) or not checking.is_ours(owner)
        if not (is_drawn or _is_swept(owner)) or (scale.is_log and value <= 0):
            return None
        span, role = _around(value, is_drawn or scale.is_log), role if is_drawn else "moved"
    low, high = max(span[0], scale.low), min(span[1], scale.high)
    if low >= high:
        return None
    knee = _knee(usual.field, low, high, scale.is_log)
    other = leaf.name.removesuffix("high") + "low" if is_end and leaf.field == "high" else ""
    return Number(leaf.name, value, low, high, knee, role, other_end=other)


def _role(leaf: Leaf, field: str) -> str:
    """`field` is that of the number which the leaf is, or is part of a source for."""
    if leaf.scale.role == "count":
        return "count"
    if isinstance(leaf.owner, RoughLfo) and leaf.field in ("rounding", "bow", "rise"):
        return "wave"
    if field == "gain" and not isinstance(leaf.owner, Swing):
        return "level"
    return "tone" if isinstance(leaf.owner, OnePole | Section) else "place"


def _knee(field: str, low: float, high: float, is_log: bool) -> float | None:
    if field.endswith("_ms") and low >= 0:
        return _DELAY_KNEE * high
    return 0.0 if low > 0 and (is_log or field.endswith(("_hz", "_seconds"))) else None


def _is_swept(part: Node) -> bool:
    return isinstance(part, Block) and part.IS_LINEAR and bool(node.parts_of(part))


def _widened(span: Span, value: float) -> Span:
    """A value beyond the usual range says that this model is not a usual one."""
    return min(span[0], value / 2, 2 * value), max(span[1], value / 2, 2 * value)


def _around(value: float, keeps_sign: bool) -> Span:
    if value and keeps_sign:
        return min(value / _FACTOR, value * _FACTOR), max(value / _FACTOR, value * _FACTOR)
    reach = _FACTOR * max(abs(value), 1 / _FACTOR if keeps_sign else 1.0)
    return -reach, reach


def _knobs(pedal: Pedal, name: str, given: Constraints) -> Iterator[Number]:
    for knob, field in _PEDAL_KNOBS.items():
        full = joined(name, field or pedal.SWEEP)
        if knob in pedal.own_knobs() and full not in given.held:
            low, high = (field and given.ranges.get(full)) or limits.KNOBS[knob]
            knee = _knee(knob, low, high, is_log=knob == "resonance")
            value = float(pedal.own_knob(knob))
            yield Number(
                joined(name, knob), value, low, high, knee, "level" if field else "place", True
            )
