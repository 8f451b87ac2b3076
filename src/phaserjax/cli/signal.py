"""Writes the paper's chirp train, a test signal to play through a pedal."""

from absl import flags

from phaserjax.cli import options


def define_flags(values: flags.FlagValues) -> None:
    options.define_path(values, "output", "The audio file to write.")
    options.define(values, "seconds", float, "Its length; cover two LFO cycles or more.", 30.0)
    options.define(values, "sample_rate", int, "In Hz.", 44_100)


def run(values: flags.FlagValues) -> None:
    from phaserjax.files import audio
    from phaserjax.signals import chirp_train

    output = options.path(values.output)
    audio.write(output, chirp_train(values.seconds, values.sample_rate), values.sample_rate)
    print(f"Wrote {output}")
