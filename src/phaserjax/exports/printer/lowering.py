"""Turns each operation of a traced JAX function into `Lazy` arrays of single values."""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from jax.extend.core import ClosedJaxpr

from phaserjax.engines import jaxprs
from phaserjax.errors import PhaserError
from phaserjax.exports.printer import complex_pairs, indexing, lazy_arrays
from phaserjax.exports.printer.complex_pairs import Complex
from phaserjax.exports.printer.expressions import Expressions
from phaserjax.exports.printer.lazy_arrays import Lazy, applied
from phaserjax.exports.printer.operations import OPERATIONS

_TYPES = ("float32", "int32", "bool", "complex64")
_MOST_TURNS = 64  # Of a loop within a step, each of which is written out.
_REDUCTIONS = {f"reduce_{name}": name for name in ("min", "max", "and", "or")}
_REDUCTIONS |= {"reduce_sum": "add", "reduce_prod": "mul"}


def lower(expressions: Expressions, closed: ClosedJaxpr, inputs: Sequence[Any]) -> list[Any]:
    """The function's outputs, or an error that names an operation which cannot be printed."""
    constant = functools.partial(_constant, expressions)
    return jaxprs.run(closed, inputs, functools.partial(_apply, expressions), constant)


def _constant(expressions: Expressions, numbers: np.ndarray) -> Lazy | Complex:
    if numbers.dtype.kind == "c":
        return Complex(
            *(lazy_arrays.constant(expressions, x) for x in (numbers.real, numbers.imag))
        )
    if numbers.dtype.kind not in "fb":  # Any use of an odd type is refused later, and by name.
        numbers = numbers.astype(np.int32)
    return lazy_arrays.constant(expressions, numbers)


def _apply(expressions: Expressions, equation: Any, operands: list[Any]) -> Sequence[Any]:
    name = equation.primitive.name
    types = [str(x.aval.dtype) for x in (*equation.invars, *equation.outvars)]
    if odd := [own for own in types if own not in _TYPES]:
        raise _refusal(f"the operation {name} on numbers of the type {odd[0]}")
    results: Sequence[Any] | None
    if "complex64" in types:
        results = complex_pairs.apply(equation, operands)
    else:
        results = _on_real_numbers(expressions, equation, operands)
    numbers = [_numbers(x) for x in operands]
    if results is None and not equation.effects and all(x is not None for x in numbers):
        results = [_constant(expressions, y) for y in jaxprs.worked_out(equation, numbers)]
    if results is None:
        raise _refusal(f"the operation {name}")
    return results


def _on_real_numbers(
    expressions: Expressions, equation: Any, operands: list[Lazy]
) -> Sequence[Lazy] | None:
    name, settings = equation.primitive.name, equation.params
    if operands and name in OPERATIONS[operands[-1].kind]:
        return [applied(name, *operands)]
    if name in _REDUCTIONS:
        return [lazy_arrays.reduced(_REDUCTIONS[name], operands[0], settings["axes"])]
    if name in _COMPOSITES:
        return [_COMPOSITES[name](*operands)]
    match name:
        case "convert_element_type":
            return [_converted(operands[0], np.dtype(settings["new_dtype"]).kind)]
        case "integer_pow":
            return [_power(operands[0], settings["y"])]
        case "round":
            return [_rounded(operands[0], to_even=settings["rounding_method"] == 1)]
        case "dot_general" if not settings["dimension_numbers"][1][0]:
            return [_dot(operands[0], operands[1], settings["dimension_numbers"][0])]
        case "cond":
            results = [lower(expressions, own, operands[1:]) for own in settings["branches"]]
            return [_selected(operands[0], *cases) for cases in zip(*results)]
        case "scan" if 0 < settings["length"] <= _MOST_TURNS and "num_carry" in settings:
            return _unrolled(expressions, equation, operands)
    return indexing.apply(equation, operands)


def _like(x: Lazy, number: float) -> Lazy:
    return lazy_arrays.constant(x.expressions, np.asarray(number, f"{x.kind}4"))


def _converted(x: Lazy, kind: str) -> Lazy:
    if kind == x.kind:
        return x
    return applied("ne", x, _like(x, 0)) if kind == "b" else applied(f"to_{kind}", x)


