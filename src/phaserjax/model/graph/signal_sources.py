"""Sources: what can stand in for a parameter, and so move it over time."""

import operator
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from phaserjax import limits
from phaserjax.arrays import Array, namespace
from phaserjax.errors import PhaserError, check_choice
from phaserjax.model import modulation
from phaserjax.model.graph import node
from phaserjax.model.graph.node import Node, Scale, parameter, static
from phaserjax.model.modulation import Follower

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

    def exp(self) -> "Source":
        """e to its power."""
        return Formula("exp", (self,))

    def log(self) -> "Source":
        """Its natural log."""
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


class Formula(Source):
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

    def of(self, operands: Sequence[Array]) -> Array:
        return OPERATIONS[self.operation](*operands, *self.limits)


class Swing(Source):
    """A source that swings from `low` to `high`."""

    def between(self, height: Array) -> Array:
        """Its value at a height from 0 to 1."""
        low, high, is_log = (getattr(self, name) for name in ("low", "high", "geometric"))
        if not is_log:
            return low + height * (high - low)
        xp = namespace(low, high, height)
        return low * xp.exp(height * xp.log(high / low))

    def scale(self, field: str) -> Scale:
        is_positive = field in ("low", "high") and vars(self)["geometric"]
        return Scale(_SMALLEST, is_log=True) if is_positive else super().scale(field)


class Lfo(Swing):
    """A low-frequency oscillator.

    Args:
        rate_hz: Its cycles in a second.
        low, high: Its ends, in the unit of the parameter that it stands in for.
        shape: "sine", "triangle", "square" or "saw". Each is at `low` at phase 0.
        phase: At the first sample, in cycles.
        geometric: Whether it moves evenly in the log of its value, as suits a frequency.
        table: In place of `shape`, evenly spaced points of one cycle: 0 is `low`, and 1 is `high`.

    Examples:
        >>> round(float(blocks.Lfo(2, 100, 400, "triangle", geometric=True).at(0.25)))
        200
    """

    rate_hz: Array = parameter(low=0.0, high=limits.FAST_RATE_HZ, log=True)
    low: Array = 0.0
    high: Array = 1.0
    shape: str = static("sine")
    phase: Array = 0.0
    geometric: bool = static(False)
    table: Array = None

    def __post_init__(self) -> None:
        super().__post_init__()
        check_choice("shape", self.shape, SHAPES)

    def at(self, cycles: Array) -> Array:
        """Its value at phases in cycles. `phase` is not added."""
        if self.table is not None:
            return self.between(modulation.read_cycle(self.table, cycles))
        xp = namespace(cycles)
        within = cycles - xp.floor(cycles)
        triangle = 1 - xp.abs(2 * within - 1)
        if self.shape == "sine":
            return self.between(xp.sin(np.pi * within) ** 2)
        if self.shape == "square":
            return self.between(xp.clip(0.5 + (triangle - 0.5) / (2 * _EDGE_CYCLES), 0, 1))
        if self.shape == "saw":
            return self.between(
                xp.minimum(within / (1 - _EDGE_CYCLES), (1 - within) / _EDGE_CYCLES)
            )
        return self.between(triangle)


class Envelope(Swing):
    """A follower of the level at the graph's input, or at that of the `Unit` that it is in.

    Args:
        low, high: Its value in silence, and at `full_level` or above. In between it goes as the
            square root of the level.
        attack_seconds, release_seconds: Its time constants, rising and falling.
        full_level: An amplitude, where 1 is full scale.
        geometric: As for an `Lfo`.
        smoothing_seconds: The time constant of a low-pass after the follower.
        power: It follows |x| to this power: 1 is a peak detector and 2 an RMS one.
        table: A curve from `low` at 0 to `high` at 1, at evenly spaced roots of the level.

    Examples:
        >>> auto_wah = blocks.Section(blocks.Envelope(300, 2_000), 0.1, low=0, high=0)
        >>> auto_wah.responds_to_level
        True
    """

    low: Array = 0.0
    high: Array = 1.0
    attack_seconds: Array = parameter(0.005, low=0.0, high=100.0, log=True)
    release_seconds: Array = parameter(0.1, low=0.0, high=100.0, log=True)
    full_level: Array = parameter(0.5, low=_SMALLEST, log=True)
    geometric: bool = static(False)
    smoothing_seconds: Array = parameter(0.0, low=0.0, high=100.0, log=True)
    power: Array = parameter(1.0, low=0.25, high=4.0)
    table: Array = None

    def follower(self, sample_rate: int) -> Follower:
        timing = self.attack_seconds, self.release_seconds, self.smoothing_seconds
        held = modulation.Envelope(*timing, self.power, self.full_level, None)
        return Follower.of(held, sample_rate)

    def at(self, place: Array) -> Array:
        """Its value where the root of the level, against `full_level`, is `place`."""
        if self.table is None:
            return self.between(namespace(place).minimum(place, 1))
        return self.between(modulation.read_curve(self.table, place))


class Curve(Source):
    """A path that you draw.

    Args:
        values: Evenly spaced points, joined by straight lines. The last one holds.
        seconds: When the last one comes.

    Examples:
        >>> fade = blocks.Gain(blocks.Curve([1, 0], seconds=0.5))
        >>> round(float(phaserjax.render(fade, np.ones(8_000), 8_000)[2_000]), 2)
        0.5
    """

    values: Array
    seconds: float = static()

    def __post_init__(self) -> None:
        super().__post_init__()
        if not 0 < self.seconds < np.inf:
            raise PhaserError(f"A curve's seconds is {self.seconds}; use a time above 0.")

    def at(self, seconds: Array) -> Array:
        return modulation.read_curve(self.values, seconds / self.seconds)


class Signal(Source):
    """What an engine has worked out of a source: its value at each sample."""

    values: Array


def with_values(graph: Any, value_of: Callable[[Any], Any]) -> Any:
    """The graph with numbers or `Signal`s in its sources' places, and its formulas worked out.

    Args:
        value_of: Gives them for each source that is no formula, or None to leave it in place.
    """

    def change(original: Node, copy: Any) -> Any:
        if not isinstance(copy, Source):
            return copy
        if not isinstance(copy, Formula):
            return copy if (value := value_of(original)) is None else value
        operands = [x.values if isinstance(x, Signal) else x for x in copy.operands]
        if any(isinstance(x, Source) for x in operands):
            return copy
        is_signal = any(isinstance(x, Signal) for x in copy.operands)
        return (
            node.with_fields(Signal(0.0), values=copy.of(operands))
            if is_signal
            else copy.of(operands)
        )

    return node.rebuilt(graph, change)


def held_still(graph: Any, cycles: Array, place: Array = 0.0) -> Any:
    """The graph with its LFOs at these phases, its envelopes at a place, and its curves at that
    share of their length."""

    def value_of(source: Any) -> Array:
        if isinstance(source, Lfo):
            return source.at(cycles)
        xp = namespace(place)
        return source.at(xp.asarray(place) * (source.seconds if isinstance(source, Curve) else 1.0))

    return with_values(graph, value_of)
