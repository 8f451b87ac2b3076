"""Writes a model as a VST3 plug-in, a page that plays it, portable C, or Faust.

Its controls start where the flags set them."""

from absl import flags

from phaserjax.cli import knob_flags, options

_SETTINGS: dict[str, tuple[type, str]] = {
    "name": (str, "What a host or the page calls it. By default the model's name, or the file's."),
    "author": (str, "Who made it. By default the model's author."),
    "note": (str, "Any words to go with it. By default the model's note."),
    "target": (str, "The plug-in's system: linux, macos or windows. By default this one."),
    "channels": (int, "The inputs and the outputs of the C or the Faust program; 2 by default."),
    "highest_rate": (int, "The sample rate that the C's memory is sized for; 384000 by default."),
}


def define_flags(values: flags.FlagValues) -> None:
    options.define_model(values)
    options.define_path(values, "output", "What to write, by its ending: .vst3, .html, .c or .dsp.")
    knob_flags.define(values)
    for name, (kind, text) in _SETTINGS.items():
        options.define(values, name, kind, text)


def run(values: flags.FlagValues) -> None:
    from phaserjax.exports import forms

    output = options.path(values.output)
    options.check_distinct(output, *options.model_files(values))
    settings = {name: values[name].value for name in _SETTINGS}
    model, knobs = options.read_board(values), knob_flags.given(values)
    written = forms.export(model, output, knobs=knobs, **settings)
    print(f"Wrote {' and '.join(map(str, written))}")
