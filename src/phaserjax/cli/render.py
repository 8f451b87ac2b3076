"""Plays an audio file through a model, with its knobs where you set them.

The output has the input's rate and length, and is 32-bit float where its format allows."""

import contextlib
from collections.abc import Iterator
from typing import Any

from absl import flags

from phaserjax.cli import options
from phaserjax.cli.progress import Meter
from phaserjax.errors import PhaserError

_KNOBS = {
    "rate_hz": "The LFO rate, 0 to 20, or to 110 for a tremolo.",
    "phase": "The LFO phase at the first sample, in cycles.",
    "depth": "The sweep's width, 0 to 2 times the captured one.",
    "centre_hz": "The middle of a phaser's or a wah's sweep, 50 to 10000.",
    "centre_ms": "The middle of a delay's sweep, 0.1 to 40.",
    "resonance": "A wah's Q, 0.3 to 30.",
    "drive": "The level that stages that bend see, 0 (linear) to 10 times the captured one.",
    "feedback": "The peak loop gain, -0.98 to 0.98.",
    "mix": "0 is dry only and 1 is wet only.",
    "stereo_phase": "How far the right channel's LFO leads, in cycles. Turns mono to stereo.",
    "second_rate_hz": "A second LFO's rate, 0 to 20.",
    "second_phase": "Its phase at the first sample, in cycles.",
    "second_depth": "Its width, 0 to 2 times the captured one.",
    "drift": "How far the LFO strays by chance: 0 is steady, 1 is as recorded, and 10 the most.",
    "drift_seed": "Which path it then takes, 0 to 1000.",
    "sensitivity": "The level that an envelope sees, 0 to 10 times the captured one.",
    "attack_seconds": "That envelope's attack, 0 to 2.",
    "release_seconds": "Its release, 0 to 5.",
    "drive_before": "How much of a drive before the pedal to keep: 0 switches it off, 1 is all.",
    "tremolo": "The same for a tremolo after the pedal.",
    "tremolo_rate_hz": "That tremolo's rate, 0 to 20.",
    "tremolo_phase": "Its phase at the first sample, in cycles.",
    "drive_after": "How much of a drive after the pedal to keep, 0 to 1.",
    "cabinet": "How much of a cabinet, or another fixed response, to keep, 0 to 1.",
    "level_db": "Added to the output's level, -60 to 40.",
}


def define_flags(values: flags.FlagValues) -> None:
    options.define_model(values)
    options.define_path(values, "input", "The audio to play, of any length, rate and channels.")
    options.define_path(values, "output", "The file to write.")
    options.define_pots(values)
    for name, text in _KNOBS.items():
        options.define(values, name, float, text)
    options.define(values, "knobs", str, "Any knobs by name, such as echo_time_ms=300,room=0.")
    options.define(values, "bpm", float, "A tempo that sets the LFO rate, in quarter notes.")
    options.define(
        values, "note", str, "One cycle at that tempo: 1/4 by default, 2/1, dotted 1/8d, 1/8t."
    )
    options.define(
        values, "match_loudness", bool, "Be as loud as the input, before --level_db.", False
    )
    options.define_engine(values)
    options.define(values, "window_seconds", float, "The frames engine's. Default: the model's.")


def run(values: flags.FlagValues) -> None:
    if values.bpm is not None and values.rate_hz is not None:
        raise PhaserError("--bpm and --rate_hz both set the rate. Drop one.")
    if values.bpm is None and values.note is not None:
        raise PhaserError("--note needs a tempo. Give --bpm too.")

    from phaserjax.engines import loudness, render
    from phaserjax.engines.host import playing
    from phaserjax.files import audio, model_file

    source, output = options.path(values.input), options.path(values.output)
    file, *later_files = options.model_files(values)
    options.check_distinct(output, source, file, *later_files)
    model, later = (
        _turned(options.read_first(values), values),
        list(map(model_file.load, later_files)),
    )
    if later and values.match_loudness:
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
        if values.level_db is not None:
            model = model.with_knobs(level_db=values.level_db)
        rendered = render.render_blocks(model, blocks(sound, "render"), channels, rate, framing)
        for other in later:
            channels = render.output_channels(other, channels)
            framing = render.choose(other, rate, None, None)[1]
            rendered = render.render_blocks(other, rendered, channels, rate, framing)
        audio.write_blocks(output, rendered, rate, sound.length, channels)
    print(f"Wrote {output}")


def _turned(model: Any, values: flags.FlagValues) -> Any:
    """With all that the flags set but the level, which is turned last and only checked here."""
    knobs = {name: values[name].value for name in _KNOBS}
    for name, value in options.knobs(values.knobs).items():
        if knobs.get(name) is not None or name == "level_db":
            raise PhaserError(f"{name} has a flag of its own. Give it once, as --{name}.")
        knobs[name] = value
    model = model.with_pots(**options.pots(values.pots))
    model.with_knobs(level_db=knobs["level_db"])
    model = model.with_knobs(**knobs | {"level_db": None})
    if values.bpm is None:
        return model
    return model.with_tempo(values.bpm, "1/4" if values.note is None else values.note)
