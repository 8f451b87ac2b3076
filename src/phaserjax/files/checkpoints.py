"""A running fit's state on disk, through orbax.

A checkpoint is a numbered folder of named arrays, with a header that holds the format version and
a fingerprint of the audio and settings. Every process of a fit has the whole state, so the first
writes it alone and all read it.

Orbax only ever sees a temporary folder, which is copied to or from the user's. It takes a path for
a glob pattern and for a URL, and fails on names with `[`, `**`, a backslash or bytes that are not
UTF-8. That rules out its `CheckpointManager`, which in 0.12 also deletes any numbered folder that
it finds beside its own, checkpoint or not.
"""

import concurrent.futures
import json
import re
import shutil
import tempfile
import uuid
import warnings
from pathlib import Path
from typing import Any

import jax
import numpy as np

from phaserjax.config import LATER_SETTINGS
from phaserjax.errors import PhaserError, PhaserWarning
from phaserjax.files import atomic
from phaserjax.files.migrations import checkpoint_versions

_VERSION = 6
_OTHER = {"audio": "other audio", "start": "another start or hold"}  # These are only hashes.
_OTHER |= {"training": "another loss or optimizer", "structure": "another structure of its start"}
_OTHER |= {name: f"another {name}" for name in LATER_SETTINGS}
_OPTIONAL = dict.fromkeys(("start", "training", *LATER_SETTINGS))  # A fingerprint may lack these.
_HEADER = "header"
_MANIFEST, _FIRST_PROCESS = "manifest.ocdbt", "ocdbt.process_0"  # Orbax's names.
_LOST_DATA = re.compile("DATA_LOSS|NOT_FOUND|OUT_OF_RANGE")  # Its storage layer's codes.


class CheckpointError(PhaserError):
    """A checkpoint is damaged or from another fit, so only starting afresh will do."""


class Checkpoints:
    """A `Store` in a folder. Only the newest checkpoint is kept, and writing does not block."""

    def __init__(self, folder: Path, *, resume: bool) -> None:
        self._folder, self._resume = folder.absolute(), resume
        self._header: dict[str, Any] = {}
        self._writer = concurrent.futures.ThreadPoolExecutor(1)
        self._pending: concurrent.futures.Future | None = None
        self._error: Exception | None = None
        self._warned = False

    def stored_fingerprint(self) -> dict[str, Any] | None:
        found = numbered(self._folder)
        return read(found[-1])[0]["fingerprint"] if self._resume and found else None

    def restore(self, fingerprint: dict[str, Any]) -> dict[str, np.ndarray]:
        self._header = {"version": _VERSION, "fingerprint": fingerprint}
        found = numbered(self._folder)
        if not (self._resume and found):
            return {}
        header, arrays = read(found[-1])
        if header["version"] > _VERSION:
            raise PhaserError(
                f"The checkpoint in {self._folder} is from a newer release. Upgrade phaserjax."
            )
        stored, arrays = checkpoint_versions.migrated(header, arrays, fingerprint)
        differences = [
            _OTHER.get(name, f"{name}={value}")
            for name, value in (_OPTIONAL | stored).items()
            if fingerprint.get(name) != value
        ]
        if differences:
            raise CheckpointError(
                f"The checkpoint in {self._folder} is from a fit with {', '.join(differences)}. "
                "Resume with the same audio and settings, or start afresh without resuming."
            )
        return arrays

    def save(self, arrays: dict[str, np.ndarray]) -> None:
        """Returns at once. A checkpoint that is still queued gives its place to this one."""
        self._warn_of_failure()
        if jax.process_index() == 0:
            if self._pending:
                self._pending.cancel()
            self._pending = self._writer.submit(self._try_to_write, arrays)

    def wait(self) -> None:
        """Returns when the last checkpoint saved is on the disk, or has failed."""
        if self._pending:
            self._pending.result()
        self._warn_of_failure()

    def _warn_of_failure(self) -> None:
        """A failed write costs one warning, and not the fit."""
        if self._error and not self._warned:
            self._warned = True
            message = f"{atomic.write_error(self._folder, self._error)} The fit goes on without it."
            warnings.warn(message, PhaserWarning, stacklevel=3)

    def _try_to_write(self, arrays: dict[str, np.ndarray]) -> None:
        try:
            self._write(arrays)
        except Exception as error:  # Orbax and its storage layer raise many kinds.
            self._error = error

    def _write(self, arrays: dict[str, np.ndarray]) -> None:
        older = numbered(self._folder)
        header = np.frombuffer(json.dumps(self._header).encode(), np.uint8)
        partial = self._folder / f"{uuid.uuid4().hex}.partial"
        try:
            with tempfile.TemporaryDirectory() as scratch:
                staged = Path(scratch) / "checkpoint"
                _checkpointer().save(staged, {_HEADER: header, **arrays})
                _copy_folder(staged, partial)
            partial.rename(self._folder / str(int(older[-1].name) + 1 if older else 1))
            for folder in older:
                folder.rename(folder.with_name(f"{uuid.uuid4().hex}.partial"))
        finally:
            for folder in self._folder.glob("*.partial*"):
                shutil.rmtree(folder, ignore_errors=True)


