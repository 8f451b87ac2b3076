"""The field "pots" of model.json."""

import dataclasses
import itertools
import warnings
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np

from phaserjax import limits
from phaserjax.errors import PhaserError, PhaserWarning, check_integer, check_number
from phaserjax.files import fields
from phaserjax.model.controls import field_laws, markings, turning
from phaserjax.model.controls.pots import RATE, Dial, Form, Pots
from phaserjax.model.graph import panel

_MOST_POWER, _MOST_ITEMS = 63, 4_096
_REMEDY = "Restore the file from a copy, or capture the pedal again."
# Fields that are this near to what the laws give, in units of each one's size, came from them.
_SAME_FIELDS = 1e-6
_MOST_COMBINATIONS = 256  # Of switches, that are tried for the one that a file's fields are at.


def to_document(pots: Pots) -> dict[str, Any]:
    return {
        "dials": [
            dial._asdict() | {"positions": list(dial.positions), "value": float(value)}
            for dial, value in zip(pots.dials, pots.setting)
        ],
        "gain": float(pots.gain),
        "is_width_relative": pots.is_width_relative,
        "laws": [
            form._asdict()
            | {"powers": list(map(list, form.powers))}
            | {"coefficients": np.asarray(pots.coefficients[form.quantity]).tolist()}
            for form in pots.forms
        ],
    }


def from_document(document: Any) -> Pots:
    fields.check_names(document, ("dials", "gain", "is_width_relative", "laws"), "pots")
    given = fields.items("pots.dials", document["dials"], (1, limits.POTS))
    dials, setting = zip(*(_dial(f"pots.dials[{k}]", d) for k, d in enumerate(given)))
    laws = fields.items("pots.laws", document["laws"], (1, _MOST_ITEMS))
    forms, rows = zip(*(_law(f"pots.laws[{k}]", law, dials) for k, law in enumerate(laws)))
    _check_distinct("pots.dials", [dial.name for dial in dials])
    _check_distinct("pots.laws", [form.quantity for form in forms])
    return Pots(
        setting,
        {form.quantity: coefficients for form, coefficients in zip(forms, rows)},
        check_number("pots.gain", document["gain"], *fields.LARGE),
        dials,
        forms,
        fields.boolean("pots.is_width_relative", document["is_width_relative"]),
    )


def check(model: Any) -> None:
    """Raises unless the laws give just the quantities that their model has, each of its size."""
    if not model.pots:
        return
    sizes = {name: rows.shape[1] for name, rows in model.pots.coefficients.items()}
    needed: dict[str, int]
    if field_laws.are_used(model.pots):
        own = dataclasses.replace(model, pots=None).parameters()
        needed, optional = {}, {field_laws.PREFIX + name: np.size(x) for name, x in own.items()}
    elif model.lead is not model:
        raise PhaserError(f"a board's pots have laws of a single pedal. {_REMEDY}")
    else:
        needed, optional = turning.quantity_sizes(model)
    for name, size in (needed | sizes).items():
        if sizes.get(name) != (optional | needed).get(name):
            fault = "is missing" if name not in sizes else f"of {size} number(s) is not one of its"
            raise PhaserError(
                f"the pots' laws do not fit the model: the quantity {name!r:.40} {fault}. {_REMEDY}"
            )


def with_edited_values(model: Any) -> Any:
    """The model turned to its dials' values, if its other fields are those of another setting.

    That is what editing a `value` leaves. But where a pot does just what one knob does, that knob
    may have been turned instead, and the fields are then believed.
    """
    if not model.pots or (setting := _setting_of_fields(model)) is None:
        return model
    was = _with_setting(model, setting)
    assert was.pots
    if (knob := _only_knob_turned(model)) is None:
        return was.with_knobs(**dict(zip(model.pots.knobs, model.pots.setting)))
    warnings.warn(
        f"This model's {knob} is that of {was.pots.spelled()}, though its dials say "
        f"{model.pots.spelled()}. It plays as if that knob was turned. To turn a pot, use --pots "
        "or with_pots, and leave its value in the file alone.",
        PhaserWarning,
        stacklevel=3,
    )
    return model


