"""The charts that the pages draw themselves."""

import base64
import dataclasses
import io
import itertools
import re
from xml.etree import ElementTree

import hypothesis
import matplotlib
import matplotlib.image
import numpy as np
import pytest
from hypothesis import strategies

import phaserjax
from helpers import FS, every_kind
from phaserjax import blocks, wording
from phaserjax.fitting.capture.findings import Capture
from phaserjax.model.controls.pots import Dial
from phaserjax.plots import fit_charts
from phaserjax.plots.charts import Chart, ColourMap, Dots, Line, Panel, Span
from phaserjax.plots.scales import Axis
from phaserjax.report import page, pot_charts, svg
from printed_models import ODD_TEXT, captured_board, own_graph

UNIT = Axis("x", 0, 1)
# Each text, and each panel's frame, of each chart: its words and its edges.
BOXES = """charts => charts.map(chart => [...chart.querySelectorAll("text, p, li, .frame")].map(
  each => {
    const range = document.createRange();
    range.selectNodeContents(each);
    const box = (each.tagName === "P" ? range : each).getBoundingClientRect();
    return [each.textContent, box.left, box.right, box.top, box.bottom];
  }))"""


def drawn(panel):
    return ElementTree.fromstring(f"<div>{svg.of(Chart([panel]))}</div>")


def strokes(panel):
    """The points of each unbroken stretch of the panel's one mark, as shares of the axes."""
    inner = drawn(panel).find("svg/svg")
    size = np.array(inner.get("viewBox").split()[2:], float)
    steps = [re.findall(r"-?\d+", own) for own in inner.find("path").get("d").split("M")[1:]]
    return [abs([0, 1] - np.array(own, float).reshape(-1, 2).cumsum(0) / size) for own in steps]


def capture_of(model):
    empty = {"guessed_tapers": (), "next_setting": {}, "warnings": (), "decisions": ()}
    return Capture(model=model, takes=(), **empty)


def test_a_line_is_where_its_values_are_and_breaks_where_it_has_none():
    y = np.array([1, 10, np.nan, 100, 0, 1, 100, np.inf])
    line = Line(np.arange(8) / 10, y, "red")
    found = strokes(Panel(UNIT, Axis("y", 1, 100, is_log=True), [line], 100))
    expected = [[0, 0], [0.1, 0.5]], [[0.3, 1], [0.3, 1]], [[0.5, 0], [0.6, 1]]
    np.testing.assert_allclose(found, expected, atol=1e-3)


def test_a_long_line_is_thinned_and_keeps_its_peaks():
    y = np.full(100_001, 0.5)
    y[[12_345, 70_001]] = 0.9, 0.2
    (found,) = strokes(Panel(UNIT, UNIT, [Line(np.linspace(0, 1, len(y)), y, "red")], 100))
    extremes = found[[0, found[:, 1].argmax(), found[:, 1].argmin(), -1]]
    np.testing.assert_allclose(extremes, [[0, 0.5], [0.123, 0.9], [0.7, 0.2], [1, 0.5]], atol=1e-3)
    assert len(found) < 1_100


def test_a_colour_map_is_upright_and_in_matplotlibs_colours():
    values = np.array([np.linspace(0, 1, 50), np.full(50, np.nan)])
    colours = ColourMap(np.linspace(0, 1, 50), np.array([0.0, 1.0]), values, UNIT)
    uri = drawn(Panel(UNIT, UNIT, [], 100, colour_map=colours)).find("svg/image").get("href")
    pixels = matplotlib.image.imread(io.BytesIO(base64.b64decode(uri.partition(",")[2])))
    np.testing.assert_allclose(pixels[-1], matplotlib.colormaps["magma"](values[0]), atol=0.05)
    np.testing.assert_allclose(pixels[0, :, :3], 0.5, atol=0.01)


def test_a_users_words_stay_text():
    axis, one = Axis(ODD_TEXT, 0, 1, spell=lambda _: ODD_TEXT, fixed_ticks=[0.5]), np.ones(1)
    marks = [Line(one, one, "red", ODD_TEXT), Dots(one, one, "ink", "<b>"), Span(0, 1, "red", "<")]
    tree = drawn(Panel(axis, axis, marks, 400, ODD_TEXT))
    assert list(tree.itertext()).count(ODD_TEXT) == 6 and tree.find(".//b") is None


@hypothesis.settings(max_examples=300)
@hypothesis.given(
    strategies.lists(strategies.floats(width=32), max_size=3),
    strategies.booleans(),
    strategies.booleans(),
)
def test_any_values_get_an_axis_with_plain_ticks_that_differ(values, is_log, is_upright):
    axis = Axis.around("x", np.array(values), is_log=is_log)
    ticks = axis.ticks(200, is_upright=is_upright)
    labels = list(map(axis.spell, ticks))
    assert 0 < len(set(labels)) == len(labels) <= 6 and "e" not in "".join(labels)
    assert np.all(abs(axis.share(ticks) - 0.5) < 0.5001)


def test_a_tiny_percentage_has_no_power_of_ten():
    printed = [wording.percent(x) for x in (7e-8, 1e-6, 0.01234, 25)]
    assert printed == ["under 0.0001%", "0.0001%", "1.23%", "2500%"]


def test_a_boards_pot_shows_the_fields_that_move():
    model = captured_board()
    chart = pot_charts.of(capture_of(model), model.pots.dials[0])
    assert [panel.y.label.split()[0] for panel in chart.panels] == ["echo's", "voice"]


@pytest.mark.slow
def test_every_chart_can_be_read_on_a_phone(browser, fitted):
    seeds = tuple(fitted.seeds[0]._replace(label=f"guess {i}, " + "long " * 12) for i in range(13))
    kinds, full = every_kind(), phaserjax.load("small-stone-full")
    others = phaserjax.Voices.typical("ensemble", FS), own_graph(), blocks.Gain()
    switch = Dial("W" * 60, 0, 1, ("WWWWW " * 9, "音" * 20))
    pots = dataclasses.replace(full.pots, dials=(full.pots.dials[0], switch))
    captured = full, dataclasses.replace(full, pots=pots), captured_board()
    charts = [
        fit_charts.error(dataclasses.replace(fitted, left_out=((0.5, 0.6),))),
        fit_charts.losses(dataclasses.replace(fitted, seeds=seeds)),
        *map(fit_charts.responses, (*kinds.values(), kinds["vibrato"].with_knobs(centre_ms=0.1))),
        *(fit_charts.sweep(dataclasses.replace(fitted, model=model)) for model in others),
        *(pot_charts.of(capture_of(own), dial) for own in captured for dial in own.pots.dials),
    ]
    more = "".join(f'<div class="chart">{svg.of(chart)}</div>' for chart in charts)
    phone = browser.new_page(viewport={"width": 320, "height": 640}, offline=True)
    phone.set_content(page.html(fitted, "dry", "wet").replace("</body>", f"{more}</body>"))
    phone.eval_on_selector_all("details", "all => all.forEach(each => each.open = true)")
    for boxes in phone.eval_on_selector_all(".chart", BOXES):
        for text, left, right, *_ in boxes:
            assert left >= 0 and right <= 320 and not re.search(r"\de[-+]|nan", text), text
        for (text, *one), (other, *two) in itertools.combinations(boxes, 2):
            overlaps = [min(one[i + 1], two[i + 1]) - max(one[i], two[i]) for i in (0, 2)]
            assert min(overlaps) < 0.5, (text, other)
