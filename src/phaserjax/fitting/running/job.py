"""What a running fit knows of the world outside: progress, checkpoints and requests to stop."""

import time
from collections.abc import Callable
from typing import Any, NamedTuple, Protocol, TypeVar

import jax
import numpy as np

from phaserjax.fitting.running import devices

T = TypeVar("T")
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


class Job:
    """Every stage is deterministic, so a resumed job that recalls what it can ends the same."""

    def __init__(
        self,
        progress: Callable[[Progress], None] | None = None,
        stop: Callable[[], bool] | None = None,
        store: Store | None = None,
    ) -> None:
        self._progress, self._stop, self._store = progress, stop, store
        self._arrays: dict[str, np.ndarray] = {}
        self._saved_at = -np.inf
        self._unsaved = False
        self.stopped = False

    def begin(self, fingerprint: dict[str, Any]) -> None:
        """Loads the checkpoint of the audio and settings that `fingerprint` stands for."""
        if self._store:
            self._arrays = self._store.restore(fingerprint)

    def aside(self) -> "Job":
        """A job for a side question, with no progress and no checkpoints."""
        return Job(stop=self.should_stop)

    def report(self, stage: str, done: int = 0, total: int = 0, esr: float = np.nan) -> None:
        if self._progress:
            self._progress(Progress(stage, done, total, float(esr)))

    def should_stop(self, *, together: bool = False) -> bool:
        """Whether to stop. With `together`, all processes must ask, and all get one answer."""
        self.stopped = self.stopped or bool(self._stop and self._stop())
        if together:
            self.stopped = bool(devices.gather(self.stopped).any())
        return self.stopped

    def agreed(self, wanted: bool) -> bool:
        """Whether every process wants to. Ask before any step that they must all take."""
        return bool(devices.gather(bool(wanted)).all())

    def once(self, name: str, like: T, compute: Callable[[], T]) -> T:
        """`compute()`, or its result from before a restart. `like` has its tree structure."""
        if (result := self.recall(name, like)) is None:
            result = compute()
            if self.stopped:
                return result
            self.keep(name, result)
        return jax.tree.map(lambda x: x if np.ndim(x) else np.asarray(x).item(), result)

    def recall(self, name: str, like: Any) -> Any:
        """The pytree kept under `name`, with the structure of `like`, or None."""
        if f"{name}.0" not in self._arrays:
            return None
        places, structure = jax.tree.flatten(like)
        leaves = [self._arrays[f"{name}.{i}"] for i in range(len(places))]
        return jax.tree.unflatten(structure, leaves)

    def keep(self, name: str, tree: Any) -> None:
        """Notes a pytree, and writes a checkpoint if one is due."""
        for i, leaf in enumerate(jax.tree.leaves(tree)):
            self._arrays[f"{name}.{i}"] = np.asarray(leaf)
        self._unsaved = True
        if time.monotonic() - self._saved_at > _CHECKPOINT_SECONDS:
            self.checkpoint()

    def checkpoint(self) -> None:
        """Writes what has been noted since the last checkpoint."""
        if self._store and self._unsaved:
            self._store.save(dict(self._arrays))
        self._saved_at, self._unsaved = time.monotonic(), False
