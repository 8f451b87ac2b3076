"""Reads a pot's setting as people write it: 7, 50%, -6 dB, 90°, 4k7, 5/10, 9 o'clock or 10:30."""

import math
import re
from typing import NamedTuple

from phaserjax.arrays import Array, namespace

CLOCK = "o'clock"
# A pot's pointer goes from about 7 o'clock through noon to about 5, which is counted as 17.
_BOTTOM_HOUR = 6
# Each spelling, in lower case, with its unit and its size in that unit.
_UNITS = {
    "": ("", 1.0),
    **dict.fromkeys(("%", "percent", "pct"), ("%", 1.0)),
    "db": ("dB", 1.0),
    **dict.fromkeys(("°", "º", "deg", "degree", "degrees"), ("°", 1.0)),
    **{"hz": ("Hz", 1.0), "khz": ("Hz", 1e3), "ms": ("ms", 1.0), "s": ("ms", 1e3)},
    # A resistance is written with its unit as often as without, so it has none.
    **dict.fromkeys(("ω", "ohm", "ohms"), ("", 1.0)),
    **{f"k{ohm}": ("", 1e3) for ohm in ("", "ω", "ohm", "ohms")},
    **{f"meg{ohm}": ("", 1e6) for ohm in ("", "ω", "ohm", "ohms")},
}
_NUMBER = r"[-+]?(?:\d+\.?\d*|\.\d+)(?:e[-+]?\d{1,3})?"
_DECIMAL_COMMA = re.compile(r"(?<=\d),(?!\d{3}(?!\d))(?=\d)")  # 1,000 could be either.
_MEGA = re.compile(r"(?<=\d)\s*M(?=$|\d|\s*(?:[ΩΩ]|[oO]hm))")  # In lower case it would be milli.
_WITH_UNIT = re.compile(rf"({_NUMBER})(\D*)")
_RESISTOR = re.compile(r"(\d+)(k|meg)(\d+)")
_OUT_OF = re.compile(rf"({_NUMBER})(?:/|outof)([1-9]\d{{0,3}})")
_TIME = re.compile(r"(\d\d?)(?::([0-5]\d)|(\.\d+))?(o['’‘`´]?clock)?")


class Marking(NamedTuple):
    """A number on a pot's scale. `unit` is "" if it has none, and "/10" for so many out of ten."""

    number: float
    unit: str = ""

    def on_scale(self, unit: str) -> float | None:
        """The number on a scale of that unit, or None if the two cannot be compared. A bare number
        is taken to be on that scale."""
        if self.unit.startswith("/") and unit.startswith("/"):
            return self.number * int(unit[1:]) / int(self.unit[1:])
        if self.unit not in ("", unit):
            return None
        return float(in_turning_order(self.number)) if unit == CLOCK else self.number


def read(text: str) -> Marking | None:
    """None for a word, such as a switch's position.

    >>> read("1:30"), read("4k7"), read("bright")
    (Marking(number=13.5, unit="o'clock"), Marking(number=4700.0, unit=''), None)
    """
    text = _DECIMAL_COMMA.sub(".", _MEGA.sub("meg", text.strip())).casefold()
    text = re.sub(r"(?<!\d)\s+|\s+(?!\d)", "", re.sub("[−–]", "-", text))
    if text == "noon":
        return Marking(12.0, CLOCK)
    if (time := _TIME.fullmatch(text)) and (time[2] or time[4]):
        hours = int(time[1]) + int(time[2] or 0) / 60 + float(time[3] or 0)
        is_on_the_face = hours < _BOTTOM_HOUR + 12
        return Marking(float(in_turning_order(hours)), CLOCK) if is_on_the_face else None
    if share := _OUT_OF.fullmatch(text):
        return Marking(float(share[1]), f"/{share[2]}")
    if resistor := _RESISTOR.fullmatch(text):
        text = f"{resistor[1]}.{resistor[3]}{resistor[2]}"
    if (parts := _WITH_UNIT.fullmatch(text)) and parts[2] in _UNITS:
        unit, size = _UNITS[parts[2]]
        return Marking(number, unit) if math.isfinite(number := float(parts[1]) * size) else None
    return None


def is_unit(unit: str) -> bool:
    """Whether `read` can give it."""
    return unit == CLOCK or (read(f"1{unit}") or Marking(1, "?")).unit == unit


def in_turning_order(hours: Array) -> Array:
    """Hours on a clock's face, counted so that they rise as the pot is turned up."""
    return namespace(hours).where(hours < _BOTTOM_HOUR, hours + 12, hours)


def spelled(number: float, unit: str) -> str:
    """The inverse of `read`, to four digits or one minute."""
    if unit != CLOCK or not 0 <= number <= 24:
        return f"{number:.4g}{' ' * unit.isalpha()}{unit}"
    hours, minutes = divmod(round(60 * number), 60)
    return f"{(hours - 1) % 12 + 1}:{minutes:02}"
