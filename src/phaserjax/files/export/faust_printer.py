"""Prints a traced JAX function of scalars as Faust definitions, one for each operation.

What does not depend on the function's inputs is worked out here. An operation that only moves data
is run on an array of indices, and so needs no rule of its own.
"""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Primitive
from jax.interpreters import ad

from phaserjax.errors import PhaserError
from phaserjax.files.export import jaxprs

_INFIX = {"add": "+", "add_any": "+", "sub": "-", "mul": "*", "div": "/", "and": "&", "or": "|"}
_INFIX |= {"lt": "<", "le": "<=", "gt": ">", "ge": ">=", "eq": "==", "ne": "!="}
_FORMS = {name: f"{{0}} {sign} {{1}}" for name, sign in _INFIX.items()}
_FORMS |= {
    name: f"{name}({{0}})" for name in "abs ceil cos exp floor log sin sqrt tan atan".split()
}
_FORMS |= {name: f"{name}({{0}}, {{1}})" for name in ("min", "max", "pow")}
_FORMS |= {
    "neg": "0 - {0}",
    "not": "1 - {0}",
    "square": "{0} * {0}",
    "sign": "float({0} > 0) - float({0} < 0)",
    "tanh": "ma.tanh({0})",
    "logistic": "1 / (1 + exp(0 - {0}))",
    "rsqrt": "1 / sqrt({0})",
    "log1p": "log(1 + {0})",
    # Single precision would round exp(x) − 1 for a small x.
    "expm1": "select2(abs({0}) < 0.01, exp({0}) - 1, {0} * (1 + {0} / 2))",
    "select_n": "select2({0}, {1}, {2})",
    "clamp": "max({0}, min({1}, {2}))",
    "stop_gradient": "{0}",
    "copy": "{0}",
    "past": "{0} @ max(0, min({1}, {longest}))",
}

_past = Primitive("past")
_past.def_abstract_eval(lambda signal, samples, longest: signal)
ad.defjvp(_past, None, None)


def past(signal: jax.Array, samples: Any, longest: int) -> jax.Array:
    """A state as it was so many samples ago, up to `longest`. It can only be printed."""
    return _past.bind(signal, jnp.int32(samples), longest=longest)


class Printer:
    """
    Attributes:
        lines: The definitions so far.
    """

    def __init__(self) -> None:
        self.lines: list[str] = []
        self._names: dict[str, str] = {}

    def call(self, function: Callable[..., Sequence[Any]], inputs: Sequence[str]) -> list[str]:
        """The names of a function's outputs, given those of its float inputs."""
        traced = jax.make_jaxpr(function)(*[np.float32(0)] * len(inputs))
        names = [np.array(name, object) for name in inputs]
        return [_spelled(y.item()) for y in jaxprs.run(traced, names, self._apply, np.asarray)]

    def _apply(self, equation: Any, operands: list[np.ndarray]) -> list[np.ndarray]:
        """Each value is an array of numbers or, if it depends on an input, of names."""
        name, settings = equation.primitive.name, equation.params
        if all(operand.dtype != object for operand in operands):
            return jaxprs.worked_out(equation, operands)
        if name in jaxprs.MOVES or (name == "dynamic_slice" and operands[0].dtype == object):
            return _moved(equation, operands)
        if name == "dynamic_slice" and settings["slice_sizes"] == (1,):
            points = ", ".join(f"{x:.9e}" for x in operands[0])
            table = self._define(f"waveform{{{points}}}")
            form = f"{table}, max(0, min({{0}}, {len(operands[0]) - 1})) : rdtable"
            return [self._each(form, operands[1:]).reshape(1)]
        if name == "reduce_sum":
            terms = np.moveaxis(operands[0], settings["axes"], range(len(settings["axes"])))
            terms = terms.reshape(-1, *equation.outvars[0].aval.shape)
            return [self._each(" + ".join(["{}"] * len(terms)), list(terms))]
        if name == "convert_element_type":
            is_whole = np.dtype(settings["new_dtype"]).kind in "iu"
            return [self._each("int({0})" if is_whole else "float({0})", operands)]
        if name == "integer_pow":
            return [self._each(f"{{0}} ^ ({settings['y']})", operands)]
        if name not in _FORMS:
            raise PhaserError(
                f"A block uses the operation {name}, which the export cannot write as Faust. Keep "
                "its step to arithmetic on single numbers."
            )
        return [
            self._each(_FORMS[name].replace("{longest}", str(settings.get("longest"))), operands)
        ]

    def _each(self, form: str, operands: Sequence[np.ndarray]) -> np.ndarray:
        each = np.broadcast(*operands, 0)
        names = [self._define(form.format(*map(_spelled, items))) for items in each]
        return np.array(names, object).reshape(each.shape)

    def _define(self, expression: str) -> str:
        if expression not in self._names:
            self._names[expression] = f"v{len(self._names) + 1}"
            self.lines.append(f"{self._names[expression]} = {expression};")
        return self._names[expression]


def _moved(equation: Any, operands: list[np.ndarray]) -> list[np.ndarray]:
    count = 1 if equation.primitive.name == "dynamic_slice" else len(operands)
    if any(operand.dtype == object for operand in operands[count:]):
        raise PhaserError("A block indexes its state by a signal, which the export cannot write.")
    items = np.concatenate([operand.astype(object).ravel() for operand in operands[:count]])
    places = jaxprs.numbered([operand.shape for operand in operands[:count]])
    moved = jaxprs.worked_out(equation, [*places, *operands[count:]])
    return [items[own.ravel()].reshape(own.shape) for own in moved]


def _spelled(item: Any) -> str:
    if isinstance(item, str):
        return item
    if isinstance(item, bool | int | np.bool_ | np.integer):
        return f"({int(item)})"
    return f"({float(np.clip(item, -3e38, 3e38)):.9e})"
