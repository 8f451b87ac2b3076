"""Scores a row's model on its test audio, which is one pair of files or two folders of them."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from phaserjax.cli import options, run_folder
from phaserjax.cli.batch import clips
from phaserjax.config import Config
from phaserjax.errors import PhaserError
from phaserjax.fitting.recipes.evaluate import evaluate


def read(sides: Sequence[Path], cfg: Config) -> run_folder.FilePair:
    """Reads the test audio as clips, each of which is whole."""
    if any(side.is_dir() for side in sides):
        return clips.read(sides[0], sides[1], cfg, "test_")
    (dry, dry_rate), (wet, wet_rate), notes = options.read_pair(sides[0], sides[1])
    cfg = Config(**vars(cfg) | {"sample_rate": dry_rate, "wet_sample_rate": wet_rate})
    return run_folder.FilePair([dry], [wet], cfg, 0, notes, None, (sides[1].name,))


def scored(model: Any, tests: run_folder.FilePair) -> tuple[dict[str, float], list[str]]:
    """Each figure's mean over the clips, with the LFOs re-locked on each; and any warnings."""
    cfg, notes = tests.config, list(tests.warnings)
    rows: list[dict[str, Any]] = []
    settings = {k: getattr(cfg, k) for k in ("wet_sample_rate", "dry_channel", "wet_channel")}
    for name, dry, wet in zip(tests.clip_names, tests.dry, tests.wet):
        try:
            own = evaluate(model, dry, wet, cfg.sample_rate, **settings)
        except PhaserError as error:
            raise PhaserError(f"In the test clip {name}: {error}") from error
        low, high = own.esr_interval or (own.esr, own.esr)
        figures = {"esr": own.esr, "esr_low": low, "esr_high": high, "matched_esr": own.matched_esr}
        rows.append(figures | own.metrics)
        notes += [f"In the test clip {name}: {warning}" for warning in own.warnings]
    means = {key: float(np.mean([row[key] for row in rows])) for key in rows[0]}
    return means | {"worst_esr": max(row["esr"] for row in rows), "clips": len(rows)}, notes
