"""The like-for-like comparison: its black box, and its tables."""

import numpy as np
import pytest

from support import black_box, comparison_tables

ROW = {
    "pedal": "A pedal",
    "method": "auto",
    "note": "",
    "esr_percent": 0.0391,
    "esr_percent_low": 0.031,
    "esr_percent_high": 0.052,
    "stft": 0.2,
    "stft_low": 0.1,
    "stft_high": 0.3,
    "parameters": 40,
    "training_cpu_seconds": 1234.0,
    "playing_percent": 0.5,
}


@pytest.mark.slow
def test_a_black_box_goes_on_from_its_saved_state_and_counts_the_time_it_had(tmp_path, monkeypatch):
    monkeypatch.setattr(black_box, "_STEPS_A_SAVE", 15)
    monkeypatch.setattr(black_box, "_BATCH", 2)
    dry = np.random.default_rng(0).normal(size=4_000)
    sweep = 2 + np.sin(np.arange(len(dry)) / 300)
    whole = black_box.trained(dry, dry * sweep, sweep, 20, tmp_path)
    resumed = black_box.trained(dry, dry * sweep, sweep, 20, tmp_path)
    assert [file.name for file in tmp_path.iterdir()] == ["lstm.npz"]
    assert whole.earlier_seconds == 0 < resumed.earlier_seconds
    np.testing.assert_array_equal(resumed.play(dry, sweep), whole.play(dry, sweep))
    # Four gates of 32 units hear two inputs and the units, and one output hears the units.
    assert whole.parameters == 4 * 32 * (2 + 32 + 1) + 32 + 1


def test_markdown_and_latex_hold_the_same_figures():
    cells = ["A pedal", "auto", "0.039 (0.031 to 0.052)", "0.2 (0.1 to 0.3)", "40", "1200", "0.5"]
    assert f"| {' | '.join(cells)} |" in comparison_tables.markdown([ROW])
    latex = comparison_tables.latex([ROW])
    assert " & ".join(cells) + r" \\" in latex and r"ESR (\%)" in latex


@pytest.mark.parametrize("page", comparison_tables.PAGES, ids=lambda page: page.name)
def test_the_docs_hold_a_comparison(page):
    table = page.read_text("utf-8").partition("<!-- compare: ")[2].partition("<!-- end -->")[0]
    assert "an LSTM, given the LFO" in table
