"""Knobs, stereo, sources that move sources, and pedals as blocks."""

import dataclasses
import json

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from flax import nnx

import phaserjax
from helpers import FS, click, guitar, noise, quick_jit, streamed, tone, wider_kinds
from phaserjax import blocks
from phaserjax.engines.host import playing
from printed_models import Bell, Built, captured_board
from support.textbook_voices import delayed

X = noise(4_000)
SECONDS = np.arange(len(X)) / FS


def tremolo():
    rate = blocks.Knob("speed_hz", 5.0, 0.1, 20)
    return blocks.Gain(blocks.Lfo(rate, low=1 - blocks.Knob("depth", 0.5), high=1))


def juno(rate_hz=0.513, low=1.66, high=5.35, level=0.7, phase=0.0):
    sweep = blocks.Lfo(rate_hz, low, high, "triangle", phase)
    lines = blocks.Stereo(blocks.Delay(sweep), blocks.Delay(sweep.shifted(0.5)))
    return blocks.Parallel(
        dry=blocks.Gain(1), wet=blocks.Series(lines=lines, level=blocks.Gain(level))
    )


def ping_pong(time_ms=1_000 * 100 / FS, again=0.5):
    first = blocks.Stereo(blocks.Gain(1), blocks.Gain(0))
    loop = blocks.Feedback(
        blocks.Delay(time_ms), blocks.Series(blocks.Cross(1), blocks.Gain(again))
    )
    return blocks.Parallel(dry=blocks.Gain(1), wet=blocks.Series(first=first, loop=loop))


class Shelf(blocks.Block):
    gains: np.ndarray
    level: float = 1.0
    form: tuple = blocks.static(("low", 2))

    def rest(self, sample_rate):
        return jnp.zeros(2)

    def step(self, state, x, sample_rate):
        return jnp.stack([x, state[0]]), self.level * (x + self.gains @ state)


def test_knobs_as_curves_follow_their_closed_form():
    rate_hz, depth = np.linspace(2, 18, len(X)), np.linspace(0, 1, len(X))
    cycles = np.cumsum(np.r_[0, rate_hz[:-1]]) / FS
    y = phaserjax.render(tremolo(), X, speed_hz=rate_hz, depth=depth)
    assert phaserjax.esr(X * (1 - depth * np.cos(np.pi * cycles) ** 2), y) < 1e-7


def test_a_knob_glides_in_a_stream_and_is_a_flag_and_a_control(cli, sides, tmp_path):
    x, deep = tone(330, 12_000), tremolo().with_knobs(depth=1.0)
    y = streamed(np.split(x, [6_030]), [tremolo(), deep])
    assert click(y, 6_030) < 2 and phaserjax.esr(phaserjax.render(deep, x)[-999:], y[-999:]) < 1e-8
    pedal = Built(tremolo(), tmp_path).start(depth=1.0)
    assert phaserjax.esr(phaserjax.render(deep, x), pedal.play(x)[:, 0]) < 1e-8
    phaserjax.save(tremolo(), tmp_path)
    files = f"--model={tmp_path}", "--input=dry.wav", "--output=out.wav"
    assert "from 0 to 1" in cli("render", *files, "--depth=1.5", status=1).err


def test_knobs_of_one_name_are_told_apart():
    assert blocks.Series(tremolo(), late=tremolo()).knobs == (
        "speed_hz",
        "depth",
        "late_speed_hz",
        "late_depth",
    )


def test_a_knob_that_can_make_a_loop_unstable_is_warned_of():
    with pytest.warns(phaserjax.PhaserWarning, match=r"again at 1.2"):
        phaserjax.stream_init(
            blocks.Feedback(blocks.Delay(3), blocks.Gain(blocks.Knob("again", 0.5, 0, 1.2)))
        )


def test_a_junos_chorus_equals_the_textbook():
    x, height = guitar(1), 1 - np.abs(2 * (0.513 * np.arange(FS) / FS % 1) - 1)
    expected = np.stack(
        [x + 0.7 * delayed(x, 1.66 + 3.69 * own, FS) for own in (height, 1 - height)], 1
    )
    assert phaserjax.esr(expected, phaserjax.render(juno(), x)) < 1e-4


