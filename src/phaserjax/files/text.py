"""Reads small text files however an editor saved them."""

import json
import warnings
from pathlib import Path

from phaserjax import limits
from phaserjax.errors import PhaserError, PhaserWarning

_LEGACY = ("windows-1252", "latin-1")  # The second has the five bytes that the first leaves out.


def read_text(
    path: Path, what: str, *, has_names: bool = False, most_bytes: int = limits.TEXT_FILE_BYTES
) -> str:
    """UTF-8, UTF-16 or UTF-32, with or without a byte order mark, or else Windows-1252.

    The last is a guess, which draws a warning if the file `has_names` that a wrong one would spoil.
    """
    try:
        with path.open("rb") as file:
            data = file.read(most_bytes + 1)
    except OSError as error:
        raise PhaserError(
            f"Cannot read the {what} {path}: {error.strerror}. Check the path."
        ) from error
    if len(data) > most_bytes:
        raise PhaserError(
            f"{path} is over {most_bytes} bytes, the limit for a {what}. "
            "Check that it is the right file."
        )
    from bs4 import UnicodeDammit  # Slow to import.

    found = UnicodeDammit(data, user_encodings=[json.detect_encoding(data), *_LEGACY])
    text = found.unicode_markup or ""
    if has_names and found.original_encoding in _LEGACY:
        _warn_of_guess(path, text)
    return text.lstrip("\ufeff").rstrip("\x1a").replace("\r\n", "\n").replace("\r", "\n")


def _warn_of_guess(path: Path, text: str) -> None:
    for number, line in enumerate(text.splitlines(), 1):
        if not line.isascii():
            warnings.warn(
                f"{path} is not UTF-8, so it is read as Windows-1252, and line {number} as "
                f"{line!r:.100}. If that is wrong, save it as UTF-8.",
                PhaserWarning,
                stacklevel=3,
            )
            return
