"""Takes the loops out of a program's values, for Faust has none.

A buffer's item is worked out where it is read, and a sum is written out. So is the least or the
most of a table, but only at those of its points that are so at some setting of the controls.
"""

import functools
from collections.abc import Iterable, Mapping

import numpy as np

from phaserjax.exports.printer import operations, statements
from phaserjax.exports.printer.expressions import Expressions, Stage, Value
from phaserjax.exports.printer.operations import OPERATIONS, TYPES

_PROBE = "probe"


class Unroller:
    """
    Args:
        settings: Many values of each variable that a table may follow, by its name.
    """

    def __init__(self, expressions: Expressions, settings: Mapping[str, np.ndarray]) -> None:
        self._e, self._settings = expressions, settings
        self._done: dict[tuple, Value] = {}

    def plain(self, roots: Iterable[Value]) -> list[Value]:
        """The same values, with no loop behind them."""
        roots = list(roots)
        for value in statements.needed(roots, lambda _: True):  # In order, so recursion is shallow.
            if not value.counters and value.operation != "buffer":
                self.at(value, {})
        return [self.at(root, {}) for root in roots]

    def at(self, value: Value, counters: Mapping[Value, Value]) -> Value:
        """A value within loops, where those are at these turns."""
        key = value, frozenset((own, counters[own]) for own in value.counters)
        if key not in self._done:
            self._done[key] = self._made(value, counters)
        return self._done[key]

    def _made(self, value: Value, counters: Mapping[Value, Value]) -> Value:
        if value.operation == "counter":
            return counters[value]
        if value.operation == "buffered":
            (counter, item), index = value.operands[0].operands, value.operands[1]
            return self.at(item, {**counters, counter: self.at(index, counters)})
        if value.operation == "reduce":
            return self._reduced(value, counters)
        return self._e.again(value, [self.at(own, counters) for own in value.operands])

    def _reduced(self, value: Value, counters: Mapping[Value, Value]) -> Value:
        (counter, item), (name, size), e = value.operands, value.detail, self._e
        turns = range(size)
        if name in ("min", "max") and value.stage <= Stage.KNOBS and not value.counters:
            probed = self.at(item, {counter: e.variable(_PROBE, Stage.KNOBS, "i")})
            table = self._numbers(probed, size) + np.zeros((1, size))
            turns = np.unique(getattr(table, f"arg{name}")(1)).tolist()
        terms = [self.at(item, {**counters, counter: e.index(turn)}) for turn in turns]
        while terms[1:]:  # In pairs, for Faust recurses as deep as a sum is nested.
            pairs = (terms[i : i + 2] for i in range(0, len(terms), 2))
            terms = [functools.reduce(functools.partial(e.apply, name), pair) for pair in pairs]
        return terms[0]

    def _numbers(self, root: Value, size: int) -> np.ndarray:
        """Evaluates an expression at each of the settings and each turn of the probe, (settings,
        turns)."""
        found: dict[Value, np.ndarray] = {}
        for value in statements.needed([root], lambda _: True):
            operands = [found[own] for own in value.operands]
            if value.operation in OPERATIONS[value.operands[-1].kind if operands else "f"]:
                found[value] = operations.evaluate(value.operation, *operands)
            elif value.operation == "lookup":
                found[value] = self._e.tables[value.detail].take(operands[0], mode="clip")
            elif value.is_constant:
                found[value] = np.asarray(value.detail, TYPES[value.kind])
            elif value.detail == _PROBE:
                found[value] = np.arange(size, dtype=np.int32)
            else:
                found[value] = np.asarray(self._settings[value.detail], np.float32)[:, None]
        return found[root]
