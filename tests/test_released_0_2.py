"""A user's program, written against release 0.2.0 (commit 84ac15e), which must always run.

It touches what that release added, and imports nothing private. That release wrote everything in
samples/released-0.2.
"""

import csv
import dataclasses
import json
import os
import re
import shutil
import subprocess

import jax
import numpy as np
import orbax.checkpoint as ocp
import pytest
import soundfile
from flax import nnx

import phaserjax as pj
from helpers import FS, SAMPLES, guitar, noise, quick_jit

RELEASED, MODELS = SAMPLES / "released-0.2", SAMPLES / "model-v2"
X = noise(3_000)
SINE = np.sin(np.pi * np.arange(256) / 256) ** 2
LFO = {"sample_rate": FS, "rate_hz": 2.0, "phase": 0.25}


def test_a_delay():
    model = pj.Delay(**LFO, sweep_ms=1 + 2 * SINE, reference_ms=2.0, law=1.0, effect="chorus")
    assert isinstance(model, pj.Pedal) and model.centre_ms == pytest.approx(2)
    assert model.knobs[:7] == tuple(
        "rate_hz phase depth centre_ms feedback mix stereo_phase".split()
    )
    assert model.control(np.array([0.0, 0.5])) == pytest.approx([1, 3])
    assert len(jax.tree.leaves(model)) == 36 and repr(model).startswith("Chorus")
    still = model.with_knobs(depth=0, centre_ms=10, mix=1)
    np.testing.assert_allclose(pj.render(still, X)[441:], X[:-441], atol=1e-4)
    assert abs(still.response(np.array([100.0]), 0.0)) == pytest.approx(1)


def test_a_tremolo_and_a_control_signal():
    model, ramp = pj.Tremolo(**LFO, sweep_level=SINE), np.linspace(0, 1, len(X))
    level = np.sin(np.pi * (0.25 + 2 * np.arange(len(X)) / FS)) ** 2
    np.testing.assert_allclose(pj.render(model, X), level * X, atol=1e-4)
    np.testing.assert_allclose(pj.render(model, X, FS, control=ramp), ramp * X, atol=1e-6)
    slopes = quick_jit(jax.grad(lambda c: pj.render(model, X, control=c).sum()))(0.5 + ramp)
    np.testing.assert_allclose(slopes, X, atol=1e-6)
    assert model.effect == "tremolo" and len(jax.tree.leaves(model)) == 27


def test_a_wah():
    model = pj.Wah(**LFO, sweep_hz=500 * 4**SINE, resonance=4.0, low=0.0, band=1.0, high=0.0)
    assert model.centre_hz == pytest.approx(1_000) and len(jax.tree.leaves(model)) == 33
    still = model.with_knobs(depth=0, centre_hz=800, resonance=8)
    assert abs(still.response(np.array([800.0, 80.0]), 0.0)) == pytest.approx([1, 0.0126], abs=1e-3)
    assert (
        pj.esr(pj.render(still, X), pj.render(model.with_knobs(resonance=8), X, control=800)) < 1e-9
    )
    state, block = pj.stream(model, pj.stream_init(model, FS, channels=1), X[:128])
    assert pj.esr(pj.render(model, X)[:128], block) < 1e-9 and state is not None
    assert 'hslider("[4] resonance' in pj.to_faust(model, channels=2)
    auto = pj.load(MODELS / "wah.json").with_knobs(sensitivity=2, attack_seconds=0.01)
    assert (auto.envelope.sensitivity, auto.envelope.attack_seconds) == (2, 0.01)
    assert pj.load("supervibe").with_knobs(second_rate_hz=1).second_lfo.rate_hz == 1
    assert pj.load(MODELS / "bent-phaser.json").with_knobs(drive=2).bend.drive == 2


@pytest.mark.parametrize("name", ["small-stone", "flanger", "wah"])
def test_a_layers_state_restores(name, tmp_path):
    """Each was saved after its parameters had been moved, with its output for `X`."""
    source = name if name == "small-stone" else MODELS / f"{name}.json"
    layer, expected = pj.nn.Layer(source), np.load(RELEASED / "layer-outputs.npz")[name]
    assert pj.esr(expected, pj.render(layer.to_model(), X)) > 1e-3
    folder = shutil.copytree(RELEASED / f"layer-{name}", tmp_path / "layer")
    with ocp.StandardCheckpointer() as store:
        nnx.update(layer, store.restore(folder, nnx.state(layer)))
    assert pj.esr(expected, pj.render(layer.to_model(), X)) < 1e-8
    graph, params, captured = nnx.split(layer, nnx.Param, pj.nn.Captured)
    y = quick_jit(lambda *state: nnx.merge(graph, *state)(X[None]))(params, captured)
    assert pj.esr(expected, y[0]) < 1e-6


