"""A pedal with a board: its parts, its knobs, its engines and its file."""

import dataclasses
import json

import jax
import numpy as np
import pytest
import soundfile
from scipy import signal

import phaserjax
from helpers import FS, SAMPLES, click, guitar, model_of, noise, quick_jit, streamed, tone
from phaserjax import blocks

X = noise(9_000)
TAPS = 0.02 * noise(5_000, 1) * np.exp(-np.arange(5_000) / 800)
ECHO = blocks.Echo(50.0, feedback=0.4, level=0.6, low=1.0, band=1.0, high=1.0)
CHORUS = phaserjax.Delay.typical("chorus", FS)
BOARD = model_of().then(CHORUS, ECHO, blocks.Room(TAPS, FS))


def echoed(x, samples=2_205, feedback=0.4, level=0.6):
    line = np.eye(1, samples + 1, samples)[0]
    return x + level * signal.lfilter(line, np.r_[1, -feedback * line[1:]], x)


def in_a_room(x):
    return x + signal.fftconvolve(x, TAPS)[: len(x)]


@pytest.mark.slow
def test_a_board_plays_its_parts_in_order():
    expected = in_a_room(echoed(phaserjax.render(CHORUS, phaserjax.render(model_of(), X))))
    assert list(BOARD.parts()) == ["phaser", "chorus", "echo", "room"]
    assert phaserjax.esr(expected, phaserjax.render(BOARD, X)) < 1e-9
    assert phaserjax.esr(expected, streamed(np.array_split(X, 23), [BOARD])) < 1e-9
    assert phaserjax.esr(expected, phaserjax.render(BOARD.graph(), X)) < 1e-7


@pytest.mark.slow
def test_a_board_is_traced_with_gradients_to_its_knobs():
    def loudness(level):
        return (phaserjax.render(model_of().then(ECHO), X, echo_level=level) ** 2).sum()

    slope = quick_jit(jax.grad(loudness))(0.5)
    assert slope == pytest.approx((loudness(0.6) - loudness(0.4)) / 0.2, rel=1e-3)


def test_each_part_has_a_switch_and_its_own_knobs():
    turned = BOARD.with_knobs(phaser=0, chorus=0, room=0, echo_time_ms=100, level_db=-20)
    assert turned.knob("echo_time_ms") == 100 and BOARD.knob("chorus_rate_hz") == CHORUS.rate_hz
    assert phaserjax.esr(0.1 * echoed(X, 4_410), phaserjax.render(turned, X)) < 1e-9
    faster = BOARD.with_knobs(chorus_rate_hz=3)
    assert faster.lfos() == [BOARD.lfos()[0], (3, 0)]
    curves = {"chorus_rate_hz": np.full(len(X), 3.0), "room": np.ones(len(X))}
    assert phaserjax.esr(phaserjax.render(faster, X), phaserjax.render(BOARD, X, **curves)) < 1e-7
    with pytest.raises(phaserjax.PhaserError, match="echo_feedback"):
        BOARD.with_knobs(echo_feedback=2)


def test_a_switch_glides_in_a_stream():
    board, blocks_in = model_of().then(CHORUS), np.split(tone(220, 8_192), 2)
    assert click(streamed(blocks_in, [board, board.with_knobs(chorus=0)]), 4_096) < 2


def test_the_response_is_the_product_of_the_parts():
    board = model_of().with_knobs(rate_hz=0).then(ECHO, blocks.Room(TAPS, FS))
    measured = np.fft.rfft(phaserjax.render(board, np.eye(1, 2**16)[0]))[::512]
    hz = np.fft.rfftfreq(2**16, 1 / FS)[::512]
    np.testing.assert_allclose(board.response(hz[:-1], board.phase), measured[:-1], atol=2e-3)


def test_names_do_not_clash_with_each_other_or_with_knobs():
    tremolo = phaserjax.Tremolo.typical("tremolo", FS)
    board = model_of().then(model_of(), tremolo).then(ECHO)
    assert list(board.parts()) == ["phaser", "phaser2", "tremolo1", "echo"]
    assert list(board.then(blocks.Gain()).parts())[-1] == "gain"


def test_a_later_stereo_pedal_makes_the_board_stereo():
    wide = CHORUS.with_knobs(stereo_phase=0.5)
    expected = phaserjax.render(wide, phaserjax.render(model_of(), X))
    assert phaserjax.esr(expected, phaserjax.render(model_of().then(wide), X)) < 1e-9


def test_a_board_and_its_labels_are_saved(tmp_path):
    named = dataclasses.replace(BOARD.with_knobs(room=0.5), name='<b>"Ünï', note="a\nb")
    for model in named, BOARD.parts()["room"], blocks.Unit(blocks.Gain(), author="me"):
        phaserjax.save(model, tmp_path)
        assert jax.tree.structure(phaserjax.load(tmp_path)) == jax.tree.structure(model)
        assert (
            phaserjax.esr(*(phaserjax.render(m, X) for m in (model, phaserjax.load(tmp_path)))) == 0
        )
    assert list(phaserjax.load(SAMPLES / "model-v5/board.json").parts()) == list(BOARD.parts())


@pytest.mark.parametrize("name", ["echo", "a b", "", 7])
def test_a_file_with_a_bad_part_name_is_refused(tmp_path, name):
    document = json.loads((SAMPLES / "model-v5/board.json").read_text())
    document["board"]["names"][1] = name
    (tmp_path / "model.json").write_text(json.dumps(document))
    with pytest.raises(phaserjax.PhaserError, match="name"):
        phaserjax.load(tmp_path)


def test_the_command_takes_a_part_out_and_turns_a_boards_knobs(cli, tmp_path):
    phaserjax.save(BOARD, tmp_path)
    soundfile.write(tmp_path / "in.wav", X, FS, "FLOAT")
    flags = (
        "render",
        f"--model={tmp_path}",
        f"--input={tmp_path}/in.wav",
        f"--output={tmp_path}/o.wav",
    )
    for extra in "--part=room", "--knobs=phaser=0,chorus=0,echo=0":
        cli(*flags, extra)
        assert phaserjax.esr(in_a_room(X), soundfile.read(tmp_path / "o.wav")[0]) < 1e-9
    assert "chorus, echo, room" in cli(*flags, "--part=fuzz", status=1).err
    assert "use a number" in cli(*flags, "--knobs=room=off", status=1).err


@pytest.mark.slow
def test_a_board_locks_to_its_own_output():
    board, x = model_of().then(CHORUS), guitar(2)
    y = phaserjax.render(board, x, phase=0.6, chorus_phase=0.3)
    assert phaserjax.evaluate(board, x, y).esr < 1e-6
