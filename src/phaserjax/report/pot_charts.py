"""The chart of what one pot of a capture moves."""

import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from phaserjax.fitting.capture.findings import Capture
from phaserjax.model.controls import field_laws
from phaserjax.model.controls.pots import RATE, Dial
from phaserjax.model.pedal import Pedal
from phaserjax.plots import fit_charts, scales
from phaserjax.plots.charts import Chart, Dots, Line, Mark, Panel
from phaserjax.plots.scales import Axis

_POINTS = 41
_KNOBS = {
    "feedback": "feedback",
    "mix": "mix",
    "resonance": "resonance (Q)",
    "rate_hz": "rate (Hz)",
    "gain": "gain",
}
_STILL_SHARE = 0.01  # What moves by less than this share of its size gets no panel.
_MOST_PANELS, _PANEL_HEIGHT = 4, 105
_POSITION_LETTERS = 15  # A switch's longer names would take more room than a panel.


class _Quantity(NamedTuple):
    """`curves` has a row for each setting: one number, or the two ends of a sweep."""

    label: str
    curves: np.ndarray

    @property
    def movement(self) -> float:
        return float(np.ptp(self.curves, axis=0).max() / (np.abs(self.curves).max() + 1e-30))


def of(capture: Capture, dial: Dial) -> Chart:
    """The other pots are as the model has them."""
    model, (values, x) = capture.model, _along(dial)
    turned = [model.with_pots(**{dial.name: float(value)}) for value in values]
    shown = (_of_fields if field_laws.are_used(model.pots) else _of_one_pedal)(model, turned)
    panels = []
    for label, curves in shown:
        is_sweep = curves.shape[1] > 1
        styles = (
            [("blue", "top of the sweep"), ("green", "bottom")] if is_sweep else [("orange", "")]
        )
        marks: list[Mark] = [
            Dots(values, curve, *style, 7) if dial.positions else Line(values, curve, *style)
            for curve, style in zip(curves.T[::-1], styles)
        ]
        y = Axis.around(label, curves, is_log=is_sweep and label.endswith("(Hz)"), margin=0.12)
        for take in capture.takes if not dial.positions else ():
            setting = np.full(2, float(take.setting[dial.name]))
            marks.append(Line(setting, np.array([y.low, y.high]), "ink", width=1.2, is_dotted=True))
        panels.append(Panel(x, y, marks, _PANEL_HEIGHT))
    return Chart(panels, is_shared=True)


def _along(dial: Dial) -> tuple[np.ndarray, Axis]:
    """The settings to show, and their axis."""
    if dial.positions:
        names = [scales.shortened(position, _POSITION_LETTERS) for position in dial.positions]
        axis = Axis(dial.name, -0.5, len(names) - 0.5, fixed_ticks=range(len(names)))
        return np.arange(len(names)), axis._replace(spell=lambda value: names[round(value)])
    values = dial.value_at(np.linspace(-1, 1, _POINTS))
    if dial.name == RATE:
        return values, Axis.around("rate (Hz)", values, is_log=True)
    return values, Axis.around(dial.name, values)._replace(spell=dial.spelled)


def _of_one_pedal(model: Pedal, turned: Sequence[Pedal]) -> list[_Quantity]:
    """The sweep, and each knob that moves."""
    sweep = _Quantity(
        fit_charts.control_label(model), np.array([own.control_range() for own in turned])
    )
    names = [name for name in _KNOBS if name in (*model.knobs, "gain")]
    knobs = [_Quantity(_KNOBS[k], np.array([[getattr(own, k)] for own in turned])) for k in names]
    return [sweep, *(own for own in knobs if own.movement > _STILL_SHARE)]


def _of_fields(model: Pedal, turned: Sequence[Pedal]) -> list[_Quantity]:
    """The fields that move most, filters aside; the gain if none does."""
    each, panels = [own.parameters() for own in turned], {}
    for name, value in each[0].items():
        if name.startswith("pots."):
            continue
        words = field_laws.words(model, field_laws.PREFIX + name).removeprefix("the ")
        unit = re.search(r"_(hz|ms)\b", name)
        ends = (np.min, np.max) if np.size(value) > 1 else (np.min,)
        curves = np.array([[end(own[name]) for end in ends] for own in each])
        if not (words.endswith("filter") or name.endswith("taps")):
            panels[name] = _Quantity(
                words + (f" ({unit[1].replace('h', 'H')})" if unit else ""), curves
            )
    moving = [own for own in panels.values() if own.movement > _STILL_SHARE]
    return sorted(moving, key=lambda own: -own.movement)[:_MOST_PANELS] or [panels["gain"]]
