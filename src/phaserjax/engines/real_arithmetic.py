"""Rewrites a function of complex numbers into real arithmetic, for speed.

On a CPU, XLA vectorises neither complex arithmetic nor sines. Here each complex array is a pair of
real ones, and each sine a polynomial. An operation that has no rule is left as it is.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from numpy.polynomial import Chebyshev, Polynomial

from phaserjax.arrays import Array
from phaserjax.engines import jaxprs

_LINEAR = (*jaxprs.MOVES, "add", "add_any", "sub", "neg", "reduce_sum", "copy")


class Pair(NamedTuple):
    """A complex array. Either part is None where it is sure to be 0."""

    real: Array
    imag: Array


def _series(function: Callable[[np.ndarray], np.ndarray], degree: int) -> np.ndarray:
    """Returns the polynomial of a function of the square of an angle in turns, within half a turn
    of 0."""
    nearest = Chebyshev.interpolate(lambda s: function(np.sqrt(s)), degree, domain=[0, 0.25])
    return nearest.convert(kind=Polynomial).coef[::-1].astype(np.float32)


_COSINE = _series(lambda turns: np.cos(2 * np.pi * turns), 6)
_SINE = _series(lambda turns: np.sin(2 * np.pi * turns) / turns, 5)


def rewritten(function: Callable[..., Any]) -> Callable[..., Any]:
    """The same function to within 1e-6. Its arguments must hold all that is traced in it."""

    def run(*arguments: Any) -> Any:
        traced, shapes = jax.make_jaxpr(function, return_shape=True)(*arguments)
        inputs = [_split(x) for x in jax.tree.leaves(arguments)]
        outputs = jaxprs.run(traced, inputs, _apply, _split)
        return jax.tree.unflatten(jax.tree.structure(shapes), map(_joined, outputs))

    return run


def _split(x: Array) -> Any:
    if not jnp.iscomplexobj(x):
        return x
    if isinstance(x, np.ndarray) and x.any():
        return Pair(*(part if part.any() else None for part in (x.real, x.imag)))
    return Pair(x.real, x.imag)


def _filled(z: Pair) -> Pair:
    zeros = jnp.zeros_like(z.imag if z.real is None else z.real)
    return Pair(*(zeros if part is None else part for part in z))


def _joined(x: Any) -> Array:
    return jax.lax.complex(*_filled(x)) if isinstance(x, Pair) else x


def _apply(equation: Any, operands: list[Any]) -> Sequence[Any]:
    result = _by_rule(equation, operands)
    if result is None:
        results = equation.primitive.bind(*map(_joined, operands), **equation.params)
        return list(map(_split, results if equation.primitive.multiple_results else [results]))
    shape = equation.outvars[0].aval.shape
    return [jax.tree.map(lambda part: jnp.broadcast_to(part, shape), result)]


def _by_rule(equation: Any, operands: list[Any]) -> Any:
    name, gives_complex = equation.primitive.name, equation.outvars[0].aval.dtype.kind == "c"
    match name, operands:
        case "complex", [real, imag]:
            return Pair(real, imag)
        case "convert_element_type", [x] if gives_complex:
            return x if isinstance(x, Pair) else Pair(jnp.asarray(x, jnp.float32), None)
        case "real" | "imag", [Pair() as z]:
            return getattr(_filled(z), name)
        case "conj", [Pair() as z]:
            return Pair(z.real, _negated(z.imag))
        case "add" | "sub", [Pair() as z, Pair() as w]:
            return Pair(*map(_sum, z, w if name == "add" else map(_negated, w)))
        case "mul", [Pair() as z, Pair() as w]:
            return _product(z, w)
        case "div", [Pair() as z, Pair() as w]:
            return _product(z, _inverse(w))
        case "exp", [Pair() as z] if z.imag is not None:
            size = None if z.real is None else Pair(jnp.exp(z.real), None)
            return _product(size, _turn(z.imag)) if size else _turn(z.imag)
        case "cos" | "sin", [x] if not gives_complex:
            return _turn(x)[name == "sin"]
    if name in _LINEAR and gives_complex and not equation.primitive.multiple_results:
        parts = zip(*(operands if len(operands) == 1 else map(_filled, operands)))
        bind = equation.primitive.bind
        return Pair(*(None if own[0] is None else bind(*own, **equation.params) for own in parts))
    return None


def _negated(x: Array) -> Array:
    return None if x is None else -x


def _sum(x: Array, y: Array) -> Array:
    return y if x is None else x if y is None else x + y


def _times(x: Array, y: Array) -> Array:
    return None if x is None or y is None else x * y


def _product(z: Pair, w: Pair) -> Pair:
    real = _sum(_times(z.real, w.real), _negated(_times(z.imag, w.imag)))
    return Pair(real, _sum(_times(z.real, w.imag), _times(z.imag, w.real)))


def _inverse(z: Pair) -> Pair:
    if z.imag is None:
        return Pair(1 / z.real, None)
    scale = 1 / _sum(_times(z.real, z.real), z.imag * z.imag)
    return Pair(_times(z.real, scale), -z.imag * scale)


def _turn(radians: Array) -> Pair:
    """Returns the cosine and the sine of an angle."""
    turns = radians * np.float32(0.5 / np.pi)
    turns = turns - jnp.floor(turns + 0.5)
    square = turns * turns
    return Pair(_horner(_COSINE, square), turns * _horner(_SINE, square))


def _horner(coefficients: np.ndarray, x: Array) -> Array:
    total = coefficients[0]
    for coefficient in coefficients[1:]:
        total = total * x + coefficient
    return total
