"""The report of a capture: what each pot does, and how well each take is predicted."""

import numpy as np
from matplotlib.figure import Figure

from phaserjax import plots
from phaserjax.files.export.plugin.sources import Labels
from phaserjax.files.export.web import markup
from phaserjax.fitting.capture.findings import Capture
from phaserjax.fitting.outcome.verdict import POOR_ESR
from phaserjax.model import pedal
from phaserjax.model.controls.pots import RATE, Dial
from phaserjax.report import page, plain_log, player

_POINTS = 41
_KNOBS = {
    "feedback": "feedback",
    "mix": "mix",
    "resonance": "resonance (Q)",
    "rate_hz": "rate (Hz)",
    "gain": "gain",
}
_STILL_SHARE = 0.01  # A knob that moves by less than this share of its size gets no panel.
_LONGEST_TICKS = 30  # Characters in all. Beyond it a switch's names stand upright.


def html(capture: Capture, table_name: str) -> str:
    model = capture.model
    assert model.pots
    takes = [
        player.Take(take.name, own, audio, take.esr, knobs=_knobs(capture, take.setting))
        for take, (own, audio) in zip(capture.takes, capture.locked)
    ]
    return markup.fill(
        __package__,
        "capture.html.jinja",
        result=capture,
        table_name=table_name,
        labels=Labels.of(model),
        dials=model.pots.dials,
        has_pots=any(not dial.positions for dial in model.pots.dials),
        unchecked=_unchecked(capture),
        moves=capture.moves(),
        pictures={dial.name: page.picture(draw(capture, dial)) for dial in model.pots.dials},
        parameters=pedal.describe(model),
        log=plain_log.of(capture.decisions),
        spell=model.pots.spelled,
        **player.values(model, takes),
    )


def _knobs(capture: Capture, setting: dict[str, float | str]) -> dict[str, float]:
    return {name: float(value) for name, value in capture.model.pot_knobs(setting).items()}


def _unchecked(capture: Capture) -> list[str]:
    """The pots whose tapers are guesses; or all, if no take is predicted well by the others."""
    assert capture.model.pots
    names = [dial.name for dial in capture.model.pots.dials if not dial.positions]
    if all(take.left_out_esr > max(POOR_ESR, 2 * take.esr) for take in capture.takes):
        return names
    return [name for name in names if f"taper of {name} is" in " ".join(capture.guessed_tapers)]


def draw(capture: Capture, dial: Dial) -> Figure:
    """The sweep, and each knob that moves, along one pot. The others are as the model has them."""
    model, style = capture.model, "o" if dial.positions else "-"
    values = (
        np.arange(len(dial.positions))
        if dial.positions
        else dial.value_at(np.linspace(-1, 1, _POINTS))
    )
    turned = [model.with_pots(**{dial.name: float(value)}) for value in values]
    names = [name for name in _KNOBS if name in (*model.knobs, "gain") and name != dial.name]
    curves = {name: np.array([getattr(own, name) for own in turned]) for name in names}
    curves = {k: x for k, x in curves.items() if np.ptp(x) > _STILL_SHARE * np.abs(x).max()}

    figure = Figure((plots.WIDTH_INCHES, 2.4 + 1.2 * len(curves)), layout="constrained")
    heights = [1.5, *[1] * len(curves)]
    panels = figure.subplots(len(heights), sharex=True, squeeze=False, height_ratios=heights)[:, 0]
    low, high = np.array([own.control_range() for own in turned]).T
    panels[0].plot(values, high, style, color="C0", label="top of the sweep")
    panels[0].plot(values, low, style, color="C9", label="bottom")
    panels[0].set_ylabel(f"{model.CONTROL}\n({model.UNIT})" if model.UNIT else model.CONTROL)
    figure.legend(loc="outside upper center", ncols=2, frameon=False)
    if model.CONTROL_IS_FREQUENCY:
        panels[0].set_yscale("log")
        plots.plain_ticks(panels[0].yaxis)
    for axes, (name, curve) in zip(panels[1:], curves.items()):
        axes.plot(values, curve, style, color="C1")
        axes.set_ylabel(_KNOBS[name])
    for axes in panels:
        axes.grid(alpha=0.3)
        axes.margins(y=0.12)
        for take in capture.takes if not dial.positions else ():
            axes.axvline(float(take.setting[dial.name]), color="k", linestyle=":", linewidth=0.8)

    last, label = panels[-1], "rate (Hz)" if dial.name == RATE else dial.name
    last.set_xlabel(plots.shortened(label), parse_math=False)  # A user's words stay text.
    if dial.positions:
        ticks = [plots.shortened(position, _LONGEST_TICKS // 2) for position in dial.positions]
        is_crowded = len(ticks) * max(map(len, ticks)) > _LONGEST_TICKS
        last.set_xticks(values, ticks, parse_math=False, rotation=90 * is_crowded)
        last.set_xlim(-0.5, len(values) - 0.5)
    elif dial.name == RATE:
        last.set_xscale("log")
        plots.plain_ticks(last.xaxis)
    else:
        last.locator_params("x", nbins=4)
        last.xaxis.set_major_formatter(lambda value, _: dial.spelled(value))
    return figure
