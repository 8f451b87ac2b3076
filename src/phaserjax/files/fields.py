"""The strict checks that every part of model.json gets. Each error names the part."""

import difflib
from collections.abc import Iterable
from typing import Any

import numpy as np

from phaserjax import limits
from phaserjax.errors import PhaserError, check_integer, check_number

LABELS = ("name", "author", "note")
LARGE = (-1e12, 1e12)  # The range of a number that has none of its own. Its square fits float32.


def check_names(value: Any, names: Iterable[str], what: str) -> None:
    """Raises unless `value` is an object with all of these fields and no other."""
    names = list(names)
    if not isinstance(value, dict):
        raise PhaserError(f"{what} is {value!r:.60}; use an object with {', '.join(names)}.")
    if missing := [name for name in names if name not in value]:
        raise PhaserError(f'{what} is missing the field "{missing[0]}". Put it back, or fit again.')
    if unknown := [name for name in value if name not in names]:
        hint = "".join(
            f', or edit "{name}"' for name in difflib.get_close_matches(unknown[0], names, 1)
        )
        raise PhaserError(f"{what} has an unknown field, {unknown[0]!r:.60}. Remove it{hint}.")


def items(name: str, value: Any, lengths: tuple[int, int], what: str = "a list") -> list[Any]:
    if not isinstance(value, list):
        raise PhaserError(f"{name} is {value!r:.60}; use {what}.")
    check_integer(f"the length of {name}", len(value), *lengths)
    return value


def numbers(
    name: str, value: Any, lengths: tuple[int, int], span: tuple[float, float] = LARGE
) -> np.ndarray:
    given = items(name, value, lengths, "a list of numbers")
    return np.array([check_number(f"{name}[{i}]", x, *span) for i, x in enumerate(given)])


def boolean(name: str, value: Any) -> bool:
    if not isinstance(value, bool):
        raise PhaserError(f"{name} is {value!r:.60}; use true or false.")
    return value


def label(name: str, value: Any) -> str:
    """A user's own text, which may be anything that can be written as UTF-8."""
    check_integer(f"the length of {name}", len(word(name, value)), 0, limits.LABEL_LENGTH)
    if value.encode(errors="replace").decode() != value:
        raise PhaserError(f"{name} has half of a character in it. Type it again.")
    return value


def word(name: str, value: Any) -> str:
    if not isinstance(value, str):
        raise PhaserError(f"{name} is {value!r:.60}; use text, in quotation marks.")
    return value
