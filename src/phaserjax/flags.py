"""The flags of `phaserjax fit` that are settings, for an absl program of your own."""

from typing import Any

from absl import flags as absl_flags

from phaserjax.cli import fit, options
from phaserjax.config import Config
from phaserjax.errors import PhaserError

__all__ = ["config", "define"]


def define(values: absl_flags.FlagValues = absl_flags.FLAGS) -> None:
    """Defines a flag for each field of `Config` but the sample rates, with the commands' own help.

    Args:
        values: Where they go.

    Examples:
        >>> import absl.flags
        >>> values = absl.flags.FlagValues()
        >>> phaserjax.flags.define(values)
        >>> values["recipe"].default
        'auto'
    """
    fit.define_settings(values)
    options.define_channels(values)


def config(values: absl_flags.FlagValues = absl_flags.FLAGS, **settings: Any) -> Config:
    """The `Config` that the flags give.

    Args:
        values: Where `define` put them. They must have been parsed.
        settings: `sample_rate`, and any other field that is to take its flag's place.

    Returns:
        The settings, checked.

    Examples:
        >>> import absl.flags
        >>> phaserjax.flags.define(values := absl.flags.FlagValues())
        >>> _ = values(["program", "--recipe=paper"])
        >>> phaserjax.flags.config(values, sample_rate=48_000, seed=3).recipe
        'paper'
    """
    if "recipe" not in values or not values.is_parsed():
        raise PhaserError(
            "The flags are not parsed. Call phaserjax.flags.define, and then app.run."
        )
    if "sample_rate" not in settings:
        raise PhaserError("No flag gives the sample rate. Pass that of your audio, as sample_rate.")
    return Config(**fit.settings_of(values) | settings)
