"""How C and JavaScript differ, beyond their operations."""

import math
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np


class Language(NamedTuple):
    """
    Attributes:
        name: That of its forms in an `Operation`.
        fixed, changing: What declares a variable of each kind.
        member: What comes before one of the channel's arrays.
        suffix, infinity, nan: For the literals of floats.
    """

    name: str
    fixed: Mapping[str, str]
    changing: Mapping[str, str]
    member: str
    suffix: str
    infinity: str
    nan: str

    def literal(self, number: float, kind: str = "f") -> str:
        if kind != "f":
            text = str(int(number))
        elif math.isfinite(number):
            text = str(np.float32(number)) + self.suffix
        else:
            text = self.nan if math.isnan(number) else "-" * (number < 0) + self.infinity
        return f"({text})" if text.startswith("-") else text


_C_TYPES = {"f": "float", "i": "int32_t", "b": "int"}
C = Language(
    "c",
    fixed={kind: f"const {name}" for kind, name in _C_TYPES.items()},
    changing=_C_TYPES,
    member="c->",
    suffix="f",
    infinity="INFINITY",
    nan="NAN",
)
JAVASCRIPT = Language(
    "javascript",
    fixed=dict.fromkeys("fib", "const"),
    changing=dict.fromkeys("fib", "let"),
    member="c.",
    suffix="",
    infinity="Infinity",
    nan="NaN",
)
