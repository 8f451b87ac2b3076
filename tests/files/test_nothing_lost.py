"""Interruptions, checkpoints and full disks."""

import json
import resource
import shutil
import signal
import subprocess
import sys
import time

import numpy as np
import pytest

import phaserjax
from helpers import COMMAND, FS, SAMPLES, guitar
from phaserjax.cli.progress import Meter
from phaserjax.files import checkpoints
from phaserjax.fitting.recipes import pipeline
from phaserjax.fitting.running.job import Progress
from support.textbook_pedals import Delay, Lfo
from support.textbook_phaser import Pedal, play

CFG = phaserjax.Config(sample_rate=FS)


def as_if_of_its_audio(monkeypatch, header):
    """Another CPU rounds the test's audio otherwise."""
    own, audio = pipeline.fingerprint, {"audio": header["fingerprint"]["audio"]}
    monkeypatch.setattr(pipeline, "fingerprint", lambda *given: own(*given) | audio)


def interrupt_at(stage, done, number=signal.SIGINT):
    sent = []

    def progress(report):
        if report.stage == stage and report.done >= done and not sent:
            sent.append(signal.raise_signal(number))

    return progress


@pytest.mark.parametrize(("stage", "done"), [("train", 50), ("refine", 2)])
@pytest.mark.slow
def test_ctrl_c_leaves_a_model_and_resuming_ends_the_same(pair, fitted, tmp_path, stage, done):
    handler = signal.getsignal(signal.SIGINT)
    early = phaserjax.fit(*pair, CFG, progress=interrupt_at(stage, done), checkpoint_dir=tmp_path)
    assert not early.finished and "interrupted" in early.warnings[0] and early.esr < 0.2
    assert signal.getsignal(signal.SIGINT) is handler
    reports = []
    resumed = phaserjax.fit(*pair, CFG, progress=reports.append, checkpoint_dir=tmp_path)
    assert all(report.done > 50 for report in reports if report.stage == "train")
    assert resumed.finished and resumed.esr == fitted.esr
    np.testing.assert_array_equal(resumed.model.sweep_hz, fitted.model.sweep_hz)

    with pytest.raises(phaserjax.PhaserError, match="other audio"):
        phaserjax.fit(pair[0], 0.9 * pair[1], CFG, checkpoint_dir=tmp_path)
    with pytest.raises(phaserjax.PhaserError, match="stages=None"):
        phaserjax.fit(*pair, phaserjax.Config(sample_rate=FS, stages=4), checkpoint_dir=tmp_path)


@pytest.mark.slow
def test_sigterm_then_kill_then_resume(sides, cli, tmp_path):
    flags = [
        "fit",
        *sides,
        "--recipe=paper",
        "--steps=1500",
        "--seeds=1",
        "--duration_seconds=0.5",
        "--noreport",
    ]
    run = tmp_path / "run"

    def stop_after_a_new_checkpoint(number):
        before = checkpoints.numbered(run / "checkpoints")
        process = subprocess.Popen(
            [*COMMAND, *flags, f"--out={run}", "--resume"], stderr=subprocess.PIPE, text=True
        )
        while checkpoints.numbered(run / "checkpoints") == before and process.poll() is None:
            time.sleep(0.01)
        process.send_signal(number)
        assert "Traceback" not in process.communicate(timeout=120)[1]
        return process.returncode

    assert stop_after_a_new_checkpoint(signal.SIGTERM) == 130
    assert not phaserjax.load(run).finished
    assert not json.loads((run / "summary.json").read_text())["finished"]
    assert stop_after_a_new_checkpoint(signal.SIGKILL) == -signal.SIGKILL
    cli(*flags, f"--out={run}", "--resume")
    cli(*flags, f"--out={tmp_path}/whole")
    assert (run / "model.json").read_text() == (tmp_path / "whole/model.json").read_text()


@pytest.mark.slow
def test_a_finished_run_survives_resuming_and_an_interrupted_overwrite(
    sides, cli, tmp_path, monkeypatch
):
    run = tmp_path / "run"
    flags = "fit", *sides, f"--out={run}", "--duration_seconds=1", "--noreport"
    cli(*flags)
    phaserjax.save(phaserjax.load(run).with_knobs(mix=0.25), run)
    assert "done already" in cli(*flags, "--resume").out
    with monkeypatch.context() as patch:
        progress = interrupt_at("train", 25)
        patch.setattr(Meter, "__call__", lambda _, *report: progress(Progress(*report)))
        cli(*flags, "--overwrite", "--stages=4", status=130)
    assert (
        phaserjax.load(run).mix == 0.25
        and not phaserjax.load(run / "model-unfinished.json").finished
    )
    cli(*flags, "--resume", "--stages=4")
    assert phaserjax.load(run).mix == pytest.approx(0.5, abs=0.01)
    assert not (run / "model-unfinished.json").exists()


