"""The scoreboard's verdicts, its command and the tables that it writes."""

import json
import subprocess
import sys

import pytest

from board import catalogue, comparison, tables
from helpers import ROOT

BASELINE = json.loads((ROOT / "experiments/scoreboard.json").read_text("utf-8"))
ROW = {"effect": "wah", "true_effect": "wah", "esr_percent": 0.1, "warnings": [], "renders": 1_000}


@pytest.mark.parametrize(
    ("old", "new", "words"),
    [
        ({}, {"esr_percent": 0.12, "renders": 1_900}, None),
        ({}, {"esr_percent": 0.13}, "ESR rose"),
        ({}, {"esr_percent": float("nan")}, "ESR rose"),
        ({}, {"effect": "phaser"}, "called a phaser, with no warning"),
        ({}, {"warnings": ["Hm."]}, "now draws a warning"),
        ({}, {"renders": 2_100}, "renders"),
        ({"esr_percent": 9, "warnings": ["Poor."]}, {"esr_percent": 9}, "no longer draws"),
    ],
)
def test_each_way_to_get_worse(old, new, words):
    faults = comparison.faults(ROW | new, ROW | old)
    assert [words in fault for fault in faults] == [True] * bool(words)


def test_every_row_has_a_baseline():
    assert list(BASELINE) == list(catalogue.entries())


def test_the_docs_have_the_baselines_figures():
    text = tables.PAGE.read_text("utf-8")
    assert tables.filled(text, BASELINE) == text
    worse = {name: row | {"esr_percent": 77} for name, row in BASELINE.items()}
    assert "77" in tables.filled(text, worse)


@pytest.mark.slow
def test_it_names_a_worse_row_resumes_and_accepts_only_when_asked(tmp_path):
    baseline = tmp_path / "baseline.json"
    baseline.write_text(json.dumps({"quick/gain": BASELINE["quick/gain"] | {"renders": 1}}))
    command = [sys.executable, ROOT / "experiments/scoreboard.py", f"--out={tmp_path}/out"]
    command += ["--only=quick/gain", f"--baseline={baseline}"]
    first = subprocess.run(command, capture_output=True, text=True)
    assert first.returncode == 1 and "WORSE quick/gain" in first.stdout
    assert json.loads(baseline.read_text())["quick/gain"]["renders"] == 1
    second = subprocess.run([*command, "--accept"], capture_output=True, text=True)
    assert second.returncode == 0 and "tremolo: Tremolo" not in second.stdout
    assert json.loads(baseline.read_text())["quick/gain"]["renders"] > 100
