"""The page and its plots."""

import base64
import dataclasses
import html.parser
import io
import itertools
import re
import subprocess
import sys

import numpy as np
import pytest
import soundfile
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure

import phaserjax
from helpers import FS, every_kind, guitar, noise
from phaserjax.exports.web import markup
from phaserjax.fitting.outcome.result import Audio
from phaserjax.fitting.select.ledger import Decision
from phaserjax.report import capture_page, page, plain_log, player
from printed_models import Bell, own_graph
from support.textbook_pedals import Lfo, Tremolo


class Page(html.parser.HTMLParser):
    def __init__(self, source):
        super().__init__()
        self.tags, self.text = [], ""
        self.feed(source)

    def handle_starttag(self, tag, attributes):
        self.tags.append((tag, dict(attributes)))

    def handle_data(self, data):
        self.text += data

    def files(self, tag):
        return [base64.b64decode(a["src"].partition(",")[2]) for t, a in self.tags if t == tag]


@pytest.mark.slow
def test_the_page_is_whole_and_keeps_names_as_text(fitted):
    name = '</title><script>alert("{{ 7 * 7 }}")</script> & é.wav'
    parsed = Page(page.html(dataclasses.replace(fitted, warnings=("Mind <this>.",)), name, name))
    assert name in parsed.text and [tag for tag, _ in parsed.tags].count("script") == 4
    assert parsed.text.index("Mind <this>.") < parsed.text.index("Parameters")
    assert all(
        a.get(key, "data:").startswith("data:") for _, a in parsed.tags for key in ("src", "href")
    )
    assert [a.get("class") for _, a in parsed.tags].count("chart") == 4
    _, wet, model = (soundfile.read(io.BytesIO(sound))[0] for sound in parsed.files("audio"))
    assert wet.std() > 0.01 and phaserjax.esr(wet, model) < 1e-4


def test_the_pages_import_no_matplotlib():
    code = "import sys; from phaserjax.report import capture_page, page;"
    code += "sys.exit('matplotlib' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0


def test_a_poor_fit_has_one_verdict_and_one_figure(fitted):
    warning = "The model leaves 1.8% of the wet side unexplained. The cause is unknown."
    poor = dataclasses.replace(
        fitted, esr=0.0182, steady_esr=0.0182, cause="unknown", warnings=(warning,)
    )
    source = re.sub(r"(?s)<(script|style).*?</\1>", "", page.html(poor, "a", "b"))
    text = Page(source).text
    assert re.findall(r"[\d.]+%(?! better| worse)", text) == ["1.82%"]
    assert "What to do next" in text and "The cause is unknown." in text


def test_the_log_is_in_plain_words():
    decisions = [
        Decision("guess 2, gain, lfo + lfo", "kept", 0.5, 0.0, None, 0),
        Decision("no drift", "rejected", 0.6, np.log(1.25), 0.0, 1),
        Decision("4 × stage, free sweep", "kept", 0.01, -np.log(30), 0.0, 2),
    ]
    log = plain_log.of(decisions)
    assert [row[1:] for row in log.rows] == [
        ("a tremolo, two LFOs", "the first", "kept"),
        ("no drift", "25% worse", "dropped"),
        ("4 stages, free sweep", "30× better", "kept"),
    ]
    assert set(log.glossary) == {"LFO", "drift", "stages", "free sweep"}


def test_the_log_speaks_of_no_pot_and_no_lfos_lfo_in_a_fit():
    labels = "no second LFO's LFO low-pass", "on held-out audio, sections, section law"
    log = plain_log.of([Decision(label, "kept", 0.5, 0.0, None, 0) for label in labels])
    assert log.rows[0].tried == "no rounding of the second LFO's corners"
    assert "pot" not in " ".join(log.glossary.values())


def test_a_report_of_a_block_that_cannot_be_printed_says_so():
    take = player.PlayedTake("take", Bell(), Audio(*[noise(500)] * 4), 0.1, 0.1)
    values = player.values(Bell(), [take])
    assert "the operation erf" in markup.fill("phaserjax.report", "player.html.jinja", **values)


@pytest.fixture(scope="module")
def two_settings():
    dry = guitar(1)
    takes = [
        {"dry": dry, "wet": Tremolo(Lfo(5.0, depth), depth).play(dry, FS), "amount": marking}
        for depth, marking in ((0.2, "9:00"), (0.9, "3:00"))
    ]
    return phaserjax.capture(takes, ["amount"], phaserjax.Config(sample_rate=FS, effect="tremolo"))


