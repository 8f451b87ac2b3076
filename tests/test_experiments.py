"""The experiments' scoring, tables and plots, and their runner."""

import csv
import importlib
import subprocess
import sys
import types

import numpy as np
import pytest
import soundfile
from absl import flags
from absl.testing import flagsaver

import phaserjax
from helpers import FS, ROOT
from phaserjax import reference
from support import recordings, runner


@pytest.fixture
def options(tmp_path):
    flags.FLAGS.mark_as_parsed()
    with flagsaver.flagsaver(out=str(tmp_path / "out")):
        yield flags.FLAGS


@pytest.fixture
def known_fits(options, monkeypatch):
    """Makes each fit return the digital phaser itself at 0.9 of its level: an ESR of 1%."""
    periods, digital = [], recordings.digital

    def fit(dry, wet, folder, **settings):
        angular = reference.triangle_sweep(256, 256 / periods[-1], periods[-1])
        model = phaserjax.Phaser(
            sample_rate=FS,
            rate_hz=1 / periods[-1],
            sweep_hz=angular / (2 * np.pi),
            stage_ratios=np.ones(4),
            gain=0.9 * 2,
            feedback=0.7,
            loop_delay_samples=1.0,
        )
        seeds = [types.SimpleNamespace(history=[1.0])]
        known = {"esr": 0.01, "latency_samples": 0.0, "drift_ppm": 0.0, "paper_values": {}}
        return types.SimpleNamespace(model=model, seeds=seeds, **known)

    monkeypatch.delenv("PHASERJAX_RECORDINGS", raising=False)
    monkeypatch.setattr(recordings, "digital", lambda p, s: periods.append(p) or digital(p, s))
    monkeypatch.setattr(runner, "fit", fit)
    options.quick = True


@pytest.mark.slow
@pytest.mark.parametrize("name", ["lfo_rate", "inference_window", "frame_size"])
def test_a_quick_run_scores_a_known_model_and_is_not_done_twice(known_fits, name, tmp_path, capsys):
    experiment = importlib.import_module(name)
    experiment.main()
    printed = capsys.readouterr().out
    assert ": done" in printed and (name == "lfo_rate" or "PHASERJAX_RECORDINGS" in printed)
    with (tmp_path / f"out/{name}.csv").open() as file:
        rows = list(csv.DictReader(file))
    exact = [float(r["esr_percent"]) for r in rows if r.get("inference", "samples") == "samples"]
    assert exact == pytest.approx([1, 1], rel=0.1)
    for figure in {name, "lfo_shapes" if name == "frame_size" else name}:
        assert (tmp_path / f"out/{figure}.png").read_bytes()[1:4] == b"PNG"
    experiment.main()
    assert ": done" not in capsys.readouterr().out


@pytest.mark.parametrize(("flag", "patience"), [(200, 200), (0, None)])
def test_the_runner_passes_its_settings_to_the_fit(options, monkeypatch, flag, patience):
    def fit(dry, wet, cfg, checkpoint_dir, start):
        return types.SimpleNamespace(finished=dry, cfg=cfg, folder=checkpoint_dir)

    monkeypatch.setattr(phaserjax, "fit", fit)
    options.patience, options.quick = flag, True
    result = runner.fit(True, None, "there", recipe="paper")
    assert (result.cfg.patience, result.cfg.steps, result.folder) == (patience, 50, "there")
    with pytest.raises(KeyboardInterrupt):
        runner.fit(False, None, "there")


def test_a_sweep_does_only_the_runs_that_are_asked_for(options):
    runs = {name: lambda _, name=name: [{"name": name}] for name in ("a_1", "a_2", "b_1")}
    options.runs = "_1$"
    assert runner.sweep(runs) == [{"name": "a_1"}, {"name": "b_1"}]
    for options.runs, words in ("c", "none of: a_1, a_2, b_1"), ("(", "not a regular expression"):
        with pytest.raises(phaserjax.PhaserError, match=words):
            runner.sweep(runs)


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


@pytest.mark.slow
def test_an_experiment_runs_as_a_program_and_explains_bad_flags(tmp_path):
    command = [sys.executable, ROOT / "experiments/lfo_rate.py", f"--out={tmp_path}"]
    done = subprocess.run([*command, "--shard_count=0"], capture_output=True, text=True)
    assert done.returncode == 1 and done.stderr.startswith("Error: --shard_count is 0")
