"""Learns a pedal from a dry and a wet recording.

Ctrl-C or SIGTERM saves the best model so far, and --resume goes on from there."""

import dataclasses
from pathlib import Path
from typing import Any

from absl import flags

from phaserjax import limits, registry
from phaserjax.cli import cluster, options
from phaserjax.config import Config

_MARGIN_SECONDS = 120  # Read beyond the part chosen, for the wet side may be that early or late.
_SETTINGS = {
    "recipe": (str, "auto needs no hints; paper is Carson et al., DAFx23, as published."),
    "effect": (str, f"auto tells it from the audio; or {', '.join(registry.EFFECTS)}."),
    "init": (str, "Where the paper recipe's LFO starts: random as published, or search."),
    "stages": (int, "All-pass stages. Default: found by auto, and 4 for paper."),
    "start_seconds": (float, "Where in the dry file to start. This is the model's time zero."),
    "duration_seconds": (float, "How much to use. Default: all."),
    "holdout_seconds": (float, "Leave this much of the end out, and score the model on it."),
    "seeds": (int, "Starting points trained side by side. Default: 12 for auto, 3 for paper."),
    "seed": (int, "For the paper recipe's random numbers."),
    "steps": (int, "Adam steps. Default: 125 for auto, 5000 for paper."),
    "learning_rate": (float, "Adam's. Default: 0.03 for auto, 0.001 for paper."),
    "patience": (int, "Stop Adam when this many steps gain under 5%. Default: never."),
    "window_seconds": (float, "The frame length of the frames engine and the paper recipe."),
    "dft_factor": (int, "The DFT length, in multiples of the frame length's next power of two."),
    "seed_batch": (int, "Seeds that a device trains at once. Default: what fits in its memory."),
}


def define_flags(values: flags.FlagValues) -> None:
    options.define_sides(values)
    options.define_path(values, "out", "The folder to write.")
    for name, (kind, text) in _SETTINGS.items():
        options.define(values, name, kind, text, getattr(Config, name))
    options.define(values, "resume", bool, "Go on from the checkpoint in --out, if any.", False)
    options.define(values, "overwrite", bool, "Replace a run that is in --out.", False)
    options.define(values, "report", bool, "Skip report.html.", True)
    cluster.define_flags(values)


def run(values: flags.FlagValues) -> int:
    names = (*_SETTINGS, "dry_channel", "wet_channel")
    settings: dict[str, Any] = {name: values[name].value for name in names}
    cfg = Config(sample_rate=44_100, **settings)  # Checked before any audio is read.
    cluster.join(values)
    from phaserjax.cli import run_folder

    skipped = max(int(cfg.start_seconds) - _MARGIN_SECONDS, 0)
    start = cfg.start_seconds - skipped
    seconds = cfg.duration_seconds and min(
        start + cfg.duration_seconds + _MARGIN_SECONDS, limits.FIT_SECONDS[1]
    )
    (dry, dry_rate), (wet, wet_rate), notes = options.read_sides(values, skipped, seconds)
    cfg = dataclasses.replace(cfg, sample_rate=dry_rate, wet_sample_rate=wet_rate)

    out = options.path(values.out)
    run_folder.claim(out, overwrite=values.overwrite, resume=values.resume)
    if values.report:
        run_folder.preload_report()
    result = run_folder.fit(
        out, dry, wet, dataclasses.replace(cfg, start_seconds=start), resume=values.resume
    )
    result = dataclasses.replace(result, config=cfg, warnings=(*result.warnings, *notes))
    return run_folder.write(
        out,
        result,
        (Path(values.dry).name, Path(values.wet).name),
        report=values.report,
        resumed=values.resume,
    )
