"""The fields of model.json, to and from a `Pedal`. A core's own come from its class."""

import dataclasses
import difflib
import typing
from collections.abc import Iterable
from typing import Any

import numpy as np

from phaserjax import limits, registry
from phaserjax.arrays import on_host
from phaserjax.config import RECIPES
from phaserjax.errors import PhaserError, check_choice, check_integer, check_number
from phaserjax.model import stability
from phaserjax.model.network import FILTERS
from phaserjax.model.pedal import Pedal

_FORMAT, _VERSION = "phaserjax-model", 2
# What version 2 added, with the values that version 1 implies. A model that has just these, and
# an LFO, is written as version 1, so that every release can read it.
_ADDED = {
    "effect": "phaser",
    "stereo_inverted": False,
    "second_lfo": None,
    "envelope": None,
    "bend": None,
}
_LOOP = ("feedback", "loop_delay_samples", "loop")
_FLAGS = ("finished", "stereo_inverted")
_INTEGERS = {"sample_rate": limits.SAMPLE_RATE_HZ, "dft_factor": limits.DFT_FACTOR}
_LARGE = (-1e12, 1e12)
_RATE_HZ = (0.0, 1e4)  # A paper fit that found no LFO may end on any rate.
_RANGES = {
    "rate_hz": _RATE_HZ,
    "phase": limits.KNOBS["phase"],
    "stereo_phase": limits.KNOBS["stereo_phase"],
    "mix": limits.KNOBS["mix"],
    "loop_delay_samples": (0.0, 1e3),
    "window_seconds": limits.STORED_WINDOW_SECONDS,
    "second_lfo.rate_hz": _RATE_HZ,
    "second_lfo.phase": limits.KNOBS["phase"],
    "second_lfo.offsets": (-1e6, 1e6),
    "envelope.attack_seconds": (0.0, 100.0),
    "envelope.release_seconds": (0.0, 100.0),
    "envelope.smoothing_seconds": (0.0, 100.0),
    "envelope.power": (0.25, 4.0),
    "envelope.full_level": (1e-9, 1e12),
    "envelope.curve": (-1e6, 1e6),
    "envelope.sensitivity": limits.KNOBS["sensitivity"],
}
_TABLE_LENGTH = (2, limits.SWEEP_LENGTH[1])
_LENGTHS = {
    "stage_ratios": limits.STAGES,
    "second_lfo.offsets": _TABLE_LENGTH,
    "envelope.curve": _TABLE_LENGTH,
}


def to_document(model: Pedal) -> dict[str, Any]:
    def plain(value: Any) -> Any:
        if hasattr(value, "_asdict"):
            return {name: plain(part) for name, part in value._asdict().items()}
        return value.tolist() if isinstance(value, np.ndarray) else value

    model = on_host(model)
    fields = {name: plain(getattr(model, name)) for name in _field_names(type(model))}
    if model.has_lfo and all(fields.get(name) == value for name, value in _ADDED.items()):
        return {"format": _FORMAT, "version": 1} | {
            k: v for k, v in fields.items() if k not in _ADDED
        }
    return {"format": _FORMAT, "version": _VERSION} | fields


def from_document(document: Any) -> Pedal:
    if not isinstance(document, dict) or document.get("format") != _FORMAT:
        raise PhaserError(f'this is not a model ("format" is not "{_FORMAT}"). Give a model.json.')
    version = check_integer("version", document.get("version"), 1, 2**31)
    if version > _VERSION:
        raise PhaserError(
            f"the format version is {version}, newer than this release reads ({_VERSION}). "
            "Upgrade phaserjax."
        )
    implied = _ADDED if version == 1 else {}
    effect = check_choice("effect", (document | implied).get("effect"), list(registry.EFFECTS))
    kind = registry.model_class(registry.EFFECTS[effect])
    names = _field_names(kind)
    _check_fields(
        document, ["format", "version", *(n for n in names if n not in implied)], "the model"
    )
    values, hints = document | implied, typing.get_type_hints(kind)
    model = kind(**{name: _read(kind, name, values[name], hints[name]) for name in names})
    # The paper's recipe bounds nothing, and its own engine cannot blow up.
    if model.recipe != "paper" and (reason := stability.instability(model)):
        raise PhaserError(f"{reason}. Put the value back within its range.")
    if model.recipe == "paper" and "frames" not in model.engines:
        raise PhaserError('only a phaser with one LFO can be of the "paper" recipe. Use "auto".')
    return model


def _field_names(kind: type[Pedal]) -> list[str]:
    """In the file's order: what a person would look for first, and the long tables last."""
    first = ["effect", "recipe", "finished", "sample_rate"]
    last = [*FILTERS, "envelope", "second_lfo", kind.SWEEP]
    rest = [field.name for field in dataclasses.fields(kind) if field.name not in first + last]
    return [name for name in first + rest + last if kind.HAS_FEEDBACK or name not in _LOOP]


def _read(kind: type[Pedal], name: str, value: Any, hint: Any = None) -> Any:
    """One field, checked. A part of a field is named "field.part"."""
    options = typing.get_args(hint) or (hint,)
    if hasattr(options[0], "_fields"):
        if value is None and type(None) in options:
            return None
        _check_fields(value, options[0]._fields, f"the {name} filter" if name in FILTERS else name)
        parts = options[0](
            *(_read(kind, f"{name}.{key}", value[key]) for key in options[0]._fields)
        )
        if name in FILTERS and min(abs(parts.frequency_hz), abs(parts.damping)) < 1e-12:
            raise PhaserError(
                f"the {name} filter is unstable. Give it a frequency and damping above 0."
            )
        return parts
    if name in ("effect", "recipe"):
        return check_choice(name, value, RECIPES if name == "recipe" else list(registry.EFFECTS))
    if name in _FLAGS:
        if not isinstance(value, bool):
            raise PhaserError(f"{name} is {value!r:.60}; use true or false.")
        return value
    if name in _INTEGERS:
        return check_integer(name, value, *_INTEGERS[name])
    span = (_RANGES | kind.RANGES).get(name, _LARGE)
    if name != kind.SWEEP and name not in _LENGTHS:
        return check_number(name, value, *span)
    if not isinstance(value, list):
        raise PhaserError(f"{name} is {value!r:.60}; use a list of numbers.")
    check_integer(f"the length of {name}", len(value), *_LENGTHS.get(name, limits.SWEEP_LENGTH))
    return np.array([check_number(f"{name}[{i}]", x, *span) for i, x in enumerate(value)])


def _check_fields(value: Any, names: Iterable[str], what: str) -> None:
    names = list(names)
    if not isinstance(value, dict):
        raise PhaserError(f"{what} is {value!r:.60}; use an object with {', '.join(names)}.")
    if missing := [name for name in names if name not in value]:
        raise PhaserError(f'{what} is missing the field "{missing[0]}". Put it back, or fit again.')
    if unknown := [name for name in value if name not in names]:
        hint = "".join(
            f', or edit "{name}"' for name in difflib.get_close_matches(unknown[0], names, 1)
        )
        raise PhaserError(f"{what} has an unknown field, {unknown[0]!r:.60}. Remove it{hint}.")
