"""Keeps a worker process busy on each core.

They are processes because much of a fit is Python and NumPy, which threads would take turns at.
`concurrent.futures` does not serve: one killed process fails all of its work, and it can neither
pass progress back nor ask a task to stop.
"""

import collections
import contextlib
import multiprocessing
import signal
from collections.abc import Iterator, Sequence
from multiprocessing import connection
from typing import Any, Self

from phaserjax.cli.batch import worker
from phaserjax.cli.batch.results import RowOutcome
from phaserjax.cli.batch.takes import TakeRow
from phaserjax.machine import resources

_WORKER_BYTES = 2**30  # About the most that the fit of an ordinary take needs.
_MOST_BY_DEFAULT = 16  # Each worker takes a context on any GPU, of several hundred megabytes.


def default_size() -> int:
    """A worker for each core, as far as the memory goes, within any cgroup's and SLURM's limits."""
    size = min(resources.core_count(), _MOST_BY_DEFAULT)
    if memory := resources.memory_bytes():
        size = min(size, memory // _WORKER_BYTES)
    return max(size, 1)


class _Worker:
    """A process, the pipe to it, and the take that it was last given."""

    take: TakeRow

    def __init__(self, orders: worker.Orders, share: worker.Share) -> None:
        context = multiprocessing.get_context("spawn")  # JAX does not survive a fork.
        self.share = share
        self.pipe, far_end = context.Pipe()
        watched, self._leash = context.Pipe(duplex=False)
        self.process = context.Process(target=worker.serve, args=(far_end, watched, orders, share))
        # Ctrl-C reaches the whole group, and would print a traceback in a worker that is starting.
        handler = signal.signal(signal.SIGINT, signal.SIG_IGN)
        try:
            self.process.start()
        finally:
            signal.signal(signal.SIGINT, handler)
        far_end.close()
        watched.close()

    def stop(self) -> None:
        """Asks it to save its fit and end. On Windows, `terminate` would let no handler run."""
        self._leash.close()
        with contextlib.suppress(OSError):
            self.pipe.send(None)

    def give(self, take: TakeRow) -> None:
        self.take = take
        self.pipe.send(take)

    def news(self) -> str | RowOutcome:
        """The next thing that it says, or a failure if it has died."""
        try:
            return self.pipe.recv()
        except (EOFError, ConnectionError):
            self.process.join()
        if self.process.exitcode == 0:  # It was asked to stop, so the whole batch is.
            raise KeyboardInterrupt
        message = (
            f"Its process was killed (status {self.process.exitcode}), most likely for lack of "
            "memory. Run the batch again with fewer --jobs."
        )
        return RowOutcome("failed", {}, message)

    def finish(self) -> None:
        """Waits for it to end, reading on so that it never blocks on a full pipe."""
        with contextlib.suppress(EOFError, OSError):
            while True:
                self.pipe.recv()
        self.process.join()


class Pool:
    """Up to `size` workers. Leaving the block stops them, each with its fit so far saved."""

    def __init__(self, orders: worker.Orders, size: int) -> None:
        self._orders, self._size = orders, size
        self._workers: list[_Worker] = []

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: Any) -> None:
        try:
            for member in self._workers:
                member.stop()
            for member in self._workers:
                member.finish()
        finally:  # A second Ctrl-C does not wait.
            for member in self._workers:
                member.process.kill()

    def fit(self, takes: Sequence[TakeRow]) -> Iterator[tuple[TakeRow, str | RowOutcome]]:
        """Yields each take with the stages that it reaches, and last with its outcome."""
        waiting, cores = collections.deque(takes), resources.cores()
        busy: dict[Any, _Worker] = {}
        for i, gpus in enumerate(resources.gpu_shares(self._size)):
            own_cores = cores[i :: self._size] if self._size <= len(cores) else []
            member = self._start(worker.Share(own_cores, gpus))
            member.give(waiting.popleft())
            busy[member.pipe] = member
        while busy:
            for pipe in connection.wait(list(busy)):
                member = busy[pipe]
                news = member.news()
                yield member.take, news
                if isinstance(news, RowOutcome):
                    del busy[pipe]
                    if waiting:
                        if not member.process.is_alive():
                            member = self._start(member.share)
                        member.give(waiting.popleft())
                        busy[member.pipe] = member

    def _start(self, share: worker.Share) -> _Worker:
        """With cores of its own, a worker starts no more threads than it can run."""
        self._workers.append(_Worker(self._orders, share))
        return self._workers[-1]
