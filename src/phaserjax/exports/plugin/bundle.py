"""Builds a model as a VST3 plug-in, which is a folder."""

import dataclasses
import hashlib
import importlib.metadata
import os
import plistlib
import re
import shutil
import struct
import tempfile
import zlib
from collections.abc import Mapping, Sequence
from importlib import resources
from pathlib import Path
from typing import Any

import numpy as np

from phaserjax import limits
from phaserjax.errors import PhaserError, check_choice
from phaserjax.exports.plugin import compiler, sources
from phaserjax.exports.plugin.sources import Labels
from phaserjax.exports.printer.languages import C
from phaserjax.files import atomic
from phaserjax.files.migrations import board_names
from phaserjax.model.console import Control
from phaserjax.model.graph import node
from phaserjax.model.graph.block import Block

_SHELL = ("vst3_plugin.c", "vst3_interfaces.h", "vst3_text.c", "vst3_tail.c")
_ABOUT = "Contents/Resources/About.txt"
# Every file that a bundle of ours can hold, under any name, and what a file browser leaves in one.
_OURS = re.compile(
    r"Contents/(Info\.plist|PkgInfo|Resources/About\.txt|(MacOS|\w+-linux|x86_64-win)/[^/]+)"
    r"|(.*/)?(\.DS_Store|desktop\.ini)"
)
_NOT_ON_WINDOWS = re.compile(r'[<>:"\\|?*\x00-\x1f]')


def write(
    model: Block, path: Path, labels: Labels, target: str | None, start: Mapping[str, float]
) -> None:
    """It takes the place of an earlier bundle only once it is whole."""
    target = check_choice("target", target or compiler.this_system(), compiler.TARGETS)
    if target == "windows" and (odd := _NOT_ON_WINDOWS.search(path.name)):
        raise PhaserError(
            f"Windows allows no {odd[0]!r} in a file's name. Choose another for the plug-in's "
            "file; the name that a host shows may have any."
        )
    compiler.check_installed()
    _check_replaceable(path)
    atomic.check_writable(Path(os.path.realpath(path)).parent)
    _, source, controls = sources.to_c(model, "pedal", labels, 2, limits.SAMPLE_RATE_HZ[1], start)
    identity, version = class_id(model, labels.name), importlib.metadata.version("phaserjax")
    header = sources.fill(
        "identity.h.jinja",
        C,
        class_id=struct.unpack(">4I", identity),
        parameter_ids=parameter_ids(controls),
        foot=next((i for i, own in enumerate(controls) if own.knob == "position"), -1),
        vendor=labels.author or "phaserjax",
        version=version,
    )
    binary = _compiled({"pedal.c": source, "identity.h": header}, target)
    about = [f"{sources.SIGNATURE} {version}.", *filter(None, labels)]
    files = {_ABOUT: "\n\n".join(about).encode() + b"\n"}
    if target == "macos":
        files[f"Contents/MacOS/{path.stem}"] = binary
        files["Contents/Info.plist"] = _property_list(path.stem, labels, identity, version)
        files["Contents/PkgInfo"] = b"BNDL????"
    elif target == "windows":
        files[f"Contents/x86_64-win/{path.name}"] = binary
    else:
        files[f"Contents/{compiler.linux_processor()}-linux/{path.stem}.so"] = binary
    _install(path, files, binary)


def class_id(model: Block, name: str) -> bytes:
    """Returns the ID by which a project finds its plug-in again. It follows from the name and the
    model's numbers, so it outlasts a new build, a new note and a move to another system."""
    parts = node.find(model)
    if board_names.is_of_pedals(model):  # Whatever its first pedal's recipe, it plays as "auto".
        parts = [node.with_fields(model.lead, recipe="auto"), *parts[2:]]
    digest = hashlib.sha256(repr([name, *map(_structure, parts)]).encode())
    for leaf in board_names.in_stored_order(model):
        digest.update(np.asarray(leaf, "<f4").tobytes())
    return digest.digest()[:16]


def _structure(part: Any) -> list[str]:
    """Describes a part by its class and its plain settings. Those at their defaults are left out,
    for a later release may add some."""
    found = [type(part).__name__]
    for field in dataclasses.fields(part):
        value = getattr(part, field.name)
        is_plain = field.metadata.get("static") and isinstance(value, str | int | float)
        if is_plain and value != field.default and field.name not in Labels._fields:
            found.append(f"{field.name}={value if isinstance(value, str) else float(value)}")
    return found


def parameter_ids(controls: Sequence[Control]) -> list[int]:
    """Derives the controls' IDs from their names, so that a project's automation outlasts any
    control that is added."""
    ids: list[int] = []
    for control in controls:
        own = zlib.crc32(control.name.encode()) >> 1  # The upper half of the range is the host's.
        while own in ids:
            own = (own + 1) % 2**31
        ids.append(own)
    return ids


def _compiled(texts: Mapping[str, str], target: str) -> bytes:
    with tempfile.TemporaryDirectory() as folder:
        for name in _SHELL:
            own = resources.files(__package__) / "templates" / name
            Path(folder, name).write_bytes(own.read_bytes())
        for name, text in texts.items():
            Path(folder, name).write_text(text, "ascii")
        return compiler.library(Path(folder, _SHELL[0]), target)


def _property_list(executable: str, labels: Labels, identity: bytes, version: str) -> bytes:
    entries = {
        "CFBundleExecutable": executable,
        "CFBundleName": labels.name,
        "CFBundleIdentifier": f"org.phaserjax.pedal-{identity.hex()}",
        "CFBundlePackageType": "BNDL",
        "CFBundleSignature": "????",
        "CFBundleInfoDictionaryVersion": "6.0",
        "CFBundleVersion": version,
        "CFBundleShortVersionString": version,
        "CFBundleGetInfoString": labels.note,
        "NSHumanReadableCopyright": labels.author,
    }
    # XML cannot hold a control character, and the binary form can.
    is_plain = all(text.isprintable() for text in entries.values())
    return plistlib.dumps(entries, fmt=plistlib.FMT_XML if is_plain else plistlib.FMT_BINARY)


def _check_replaceable(path: Path) -> None:
    if not os.path.exists(path):
        return
    files = [own.relative_to(path) for own in path.rglob("*") if not own.is_dir()]
    is_empty = path.is_dir() and not files
    is_ours = sources.is_signed(path / _ABOUT) and all(_OURS.fullmatch(x.as_posix()) for x in files)
    if not (is_empty or is_ours):
        raise PhaserError(
            f"{path} is there already, and holds something that phaserjax did not write. Move it "
            "away, or choose another name."
        )


def _install(path: Path, files: Mapping[str, bytes], binary: bytes) -> None:
    place = Path(os.path.realpath(path))
    try:
        staging = Path(tempfile.mkdtemp(".partial", ".", place.parent))
    except OSError as error:
        raise atomic.write_error(path, error) from error
    new, old = staging / "new", staging / "old"
    try:
        for name, data in files.items():
            (new / name).parent.mkdir(parents=True, exist_ok=True)
            (new / name).touch(0o777 if data is binary else 0o666)
            (new / name).write_bytes(data)
        _check_replaceable(path)
        if place.exists():
            place.rename(old)
        new.rename(place)
    except OSError as error:
        raise atomic.write_error(path, error) from error
    finally:
        if old.exists() and not place.exists():
            old.rename(place)
        shutil.rmtree(staging, ignore_errors=True)
