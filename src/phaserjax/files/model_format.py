"""The fields of model.json, to and from a `Pedal`. A core's own come from its class."""

import dataclasses
import re
import typing
from typing import Any

import numpy as np

from phaserjax import limits, registry
from phaserjax.arrays import on_host
from phaserjax.config import RECIPES
from phaserjax.errors import PhaserError, check_choice, check_integer, check_number
from phaserjax.files import fields, graph_format, pots_format
from phaserjax.model import stability
from phaserjax.model.chain import Chain
from phaserjax.model.controls.board import Board
from phaserjax.model.controls.pots import Pots
from phaserjax.model.graph.block import Block
from phaserjax.model.graph.space_blocks import Echo, Room
from phaserjax.model.network import FILTERS
from phaserjax.model.pedal import Pedal

_FORMAT, _VERSION = "phaserjax-model", 5
# The version that added each of the fields that every core has. See `Pedal.ADDED`.
_ADDED = {"effect": 2, "stereo_inverted": 2, "second_lfo": 2, "envelope": 2, "pots": 3, "chain": 3}
_ADDED |= dict.fromkeys(("board", *fields.LABELS), 5)
_NAMES_CORE = 3  # From this version on. Before it, an effect had only one.
_LOOP = ("feedback", "loop_delay_samples", "loop")
_INTEGERS = {"sample_rate": limits.SAMPLE_RATE_HZ, "dft_factor": limits.DFT_FACTOR}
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
    "chain.tremolo.rate_hz": _RATE_HZ,
    "chain.tremolo.phase": limits.KNOBS["phase"],
    **{f"chain.{part}.amount": limits.KNOBS[part] for part in Chain._fields},
    **{
        f"chain.{drive}.{name}": span
        for drive in ("drive_before", "drive_after")
        for name, span in {
            "gain": (1e-12, 1e12),
            "hardness": (0.1, 100.0),
            "clean": (0.0, 1.0),
        }.items()
    },
}
_PART_NAME = re.compile(r"[a-z][a-z_]{0,29}\d{0,3}")
# A part's name is a knob, and begins its other knobs' names.
_TAKEN_NAMES = {"pot", "control", "engine", "pots", "model", "x", "self"}
_TAKEN_NAMES |= {name.partition("_")[0] for name in limits.KNOBS}
_TABLE_LENGTH = (2, limits.SWEEP_LENGTH[1])
_LENGTHS = {
    "second_lfo.offsets": _TABLE_LENGTH,
    "envelope.curve": _TABLE_LENGTH,
    "chain.tremolo.levels": _TABLE_LENGTH,
    "chain.cabinet.taps": _TABLE_LENGTH,
}


def to_document(model: Pedal | Block) -> dict[str, Any]:
    """In the oldest version that can hold the model, so that earlier releases read it."""
    if isinstance(model, Block):
        heading = {"format": _FORMAT, "version": graph_format.least_version(model)}
        return heading | {"core": graph_format.CORE, "graph": graph_format.to_document(model)}

    def plain(value: Any) -> Any:
        if isinstance(value, Pots):
            return value  # Its form depends on the version.
        if isinstance(value, Board):
            return _board_document(value)
        if hasattr(value, "_asdict"):
            return {name: plain(part) for name, part in value._asdict().items()}
        if isinstance(value, tuple):
            return list(map(plain, value))
        return value.tolist() if isinstance(value, np.ndarray) else value

    model, kind = on_host(model), type(model)
    values = {name: plain(getattr(model, name)) for name in _field_names(kind)}
    added = _ADDED | kind.ADDED
    version = max(
        kind.SINCE_VERSION,
        pots_format.least_version(model.pots),
        1 if model.has_lfo else 2,
        _NAMES_CORE if model.effect in registry.CORES[kind.CORE].findings else 1,
        *(added[k] for k, value in _implied(kind, 1).items() if values[k] != plain(value)),
    )
    values["pots"] = model.pots and pots_format.to_document(model.pots, version)
    core = {"core": kind.CORE} if version >= _NAMES_CORE else {}
    kept = {name: value for name, value in values.items() if added.get(name, 1) <= version}
    return {"format": _FORMAT, "version": version} | core | kept


