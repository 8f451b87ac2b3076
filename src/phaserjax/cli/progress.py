"""A progress bar on a terminal, and a plain line every few seconds elsewhere."""

import math
import shutil
import sys
import time
from typing import Any, TextIO

from phaserjax.wording import percent

_LOG_SECONDS = 5.0


class Meter:
    """Call it with the stage, steps done, their total (0 if unknown), and the ESR so far."""

    def __init__(self) -> None:
        self._stage, self._logged_at = "", -math.inf
        self._bar: Any = None

    def __call__(self, stage: str, done: int, total: int, esr: float = math.nan) -> None:
        self.show(stage, done, total, f"ESR {percent(esr)}" if math.isfinite(esr) else "")

    def show(self, stage: str, done: int, total: int, note: str) -> None:
        is_new, self._stage = stage != self._stage, stage
        if sys.stderr.isatty():
            if is_new:
                from tqdm import tqdm

                self.close()
                # Left to itself, tqdm draws nothing on a terminal that reports no size.
                columns, rows = shutil.get_terminal_size()
                size = {"ncols": columns - 1, "nrows": rows}
                self._bar = tqdm(
                    desc=stage, total=total or None, initial=done, unit="", leave=False, **size
                )
            self._bar.set_postfix_str(note, refresh=False)
            self._bar.update(done - self._bar.n if total else 1)
        elif is_new or time.monotonic() - self._logged_at > _LOG_SECONDS:
            self._logged_at = time.monotonic()
            print(
                *filter(None, (stage, total and f"{done}/{total}", note)),
                file=sys.stderr,
                flush=True,
            )

    def announce(self, line: str, stream: TextIO) -> None:
        """Prints a line that stays, above the bar."""
        if self._bar is not None:
            self._bar.clear()
        print(line, file=stream, flush=True)

    def close(self) -> None:
        if self._bar is not None:
            self._bar.close()
