"""Writes files so that a crash or a full disk leaves the old contents whole."""

import contextlib
import errno
import os
import shutil
import tempfile
import uuid
from collections.abc import Iterator
from pathlib import Path

from phaserjax.errors import PhaserError


@contextlib.contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """Yields a new file beside `path`, which takes its place if the block succeeds."""
    target = Path(os.path.realpath(path))
    temporary = target.with_name(f".{uuid.uuid4().hex}.partial")
    try:
        if target.exists() and not target.is_file():
            raise PhaserError(f"{path} is a folder or a device. Give the name of a file.")
        if target.exists() and not os.access(target, os.W_OK):
            raise PermissionError(errno.EACCES, "it is read-only")
        target.parent.mkdir(parents=True, exist_ok=True)
        temporary.touch()
        yield temporary
        with temporary.open("rb+") as file:
            os.fsync(file.fileno())
        if target.exists():
            shutil.copymode(target, temporary)
        temporary.replace(target)
    except OSError as error:
        raise write_error(path, error) from error
    finally:
        with contextlib.suppress(OSError):
            temporary.unlink()


def write_text(path: Path, text: str) -> None:
    with replacing(path) as temporary:
        temporary.write_bytes(text.encode(errors="backslashreplace"))


def check_writable(folder: Path) -> None:
    """Makes the folder, and raises unless a file can be written in it."""
    try:
        folder.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryFile(dir=folder, buffering=0) as probe:
            probe.write(bytes(2**16))
    except OSError as error:
        raise write_error(folder, error) from error


def write_error(path: Path, error: Exception) -> PhaserError:
    reason = getattr(error, "strerror", None) or str(error).partition("\n")[0][:200]
    if isinstance(error, FileExistsError | NotADirectoryError):
        return PhaserError(
            f"Cannot write {path}: it needs a folder where a file is. Choose another path."
        )
    return PhaserError(
        f"Cannot write {path}: {reason}. Free some space, or choose a place that you can write to."
    )
