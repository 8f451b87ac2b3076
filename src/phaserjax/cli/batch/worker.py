"""A process that fits one take after another, and so imports and compiles only once.

Nothing heavy is imported at the top: NumPy and XLA size their thread pools as they load, which
must come after the process has been given its cores.
"""

import contextlib
import os
import signal
import threading
import traceback
from collections.abc import Callable
from multiprocessing.connection import Connection
from pathlib import Path
from typing import Any, NamedTuple

from phaserjax.cli import fit, runtime
from phaserjax.cli.batch.results import RowOutcome
from phaserjax.cli.batch.takes import TakeRow
from phaserjax.errors import PhaserError


class Orders(NamedTuple):
    """What holds for every take of a batch."""

    out: Path
    overwrite: bool
    report: bool


class Share(NamedTuple):
    """A worker's own cores, if it has any, and the variables that choose its GPUs."""

    cores: list[int]
    variables: dict[str, str]


def serve(pipe: Connection, leash: Connection, orders: Orders, share: Share) -> None:
    """Answers each `TakeRow` from the pipe with lines of progress, and then its `RowOutcome`.

    It ends at None from the pipe, at SIGTERM, or when `leash` closes. The last two first save the
    fit in progress.
    """
    with contextlib.suppress(KeyboardInterrupt, EOFError, ConnectionError):
        signal.signal(signal.SIGINT, signal.SIG_IGN)  # Windows does not pass that on.
        signal.signal(signal.SIGTERM, signal.default_int_handler)
        os.environ.update(share.variables)
        if share.cores:
            os.sched_setaffinity(0, share.cores)
        threading.Thread(target=_stop_when_closed, args=[leash], daemon=True).start()
        runtime.calm_the_collector()
        runtime.keep_freed_memory()
        while take := pipe.recv():
            pipe.send(_attempt(take, orders, pipe.send))
        signal.signal(signal.SIGTERM, _ignore)
    signal.signal(signal.SIGTERM, _ignore)


def _ignore(*_: Any) -> None:
    """Unlike `SIG_IGN`, this also takes a signal that is already on its way."""


def _stop_when_closed(leash: Connection) -> None:
    with contextlib.suppress(EOFError, OSError):
        leash.recv()
    signal.raise_signal(signal.SIGTERM)


def _attempt(take: TakeRow, orders: Orders, tell: Callable[[str], None]) -> RowOutcome:
    """One take's outcome. Whatever goes wrong with it, the next take gets its turn."""
    notes: list[str] = []
    try:
        with runtime.warnings_to(notes.append):
            summary = _fit(take, orders, tell)
    except ConnectionError:
        raise
    except Exception as error:
        message = runtime.explain(error)
        if message is None:
            message = f"A fault in phaserjax: {traceback.format_exception_only(error)[-1].strip()}"
        return RowOutcome("failed", {}, message)
    return RowOutcome("done", summary | {"warnings": [*summary["warnings"], *notes]})


def _fit(take: TakeRow, orders: Orders, tell: Callable[[str], None]) -> dict[str, Any]:
    """Writes the take's folder as `fit --resume` would, and returns its summary."""
    tell("read")
    from phaserjax.cli import run_folder
    from phaserjax.cli.batch import scoring
    from phaserjax.files.checkpoints import CheckpointError

    def progress(report: Any) -> None:
        tell(report.stage)

    out = orders.out / take.name
    pair = run_folder.read(take.dry, take.wet, fit.unread_config(take.settings))
    tests = take.tests and scoring.read(take.tests, pair.config)  # A bad one costs no fit.
    run_folder.claim(out, overwrite=orders.overwrite, resume=True)
    try:
        result = run_folder.fit_pair(out, pair, progress, resume=True)
    except CheckpointError as error:
        if not orders.overwrite:
            raise PhaserError(f"{error} To fit this take afresh, pass --overwrite.") from error
        result = run_folder.fit_pair(out, pair, progress, resume=False)
    run_folder.save(out, result, resumed=True)
    if not result.finished:
        raise KeyboardInterrupt
    if orders.report:
        tell("report")
        run_folder.write_report(out, result, (take.dry.name, take.wet.name, take.name))
    from phaserjax import metrics

    wet, estimate = result.audio.wet[None], result.audio.estimate[None]
    summary = result.summary() | {
        "metrics": metrics.report(wet, estimate, result.model.sample_rate)
    }
    if not tests:
        return summary
    tell("score")
    figures, notes = scoring.scored(result.model, tests)
    return summary | {"test": figures, "warnings": [*summary["warnings"], *notes]}
