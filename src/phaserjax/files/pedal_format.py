"""A pedal's fields in model.json. A core's own come from its class."""

import dataclasses
import typing
from typing import Any

import numpy as np

from phaserjax import limits, registry
from phaserjax.arrays import on_host
from phaserjax.config import RECIPES
from phaserjax.errors import PhaserError, check_choice, check_integer, check_number
from phaserjax.files import fields, pots_format
from phaserjax.model import stability
from phaserjax.model.controls.pots import Pots
from phaserjax.model.modulation import Pull
from phaserjax.model.network import FILTERS
from phaserjax.model.pedal import Pedal

_LOOP = ("feedback", "loop_delay_samples", "loop")
_PULLS = ("pull", "second_pull")
_RARE = (*_PULLS, "drift")  # Each is in a file only if the model has it.
_INTEGERS = {"sample_rate": limits.SAMPLE_RATE_HZ, "dft_factor": limits.DFT_FACTOR}
_SETTINGS = {
    "stereo_phase": limits.KNOBS["stereo_phase"],
    "window_seconds": limits.STORED_WINDOW_SECONDS,
}
_TABLE_LENGTH = (2, limits.SWEEP_LENGTH[1])
_LENGTHS = {
    "second_lfo.offsets": _TABLE_LENGTH,
    **{f"{pull}.{part}": (2, 64) for pull in _PULLS for part in Pull._fields},
    "envelope.curve": _TABLE_LENGTH,
    "chain.tremolo.levels": _TABLE_LENGTH,
    "chain.cabinet.taps": _TABLE_LENGTH,
}


def to_document(model: Pedal) -> dict[str, Any]:
    def plain(value: Any) -> Any:
        if isinstance(value, Pots):
            return pots_format.to_document(value)
        if hasattr(value, "_asdict"):
            return {name: plain(part) for name, part in value._asdict().items()}
        if isinstance(value, tuple):
            return list(map(plain, value))
        return value.tolist() if isinstance(value, np.ndarray) else value

    model, kind = on_host(model), type(model)
    names = [name for name in _field_names(kind) if name not in _RARE or getattr(model, name)]
    return {"core": kind.CORE} | {name: plain(getattr(model, name)) for name in names}


def from_document(document: dict[str, Any]) -> Pedal:
    kind = registry.model_class(check_choice("core", document.get("core"), list(registry.CORES)))
    names = [name for name in _field_names(kind) if name not in _RARE or name in document]
    hints = typing.get_type_hints(kind)
    fields.check_names(document, ["core", *names], "the model")
    given = {name: _read(kind, name, document[name], hints[name]) for name in names}
    model = kind(**given)
    pots_format.check(model)
    if reason := model.inconsistency() or _odd_movement(model):
        raise PhaserError(f"{reason}.")
    # The paper's recipe bounds nothing, and its own engine cannot blow up.
    if model.recipe != "paper" and (reason := stability.instability(model)):
        raise PhaserError(f"{reason}. Put the value back within its range.")
    if model.recipe == "paper" and "frames" not in model.engines:
        raise PhaserError('only a phaser with one LFO can be of the "paper" recipe. Use "auto".')
    return pots_format.with_edited_values(model)


def _odd_movement(model: Pedal) -> str | None:
    pulls = [pull for pull in (model.pull, model.second_pull) if pull]
    if pulls and not (model.second_lfo and model.has_lfo):
        return "a pull needs two LFOs. Remove it"
    if any(len(part) % 2 for pull in pulls for part in pull):
        return "each list of a pull has as many sines as cosines. Give it an even length"
    return "a drift needs an LFO. Remove it" if model.drift and not model.has_lfo else None


def _field_names(kind: type[Pedal]) -> list[str]:
    """Lists a pedal's fields in the file's order: what a person would look for first, and the long
    tables last."""
    first = [*fields.LABELS, "effect", "recipe", "finished", "sample_rate"]
    last = [*FILTERS, "envelope", "second_lfo", "chain", kind.SWEEP]
    rest = [field.name for field in dataclasses.fields(kind) if field.name not in first + last]
    return [name for name in first + rest + last if kind.HAS_FEEDBACK or name not in _LOOP]


def _read(kind: type[Pedal], name: str, value: Any, hint: Any) -> Any:
    """One field, checked. A part of a field, or of each item in it, is named "field.part"."""
    if type(None) in (options := typing.get_args(hint)):
        return None if value is None else _read(kind, name, value, options[0])
    lengths = (_LENGTHS | {kind.SWEEP: limits.SWEEP_LENGTH} | kind.LENGTHS).get(name)
    if hint is Pots:
        return pots_format.from_document(value)
    span = _span(kind, name)
    if typing.get_origin(hint) is tuple:
        items = fields.items(name, value, lengths or limits.SWEEP_LENGTH)
        if options[0] is float:
            return tuple(check_number(f"{name}[{i}]", x, *span) for i, x in enumerate(items))
        if hasattr(options[0], "_fields"):
            return tuple(_read_parts(kind, name, item, options[0]) for item in items)
        return tuple(
            fields.numbers(f"{name}[{i}]", item, limits.SWEEP_LENGTH, span)
            for i, item in enumerate(items)
        )
    if hasattr(hint, "_fields"):
        return _read_parts(kind, name, value, hint)
    if name in ("effect", "recipe"):
        entry = registry.CORES[kind.CORE]
        choices = RECIPES if name == "recipe" else entry.effects + entry.findings
        return check_choice(name, value, choices)
    if name in fields.LABELS:
        return fields.label(name, value)
    if hint is bool:
        return fields.boolean(name, value)
    if hint is int:
        return check_integer(name, value, *map(int, _INTEGERS.get(name, span)))
    return (
        fields.numbers(name, value, lengths, span) if lengths else check_number(name, value, *span)
    )


def _span(kind: type[Pedal], name: str) -> tuple[float, float]:
    """Feedback is judged with the pedal's stability, for the paper's recipe does not bound it."""
    low, high = _SETTINGS.get(name, fields.LARGE if name == "feedback" else kind.scale_of(name)[:2])
    return max(low, fields.LARGE[0]), min(high, fields.LARGE[1])


def _read_parts(kind: type[Pedal], name: str, value: Any, hint: Any) -> Any:
    """A named tuple."""
    fields.check_names(value, hint._fields, f"the {name} filter" if name in FILTERS else name)
    hints = typing.get_type_hints(hint)
    parts = hint(*(_read(kind, f"{name}.{key}", value[key], hints[key]) for key in hint._fields))
    if name in FILTERS and min(abs(parts.frequency_hz), abs(parts.damping)) < 1e-12:
        raise PhaserError(
            f"the {name} filter is unstable. Give it a frequency and damping above 0."
        )
    return parts
