"""Writes values that have no loops as Faust definitions, one for each operation."""

from collections.abc import Collection, Iterable, Mapping
from typing import NamedTuple

import numpy as np

from phaserjax.exports.printer import statements
from phaserjax.exports.printer.expressions import Expressions, Value

_SIGNS = {"add": "+", "sub": "-", "mul": "*", "div": "/", "and": "&", "or": "|", "xor": "xor"}
_SIGNS |= {"lt": "<", "le": "<=", "gt": ">", "ge": ">=", "eq": "==", "ne": "!="}
_FORMS = {name: f"{{0}} {sign} {{1}}" for name, sign in _SIGNS.items()}
_FORMS |= {
    name: f"{name}({{0}})" for name in "abs acos asin atan ceil cos exp floor sin tan".split()
}
_FORMS |= {name: f"ma.{name}({{0}})" for name in "asinh atanh cbrt cosh sinh tanh".split()}
_FORMS |= {name: f"{name}({{0}}, {{1}})" for name in ("min", "max", "pow", "atan2")}
_FORMS |= {
    "neg": "0 - {0}",
    "not": "1 - {0}",
    "rem": "fmod({0}, {1})",
    "select": "select2({0}, {2}, {1})",
    "to_f": "float({0})",
    "to_i": "int({0})",
    # Faust refuses these two of anything that it cannot tell is positive.
    "log": "log(max({0}, 1e-37))",
    "sqrt": "sqrt(max({0}, 0.0))",
    # Single precision would round the plain forms of these two for a small x.
    "log1p": "select2(abs({0}) < 0.01, log(max(1 + {0}, 1e-37)), {0} * (1 - {0} / 2))",
    "expm1": "select2(abs({0}) < 0.01, exp({0}) - 1, {0} * (1 + {0} / 2))",
    "glided": "glide({0})",
}
_STAGE_LINES = 24
_FOR_INTEGERS = {"div": "int({0} / {1})", "rem": "{0} % {1}", "not": "-1 - {0}"}


class Run(NamedTuple):
    lines: list[str]
    handed: list[str]


def name(value: Value) -> str:
    if value.operation == "variable":
        return value.detail.replace("[", "").replace("]", "")
    return literal(value.detail, value.kind) if value.is_constant else f"v{value.number}"


def literal(number: float, kind: str = "f") -> str:
    text = (
        str(int(number))
        if kind != "f"
        else str(np.float32(np.clip(np.nan_to_num(number), -3e38, 3e38)))
    )
    return f"({text})" if text.startswith("-") else text


def lines(
    expressions: Expressions, roots: Iterable[Value]
) -> tuple[dict[Value, str], dict[int, np.ndarray]]:
    """The definition of each value that the roots need, and the tables that those read."""
    found, tables = {}, {}
    for value in statements.needed(roots, lambda _: True):
        operands = list(map(name, value.operands))
        if value.operation == "lookup":
            tables[value.detail] = table = expressions.tables[value.detail]
            text = f"table{value.detail}, max(0, min({operands[0]}, {len(table) - 1})) : rdtable"
        elif value.operation == "remembered":
            last, longest = value.operands[0].detail
            text = f"{last} @ max(0, min({operands[1]}, {longest}))"
        elif value.operation in _FORMS:
            forms = _FORMS | _FOR_INTEGERS if value.operands[-1].kind == "i" else _FORMS
            text = forms[value.operation].format(*operands)
        else:
            continue
        found[value] = f"{name(value)} = {text};"
    return found, tables


def in_stages(lines: Mapping[Value, str], wanted: Collection[Value]) -> list[Run]:
    """The definitions in short runs, each of which hands on what a later one uses or is `wanted`.

    Faust takes a name for the whole expression behind it, and its time doubles with every few
    levels of those. An argument of a function ends that.
    """
    values, stages = list(lines), []
    for start in range(0, len(values), _STAGE_LINES):
        own, later = values[start : start + _STAGE_LINES], values[start + _STAGE_LINES :]
        used = {*wanted, *(operand for value in later for operand in value.operands)}
        stages.append(Run([lines[x] for x in own], [name(x) for x in own if x in used]))
    return stages
