"""`export`: a model as a plug-in, as C, as a page that plays it, or as Faust."""

import os
import re
import warnings
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from phaserjax import limits
from phaserjax.errors import PhaserError, PhaserWarning, check_integer
from phaserjax.exports.faust.program import to_faust
from phaserjax.exports.plugin import bundle, sources
from phaserjax.exports.plugin.sources import Labels
from phaserjax.exports.web import live_player
from phaserjax.files import atomic
from phaserjax.model import setting
from phaserjax.model.graph.block import Block, checked_rate

_LABELS = Labels._fields
# The settings that each kind of file takes.
_KINDS = {
    ".vst3": ("target", *_LABELS),
    ".html": _LABELS,
    ".c": ("channels", "highest_rate", *_LABELS),
    ".dsp": ("channels",),
}
# The words of C++ and of Faust's own classes that someone might name a pedal with.
_RESERVED = (
    "auto break case char class const default delete do double dsp export false float for friend "
    "if int long main new operator private public register return short signed static switch "
    "template this true try union using virtual void volatile while Meta UI"
)


def export(
    model: Block,
    path: str | os.PathLike,
    *,
    knobs: Mapping[str, Any] | None = None,
    name: str | None = None,
    author: str | None = None,
    note: str | None = None,
    target: str | None = None,
    channels: int | None = None,
    highest_rate: int | None = None,
) -> list[Path]:
    """Writes a model so that it plays without Python. docs/export.md describes each form.

    Args:
        model: A pedal, a board or a graph, which may have blocks of your own.
        path: Its ending chooses the form: .vst3 for a plug-in, .c for portable C and its header,
            .html for a page that plays it, or .dsp for Faust.
        knobs: Where its controls start, by the names that `with_knobs` takes.
        name, author, note: In place of the model's own. With no name, it has the file's.
        target: A plug-in's system: "linux", "macos" or "windows". By default it is this one.
        channels: Of the C or the Faust program; 2 by default.
        highest_rate: The sample rate that the C's memory is sized for; 384,000 by default.

    Returns:
        What was written.

    Examples:
        >>> [path.name for path in phaserjax.export(phaserjax.load("small-stone"), "pedal.dsp")]
        ['pedal.dsp']
    """
    path, texts = Path(path), {"name": name, "author": author, "note": note}
    kind = path.suffix.lower()
    settings = {"target": target, "channels": channels, "highest_rate": highest_rate}
    _check_settings(path, {**texts, **settings})
    checked_rate(model, None)
    channels = check_integer("channels", 2 if channels is None else channels, 1, limits.CHANNELS)
    if kind == ".dsp":
        return _write_faust(model.with_knobs(**knobs or {}), path, channels)
    start, others = setting.read(model, knobs) if knobs else ({}, {})
    if others:  # Such a knob is no control, so it becomes part of the model.
        model = model.with_knobs(**others)
        start = setting.read(model, start)[0]
    labels = Labels.of(model, **texts)
    labels = labels._replace(name=labels.name or path.stem.encode(errors="replace").decode())
    if kind == ".c":
        highest_rate = limits.SAMPLE_RATE_HZ[1] if highest_rate is None else highest_rate
        highest_rate = check_integer("highest_rate", highest_rate, *limits.SAMPLE_RATE_HZ)
        return _write_c(model, path, labels, channels, highest_rate, start)
    if kind == ".html":
        atomic.write_text(path, live_player.alone(model, labels, start))
    else:
        bundle.write(model, path, labels, target, start)
    return [path]


def _check_settings(path: Path, settings: dict[str, object]) -> None:
    if (kind := path.suffix.lower()) not in _KINDS:
        raise PhaserError(
            f"The ending of {path} says nothing of what to export. End it in .vst3 for a plug-in, "
            ".html for a page that plays it, .c for C, or .dsp for Faust."
        )
    for name, value in settings.items():
        if value is not None and name not in _KINDS[kind]:
            others = " or ".join(own for own in _KINDS if name in _KINDS[own])
            raise PhaserError(f"A {kind} export has no {name}. Drop it, or export {others}.")


def _write_c(
    model: Block,
    path: Path,
    labels: Labels,
    channels: int,
    highest_rate: int,
    start: Mapping[str, float],
) -> list[Path]:
    files = [path.with_suffix(".h"), path]
    for file in files:
        if os.path.isfile(file) and not sources.is_signed(file):
            raise PhaserError(
                f"{file} is there already, and phaserjax did not write it. Move it away, or choose "
                "another name."
            )
    prefix = sources.identifier(path.stem)
    header, source, _ = sources.to_c(model, prefix, labels, channels, highest_rate, start)
    # The two must agree on the size of the state, so neither is replaced unless both are written.
    with atomic.replacing(files[0]) as first, atomic.replacing(files[1]) as second:
        first.write_bytes(header.encode())
        second.write_bytes(source.encode())
    return files[::-1]


def _write_faust(model: Block, path: Path, channels: int) -> list[Path]:
    atomic.write_text(path, to_faust(model, channels))
    if (name := _class_name(path)) != path.stem:
        warnings.warn(
            f"faust2lv2 and its kin name a C++ class after the file, and {path.stem!r} cannot "
            f"be one. Rename it to {name}.dsp before you build it.",
            PhaserWarning,
            stacklevel=3,
        )
    return [path]


def _class_name(file: Path) -> str:
    """The nearest name to the file's that C++ allows for a class."""
    name = re.sub(r"\W+", "_", file.stem, flags=re.ASCII)
    return f"pedal_{name}" if name in _RESERVED.split() or name[0].isdigit() else name
