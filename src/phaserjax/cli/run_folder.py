"""A fit that is written to a folder: model.json, summary.json, report.html and checkpoints."""

import contextlib
import dataclasses
import importlib
import json
import math
import os
import sys
import threading
import warnings
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np
from absl import flags

from phaserjax import api, limits
from phaserjax.cli import options
from phaserjax.cli.cluster import processes
from phaserjax.cli.progress import Meter
from phaserjax.config import LATER_SETTINGS, Config
from phaserjax.errors import PhaserError, PhaserWarning
from phaserjax.files import atomic, checkpoints, model_file, text
from phaserjax.fitting.outcome.result import Result
from phaserjax.fitting.recipes import clips_recipe
from phaserjax.fitting.recipes.start_recipe import Start
from phaserjax.fitting.running import devices
from phaserjax.fitting.running.job import Progress
from phaserjax.fitting.select.ledger import Decision

SUMMARY, REPORT, CHECKPOINTS = "summary.json", "report.html", "checkpoints"
_UNFINISHED, _SEEDS = "model-unfinished.json", "seeds"
_SAME_RATE = 1e-3
_MARGIN_SECONDS = 120  # Read beyond the part chosen, for the wet side may be that early or late.


class FilePair(NamedTuple):
    """Both sides from `skipped_seconds` on, their settings, and any warnings about the files. From
    folders of clips, each side is a list."""

    dry: Any
    wet: Any
    config: Config
    skipped_seconds: int
    warnings: list[str]
    start: Start | None = None
    clip_names: tuple[str, ...] = ()


def read(dry_file: Path, wet_file: Path, cfg: Config) -> FilePair:
    """Reads as much of the files as `cfg` needs, and gives it their sample rates."""
    skipped, seconds = max(int(cfg.start_seconds) - _MARGIN_SECONDS, 0), None
    if cfg.duration_seconds:
        wanted = cfg.start_seconds - skipped + cfg.duration_seconds + _MARGIN_SECONDS
        seconds = min(wanted, limits.FIT_SECONDS[1])
    (dry, dry_rate), (wet, wet_rate), notes = options.read_pair(
        dry_file, wet_file, skipped, seconds
    )
    cfg = dataclasses.replace(cfg, sample_rate=dry_rate, wet_sample_rate=wet_rate)
    return FilePair(dry, wet, cfg, skipped, notes)


def with_start(pair: FilePair, values: flags.FlagValues) -> FilePair:
    if values.start and isinstance(pair.dry, list):
        raise PhaserError("--start takes one recording, and no folders of clips. Name two files.")
    return pair._replace(start=start_of(values, pair.config))


def start_of(values: flags.FlagValues, cfg: Config) -> Start | None:
    """Builds a fit's start from the flags --start, --hold and --ranges."""
    patterns = [pattern.strip() for pattern in values.hold.split(",")] if values.hold else []
    loaded = model_file.load(options.path(values.start)) if values.start else None
    return Start.checked(loaded, patterns, _ranges(values.ranges), cfg)


def _ranges(text: str | None) -> dict[str, tuple[float, ...]]:
    found = {}
    for item in text.split(",") if text else ():
        pattern, _, ends = item.partition("=")
        try:
            found[pattern.strip()] = tuple(map(float, ends.split(":")))
        except ValueError:
            raise PhaserError(
                f"--ranges has {item!r:.60}. Write each as name=low:high, with commas between."
            ) from None
    return found


def claim(out: Path, *, overwrite: bool, resume: bool = False) -> None:
    """Raises unless the folder can be written without losing a run."""
    resumable = bool(checkpoints.numbered(out / CHECKPOINTS))
    has_files = any(os.path.lexists(out / name) for name in (model_file.FILE_NAME, SUMMARY, REPORT))
    # Every process looks before any writes.
    taken = devices.gather(resumable or has_files).any()
    if taken and not overwrite and not (resume and resumable):
        go_on = "--resume to go on with it, " if resumable else ""
        raise PhaserError(
            f"{out} already holds a run. Pass {go_on}--overwrite to replace it, or another --out."
        )
    with processes.failing_together():
        atomic.check_writable(out)


def preload_report() -> None:
    """Imports the report's modules while the fit keeps the main thread in compiled code."""
    threading.Thread(target=importlib.import_module, args=["phaserjax.report.page"]).start()


@contextlib.contextmanager
def metered(also: Callable[[], None] = lambda: None) -> Iterator[Callable[[Progress], None]]:
    """A progress callback that draws a meter in process 0, and calls `also` in every process."""
    with contextlib.closing(Meter()) as meter:

        def progress(report: Progress) -> None:
            also()
            if jax.process_index() == 0:
                meter(*report)

        yield progress


@contextlib.contextmanager
def logged(logdir: Path | None) -> Iterator[Any]:
    """A `Dashboard` in process 0, if there is a folder for one; otherwise None."""
    if not logdir or jax.process_index():
        yield None
        return
    from phaserjax.training.dashboard import Dashboard

    with contextlib.closing(Dashboard(logdir)) as dashboard:
        yield dashboard


def fit(
    out: Path, dry: np.ndarray, wet: np.ndarray, cfg: Config, *, resume: bool = False
) -> Result:
    """`fit_pair` for audio that is not from files, with a meter."""
    with metered() as progress:
        return fit_pair(out, FilePair(dry, wet, cfg, 0, []), progress, resume=resume)