def _setting_of_fields(model: Any) -> tuple[float, ...] | None:
    """The setting at which the laws give the model's fields, if that is not the dials' own."""
    pots = model.pots
    assert pots

    def misses(setting: Sequence[float]) -> np.ndarray:
        return _misses(_as_captured(_with_setting(model, setting)), model)

    if np.abs(misses(pots.setting)).max() < _SAME_FIELDS:
        return None
    from scipy import optimize  # Slow to import, and few files need it.

    def setting_at(switches: tuple[int, ...], places: np.ndarray) -> list[float]:
        each = zip(pots.dials, switches, places)
        return [float(k if dial.positions else dial.value_at(place)) for dial, k, place in each]

    choices = itertools.product(*(range(len(dial.positions) or 1) for dial in pots.dials))
    for switches in itertools.islice(choices, _MOST_COMBINATIONS):
        found = optimize.least_squares(
            lambda places, switches=switches: misses(setting_at(switches, places)),
            np.full(len(pots.dials), 0.1),
            method="lm",
            max_nfev=20 * len(pots.dials),
        )
        if np.abs(found.fun).max() < _SAME_FIELDS and np.abs(found.x).max() < 1 + _SAME_FIELDS:
            return tuple(setting_at(switches, found.x))
    return None


def _as_captured(model: Any) -> Any:
    return (field_laws if field_laws.are_used(model.pots) else turning).as_captured(model)


def _with_setting(model: Any, setting: Sequence[float]) -> Any:
    """Returns the model with other values on its dials, and its fields as they are."""
    assert model.pots
    return dataclasses.replace(model, pots=dataclasses.replace(model.pots, setting=tuple(setting)))


def _only_knob_turned(model: Any) -> str | None:
    """The one knob that takes the pedal as captured to this model, if there is one."""
    captured = _as_captured(model)
    knobs = (
        turning.knobs_against(model, captured)
        if model.HAS_ONE_CONTROL
        else {"rate_hz": model.rate_hz}
    )
    for name, value in knobs.items():
        if (
            name in model.knobs
            and np.abs(_misses(panel.turned(captured, {name: value}), model)).max() < _SAME_FIELDS
        ):
            return name
    return None


def _misses(model: Any, target: Any) -> np.ndarray:
    ours, theirs = (jax.tree.leaves(dataclasses.replace(m, pots=None)) for m in (model, target))
    misses = np.hstack([np.ravel((a - b) / (1 + np.abs(b))) for a, b in zip(ours, theirs)])
    return np.nan_to_num(misses, nan=1.0, posinf=1.0, neginf=-1.0)


def _dial(place: str, document: Any) -> tuple[Dial, float]:
    """A dial and its value."""
    fields.check_names(document, [*Dial._fields, "value"], place)
    name = fields.word(f"{place}.name", document["name"])
    unit = fields.word(f"{place}.unit", document["unit"])
    words = fields.items(f"{place}.positions", document["positions"], (0, _MOST_ITEMS))
    positions = tuple(fields.word(f"{place}.positions[{i}]", w) for i, w in enumerate(words))
    _check_distinct(f"{place}.positions", [position.casefold() for position in positions])
    low, high = (check_number(f"{place}.{k}", document[k], *fields.LARGE) for k in ("low", "high"))
    is_range = low < high and (not positions or (low, high) == (0, len(positions) - 1))
    if not is_range or (name == RATE and low <= 0):
        raise PhaserError(f"the pot {name!r:.40} has no range. {_REMEDY}")
    if not markings.is_unit(unit) or (unit and positions):
        raise PhaserError(f"{place}.unit is {unit!r:.40}, which it cannot have. {_REMEDY}")
    value = check_number(f"{place}.value", document["value"], low, high)
    return Dial(name, low, high, positions, unit), value


def _law(place: str, law: Any, dials: Sequence[Dial]) -> tuple[Form, np.ndarray]:
    """A law's form and its coefficients, (terms, the quantity's size)."""
    fields.check_names(law, [*Form._fields, "coefficients"], place)

    def term(name: str, given: Any) -> tuple[int, ...]:
        return tuple(
            check_integer(f"{name}[{k}]", power, 0, int(d.high) if d.positions else _MOST_POWER)
            for k, (d, power) in enumerate(zip(dials, fields.items(name, given, (len(dials),) * 2)))
        )

    terms = fields.items(f"{place}.powers", law["powers"], (1, _MOST_ITEMS))
    form = Form(
        fields.word(f"{place}.quantity", law["quantity"]),
        tuple(term(f"{place}.powers[{i}]", given) for i, given in enumerate(terms)),
        fields.boolean(f"{place}.is_log", law["is_log"]),
    )
    name = f"{place}.coefficients"
    given = fields.items(name, law["coefficients"], (len(terms),) * 2)
    size = len(fields.items(f"{name}[0]", given[0], limits.SWEEP_LENGTH))
    rows = [fields.numbers(f"{name}[{i}]", row, (size, size)) for i, row in enumerate(given)]
    return form, np.array(rows)


def _check_distinct(place: str, names: list[str]) -> None:
    if len(set(names)) < len(names):
        repeated = next(name for name in names if names.count(name) > 1)
        raise PhaserError(f"{place} has {repeated!r:.40} twice. Keep one.")
