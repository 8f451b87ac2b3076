"""A captured pedal's laws as Faust expressions in its pots' sliders."""

import re
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

from phaserjax.errors import PhaserWarning
from phaserjax.model.controls import turning
from phaserjax.model.controls.pots import RATE, Dial
from phaserjax.model.pedal import Pedal

_TABLES = ("wave1", "wave2", "curve")
# The knobs that keep a slider beside the pots. The laws give the rest, or they stay as they are.
FREE_KNOBS = ("phase", "second_phase", "stereo_phase", "sensitivity", "drive", "level_db")
_NOT_IN_A_LABEL = re.compile(r"[^\w .+-]", re.ASCII)  # Faust reads the rest as paths or metadata.


class Laws(NamedTuple):
    """
    Attributes:
        controls: Each dial's definition, by its name in the program.
        numbers: An expression for each number of each quantity.
        tables: For each quantity that is a table, each term's expression and its own table.
    """

    controls: dict[str, str]
    numbers: dict[str, list[str]]
    tables: dict[str, list[tuple[str, np.ndarray]]]


def laws_of(model: Pedal, literal: Callable[[Any], str]) -> Laws:
    """`literal` spells a number."""
    pots = model.pots
    assert pots
    _warn_of_edits(model)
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

    numbers, tables = {}, {}
    for name, powers, is_log in pots.forms:
        terms = [
            " * ".join(factor(k, p) for k, p in enumerate(term) if p) or "1.0" for term in powers
        ]
        rows = pots.coefficients[name]
        if name in _TABLES:
            tables[name] = list(zip(terms, rows))
        else:
            sums = [
                " + ".join(f"({literal(c)}) * {t}" for c, t in zip(column, terms))
                for column in rows.T
            ]
            numbers[name] = [f"exp({total})" if is_log else f"({total})" for total in sums]
    if RATE in (names := [dial.name for dial in pots.dials]):
        numbers["rate1"] = [f"pot{names.index(RATE)}"]
    return Laws(controls, numbers, tables)


def _control(k: int, dial: Dial, value: float, literal: Callable[[Any], str]) -> str:
    label = f"[{k}] pot_{_text(dial.name)}"
    step = 1 if dial.positions else (dial.high - dial.low) / 1e4
    numbers = literal([value, dial.low, dial.high, step])
    if dial.positions:
        menu = ";".join(f"'{_text(name)}':{i}" for i, name in enumerate(dial.positions))
        return f'nentry("{label} [style:menu{{{menu}}}]", {numbers}) : glide'
    scale = " [scale:log]" if dial.name == RATE else ""
    # Faust cannot tell that a glide stays within the range, and refuses the log of what may not.
    return f'hslider("{label}{scale}", {numbers}) : glide : max({dial.low!r}) : min({dial.high!r})'


def _text(words: str) -> str:
    return _NOT_IN_A_LABEL.sub("_", words)


def _warn_of_edits(model: Pedal) -> None:
    assert model.pots
    captured = turning.with_fields(model, turning.fields_at(model, model.pots))
    if not all(
        np.allclose(a, b, 1e-4, 1e-6) for a, b in zip(*map(jax.tree.leaves, (model, captured)))
    ):
        warnings.warn(
            "This pedal's knobs were turned, or it was trained, after its capture. The export has "
            "its pots as they were captured. To export this one sound, replace its pots by None.",
            PhaserWarning,
            stacklevel=4,
        )
