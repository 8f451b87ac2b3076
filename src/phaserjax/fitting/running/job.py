"""What a running fit knows of the world outside: progress, checkpoints and requests to stop."""

import hashlib
import json
import threading
import time
from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

import jax
import numpy as np

from phaserjax.errors import PhaserError
from phaserjax.fitting.running import devices

_CHECKPOINT_SECONDS = 3.0


class Progress(NamedTuple):
    """`done` steps of a stage, of `total` or of 0 if that is unknown, and the ESR that it is at."""

    stage: str
    done: int
    total: int
    esr: float


class Store(Protocol):
    """Keeps named arrays across processes' lifetimes."""

    def restore(self, fingerprint: dict[str, Any]) -> dict[str, np.ndarray]: ...

    def save(self, arrays: dict[str, np.ndarray]) -> None: ...

    def stored_fingerprint(self) -> dict[str, Any] | None: ...


class Job:
    """A fit's progress, stops and checkpoints. On a CPU every stage is deterministic, so a resumed
    job that recalls what it can ends the same. `begin`, `stop_together` and `finish` are
    collective: every process must call them alike."""

    def __init__(
        self,
        progress: Callable[[Progress], None] | None = None,
        stop: Callable[[], bool] | None = None,
        store: Store | None = None,
        announce: Callable[[Any], None] | None = None,
    ) -> None:
        self.announce = announce  # Is told of each decision as it is made.
        self._progress, self._stop, self._store = progress, stop, store
        self._arrays: dict[str, np.ndarray] = {}
        self._saved_at = -np.inf
        self._lock = threading.Lock()
        self._unsaved = False
        self._stopped = False
        self.identity = ""  # A digest of the fingerprint, once the job has begun.

    def stored_fingerprint(self) -> dict[str, Any] | None:
        """Returns the fingerprint of the checkpoint that `begin` would load, if there is one."""
        return self._store.stored_fingerprint() if self._store else None

    def begin(self, fingerprint: dict[str, Any]) -> None:
        """Loads the checkpoint of the audio and settings that `fingerprint` stands for."""
        digest = hashlib.sha256(json.dumps(fingerprint, sort_keys=True).encode()).digest()
        if np.ptp(devices.gather(np.frombuffer(digest, np.uint8)), axis=0).any():
            raise PhaserError(
                "The processes of this fit were given different audio or settings. Give them all "
                "the same, or pass --nojoin if each is meant to be a fit of its own."
            )
        self.identity = digest.hex()[:16]
        if self._store:
            self._arrays = self._store.restore(fingerprint)

    def finish(self) -> bool:
        """Writes the last checkpoint, and returns whether every process ran to its end."""
        self._checkpoint()
        return not devices.gather(self._stopped).any()

    def unrecorded(self) -> "Job":
        """A job for a side question, with no progress and no checkpoints."""
        return Job(stop=self.should_stop)

    def part(self, name: str) -> "Job":
        """A job of its own for one of several fits, which may run in another thread. It has no
        progress, and what it keeps goes into this job's checkpoints."""
        return Job(stop=self.should_stop, store=_Part(self, f"{name}."))

    def report(self, stage: str, done: int = 0, total: int = 0, esr: float = np.nan) -> None:
        if self._progress:
            self._progress(Progress(stage, done, total, float(esr)))

    def should_stop(self) -> bool:
        """Whether this process has been asked to stop."""
        self._stopped = self._stopped or bool(self._stop and self._stop())
        return self._stopped

    def stop_together(self) -> bool:
        """Whether any process has been asked to stop. If so, all do."""
        self._stopped = bool(devices.gather(self.should_stop()).any())
        return self._stopped

    def once(self, name: str, compute: Callable[[], Any]) -> Any:
        """`compute()`, which must give what JSON can hold, or its result from before a restart."""
        if name in self._arrays:
            return self.document(name)
        result = compute()
        if not self._stopped:
            self._note({name: np.frombuffer(json.dumps(result).encode(), np.uint8)})
        return result

    def document(self, name: str) -> Any:
        """What `once` kept under `name`, or None."""
        return json.loads(self._arrays[name].tobytes()) if name in self._arrays else None

    def recall(self, name: str, like: Any) -> Any:
        """The pytree kept under `name`, with the structure of `like`, or None."""
        if f"{name}.0" not in self._arrays:
            return None
        places, structure = jax.tree.flatten(like)
        leaves = [self._arrays[f"{name}.{i}"] for i in range(len(places))]
        return jax.tree.unflatten(structure, leaves)

    def keep(self, name: str, tree: Any) -> None:
        """Notes a pytree of arrays, for `recall`."""
        self._note({f"{name}.{i}": np.asarray(x) for i, x in enumerate(jax.tree.leaves(tree))})

    def _note(self, arrays: dict[str, np.ndarray]) -> None:
        with self._lock:
            self._arrays = self._arrays | arrays
            self._unsaved = True
            if time.monotonic() - self._saved_at > _CHECKPOINT_SECONDS:
                self._checkpoint()

    def _checkpoint(self) -> None:
        if self._store and self._unsaved:
            self._store.save(dict(self._arrays))
        self._saved_at, self._unsaved = time.monotonic(), False


class _Part(NamedTuple):
    """The `Store` that is one prefix of another job's names."""

    whole: Job
    prefix: str

    def restore(self, fingerprint: dict[str, Any]) -> dict[str, np.ndarray]:
        kept = self.whole._arrays.items()
        return {k.removeprefix(self.prefix): v for k, v in kept if k.startswith(self.prefix)}

    def save(self, arrays: dict[str, np.ndarray]) -> None:
        self.whole._note({self.prefix + name: array for name, array in arrays.items()})

    def stored_fingerprint(self) -> None:
        return None
