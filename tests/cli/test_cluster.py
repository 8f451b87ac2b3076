"""Several devices and several processes give one device's result."""

import contextlib
import functools
import json
import os
import re
import signal
import socket
import subprocess
import sys
import time

import jax
import numpy as np
import pytest

import phaserjax
from helpers import COMMAND, FS, noise
from phaserjax.dafx23 import fused_frames
from phaserjax.engines import recurrence
from phaserjax.engines.traced import whole_signal
from phaserjax.files import checkpoints
from phaserjax.fitting.recipes import paper_recipe
from phaserjax.fitting.running import devices, train

PAPER = ["--recipe=paper", "--seeds=5", "--duration_seconds=0.5", "--noreport"]


def seed_errors(folder):
    return [
        seed["esr"] for seed in json.loads((folder / "summary.json").read_text("utf-8"))["seeds"]
    ]


def two_processes(*flags, second=COMMAND):
    with socket.create_server(("127.0.0.1", 0)) as free:
        address = f"--coordinator_address=127.0.0.1:{free.getsockname()[1]}"
    arguments = ["fit", *flags, address, "--process_count=2"]
    return [
        subprocess.Popen(
            [*command, *arguments, f"--process_index={i}"], stdout=subprocess.PIPE, text=True
        )
        for i, command in enumerate((COMMAND, second))
    ]


def finish(processes):
    try:
        return [(process.communicate(timeout=240)[0], process.returncode) for process in processes]
    finally:
        for process in processes:
            process.kill()


@pytest.mark.slow
def test_four_devices_with_five_seeds(sides, cli, tmp_path):
    flags = ["fit", *sides, *PAPER, "--steps=50"]
    cli(*flags, f"--out={tmp_path}/one")
    subprocess.run(
        [*COMMAND, *flags, f"--out={tmp_path}/four"],
        env=os.environ | {"JAX_NUM_CPU_DEVICES": "4"},
        check=True,
    )
    assert seed_errors(tmp_path / "four") == pytest.approx(seed_errors(tmp_path / "one"), rel=1e-3)


@pytest.mark.slow
def test_two_processes_stop_together_resume_and_match_one(sides, fitted, tmp_path):
    flags = [*sides, f"--out={tmp_path}/two", "--noreport", "--resume"]
    processes = two_processes(*flags)
    while not checkpoints.numbered(tmp_path / "two/checkpoints") and processes[0].poll() is None:
        time.sleep(0.01)
    processes[1].send_signal(signal.SIGTERM)
    assert [status for _, status in finish(processes)] == [130, 130]
    (first, status), second = finish(two_processes(*flags))
    assert "Wrote" in first and status == 0 and "Wrote" not in second[0] and second[1] == 0
    assert seed_errors(tmp_path / "two") == pytest.approx(
        [seed.esr for seed in fitted.seeds], rel=0.02
    )
    x = noise(FS)
    assert (
        phaserjax.esr(
            phaserjax.render(fitted.model, x), phaserjax.render(phaserjax.load(tmp_path / "two"), x)
        )
        < 1e-5
    )


@pytest.mark.slow
def test_a_signal_between_joining_and_fitting_stops_both(sides, tmp_path):
    signalled = (
        "import signal; from phaserjax.cli import main, run_folder; read = run_folder.read;"
        "run_folder.read = lambda *a: signal.raise_signal(signal.SIGTERM) or read(*a);"
        "raise SystemExit(main.main())"
    )
    flags = *sides, *PAPER, f"--out={tmp_path}/two"
    processes = two_processes(*flags, second=[sys.executable, "-c", signalled])
    assert [status for _, status in finish(processes)] == [130, 130]
    assert not phaserjax.load(tmp_path / "two").finished


@pytest.mark.slow
def test_a_file_that_one_process_lacks_stops_both(sides, tmp_path):
    elsewhere = ["sh", "-c", 'cd .. && exec "$@"', "sh", *COMMAND]
    flags = "--dry=dry.wav", "--wet=wet.wav", f"--out={tmp_path}/two"
    with contextlib.chdir(tmp_path):
        processes = two_processes(*flags, second=elsewhere)
    assert [status for _, status in finish(processes)] == [1, 1]
    assert not (tmp_path / "two").exists()


@pytest.mark.slow
def test_the_train_step_lowers_for_cuda_with_no_callback(monkeypatch):
    monkeypatch.setattr(recurrence, "on_cpu", lambda: False)
    cfg, x = phaserjax.Config(sample_rate=FS, recipe="paper"), noise(FS)
    objective = paper_recipe.objective_of(cfg)
    data = paper_recipe.PaperData(fused_frames.grouped_spectra(x, objective.framing), x)
    step = jax.jit(
        devices.map_seeds(functools.partial(train.advance, objective), devices.mesh(), 3)
    )
    arguments = train.start(paper_recipe.initial_seeds(cfg)), (data, np.float32(1e-3), np.int32(25))
    model = phaserjax.load("small-stone")
    gradient = jax.jit(jax.grad(lambda model: whole_signal.run(model, x, FS).sum()))
    for function, inputs in ((step, arguments), (gradient, (model,))):
        exported = jax.export.export(function, platforms=["cuda"])(*inputs)
        assert exported.platforms == ("cuda",)
        assert not re.search(r"custom_call @\w*callback", exported.mlir_module())
