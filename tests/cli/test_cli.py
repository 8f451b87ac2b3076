"""The commands, as a user runs them."""

import json
import os
import subprocess
import sys
import tracemalloc

import jax.numpy as jnp
import numpy as np
import pytest
import soundfile

import phaserjax
from helpers import COMMAND, FS, guitar, model_of


@pytest.mark.slow
def test_fit_then_render_then_evaluate(pair, cli, tmp_path):
    both, run, out = tmp_path / "both.wav", tmp_path / "run", tmp_path / "out.wav"
    soundfile.write(both, np.stack(pair, 1), FS, "FLOAT")
    sides = f"--dry={both}", f"--wet={both}", "--dry_channel=0", "--wet_channel=1"
    printed = cli("fit", *sides, f"--out={run}")
    assert "1.3000 Hz" in printed.out and "train" in printed.err and "\r" not in printed.err
    summary = json.loads((run / "summary.json").read_text("utf-8"))
    assert summary["esr"] < 1e-6 and summary["rate_hz"] == pytest.approx(1.3, rel=1e-4)
    assert (summary["stages"], summary["latency_samples"], summary["warnings"]) == (4, 0, [])
    assert {"model.json", "report.html", "checkpoints"} < {file.name for file in run.iterdir()}

    score = json.loads(cli("evaluate", f"--model={run}", *sides, "--json").out)
    lfo = f"--rate_hz={score['rate_hz']}", f"--phase={score['phase']}"
    cli("render", f"--model={run}", f"--input={both}", f"--output={out}", *lfo)
    info = soundfile.info(out)
    assert (info.subtype, info.frames, info.samplerate) == ("FLOAT", len(pair[0]), FS)
    assert phaserjax.esr(pair[1], soundfile.read(out)[0][:, 0]) < 1e-6

    before = (run / "model.json").read_bytes()
    assert "--overwrite" in cli("fit", *sides, f"--out={run}", status=1).err
    assert (run / "model.json").read_bytes() == before
    printed = cli(
        "fit", *sides, f"--out={run}", "--overwrite", "--noreport", "--duration_seconds=0.5"
    )
    assert "Warning: The take holds less than one" in printed.err
    assert (run / "model.json").read_bytes() != before and not (run / "report.html").exists()


@pytest.mark.slow
@pytest.mark.parametrize("effect", ["phaser", "tremolo"])
def test_demo(cli, tmp_path, monkeypatch, effect):
    monkeypatch.chdir(tmp_path)
    assert f"\n{effect.capitalize()}\n" in cli("demo", f"--effect={effect}").out
    wet, model = (soundfile.read(f"demo/{name}.wav")[0] for name in ("wet", "model"))
    assert phaserjax.esr(wet, model) < 1e-5


def test_signal(cli, tmp_path):
    cli("signal", f"--output={tmp_path}/new/chirps.wav", "--seconds=1", "--sample_rate=48000")
    samples, rate = soundfile.read(tmp_path / "new/chirps.wav", dtype="float32")
    np.testing.assert_array_equal(samples, phaserjax.chirp_train(1, rate))


def test_render_turns_every_knob(cli, sides, pair, tmp_path):
    knobs = {
        "rate_hz": 2,
        "phase": 0.3,
        "depth": 0.5,
        "centre_hz": 900,
        "feedback": -0.4,
        "mix": 0.6,
        "stereo_phase": 0.25,
    }
    flags = [f"--{name}={value}" for name, value in knobs.items()]
    cli(
        "render",
        "--model=small-stone",
        f"--input={tmp_path}/dry.wav",
        f"--output={tmp_path}/o.wav",
        *flags,
    )
    expected = phaserjax.render(phaserjax.load("small-stone").with_knobs(**knobs), pair[0])
    np.testing.assert_allclose(soundfile.read(tmp_path / "o.wav")[0], expected, atol=1e-6)


def test_render_never_overwrites_its_input(cli, sides, tmp_path):
    (tmp_path / "link.wav").symlink_to(tmp_path / "dry.wav")
    before = (tmp_path / "dry.wav").read_bytes()
    for name in ("dry.wav", "link.wav"):
        flags = "--model=small-stone", f"--input={tmp_path}/dry.wav", f"--output={tmp_path}/{name}"
        assert "overwrite the input" in cli("render", *flags, status=1).err
    assert (tmp_path / "dry.wav").read_bytes() == before


@pytest.mark.slow
def test_render_memory_does_not_grow_with_the_file(cli, tmp_path):
    phaserjax.save(model_of(), tmp_path)
    peaks = []
    for repeats in (60, 60, 300):
        soundfile.write(tmp_path / "in.wav", np.tile(guitar(1), repeats), FS)
        tracemalloc.start()
        cli(
            "render",
            f"--model={tmp_path}",
            f"--input={tmp_path}/in.wav",
            f"--output={tmp_path}/out.wav",
        )
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[2] < 1.3 * peaks[1]


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "cp1252"])
def test_flag_files_load_as_editors_save_them(cli, tmp_path, encoding):
    (tmp_path / "inner").write_bytes("--seconds=0.5 \r\n".encode(encoding))
    lines = [f'--output="{tmp_path}/é x.wav"', "", "# a comment", f"--flagfile={tmp_path}/inner"]
    (tmp_path / "flags").write_bytes("\r\n".join(lines).encode(encoding))
    cli("signal", "--flagfile", tmp_path / "flags")
    assert soundfile.info(tmp_path / "é x.wav").frames == FS // 2