@pytest.mark.slow
def test_a_ping_pong_echo_goes_from_side_to_side(tmp_path):
    expected, x = np.zeros((450, 2)), np.eye(450, dtype="f")[0]
    expected[0] = 1
    expected[[100, 200, 300, 400], [0, 1, 0, 1]] = 1, 0.5, 0.25, 0.125
    for play in (
        phaserjax.render,
        quick_jit(phaserjax.render),
        lambda own, x: Built(own, tmp_path).start().play(x),
    ):
        np.testing.assert_allclose(play(ping_pong(), x), expected, atol=1e-4)


@pytest.mark.slow
def test_a_stereo_graph_is_fitted_to_both_channels():
    def graph(rate_hz, right_hz, level):
        sides = (
            blocks.Gain(blocks.Lfo(hz, low, 1)) for hz, low in ((rate_hz, 0.3), (right_hz, level))
        )
        return blocks.Stereo(*sides)

    x, config = guitar(2), phaserjax.Config(sample_rate=FS)
    result = phaserjax.fit(x, phaserjax.render(graph(3, 5, 0.1), x), config, start=graph(2, 2, 0.5))
    assert max(result.esr, result.right_esr) < 1e-6
    assert result.model["right.gain.rate_hz"] == pytest.approx(5, abs=1e-3)


def test_a_rotors_rate_ramps():
    ramp = blocks.Curve([0.7, 7.0], seconds=SECONDS[-1])
    rotor = blocks.Gain(blocks.Lfo(ramp, low=0, high=blocks.Lfo(3, 1, 2)))
    cycles = np.cumsum(np.r_[0, np.linspace(0.7, 7, len(X))[:-1]]) / FS
    expected = X * np.sin(np.pi * cycles) ** 2 * (1 + np.sin(3 * np.pi * SECONDS) ** 2)
    for y in (
        phaserjax.render(rotor, X),
        quick_jit(phaserjax.render)(rotor, X),
        streamed(np.split(X, 40), [rotor]),
    ):
        assert phaserjax.esr(expected, y) < 1e-8


def test_an_envelope_drives_a_rate():
    rotor = blocks.Gain(blocks.Lfo(blocks.Envelope(1, 9, attack_seconds=0, full_level=1)))
    assert (
        phaserjax.esr(np.sin(5 * np.pi * SECONDS) ** 2 / 4, phaserjax.render(rotor, 0 * X + 0.25))
        < 1e-6
    )


def test_a_block_of_your_own_is_saved_by_its_name(tmp_path):
    graph = blocks.Series(
        Shelf(np.array([0.5, -0.2]), blocks.Lfo(4, 0.5, 1)), phaserjax.load("bf-2")
    )
    phaserjax.save(graph, tmp_path)
    loaded = phaserjax.load(tmp_path, blocks=[Shelf])
    assert jax.tree.structure(loaded) == jax.tree.structure(graph)
    assert (phaserjax.render(loaded, X) == phaserjax.render(graph, X)).all()
    with pytest.raises(phaserjax.PhaserError, match=r"'Shelf'.*blocks="):
        phaserjax.load(tmp_path)
    document = json.loads((tmp_path / "model.json").read_text())
    document["graph"]["blocks"][0]["fields"]["gains"] = "os.system"
    (tmp_path / "model.json").write_text(json.dumps(document))
    with pytest.raises(phaserjax.PhaserError, match="gains"):
        phaserjax.load(tmp_path, blocks=[Shelf])


def test_check_says_what_fails_and_why():
    class Steps(blocks.Block):
        def step(self, state, x, sample_rate):
            return state, jnp.round(4_000 * x) / 4_000

    found = blocks.check(Bell(), ["render", "c"])
    assert not found and found.outcomes["render"].status == "works" and "erf" in str(found)
    assert "not the slope" in blocks.check(Steps(), "jit").outcomes["jit"].reason


def test_series_and_then_are_one_thing_and_keep_a_level_before_a_drive():
    quiet = phaserjax.load("small-stone").then(blocks.Echo(50)).with_knobs(level_db=-20)
    driven = wider_kinds()["chain"]
    assert jax.tree.structure(blocks.Series(quiet, driven)) == jax.tree.structure(
        quiet.then(driven)
    )
    expected = phaserjax.render(driven, phaserjax.render(quiet, X))
    assert phaserjax.esr(expected, phaserjax.render(quiet.then(driven), X)) < 1e-9