def fit_pair(
    out: Path,
    pair: FilePair,
    progress: Callable[[Progress], None],
    *,
    resume: bool,
    verbose: bool = False,
) -> Result:
    """Fits with checkpoints in `out`. The result has the start as the user gave it."""
    start = pair.config.start_seconds - pair.skipped_seconds
    cfg = dataclasses.replace(pair.config, start_seconds=start)
    folder, announce = out / CHECKPOINTS, print_decision if verbose else None
    if isinstance(pair.dry, list):
        with api.open_job(progress, folder, resume, announce) as job:
            result = clips_recipe.fit(list(zip(pair.dry, pair.wet)), cfg, job, pair.clip_names)
    else:
        sides = pair.dry, pair.wet
        result = api.run(
            *sides, cfg, progress, folder, resume, pair.skipped_seconds, announce, pair.start
        )
    notes = (*result.warnings, *pair.warnings)
    cfg = dataclasses.replace(result.config, start_seconds=pair.config.start_seconds)
    return dataclasses.replace(result, config=cfg, warnings=notes)


def print_decision(decision: Decision) -> None:
    if jax.process_index() == 0:
        from tqdm import tqdm

        tqdm.write(decision.describe(), file=sys.stderr)  # Above the meter's bar, if there is one.


def write(
    out: Path,
    result: Any,
    names: tuple[str, ...],
    *,
    report: bool,
    resumed: bool = False,
    keep_seeds: bool = False,
) -> int:
    """Saves a `Result` or a `WetResult`, the model first, and prints it. Returns the status."""
    if jax.process_index() == 0:
        note = save(out, result, resumed, keep_seeds=keep_seeds)
        print(result.text(with_warnings=False), flush=True)
        for warning in result.warnings:
            warnings.warn(warning, PhaserWarning, stacklevel=1)
        if report and result.finished:  # A job that is being pre-empted has no time to draw.
            write_report(out, result, names)
            note += f"; open {out / REPORT}"
        print(note)
    return 0 if result.finished else 130


def write_report(out: Path, result: Any, names: tuple[str, ...]) -> None:
    """`names` are those of any dry file, of the wet one and, in a batch, of the take."""
    page = "page" if isinstance(result, Result) else "wet_page"
    html = importlib.import_module(f"phaserjax.report.{page}").html
    atomic.write_text(out / REPORT, html(result, *names))


def save(out: Path, result: Any, resumed: bool, *, keep_seeds: bool = False) -> str:
    """Never puts an unfinished model over a finished one, and returns what it did."""
    file, earlier = out / model_file.FILE_NAME, earlier_summary(out)
    if earlier.get("finished") and not result.finished:
        model_file.save(result.model, out / _UNFINISHED)
        return f"Wrote {out / _UNFINISHED}, and kept the finished {file}"
    summary = result.summary()
    is_known = resumed and _is_same_fit(earlier, summary)
    if not is_known:  # A known run's model may have been edited since.
        replace_run(out, result.model, summary)
    elif summary["error_bars"]:
        _write_summary(out, earlier | {"error_bars": summary["error_bars"]})
    (out / _UNFINISHED).unlink(missing_ok=True)
    for number, model in enumerate(result.seed_models if keep_seeds else ()):
        seed_file = out / _SEEDS / f"seed-{number}.json"  # By its place in the summary.
        if model is not None and not seed_file.exists():
            model_file.save(model, seed_file)
    return f"This fit was done already; kept {file}" if is_known else f"Wrote {file}"


def replace_run(out: Path, model: Any, summary: dict[str, Any]) -> None:
    """Writes the model first, and then takes away all that told of an earlier one."""
    model_file.save(model, out / model_file.FILE_NAME)
    for stale in (out / REPORT, out / _UNFINISHED, *(out / _SEEDS).glob("seed-*.json")):
        stale.unlink(missing_ok=True)
    _write_summary(out, summary)


def _write_summary(out: Path, summary: dict[str, Any]) -> None:
    atomic.write_text(out / SUMMARY, json.dumps(summary, indent=2, ensure_ascii=False) + "\n")


def earlier_summary(out: Path) -> dict[str, Any]:
    """Returns the summary of the run whose model is in the folder; empty if none can be read."""
    with contextlib.suppress(ValueError, TypeError):
        if (out / model_file.FILE_NAME).exists():
            return dict(json.loads(text.read_text(out / SUMMARY, "summary")))
    return {}


def _is_same_fit(earlier: dict, summary: dict) -> bool:
    """Whether `earlier` is of a finished fit of the same audio and settings. A summary with no
    fingerprint is told by its findings."""
    if not earlier.get("finished"):
        return False
    if "fingerprint" in earlier:
        return earlier["fingerprint"] == summary["fingerprint"]
    settings = {k: v for k, v in earlier.get("config", {}).items() if k not in LATER_SETTINGS}
    return (
        settings.items() <= summary["config"].items()
        and earlier.get("seconds_fitted") == summary["seconds_fitted"]
        and math.isclose(earlier.get("rate_hz", 0), summary["rate_hz"], rel_tol=_SAME_RATE)
    )
