"""The portable C, compiled strictly, called through its header and compared with `render`."""

import ctypes
import shutil

import jax.numpy as jnp
import numpy as np
import pytest

import phaserjax
from helpers import FS, click, coloured_model, every_kind, guitar, noise, tone, wider_kinds
from phaserjax import blocks
from printed_models import (
    ODD_TEXT,
    Bell,
    Built,
    Smoother,
    board,
    captured_board,
    own_graph,
)
from support.textbook_graphs import random_graph

pytestmark = [pytest.mark.slow, pytest.mark.skipif(not shutil.which("cc"), reason="Needs cc.")]
RATES = (44_100, 48_000, 96_000)
X = guitar(0.5)


@pytest.fixture(scope="module")
def built(tmp_path_factory):
    return lambda model, **settings: Built(model, tmp_path_factory.mktemp("c"), **settings)


@pytest.fixture(scope="module")
def phaser(built):
    return built(coloured_model(), name=ODD_TEXT)


def error(model, y, rate=FS, x=X, **knobs):
    return phaserjax.esr(phaserjax.render(model, np.c_[x, x], rate, **knobs), y)


@pytest.mark.parametrize(
    "name", ["small-stone", "small-stone-colour", "small-stone-full", "bf-2", "supervibe"]
)
def test_every_preset_at_three_rates(built, name):
    pedal = built(model := phaserjax.load(name))
    for rate in RATES:
        assert error(model, pedal.start(rate).play(), rate) < 1e-8


@pytest.mark.parametrize(
    "name", ["flanger", "wah", "bent phaser", "analog", "sections", "tube", "chain", "rotary"]
)
def test_every_kind_with_every_knob_turned(built, name):
    model = (every_kind() | wider_kinds() | {"rotary": phaserjax.Voices.typical("rotary", FS)})[
        name
    ]
    knobs = {knob: 0.8 * float(model.knob(knob)) or 0.3 for knob in model.knobs}
    assert error(model, built(model).start(48_000, **knobs).play(), 48_000, **knobs) < 1e-7


def test_random_graphs_equal_their_textbook_matrices(built):
    x = noise(300)
    for seed, rate in enumerate(2 * RATES):
        case = random_graph(seed, len(x), rate)
        assert phaserjax.esr(case.matrix @ x, built(case.graph).start(rate).play(x)[:, 1]) < 1e-8


def test_a_block_of_your_own_with_every_kind_of_operation(built):
    pedal = built(graph := own_graph())
    assert error(graph, pedal.start(48_000).play(), 48_000) < 1e-8
    faster = graph.with_lfo(0, 6.0, 0.0)
    assert error(faster, pedal.start(48_000, rate1_hz=6.0).play(), 48_000) < 1e-8


def test_a_block_that_needs_a_plain_sample_rate_plays_at_the_usual_ones(built):
    with pytest.warns(phaserjax.PhaserWarning, match="only at 44100, 48000 Hz"):
        pedal = built(Smoother(), highest_rate=48_000)
    assert error(Smoother(), pedal.start(48_000).play(), 48_000) < 1e-10
    assert not pedal.start(32_000).can_play and (pedal.play()[:, 1] == X).all()


def test_an_operation_that_cannot_be_printed_is_named(tmp_path):
    with pytest.raises(phaserjax.PhaserError, match="the operation erf"):
        phaserjax.export(Bell(), tmp_path / "bell.c")
    assert not list(tmp_path.iterdir())


def test_a_board_with_its_pots_its_echo_and_a_room_at_any_rate(built):
    pedal, x = built(model := board()), noise(FS + 9_000)  # Noise shows a fault in the treble.
    for rate in (22_050, *RATES[:2]):
        assert error(model, pedal.start(rate).play(x), rate, x) < 1e-7
    knobs = {"pot_colour": 1, "flanger": 0.5, "flanger_depth": 0.4, "echo_time_ms": 40, "room": 0.3}
    assert error(model, pedal.start(**knobs).play(), **knobs) < 1e-7


def test_a_captured_pedals_knobs_trim_what_its_pots_give_and_it_follows_a_tempo(built):
    pedal = built(model := phaserjax.load("small-stone-full"))
    on = model.with_pots(colour="on")
    knobs = {"feedback": on.feedback - 0.2, "centre_hz": 2 * on.centre_hz, "depth": 0.5}
    y = pedal.start(pot_colour=1, feedback_trim=-0.2, centre_hz_trim=2, depth=0.5).play()
    assert error(on, y, **knobs) < 1e-8
    half_notes = 5
    assert error(model.with_tempo(90, "1/2"), pedal.start(sync=half_notes, bpm=90).play()) < 1e-8


