"""Draws a chart as a matplotlib figure. Fixed margins take half the time of a layout engine."""

import io
import math
import textwrap
from typing import Any

from matplotlib import ticker
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from phaserjax.plots import charts, scales
from phaserjax.plots.charts import Chart, Dots, Line, Mark, Panel
from phaserjax.plots.scales import WIDTH, Axis

_INCHES_A_PIXEL = 3.8 / WIDTH  # Matplotlib's text of 10 points is then `TEXT_HEIGHT` high.
_POINTS_A_PIXEL = 72 * _INCHES_A_PIXEL
# The room for the ticks and the label on each side of a panel, and for each line of a legend.
_LEFT, _RIGHT, _BELOW, _ABOVE, _LINE = 66, 17, 46, 13, 17
_ACROSS = WIDTH - _LEFT - _RIGHT
_SCALE_HEIGHT = 9
_HANDLE_WIDTH, _MOST_COLUMNS = 40, 3  # A legend's handle, with the space on each side of it.
_LINE_LETTERS, _TITLE_LETTERS = 42, 30  # What fits across the figure, and across a panel.


class _Figure(Figure):
    def _repr_png_(self) -> bytes:
        buffer = io.BytesIO()
        self.savefig(buffer, format="png", dpi=130)
        return buffer.getvalue()


class _Locator(ticker.Locator):
    """An axis's own ticks, for whatever range the user then gives it."""

    def __init__(self, own: Axis, length: float, is_upright: bool) -> None:
        self._own, self._length, self._is_upright = own, length, is_upright

    def __call__(self) -> list[float]:
        assert self.axis
        low, high = sorted(self.axis.get_view_interval())
        shown = self._own._replace(low=low, high=high)
        return shown.ticks(self._length, is_upright=self._is_upright)


def figure(chart: Chart) -> Figure:
    rows = []  # The room above each axes, and its height.
    for number, panel in enumerate(chart.panels):
        labels = _labels(chart.legend(number))
        lines = math.ceil(sum(1 + label.count("\n") for label in labels) / _columns(labels))
        lines += bool(panel.title) + bool(chart.legend_title)
        below = _BELOW if number and chart.shows_x(number - 1) else 0
        rows.append((below + _ABOVE + lines * _LINE, panel.height))
        rows += [(_BELOW, _SCALE_HEIGHT)] if panel.colour_map else []
    top = total = sum(map(sum, rows)) + _BELOW
    drawn = _Figure((WIDTH * _INCHES_A_PIXEL, total * _INCHES_A_PIXEL))
    for gap, height in rows:
        top -= gap + height
        drawn.add_axes((_LEFT / WIDTH, top / total, _ACROSS / WIDTH, height / total))
    if not rows:
        drawn.add_axes((0, 0, 1, 1)).set_axis_off()
        drawn.text(0.5, 0.5, chart.note, ha="center")

    places = iter(drawn.axes)
    for number, panel in enumerate(chart.panels):
        axes = next(places)
        if panel.colour_map:
            _colour(axes, next(places), panel.colour_map)
        else:
            axes.grid(alpha=0.3)
        _fill(axes, panel)
        if not chart.shows_x(number):
            axes.set_xlabel("")
            axes.tick_params(labelbottom=False)
        if marks := chart.legend(number):
            _legend(axes, marks, chart.legend_title)
    return drawn


def _fill(axes: Axes, panel: Panel) -> None:
    axes.set(xscale="log" if panel.x.is_log else "linear", xlim=(panel.x.low, panel.x.high))
    axes.set(yscale="log" if panel.y.is_log else "linear", ylim=(panel.y.low, panel.y.high))
    _label(axes.xaxis, panel.x, _ACROSS, is_upright=False)
    _label(axes.yaxis, panel.y, panel.height, is_upright=True)
    title = scales.shortened(panel.title, _TITLE_LETTERS)
    axes.set_title(title, fontsize="medium", parse_math=False)  # A user's words stay text.
    for place, mark in enumerate(panel.marks):
        _draw(axes, mark).set(zorder=2.4 - place / len(panel.marks), label=mark.label or None)


def _label(axis: Any, own: Axis, length: float, *, is_upright: bool) -> None:
    axis.set_label_text(own.label)
    axis.set_major_locator(_Locator(own, length, is_upright))
    axis.set_major_formatter(lambda value, _: own.spell(value))
    axis.set_minor_locator(ticker.NullLocator())


def _draw(axes: Axes, mark: Mark) -> Any:
    colour = {"ink": "black", "white": "white"}.get(mark.colour, f"tab:{mark.colour}")
    if isinstance(mark, Line):
        style, width = ":" if mark.is_dotted else "-", mark.width * _POINTS_A_PIXEL
        return axes.plot(mark.x, mark.y, style, color=colour, linewidth=width)[0]
    if isinstance(mark, Dots):
        look: dict[str, Any] = {"edgecolors": "0.4", "linewidths": 0.3 * (colour == "white")}
        look["alpha"] = mark.opacity
        area = (mark.width * _POINTS_A_PIXEL) ** 2
        return axes.scatter(mark.x, mark.y, area, colour, **look)
    return axes.axvspan(mark.start, mark.stop, color=colour, alpha=charts.SPAN_OPACITY, linewidth=0)


def _colour(axes: Axes, bar: Axes, colour_map: charts.ColourMap) -> None:
    x, y, values, scale = colour_map
    axes.set_facecolor("0.5")
    mesh = axes.pcolormesh(
        x, y, values, cmap="magma", vmin=scale.low, vmax=scale.high, rasterized=True
    )
    axes.figure.colorbar(mesh, bar, orientation="horizontal")
    _label(bar.xaxis, scale, _ACROSS, is_upright=False)


def _labels(marks: list[Mark]) -> list[str]:
    return [textwrap.fill(mark.label, _LINE_LETTERS) for mark in marks]


def _columns(labels: list[str]) -> int:
    widest = max(map(scales.text_width, labels), default=0)
    return min(max(int((WIDTH + _HANDLE_WIDTH) / (widest + _HANDLE_WIDTH)), 1), _MOST_COLUMNS)


def _legend(axes: Axes, marks: list[Mark], title: str) -> None:
    """Above the panel, where it hides nothing, and in the middle of the figure's width."""
    handles, labels = [], _labels(marks)
    for mark in marks:  # They may be another panel's, so each is drawn for its style and removed.
        bold = mark._replace(width=2 * mark.width, opacity=1) if isinstance(mark, Dots) else mark
        handles.append(_draw(axes, bold))
    axes.legend(
        handles,
        labels,
        title=title or None,
        ncols=_columns(labels),
        loc="lower center",
        bbox_to_anchor=((WIDTH / 2 - _LEFT) / _ACROSS, 1),
        frameon=False,
        labelspacing=0.3,
        columnspacing=1.2,
        handlelength=1.4,
        borderpad=0,
    )
    for handle in handles:
        handle.remove()
