"""model.json: a `Phaser` as versioned, readable text. docs/model-file.md gives the format."""

import dataclasses
import difflib
import json
import os
import re
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import numpy as np

from phaserjax import limits
from phaserjax.arrays import on_host
from phaserjax.config import RECIPES
from phaserjax.errors import PhaserError, check_choice, check_integer, check_number
from phaserjax.files import atomic, text
from phaserjax.model import stability
from phaserjax.model.filters import Filter
from phaserjax.model.phaser import FILTERS, Phaser, check_model

FILE_NAME = "model.json"
_FORMAT, _VERSION = "phaserjax-model", 1
_PRESETS = Path(__file__).parent.parent / "presets"
_LARGE = (-1e12, 1e12)
_INTEGERS = {"sample_rate": limits.SAMPLE_RATE_HZ, "dft_factor": limits.DFT_FACTOR}
_NUMBERS = {
    "rate_hz": (0.0, 1e4),  # A paper fit that found no LFO may end on any rate.
    "phase": limits.KNOBS["phase"],
    "stereo_phase": limits.KNOBS["stereo_phase"],
    "mix": limits.KNOBS["mix"],
    "feedback": _LARGE,
    "gain": _LARGE,
    "loop_delay_samples": (0.0, 1e3),
    "window_seconds": limits.STORED_WINDOW_SECONDS,
}
_LISTS = {
    "stage_ratios": (limits.STAGES, (1e-4, 1e4)),
    "sweep_hz": (limits.SWEEP_LENGTH, (1e-6, 1e9)),
}
_FIELDS = ("recipe", "finished", *_INTEGERS, *_NUMBERS, *FILTERS, *_LISTS)


def save(model: Phaser, path: str | os.PathLike[str]) -> None:
    """Writes the model, atomically, to `path`, or to model.json in it if it is a folder."""
    check_model(model)
    model = on_host(model)
    fields = {field.name: getattr(model, field.name) for field in dataclasses.fields(model)}
    fields |= {name: fields[name]._asdict() for name in FILTERS}
    fields |= {name: fields[name].tolist() for name in _LISTS}
    document = {"format": _FORMAT, "version": _VERSION} | {name: fields[name] for name in _FIELDS}
    try:
        _parse(document)
    except PhaserError as error:
        raise PhaserError(f"This model is not saved, for it would not load: {error}") from error
    lines = ",\n".join(f'  "{name}": {json.dumps(value)}' for name, value in document.items())
    lines = re.sub(r"((?:[-+.e\d]+, ){3}[-+.e\d]+,) ", "\\1\n    ", lines)
    file = Path(path, FILE_NAME) if os.fspath(path).endswith(("/", os.sep)) else _inside(Path(path))
    atomic.write_text(file, f"{{\n{lines}\n}}\n")


def load(path: str | os.PathLike[str]) -> Phaser:
    """Reads a model file, a fit's folder, or a preset: "small-stone" or "small-stone-colour"."""
    file = locate(path)
    contents = text.read_text(file, "model file")
    try:
        return _parse(json.loads(contents, object_pairs_hook=_without_repeats))
    except PhaserError as error:
        raise PhaserError(f"{file}: {error}") from error
    except (ValueError, RecursionError) as error:
        raise PhaserError(
            f"{file} is damaged, or is not a model: it is not valid JSON ({error!s:.100}). "
            "Mend it there, or restore it from a copy."
        ) from error


def locate(path: str | os.PathLike[str]) -> Path:
    """The file that `load` reads. One of the user's own comes before a preset of its name."""
    presets = {file.stem: file for file in sorted(_PRESETS.glob("*.json"))}
    file = _inside(Path(path))
    if os.path.exists(file):
        return file
    if (name := os.fspath(path).replace("color", "colour")) in presets:
        return presets[name]
    raise PhaserError(
        f"There is no model at {file}. Give a fit's folder, its {FILE_NAME}, or a preset: "
        f"{', '.join(presets)}."
    )


def _inside(path: Path) -> Path:
    return path / FILE_NAME if os.path.isdir(path) else path


def _parse(document: Any) -> Phaser:
    if not isinstance(document, dict) or document.get("format") != _FORMAT:
        raise PhaserError(f'this is not a model ("format" is not "{_FORMAT}"). Give a {FILE_NAME}.')
    version = check_integer("version", document.get("version"), 1, 2**31)
    if version > _VERSION:
        raise PhaserError(
            f"the format version is {version}, newer than this release reads ({_VERSION}). "
            "Upgrade phaserjax."
        )
    _check_fields(document, ("format", "version", *_FIELDS), "the model")
    if not isinstance(document["finished"], bool):
        raise PhaserError(f"finished is {document['finished']!r:.60}; use true or false.")
    fields: dict[str, Any] = {
        **{name: check_integer(name, document[name], *span) for name, span in _INTEGERS.items()},
        **{name: check_number(name, document[name], *span) for name, span in _NUMBERS.items()},
        **{name: _list(name, document[name], *spans) for name, spans in _LISTS.items()},
        **{name: _filter(name, document[name]) for name in FILTERS},
    }
    recipe = check_choice("recipe", document["recipe"], RECIPES)
    model = Phaser(recipe=recipe, finished=document["finished"], **fields)
    # The paper's recipe bounds nothing, and its own engine cannot blow up.
    if recipe != "paper" and (reason := stability.instability(model)):
        raise PhaserError(f"{reason}. Put the value back within its range.")
    return model


def _filter(name: str, value: Any) -> Filter:
    _check_fields(value, Filter._fields, f"the {name} filter")
    f = Filter(*(check_number(f"{name}.{key}", value[key], *_LARGE) for key in Filter._fields))
    if min(abs(f.frequency_hz), abs(f.damping)) < 1e-12:
        raise PhaserError(
            f"the {name} filter is unstable. Give it a frequency and damping above 0."
        )
    return f


def _list(name: str, value: Any, sizes: tuple[int, int], span: tuple[float, float]) -> np.ndarray:
    if not isinstance(value, list):
        raise PhaserError(f"{name} is {value!r:.60}; use a list of numbers.")
    check_integer(f"the length of {name}", len(value), *sizes)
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


def _without_repeats(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    fields: dict[str, Any] = {}
    for name, value in pairs:
        if name in fields:
            raise PhaserError(f"the field {name!r:.60} is given twice. Keep one.")
        fields[name] = value
    return fields