def test_a_fresh_layer_takes_knobs_and_a_control():
    layer = pj.nn.Layer.fresh("tremolo", FS, rngs=nnx.Rngs(0))
    named = {"sample_rate": FS, "control": np.full(len(X), 0.5), "mix": np.array([1.0, 0.5])}
    y = quick_jit(lambda layer: layer(np.array([X, X]), **named))(layer)
    assert pj.esr(pj.render(layer.to_model().with_knobs(mix=0.5), X, control=0.5), y[1]) < 1e-9


@pytest.mark.slow
def test_a_batch_goes_on_in_a_folder_of_that_release(cli, tmp_path):
    folder = shutil.copytree(RELEASED / "batch", tmp_path / "batch")
    x, rate = guitar(1, 8_000), 8_000
    takes = {hz: x * (0.6 + 0.4 * np.sin(2 * np.pi * hz * np.arange(rate) / rate)) for hz in (4, 6)}
    for name, audio in (takes | {"dry": x}).items():
        soundfile.write(folder / f"{name}.wav", audio, rate, "PCM_16")
    request = json.loads((folder / "out/.batch/slow.json").read_text("utf-8"))["request"]
    for name, _, time_ns in (request["dry"], request["wet"]):  # As they were then.
        os.utime(folder / name, ns=(time_ns, time_ns))
    columns = (folder / "out/results.csv").read_text("utf-8-sig").splitlines()[0].split(",")
    model = (folder / "out/slow/model.json").read_bytes()
    with (folder / "takes.csv").open("a") as table:
        table.write("fast,dry.wav,6.wav,tremolo\n")
    flags = f"--takes={folder}/takes.csv", f"--out={folder}/out", "--jobs=1", "--noreport"
    printed = cli("batch", *flags, "--resume", "--shard_index=0", "--shard_count=1")
    assert "1 of 2 were done already" in printed.out
    assert (folder / "out/slow/model.json").read_bytes() == model
    with (folder / "out/results.csv").open(encoding="utf-8-sig") as file:
        rows = list(csv.DictReader(file))
    assert [round(float(row["rate_hz"]), 2) for row in rows] == [4, 6]
    assert all(row["status"] == "done" and set(columns) <= set(row) for row in rows)
    assert all(rows[1][column] for column in columns if rows[0][column])

    y = takes[6]
    result = pj.fit(x, y, pj.Config(sample_rate=rate, effect="tremolo"), progress=None)
    assert isinstance(result.model, pj.Tremolo) and result.right_esr is None
    assert pj.esr(y, pj.render(result.model, x, control=result.control)) < 1e-4
    score = dataclasses.asdict(pj.evaluate(result.model, x, y, rate, follow_wander=True))
    added = "matched_esr gain input_gain second_rate_hz second_phase wander_cycles".split()
    assert set(added) <= set(score) and score["matched_esr"] < 1e-4


@pytest.mark.slow
def test_a_named_effect_gives_its_class(no_boards):
    """Though second-order sections would fit this take better."""
    x = guitar(1)
    y = pj.render(pj.load(SAMPLES / "model-v3/sections.json"), x)
    result = pj.fit(x, y, pj.Config(sample_rate=FS, effect="phaser"), progress=None)
    assert isinstance(result.model, pj.Phaser) and result.model.stages >= 2


@pytest.mark.skipif(not shutil.which("faust"), reason="Needs faust.")
@pytest.mark.parametrize(
    ("name", "ports"),
    [
        ("small-stone-colour", "rate phase depth centre feedback mix stereo"),
        ("bf-2", "rate phase depth centre feedback mix stereo"),
    ],
)
def test_an_exports_ports_keep_their_places(name, ports, tmp_path):
    """LV2 names a port by its place, as in `stereo_6`."""
    (tmp_path / "pedal.dsp").write_text(pj.to_faust(pj.load(name)), "utf-8")
    code = subprocess.check_output(["faust", "pedal.dsp"], cwd=tmp_path, text=True)
    assert re.findall(r'ui_interface->add\w+\("(\w+)"', code)[:7] == ports.split()
