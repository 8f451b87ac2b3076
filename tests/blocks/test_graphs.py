"""Graphs of blocks on every engine, against oracles that share no code with them."""

import json
import shutil
import subprocess

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from flax import nnx
from scipy import optimize, signal

import phaserjax
from helpers import (
    FS,
    SAMPLES,
    as_on_an_accelerator,
    click,
    every_kind,
    guitar,
    left,
    noise,
    quick_jit,
    streamed,
    tone,
    wider_kinds,
)
from phaserjax import blocks
from phaserjax.blocks import AllPass, Delay, Feedback, Gain, Lfo, Parallel, Series
from support.others_effects import compile_faust
from support.textbook_graphs import random_graph

RATE, X = 8_000, noise(600)
PEDALS = every_kind() | wider_kinds() | {"voices": phaserjax.load(SAMPLES / "model-v3/voices.json")}


class Leak(blocks.Block):
    share: float = 0.3

    def rest(self, sample_rate):
        return 0.0

    def step(self, state, x, sample_rate):
        y = state + self.share * (x - state)
        return y, y


def phaser():
    sweep = Lfo(2.0, 300, 2_000, geometric=True)
    loop = Feedback(Series(AllPass(sweep), AllPass(sweep)), Gain(0.5))
    return Parallel(dry=Gain(0.5), wet=loop)


@pytest.mark.parametrize("seed", range(10))
def test_render_and_stream_equal_the_oracle(seed):
    graph, matrix, _ = random_graph(seed, len(X), RATE)
    assert phaserjax.esr(matrix @ X, phaserjax.render(graph, X, RATE)) < 1e-8
    cuts = np.sort(np.random.default_rng(seed).integers(len(X), size=5))
    assert phaserjax.esr(matrix @ X, streamed(np.split(X, cuts), [graph], sample_rate=RATE)) < 1e-8


@pytest.mark.parametrize("seed", range(10, 20))
def test_the_response_is_the_oracles_spectrum(seed):
    graph, matrix, _ = random_graph(seed, len(X), RATE, moves=False)
    hz = np.fft.rfftfreq(len(X), 1 / RATE)
    np.testing.assert_allclose(graph.response(hz, 0.3, RATE), np.fft.rfft(matrix[:, 0]), atol=1e-4)


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.slow
def test_the_layer_and_its_gradient_in_the_audio_equal_the_oracle(seed):
    graph, matrix, _ = random_graph(seed, len(X), RATE)
    layer, weights = phaserjax.nn.Layer(graph), noise(len(X), seed=1)

    def loss(x):
        y = layer(x, sample_rate=RATE)
        return y @ weights, y

    slopes, y = quick_jit(jax.grad(loss, has_aux=True))(X)
    assert max(phaserjax.esr(matrix @ X, y), phaserjax.esr(weights @ matrix, slopes)) < 1e-8


@pytest.mark.parametrize("name", ["phaser", "flanger"])
@pytest.mark.slow
def test_gradients_equal_finite_differences_in_the_accelerators_form(name):
    graph = phaser()
    if name == "flanger":
        graph = Feedback(Delay(Lfo(2.0, 1.0, 2.0), 3.0), Series(blocks.OnePole(900), Gain(0.5)))
    x = signal.lfilter([0.2], [1, -0.8], X).astype(np.float32)

    def loss(graph):
        return (phaserjax.render(graph, x, RATE) ** 2).sum()

    with as_on_an_accelerator():
        slopes = quick_jit(jax.grad(loss))(graph).parameters()
    for key, value in graph.parameters().items():
        # Interpolation has a corner at each whole sample, so a delay takes a shorter step.
        step = (3e-4 if "delay_ms" in key else 2e-3) * max(abs(value), 1)
        up, down = (loss(graph.with_parameters({key: value + s})) for s in (step, -step))
        assert slopes[key] * step == pytest.approx((up - down) / 2, rel=0.03, abs=2e-5), key