def test_a_captured_boards_pot_moves_all_its_parts(built):
    pedal = built(model := captured_board())
    y = pedal.start(48_000, pot_size=8, echo_time_ms_trim=0.5, echo_level=0.2).play()
    assert error(model, y, 48_000, pot_size=8, echo_time_ms=31, echo_level=0.2) < 1e-8


def test_a_knob_beyond_its_usual_range_stays_there(built):
    model = phaserjax.Wah(sample_rate=FS, rate_hz=1.0, sweep_hz=np.array([500.0]), resonance=60.0)
    assert error(model, built(model).start().play()) < 1e-8


def test_the_foot_the_bypass_and_any_size_of_block(phaser):
    model = coloured_model()
    low, high = model.control_range()
    y = phaser.start(manual=1, position=0.25).play()
    assert error(model, y, control=low * (high / low) ** 0.25) < 1e-8
    assert (phaser.start(bypass=1, level_db=-20).play()[:, 0] == X).all()
    whole, _ = phaser.start().play(), phaser.start()
    pieces = [phaser.play(own) for own in np.split(X, [0, 1, 2, 130, 5_000])]
    np.testing.assert_allclose(np.concatenate(pieces), whole, atol=1e-6)


@pytest.mark.parametrize(
    "knobs", [{"depth": 0.2}, {"phase": 0.9}, {"level_db": -12}, {"mix": 0.1}, {"feedback": -0.3}]
)
def test_a_change_glides_and_then_equals_render(phaser, knobs):
    x, at = tone(330, FS // 2), 9_000
    y = phaser.start().changed(x, at, **knobs)[:, 0]
    expected = phaserjax.render(coloured_model(), x, **knobs)
    jumped = np.r_[phaserjax.render(coloured_model(), x)[:at], expected[at:]]
    assert click(y, at) < click(jumped, at) / 20
    assert phaserjax.esr(expected[at + 4_000 :], y[at + 4_000 :]) < 1e-7


def test_a_restart_puts_the_lfo_back_without_a_click(phaser):
    x, at = tone(330, FS // 2), 9_000
    y = phaser.start().changed(x, at, restart=1)[:, 0]
    expected = phaserjax.render(coloured_model(), x[at:])
    assert click(y, at) < 2 and phaserjax.esr(expected[4_000:], y[at + 4_000 :]) < 1e-7


def test_bad_samples_and_settings_are_dropped_and_silence_ends_in_zeros(phaser):
    spoiled, clean = X.copy(), X.copy()
    spoiled[[100, 200, 300]], clean[[100, 200, 300]] = (np.nan, np.inf, 3e38), 0
    y = phaser.start(depth=np.nan, bpm=np.nan).play(spoiled)
    np.testing.assert_array_equal(y, phaser.start().play(clean))
    tail = np.abs(phaser.play(np.zeros(FS)))
    assert not tail[-1_000:].any() and tail[tail > 0].min() >= np.finfo(np.float32).tiny


def test_it_recovers_from_a_nan_of_its_own(built):
    class Root(blocks.Block):
        def step(self, state, x, sample_rate):
            return state, jnp.sqrt(1 - x) - 1

    x = X.copy()
    x[500], graph = 2.0, blocks.Series(Root(), blocks.OnePole())
    y = built(graph).start().play(x)[:, 0]
    assert np.isfinite(y).all()
    assert phaserjax.esr(phaserjax.render(graph, X)[1_000:], y[1_000:]) < 1e-8


def test_a_name_stays_text_and_memory_follows_the_highest_rate(phaser, built):
    name = ctypes.c_char.in_dll(phaser.library, "my_pedal_name")
    assert ctypes.string_at(ctypes.addressof(name)).decode() == ODD_TEXT
    small = built(phaserjax.load("bf-2"), highest_rate=48_000, channels=1)
    assert small.size < 48_000 and small.start(48_000).can_play and not small.start(96_000).can_play


def test_a_header_that_is_not_ours_is_left_alone(cli, tmp_path):
    (tmp_path / "pedal.h").write_text("mine")
    printed = cli("export", "--model=small-stone", f"--output={tmp_path}/pedal.c", status=1)
    assert "did not write" in printed.err and [own.name for own in tmp_path.iterdir()] == [
        "pedal.h"
    ]
