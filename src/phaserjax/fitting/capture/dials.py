"""Turns the takes' settings into dials: pots with a range, and switches with positions."""

import math
import numbers
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from phaserjax import limits
from phaserjax.errors import PhaserError
from phaserjax.model.controls import markings
from phaserjax.model.controls.markings import Marking
from phaserjax.model.controls.pots import RATE, Dial

_NOT_GIVEN = ("", "n/a", "na", "#n/a", "nan", "null", "?")
_SAME_PLACE = 0.06  # Of a range of 2. Settings this close, as one knob's measured rates, are one.
_SAME_RATE = 1.05
_GRID, _MOST_TRIED = 9, 4_000


def check(pots: Sequence[str], takes: Mapping[str, Mapping[str, Any]]) -> None:
    """Raises for all that is wrong before any audio is fitted. `takes` is settings by name."""
    if not 0 < len(set(pots)) == len(pots) <= limits.POTS:
        raise PhaserError(
            f"Name 1 to {limits.POTS} pots, each once; got {', '.join(pots) or 'none'}."
        )
    if len(takes) < 2:
        raise PhaserError("A capture needs takes at two settings or more. For one, use fit.")
    for pot in pots:
        if pot != RATE:
            of_column(pot, {name: setting.get(pot) for name, setting in takes.items()})


def of_column(pot: str, values: Mapping[str, Any]) -> tuple[Dial, list[float]]:
    """The dial, and each take's value on it. `values` is by the takes' names."""
    marks = {name: _marking(pot, name, value) for name, value in values.items()}
    words = {name: values[name].strip() for name, mark in marks.items() if mark is None}
    if 0 < len(words) < len(values):
        name, word = next(iter(words.items()))
        raise PhaserError(
            f"{pot} is a number in some takes, and {word!r:.40} in {name!r:.60}. Use numbers alone "
            "for a pot, or words alone for a switch."
        )
    if words:
        positions = list({word.casefold(): word for word in words.values()}.values())
        dial = Dial(pot, 0.0, len(positions) - 1.0, tuple(positions))
        settings = [dial.number(word) for word in words.values()]
    else:
        unit, settings = _on_one_scale(pot, {k: mark for k, mark in marks.items() if mark})
        dial = Dial(pot, min(settings), max(settings), unit=unit)
    if dial.high <= (_SAME_RATE * dial.low if pot == RATE else dial.low):
        raise PhaserError(
            f"{pot} is the same in every take, so nothing tells what it does. Record another "
            "setting of it, or leave it out of the pots."
        )
    return dial, settings


def _marking(pot: str, take: str, value: Any) -> Marking | None:
    """None for the name of a switch's position."""
    if isinstance(value, numbers.Real) and math.isfinite(value):
        return Marking(float(value))
    if isinstance(value, str) and value.strip().casefold() not in _NOT_GIVEN:
        return markings.read(value)
    given = "" if value is None else f", only {value!r:.40}"
    raise PhaserError(f"The take {take!r:.60} has no setting of {pot}{given}. Give it one.")


def _on_one_scale(pot: str, marks: dict[str, Marking]) -> tuple[str, list[float]]:
    """The unit that all the takes' markings share, and each one's number in it."""
    # Zero is often written bare. Its unit is then the others', unless that is the clock's.
    has_clock = any(mark.unit == markings.CLOCK for mark in marks.values())
    telling = {name: m for name, m in marks.items() if m != Marking(0.0) or has_clock}
    first, unit = next(((name, mark.unit) for name, mark in telling.items()), ("", ""))
    for name, mark in telling.items():
        if mark.unit != unit and not (mark.unit.startswith("/") and unit.startswith("/")):
            raise PhaserError(
                f"{pot} mixes units: it is {markings.spelled(*marks[first])} in {first!r:.60}, and "
                f"{markings.spelled(*mark)} in {name!r:.60}. Write every take's in one unit."
            )
    if unit.startswith("/"):
        unit = f"/{max(int(mark.unit[1:]) for mark in telling.values())}"
    return unit, [mark.on_scale(unit) or 0.0 for mark in marks.values()]


def distinct(dial: Dial, values: np.ndarray) -> int:
    """Counts at how many settings a dial was recorded."""
    if dial.positions:
        return len(dial.positions)
    return 1 + int(np.sum(np.diff(np.sort(dial.place(values))) > _SAME_PLACE))


def least_known(dials: Sequence[Dial], settings: np.ndarray) -> dict[str, float | str]:
    """The setting farthest from those recorded, (takes, dials): as a whole, and pot by pot."""
    rng = np.random.default_rng(0)
    choices = [
        np.arange(len(dial.positions))
        if dial.positions
        else dial.value_at(np.linspace(-1, 1, _GRID))
        for dial in dials
    ]
    tried = np.array([rng.choice(values, _MOST_TRIED) for values in choices])
    gaps = np.array(
        [
            2.0 * (new[:, None] != old)
            if dial.positions
            else np.abs(dial.place(new)[:, None] - dial.place(old))
            for dial, new, old in zip(dials, tried, settings.T)
        ]
    )
    novelty = np.linalg.norm(gaps, axis=0).min(1) + 2 * gaps.min(2).sum(0)
    best = tried[:, novelty.argmax()]
    return {dial.name: dial.shown(float(f"{value:.3g}")) for dial, value in zip(dials, best)}
