"""Reads two folders of clips of one setting, whose files pair by name."""

import dataclasses
from pathlib import Path

import soundfile

from phaserjax.cli import options, run_folder
from phaserjax.config import Config
from phaserjax.errors import PhaserError

_SUFFIXES = {name.lower() for name in soundfile.available_formats()} | {"aif", "oga", "opus"}


def read(
    dry_folder: Path, wet_folder: Path, cfg: Config, prefix: str = "--"
) -> run_folder.FilePair:
    """Reads two folders of clips, in the order of their names. A clip's two files may be of
    different formats. An error calls each side by its name after `prefix`."""
    dry, wet = _files(dry_folder, f"{prefix}dry"), _files(wet_folder, f"{prefix}wet")
    if alone := sorted(dry.keys() ^ wet.keys()):
        file, other = (
            (dry[alone[0]], wet_folder) if alone[0] in dry else (wet[alone[0]], dry_folder)
        )
        raise PhaserError(
            f"{file} has no file of its name in {other}. Give each clip's two sides one name, or "
            "take it out."
        )
    sides, rates, notes = [], set(), []
    for name in sorted(dry):
        (x, dry_rate), (y, wet_rate), own = options.read_pair(dry[name], wet[name])
        sides.append((x, y))
        rates.add((dry_rate, wet_rate))
        notes += own
        if len(rates) > 1:
            raise PhaserError(
                f"The clip {name} has another sample rate than the earlier ones. Convert it."
            )
    cfg = dataclasses.replace(cfg, sample_rate=dry_rate, wet_sample_rate=wet_rate)
    names = tuple(wet[name].name for name in sorted(dry))
    return run_folder.FilePair(
        [x for x, _ in sides], [y for _, y in sides], cfg, 0, notes, None, names
    )


def _files(folder: Path, side: str) -> dict[str, Path]:
    """The audio files, by their names without the ending."""
    if not folder.is_dir():
        raise PhaserError(
            f"{side} is no folder, and the other side is. Name two files, or two folders."
        )
    found: dict[str, Path] = {}
    for file in sorted(folder.iterdir()):
        is_audio = file.suffix[1:].lower() in _SUFFIXES and not file.name.startswith(".")
        if is_audio and found.setdefault(file.stem, file) is not file:
            raise PhaserError(f"{found[file.stem]} and {file.name} have one name. Keep one.")
    if not found:
        raise PhaserError(f"There is no audio file in {folder}. Check the path.")
    return found
