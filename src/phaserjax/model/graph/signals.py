"""The sources of a graph that has been wired, and how they get their values.

A value comes from the engine, as a `Phase`'s does; from a state, as a `Level`'s does; or from other
sources, as a `Formula`'s does.
"""

import operator
from collections.abc import Callable
from typing import Any, ClassVar

import numpy as np

from phaserjax.arrays import Array, namespace
from phaserjax.errors import PhaserError, check_choice
from phaserjax.model import modulation
from phaserjax.model.graph import node
from phaserjax.model.graph.node import Node, Scale, static
from phaserjax.model.modulation import EnvelopeCurve, Follower

SHAPES = ("sine", "triangle", "square", "saw")
# An edge takes this share of a cycle. A jump would click, and would give the phase no gradient.
_EDGE_CYCLES = 1 / 256
_SMALLEST = 1e-12  # Keeps logs and powers of 0 finite.
OPERATIONS: dict[str, Callable[..., Array]] = {
    "+": operator.add,
    "-": operator.sub,
    "*": operator.mul,
    "/": operator.truediv,
    "exp": lambda x: namespace(x).exp(x),
    "log": lambda x: namespace(x).log(namespace(x).maximum(x, _SMALLEST)),
    "clip": lambda x, low, high: namespace(x).clip(x, low, high),
}


class Source(Node):
    """A number that moves. Sources combine with +, −, * and /, with each other or with numbers."""

    __array_ufunc__ = None  # So that a NumPy number times a source comes here.

    def span(self) -> tuple[float, float]:
        """Bounds on its value."""
        return -np.inf, np.inf

    def exp(self) -> "Source":
        """e to its power."""
        return Formula("exp", (self,))

    def log(self) -> "Source":
        """Returns the source's natural log."""
        return Formula("log", (self,))

    def clip(self, low: float, high: float) -> "Source":
        """Held between two fixed numbers."""
        return Formula("clip", (self,), (float(low), float(high)))

    def __add__(self, other: Any) -> "Source":
        return Formula("+", (self, other))

    def __radd__(self, other: Any) -> "Source":
        return Formula("+", (other, self))

    def __sub__(self, other: Any) -> "Source":
        return Formula("-", (self, other))

    def __rsub__(self, other: Any) -> "Source":
        return Formula("-", (other, self))

    def __mul__(self, other: Any) -> "Source":
        return Formula("*", (self, other))

    def __rmul__(self, other: Any) -> "Source":
        return Formula("*", (other, self))

    def __truediv__(self, other: Any) -> "Source":
        return Formula("/", (self, other))

    def __rtruediv__(self, other: Any) -> "Source":
        return Formula("/", (other, self))


class Derived(Source):
    """A function of its fields."""

    def value(self) -> Array:
        """Returns its value, once none of its fields is a source."""
        raise NotImplementedError

    def wired(self, wiring: Any) -> Any:
        return self if node.parts_of(self) else self.value()


class Formula(Derived):
    """One of `OPERATIONS` on sources and numbers. `limits` are further operands that are fixed."""

    operation: str = static("+")
    operands: tuple = ()
    limits: tuple[float, ...] = static(())

    def __post_init__(self) -> None:
        check_choice("operation", self.operation, list(OPERATIONS))
        counts = {"exp": (1, 0), "log": (1, 0), "clip": (1, 2)}.get(self.operation, (2, 0))
        if (len(self.operands), len(self.limits)) != counts:
            raise PhaserError(
                f"{self.operation} takes {counts[0]} operand(s) and {counts[1]} limit(s). "
                "Give it that many."
            )
        object.__setattr__(self, "operands", tuple(map(self._taken, self.operands)))

    def label(self, field: str, path: tuple) -> str:
        return "ab"[path[0].idx]

    def scale(self, field: str) -> Scale:
        return Scale()

    def value(self) -> Array:
        return OPERATIONS[self.operation](*self.operands, *self.limits)

    def span(self) -> tuple[float, float]:
        """Each operation is monotonic in each operand, but for a division by what may be 0."""
        spans = list(map(span_of, self.operands))
        if self.operation == "/" and spans[1][0] <= 0 <= spans[1][1]:
            return super().span()
        with np.errstate(all="ignore"):
            corners = OPERATIONS[self.operation](*np.meshgrid(*spans), *self.limits)
        return super().span() if np.isnan(corners).any() else (corners.min(), corners.max())


class Shaped(Derived):
    """A wave or a curve, read at a `place`.

    Args:
        low, high: What a height of 0 and one of 1 stand for; None if the heights are the values.
        table: The heights, or None for the `shape` itself.
        point: While a knob moves the table, that has a row for each control point, and this is
            where the present sample lies among those.
        shape: One of `SHAPES`, with a place in cycles; or "ramp", with a place from 0 to 1.
    """

    place: Array
    low: Array = None
    high: Array = None
    table: Array = None
    point: Array = None
    shape: str = static("sine")
    geometric: bool = static(False)

    def __post_init__(self) -> None:
        """Its table is its owner's own array."""

    def value(self) -> Array:
        height, low, high = self._height(), self.low, self.high
        if low is None:
            return height
        if not self.geometric:
            return low + height * (high - low)
        xp = namespace(low, high, height)
        return low * xp.exp(height * xp.log(high / low))

    def _height(self) -> Array:
        xp = namespace(self.place, self.table)
        place = xp.asarray(self.place)
        if self.table is not None:
            read = modulation.read_curve if self.shape == "ramp" else modulation.read_cycle
            return read(self.table, place, self.point)
        if self.shape == "ramp":
            return xp.minimum(place, 1)
        within = place - xp.floor(place)
        triangle = 1 - xp.abs(2 * within - 1)
        if self.shape == "sine":
            return xp.sin(np.pi * within) ** 2
        if self.shape == "square":
            return xp.clip(0.5 + (triangle - 0.5) / (2 * _EDGE_CYCLES), 0, 1)
        if self.shape == "saw":
            return xp.minimum(within / (1 - _EDGE_CYCLES), (1 - within) / _EDGE_CYCLES)
        return triangle


