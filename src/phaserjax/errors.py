"""The package's exception and warning, and the checks that raise them."""

import math
import numbers
from collections.abc import Sequence
from typing import Any


class PhaserError(ValueError):
    """Bad audio, a bad setting or a bad file. The message names the cause and the remedy.

    Examples:
        >>> try:
        ...     phaserjax.load("small-stone").with_knobs(mix=2)
        ... except phaserjax.PhaserError as error:
        ...     print(str(error).split()[0])
        mix
    """


class PhaserWarning(UserWarning):
    """The result is usable, but not quite what was asked for.

    Examples:
        >>> import warnings
        >>> with warnings.catch_warnings(record=True, action="always") as caught:
        ...     graph = phaserjax.load("small-stone").with_knobs(stereo_phase=0.25).graph()
        >>> caught[0].category is phaserjax.PhaserWarning
        True
    """


def check_number(name: str, value: Any, low: float, high: float) -> float:
    """Returns `value` as a float, or raises unless it is a number from `low` to `high`."""
    return float(_check(name, value, low, high, numbers.Real, "a number"))


def check_integer(name: str, value: Any, low: int, high: int) -> int:
    """Returns `value` as an int, or raises unless it is a whole number from `low` to `high`."""
    if isinstance(value, float) and math.isfinite(value) and value.is_integer():
        value = int(value)
    return int(_check(name, value, low, high, numbers.Integral, "a whole number"))


def check_choice(name: str, value: Any, choices: Sequence[str]) -> str:
    """Returns `value`, or raises unless it is one of `choices`."""
    if not isinstance(value, str) or value not in choices:
        raise PhaserError(f"{name} is {value!r:.60}; use one of: {', '.join(choices)}.")
    return value


def _check(name: str, value: Any, low: float, high: float, kind: type, noun: str) -> Any:
    if getattr(value, "shape", None) == ():
        value = value.item()
    is_kind = isinstance(value, kind) and not isinstance(value, bool)
    if not (is_kind and low <= value <= high):
        raise PhaserError(f"{name} is {value!r:.60}; use {noun} from {low:.10g} to {high:.10g}.")
    return value
