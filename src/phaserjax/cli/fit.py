"""Learns a pedal from a dry and a wet recording.

--dry and --wet may name two folders of clips of one setting, whose files pair by name.
Ctrl-C or SIGTERM saves the best model so far, and --resume goes on from there."""

import warnings
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any

from absl import flags

from phaserjax import registry
from phaserjax.cli import options
from phaserjax.cli.cluster import processes
from phaserjax.config import Config
from phaserjax.errors import PhaserError, PhaserWarning

_SETTINGS = {
    "recipe": (str, "auto needs no hints; paper is Carson et al., DAFx23, as published."),
    "effect": (str, f"auto tells it from the audio; or {', '.join(registry.EFFECTS)}."),
    "init": (str, "Where the paper recipe's LFO starts: random as published, or search."),
    "stages": (int, "All-pass stages. Default: found by auto, and 4 for paper."),
    "start_seconds": (float, "Where in the dry file to start. This is the model's time zero."),
    "duration_seconds": (float, "How much to use. Default: all."),
    "holdout_seconds": (float, "Leave this much of the end out, and score the model on it."),
    "seeds": (int, "Starting points trained side by side. Default: 12; paper 3; --start 1024+."),
    "seed": (int, "For the random numbers of the paper recipe, and of a search for a graph."),
    "steps": (int, "Adam steps. Default: 125 for auto, 5000 for paper."),
    "learning_rate": (float, "Adam's. Default: 0.03 for auto, 0.001 for paper."),
    "complex_adam": (str, "paper: split as in PyTorch, the default; or joint, which locks less."),
    "patience": (int, "Stop Adam when this many steps gain under 5%. Default, or 0: never."),
    "window_seconds": (float, "The frame length of the frames engine and the paper recipe."),
    "dft_factor": (int, "The DFT length, in multiples of the frame length's next power of two."),
    "seed_batch": (int, "Seeds that a device trains at once. Default: what fits in its memory."),
}


def define_flags(values: flags.FlagValues) -> None:
    options.define_sides(values, needs_dry=False)
    options.define(values, "wet_only", bool, "Learn from --wet alone, with no --dry.", False)
    options.define_path(values, "out", "The folder to write.")
    define_settings(values)
    options.define(values, "start", str, "A model or a preset to fit. Its structure is kept.")
    options.define(values, "hold", str, "Its parameters to hold, such as feedback,pre,*.damping.")
    options.define(values, "ranges", str, "Where others lie, such as *rate_hz=0.4:0.6,mix=0:0.5.")
    options.define(values, "resume", bool, "Go on from the checkpoint in --out, if any.", False)
    options.define(values, "overwrite", bool, "Replace a run that is in --out.", False)
    options.define(values, "report", bool, "Skip report.html.", True)
    options.define(values, "verbose", bool, "Print each decision as it is made.", False)
    options.define(values, "error_bars", bool, "Give 95% intervals for the main numbers.", False)
    options.define(values, "keep_seeds", bool, "Write each seed's model to seeds/ in --out.", False)
    options.define(values, "logdir", str, "A folder for TensorBoard's curves.")
    processes.define_flags(values)


def define_settings(values: flags.FlagValues, names: Iterable[str] = tuple(_SETTINGS)) -> None:
    for name in names:
        kind, text = _SETTINGS[name]
        options.define(values, name, kind, text, getattr(Config, name))


def settings_of(values: flags.FlagValues) -> dict[str, Any]:
    """The flags that are fields of `Config`."""
    return {name: values[name].value for name in (*_SETTINGS, "dry_channel", "wet_channel")}


def unread_config(settings: dict[str, Any]) -> Config:
    """The settings, checked before any audio is read. The sample rate is a stand-in until then."""
    return Config(sample_rate=44_100, **settings)


def run(values: flags.FlagValues) -> int:
    cfg, out = unread_config(settings_of(values)), options.path(values.out)
    if values.wet_only == bool(values.dry):
        raise flags.Error(
            "--wet_only takes no --dry; drop one of them"
            if values.wet_only
            else "--dry is required; or pass --wet_only, to learn from the wet side alone"
        )
    with processes.joined(processes.find_peers(values)) as release_signals:
        from phaserjax.cli import run_folder

        if values.wet_only:
            from phaserjax.cli import wet_only

            return wet_only.run(values, cfg, out, release_signals)
        dry, wet = options.path(values.dry), options.path(values.wet)
        read: Callable[[Path, Path, Config], run_folder.FilePair] = run_folder.read
        if dry.is_dir() or wet.is_dir():
            from phaserjax.cli.batch import clips  # It brings all of the batch command.

            read = clips.read
        with processes.failing_together():
            pair = run_folder.with_start(read(dry, wet, cfg), values)
        run_folder.claim(out, overwrite=values.overwrite, resume=values.resume)
        if values.report:
            run_folder.preload_report()
        logdir = values.logdir and options.path(values.logdir)
        with run_folder.metered(release_signals) as meter, run_folder.logged(logdir) as dashboard:

            def progress(report: Any) -> None:
                meter(report)
                if dashboard:
                    dashboard.note(report)

            result = run_folder.fit_pair(
                out, pair, progress, resume=values.resume, verbose=values.verbose
            )
            if dashboard:
                dashboard.add(result)
        if values.error_bars and result.finished and result.is_identified:
            try:
                result.error_bars()
            except PhaserError as error:  # The fit itself must still be written.
                warnings.warn(str(error), PhaserWarning, stacklevel=1)
        names = Path(values.dry).name, Path(values.wet).name
        return run_folder.write(
            out,
            result,
            names,
            report=values.report,
            resumed=values.resume,
            keep_seeds=values.keep_seeds,
        )
