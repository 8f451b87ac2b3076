"""Writes a model as a Faust program: the samples engine, line for line.

The template here is the network and the modulation. It includes the core's own `core.dsp.jinja`.
"""

import inspect
import textwrap
from importlib import resources
from typing import Any, NamedTuple

import numpy as np

from phaserjax import limits
from phaserjax.errors import check_integer
from phaserjax.model import filters, stability
from phaserjax.model.network import FILTERS
from phaserjax.model.pedal import Pedal, check_model

_UNITS = {"hz": "Hz", "ms": "ms", "seconds": "s"}
_SLIDER_STEP = 0.001


class _Slider(NamedTuple):
    name: str
    label: str
    values: list[float]  # Its start, its two ends and its step.
    glides: bool


def to_faust(model: Pedal, channels: int = 2) -> str:
    """The source of a Faust effect with the knobs as sliders, right at any sample rate."""
    import jinja2

    check_model(model)
    channels = check_integer("channels", channels, 1, limits.CHANNELS)
    model = stability.playable(model)
    sections = {name: getattr(model, name) for name in FILTERS}
    sections["loop"] = model.loop.scaled(1 / filters.peak_gain(model.loop))
    positions = model.position_of(model.sweep)
    pivot = model.pivot(positions)
    tables = {"sweep": positions - pivot} if model.has_lfo else {}
    tables |= {"second": model.second_lfo.offsets} if model.second_lfo else {}
    tables |= {"curve": model.envelope.curve} if model.envelope else {}

    templates = {
        "pedal": resources.files(__package__) / "pedal.dsp.jinja",
        "core": resources.files(f"phaserjax.cores.{model.CORE}") / "core.dsp.jinja",
    }
    environment = jinja2.Environment(
        loader=jinja2.FunctionLoader(lambda name: templates[name].read_text("utf-8")),
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        keep_trailing_newline=True,
    )
    environment.filters["numbers"] = _numbers
    environment.filters["wrapped"] = lambda x: "\n    ".join(
        textwrap.wrap(_numbers(x.round(7)), 92)
    )
    return environment.get_template("pedal").render(
        model=model,
        core=inspect.getmodule(model.kernel(model.sample_rate)),
        channels=channels,
        sliders=[_slider(model, knob) for knob in model.knobs],
        sections=sections,
        tables=tables,
        pivot=pivot,
        limits=limits,
    )


def _slider(model: Pedal, knob: str) -> _Slider:
    name, _, suffix = knob.rpartition("_")
    name = name if suffix in _UNITS or knob == "stereo_phase" else knob
    label = f"{name} [unit:{_UNITS[suffix]}]" if suffix in _UNITS else name
    value, (low, high) = model.knob(knob), limits.KNOBS[knob]
    if knob in ("phase", "second_phase"):
        value, low, high = value % 1, 0.0, 1.0
    label += " [scale:log]" if name == "centre" else ""
    step = 100 * _SLIDER_STEP if knob == "centre_hz" else _SLIDER_STEP
    # A new rate goes on from the present phase, so it has no jump to glide over.
    return _Slider(
        name, label, [value, min(low, value), max(high, value), step], "rate" not in name
    )


def _numbers(values: Any) -> str:
    """As floating-point literals, for Faust would take 1 as an integer."""
    return ", ".join(repr(float(f"{x:.9g}")) for x in np.atleast_1d(values))
