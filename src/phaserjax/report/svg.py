"""Draws a chart within a page, in the colours of charts.css.

Each panel is an SVG. Legends, titles and the horizontal labels are HTML, which wraps at any width.
"""

import html
import textwrap
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from phaserjax.exports.web import markup
from phaserjax.plots import charts, scales
from phaserjax.plots.charts import Chart, ColourMap, Dots, Line, Mark, Panel, Span
from phaserjax.plots.scales import TEXT_HEIGHT, WIDTH, Axis
from phaserjax.report import png

_LINE_HEIGHT, _TICK, _GAP = 15, 4, 3
_TOP = 8  # Room for half of the highest tick's label, and for half of the lowest's.
_LEAST_LEFT, _RIGHT = 56, 18  # So that most charts line up, and the last tick's label fits.
_SCALE_HEIGHT = 9
_LABEL_LETTER_WIDTH = 7  # An average letter's, by which an upright label is wrapped.
_STEPS_A_PIXEL = 10  # A path is in whole numbers of these, which are short to write.
_MOST_POINTS = 1_000  # Of a line: a lowest and a highest for each pixel of a wide screen.
_FARTHEST = 10  # Panels away. What lies beyond that is drawn there, out of sight.
_MAP_ROWS = 256  # Two or more for each of a spectrogram's bands.
_SWATCH = (16, 10)  # A legend's sample of a mark, of the size that charts.css gives it.


class _Box(NamedTuple):
    """A panel's axes and its size in pixels."""

    x: Axis
    y: Axis
    width: float
    height: float

    def points(self, x: np.ndarray, y: np.ndarray) -> np.ndarray:
        """A row for each, in a path's steps from the top left corner; NaN if it has no place."""
        shares = np.c_[self.x.share(x), 1 - self.y.share(y)]
        shares[~np.isfinite(shares).all(1)] = np.nan
        size = _STEPS_A_PIXEL * np.array([self.width, self.height])
        return np.rint(shares.clip(-_FARTHEST, _FARTHEST) * size)


def of(chart: Chart) -> str:
    """HTML, in which all of the chart's text is escaped."""
    if not chart.panels:
        return _tag("p", html.escape(chart.note))
    left = max(_LEAST_LEFT, *map(_left_margin, chart.panels))
    parts = []
    for number, panel in enumerate(chart.panels):
        parts += [_caption(panel.title, left), _legend(chart.legend(number), chart.legend_title)]
        parts.append(_panel(panel, left, shows_x=chart.shows_x(number)))
        if panel.colour_map:
            parts.append(_panel(_scale_of(panel.colour_map), left, shows_x=True))
    return "\n".join(filter(None, parts))


def _tag(name: str, content: str = "", **attributes: str | float) -> str:
    """`content` is markup. An attribute's underscores are hyphens, but for one at its end."""
    written = "".join(
        f" {key.rstrip('_').replace('_', '-')}="
        f'"{html.escape(value) if isinstance(value, str) else format(round(value, 2), "g")}"'
        for key, value in attributes.items()
    )
    return f"<{name}{written}>{content}</{name}>"


def _text(text: str, x: float, y: float, anchor: str, *, is_turned: bool = False) -> str:
    """`y` is the middle of its height."""
    place = f"translate({x:.1f} {y:.1f})" + (" rotate(-90)" if is_turned else "")
    return _tag("text", html.escape(text), transform=place, text_anchor=anchor, dy=".35em")


def _caption(text: str, left: float) -> str:
    """Centred on the panels."""
    margins = f"margin-inline: {left / WIDTH:.1%} {_RIGHT / WIDTH:.1%}"
    return text and _tag("p", html.escape(text), style=margins)


def _legend(marks: list[Mark], title: str) -> str:
    items = [_tag("li", html.escape(title), class_="title")] if title else []
    items += [_tag("li", _swatch(mark) + html.escape(mark.label)) for mark in marks]
    return _tag("ul", "".join(items)) if marks else ""


def _swatch(mark: Mark) -> str:
    if isinstance(mark, Line):
        mark = mark._replace(x=np.array([0.1, 0.9]), y=np.full(2, 0.5))
    elif isinstance(mark, Dots):
        mark = mark._replace(x=np.full(1, 0.5), y=np.full(1, 0.5), width=6, opacity=1)
    else:
        mark = mark._replace(start=0, stop=1)
    box = _Box(Axis("", 0, 1), Axis("", 0, 1), *_SWATCH)
    return _tag("svg", _mark(mark, box), viewBox=_in_steps(box))


def _in_steps(box: _Box) -> str:
    return f"0 0 {box.width * _STEPS_A_PIXEL:.0f} {box.height * _STEPS_A_PIXEL:.0f}"


