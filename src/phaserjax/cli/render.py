"""Plays an audio file through a model, with its knobs where you set them.

The output has the input's rate and length, and is 32-bit float where its format allows."""

import contextlib
from collections.abc import Iterator
from typing import Any

from absl import flags

from phaserjax.cli import knob_flags, options
from phaserjax.cli.progress import Meter
from phaserjax.errors import PhaserError


def define_flags(values: flags.FlagValues) -> None:
    options.define_model(values)
    options.define_path(values, "input", "The audio to play, of any length, rate and channels.")
    options.define_path(values, "output", "The file to write.")
    knob_flags.define(values)
    options.define(
        values, "note", str, "One cycle at that tempo: 1/4 by default, 2/1, dotted 1/8d, 1/8t."
    )
    options.define(
        values, "match_loudness", bool, "Be as loud as the input, before --level_db.", False
    )
    options.define_engine(values)
    options.define(values, "window_seconds", float, "The frames engine's. Default: the model's.")


def run(values: flags.FlagValues) -> None:
    from phaserjax.engines import loudness, render
    from phaserjax.engines.host import playing
    from phaserjax.files import audio, model_file

    source, output = options.path(values.input), options.path(values.output)
    file, *later_files = options.model_files(values)
    options.check_distinct(output, source, file, *later_files)
    knobs, models = knob_flags.given(values), [options.read_first(values)]
    level_db = knobs.pop("level_db", None)  # It is turned after the loudness is matched.
    model, *later = _turned([*models, *map(model_file.load, later_files)], knobs, values)
    model.with_knobs(level_db=level_db)  # A bad one is refused before any audio is read.
    if later_files and values.match_loudness:
        raise PhaserError("--match_loudness measures one pedal. With --then, set --level_db.")
    with audio.opened(source) as sound, contextlib.closing(Meter()) as meter:
        rate, framing = render.choose(
            model, sound.sample_rate, values.engine, values.window_seconds
        )
        channels = render.output_channels(model, sound.channels)

        def blocks(sound: Any, stage: str) -> Iterator[Any]:
            for block in sound.blocks(size=playing.LONG_BLOCK // (1 if channels <= 2 else 32)):
                meter(f"{stage} (s)", sound.position // rate, -(-sound.length // rate))
                yield block

        if values.match_loudness:
            with audio.opened(source) as again:
                model = loudness.matched(model, blocks(again, "measure"), rate, framing)
        model = model.with_knobs(level_db=level_db)
        rendered = render.render_blocks(model, blocks(sound, "render"), channels, rate, framing)
        for other in later:
            channels = render.output_channels(other, channels)
            framing = render.choose(other, rate, None, None)[1]
            rendered = render.render_blocks(other, rendered, channels, rate, framing)
        audio.write_blocks(output, rendered, rate, sound.length, channels)
    print(f"Wrote {output}")


def _turned(models: list[Any], knobs: dict[str, Any], values: flags.FlagValues) -> list[Any]:
    """Returns the models with the first one's knobs set; or as one board, if a knob is a later
    one's."""
    from phaserjax.model import console

    first, *later = models[0].with_pots(**options.pots(values.pots)), *models[1:]
    if later and knobs.keys() - {
        *first.knobs,
        "bpm",
        *(c.name for c in console.controls_of(first)),
    }:
        first, later = first.then(*later), []
    if any(name.endswith("sync") for name in knobs):
        if values.note is not None:
            raise PhaserError("--note and sync both give the note. Drop one.")
        return [first.with_knobs(**knobs), *later]
    bpm = knobs.pop("bpm", None)
    if bpm is not None and "rate_hz" in knobs:
        raise PhaserError("--bpm and --rate_hz both set the rate. Drop one.")
    if bpm is None and values.note is not None:
        raise PhaserError("--note needs a tempo. Give --bpm too.")
    first = first.with_knobs(**knobs)
    note = "1/4" if values.note is None else values.note
    return [first if bpm is None else first.with_tempo(bpm, note), *later]
