"""Several devices and several processes give one device's result."""

import functools
import json
import os
import re
import signal
import socket
import subprocess
import time

import jax
import numpy as np
import pytest
from absl import flags

import phaserjax
from helpers import COMMAND, FS, noise
from phaserjax.cli import cluster
from phaserjax.dafx23 import fused_frames
from phaserjax.engines import recurrence, samples
from phaserjax.files import checkpoints
from phaserjax.fitting.recipes import paper_recipe
from phaserjax.fitting.running import devices, train

PAPER = ["--recipe=paper", "--seeds=5", "--duration_seconds=0.5", "--noreport"]


def seed_errors(folder):
    return [
        seed["esr"] for seed in json.loads((folder / "summary.json").read_text("utf-8"))["seeds"]
    ]


def two_processes(*flags):
    with socket.create_server(("127.0.0.1", 0)) as free:
        address = f"--coordinator_address=127.0.0.1:{free.getsockname()[1]}"
    command = [*COMMAND, "fit", *flags, address, "--process_count=2"]
    return [
        subprocess.Popen([*command, f"--process_index={i}"], stdout=subprocess.PIPE, text=True)
        for i in (0, 1)
    ]


def finish(processes):
    try:
        return [(process.communicate(timeout=240)[0], process.returncode) for process in processes]
    finally:
        for process in processes:
            process.kill()


def test_four_devices_with_five_seeds(sides, cli, tmp_path):
    flags = ["fit", *sides, *PAPER, "--steps=50"]
    cli(*flags, f"--out={tmp_path}/one")
    subprocess.run(
        [*COMMAND, *flags, f"--out={tmp_path}/four"],
        env=os.environ | {"JAX_NUM_CPU_DEVICES": "4"},
        check=True,
    )
    assert seed_errors(tmp_path / "four") == pytest.approx(seed_errors(tmp_path / "one"), rel=1e-3)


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


@pytest.mark.parametrize(("tasks", "calls"), [("1", 0), ("4", 1)])
def test_srun_is_detected(monkeypatch, tasks, calls):
    made, values = [], flags.FlagValues()
    monkeypatch.setenv("SLURM_STEP_NUM_TASKS", tasks)
    monkeypatch.setattr(jax.distributed, "initialize", lambda: made.append(1))
    cluster.define_flags(values)
    values(["program"])
    cluster.join(values)
    assert len(made) == calls


def test_the_train_step_lowers_for_cuda_with_no_callback(monkeypatch):
    monkeypatch.setattr(recurrence, "on_cpu", lambda: False)
    cfg, x = phaserjax.Config(sample_rate=FS, recipe="paper"), noise(FS)
    objective = paper_recipe.objective_of(cfg)
    data = paper_recipe.Data(fused_frames.grouped_spectra(x, objective.framing), x)
    step = jax.jit(
        devices.map_seeds(functools.partial(train.advance, objective), devices.mesh(), 3)
    )
    arguments = train.start(paper_recipe.initial_seeds(cfg)), (data, np.float32(1e-3), np.int32(25))
    model = phaserjax.load("small-stone")
    gradient = jax.jit(jax.grad(lambda model: samples.run(model, x, 0.0, FS, True).sum()))
    for function, inputs in ((step, arguments), (gradient, (model,))):
        exported = jax.export.export(function, platforms=["cuda"])(*inputs)
        assert exported.platforms == ("cuda",)
        assert not re.search(r"custom_call @\w*callback", exported.mlir_module())