def _y_label(panel: Panel) -> list[str]:
    return textwrap.wrap(panel.y.label, int(panel.height + 2 * _TOP) // _LABEL_LETTER_WIDTH)


def _y_ticks(panel: Panel) -> list[float]:
    return panel.y.ticks(panel.height, is_upright=True) if panel.y.label else []


def _widest(axis: Axis, ticks: list[float]) -> float:
    return max((scales.text_width(axis.spell(tick)) for tick in ticks), default=0)


def _left_margin(panel: Panel) -> float:
    label = len(_y_label(panel)) * _LINE_HEIGHT
    return label + _widest(panel.y, _y_ticks(panel)) + _TICK + 2 * _GAP


def _scale_of(colour_map: ColourMap) -> Panel:
    scale = colour_map.scale
    values = np.linspace(scale.low, scale.high, WIDTH)
    ramp = ColourMap(values, np.zeros(1), values[None], scale)
    return Panel(scale, Axis("", 0, 1), [], _SCALE_HEIGHT, colour_map=ramp)


def _panel(panel: Panel, left: float, *, shows_x: bool) -> str:
    box = _Box(panel.x, panel.y, WIDTH - left - _RIGHT, panel.height)
    x_ticks, y_ticks = panel.x.ticks(box.width, is_upright=False), _y_ticks(panel)
    xs, ys = box.width * panel.x.share(x_ticks), box.height * (1 - panel.y.share(y_ticks))
    grid = [f"M{x:.1f} 0v{box.height}" for x in xs] + [f"M0 {y:.1f}H{box.width:.1f}" for y in ys]
    frame = [f"M0 0H{box.width:.1f}V{box.height}H0z"]
    frame += [f"M{x:.1f} {box.height}v{_TICK}" for x in xs] + [f"M0 {y:.1f}h-{_TICK}" for y in ys]
    marks = "".join(_mark(mark, box) for mark in reversed(panel.marks))
    parts = [
        _image(panel.colour_map, box)
        if panel.colour_map
        else _tag("path", class_="grid", d="".join(grid)),
        # An SVG within an SVG cuts off what leaves it.
        _tag("svg", marks, width=box.width, height=box.height, viewBox=_in_steps(box)),
        _tag("path", class_="frame", d="".join(frame)),
    ]
    parts += [_text(panel.y.spell(t), -_TICK - _GAP, y, "end") for t, y in zip(y_ticks, ys)]
    for row, line in enumerate(_y_label(panel)):
        x = (row + 0.5) * _LINE_HEIGHT + 1 - left
        parts.append(_text(line, x, box.height / 2, "middle", is_turned=True))
    labels, below = _x_labels(box, x_ticks) if shows_x else ([], _TOP)
    view = f"{-left:.1f} {-_TOP} {WIDTH} {_TOP + box.height + below:.0f}"
    drawn = _tag("svg", "".join(parts + labels), viewBox=view)
    return drawn + (_caption(panel.x.label, left) if shows_x else "")


def _x_labels(box: _Box, ticks: list[float]) -> tuple[list[str], float]:
    """Also the height that they take. They stand upright if they would touch, as a switch's may."""
    top, labels = box.height + _TICK + _GAP, []
    is_turned = not box.x.has_room(ticks, box.width, is_upright=False)
    for text, x in zip(map(box.x.spell, ticks), box.width * box.x.share(ticks)):
        if is_turned:
            labels.append(_text(text, x, top, "end", is_turned=True))
        else:
            within = min(x, box.width + _RIGHT - scales.text_width(text) / 2)
            labels.append(_text(text, within, top + TEXT_HEIGHT / 2, "middle"))
    return labels, _TICK + 2 * _GAP + (_widest(box.x, ticks) if is_turned else TEXT_HEIGHT)


def _image(colour_map: ColourMap, box: _Box) -> str:
    """It fills the panel, with each row of pixels from the nearest row of values."""
    places, heights = box.y.share(colour_map.y), (np.arange(_MAP_ROWS, 0, -1) - 0.5) / _MAP_ROWS
    rows = np.searchsorted((places[1:] + places[:-1]) / 2, heights)
    uri = markup.data_uri("image/png", png.of(colour_map.scale.share(colour_map.values[rows])))
    return _tag("image", href=uri, width=box.width, height=box.height, preserveAspectRatio="none")


def _mark(mark: Mark, box: _Box) -> str:
    if isinstance(mark, Span):
        start, stop = _STEPS_A_PIXEL * box.width * box.x.share([mark.start, mark.stop])
        # At least a pixel, so that a click that was left out shows.
        size = {"x": start, "width": max(stop - start, _STEPS_A_PIXEL), "height": "100%"}
        return _tag("rect", "", class_=mark.colour, opacity=charts.SPAN_OPACITY, **size)
    points, width = box.points(mark.x, mark.y), mark.width * _STEPS_A_PIXEL
    style: dict[str, str | float] = {"class_": mark.colour, "stroke_width": width}
    if isinstance(mark, Line):
        style |= {"stroke_dasharray": f"0 {2.2 * width:g}"} if mark.is_dotted else {}
        return _tag("path", "", d="".join(_strokes(_thinned(points))), **style)
    shades = np.where(np.isnan(points[:, 0]), 0, np.round(mark.opacity, 1))
    return "".join(
        _tag("path", "", d=_dots(points[shades == shade]), opacity=shade, **style)
        for shade in np.unique(shades[shades > 0])
    )


def _dots(points: np.ndarray) -> str:
    """Each is a line of no length, with round ends."""
    return "".join(f"M{x} {y}h0" for x, y in points.astype(int).tolist())


def _thinned(points: np.ndarray) -> np.ndarray:
    """The ends, and the lowest and highest of each short run, so that no peak is lost."""
    if len(points) <= _MOST_POINTS:
        return points
    run = -(-2 * len(points) // _MOST_POINTS)
    runs = np.pad(points[:, 1], (0, -len(points) % run), "edge").reshape(-1, run)
    kept = np.array([runs.argmin(1), runs.argmax(1)]) + run * np.arange(len(runs))
    return points[np.union1d(kept, [0, len(points) - 1])]


def _strokes(points: np.ndarray) -> Iterator[str]:
    """One for each unbroken stretch. A lone point is a dot."""
    edges = np.flatnonzero(np.diff(np.r_[False, ~np.isnan(points[:, 0]), False]))
    for start, stop in edges.reshape(-1, 2):
        stretch = points[start:stop].astype(int)
        steps = " ".join(map(str, np.diff(stretch, axis=0).ravel().tolist())) or "0 0"
        yield f"M{stretch[0, 0]} {stretch[0, 1]}l{steps.replace(' -', '-')}"
