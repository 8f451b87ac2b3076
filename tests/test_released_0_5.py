"""A user's program, written against release 0.5.0 (commit 4e5f7d4), which must always run.

That release wrote everything in samples/released-0.5.
"""

import json

import numpy as np
import pytest
from flax import nnx, serialization

import phaserjax as pj
from helpers import FS, SAMPLES, noise
from phaserjax import blocks
from phaserjax.exports.plugin import bundle
from phaserjax.model import console

RELEASED, X = SAMPLES / "released-0.5", noise(3_000)


def models():
    echo, room = blocks.Echo(time_ms=20), blocks.Room(noise(50), FS)
    return {
        "pedal": pj.load("small-stone-full"),
        "board": pj.load("small-stone-full").then(pj.load("bf-2"), echo, room),
        "captured": pj.load(SAMPLES / "model-v5/field-laws.json"),
        "graph": pj.load(SAMPLES / "released-0.4/graph.json"),
    }


def test_a_board_is_taken_apart_and_turned():
    board = pj.load("small-stone").then(pj.load("bf-2"), blocks.Echo(time_ms=350))
    assert list(board.parts()) == ["phaser", "flanger", "echo"] and board.effect == "phaser"
    turned = board.with_knobs(rate_hz=2, flanger_rate_hz=0.1, echo_feedback=0.6, phaser=0)
    assert (turned.rate_hz, turned.parts()["flanger"].rate_hz) == (2, 0.1)
    assert pj.esr(pj.render(turned, X), pj.render(turned.graph(), X)) < 1e-6


@pytest.mark.parametrize("name", models())
def test_a_plug_in_keeps_its_id_and_its_controls(name):
    identity, controls = json.loads((RELEASED / "plug-ins.json").read_text("utf-8"))[name]
    assert bundle.class_id(models()[name], "mine").hex() == identity
    assert [list(control[:7]) for control in console.controls_of(models()[name])] == controls


@pytest.mark.parametrize("name", ["board", "captured"])
def test_a_boards_layer_restores(name):
    layer = pj.nn.Layer(models()[name])
    nnx.update(layer, serialization.msgpack_restore((RELEASED / f"{name}.msgpack").read_bytes()))
    assert pj.esr(np.load(RELEASED / f"{name}.npy"), pj.render(layer.to_model(), X)) < 1e-8


def test_a_boards_state_dict_restores():
    torch = pytest.importorskip("torch")
    module = pj.torch.Module(models()["board"])
    with np.load(RELEASED / "state-dict.npz") as stored:
        module.load_state_dict({name: torch.tensor(stored[name]) for name in stored})
    assert pj.esr(np.load(RELEASED / "board.npy"), pj.render(module.to_model(), X)) < 1e-8