def from_document(document: Any) -> Pedal | Block:
    if not isinstance(document, dict) or document.get("format") != _FORMAT:
        raise PhaserError(f'this is not a model ("format" is not "{_FORMAT}"). Give a model.json.')
    version = check_integer("version", document.get("version"), 1, 2**31)
    if version > _VERSION:
        raise PhaserError(
            f"the format version is {version}, newer than this release reads ({_VERSION}). "
            "Upgrade phaserjax."
        )
    if version >= graph_format.SINCE_VERSION and document.get("core") == graph_format.CORE:
        fields.check_names(document, ["format", "version", "core", "graph"], "the model")
        return graph_format.from_document(document["graph"])
    kind = _class_of(document, version)
    names, implied = _field_names(kind), _implied(kind, version)
    heading = ["format", "version", *(["core"] if version >= _NAMES_CORE else [])]
    fields.check_names(document, [*heading, *(n for n in names if n not in implied)], "the model")
    hints = typing.get_type_hints(kind)
    apart = (*implied, "pots", "board")
    given = {n: _read(kind, n, document[n], hints[n]) for n in names if n not in apart}
    if document.get("board") is not None:
        given["board"] = _read_board(document["board"])
    if document.get("pots") is not None:
        given["pots"] = pots_format.from_document(document["pots"], version)
    model = kind(**given)
    pots_format.check(model)
    if reason := model.inconsistency():
        raise PhaserError(f"{reason}.")
    # The paper's recipe bounds nothing, and its own engine cannot blow up.
    if model.recipe != "paper" and (reason := stability.instability(model)):
        raise PhaserError(f"{reason}. Put the value back within its range.")
    if model.recipe == "paper" and "frames" not in model.engines:
        raise PhaserError('only a phaser with one LFO can be of the "paper" recipe. Use "auto".')
    return model


def _board_document(board: Board) -> dict[str, Any]:
    """Each part is a whole model, which could be a file of its own."""
    lists = {"names": list(board.names), "amounts": list(board.amounts)}
    return lists | {"gain": board.gain, "parts": list(map(to_document, board.parts))}


def _read_board(document: Any) -> Board:
    fields.check_names(document, ["names", "amounts", "gain", "parts"], "board")
    parts = []
    for i, own in enumerate(
        fields.items("board.parts", document["parts"], (1, limits.BOARD_PARTS))
    ):
        try:
            if isinstance(own, dict) and own.get("board") is not None:
                raise PhaserError("it has a board of its own. Put all the parts on the one board.")
            part = from_document(own)
        except PhaserError as error:
            raise PhaserError(f"in board.parts[{i}], {error}") from error
        if isinstance(part, Block) and not isinstance(part, Echo | Room):
            raise PhaserError(f"board.parts[{i}] is a graph. Use a pedal, an Echo or a Room.")
        parts.append(part if isinstance(part, Block) else pots_format.with_edited_values(part))
    count = len(parts) + 1, len(parts) + 1
    names = [
        fields.word("board.names", x) for x in fields.items("board.names", document["names"], count)
    ]
    for name in names:
        if not _PART_NAME.fullmatch(name) or name in _TAKEN_NAMES or names.count(name) > 1:
            raise PhaserError(
                f"board.names has {name!r:.60}. Give each part its own name, of small letters and "
                "_ and then any digits, and not that of a knob."
            )
    amounts = fields.numbers("board.amounts", document["amounts"], count, (0.0, 1.0))
    gain = check_number("board.gain", document["gain"], *fields.LARGE)
    return Board(tuple(parts), tuple(amounts.tolist()), gain, tuple(names))


def _class_of(document: dict[str, Any], version: int) -> type[Pedal]:
    if version >= _NAMES_CORE:
        return registry.model_class(
            check_choice("core", document.get("core"), list(registry.CORES))
        )
    kinds = {effect: registry.model_class(core) for effect, core in registry.EFFECTS.items()}
    known = [effect for effect, kind in kinds.items() if version >= kind.SINCE_VERSION]
    return kinds[
        known[0] if version == 1 else check_choice("effect", document.get("effect"), known)
    ]


def _implied(kind: type[Pedal], version: int) -> dict[str, Any]:
    """The fields that a version lacks, with their values in it, which are their defaults."""
    added = _ADDED | kind.ADDED
    return {
        field.name: field.default_factory() if callable(field.default_factory) else field.default
        for field in dataclasses.fields(kind)
        if added.get(field.name, 1) > version
    }


def _field_names(kind: type[Pedal]) -> list[str]:
    """In the file's order: what a person would look for first, and the long tables last."""
    first = [*fields.LABELS, "effect", "recipe", "finished", "sample_rate"]
    last = [*FILTERS, "envelope", "second_lfo", "chain", kind.SWEEP, "board"]
    rest = [field.name for field in dataclasses.fields(kind) if field.name not in first + last]
    return [name for name in first + rest + last if kind.HAS_FEEDBACK or name not in _LOOP]


def _read(kind: type[Pedal], name: str, value: Any, hint: Any) -> Any:
    """One field, checked. A part of a field, or of each item in it, is named "field.part"."""
    if type(None) in (options := typing.get_args(hint)):
        return None if value is None else _read(kind, name, value, options[0])
    lengths = (_LENGTHS | {kind.SWEEP: limits.SWEEP_LENGTH} | kind.LENGTHS).get(name)
    span = (_RANGES | kind.RANGES).get(name, fields.LARGE)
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
