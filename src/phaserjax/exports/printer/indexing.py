"""The operations that read or write an array by index, or only rearrange it."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from phaserjax.engines import jaxprs
from phaserjax.exports.printer import lazy_arrays
from phaserjax.exports.printer.expressions import Value
from phaserjax.exports.printer.lazy_arrays import SHORT, Lazy


def apply(equation: Any, operands: list[Lazy]) -> list[Lazy] | None:
    """Returns the results of an indexing operation, or None if the equation is no such thing."""
    name = equation.primitive.name
    if name in jaxprs.MOVES:
        return moved(equation, operands)
    if name == "dynamic_slice":
        return [_sliced(operands[0], operands[1:], equation.outvars[0].aval.shape)]
    if name == "dynamic_update_slice":
        return [_overwritten(operands[0], operands[1], operands[2:])]
    if name == "gather":
        return _gathered(equation, *operands)
    if name in ("scatter", "scatter-add"):
        return _scattered(equation, *operands)
    return None


def moved(equation: Any, operands: Sequence[Lazy]) -> list[Lazy]:
    places, shape = jaxprs.numbered([x.shape for x in operands]), equation.outvars[0].aval.shape
    # The commonest need no help from JAX, which would compile each.
    if equation.primitive.name == "squeeze":
        results = [places[0].reshape(shape)]
    elif equation.primitive.name == "concatenate":
        results = [np.concatenate(places, equation.params["dimension"])]
    elif equation.primitive.name == "slice" and not equation.params["strides"]:
        ends = equation.params["start_indices"], equation.params["limit_indices"]
        results = [places[0][tuple(map(slice, *ends))]]
    elif len(operands) == 1 == operands[0].size == len(equation.outvars):
        results = [np.zeros(shape, np.int32)]
    else:
        results = jaxprs.worked_out(equation, places)
    return [lazy_arrays.taken(operands, own) for own in results]


def _window(array: Lazy, starts: Sequence[Lazy], shape: Sequence[int]) -> tuple[Value, np.ndarray]:
    """The index at which a slice begins, and how far from there each of its items is. As in JAX, a
    slice that would reach beyond the array is moved back within it."""
    e, first = array.expressions, array.expressions.index(0)
    for start, length, size in zip(starts, array.shape, shape):
        held = e.apply("min", e.apply("max", start.at(0), 0), length - size)
        first = e.apply("add", e.apply("mul", first, length), held)
    offsets = np.ravel_multi_index(tuple(np.indices(shape)), array.shape)
    return first, np.ravel(offsets).astype(np.int32)


def _sliced(array: Lazy, starts: Sequence[Lazy], shape: tuple[int, ...]) -> Lazy:
    e, (first, offsets) = array.expressions, _window(array, starts, shape)

    def item(index: Value) -> Value:
        return array.at(e.apply("add", first, e.lookup(offsets, index)))

    return Lazy(e, shape, array.kind, max(array.stage, first.stage), item)


def _overwritten(array: Lazy, new: Lazy, starts: Sequence[Lazy]) -> Lazy:
    e, (first, offsets) = array.expressions, _window(array, starts, new.shape)
    for offset, item in zip(offsets.tolist(), new.items()):
        array = lazy_arrays.updated(array, e.apply("add", first, offset), item)
    return array


def _gathered(equation: Any, array: Lazy, indices: Lazy) -> list[Lazy] | None:
    if indices.numbers is not None:
        places = [lazy_arrays.places_of(array), indices.numbers.reshape(indices.shape)]
        found = jaxprs.worked_out(equation, places)[0]
        return [lazy_arrays.taken([array], found.clip(0, array.size - 1))]
    if tuple(equation.params["slice_sizes"]) != (1,):
        return None
    e, shape = array.expressions, equation.outvars[0].aval.shape

    def item(index: Value) -> Value:
        return array.at(e.apply("min", e.apply("max", indices.at(index), 0), array.size - 1))

    return [Lazy(e, shape, array.kind, max(array.stage, indices.stage), item)]


def _scattered(equation: Any, array: Lazy, indices: Lazy, new: Lazy) -> list[Lazy] | None:
    e, adds = array.expressions, equation.primitive.name == "scatter-add"
    is_one_by_one = len(array.shape) == 1 and indices.size == new.size <= SHORT
    if not is_one_by_one:
        if adds or indices.numbers is None:
            return None
        old, later = jaxprs.numbered([array.shape, new.shape])
        places = jaxprs.worked_out(equation, [old, indices.numbers.reshape(indices.shape), later])
        return [lazy_arrays.taken([array, new], places[0])]
    for index, item in zip(indices.items(), new.items()):
        held = e.apply("min", e.apply("max", index, 0), array.size - 1)
        item = e.apply("add", array.at(held), item) if adds else item
        item = e.apply("select", e.apply("eq", held, index), item, array.at(held))
        array = lazy_arrays.updated(array, held, item)  # One that is out of range is dropped.
    return [array]
