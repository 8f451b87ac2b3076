"""A program as a graph of single numbers, in which nothing is worked out twice.

Each `Value` knows how often it can change. So the arithmetic that only a knob moves leaves the
loop over samples, and what nothing moves is worked out here.
"""

import dataclasses
import enum
from collections.abc import Callable, Hashable, Sequence
from typing import Any

import numpy as np

from phaserjax.exports.printer import operations
from phaserjax.exports.printer.operations import OPERATIONS, TYPES


class Stage(enum.IntEnum):
    """When a value can change: never, with the sample rate, when a knob is turned, at each sample
    of the glide that follows, or at every sample."""

    CONSTANT = 0
    RATE = 1
    KNOBS = 2
    GLIDE = 3
    SAMPLE = 4


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Value:
    """
    Attributes:
        number: Its place in the order of creation, so its operands' are lower.
        operation: One of `OPERATIONS`, or the name of the method of `Expressions` that made it.
        detail: What that method was given, beside other values.
        counters: Those of the loops that it is inside.
    """

    number: int
    operation: str
    kind: str
    operands: tuple["Value", ...]
    detail: Any
    stage: Stage
    counters: frozenset["Value"]

    @property
    def is_constant(self) -> bool:
        return self.operation == "constant"

    def equals(self, number: float) -> bool:
        return self.is_constant and self.detail == number


class Expressions:
    """Makes values. Asked again for the same one, it returns the same object.

    Attributes:
        tables: The constant arrays that `lookup` reads.
    """

    def __init__(self) -> None:
        self.tables: list[np.ndarray] = []
        self._table_numbers: dict[tuple[str, bytes], int] = {}
        self._values: dict[Hashable, Value] = {}
        self._depth = 0

    def constant(self, number: Any, kind: str) -> Value:
        return self._made("constant", kind, (), TYPES[kind](number).item())

    def variable(self, name: str, stage: Stage, kind: str = "f") -> Value:
        """One that the template declares."""
        return self._made("variable", kind, (), name, stage)

    def read(self, array: str, index: Value | int, stage: Stage) -> Value:
        """An item of one of the template's arrays of floats."""
        return self._made("read", "f", (self.index(index),), array, stage)

    def ring(self, place: Hashable) -> Value:
        """Stands for a long array of the state. In C its `place` is its first index in `rings`."""
        return self._made("ring", "f", (), place, Stage.SAMPLE)

    def glided(self, value: Value) -> Value:
        """It follows that value smoothly. Only Faust has this."""
        return self._made("glided", "f", (value,), stage=Stage.SAMPLE)

    def again(self, value: Value, operands: Sequence[Value]) -> Value:
        """What is made as this value was, but of other operands. It is no loop."""
        if tuple(operands) == value.operands:
            return value
        if value.operation == "lookup":
            return self.lookup(self.tables[value.detail], operands[0])
        if value.operation in OPERATIONS[operands[-1].kind]:
            return self.apply(value.operation, *operands)
        return self._made(value.operation, value.kind, tuple(operands), value.detail, value.stage)

    def remembered(self, ring: Value, index: Value) -> Value:
        return self._made("remembered", "f", (ring, index))

    def lookup(self, table: np.ndarray, index: Value) -> Value:
        """An item of a flat array of numbers."""
        kind = table.dtype.kind
        if index.is_constant or (table == table[0]).all():
            return self.constant(table[index.detail if index.is_constant else 0], kind)
        if kind == "i" and not np.diff(table, 2).any():
            return self.apply("add", self.apply("mul", index, table[1] - table[0]), table[0])
        number = self._table_numbers.setdefault((kind, table.tobytes()), len(self.tables))
        if number == len(self.tables):
            self.tables.append(table)
        return self._made("lookup", kind, (index,), number)

    def index(self, index: Value | int) -> Value:
        return index if isinstance(index, Value) else self.constant(index, "i")

    def apply(self, name: str, *given: Any) -> Value:
        """One of `OPERATIONS`. A plain number takes the kind of the last operand that is none."""
        kind = next(x.kind for x in reversed(given) if isinstance(x, Value))
        operands = tuple(x if isinstance(x, Value) else self.constant(x, kind) for x in given)
        result_kind = OPERATIONS[kind][name].kind or kind
        if all(x.is_constant for x in operands):
            numbers: list = [np.asarray(x.detail, TYPES[x.kind]) for x in operands]
            return self.constant(operations.evaluate(name, *numbers), result_kind)
        return _simplified(name, *operands) or self._made(name, result_kind, operands)

    def reduce(self, name: str, size: int, item: Callable[[Value], Value]) -> Value:
        """A loop that joins so many items by one of `OPERATIONS`."""
        return self._loop("reduce", (name, size), item)

    def buffer(self, size: int, item: Callable[[Value], Value]) -> Value:
        """A loop that keeps so many floats, for `buffered` to read."""
        return self._loop("buffer", size, item)

    def buffered(self, buffer: Value, index: Value) -> Value:
        return self._made("buffered", "f", (buffer, index))

    def counted(self, item: Callable[[Value], Value]) -> tuple[Value, Value]:
        """A loop's counter and its item. Loops at one depth have one counter, so that equal loops
        are found to be so."""
        counter = self._made("counter", "i", (), self._depth)
        object.__setattr__(counter, "counters", frozenset([counter]))
        self._depth += 1
        try:
            return counter, item(counter)
        finally:
            self._depth -= 1

    def _loop(self, operation: str, detail: Hashable, item: Callable[[Value], Value]) -> Value:
        counter, body = self.counted(item)
        return self._made(operation, body.kind, (counter, body), detail, Stage.RATE, counter)

    def _made(
        self,
        operation: str,
        kind: str,
        operands: tuple[Value, ...],
        detail: Hashable = None,
        stage: Stage = Stage.CONSTANT,
        own_counter: Value | None = None,
    ) -> Value:
        key = operation, kind, operands, detail
        if key not in self._values:
            stage = max([stage, *(x.stage for x in operands)])
            counters = frozenset().union(*(x.counters for x in operands)) - {own_counter}
            self._values[key] = Value(len(self._values), *key, stage, counters)
        return self._values[key]


def _simplified(name: str, *operands: Value) -> Value | None:
    """The operand that is the result too, if there is one. A product with 0 is taken to be 0, which
    removes most of the work of solving a feedback loop."""
    first, last = operands[0], operands[-1]
    if name == "select" and (first.is_constant or operands[1] is last):
        return last if first.equals(0) else operands[1]
    if (name in ("add", "sub") and last.equals(0)) or (name in ("mul", "div") and last.equals(1)):
        return first
    if (name == "add" and first.equals(0)) or (name == "mul" and first.equals(1)):
        return last
    if name in ("mul", "div") and first.equals(0):
        return first
    return last if name == "mul" and last.equals(0) else None