@pytest.mark.parametrize(("uses", "words"), [(1, "nested over 64"), (2, "over 2000 blocks")])
def test_a_graph_that_would_take_for_ever_is_refused_at_once(uses, words):
    graph = Gain(1.0)
    for _ in range(400):
        graph = Series(*[graph] * uses)
    for sample_rate in None, RATE:
        with pytest.raises(phaserjax.PhaserError, match=words):
            phaserjax.render(graph, X, sample_rate)


def test_a_missing_number_and_a_control_are_refused_by_name():
    with pytest.raises(phaserjax.PhaserError, match="None as its gain"):
        phaserjax.render(Gain(None), X)
    with pytest.raises(phaserjax.PhaserError, match="no control"):
        phaserjax.render(phaser(), X, control=500)


def test_a_source_replaces_one_number_of_a_formula():
    graph = Gain(2 * Lfo(1.0, 0.0, 1.0)).replaced("gain.a", blocks.Curve([0, 4], 1.0))
    seconds = np.arange(RATE) / RATE
    expected = 4 * seconds * np.sin(np.pi * seconds) ** 2
    np.testing.assert_allclose(phaserjax.render(graph, np.ones(RATE), RATE), expected, atol=1e-3)


@pytest.mark.parametrize("name", PEDALS)
@pytest.mark.filterwarnings("ignore:A graph is mono")
def test_a_pedals_graph_has_its_sound_and_is_saved_whole(name, tmp_path):
    """Bending stages each predict their own voltage, where the pedal predicts all at once."""
    graph, x = PEDALS[name].graph(), guitar(1)[:8_000]
    y = phaserjax.render(graph, x)
    assert phaserjax.esr(left(phaserjax.render(PEDALS[name], x)), y) < (
        5e-4 if "bent" in name else 1e-7
    )
    phaserjax.save(graph, tmp_path)
    assert repr(phaserjax.load(tmp_path)) == repr(graph)
    np.testing.assert_array_equal(phaserjax.render(phaserjax.load(tmp_path), x), y)


def test_on_a_board_an_envelope_follows_its_own_pedals_input():
    first, second, x = PEDALS["tremolo"], PEDALS["wah"], guitar(1)[:8_000]
    expected, board = phaserjax.render(second, phaserjax.render(first, x)), Series(first, second)
    assert phaserjax.esr(expected, phaserjax.render(board, x)) < 1e-8
    assert phaserjax.esr(expected, quick_jit(phaserjax.render)(board, x)) < 1e-7


def test_a_shared_source_is_one_set_of_leaves_and_stays_shared():
    graph = jax.tree.map(lambda x: 2 * x, phaser())
    assert graph["wet.forward.0.break_hz"] is graph["wet.forward.1.break_hz"]
    assert len(jax.tree.leaves(graph)) == 6 and graph["wet.forward.0.break_hz.rate_hz"] == 4
    still = graph.replaced("wet.forward.0.break_hz", 500)
    assert still["wet.forward.1.break_hz"] == 500 and not still.lfos()
    assert "lfo1, at wet.forward.0.break_hz: Lfo(rate_hz=4" in repr(graph)


def test_a_batch_of_graphs_under_vmap():
    graphs = [Series(Leak(share), Gain(Lfo(9.0))) for share in (0.2, 0.7)]
    batch = jax.tree.map(lambda *leaves: np.stack(leaves), *graphs)
    each = quick_jit(jax.vmap(lambda graph: phaserjax.render(graph, X)))(batch)
    assert phaserjax.esr(np.array([phaserjax.render(graph, X) for graph in graphs]), each) < 1e-8


def test_a_block_of_your_own_in_a_loop_with_no_delay():
    graph, b, a = Feedback(Leak(0.3), Gain(-2.0)), [0.3], [1 + 0.6, -0.7]
    assert phaserjax.esr(signal.lfilter(b, a, X), phaserjax.render(graph, X)) < 1e-10
    hz, expected = signal.freqz(b, a, 16, fs=FS)
    np.testing.assert_allclose(graph.response(hz), expected, atol=1e-5)