class Phase(Source):
    """A steady LFO's, in cycles. The engine counts how far the model's LFO of this `number` has
    turned, and adds `phase`."""

    rate_hz: Array
    phase: Array
    number: int = static()


class Elapsed(Source):
    """The time since the first sample, as a share of so many `seconds`."""

    seconds: float = static()


class Input(Source):
    """A signal that the engine is given: a user's "control" and its share, which is "manual"; or
    the "other" channel's audio."""

    name: str = static()


class Signal(Source):
    """What an engine has worked out of a source: its value at each sample."""

    values: Array

    def __post_init__(self) -> None:
        """The values are taken as they are."""


class Stateful(Source):
    """A source with a state of two numbers, which the `Scope` around it keeps.

    Attributes:
        HEARS: Whether it follows the audio.
    """

    HEARS: ClassVar[bool] = False

    def step(self, state: tuple, x: Array, sample_rate: int) -> tuple[tuple, Array]:
        """The next state and its value, once none of its fields is a source."""
        raise NotImplementedError


class Level(Stateful):
    """The root of a follower's level. Among a pair of channels, it hears that of its `side`."""

    HEARS: ClassVar = True

    attack_seconds: Array
    release_seconds: Array
    smoothing_seconds: Array
    power: Array
    gain: Array
    side: int | None = static(None)

    @classmethod
    def of(cls, envelope: EnvelopeCurve) -> "Level":
        """A pedal's."""
        return cls(*envelope[:4], envelope.sensitivity / envelope.full_level)

    def follower(self, sample_rate: int) -> Follower:
        timing = self.attack_seconds, self.release_seconds, self.smoothing_seconds
        return Follower.timed(timing, self.power, self.gain, sample_rate)

    def heard(self, x: Array) -> Array:
        return x if self.side is None else x[self.side]

    def step(self, state: tuple, x: Array, sample_rate: int) -> tuple[tuple, Array]:
        follower = self.follower(sample_rate)
        state, level = follower.step(state, follower.rectify(self.heard(x)))
        return state, follower.place(level)


class Turns(Stateful):
    """How far an LFO whose rate moves has turned, in cycles. Its state is whole steps of a cycle
    and a fraction of one, for a single float32 would run out of tune."""

    STEPS: ClassVar = 4_096

    rate_hz: Array

    def step(self, state: tuple, x: Array, sample_rate: int) -> tuple[tuple, Array]:
        whole, part = state
        xp = namespace(state, self.rate_hz)
        more = part + self.rate_hz * (self.STEPS / sample_rate)
        after = whole + xp.floor(more)
        after = after - self.STEPS * xp.floor(after / self.STEPS)
        return (after, more - xp.floor(more)), (whole + part) / self.STEPS


def span_of(value: Any) -> tuple[float, float]:
    """Bounds on a source, or on the numbers in an array."""
    return value.span() if isinstance(value, Source) else (np.min(value), np.max(value))


def with_values(graph: Any, value_of: Callable[[Any, Any], Any], outside: Any = ()) -> Any:
    """The graph with numbers or `Signal`s in its sources' places, as far as they can be known.

    Args:
        value_of: Gives them for a source that is not `Derived`, or None to leave it in place. It
            is asked about the source as it stands in `graph`, and then given its known fields.
        outside: A class of blocks whose sources stay as they are.
    """

    def change(original: Node, copy: Any) -> Any:
        if not isinstance(copy, Source) or isinstance(copy, Signal) or not is_ready(copy):
            return copy
        if not isinstance(copy, Derived):
            return copy if (value := value_of(original, copy)) is None else value
        return Signal(unwrapped(copy).value()) if node.parts_of(copy) else copy.value()

    return node.rebuilt(graph, change, outside=outside)


def is_ready(part: Node) -> bool:
    """Whether each source that it holds itself has been worked out."""
    return all(isinstance(x, Signal) for x in node.parts_of(part) if isinstance(x, Source))


def unwrapped(part: Any) -> Any:
    """Returns the part with each `Signal` that it holds itself as its values."""
    return node.with_parts(part, lambda x: x.values if isinstance(x, Signal) else x)


def without_signals(graph: Any) -> Any:
    """Returns the graph with each `Signal` in it as its values."""
    return node.rebuilt(graph, lambda _, x: x.values if isinstance(x, Signal) else x)


def held_still(graph: Any, cycles: Array, place: Array = 0.0) -> Any:
    """A wired graph with its LFOs at these phases, its envelopes at a place, and its curves at that
    share of their length."""
    return with_values(
        graph, lambda source, _: cycles if isinstance(source, Phase | Turns) else place
    )
