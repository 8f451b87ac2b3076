"""A running fit's state on disk, through orbax.

A checkpoint is a numbered folder of named arrays, with a header that holds the format version and
a fingerprint of the audio and settings. Every process of a fit has the whole state, so the first
writes it alone and all read it.
"""

import concurrent.futures
import json
import shutil
import uuid
import warnings
from pathlib import Path
from typing import Any

import jax
import numpy as np

from phaserjax.errors import PhaserError, PhaserWarning
from phaserjax.files import atomic

_VERSION = 1
_HEADER = "header"


class Checkpoints:
    """A `Store` in a folder. Only the newest checkpoint is kept, and writing does not block."""

    def __init__(self, folder: Path, *, resume: bool) -> None:
        self._folder, self._resume = folder.absolute(), resume
        self._header: dict[str, Any] = {}
        self._writer = concurrent.futures.ThreadPoolExecutor(1)
        self._pending: concurrent.futures.Future | None = None
        self._failed = False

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
        differences = [
            "other audio" if name == "audio" else f"{name}={value}"
            for name, value in header["fingerprint"].items()
            if fingerprint.get(name) != value
        ]
        if differences:
            raise PhaserError(
                f"The checkpoint in {self._folder} is from a fit with {', '.join(differences)}. "
                "Resume with the same audio and settings, or start afresh without resuming."
            )
        return arrays

    def save(self, arrays: dict[str, np.ndarray]) -> None:
        self.wait()
        if jax.process_index() == 0:
            self._pending = self._writer.submit(self._write, arrays)

    def wait(self) -> None:
        """Finishes the write in progress. A failed one costs a warning, and not the fit."""
        pending, self._pending = self._pending, None
        error = pending.exception() if pending else None
        if isinstance(error, Exception) and not self._failed:
            self._failed = True
            message = f"{atomic.write_error(self._folder, error)} The fit goes on without it."
            warnings.warn(message, PhaserWarning, stacklevel=2)

    def _write(self, arrays: dict[str, np.ndarray]) -> None:
        older = numbered(self._folder)
        header = np.frombuffer(json.dumps(self._header).encode(), np.uint8)
        self._folder.mkdir(parents=True, exist_ok=True)
        partial = self._folder / f"{uuid.uuid4().hex}.partial"
        try:
            _checkpointer().save(partial, {_HEADER: header, **arrays})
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
        arrays = {k: np.asarray(v) for k, v in _checkpointer().restore(folder.absolute()).items()}
        return json.loads(arrays.pop(_HEADER).tobytes()), arrays
    except Exception as error:  # Orbax and its storage layer raise many kinds.
        raise PhaserError(
            f"The checkpoint {folder} is damaged. Delete it and fit again."
        ) from error


def _checkpointer() -> Any:
    import orbax.checkpoint as ocp  # Slow to import, so that is left to the writing thread.

    me = jax.process_index()
    alone = ocp.options.MultiprocessingOptions(primary_host=me, active_processes={me})
    handler = ocp.PyTreeCheckpointHandler(multiprocessing_options=alone)
    return ocp.Checkpointer(handler, multiprocessing_options=alone)
