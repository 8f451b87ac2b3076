"""Reads small text files however an editor saved them."""

import codecs
import json
from pathlib import Path

from phaserjax import limits
from phaserjax.errors import PhaserError


def read_text(path: Path, what: str) -> str:
    """UTF-8, UTF-16 or UTF-32, with or without a byte order mark, or else Windows-1252."""
    try:
        with path.open("rb") as file:
            data = file.read(limits.TEXT_FILE_BYTES + 1)
    except OSError as error:
        raise PhaserError(
            f"Cannot read the {what} {path}: {error.strerror}. Check the path."
        ) from error
    if len(data) > limits.TEXT_FILE_BYTES:
        raise PhaserError(
            f"{path} is over {limits.TEXT_FILE_BYTES} bytes, the limit for a {what}. "
            "Check that it is the right file."
        )
    try:
        text = data.decode(json.detect_encoding(data))
    except UnicodeDecodeError:
        text = data.removeprefix(codecs.BOM_UTF8).decode("cp1252", errors="replace")
    return text.lstrip("\ufeff").rstrip("\x1a").replace("\r\n", "\n").replace("\r", "\n")