def numbered(parent: Path) -> list[Path]:
    """The checkpoints, oldest first. Orbax's own marker tells one from a folder of the user's."""
    folders = [file.parent for file in parent.glob("*/_CHECKPOINT_METADATA")]
    return sorted((f for f in folders if f.name.isdecimal()), key=lambda f: int(f.name))


def read(folder: Path) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
    """One checkpoint's header and arrays."""
    try:
        with tempfile.TemporaryDirectory() as scratch:
            staged = Path(scratch) / "checkpoint"
            _copy_folder(folder, staged)
            return _read_copy(folder, staged)
    except OSError as error:
        raise _unreadable(folder, error) from error


def _read_copy(folder: Path, staged: Path) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
    try:
        # Written straight into a folder with `[` in its path, a checkpoint has its arrays but
        # lacks the index that joins each process's part. The only part then serves as that.
        if not (staged / _MANIFEST).exists():
            _copy_folder(folder / _FIRST_PROCESS, staged)
        arrays = {k: np.asarray(v) for k, v in _checkpointer().restore(staged).items()}
        return json.loads(arrays.pop(_HEADER).tobytes()), arrays
    except Exception as error:  # Orbax and its storage layer raise many kinds.
        if not _shows_damage(error):
            raise _unreadable(folder, error) from error
        raise CheckpointError(
            f"The checkpoint {folder} is damaged: a part of it is missing or cut short. Copy it "
            "again if it is a copy, or start afresh without resuming."
        ) from error


def _shows_damage(error: BaseException | None) -> bool:
    """Whether this error, or one that caused it, is about the contents and not the machine."""
    if error is None:
        return False
    is_malformed = isinstance(error, FileNotFoundError | json.JSONDecodeError | UnicodeDecodeError)
    is_lost = bool(_LOST_DATA.search(str(error))) or error.args == (_HEADER,)
    return is_malformed or is_lost or _shows_damage(error.__cause__)


def _unreadable(folder: Path, error: Exception) -> PhaserError:
    return PhaserError(
        f"The checkpoint {folder} could not be read ({type(error).__name__}: {error!s:.200}). It "
        "may well be whole, so keep it. Check its permissions, the free memory, the space in the "
        "temporary folder and the installation of orbax-checkpoint, and resume again."
    )


def _copy_folder(source: Path, target: Path) -> None:
    """Copies contents alone. `shutil.copytree` also sets modes, which some shared drives refuse."""
    target.mkdir(parents=True, exist_ok=True)
    for item in source.iterdir():
        if item.is_dir():
            _copy_folder(item, target / item.name)
        else:
            shutil.copyfile(item, target / item.name)


def _checkpointer() -> Any:
    import orbax.checkpoint as ocp  # Slow to import, so that is left to the writing thread.

    me = jax.process_index()
    alone = ocp.options.MultiprocessingOptions(primary_host=me, active_processes={me})
    handler = ocp.PyTreeCheckpointHandler(multiprocessing_options=alone)
    return ocp.Checkpointer(handler, multiprocessing_options=alone)
