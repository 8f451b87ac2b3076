"""Fits every kind of take, scores each model on audio that it did not see, and compares the rows
with the baseline in scoreboard.json. It exits with 1 if any got worse.

    python experiments/scoreboard.py --out=runs/board [--only=PATTERN | --quick] [--accept]

A run that was stopped goes on where it was. Each row's decision log is kept in `--out`/runs.
`--accept` also rewrites the tables in docs/accuracy.md.
"""

import concurrent.futures
import hashlib
import json
import multiprocessing
import os
import re
import shutil
import sys
import time
from pathlib import Path

from absl import flags, logging

import phaserjax
from board import catalogue, comparison, tables
from phaserjax.cli import runtime
from phaserjax.cli.cluster import shards
from phaserjax.files import atomic
from phaserjax.machine import resources
from support import runner

_ONLY = flags.DEFINE_string("only", "", "Run the rows whose names match this pattern.")
_ACCEPT = flags.DEFINE_bool("accept", False, "Make these rows the baseline, even the worse ones.")
_WORKERS = flags.DEFINE_integer("workers", None, "Default: one to a core.", lower_bound=1)
_BASELINE = flags.DEFINE_string(
    "baseline", str(Path(__file__).with_suffix(".json")), "The rows to compare with."
)
_NOT_KEPT = "log", "seconds"  # The first is long, and the second depends on the machine.
_DIGITS = 3


def chosen(entries: dict[str, catalogue.Entry]) -> list[str]:
    """The rows that are asked for and can be run here."""
    pattern = re.compile("^quick/") if runner.QUICK.value else runner.pattern_of(_ONLY)
    if not (names := [name for name in entries if pattern.search(name)]):
        groups = ", ".join(dict.fromkeys(name.partition("/")[0] for name in entries))
        raise phaserjax.PhaserError(f"--only matches no row. Their groups are {groups}.")
    for missing in dict.fromkeys(filter(None, (entries[name].missing for name in names))):
        count = sum(entries[name].missing == missing for name in names)
        print(f"Skipping {count} rows, which need {missing}.")
    return [name for name in names if not entries[name].missing]


def run_all(names: list[str], baseline: dict[str, runner.Row]) -> dict[str, runner.Row]:
    """Runs those that have no record yet, the longest first so that the workers end together."""
    runner.check_settings({"source": _source_digest()})
    records = shards.Records(_folder())
    waiting = [name for name in names if records.read(_file_name(name)) is None]
    waiting.sort(key=lambda name: -baseline.get(name, {}).get("renders", 0))
    count = min(_WORKERS.value or resources.core_count(), len(waiting))
    if count > 1:
        runtime.configure_jax()  # So that the workers share compiled programs.
        context = multiprocessing.get_context("spawn")
        numbers = context.Queue()
        for number in range(count):
            numbers.put(number)
        setup = sys.argv, numbers, count
        with concurrent.futures.ProcessPoolExecutor(count, context, _start_worker, setup) as pool:
            list(pool.map(run_one, waiting))
    else:
        list(map(run_one, waiting))
    return {name: records.read(_file_name(name)) for name in names}


def run_one(name: str) -> None:
    began, checkpoints = time.perf_counter(), _folder() / _file_name(name)
    row = catalogue.entries()[name].run(checkpoints)
    row["seconds"] = time.perf_counter() - began
    shards.Records(_folder()).write(_file_name(name), row)
    shutil.rmtree(checkpoints, ignore_errors=True)
    print(
        f"{name:<38}{row['esr_percent']:>9.3g}% {row['renders']:>6} renders{row['seconds']:>4.0f} s"
        f"  {row['effect']}: {row['structure']}{', warned' * bool(row['warnings'])}",
        flush=True,
    )


def read_baseline() -> dict[str, runner.Row]:
    path = Path(_BASELINE.value)
    try:
        return json.loads(path.read_bytes())
    except (OSError, ValueError) as error:
        if _ACCEPT.value and not path.exists():
            return {}
        raise phaserjax.PhaserError(
            f"The baseline {path} cannot be read: {error}. Restore it, or make one with --accept."
        ) from None


def write_baseline(rows: dict[str, runner.Row]) -> None:
    """A line to a row, so that a change shows in a diff."""

    def kept(row: runner.Row) -> runner.Row:
        return {
            key: float(f"{value:.{_DIGITS}g}") if isinstance(value, float) else value
            for key, value in row.items()
            if key not in _NOT_KEPT
        }

    lines = [f"{json.dumps(name)}: {json.dumps(kept(row))}" for name, row in rows.items()]
    atomic.write_text(Path(_BASELINE.value), "{\n" + ",\n".join(lines) + "\n}\n")


def main() -> None:
    entries, baseline = catalogue.entries(), read_baseline()
    rows = run_all(chosen(entries), baseline)
    table = [{"row": k} | row | {"warnings": " ".join(row["warnings"])} for k, row in rows.items()]
    runner.write_table("scoreboard", table)

    faults = {k: comparison.faults(row, baseline[k]) for k, row in rows.items() if k in baseline}
    worse = {name: found for name, found in faults.items() if found}
    for name, found in worse.items():
        print(f"WORSE {name}: {'; '.join(found)}.")
    print(f"{len(worse)} of {len(faults)} rows are worse than the baseline.")
    if new := [name for name in rows if name not in baseline]:
        print(f"{len(new)} rows have no baseline yet, such as {new[0]}.")
    if _ACCEPT.value:
        merged = baseline | rows
        write_baseline({name: merged[name] for name in entries if name in merged})
        print(f"Wrote {_BASELINE.value}")
        if _BASELINE.value == _BASELINE.default:
            page = tables.PAGE.read_text("utf-8")
            atomic.write_text(tables.PAGE, tables.filled(page, read_baseline()))
    elif worse:
        raise SystemExit(1)


def _start_worker(argv: list[str], numbers: multiprocessing.Queue, count: int) -> None:
    """XLA starts a thread for each core that it may use, so each worker keeps to its share."""
    flags.FLAGS(argv)
    logging.set_verbosity(logging.WARNING)
    if share := resources.cores()[numbers.get() :: count]:
        os.sched_setaffinity(0, share)
    runtime.calm_the_collector()
    runtime.keep_freed_memory()


def _folder() -> Path:
    return Path(runner.OUT.value) / "runs"


def _file_name(name: str) -> str:
    return name.replace("/", ".")


def _source_digest() -> str:
    """Rows from two versions of the code must not end up in one table."""
    files = sorted(Path(phaserjax.__file__).parent.rglob("*.py"))
    return hashlib.sha256(b"".join(file.read_bytes() for file in files)).hexdigest()[:12]


if __name__ == "__main__":
    runner.main(main)