@pytest.mark.parametrize(
    "command", ["fit", "batch", "render", "evaluate", "export", "signal", "demo"]
)
def test_help_has_its_own_flags_and_needs_no_jax(command):
    code = f"import sys; from phaserjax.cli.main import main; main(['{command}', '--help']);"
    text = subprocess.check_output(
        [sys.executable, "-c", code + "assert 'jax' not in sys.modules"], text=True
    )
    assert ("--dry " in text) == (command in ("fit", "evaluate")) and "logtostderr" not in text


@pytest.mark.parametrize(
    ("arguments", "status", "message"),
    [
        (["fti"], 2, "Unknown command"),
        (["fit", "--dry=a"], 2, "--wet and --out"),
        (["fit", "--stepz=1"], 2, "stepz"),
        (["fit", "--steps=many"], 2, "steps"),
        (["signal", "x.wav"], 2, "Unexpected argument"),
        (["signal", "--flagfile=none"], 1, "flag file"),
        (["signal", "--output=x.txt"], 1, "audio format"),
        (["fit", "--dry=a", "--wet=b", "--out=c", "--stages=99"], 1, "stages is 99"),
        (["fit", "--dry=a", "--wet=b", "--out=c", "--process_count=2"], 1, "coordinator_address"),
        (["render", "--model=small-stone", "--input=a", "--output=b", "--mix=2"], 1, "mix is 2"),
        (["export", "--model=small-stone", "--output=model.json"], 1, ".dsp"),
    ],
)
def test_bad_usage_is_explained(cli, tmp_path, monkeypatch, arguments, status, message):
    monkeypatch.chdir(tmp_path)
    assert message in cli(*arguments, status=status).err
    assert not list(tmp_path.iterdir())


@pytest.mark.slow
def test_an_error_has_no_traceback(tmp_path):
    done = subprocess.run(
        [*COMMAND, "fit", "--dry=a.wav", "--wet=b.wav", "--out=c"],
        cwd=tmp_path,
        capture_output=True,
        text=True,
    )
    assert (
        done.returncode == 1
        and done.stderr.startswith("Error: Cannot read a.wav")
        and "Traceback" not in done.stderr
    )


@pytest.mark.slow
def test_a_terminal_gets_a_progress_bar(tmp_path):
    soundfile.write(tmp_path / "in.wav", guitar(1), FS)
    screen, terminal = os.openpty()
    flags = ["--model=small-stone", "--input=in.wav", "--output=out.wav"]
    subprocess.run([*COMMAND, "render", *flags], cwd=tmp_path, stderr=terminal, check=True)
    os.write(terminal, b"end")
    assert b"100%|" in os.read(screen, 4_096)


def test_flags_may_have_hyphens_and_spaces(cli, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    lines = ["--output  'a-b --c=d.wav'", "--sample-rate\t8000", "--seconds = 0.5"]
    (tmp_path / "flags").write_text("\n".join(lines))
    cli("signal", "--flagfile=flags")
    assert soundfile.info("a-b --c=d.wav").frames == 4_000
    cli("signal", "--output", "-my-take.wav", "--sample-rate=16000", "--seconds", "0.5")
    assert soundfile.info("-my-take.wav").frames == 8_000
    assert (
        "Cannot read a" in cli("fit", "--dry=a", "--wet=b", "--out=c", "--no-report", status=1).err
    )
    (tmp_path / "flags").write_text("--output x.wav --seconds 1")
    assert "its own line" in cli("signal", "--flagfile=flags", status=2).err


@pytest.mark.parametrize(
    ("name", "advised"),
    [
        ("small-stone", "small_stone"),
        ("90 phase.v2", "pedal_90_phase_v2"),
        ("auto", "pedal_auto"),
        ("Stone_2", None),
    ],
)
def test_export_advises_a_name_that_builds(cli, tmp_path, name, advised):
    printed = cli("export", "--model=small-stone", f"--output={tmp_path}/{name}.dsp")
    assert (tmp_path / f"{name}.dsp").exists()
    assert f"Rename it to {advised}.dsp" in printed.err if advised else not printed.err


def test_xla_running_out_of_memory_is_explained(cli, monkeypatch):
    monkeypatch.setattr("phaserjax.cli.signal.run", lambda _: jnp.ones((2**30, 2**20)).sum().item())
    assert cli("signal", "--output=x.wav", status=1).err.startswith("Error: Out of memory")


def test_a_gpu_is_not_preallocated_unless_the_user_asks(cli, monkeypatch):
    name = "XLA_PYTHON_CLIENT_PREALLOCATE"
    monkeypatch.setattr("phaserjax.cli.signal.run", lambda _: print(os.environ[name]))
    monkeypatch.setenv(name, "true")
    assert cli("signal", "--output=x.wav").out == "true\n"
    monkeypatch.delenv(name)
    assert cli("signal", "--output=x.wav").out == "false\n"


@pytest.mark.slow
def test_a_truncated_entry_in_the_cache_is_replaced(sides, tmp_path):
    environment = os.environ | {
        "JAX_COMPILATION_CACHE_DIR": str(tmp_path / "cache"),
        "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": "0",
    }
    command = [*COMMAND, "render", "--model=small-stone", "--input=dry.wav", "--output=out.wav"]
    subprocess.run(command, cwd=tmp_path, env=environment, check=True)
    entry = max((tmp_path / "cache").iterdir(), key=lambda file: file.stat().st_size)
    whole = entry.read_bytes()
    entry.write_bytes(whole[: len(whole) // 2])
    done = subprocess.run(command, cwd=tmp_path, env=environment, capture_output=True, text=True)
    assert done.returncode == 0 and "Warning" not in done.stderr
    assert entry.stat().st_size == pytest.approx(len(whole), rel=0.1)
