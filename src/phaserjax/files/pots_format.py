"""The field "pots" of model.json."""

from typing import Any

import numpy as np

from phaserjax.errors import PhaserError, check_number
from phaserjax.model.controls import turning
from phaserjax.model.controls.pots import RATE, Dial, Form, Pots
from phaserjax.model.pedal import Pedal

_LARGE = (-1e12, 1e12)
_MOST_POWER = 64
_REMEDY = "Restore the file from a copy, or capture the pedal again."


def to_document(pots: Pots) -> dict[str, Any]:
    dials = zip(pots.dials, pots.setting)
    return {
        "dials": [dial._asdict() | {"value": float(value)} for dial, value in dials],
        "gain": float(pots.gain),
        "is_width_relative": pots.is_width_relative,
        "laws": [
            form._asdict() | {"coefficients": np.asarray(pots.coefficients[form.quantity]).tolist()}
            for form in pots.forms
        ],
    }


def from_document(document: Any) -> Pots:
    try:
        dials = tuple(map(_dial, document["dials"]))
        values = [dial["value"] for dial in document["dials"]]
        forms = tuple(_form(law, len(dials)) for law in document["laws"])
        return Pots(
            tuple(check_number(d.name, value, d.low, d.high) for d, value in zip(dials, values)),
            {form.quantity: _coefficients(form, law) for form, law in zip(forms, document["laws"])},
            check_number("pots.gain", document["gain"], *_LARGE),
            dials,
            forms,
            document["is_width_relative"] is True,
        )
    except (KeyError, TypeError, ValueError) as error:
        if isinstance(error, PhaserError):
            raise
        raise PhaserError(f"the pots are damaged ({error!r:.80}). {_REMEDY}") from error


def check(model: Pedal) -> None:
    """Raises unless the laws fit the model that they are in."""
    if not model.pots:
        return
    try:
        lengths = {len(turning.turn(model, {}).sweep), len(model.sweep)}
    except (KeyError, TypeError, ValueError, IndexError, AttributeError) as error:
        raise PhaserError(
            f"the pots' laws do not fit the model ({error!r:.80}). {_REMEDY}"
        ) from error
    if len(lengths) > 1:
        raise PhaserError(f"the pots' laws do not fit the model's sweep. {_REMEDY}")


def _dial(document: dict[str, Any]) -> Dial:
    name, positions = document["name"], tuple(document["positions"])
    low, high = (
        check_number(f"the pot's {end}", document[end], *_LARGE) for end in ("low", "high")
    )
    are_words = all(isinstance(word, str) for word in (name, *positions))
    is_range = (low, high) == (0, len(positions) - 1) if positions else low < high
    if not (are_words and is_range) or (name == RATE and low <= 0):
        raise PhaserError(f"the pot {name!r:.40} has no range. {_REMEDY}")
    return Dial(name, low, high, positions)


def _form(law: dict[str, Any], dial_count: int) -> Form:
    powers = tuple(tuple(term) for term in law["powers"])
    is_whole = all(p in range(_MOST_POWER) for term in powers for p in term)
    if {len(term) for term in powers} != {dial_count} or not is_whole:
        raise PhaserError(f"the law of {law['quantity']!r:.40} has wrong powers. {_REMEDY}")
    return Form(str(law["quantity"]), powers, law["is_log"] is True)


def _coefficients(form: Form, law: dict[str, Any]) -> np.ndarray:
    rows = np.array(law["coefficients"], float)
    if rows.ndim != 2 or len(rows) != len(form.powers) or not np.all(np.abs(rows) < _LARGE[1]):
        raise PhaserError(f"the law of {form.quantity!r:.40} has wrong coefficients. {_REMEDY}")
    return rows
