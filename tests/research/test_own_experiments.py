"""What a user's own experiment needs: flags, intervals and scores on other audio."""

import csv
import re
import subprocess
import sys

import numpy as np
import pytest
import soundfile
from absl import flags

import phaserjax
from helpers import FS, PEDAL, ROOT, guitar, model_of
from phaserjax.fitting.outcome import resampling
from support.textbook_phaser import play


def test_the_flags_give_a_config_and_refuse_what_is_missing():
    phaserjax.flags.define(values := flags.FlagValues())
    with pytest.raises(phaserjax.PhaserError, match="not parsed"):
        phaserjax.flags.config(values, sample_rate=FS)
    values(["program", "--recipe=paper", "--seeds=5", "--wet_channel=1"])
    wanted = phaserjax.Config(sample_rate=FS, recipe="paper", seeds=2, wet_channel=1)
    assert phaserjax.flags.config(values, sample_rate=FS, seeds=2) == wanted
    with pytest.raises(phaserjax.PhaserError, match="sample_rate"):
        phaserjax.flags.config(values)


@pytest.mark.slow
def test_the_manuals_sweep_runs(sides, tmp_path):
    programs = re.findall(
        r"```python\n(.*?)```", (ROOT / "docs/research.md").read_text("utf-8"), re.S
    )
    (program,) = (own for own in programs if "app.run" in own)
    assert len(program.splitlines()) <= 20
    (tmp_path / "sweep.py").write_text(program, "utf-8")
    options = "--recipe=paper", "--steps=2", "--seeds=2", "--windows=0.02", "--duration_seconds=0.5"
    printed = subprocess.check_output([sys.executable, tmp_path / "sweep.py", *sides, *options])
    rows = np.loadtxt(printed.decode().splitlines())
    assert rows[:, :2].tolist() == [[0.02, 0], [0.02, 1]] and rows[0, 2] != rows[1, 2]


def test_an_interval_holds_the_true_esr_about_19_times_in_20():
    """The error's level changes every half second, so its samples are far from independent."""
    rng, rate, held = np.random.default_rng(0), 200, []
    for _ in range(200):
        target, levels = rng.normal(size=(1, 20 * rate)), np.repeat(rng.random(40), rate // 2)
        estimate = target + levels * rng.normal(size=target.shape)
        low, high = resampling.esr_interval(target, estimate, rate)
        held.append(low < 1 / 3 < high)
    assert 0.88 < np.mean(held) < 0.99


def test_evaluate_gives_an_interval_about_its_esr(pair):
    score = phaserjax.evaluate(model_of().with_knobs(mix=0.45), *pair)
    low, high = score.esr_interval
    assert score.esr / 2 < low < score.esr < high < 2 * score.esr


@pytest.mark.slow
def test_a_batch_scores_each_row_on_its_test_clips(cli, tmp_path):
    for name, seed, gain in ("take", 0, 1), ("a", 1, 1), ("b", 2, 0.8):
        dry = guitar(1, seed=seed)
        wet = gain * play(PEDAL._replace(rate_hz=3, phase=0.3 * seed), dry, FS)
        for side, audio in ("dry", dry), ("wet", wet):
            folder = tmp_path / (side if seed else f"fitted-{side}")
            folder.mkdir(exist_ok=True)
            soundfile.write(folder / f"{name}.wav", audio, FS, "FLOAT")
    take = "fitted-dry/take.wav,fitted-wet/take.wav"
    rows = f"both,{take},dry,wet", f"half,{take},dry/a.wav,", f"mixed,{take},dry/a.wav,wet"
    table = "\n".join(["name,dry,wet,test_dry,test_wet", *rows])
    (tmp_path / "takes.csv").write_text(table, "utf-8")
    cli(
        "batch",
        f"--takes={tmp_path}/takes.csv",
        f"--out={tmp_path}/runs",
        "--jobs=1",
        "--noreport",
        status=1,
    )
    with (tmp_path / "runs/results.csv").open(encoding="utf-8-sig") as file:
        both, half, mixed = csv.DictReader(file)
    figures = [float(both[f"test.{key}"]) for key in ("clips", "worst_esr", "esr", "matched_esr")]
    assert figures == pytest.approx([2, 0.25**2, 0.25**2 / 2, 0], abs=2e-3)
    assert float(both["test.multi_resolution_stft"]) > 0
    assert "only one of test_dry" in half["error"] and "test_dry is no folder" in mixed["error"]
