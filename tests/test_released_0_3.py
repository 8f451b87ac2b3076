"""A user's program, written against release 0.3.0 (commit 5ba3a2e), which must always run.

It touches what that release added, and imports nothing private. That release wrote everything in
samples/released-0.3.
"""

import json
import re
import shutil
import subprocess

import jax
import numpy as np
import orbax.checkpoint as ocp
import pytest
from flax import nnx

import phaserjax as pj
from helpers import FS, SAMPLES, noise

RELEASED, MODELS = SAMPLES / "released-0.3", SAMPLES / "model-v3"
X = noise(3_000)
OUTPUTS = np.load(RELEASED / "outputs.npz")


@pytest.mark.parametrize(
    "name", ["small-stone", "small-stone-colour", "small-stone-full", "bf-2", "supervibe"]
)
def test_a_preset_keeps_its_sound(name):
    assert pj.esr(OUTPUTS[name], pj.render(pj.load(name), X)) < 1e-8


@pytest.mark.parametrize(
    ("name", "kind", "leaves"),
    [
        ("analog", pj.Phaser, 28),
        ("captured", pj.Tremolo, 41),
        ("chain", pj.Phaser, 44),
        ("sections", pj.Biquads, 37),
        ("tube", pj.Tremolo, 32),
        ("voices", pj.Voices, 40),
    ],
)
def test_a_model_keeps_its_class_its_leaves_and_its_sound(name, kind, leaves):
    model = pj.load(MODELS / f"{name}.json")
    assert type(model) is kind and len(jax.tree.leaves(model)) == leaves
    assert pj.esr(OUTPUTS[name], pj.render(model, X)) < 1e-8


def test_pots_tempo_level_and_curves():
    model = pj.load("small-stone-full").with_pots(rate_hz=1.2, colour="on")
    assert pj.esr(OUTPUTS["pots"], pj.render(model, X)) < 1e-8
    assert model.with_tempo(96, "1/8d").rate_hz == pytest.approx(96 / 60 / 0.75)
    assert pj.esr(OUTPUTS["pots"] / 10, pj.render(model, X, FS, level_db=-20)) < 1e-8
    ramp = np.linspace(0.2, 0.8, len(X))
    assert pj.esr(OUTPUTS["curve"], pj.render(pj.load("bf-2"), X, mix=ramp)) < 1e-6
    fair = pj.match_loudness(model, noise(FS), FS)
    assert np.std(pj.render(fair, noise(FS))) == pytest.approx(0.1, rel=0.2)
    state, block = pj.stream(model, pj.stream_init(model), X[:128], control=800.0, restart=True)
    assert block.shape == (128,) and state is not None


@pytest.mark.parametrize("name", ["captured", "chain", "voices"])
def test_a_layers_state_restores(name, tmp_path):
    """Each was saved after its parameters had been moved, with its output for `X`."""
    layer, expected = pj.nn.Layer(MODELS / f"{name}.json"), OUTPUTS[f"layer-{name}"]
    assert pj.esr(expected, pj.render(layer.to_model(), X)) > 1e-4
    folder = shutil.copytree(RELEASED / f"layer-{name}", tmp_path / "layer")
    with ocp.StandardCheckpointer() as store:
        nnx.update(layer, store.restore(folder, nnx.state(layer)))
    assert pj.esr(expected, pj.render(layer.to_model(), X)) < 1e-8


@pytest.mark.skipif(not shutil.which("faust"), reason="Needs faust.")
def test_an_exports_controls_keep_their_names(tmp_path):
    ports = json.loads((RELEASED / "ports.json").read_text("utf-8"))
    for name, released in ports.items():
        (tmp_path / "pedal.dsp").write_text(pj.to_faust(pj.load(name)), "utf-8")
        code = subprocess.check_output(["faust", "pedal.dsp"], cwd=tmp_path, text=True)
        names = re.findall(r'ui_interface->add\w+\("(\w+)"', code)
        # Where that release had moved the ports of 0.2.0, their earlier places count.
        assert names[: len(released)] == released if "full" in name else set(released) <= set(names)


@pytest.mark.slow
def test_a_capture_goes_on_in_a_folder_of_that_release(cli, tmp_path):
    folder = shutil.copytree(RELEASED / "capture", tmp_path / "capture")
    file = folder / "pedal/model.json"
    file.write_text(json.dumps(json.loads(file.read_text("utf-8")) | {"phase": 0.25}))
    keys = json.loads((folder / "pedal/summary.json").read_text("utf-8")).keys()
    flags = f"--takes={folder}/takes.csv", "--pots=amount", "--effect=tremolo", "--noreport"
    cli("capture", *flags, f"--out={folder}/pedal", "--resume")
    assert pj.load(file).phase == 0.25
    file.unlink()
    cli("capture", *flags, f"--out={folder}/pedal", "--resume")
    assert keys <= json.loads((folder / "pedal/summary.json").read_text("utf-8")).keys()
    low, high = pj.load(file).with_pots(amount=45).control_range()
    assert 1 - low / high == pytest.approx(0.45, abs=0.01)
