"""Records the error and the CPU time of real and random pedals, and compares two such records.

Record a baseline with another checkout's source on PYTHONPATH, and then name it with --baseline.
"""

import functools
import json
import re
import time
from pathlib import Path

import numpy as np
from absl import flags

import pedals
import random_pedals
import random_phasers
from support import runner, seeds, textbook_pedals

_BASELINE = flags.DEFINE_string("baseline", None, "The --out of an earlier run, to compare with.")
_ONLY = flags.DEFINE_string("only", "", "Run the cases whose names match this pattern.")

_MOST_ERROR_RATIO = 1.2
_NOISE_PERCENT = 0.005  # Errors below this are the noise of the take, and are not compared.


def timed(name: str, run: runner.Run, folder: Path) -> list[runner.Row]:
    began = time.process_time()
    (row,) = run(folder)
    percent = row.get("holdout_esr_percent", row["esr_percent"])
    return [
        {"case": name, "percent": percent, "passed": row.get("passed")}
        | {"warnings": row["warnings"], "seconds": time.process_time() - began}
    ]


def compare(rows: list[runner.Row], baseline: Path) -> None:
    """Prints each case beside the baseline's, and the totals."""
    paths = {row["case"]: baseline / "runs" / f"{row['case']}.json" for row in rows}
    pairs = [
        (row, json.loads(paths[row["case"]].read_text())[0])
        for row in rows
        if paths[row["case"]].exists()
    ]
    for new, old in pairs:
        allowed = max(_MOST_ERROR_RATIO * old["percent"], _NOISE_PERCENT)
        is_worse = (
            new["percent"] > allowed if new["passed"] is None else old["passed"] > new["passed"]
        )
        print(
            f"{new['case']:<27}{old['percent']:>9.3g} →{new['percent']:>9.3g} %"
            f"{old['seconds']:>7.1f} →{new['seconds']:>6.1f} s{'  WORSE' * is_worse}"
        )
    passed = [sum(bool(pair[side]["passed"]) for pair in pairs) for side in (1, 0)]
    ratios = [new["seconds"] / old["seconds"] for new, old in pairs]
    print(f"Random pedals passed: {passed[0]} → {passed[1]}.")
    print(f"Time against the baseline: median {np.median(ratios):.2f}, most {max(ratios):.2f}.")


def main() -> None:
    runs = pedals.cases()
    for seed in seeds.chosen(5, 1):
        runs[f"random_phaser_{seed}"] = functools.partial(random_phasers.run, seed)
        for kind in textbook_pedals.KINDS:
            runs[f"random_{kind}_{seed}"] = functools.partial(random_pedals.run, kind, seed)
    runs = {
        name: functools.partial(timed, name, run)
        for name, run in runs.items()
        if re.search(_ONLY.value, name)
    }
    if rows := runner.sweep(runs, experiment="regression"):
        runner.write_table("regression", rows)
        if _BASELINE.value:
            compare(rows, Path(_BASELINE.value))


if __name__ == "__main__":
    runner.main(main)