@pytest.mark.slow
def test_a_capture_of_two_takes_says_what_is_unchecked_and_plays_each(two_settings):
    parsed = Page(capture_page.html(two_settings, "takes.csv"))
    assert "2 takes, unchecked between them" in parsed.text and "of amount." in parsed.text
    assert ("header", {"class": "doubtful"}) in parsed.tags
    sounds = [soundfile.read(io.BytesIO(sound))[0] for sound in parsed.files("audio")]
    assert len(sounds) == 6 and phaserjax.esr(sounds[1], sounds[4]) > 0.05
    assert max(phaserjax.esr(*sounds[1:3]), phaserjax.esr(*sounds[4:6])) < 1e-4


@pytest.mark.slow
def test_a_captures_table_of_takes_fits_a_phone(two_settings, browser):
    phone = browser.new_page(viewport={"width": 320, "height": 640})
    phone.set_content(capture_page.html(two_settings, "takes.csv"))
    edges = "all => all.map(each => each.getBoundingClientRect().right)"
    assert 0 < max(phone.eval_on_selector_all(".takes td", edges)) <= 320


def faults_of(figure):
    """Texts that are cut off or touch, legends that lie on a panel, and axes with no label."""
    renderer = FigureCanvasAgg(figure).get_renderer()
    figure.draw_without_rendering()
    texts, legends = [], [*figure.legends, *filter(None, (a.get_legend() for a in figure.axes))]
    for axis in (own for axes in figure.axes for own in (axes.xaxis, axes.yaxis)):
        low, high = sorted(axis.get_view_interval())
        ticks = [t.label1 for t in axis.get_major_ticks() if low <= t.get_loc() <= high]
        shown = [text for text in ticks if text.get_visible() and text.get_text()]
        if shown and not axis.label.get_text():
            yield f"{shown[0].get_text()} is on an axis with no label"
        texts += [*shown, axis.label]
    texts += [text for legend in legends for text in (*legend.texts, legend.get_title())]
    boxes = [(t.get_text(), t.get_window_extent(renderer)) for t in texts if t.get_text()]
    for (name, box), (other, theirs) in itertools.combinations(boxes, 2):
        if box.padded(1).overlaps(theirs):
            yield f"{name} touches {other}"
    for name, box in boxes:
        if re.search(r"\de-", name) or not all(figure.bbox.contains(*p) for p in box.corners()):
            yield f"{name} is cut off, or has a power of ten"
    for legend, axes in itertools.product(legends, figure.axes):
        if legend.get_window_extent(renderer).overlaps(axes.bbox):
            yield "a legend is on a panel"


@pytest.mark.slow
def test_every_figure_can_be_read_on_a_phone(fitted):
    plots, vibrato = phaserjax.plots, every_kind()["vibrato"]
    seeds = tuple(fitted.seeds[0]._replace(label=f"guess {i}, " + "long " * 12) for i in range(13))
    models = fitted.model, vibrato, vibrato.with_knobs(centre_ms=0.1), every_kind()["tremolo"]
    others = phaserjax.Voices.typical("ensemble", FS), own_graph(), phaserjax.blocks.Gain()
    figures = [
        plots.sweep(fitted),
        plots.error(fitted),
        plots.losses(dataclasses.replace(fitted, seeds=seeds)),
        *map(plots.responses, models),
        *(plots.sweep(dataclasses.replace(fitted, model=model)) for model in others),
    ]
    assert [fault for figure in figures for fault in faults_of(figure)] == []
    assert figures[2].axes[0].get_legend().texts[-1].get_text() == "8 others"
    assert all(10 / 72 * 320 / figure.get_figwidth() > 11 for figure in figures)


@pytest.mark.slow
def test_plots_are_figures_of_the_result(fitted):
    plots = phaserjax.plots
    figures = (
        plots.sweep(fitted),
        plots.responses(fitted.model),
        plots.error(fitted),
        plots.losses(fitted),
    )
    assert all(isinstance(figure, Figure) for figure in figures)
    drawn_hz = figures[0].axes[0].lines[0].get_ydata()
    np.testing.assert_allclose(
        [drawn_hz.min(), drawn_hz.max()], 800 * 2 ** np.array([-1.25, 1.25]), rtol=0.01
    )
    assert len(figures[3].axes[0].lines) == len(fitted.seeds)