def test_sigterm_during_a_render_leaves_no_partial_file(sides, cli, tmp_path, monkeypatch):
    monkeypatch.setattr(Meter, "__call__", lambda *_: signal.raise_signal(signal.SIGTERM))
    cli(
        "render",
        "--model=small-stone",
        f"--input={tmp_path}/dry.wav",
        f"--output={tmp_path}/wet.wav",
        status=130,
    )
    assert sorted(file.name for file in tmp_path.iterdir()) == ["dry.wav", "wet.wav"]


@pytest.mark.parametrize("recipe", ["auto", "paper"])
@pytest.mark.slow
def test_a_version_1_checkpoint_resumes(tmp_path, recipe, monkeypatch):
    """The samples are from fits of this audio. Its last bits vary between machines, so the
    stored hash stands in for it."""
    shutil.copytree(SAMPLES / f"checkpoint-v1-{recipe}", tmp_path / "1")
    header, arrays = checkpoints.read(tmp_path / "1")
    assert header["version"] == 1
    settings = {k: v for k, v in header["fingerprint"].items() if k != "audio"}
    as_if_of_its_audio(monkeypatch, header)
    dry, reports = guitar(1), []
    wet = play(Pedal(rate_hz=3), dry, FS)
    result = phaserjax.fit(
        dry, wet, phaserjax.Config(**settings), progress=reports.append, checkpoint_dir=tmp_path
    )
    assert all(report.done > 25 for report in reports if report.stage == "train")
    if recipe == "paper":
        first = result.seeds[0].history[:25]
        assert any(np.array_equal(a[0, :25], first) for a in arrays.values() if a.ndim == 2)
    assert result.finished and (recipe == "paper" or result.esr < 1e-5)


@pytest.mark.parametrize("version", [2, 3, 4, 5, 6])
def test_a_later_checkpoint_resumes(tmp_path, monkeypatch, version):
    shutil.copytree(SAMPLES / f"checkpoint-v{version}-flanger", tmp_path / "1")
    header = checkpoints.read(tmp_path / "1")[0]
    assert header["version"] == version
    as_if_of_its_audio(monkeypatch, header)
    wet, reports = Delay(Lfo(3.0), width_ms=1.0, feedback=0.4).play(guitar(1), FS), []
    result = phaserjax.fit(guitar(1), wet, CFG, progress=reports.append, checkpoint_dir=tmp_path)
    assert result.model.effect == "flanger" and result.esr < 1e-4
    assert version < 4 or not any(report.stage == "refine" for report in reports)


def test_a_damaged_checkpoint_is_named(pair, tmp_path):
    shutil.copytree(SAMPLES / "checkpoint-v1-auto", tmp_path / "1")
    (tmp_path / "1" / "_METADATA").write_text("{")
    with pytest.raises(phaserjax.PhaserError, match="damaged"):
        phaserjax.fit(*pair, CFG, checkpoint_dir=tmp_path)


def test_an_unwritable_folder_is_found_before_the_fit(sides, cli, tmp_path):
    printed = cli("fit", *sides, f"--out={tmp_path}/dry.wav/run", status=1)
    assert "Cannot write" in printed.err and "search" not in printed.err


@pytest.mark.parametrize(
    "arguments",
    [["signal", "--output=old.wav"], ["export", "--model=small-stone", "--output=old.dsp"]],
)
@pytest.mark.slow
def test_a_full_disk_harms_nothing_earlier(tmp_path, arguments):
    old = tmp_path / arguments[-1].partition("=")[2]
    old.write_text("precious")
    limited = f"import resource, runpy; resource.setrlimit({resource.RLIMIT_FSIZE}, (2000, 2000));"
    limited += "runpy.run_module('phaserjax', run_name='__main__')"
    done = subprocess.run(
        [sys.executable, "-B", "-c", limited, *arguments],
        cwd=tmp_path,
        capture_output=True,
        text=True,
    )
    assert done.returncode == 1 and "Cannot write" in done.stderr and "Traceback" not in done.stderr
    assert old.read_text() == "precious" and list(tmp_path.iterdir()) == [old]
