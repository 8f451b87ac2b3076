"""A fit that is written to a folder: model.json, summary.json, report.html and checkpoints."""

import contextlib
import dataclasses
import importlib
import json
import os
import threading
import warnings
from pathlib import Path

import jax
import numpy as np

from phaserjax import api
from phaserjax.cli.progress import Meter
from phaserjax.config import Config
from phaserjax.errors import PhaserError, PhaserWarning
from phaserjax.files import atomic, checkpoints, model_file, text
from phaserjax.fitting.outcome.result import Result
from phaserjax.fitting.running import devices

_SUMMARY, _REPORT, _CHECKPOINTS = "summary.json", "report.html", "checkpoints"
_UNFINISHED = "model-unfinished.json"


def claim(out: Path, *, overwrite: bool, resume: bool = False) -> None:
    """Raises unless the folder can be written without losing a run."""
    resumable = bool(checkpoints.numbered(out / _CHECKPOINTS))
    has_files = any(
        os.path.lexists(out / name) for name in (model_file.FILE_NAME, _SUMMARY, _REPORT)
    )
    # Every process looks before any writes.
    taken = devices.gather(resumable or has_files).any()
    if taken and not overwrite and not (resume and resumable):
        go_on = "--resume to go on with it, " if resumable else ""
        raise PhaserError(
            f"{out} already holds a run. Pass {go_on}--overwrite to replace it, or another --out."
        )
    atomic.check_writable(out)


def preload_report() -> None:
    """Imports matplotlib while the fit keeps the main thread in compiled code."""
    threading.Thread(target=importlib.import_module, args=["phaserjax.report.page"]).start()


def fit(
    out: Path, dry: np.ndarray, wet: np.ndarray, cfg: Config, *, resume: bool = False
) -> Result:
    with contextlib.closing(Meter()) as meter:
        progress = (lambda p: meter(*p)) if jax.process_index() == 0 else None
        return api.fit(
            dry, wet, cfg, progress=progress, checkpoint_dir=out / _CHECKPOINTS, resume=resume
        )


def write(
    out: Path, result: Result, names: tuple[str, str], *, report: bool, resumed: bool = False
) -> int:
    """Saves the result, the model first, and prints it. Returns the exit status."""
    if jax.process_index() == 0:
        note = _save(out, result, resumed)
        print(dataclasses.replace(result, warnings=()), flush=True)
        for warning in result.warnings:
            warnings.warn(warning, PhaserWarning, stacklevel=1)
        if report and result.finished:  # A job that is being pre-empted has no time to draw.
            from phaserjax.report import page

            atomic.write_text(out / _REPORT, page.html(result, *names))
            note += f"; open {out / _REPORT}"
        print(note)
    return 0 if result.finished else 130


def _save(out: Path, result: Result, resumed: bool) -> str:
    """Never puts an unfinished model over a finished one, and returns what it did."""
    file, earlier = out / model_file.FILE_NAME, {}
    with contextlib.suppress(ValueError, TypeError):
        earlier = (
            dict(json.loads(text.read_text(out / _SUMMARY, "summary"))) if file.exists() else {}
        )
    if earlier.get("finished") and not result.finished:
        model_file.save(result.model, out / _UNFINISHED)
        return f"Wrote {out / _UNFINISHED}, and kept the finished {file}"
    summary = json.dumps(result.summary(), indent=2, ensure_ascii=False)
    is_known = resumed and earlier == json.loads(summary)
    if not is_known:  # A known run's model may have been edited since.
        model_file.save(result.model, file)
        (out / _REPORT).unlink(missing_ok=True)
        atomic.write_text(out / _SUMMARY, summary + "\n")
    (out / _UNFINISHED).unlink(missing_ok=True)
    return f"This fit was done already; kept {file}" if is_known else f"Wrote {file}"
