"""A user's program, written against release 0.4.0 (commit 3117ef1), which must always run.

It touches what that release added, and imports nothing private. That release wrote everything in
samples/released-0.4.
"""

import jax
import numpy as np
from flax import nnx, serialization

import phaserjax as pj
from helpers import FS, SAMPLES, noise
from phaserjax import blocks

RELEASED, X = SAMPLES / "released-0.4", noise(3_000)


def every_block():
    sweep = blocks.Lfo(rate_hz=3.0, low=300, high=2_000, shape="triangle", geometric=True)
    stages = blocks.Series(blocks.AllPass(sweep), blocks.BendingAllPass(sweep, jfet_hz=500))
    back = blocks.Series(blocks.ShortDelay(0.02), blocks.OnePole(3_000, 1, 0.2), blocks.Gain(0.4))
    line = blocks.Delay(blocks.Curve([1.0, 3.0], seconds=0.05), longest_ms=5)
    wet = blocks.Series(
        blocks.Oversampled(blocks.Feedback(forward=stages, back=back)),
        blocks.Section(blocks.Envelope(500, 900), 0.7, 0.5, 1, 0.2),
        line=line,
    )
    mix = blocks.Parallel(dry=blocks.FilterBank([0.5, 0.1]), wet=wet)
    return blocks.Unit(blocks.Series(mix, blocks.Waveshaper(4.0), blocks.Fir([1, 0.3], FS)), FS)


def test_a_graph_keeps_its_sound_its_names_and_its_file():
    expected, stored = np.load(RELEASED / "output.npy"), pj.load(RELEASED / "graph.json")
    assert list(stored.parameters()) == list(every_block().parameters())
    assert jax.tree.structure(stored) == jax.tree.structure(every_block())
    assert pj.esr(expected, pj.render(stored, X)) < 1e-9


def test_a_graph_layers_state_restores():
    layer = pj.nn.Layer(every_block())
    nnx.update(layer, serialization.msgpack_restore((RELEASED / "layer.msgpack").read_bytes()))
    assert abs(layer.to_model()["1.gain"] - 4 * np.exp(0.1)) < 1e-5