def _selected(which: Lazy, first: Lazy, *later: Lazy) -> Lazy:
    for i, case in enumerate(later, 1):
        is_chosen = which if which.kind == "b" else applied("eq", which, _like(which, i))
        first = applied("select", is_chosen, case, first)
    return first


def _inverse(x: Lazy) -> Lazy:
    return applied("div", _like(x, 1), x)


def _sign(x: Lazy) -> Lazy:
    above, below = (_converted(applied(name, x, _like(x, 0)), x.kind) for name in ("gt", "lt"))
    return applied("sub", above, below)


def _power(x: Lazy, exponent: int) -> Lazy:
    if exponent < 0:
        return _inverse(_power(x, -exponent))
    if exponent == 0:
        return lazy_arrays.constant(x.expressions, np.ones(x.shape, f"{x.kind}4"))
    half = _power(x, exponent // 2)
    even = applied("mul", half, half)
    return applied("mul", even, x) if exponent % 2 else even


def _rounded(x: Lazy, *, to_even: bool) -> Lazy:
    """JavaScript's own rounding takes a half upwards, which neither of JAX's does."""
    size = applied("abs", x)
    whole = applied("floor", size)
    part, half = applied("sub", size, whole), _like(x, 0.5)
    goes_up = applied("ge", part, half)
    if to_even:
        is_odd = _converted(applied("rem", whole, _like(x, 2)), "b")
        goes_up = applied("and", goes_up, applied("or", applied("gt", part, half), is_odd))
    return applied("mul", _sign(x), applied("add", whole, _converted(goes_up, "f")))


def _dot(a: Lazy, b: Lazy, axes: tuple[Sequence[int], Sequence[int]]) -> Lazy:
    count = len(axes[0])
    left, right = (
        np.moveaxis(lazy_arrays.places_of(x), own, range(-count, 0)) for x, own in zip((a, b), axes)
    )
    left = np.expand_dims(left, tuple(left.ndim - count + k for k in range(right.ndim - count)))
    products = applied("mul", lazy_arrays.taken([a], left), lazy_arrays.taken([b], right))
    return lazy_arrays.reduced("add", products, range(left.ndim - count, left.ndim))


def _unrolled(expressions: Expressions, equation: Any, operands: list[Lazy]) -> list[Lazy]:
    settings = equation.params
    fixed, carried = settings["num_consts"], settings["num_carry"]
    carry, inputs, rows = operands[fixed : fixed + carried], operands[fixed + carried :], {}
    for turn in sorted(range(settings["length"]), reverse=settings["reverse"]):
        own = [lazy_arrays.taken([x], lazy_arrays.places_of(x)[turn, ...]) for x in inputs]
        results = lower(expressions, settings["jaxpr"], [*operands[:fixed], *carry, *own])
        carry, rows[turn] = results[:carried], results[carried:]
    columns = zip(*(rows[turn] for turn in sorted(rows)))
    places = [jaxprs.numbered([y.aval.shape])[0] for y in equation.outvars[carried:]]
    return [*carry, *map(lazy_arrays.taken, columns, places)]


def _numbers(x: Lazy | Complex) -> Any:
    """Returns a value's numbers, or None unless it is constant."""
    if isinstance(x, Lazy):
        return None if x.numbers is None else x.numbers.reshape(x.shape)
    real, imag = map(_numbers, x)
    return None if real is None or imag is None else np.asarray(real + 1j * imag, np.complex64)


def _refusal(what: str) -> PhaserError:
    return PhaserError(
        f"A block uses {what}, which the export cannot write. Keep its step to arithmetic, "
        "indexing and short loops of a fixed length, in float32 and int32."
    )


_COMPOSITES: dict[str, Callable[..., Lazy]] = {
    "add_any": functools.partial(applied, "add"),
    "clamp": lambda low, x, high: applied("min", applied("max", x, low), high),
    "copy": lambda x: x,
    "exp2": lambda x: applied("pow", _like(x, 2), x),
    "is_finite": lambda x: applied("lt", applied("abs", x), _like(x, np.inf)),
    "logistic": lambda x: _inverse(applied("add", _like(x, 1), applied("exp", applied("neg", x)))),
    "rsqrt": lambda x: _inverse(applied("sqrt", x)),
    "select_n": _selected,
    "sign": _sign,
    "square": lambda x: applied("mul", x, x),
    "stop_gradient": lambda x: x,
}