def test_a_captured_board_keeps_its_pot_on_another_and_takes_no_curve_of_its_taps():
    board = phaserjax.load("bf-2").then(captured_board())
    expected = phaserjax.render(
        captured_board().with_pots(size=8), phaserjax.render(phaserjax.load("bf-2"), X)
    )
    assert phaserjax.esr(expected, phaserjax.render(board.with_pots(ensemble_size=8), X)) < 1e-9
    with pytest.raises(phaserjax.PhaserError, match=r"taps.*stream"):
        phaserjax.render(captured_board(), X, pot_size=np.linspace(0, 10, len(X)))


def test_a_line_sizes_itself_from_its_sweep():
    sweep, x = blocks.Lfo(0.5, low=80, high=120), noise(8_000)
    long = phaserjax.render(blocks.Delay(sweep, longest_ms=200), x)
    assert phaserjax.esr(long, phaserjax.render(blocks.Delay(sweep), x)) < 1e-10
    with pytest.warns(phaserjax.PhaserWarning, match="swept to 120"):
        phaserjax.render(blocks.Delay(sweep, longest_ms=100), x)


@pytest.mark.parametrize("place", [0, 511])
@pytest.mark.parametrize("rate", [32_000, 48_000, 96_000])
def test_a_fir_keeps_its_level_at_another_rate(rate, place):
    assert abs(blocks.Fir(np.eye(512)[place], FS).response(440, 0, rate)) == pytest.approx(
        1, abs=0.012
    )


@pytest.mark.slow
def test_a_plucked_string_rings_on_under_jit():
    string, x = blocks.Feedback(blocks.Delay(2.0), blocks.Gain(0.999)), np.pad(X[:200], (0, 2 * FS))
    assert phaserjax.esr(phaserjax.render(string, x), jax.jit(phaserjax.render)(string, x)) < 1e-6


@pytest.mark.slow
def test_a_graph_takes_lanes():
    sweep, x = blocks.Lfo(0.5, 300, 2_000, geometric=True), np.resize(X, playing.LONG_BLOCK + 999)
    loop = blocks.Feedback(
        blocks.Series(blocks.AllPass(sweep), blocks.Delay(1.0)), blocks.Gain(0.5)
    )
    wah = blocks.Unit(blocks.Section(blocks.Envelope(400, 2_000), 0.3))
    graph = blocks.Series(loop, Shelf(np.array([0.5, -0.2])), wah)
    assert phaserjax.esr(streamed(np.array_split(x, 3), [graph]), phaserjax.render(graph, x)) < 1e-7


@pytest.mark.slow
def test_the_advised_optimiser_suits_a_graph():
    graph, x = phaserjax.load("bf-2").graph(), guitar(1)[None]
    y, layer = phaserjax.render(graph, x[0])[None] + 1e-3 * noise(FS), phaserjax.nn.Layer(graph)
    optimizer = nnx.Optimizer(
        layer, optax.chain(optax.adam(0.01), phaserjax.nn.scale_steps()), wrt=nnx.Param
    )
    optimizer.update(layer, nnx.jit(nnx.grad(lambda own: phaserjax.esr(y, own(x))))(layer))
    assert phaserjax.esr(y[0], phaserjax.render(layer.to_model(), x[0])) < 0.01


@pytest.mark.slow
def test_a_board_is_made_stereo_pedal_by_pedal():
    from phaserjax.fitting.recipes import stereo
    from phaserjax.fitting.take.clock import Clock, Take

    first, second = phaserjax.load("small-stone"), phaserjax.Tremolo.typical("tremolo", FS)
    true = dataclasses.replace(first, stereo_inverted=True).then(
        second.with_knobs(stereo_phase=0.25)
    )
    x, live = guitar(1), np.ones(FS, bool)
    right = Take(x, phaserjax.render(true, x)[:, 1], live, live, FS, Clock())
    found = stereo.learn(first.then(second), right, None)
    assert phaserjax.esr(right.wet, phaserjax.render(found, x)[:, 1]) < 1e-6


def test_loops_within_loops_are_traced_in_proportion_to_their_square_at_most():
    def operations(depth):
        graph = blocks.Delay(1.0, 2)
        for _ in range(depth):
            graph = blocks.Feedback(blocks.Series(blocks.Delay(1.0, 3), graph), blocks.Gain(0.1))
        step = jax.make_jaxpr(lambda state, x: graph.step(state, x, FS))
        return len(step(graph.rest(FS), 0.0).eqns)

    assert operations(8) < 4 * operations(4)