def test_a_loop_round_a_drive_is_solved():
    def solved(x):
        return optimize.brentq(lambda y: np.tanh(8 * (x + 0.6 * y)) / 8 - y, -1, 1)

    y = phaserjax.render(Feedback(blocks.Waveshaper(8.0), Gain(0.6)), X)
    assert phaserjax.esr(list(map(solved, X)), y) < 1e-8


def test_a_small_flax_network_is_a_block():
    class Shaper(blocks.Block):
        net: nnx.Linear

        def step(self, state, x, sample_rate):
            return state, jnp.tanh(self.net(x[None])).sum()

    net = nnx.Linear(1, 4, rngs=nnx.Rngs(0))
    expected = np.tanh(X[:, None] * np.asarray(net.kernel[...])).sum(1)
    assert phaserjax.esr(expected, phaserjax.render(Shaper(net), X)) < 1e-10
    layer = phaserjax.nn.Layer(Shaper(net))
    slopes = nnx.grad(lambda layer: (layer(X) ** 2).sum())(layer)
    assert all(np.abs(x).max() > 0 for x in jax.tree.leaves(slopes))
    assert phaserjax.esr(expected, phaserjax.render(layer.to_model(), X)) < 1e-10


@pytest.mark.parametrize(
    ("source", "values"),
    [
        (Lfo(1.0, 1, 3), [1, 2, 3, 2]),
        (Lfo(1.0, 1, 4, "triangle", 0.25, geometric=True), [2, 4, 2, 1]),
        (Lfo(1.0, 1, 3, "square", 0.1), [1, 3, 3, 1]),
        (Lfo(1.0, 0, 4, "saw"), [0, 1, 2, 3]),
        (Lfo(1.0, 0, 2, table=[0, 1, 0.5, 0.5]), [0, 2, 1, 1]),
        (blocks.Curve([1, 2], 0.5), [1, 1.5, 2, 2]),
        (blocks.Envelope(1, 3, attack_seconds=0, full_level=4), [2, 2, 2, 2]),
        ((6 / Lfo(1.0, 1, 3) - 1).clip(0, 4), [4, 2, 1, 2]),
    ],
)
def test_each_source(source, values):
    y = phaserjax.render(Gain(source), np.ones(RATE), RATE)
    assert y[:: RATE // 4] == pytest.approx(values, abs=0.02)


def test_a_stream_fades_to_new_parameters_and_restarts():
    graph, x = phaser(), tone(330, 128 * 60)
    other = graph.with_parameters({"dry.gain": -0.5})
    y = streamed(np.split(x, 60), [graph] * 20 + [other])
    assert click(y, 128 * 20) < 3
    assert phaserjax.esr(phaserjax.render(other, x)[-999:], y[-999:]) < 1e-8
    state = phaserjax.stream(graph, phaserjax.stream_init(graph), x)[0]
    again = phaserjax.stream(graph, state, x, restart=True)[1]
    assert phaserjax.esr(phaserjax.render(graph, x)[3_000:], again[3_000:]) < 1e-6
    with pytest.raises(phaserjax.PhaserError, match="new stream"):
        phaserjax.stream(Gain(1.0), state, x)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: Series(loop=Feedback(Delay(1.0), Gain(1.1))), "Feedback at loop is unstable.*1.1"),
        (lambda: Feedback(AllPass(500), Gain(Lfo(1.0, 0, 1.5))), "unstable"),
        (lambda: Feedback(Gain(1.0), Gain(1.0)), "unstable"),
        (lambda: Leak(-0.5), "Leak is unstable"),
        (lambda: Series(*[Gain(1.0)] * 2_000), "over 2000"),
        (lambda: Delay(80.0, longest_ms=60), "delay_ms is 80.*up to 60"),
        (lambda: Delay(1.0, longest_ms=5_000), "longest_ms"),
        (lambda: AllPass(-5), "break_hz is -5"),
        (lambda: Gain(np.ones(9)), "Curve"),
        (lambda: Gain("loud"), "loud"),
        (lambda: Gain(Gain(1.0)), "Gain as its gain"),
        (lambda: Gain(Lfo(1.0, table=Lfo(1.0))), "Lfo as its table"),
        (lambda: Gain(1 / Lfo(1.0)), "infinity"),
        (lambda: Series(Gain(1.0), 0.5), "is no block"),
        (lambda: Series(), "empty"),
        (lambda: blocks.Block(), "has no step"),
        (lambda: phaser().with_parameters({"dry": 1}), "no parameter 'dry'.*dry.gain"),
    ],
)
def test_a_bad_graph_is_refused_with_the_reason(make, message):
    with pytest.raises(phaserjax.PhaserError, match=message):
        phaserjax.render(make(), X)


