"""Runs a sweep: resumably, over a job array, and merged into one table.

Each run leaves its rows in `--out`/runs, and the shard that ends last merges them.
"""

import csv
import dataclasses
import io
import json
import re
import shutil
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import numpy as np
from absl import app, flags, logging
from matplotlib.figure import Figure

import phaserjax
from phaserjax.cli.cluster import processes, shards
from phaserjax.files import atomic

Row = dict[str, Any]
Run = Callable[[Path], list[Row]]  # Takes a folder for checkpoints.

OUT = flags.DEFINE_string("out", None, "The folder for results.", required=True)
QUICK = flags.DEFINE_bool("quick", False, "A small version that takes about a minute.")
_PATIENCE = flags.DEFINE_integer("patience", 0, "See Config.patience; 0 runs all 5000 steps.")
_COMPLEX_ADAM = flags.DEFINE_string("complex_adam", "split", "See Config.complex_adam.")
_DFT_FACTOR = flags.DEFINE_integer("dft_factor", 1, "See Config.dft_factor.")
_RUNS = flags.DEFINE_string("runs", "", "Do only the runs whose names match this pattern.")
shards.define_flags(flags.FLAGS)
processes.define_flags(flags.FLAGS)


def main(experiment: Callable[[], None]) -> None:
    """Parses the flags and runs `experiment`, with no traceback for bad input or Ctrl-C."""

    def guarded(argv: list[str]) -> None:
        if argv[1:]:
            raise app.UsageError(f"Unexpected argument {argv[1]!r}. Write flags as --name=value.")
        logging.set_verbosity(logging.WARNING)  # Orbax is talkative.
        try:
            processes.join(processes.find_peers(flags.FLAGS))
            experiment()
        except phaserjax.PhaserError as error:
            raise SystemExit(f"Error: {error}") from None
        except KeyboardInterrupt:
            raise SystemExit("Stopped. Run the same command again to go on.") from None

    app.run(guarded)


def fit(
    dry: Any, wet: np.ndarray, folder: Path, start: Any = None, **settings: Any
) -> phaserjax.Result:
    """A checkpointed fit at 44.1 kHz that ends the sweep if it is interrupted."""
    cfg = phaserjax.Config(sample_rate=44_100, **settings)
    if cfg.recipe == "paper":
        cfg = dataclasses.replace(
            cfg,
            patience=cfg.patience or _PATIENCE.value or None,
            complex_adam=_COMPLEX_ADAM.value,
            dft_factor=_DFT_FACTOR.value,
        )
        cfg = dataclasses.replace(cfg, steps=50, seeds=2) if QUICK.value else cfg
    result = phaserjax.fit(dry, wet, cfg, checkpoint_dir=folder, start=start)
    if not result.finished:
        raise KeyboardInterrupt
    return result


def sweep(runs: dict[str, Run], **settings: Any) -> list[Row]:
    """Does this shard's runs. Returns every shard's rows, or none while some are missing.

    `settings` is whatever else the rows depend on; a folder holds one set of them.
    """
    folder, writer = Path(OUT.value) / "runs", jax.process_index() == 0
    if not (names := list(filter(pattern_of(_RUNS).search, runs))):
        raise phaserjax.PhaserError(f"--runs matches none of: {', '.join(runs)}.")
    runs = {name: runs[name] for name in names}
    shard = shards.choose(flags.FLAGS, joined=jax.process_count() > 1)
    records = shards.Records(folder)
    shared = QUICK, _PATIENCE, _COMPLEX_ADAM, _DFT_FACTOR
    check_settings(settings | {flag.name: flag.value for flag in shared})
    for name in [name for name in shard.share(list(runs)) if records.read(name) is None]:
        rows = runs[name](folder / name)
        if writer:
            records.write(name, rows)
            shutil.rmtree(folder / name, ignore_errors=True)
            print(f"{name}: done", flush=True)

    if not writer:
        return []
    if missing := [name for name in runs if records.read(name) is None]:
        print(f"{len(missing)} runs belong to other shards. The last to end writes the table.")
        return []
    return [row for name in runs for row in records.read(name)]


def pattern_of(flag: flags.FlagHolder) -> re.Pattern[str]:
    try:
        return re.compile(flag.value)
    except re.error as error:
        message = f"--{flag.name} is not a regular expression: {error}."
        raise phaserjax.PhaserError(message) from None


def write_table(name: str, rows: list[Row], *, is_quiet: bool = False) -> None:
    """Writes `name`.csv, leaving out values that are lists."""
    columns = [k for row in rows for k, value in row.items() if not isinstance(value, list)]
    text = io.StringIO()
    table = csv.DictWriter(text, dict.fromkeys(columns), extrasaction="ignore", lineterminator="\n")
    table.writeheader()
    for row in rows:
        table.writerow({k: f"{v:.6g}" if isinstance(v, float) else v for k, v in row.items()})
    path = Path(OUT.value) / f"{name}.csv"
    atomic.write_text(path, text.getvalue())
    if not is_quiet:
        print(f"Wrote {path}")


def write_figure(name: str, figure: Figure) -> None:
    with atomic.replacing(Path(OUT.value) / f"{name}.png") as file:
        figure.savefig(file, format="png", dpi=100)


def distinct(rows: list[Row], column: str) -> list[Any]:
    return list(dict.fromkeys(row[column] for row in rows))


def where(rows: list[Row], **values: Any) -> list[Row]:
    return [row for row in rows if all(row.get(k) == v for k, v in values.items())]


def check_settings(settings: dict[str, Any]) -> None:
    """Refuses a folder whose runs were made with other settings."""
    path = Path(OUT.value) / "settings.json"
    if not path.exists():
        atomic.write_text(path, json.dumps(settings))
    elif json.loads(path.read_text()) != settings:
        raise phaserjax.PhaserError(
            f"{OUT.value} holds a sweep with other settings, {path.read_text()}. Use another --out."
        )
