"""The paper's first experiment on its lossless takes, beside its authors' own outputs.

Each score is on the guitar that follows the chirps. The LFO runs free, and nothing is re-locked.
"""

import functools
import re
from pathlib import Path

from absl import flags

import phaserjax
from support import recordings, runner, scoring
from support.recordings import RATE_HZ

_ONLY = flags.DEFINE_string("only", "", "Run the cases whose names match this pattern.")
_WINDOWS_MS = 10, 20, 40, 80, 160
_TEST = round(recordings.TEST_SECONDS * RATE_HZ)


def first_experiment(letter: str, window_ms: int | None, folder: Path) -> list[runner.Row]:
    """The paper recipe at a window, beside its authors' own output; or the auto recipe."""
    case = recordings.lossless_chirps(letter)
    result, row = scoring.train(f"exp1_{letter}", case, window_ms and window_ms / 1000, folder)
    if window_ms:
        theirs = recordings.lossless(f"ss-{letter}/test1_W={window_ms}ms*")[:_TEST]
        row["published_percent"] = 100 * phaserjax.esr(case.wet[case.split :], theirs)
    return [row | {"stages": result.summary()["stages"]}]


def main() -> None:
    runs: dict[str, runner.Run] = {}
    for letter in "AD":
        runs[f"exp1_{letter}_auto"] = functools.partial(first_experiment, letter, None)
        for ms in _WINDOWS_MS:
            runs[f"exp1_{letter}_{ms}ms"] = functools.partial(first_experiment, letter, ms)
    pattern = "exp1_A_auto" if runner.QUICK.value else _ONLY.value
    runs = {name: run for name, run in runs.items() if re.search(pattern, name)}
    if rows := runner.sweep(runs, experiment="lossless"):
        runner.write_table("lossless", rows)


if __name__ == "__main__":
    runner.main(main)
