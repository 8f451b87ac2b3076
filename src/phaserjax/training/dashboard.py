"""Writes a fit's curves for TensorBoard, through tensorboardX."""

import collections
import math
from pathlib import Path

from phaserjax.errors import PhaserError
from phaserjax.files import atomic
from phaserjax.fitting.outcome.result import Result
from phaserjax.fitting.running.job import Progress

_MOST_SEEDS = 64  # The best so many. TensorBoard is of little use with more.


class Dashboard:
    """Each stage's error as the fit goes, and at its end each seed's loss at every step."""

    def __init__(self, folder: Path) -> None:
        try:
            import tensorboardX
        except ImportError:
            raise PhaserError(
                "--logdir needs tensorboardX. In the clone, run: pip install '.[tensorboard]'"
            ) from None
        atomic.check_writable(folder)
        # The library takes a relative name with a colon in it for a bucket's.
        self._writer = tensorboardX.SummaryWriter(str(folder.absolute()), flush_secs=5)
        self._reports: collections.Counter[str] = collections.Counter()

    def note(self, progress: Progress) -> None:
        self._reports[progress.stage] += 1
        if math.isfinite(progress.esr):
            step = progress.done if progress.total else self._reports[progress.stage]
            self._writer.add_scalar(
                f"progress/{progress.stage.replace(' ', '_')}", progress.esr, step
            )

    def add(self, result: Result) -> None:
        for number, seed in sorted(enumerate(result.seeds), key=lambda s: s[1].esr)[:_MOST_SEEDS]:
            for step, loss in enumerate(seed.history):
                if math.isfinite(loss):
                    self._writer.add_scalar(f"loss/seed_{number}", float(loss), step)
        self._writer.add_scalar("result/esr", result.esr, 0)
        self._writer.add_scalar("result/steady_esr", result.steady_esr, 0)

    def close(self) -> None:
        self._writer.close()
