"""The report of a capture: what each pot does, and how well each take is predicted."""

import re
import textwrap
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from matplotlib.figure import Figure

from phaserjax import plots
from phaserjax.files.export.plugin.sources import Labels
from phaserjax.files.export.web import markup
from phaserjax.fitting.capture.findings import Capture
from phaserjax.fitting.outcome.verdict import POOR_ESR
from phaserjax.model import pedal
from phaserjax.model.controls import field_laws
from phaserjax.model.controls.pots import RATE, Dial
from phaserjax.model.pedal import Pedal
from phaserjax.report import page, plain_log, player

_POINTS = 41
_KNOBS = {
    "feedback": "feedback",
    "mix": "mix",
    "resonance": "resonance (Q)",
    "rate_hz": "rate (Hz)",
    "gain": "gain",
}
_STILL_SHARE = 0.01  # What moves by less than this share of its size gets no panel.
_LONGEST_TICKS = 30  # Characters in all. Beyond it a switch's names stand upright.
_MOST_PANELS, _LABEL_LETTERS = 4, 16


class _Panel(NamedTuple):
    """`curves` has a row for each setting: one number, or the two ends of a sweep."""

    label: str
    curves: np.ndarray

    @property
    def movement(self) -> float:
        return float(np.ptp(self.curves, axis=0).max() / (np.abs(self.curves).max() + 1e-30))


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
        parts=list(model.parts()),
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


def _of_one_pedal(model: Pedal, turned: Sequence[Pedal]) -> list[_Panel]:
    """The sweep, and each knob that moves."""
    label = f"{model.CONTROL} ({model.UNIT})" if model.UNIT else model.CONTROL
    sweep = _Panel(label, np.array([own.control_range() for own in turned]))
    names = [name for name in _KNOBS if name in (*model.knobs, "gain")]
    knobs = [_Panel(_KNOBS[k], np.array([[getattr(own, k)] for own in turned])) for k in names]
    return [sweep, *(own for own in knobs if own.movement > _STILL_SHARE)]


def _of_fields(model: Pedal, turned: Sequence[Pedal]) -> list[_Panel]:
    """The fields that move most, filters aside; the gain if none does."""
    each, panels = list(map(field_laws.fields_of, turned)), {}
    for name, value in each[0].items():
        if name.startswith("pots."):
            continue
        words = field_laws.words(model, name).removeprefix("the ")
        unit = re.search(r"_(hz|ms)\b", name)
        ends = (np.min, np.max) if np.size(value) > 1 else (np.min,)
        curves = np.array([[end(own[name]) for end in ends] for own in each])
        if not (words.endswith("filter") or name.endswith("taps")):
            panels[name] = _Panel(
                words + (f" ({unit[1].replace('h', 'H')})" if unit else ""), curves
            )
    moving = [own for own in panels.values() if own.movement > _STILL_SHARE]
    return sorted(moving, key=lambda own: -own.movement)[:_MOST_PANELS] or [panels["gain"]]


def draw(capture: Capture, dial: Dial) -> Figure:
    """What moves along one pot. The other pots are as the model has them."""
    model, style = capture.model, "o" if dial.positions else "-"
    values = (
        np.arange(len(dial.positions))
        if dial.positions
        else dial.value_at(np.linspace(-1, 1, _POINTS))
    )
    turned = [model.with_pots(**{dial.name: float(value)}) for value in values]
    shown = (_of_fields if field_laws.are_used(model.pots) else _of_one_pedal)(model, turned)

    figure = Figure((plots.WIDTH_INCHES, 0.9 + 1.4 * len(shown)), layout="constrained")
    panels = figure.subplots(len(shown), sharex=True, squeeze=False)[:, 0]
    for axes, (label, curves) in zip(panels, shown):
        axes.set_ylabel(textwrap.fill(label, _LABEL_LETTERS))
        if curves.shape[1] == 1:
            axes.plot(values, curves, style, color="C1")
            continue
        axes.plot(values, curves[:, 1], style, color="C0", label="top of the sweep")
        axes.plot(values, curves[:, 0], style, color="C9", label="bottom")
        if label.endswith("(Hz)"):
            axes.set_yscale("log")
            plots.plain_ticks(axes.yaxis)
        if not figure.legends:
            figure.legend(loc="outside upper center", ncols=2, frameon=False)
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
