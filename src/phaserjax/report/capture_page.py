"""The report of a capture: what each pot does, and how well each take is predicted."""

import numpy as np
from matplotlib.figure import Figure

from phaserjax import plots
from phaserjax.fitting.capture.findings import Capture
from phaserjax.model import pedal
from phaserjax.model.controls.pots import RATE, Dial
from phaserjax.model.pedal import Pedal
from phaserjax.report import page

_POINTS = 41


def html(capture: Capture, table_name: str) -> str:
    model = capture.model
    assert model.pots
    return page.fill(
        "capture.html.jinja",
        result=capture,
        table_name=table_name,
        moves=capture.moves(),
        pictures={dial.name: page.picture(_draw(capture, dial)) for dial in model.pots.dials},
        parameters=pedal.describe(model),
        spell=model.pots.spelled,
    )


def _draw(capture: Capture, dial: Dial) -> Figure:
    """The sweep and the knobs along one pot, with the others where the model has them."""
    model = capture.model
    values = (
        np.arange(len(dial.positions))
        if dial.positions
        else dial.value_at(np.linspace(-1, 1, _POINTS))
    )
    turned = [model.with_pots(**{dial.name: float(value)}) for value in values]
    figure = Figure((5.4, 4.6), layout="constrained")
    above, below = figure.subplots(2, sharex=True)
    style = "o" if dial.positions else "-"

    low, high = np.array([m.control_range() for m in turned]).T
    above.plot(values, high, style, color="C0", label="top")
    above.plot(values, low, style, color="C9", label="bottom")
    above.set_ylabel(f"{model.CONTROL} ({model.UNIT})" if model.UNIT else model.CONTROL)
    if model.CONTROL_IS_FREQUENCY:
        above.set_yscale("log")
        plots.plain_ticks(above.yaxis)
    for colour, name in enumerate(_knobs_shown(model), 1):
        below.plot(
            values, [getattr(m, name) for m in turned], style, color=f"C{colour}", label=name
        )
    for axes in (above, below):
        axes.grid(alpha=0.3)
        axes.legend()
        for take in capture.takes if not dial.positions else ():
            axes.axvline(float(take.setting[dial.name]), color="k", linestyle=":", linewidth=0.8)

    below.set_xlabel(dial.name, parse_math=False)  # A user's words stay text.
    if dial.positions:
        below.set_xticks(values, dial.positions, parse_math=False)
        below.set_xlim(-0.5, len(values) - 0.5)
    elif dial.name == RATE:
        below.set_xscale("log")
        plots.plain_ticks(below.xaxis)
    elif dial.unit:
        below.xaxis.set_major_formatter(lambda value, _: dial.spelled(value))
    return figure


def _knobs_shown(model: Pedal) -> list[str]:
    assert model.pots
    has_rate_law = any(form.quantity == "rate1" and form.powers[1:] for form in model.pots.forms)
    names = ("feedback", "mix", "resonance", *(("rate_hz",) if has_rate_law else ()))
    return [name for name in names if name in model.knobs] + ["gain"]
