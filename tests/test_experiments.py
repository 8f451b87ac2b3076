"""The experiments at their quick size, and their runner."""

import csv
import os
import subprocess
import sys

import numpy as np
import pytest
import soundfile
from absl import flags
from absl.testing import flagsaver

from helpers import FS, ROOT
from support import recordings, runner


def experiment(name, out, **environment):
    command = [sys.executable, ROOT / f"experiments/{name}.py", "--quick", f"--out={out}"]
    return subprocess.check_output(command, text=True, env=os.environ | environment)


@pytest.fixture
def options(tmp_path):
    flags.FLAGS.mark_as_parsed()
    with flagsaver.flagsaver(out=str(tmp_path / "out")):
        yield flags.FLAGS


@pytest.mark.parametrize("name", ["lfo_rate", "inference_window"])
@pytest.mark.slow
def test_quick_runs_write_a_table_and_a_plot(tmp_path, name):
    assert ": done" in experiment(name, tmp_path)
    with (tmp_path / f"{name}.csv").open() as file:
        errors = [float(row["esr_percent"]) for row in csv.DictReader(file)]
    assert len(errors) >= 2 and all(0 < error < 500 for error in errors)
    assert (tmp_path / f"{name}.png").read_bytes()[1:4] == b"PNG"
    assert ": done" not in experiment(name, tmp_path)


@pytest.mark.slow
def test_without_recordings_the_digital_cases_run(tmp_path):
    assert "PHASERJAX_RECORDINGS" in experiment("frame_size", tmp_path, PHASERJAX_RECORDINGS="")
    assert "synthetic guitar" in (tmp_path / "frame_size.csv").read_text()
    assert (tmp_path / "lfo_shapes.png").read_bytes()[1:4] == b"PNG"


def test_shards_split_a_sweep_and_merge(options, monkeypatch):
    done = []
    runs = {str(i): lambda _, i=i: done.append(i) or [{"value": i}] for i in range(5)}
    for name, value in {"ID": "2", "MIN": "1", "COUNT": "2"}.items():
        monkeypatch.setenv(f"SLURM_ARRAY_TASK_{name}", value)
    assert runner.sweep(runs) == [] and done == [1, 3]
    options.shard_index = 0
    assert runner.sweep(runs) == [{"value": i} for i in range(5)] and done == [1, 3, 0, 2, 4]
    with pytest.raises(ValueError, match="other settings"):
        runner.sweep(runs, layout="another")


def test_the_lossless_layout_trains_on_the_chirps_next_to_the_guitar(options, tmp_path):
    (tmp_path / "small_stone").mkdir()
    seconds = np.arange(71 * FS) / FS / 100
    soundfile.write(tmp_path / "small_stone/input_dry.wav", seconds, FS)
    soundfile.write(tmp_path / "small_stone/colour=1_rate=12oclock.wav", -seconds, FS)
    options.data_dir = str(tmp_path)
    case = recordings.small_stone("SS-E", 5)
    assert case.trained_on == "chirps"
    np.testing.assert_allclose(case.wet[[0, case.split, -1]], [-0.55, -0.6, -0.7], atol=1e-4)
