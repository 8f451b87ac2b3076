"""What `fit --wet_only` and `undo` share: learning from a file that is read block by block."""

import dataclasses
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np
from absl import flags

from phaserjax import api
from phaserjax.cli import options, run_folder
from phaserjax.config import Config
from phaserjax.errors import PhaserError
from phaserjax.files import audio
from phaserjax.fitting.wet_only.stretches import Track


def track_of(file: Path, cfg: Config) -> tuple[Track, Config]:
    """The part of a file that the settings choose, and those at its sample rate."""
    with audio.opened(file) as sound:
        rate, skipped = sound.sample_rate, round(cfg.start_seconds * sound.sample_rate)
        length = sound.length - skipped
    length = min(length, round(cfg.duration_seconds * rate)) if cfg.duration_seconds else length

    def blocks() -> Iterator[np.ndarray]:
        with audio.opened(file) as sound:
            sound.skip(skipped)
            yield from sound.blocks(length)

    return Track(blocks, length), dataclasses.replace(cfg, sample_rate=rate)


def check_heard(result: Any) -> None:
    """A model that changes nothing is no pedal to write, or to take out."""
    if not result.finished and not result.is_identified:
        raise KeyboardInterrupt
    if not result.is_identified:
        raise PhaserError(
            f"{result.warnings[0]} The confidence is {result.figures()['confidence']}."
        )


def run(values: flags.FlagValues, cfg: Config, out: Path, also: Callable[[], None]) -> int:
    """`also` is called with each report of progress."""
    if values.keep_seeds or values.logdir:
        raise PhaserError("--wet_only has no seeds to keep and no curves to log. Drop that flag.")
    track, cfg = track_of(options.path(values.wet), cfg)
    start = run_folder.start_of(values, cfg)
    run_folder.claim(out, overwrite=values.overwrite, resume=values.resume)
    with run_folder.metered(also) as meter:
        folder = out / run_folder.CHECKPOINTS
        result = api.run_wet_only(track, cfg, start, meter, folder, values.resume)
    check_heard(result)
    names = (Path(values.wet).name,)
    return run_folder.write(out, result, names, report=values.report, resumed=values.resume)
