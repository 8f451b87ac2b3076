"""Complex arithmetic on pairs of real arrays. A captured pedal's pots need a filter's gain."""

import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from phaserjax.files.export import jaxprs
from phaserjax.files.export.printer import indexing, lazy_arrays
from phaserjax.files.export.printer.lazy_arrays import Lazy, applied

_add, _sub, _mul = (functools.partial(applied, name) for name in ("add", "sub", "mul"))


class Pair(NamedTuple):
    real: Lazy
    imag: Lazy


def apply(equation: Any, operands: list[Any]) -> Sequence[Lazy | Pair] | None:
    """The results of an operation that takes or gives complex numbers; None if it has no rule."""
    name = equation.primitive.name
    if name == "complex":
        return [Pair(*operands)]
    pairs = [_as_pair(x) for x in operands]
    if name in jaxprs.MOVES:
        return list(map(Pair, *(indexing.moved(equation, parts) for parts in zip(*pairs))))
    match name, pairs:
        case "convert_element_type", [z]:
            return [z if equation.outvars[0].aval.dtype.kind == "c" else z.real]
        case "real" | "imag", [z]:
            return [getattr(z, name)]
        case "abs", [z]:
            return [applied("sqrt", _squared_size(z))]
        case "conj", [z]:
            return [_conjugate(z)]
        case "add" | "sub" | "neg", _:
            return [Pair(*(applied(name, *parts) for parts in zip(*pairs)))]
        case "mul", [z, w]:
            return [_product(z, w)]
        case "div", [z, w]:
            top = _product(z, _conjugate(w))
            return [Pair(*(applied("div", part, _squared_size(w)) for part in top))]
    return None


def _as_pair(x: Lazy | Pair) -> Pair:
    if isinstance(x, Pair):
        return x
    real = x if x.kind == "f" else applied("to_f", x)
    return Pair(real, lazy_arrays.constant(x.expressions, np.zeros(x.shape)))


def _conjugate(z: Pair) -> Pair:
    return Pair(z.real, applied("neg", z.imag))


def _product(z: Pair, w: Pair) -> Pair:
    real = _sub(_mul(z.real, w.real), _mul(z.imag, w.imag))
    return Pair(real, _add(_mul(z.real, w.imag), _mul(z.imag, w.real)))


def _squared_size(z: Pair) -> Lazy:
    return _add(_mul(z.real, z.real), _mul(z.imag, z.imag))