def test_version_4_of_a_graphs_file_opens_whole():
    assert repr(phaserjax.load(SAMPLES / "model-v4/graph.json")) == repr(phaser())


def test_a_file_never_holds_or_names_code(tmp_path):
    phaserjax.save(Series(Leak()), tmp_path)
    with pytest.raises(phaserjax.PhaserError, match="a block of your own, 'Leak'"):
        phaserjax.load(tmp_path)
    document = json.loads((SAMPLES / "model-v4/graph.json").read_text())
    for graph in {"type": "os.system"}, {"same_as": 1}, {"type": "Gain", "gain": [1]}, 0.5:
        (tmp_path / "model.json").write_text(json.dumps(document | {"graph": graph}))
        with pytest.raises(phaserjax.PhaserError, match="graph"):
            phaserjax.load(tmp_path)


@pytest.mark.slow
@pytest.mark.skipif(not (shutil.which("faust") and shutil.which("c++")), reason="Needs faust.")
def test_the_export_equals_render_with_a_block_of_your_own(tmp_path):
    wah = blocks.Section(blocks.Envelope(400, 2_000, geometric=True), 0.3, 0, 1, 0)
    flanger = Feedback(Delay(Lfo(3.0, 0.5, 3, table=[0, 0.2, 1])), Series(Leak(), Gain(0.6)))
    graph, x = Series(wah, flanger, phaser(), blocks.Fir([0.5, 0, 0.2])), guitar(1)
    (tmp_path / "graph.dsp").write_text(phaserjax.to_faust(graph, 1), "utf-8")
    program = compile_faust(tmp_path / "graph.dsp")
    for rate in FS, 96_000:
        y = np.frombuffer(subprocess.check_output([program, str(rate)], input=x.tobytes()), "f")
        assert phaserjax.esr(phaserjax.render(graph, x, rate), y) < 1e-6


def test_a_users_ring_has_the_response_of_its_delay():
    class Late(blocks.Block):
        def rest(self, sample_rate):
            return np.zeros(3), np.int32(0)

        def step(self, state, x, sample_rate):
            ring, place = state
            return (ring.at[place].set(x), (place + 1) % 3), ring[place]

    hz = np.array([100.0, 3_000.0])
    np.testing.assert_allclose(Late().response(hz), np.exp(-6j * np.pi * hz / FS), atol=1e-6)
    assert phaserjax.render(Late(), np.eye(5)[0]).tolist() == [0, 0, 0, 1, 0]


def test_a_python_if_in_a_step_is_refused_with_the_remedy():
    class Rectifier(blocks.Block):
        def step(self, state, x, sample_rate):
            return state, x if x > 0 else 0.0

    with pytest.raises(phaserjax.PhaserError, match=r"Rectifier.*jnp\.where"):
        phaserjax.render(Rectifier(), np.ones(8))
