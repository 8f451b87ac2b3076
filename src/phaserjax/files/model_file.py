"""model.json: any model as versioned, readable text. docs/model-file.md gives the format."""

import json
import os
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from phaserjax import limits
from phaserjax.errors import PhaserError
from phaserjax.files import atomic, model_format, own_blocks, text
from phaserjax.model import checking
from phaserjax.model.graph.block import Block, checked_rate

FILE_NAME = "model.json"
_PRESETS = Path(__file__).parent.parent / "presets"


def save(model: Block, path: str | os.PathLike[str]) -> None:
    """Writes the model, atomically, to `path`, or to model.json in it if it is a folder.

    Args:
        model: A pedal, a board, or a graph. Of a block of your own it keeps the class's name and
            the fields.
        path: A file that ends in .json, or a folder.

    Examples:
        >>> phaserjax.save(phaserjax.load("bf-2").with_knobs(mix=0.25), "mine.json")
        >>> phaserjax.load("mine.json").mix
        0.25
    """
    checked_rate(model, None)
    checking.check_pedals(model)
    document = model_format.to_document(model)
    try:
        with warnings.catch_warnings(action="ignore"):
            model_format.from_document(document, own_blocks.classes_in(model))
    except PhaserError as error:
        raise PhaserError(f"This model is not saved, for it would not load: {error}") from error
    contents = json.dumps(document, indent=2, ensure_ascii=False) + "\n"
    if (size := len(contents.encode(errors="replace"))) > limits.MODEL_FILE_BYTES:
        raise PhaserError(
            f"This model is not saved, for a file holds {limits.MODEL_FILE_BYTES} bytes and it "
            f"needs {size}. Shorten its tables, taps or curves."
        )
    is_folder = os.fspath(path).endswith(("/", os.sep))
    file = _expand(path) / FILE_NAME if is_folder else _inside(_expand(path))
    atomic.write_text(file, contents)


def load(path: str | os.PathLike[str], *, blocks: Sequence[type] = ()) -> Any:
    """Reads a model file, a fit's folder, or a preset by its name, such as "small-stone".

    Args:
        path: A file, a folder that holds a model.json, or a preset's name.
        blocks: The classes of any blocks of your own in it.

    Returns:
        The model. Loading never runs code from the file.

    Examples:
        >>> phaserjax.load("bf-2").effect
        'flanger'
    """
    file, classes = locate(path), own_blocks.checked_classes(blocks)
    contents = text.read_text(file, "model file", most_bytes=limits.MODEL_FILE_BYTES)
    try:
        document = json.loads(contents, object_pairs_hook=_without_repeats)
        return model_format.from_document(document, classes)
    except PhaserError as error:
        raise PhaserError(f"{file}: {error}") from error
    except (ValueError, RecursionError) as error:
        raise PhaserError(
            f"{file} is damaged, or is not a model: it is not valid JSON ({error!s:.100}). "
            "Correct it there, or restore it from a copy."
        ) from error


def locate(path: str | os.PathLike[str]) -> Path:
    """The file that `load` reads. One of the user's own comes before a preset of its name."""
    presets = {file.stem: file for file in sorted(_PRESETS.glob("*.json"))}
    file = _inside(_expand(path))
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


def _expand(path: str | os.PathLike[str]) -> Path:
    return Path(os.path.expanduser(path))


def _without_repeats(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    fields: dict[str, Any] = {}
    for name, value in pairs:
        if name in fields:
            raise PhaserError(f"the field {name!r:.60} is given twice. Keep one.")
        fields[name] = value
    return fields
