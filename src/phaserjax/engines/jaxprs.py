"""The walk through a traced function, and the operations that need no rule of their own."""

from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import numpy as np
from jax.extend.core import ClosedJaxpr, Literal

T = TypeVar("T")
# These only move data. Run on an array of indices, they tell where each result comes from.
MOVES = (
    "broadcast_in_dim concatenate pad reshape rev slice split squeeze stack transpose unstack"
).split()
_CALLS = ("jit", "pjit", "closed_call", "custom_jvp_call", "custom_vjp_call")


def run(
    closed: ClosedJaxpr,
    inputs: Sequence[T],
    apply: Callable[[Any, list[T]], Sequence[T]],
    constant: Callable[[np.ndarray], T],
) -> list[T]:
    """A traced function's outputs, in the caller's own form of value. Calls are followed.

    Args:
        apply: Gives an equation's results from its operands.
        constant: Gives the value that stands for an array of numbers.
    """
    jaxpr = closed.jaxpr
    constants = [constant(np.asarray(x)) for x in closed.consts]
    values = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*constants, *inputs]))

    def read(atom: Any) -> T:
        is_literal = isinstance(atom, Literal)
        return constant(np.asarray(atom.val, atom.aval.dtype)) if is_literal else values[atom]

    for equation in jaxpr.eqns:
        operands, settings = list(map(read, equation.invars)), equation.params
        if equation.primitive.name in _CALLS:
            called = settings.get("jaxpr") or settings["call_jaxpr"]
            values.update(zip(equation.outvars, run(called, operands, apply, constant)))
        else:
            values.update(zip(equation.outvars, apply(equation, operands)))
    return list(map(read, jaxpr.outvars))


def worked_out(equation: Any, operands: Sequence[np.ndarray]) -> list[np.ndarray]:
    """An equation's results, for operands that are all numbers."""
    results = equation.primitive.bind(*operands, **equation.params)
    return [np.asarray(x) for x in (results if equation.primitive.multiple_results else [results])]


def numbered(shapes: Sequence[tuple[int, ...]]) -> list[np.ndarray]:
    """Arrays of these shapes, whose items count on from one array to the next."""
    edges = np.cumsum([0, *(int(np.prod(shape)) for shape in shapes)])
    spans = zip(edges, edges[1:], shapes)
    return [np.arange(start, stop, dtype=np.int32).reshape(shape) for start, stop, shape in spans]
