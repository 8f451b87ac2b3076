"""Writes a model as a Faust program, for VST, AU, LV2, web and embedded builds."""

from absl import flags

from phaserjax.cli import options
from phaserjax.errors import PhaserError


def define_flags(values: flags.FlagValues) -> None:
    options.define_model(values)
    options.define_path(values, "output", "The .dsp file to write.")
    options.define(values, "channels", int, "The effect's inputs, and its outputs.", 2)


def run(values: flags.FlagValues) -> None:
    from phaserjax.files import atomic, faust, model_file

    output = options.path(values.output)
    if output.suffix.lower() != ".dsp":
        raise PhaserError(f"--output is {output}, but the export is Faust source. End it in .dsp.")
    file = model_file.locate(options.path(values.model))
    options.check_distinct(output, file)
    atomic.write_text(output, faust.to_faust(model_file.load(file), values.channels))
    print(f"Wrote {output}")
