"""The paper's first and third experiments on its lossless takes, and two takes of a tape machine.

Where a score is on the audio that follows the fit, the LFO runs free and nothing is re-locked.
"""

import functools
import re
from pathlib import Path

import numpy as np
from absl import flags

import phaserjax
from support import recordings, runner, scoring
from support.recordings import RATE_HZ

_ONLY = flags.DEFINE_string("only", "", "Run the cases whose names match this pattern.")
_WINDOWS_MS = 10, 20, 40, 80, 160
_TEST = round(recordings.TEST_SECONDS * RATE_HZ)
_GUITAR_SECONDS = {
    "A": 8,
    "B": 8,
    "C": 14,
    "D": 8,
    "F": 20,
}  # Fitted; the rest, up to 10 s, is scored.


def chirps_then_guitar(letter: str) -> recordings.Case:
    chirps, guitar = (recordings.lossless(f"dry/{part}_*") for part in ("train", "test1"))
    wet = [recordings.lossless(f"ss-{letter}/{part}_colour*") for part in ("train", "test1")]
    dry = np.r_[chirps, guitar[:_TEST]]
    return recordings.Case(dry, np.r_[wet[0], wet[1][:_TEST]], len(chirps), "chirps", "guitar")


def first_experiment(letter: str, window_ms: int | None, folder: Path) -> list[runner.Row]:
    """The paper recipe at a window, beside its authors' own output; or the auto recipe."""
    case = chirps_then_guitar(letter)
    result, row = scoring.train(f"exp1_{letter}", case, window_ms and window_ms / 1000, folder)
    if window_ms:
        theirs = recordings.lossless(f"ss-{letter}/test1_W={window_ms}ms*")[:_TEST]
        row["published_percent"] = 100 * phaserjax.esr(case.wet[case.split :], theirs)
    return [row | {"stages": result.summary()["stages"]}]


def guitar_then_chirps(letter: str, folder: Path) -> list[runner.Row]:
    """A band that the fit never heard. `evaluate` re-locks the LFO."""
    case = chirps_then_guitar(letter)
    result = runner.fit(case.dry[case.split :], case.wet[case.split :], folder)
    scored = phaserjax.evaluate(result.model, *case.training)
    row = {
        "case": f"unheard_band_{letter}",
        "trained_on": "guitar",
        "scored_on": "chirps, re-locked",
    }
    return [row | {"esr_percent": 100 * scored.esr, "training_esr_percent": 100 * result.esr}]


def third_experiment(letter: str, folder: Path) -> list[runner.Row]:
    split = _GUITAR_SECONDS[letter] * RATE_HZ
    dry, wet = (
        recordings.lossless(name)[: split + _TEST]
        for name in ("dry/test1_*", f"exp3/SS-{letter}_*")
    )
    case = recordings.Case(dry, wet, split, "guitar", "guitar")
    return [scoring.train(f"exp3_{letter}", case, None, folder)[1]]


def tape(number: int, folder: Path) -> list[runner.Row]:
    sides = (recordings.read(f"neural-tape*/{number}_{side}.wav") for side in ("input", "target"))
    result = runner.fit(*sides, folder)
    row = {"case": f"tape_{number}", "training_esr_percent": 100 * result.esr}
    return [row | {"warnings": " ".join(result.warnings)}]


def main() -> None:
    runs: dict[str, runner.Run] = {}
    for letter in "AD":
        runs[f"exp1_{letter}_auto"] = functools.partial(first_experiment, letter, None)
        runs[f"unheard_band_{letter}"] = functools.partial(guitar_then_chirps, letter)
        for ms in _WINDOWS_MS:
            runs[f"exp1_{letter}_{ms}ms"] = functools.partial(first_experiment, letter, ms)
    runs |= {f"exp3_{k}": functools.partial(third_experiment, k) for k in _GUITAR_SECONDS}
    runs |= {f"tape_{number}": functools.partial(tape, number) for number in (52, 84)}
    pattern = "exp1_A_auto" if runner.QUICK.value else _ONLY.value
    runs = {name: run for name, run in runs.items() if re.search(pattern, name)}
    if rows := runner.sweep(runs, experiment="lossless"):
        runner.write_table("lossless", rows)


if __name__ == "__main__":
    runner.main(main)
