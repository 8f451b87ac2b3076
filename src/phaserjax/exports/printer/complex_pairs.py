"""Complex arithmetic on pairs of real arrays. A captured pedal's pots need a filter's gain."""

import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from phaserjax.engines import jaxprs
from phaserjax.exports.printer import indexing, lazy_arrays
from phaserjax.exports.printer.lazy_arrays import Lazy, applied

_add, _sub, _mul = (functools.partial(applied, name) for name in ("add", "sub", "mul"))


class Complex(NamedTuple):
    real: Lazy
    imag: Lazy


def apply(equation: Any, operands: list[Any]) -> Sequence[Lazy | Complex] | None:
    """The results of an operation that takes or gives complex numbers; None if it has no rule."""
    name = equation.primitive.name
    if name == "complex":
        return [Complex(*operands)]
    pairs = [_as_pair(x) for x in operands]
    if name in jaxprs.MOVES:
        return list(map(Complex, *(indexing.moved(equation, parts) for parts in zip(*pairs))))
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
            return [Complex(*(applied(name, *parts) for parts in zip(*pairs)))]
        case "mul", [z, w]:
            return [_product(z, w)]
        case "div", [z, w]:
            top = _product(z, _conjugate(w))
            return [Complex(*(applied("div", part, _squared_size(w)) for part in top))]
    return None


def _as_pair(x: Lazy | Complex) -> Complex:
    if isinstance(x, Complex):
        return x
    real = x if x.kind == "f" else applied("to_f", x)
    return Complex(real, lazy_arrays.constant(x.expressions, np.zeros(x.shape)))


def _conjugate(z: Complex) -> Complex:
    return Complex(z.real, applied("neg", z.imag))


def _product(z: Complex, w: Complex) -> Complex:
    real = _sub(_mul(z.real, w.real), _mul(z.imag, w.imag))
    return Complex(real, _add(_mul(z.real, w.imag), _mul(z.imag, w.real)))


def _squared_size(z: Complex) -> Lazy:
    return _add(_mul(z.real, z.real), _mul(z.imag, z.imag))
