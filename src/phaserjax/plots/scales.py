"""A chart's axis: its range, and the round numbers that mark it.

Lengths are in pixels of a chart that is `WIDTH` wide, which is the narrowest phone's screen.
"""

import math
import unicodedata
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

WIDTH, TEXT_HEIGHT = 320, 12
_LETTER_WIDTH = 0.64 * TEXT_HEIGHT  # A digit in DejaVu Sans, the widest of the usual fonts.
_WIDE_LETTERS = "MWmw%@…"  # These and East Asian ones are about as wide as they are high.
_TICK_GAP = 6  # Between two ticks' labels, so that they read as two.
_MOST_TICKS = 6
_LEAST_SPAN = 1e-3  # Of the values' size. A narrower axis would need long numbers.
_PLAIN = (1e-3, 1e6)  # Beyond these, a number is shorter with a power of ten.
_RAISED = str.maketrans("-0123456789", "⁻⁰¹²³⁴⁵⁶⁷⁸⁹")


def plain_number(value: float) -> str:
    """Spells a number as in 0.5, 2k and 3·10⁻⁵."""
    if value < 0:
        return f"−{plain_number(-value)}"
    if value and not _PLAIN[0] <= value < _PLAIN[1]:
        digits, exponent = f"{value:.5e}".split("e")
        return f"{float(digits):g}·10{str(int(exponent)).translate(_RAISED)}".removeprefix("1·")
    return f"{value / 1_000:g}k" if value >= 1_000 else f"{abs(value):g}"


def text_width(text: str) -> float:
    """An estimate on the wide side, for the font is the reader's."""
    wide = sum(c in _WIDE_LETTERS or unicodedata.east_asian_width(c) in "WF" for c in text)
    return wide * TEXT_HEIGHT + (len(text) - wide) * _LETTER_WIDTH


def shortened(text: str, letters: int) -> str:
    return text if len(text) <= letters else f"{text[: letters - 1]}…"


class Axis(NamedTuple):
    """
    Attributes:
        label: The quantity, and its unit.
        spell: Gives a tick's label.
        fixed_ticks: Where the ticks are, if not at round numbers.
        least_step: Between ticks, as for an axis that counts.
    """

    label: str
    low: float
    high: float
    is_log: bool = False
    spell: Callable[[float], str] = plain_number
    fixed_ticks: Sequence[float] = ()
    least_step: float = 0.0

    @classmethod
    def around(
        cls, label: str, *values: np.ndarray, is_log: bool = False, margin: float = 0.05
    ) -> "Axis":
        """One that holds all that can be shown of `values`, and that share more at each end."""
        shown = _warped(np.concatenate([[], *map(np.ravel, values)]), is_log)
        shown = shown[np.isfinite(shown)]
        low, high = (shown.min(), shown.max()) if shown.size else (0.0, 1.0)
        size = 1.0 if is_log else max(abs(low), abs(high)) or 1.0
        room = margin * (high - low) if high - low > _LEAST_SPAN * size else 0.05 * size
        ends = np.array([low - room, high + room])
        low, high = (10**ends if is_log else ends).tolist()
        return cls(label, low, high, is_log)

    def share(self, values: np.ndarray | Sequence[float]) -> np.ndarray:
        """How far along each value is, from 0 to 1. It is not finite if it cannot be shown."""
        low, high = _warped((self.low, self.high), self.is_log)
        return (_warped(values, self.is_log) - low) / (high - low)

    def ticks(self, length: float, *, is_upright: bool) -> list[float]:
        """Returns as many round numbers as an axis of this length has room to label."""
        if self.fixed_ticks:
            return list(self.fixed_ticks)
        return next(
            ticks
            for ticks in self._round_numbers()
            if len(ticks) <= _MOST_TICKS and self.has_room(ticks, length, is_upright=is_upright)
        )

    def has_room(self, ticks: Sequence[float], length: float, *, is_upright: bool) -> bool:
        """Whether no two of these ticks' labels touch."""
        sizes = np.array([TEXT_HEIGHT if is_upright else text_width(self.spell(x)) for x in ticks])
        needed = (sizes[1:] + sizes[:-1]) / 2 + _TICK_GAP
        return bool(np.all(length * np.diff(self.share(ticks)) >= needed))

    def _round_numbers(self) -> Iterator[list[float]]:
        """Ever sparser sets of ticks, down to one tick or none."""
        low, high = self.low, self.high
        if self.is_log:
            decades = range(math.floor(math.log10(low)), math.ceil(math.log10(high)) + 1)
            choices = [(1, (1, 2, 5)), (1, (1, 3)), *((n, (1,)) for n in range(1, len(decades)))]
            for every, digits in choices:
                numbers = (float(f"{d}e{k}") for k in decades if k % every == 0 for d in digits)
                if len(ticks := [x for x in numbers if low <= x <= high]) > 1:
                    yield ticks
        finest = math.floor(math.log10(max((high - low) / _MOST_TICKS, self.least_step)))
        for k in range(finest, finest + 3):
            for step in (digit * 10.0**k for digit in (1, 2, 5)):
                counts = range(math.ceil(low / step - 1e-9), math.floor(high / step + 1e-9) + 1)
                yield [round(count * step, -k) for count in counts]


def _warped(values: np.ndarray | Sequence[float], is_log: bool) -> np.ndarray:
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.log10(np.asarray(values, float)) if is_log else np.asarray(values, float)
