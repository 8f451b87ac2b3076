"""Turns the takes' settings into dials: pots with a range, and switches with positions."""

import math
import numbers
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from phaserjax.errors import PhaserError
from phaserjax.model.controls.pots import RATE, Dial

MOST_POTS = 8
_SAME_PLACE = 0.06  # Of a range of 2. Settings this close, as one knob's measured rates, are one.
_SAME_RATE = 1.05
_GRID, _MOST_TRIED = 9, 4_000


def check(pots: Sequence[str], takes: Mapping[str, Mapping[str, Any]]) -> None:
    """Raises for all that is wrong before any audio is fitted. `takes` is settings by name."""
    if not 0 < len(set(pots)) == len(pots) <= MOST_POTS:
        raise PhaserError(
            f"Name 1 to {MOST_POTS} pots, each once; got {', '.join(pots) or 'none'}."
        )
    if len(takes) < 2:
        raise PhaserError("A capture needs takes at two settings or more. For one, use fit.")
    for pot in pots:
        if pot != RATE:
            of_column(pot, {name: setting.get(pot) for name, setting in takes.items()})


def of_column(pot: str, values: Mapping[str, Any]) -> tuple[Dial, list[float]]:
    """The dial, and each take's value on it. `values` is by the takes' names."""
    for name, value in values.items():
        if not (
            isinstance(value, str) or (isinstance(value, numbers.Real) and math.isfinite(value))
        ):
            raise PhaserError(f"The take {name!r:.60} has no setting of {pot}. Give it one.")
    words = {name: v for name, v in values.items() if isinstance(v, str)}
    if 0 < len(words) < len(values):
        name, word = next(iter(words.items()))
        raise PhaserError(
            f"{pot} is a number in some takes, and {word!r:.40} in {name!r:.60}. Use numbers alone "
            "for a pot, or words alone for a switch."
        )
    if words:
        positions = list({word.casefold(): word for word in words.values()}.values())
        dial = Dial(pot, 0.0, len(positions) - 1.0, tuple(positions))
    else:
        dial = Dial(pot, float(min(values.values())), float(max(values.values())))
    if dial.high <= (_SAME_RATE * dial.low if pot == RATE else dial.low):
        raise PhaserError(
            f"{pot} is the same in every take, so nothing tells what it does. Record another "
            "setting of it, or leave it out of the pots."
        )
    return dial, [float(dial.number(value)) for value in values.values()]


def distinct(dial: Dial, values: np.ndarray) -> int:
    """At how many settings a dial was recorded."""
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
