"""A captured pedal's laws as Faust expressions in its pots' sliders."""

import dataclasses
import re
import warnings
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from phaserjax.errors import PhaserWarning
from phaserjax.model.controls import turning
from phaserjax.model.controls.pots import RATE, Dial
from phaserjax.model.controls.pots import terms as pot_terms
from phaserjax.model.pedal import Pedal

_TABLES = ("wave1", "wave2", "curve")
_SETTINGS_TRIED, _POT_PLACES = 512, 9
# The knobs that keep a slider beside the pots. The laws give the rest, or they stay as they are.
FREE_KNOBS = ("phase", "second_phase", "stereo_phase", "sensitivity", "drive", "level_db")
_NOT_IN_A_LABEL = re.compile(r"[^\w .+-]", re.ASCII)  # Faust reads the rest as paths or metadata.


class Laws(NamedTuple):
    """
    Attributes:
        controls: Each dial's definition, by its name in the program.
        numbers: An expression for each number of each quantity.
        tables: For each quantity that is a table, each term's expression and its own table.
        extremes: For each of those, an expression for each point that can be its least or its most.
        gain: The laws' own, with the level knob's.
    """

    controls: dict[str, str]
    numbers: dict[str, list[str]]
    tables: dict[str, list[tuple[str, np.ndarray]]]
    extremes: dict[str, list[str]]
    gain: float


def laws_of(model: Pedal, literal: Callable[[Any], str]) -> Laws:
    """`literal` spells a number."""
    pots = model.pots
    assert pots
    captured = turning.as_captured(model)
    level = model.gain / captured.gain if captured.gain else 1.0
    _warn_of_edits(model, dataclasses.replace(captured, gain=level * captured.gain))
    controls = {
        f"pot{k}": _control(k, dial, float(value), literal)
        for k, (dial, value) in enumerate(zip(pots.dials, pots.setting))
    }

    def factor(k: int, power: int) -> str:
        dial = pots.dials[k]
        if dial.positions:
            return f"max(1 - abs(pot{k} - {power}), 0)"
        turned, low, high = f"pot{k}", dial.low, dial.high
        if dial.name == RATE:
            turned, low, high = f"log({turned})", np.log(low), np.log(high)
        return " * ".join(
            [f"(({turned} - ({literal((low + high) / 2)})) / {literal((high - low) / 2)})"] * power
        )

    def weighted(column: np.ndarray, terms: list[str]) -> str:
        return " + ".join(f"({literal(c)}) * {t}" for c, t in zip(column, terms))

    numbers, tables, extremes = {}, {}, {}
    for name, powers, is_log in pots.forms:
        terms = [
            " * ".join(factor(k, p) for k, p in enumerate(term) if p) or "1.0" for term in powers
        ]
        rows = pots.coefficients[name]
        if name in _TABLES:
            tables[name] = list(zip(terms, rows))
            points = _extreme_points(pots.dials, powers, rows)
            extremes[name] = [weighted(column, terms) for column in rows.T[points]]
        else:
            sums = [weighted(column, terms) for column in rows.T]
            numbers[name] = [f"exp({total})" if is_log else f"({total})" for total in sums]
    if RATE in (names := [dial.name for dial in pots.dials]):
        numbers["rate1"] = [f"pot{names.index(RATE)}"]
    return Laws(controls, numbers, tables, extremes, level * pots.gain)


def _extreme_points(dials: Sequence[Dial], powers: Sequence[tuple], rows: np.ndarray) -> np.ndarray:
    """The points at which a table is least or most, at any of many settings."""
    rng = np.random.default_rng(0)
    settings = [
        rng.integers(len(dial.positions), size=_SETTINGS_TRIED)
        if dial.positions
        else dial.value_at(rng.choice(np.linspace(-1, 1, _POT_PLACES), _SETTINGS_TRIED))
        for dial in dials
    ]
    terms = np.array(np.broadcast_arrays(settings[0], *pot_terms(dials, powers, settings)))[1:]
    tables = terms.T @ rows
    return np.unique([tables.argmin(1), tables.argmax(1)])


def _control(k: int, dial: Dial, value: float, literal: Callable[[Any], str]) -> str:
    label = f"[{k}] pot_{_text(dial.name)}"
    step = 1 if dial.positions else (dial.high - dial.low) / 1e4
    numbers = literal([value, dial.low, dial.high, step])
    if dial.positions:
        menu = ";".join(f"'{_text(name)}':{i}" for i, name in enumerate(dial.positions))
        return f'nentry("{label} [style:menu{{{menu}}}]", {numbers}) : glide'
    scale, tempo = (" [scale:log]", " : synced") if dial.name == RATE else ("", "")
    # Faust cannot tell that a glide stays within the range, and refuses the log of what may not.
    held = f"max({dial.low!r}) : min({dial.high!r})"
    return f'hslider("{label}{scale}", {numbers}){tempo} : glide : {held}'


def _text(words: str) -> str:
    return _NOT_IN_A_LABEL.sub("_", words)


def _warn_of_edits(model: Pedal, captured: Pedal) -> None:
    if not all(
        np.allclose(a, b, 1e-4, 1e-6) for a, b in zip(*map(jax.tree.leaves, (model, captured)))
    ):
        warnings.warn(
            "This pedal's knobs were turned, or it was trained, after its capture. The export has "
            "its pots as they were captured. To export this one sound, replace its pots by None.",
            PhaserWarning,
            stacklevel=4,
        )
