"""The page and its plots."""

import base64
import dataclasses
import html.parser
import io

import numpy as np
import pytest
import soundfile
from matplotlib.figure import Figure

import phaserjax
from phaserjax.report import page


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
    assert name in parsed.text and [tag for tag, _ in parsed.tags].count("script") == 1
    assert parsed.text.index("Mind <this>.") < parsed.text.index("Parameters")
    assert all(
        a.get(key, "data:").startswith("data:") for _, a in parsed.tags for key in ("src", "href")
    )
    assert [picture[1:4] for picture in parsed.files("img")] == [b"PNG"] * 4
    _, wet, model, residual = (
        soundfile.read(io.BytesIO(sound))[0] for sound in parsed.files("audio")
    )
    assert wet.std() > 0.01
    np.testing.assert_allclose(wet - model, residual, atol=1e-4)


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
