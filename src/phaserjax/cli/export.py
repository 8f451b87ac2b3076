"""Writes a model as a Faust program, for VST, AU, LV2, web and embedded builds."""

import re
import warnings
from pathlib import Path

from absl import flags

from phaserjax.cli import options
from phaserjax.errors import PhaserError, PhaserWarning

# The words of C++ and of Faust's own classes that someone might name a pedal with.
_RESERVED = (
    "auto break case char class const default delete do double dsp export false float for friend "
    "if int long main new operator private public register return short signed static switch "
    "template this true try union using virtual void volatile while Meta UI"
)


def define_flags(values: flags.FlagValues) -> None:
    options.define_model(values)
    options.define_path(values, "output", "The .dsp file to write.")
    options.define_pots(values)
    options.define(values, "channels", int, "The effect's inputs, and its outputs.", 2)


def run(values: flags.FlagValues) -> None:
    from phaserjax.files import atomic
    from phaserjax.files.export import faust

    output = options.path(values.output)
    if output.suffix.lower() != ".dsp":
        raise PhaserError(f"--output is {output}, but the export is Faust source. End it in .dsp.")
    options.check_distinct(output, *options.model_files(values))
    atomic.write_text(output, faust.to_faust(options.read_board(values), values.channels))
    print(f"Wrote {output}")
    if (name := _class_name(output)) != output.stem:
        warnings.warn(
            f"faust2lv2 and its kin name a C++ class after the file, and {output.stem!r} cannot "
            f"be one. Rename it to {name}.dsp before you build it.",
            PhaserWarning,
            stacklevel=1,
        )


def _class_name(file: Path) -> str:
    """The nearest name to the file's that C++ allows for a class."""
    name = re.sub(r"\W+", "_", file.stem, flags=re.ASCII)
    return f"pedal_{name}" if name in _RESERVED.split() or name[0].isdigit() else name
