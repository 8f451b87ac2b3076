"""An array as a rule that gives its item at any index, which may itself be a `Value`.

So a read between two points of a table costs two points, whatever was done to the whole table
before. An index counts through the flattened array.
"""

import functools
import math
from collections.abc import Callable, Sequence

import numpy as np

from phaserjax.exports.printer import operations
from phaserjax.exports.printer.expressions import Expressions, Stage, Value
from phaserjax.exports.printer.operations import TYPES

SHORT = 16  # Up to this size each item is written out, and beyond it an array needs a loop.


class Lazy:
    """
    Attributes:
        stage: The latest of any item.
        numbers: All of it, flat, if it is constant.
        view: If it only rearranges another array: that one, and the place there of each item.
        update: If it is another array with one item changed: that one, the index and the item.
    """

    def __init__(
        self,
        expressions: Expressions,
        shape: tuple[int, ...],
        kind: str,
        stage: Stage,
        item: Callable[[Value], Value],
    ) -> None:
        self.expressions, self.shape, self.kind, self.stage = expressions, shape, kind, stage
        self.size = math.prod(shape)
        self.numbers: np.ndarray | None = None
        self.view: tuple[Lazy, np.ndarray] | None = None
        self.update: tuple[Lazy, Value, Value] | None = None
        self._item = functools.cache(item)
        if self.size <= SHORT:  # At once, or a long series of blocks would recurse too deep.
            self.items()

    def at(self, index: Value | int) -> Value:
        return self._item(self.expressions.index(index))

    def items(self) -> list[Value]:
        return [self.at(i) for i in range(self.size)]


def constant(expressions: Expressions, numbers: np.ndarray) -> Lazy:
    kind = numbers.dtype.kind
    flat: np.ndarray = numbers.astype(TYPES[kind]).ravel()
    item = functools.partial(expressions.lookup, flat)
    array = Lazy(expressions, numbers.shape, kind, Stage.CONSTANT, item)
    array.numbers = flat
    return array


def listed(expressions: Expressions, shape: tuple[int, ...], items: Sequence[Value]) -> Lazy:
    """An array of a few given values."""

    def item(index: Value) -> Value:
        if index.is_constant:
            return items[index.detail]
        return chosen(expressions, index, items)

    return Lazy(expressions, shape, items[0].kind, max(x.stage for x in items), item)


def chosen(expressions: Expressions, index: Value, items: Sequence[Value]) -> Value:
    found = items[0]
    for i, item in enumerate(items[1:], 1):
        found = expressions.apply("select", expressions.apply("eq", index, i), item, found)
    return found


def mapped(rule: Callable[..., Value], kind: str, *arrays: Lazy) -> Lazy:
    """A rule for single values, on each item of arrays that broadcast together."""
    shape = np.broadcast_shapes(*(array.shape for array in arrays))
    spread = [
        a if a.shape == shape else taken([a], np.broadcast_to(places_of(a), shape)) for a in arrays
    ]
    stage = max(array.stage for array in arrays)
    expressions = arrays[0].expressions
    return Lazy(expressions, shape, kind, stage, lambda i: rule(*(a.at(i) for a in spread)))


def applied(name: str, *arrays: Lazy) -> Lazy:
    """One of the `OPERATIONS`, on each item."""
    expressions, kind = arrays[0].expressions, arrays[-1].kind
    numbers = [a.numbers.reshape(a.shape) for a in arrays if a.numbers is not None]
    if len(numbers) == len(arrays):
        return constant(expressions, operations.evaluate(name, *numbers))
    kind = operations.OPERATIONS[kind][name].kind or kind
    array = mapped(functools.partial(expressions.apply, name), kind, *arrays)
    is_worth_keeping = name in operations.COSTLY and array.size > SHORT
    return kept(array) if is_worth_keeping and array.stage <= Stage.KNOBS else array


def kept(array: Lazy) -> Lazy:
    """The same floats, worked out once into a buffer."""
    expressions = array.expressions
    item = functools.partial(expressions.buffered, expressions.buffer(array.size, array.at))
    return Lazy(expressions, array.shape, "f", array.stage, item)


def places_of(array: Lazy) -> np.ndarray:
    return np.arange(array.size, dtype=np.int32).reshape(array.shape)


def taken(sources: Sequence[Lazy], places: np.ndarray) -> Lazy:
    """The items at `places`, which count on from one of the sources to the next."""
    expressions, kind = sources[0].expressions, sources[0].kind
    numbers = [source.numbers for source in sources if source.numbers is not None]
    if len(numbers) == len(sources):
        return constant(expressions, np.concatenate(numbers)[places, ...])
    views = [source.view or (source, places_of(source).ravel()) for source in sources]
    bases = list({id(base): base for base, _ in views}.values())
    inner = np.concatenate([own for _, own in views])[places.ravel()]
    owners = np.concatenate([np.full(len(own), bases.index(b), np.int32) for b, own in views])
    owners = owners[places.ravel()]
    used = np.unique(owners).tolist()

    def item(index: Value) -> Value:
        if index.is_constant:
            return bases[owners[index.detail]].at(int(inner[index.detail]))
        # Every source is read, so each needs a place within it.
        items = [bases[k].at(expressions.lookup(inner * (owners == k), index)) for k in used]
        ranks = np.searchsorted(used, owners).astype(np.int32)
        return chosen(expressions, expressions.lookup(ranks, index), items)

    stage = max((bases[k].stage for k in used), default=Stage.CONSTANT)
    array = Lazy(expressions, places.shape, kind, stage, item)
    array.view = (bases[used[0]], inner) if len(used) == 1 else None
    return array


def reduced(name: str, array: Lazy, axes: Sequence[int]) -> Lazy:
    """Returns the array with the items along some axes joined by one of the `OPERATIONS`."""
    expressions, count = array.expressions, math.prod(array.shape[axis] for axis in axes)
    places = np.moveaxis(places_of(array), axes, range(-len(axes), 0))
    rows, shape = taken([array], places), places.shape[: places.ndim - len(axes)]
    if not count:
        return constant(expressions, np.full(shape, name in ("mul", "and"), TYPES[array.kind]))

    def item(row: Value) -> Value:
        def term(k: Value | int) -> Value:
            return rows.at(expressions.apply("add", expressions.apply("mul", row, count), k))

        if count > SHORT:
            return expressions.reduce(name, count, term)
        return functools.reduce(functools.partial(expressions.apply, name), map(term, range(count)))

    return Lazy(expressions, shape, array.kind, array.stage, item)


def updated(array: Lazy, index: Value, new: Value) -> Lazy:
    """Returns the array with one item changed."""
    expressions = array.expressions

    def item(i: Value) -> Value:
        return expressions.apply("select", expressions.apply("eq", i, index), new, array.at(i))

    stage = max(array.stage, index.stage, new.stage)
    result = Lazy(expressions, array.shape, array.kind, stage, item)
    result.update = array, index, new
    return result
