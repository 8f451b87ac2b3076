"""The operations on single numbers: what each one gives, and how C and JavaScript write it.

A number's kind is "f" for a float, "i" for a 32-bit integer that wraps round, or "b" for a truth.
The helper functions that the forms call are in each language's template.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

TYPES = {"f": np.float32, "i": np.int32, "b": np.bool_}


class Operation(NamedTuple):
    """`kind` is that of the result, or None if it is that of the last operand."""

    evaluate: Callable[..., Any]
    c: str
    javascript: str
    kind: str | None = None


def _infix(evaluate: Callable[..., Any], sign: str, kind: str | None = None) -> Operation:
    return Operation(evaluate, f"{{0}} {sign} {{1}}", f"{{0}} {sign} {{1}}", kind)


def _library(name: str, evaluate: Any) -> Operation:
    operands = ", ".join(["{}"] * evaluate.nin)
    return Operation(evaluate, f"{name}f({operands})", f"Math.{name}({operands})")


def _truncated(x: np.ndarray) -> np.ndarray:
    return np.where(np.abs(x) < 2.0**31, x, 0).astype(np.int32)


# A table of these is worked out once and kept, and not again for each of its readers.
COSTLY = {
    "acos": np.arccos,
    "asin": np.arcsin,
    "asinh": np.arcsinh,
    "atan": np.arctan,
    "atan2": np.arctan2,
    "atanh": np.arctanh,
    "cbrt": np.cbrt,
    "cos": np.cos,
    "cosh": np.cosh,
    "exp": np.exp,
    "expm1": np.expm1,
    "log": np.log,
    "log1p": np.log1p,
    "pow": np.power,
    "sin": np.sin,
    "sinh": np.sinh,
    "tan": np.tan,
    "tanh": np.tanh,
}
_ANY_KIND = {
    "lt": _infix(np.less, "<", "b"),
    "le": _infix(np.less_equal, "<=", "b"),
    "gt": _infix(np.greater, ">", "b"),
    "ge": _infix(np.greater_equal, ">=", "b"),
    "eq": _infix(np.equal, "==", "b"),
    "ne": _infix(np.not_equal, "!=", "b"),
    "min": Operation(np.minimum, "{0} < {1} ? {0} : {1}", "{0} < {1} ? {0} : {1}"),
    "max": Operation(np.maximum, "{0} > {1} ? {0} : {1}", "{0} > {1} ? {0} : {1}"),
    "select": Operation(np.where, "{0} ? {1} : {2}", "{0} ? {1} : {2}"),
}
_BITS = {
    "and": _infix(np.bitwise_and, "&"),
    "or": _infix(np.bitwise_or, "|"),
    "xor": _infix(np.bitwise_xor, "^"),
    "to_f": Operation(np.float32, "(float){0}", "+{0}", "f"),
}
_FLOATS = {
    "add": _infix(np.add, "+"),
    "sub": _infix(np.subtract, "-"),
    "mul": _infix(np.multiply, "*"),
    "div": _infix(np.divide, "/"),
    "neg": Operation(np.negative, "-{0}", "-{0}"),
    "rem": Operation(np.fmod, "fmodf({0}, {1})", "{0} % {1}"),
    "abs": Operation(np.abs, "fabsf({0})", "Math.abs({0})"),
    "ceil": _library("ceil", np.ceil),
    "floor": _library("floor", np.floor),
    "sqrt": _library("sqrt", np.sqrt),
    "to_i": Operation(_truncated, "truncated({0})", "{0} | 0", "i"),
} | {name: _library(name, evaluate) for name, evaluate in COSTLY.items()}
_OWN_IN_C = {
    "exp": "exp_less({0}, 0)",
    "expm1": "exp_less({0}, 1)",
    "log": "natural_log({0})",
    "log1p": "log_of_one_plus({0})",
}
_FLOATS |= {name: _FLOATS[name]._replace(c=form) for name, form in _OWN_IN_C.items()}
_INTEGERS = {
    "add": Operation(np.add, "sum({0}, {1})", "({0} + {1}) | 0"),
    "sub": Operation(np.subtract, "difference({0}, {1})", "({0} - {1}) | 0"),
    "mul": Operation(np.multiply, "product({0}, {1})", "Math.imul({0}, {1})"),
    "div": Operation(
        lambda a, b: (a - np.fmod(a, b)) // b, "quotient({0}, {1})", "({0} / {1}) | 0"
    ),
    "neg": Operation(np.negative, "difference(0, {0})", "-{0} | 0"),
    "rem": Operation(np.fmod, "left_over({0}, {1})", "({0} % {1}) | 0"),
    "abs": Operation(np.abs, "{0} < 0 ? difference(0, {0}) : {0}", "Math.abs({0}) | 0"),
    "not": Operation(np.invert, "~{0}", "~{0}"),
}
_TRUTHS = {
    "not": Operation(np.logical_not, "!{0}", "!{0}"),
    "to_i": Operation(np.int32, "{0}", "+{0}", "i"),
}
# By the kind of the last operand, and then by JAX's name for the operation.
OPERATIONS = {
    "f": _ANY_KIND | _FLOATS,
    "i": _ANY_KIND | _BITS | _INTEGERS,
    "b": _ANY_KIND | _BITS | _TRUTHS,
}


def evaluate(name: str, *operands: np.ndarray) -> np.ndarray:
    """Applies an operation to arrays of numbers, with the rounding that JAX has."""
    kind = operands[-1].dtype.kind
    operation = OPERATIONS[kind][name]
    with np.errstate(all="ignore"):
        return np.asarray(operation.evaluate(*operands), TYPES[operation.kind or kind])
