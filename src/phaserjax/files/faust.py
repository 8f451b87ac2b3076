"""Writes a model as a Faust program: the samples engine, line for line."""

import textwrap
from importlib import resources

import numpy as np

from phaserjax import limits
from phaserjax.errors import check_integer
from phaserjax.model import filters, stability
from phaserjax.model.phaser import FILTERS, Phaser, check_model


def to_faust(model: Phaser, channels: int = 2) -> str:
    """The source of a Faust effect with the knobs as sliders, right at any sample rate."""
    import jinja2

    check_model(model)
    channels = check_integer("channels", channels, 1, limits.CHANNELS)
    model = stability.playable(model)
    sections = {name: getattr(model, name) for name in FILTERS}
    sections["loop"] = model.loop.scaled(1 / filters.peak_gain(model.loop))

    def slider(name: str, value: float) -> str:
        low, high = (0.0, 1.0) if name == "phase" else limits.KNOBS[name]
        return _numbers([min(low, value), max(high, value)])

    template = resources.files(__package__).joinpath("phaser.dsp.jinja").read_text("utf-8")
    environment = jinja2.Environment(
        undefined=jinja2.StrictUndefined, trim_blocks=True, keep_trailing_newline=True
    )
    environment.filters["numbers"] = _numbers
    shape = _numbers(np.log(model.sweep_hz / model.centre_hz).round(7))
    return environment.from_string(template).render(
        model=model,
        channels=channels,
        sections=sections,
        stages=range(1, model.stages + 1),
        shape="\n    ".join(textwrap.wrap(shape, 92)),
        span=slider,
        limits=limits,
    )


def _numbers(values: float | list[float] | np.ndarray) -> str:
    """As floating-point literals, for Faust would take 1 as an integer."""
    return ", ".join(repr(float(f"{x:.9g}")) for x in np.atleast_1d(values))
