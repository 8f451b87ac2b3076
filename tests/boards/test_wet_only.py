"""Locking and undoing a known pedal with no dry side."""

import numpy as np
import pytest
import soundfile

import phaserjax
from helpers import FS, PEDAL, every_kind, guitar, model_of, noise, wider_kinds
from phaserjax import blocks, metrics
from phaserjax.engines.host import transposed
from phaserjax.fitting.wet_only import inversion
from support import textbook_graphs
from support.textbook_phaser import play

DRY = guitar(2.9)
TURNED = PEDAL._replace(rate_hz=0.9, phase=0.62)
WET = play(TURNED, DRY, FS)


def test_the_rate_and_phase_are_found_from_the_wet_side():
    found = phaserjax.lock(model_of(), WET, FS)
    assert found.is_heard and found.model.rate_hz == found.rate_hz
    assert found.rate_hz == pytest.approx(TURNED.rate_hz, rel=0.005)
    assert found.phase == pytest.approx(TURNED.phase, abs=0.01)


@pytest.mark.parametrize("audio", [DRY, noise(len(DRY))], ids=["dry", "noise"])
def test_a_pedal_that_is_not_there_is_not_heard(audio):
    with pytest.warns(phaserjax.PhaserWarning, match="not heard"):
        assert not phaserjax.lock(model_of(), audio).is_heard


@pytest.mark.slow
def test_the_command_locks_and_undoes_a_file_in_pieces(cli, tmp_path, monkeypatch):
    monkeypatch.setattr(inversion, "_PIECE_SECONDS", 1.0)
    monkeypatch.setattr(inversion, "_MARGIN_SECONDS", 0.2)
    phaserjax.save(model_of(), tmp_path)
    flags = "undo", f"--model={tmp_path}", f"--wet={tmp_path}/wet.wav", f"--output={tmp_path}/o.wav"
    soundfile.write(tmp_path / "wet.wav", DRY, FS, "FLOAT")
    assert "not heard" in cli(*flags, status=1).err and not (tmp_path / "o.wav").exists()
    soundfile.write(tmp_path / "wet.wav", WET, FS, "FLOAT")
    assert "confidence" in cli(*flags).out
    undone = soundfile.read(tmp_path / "o.wav")[0]
    assert metrics.si_sdr(DRY, WET) < 3 and metrics.si_sdr(DRY, undone) > 18


@pytest.mark.slow
def test_a_real_small_stone_is_undone(recording):
    dry, wet = (
        recording(f"modulation_fx/{n}.wav") for n in ("input_clip4_input", "SS-B_clip4_target")
    )
    assert (
        metrics.si_sdr(dry, phaserjax.undo(phaserjax.lock(phaserjax.load("small-stone"), wet), wet))
        > 15
    )


@pytest.mark.slow
def test_each_channel_of_a_graph_is_undone():
    graph, x = blocks.Gain(blocks.Lfo(5.0, 0.3, 1.0)), np.c_[noise(4_000), noise(4_000, 1)]
    assert phaserjax.esr(x, phaserjax.undo(graph, phaserjax.render(graph, x))) < 1e-4


@pytest.mark.parametrize(
    ("model", "words"),
    [
        (wider_kinds()["chain"], "drive_before=0 and drive_after=0"),
        (model_of().then(every_kind()["wah"]), "wah_sensitivity=0"),
        (blocks.Waveshaper(), "replaced"),
    ],
)
def test_a_model_that_is_not_linear_is_refused_with_its_knob(model, words):
    with pytest.raises(phaserjax.PhaserError, match=words):
        phaserjax.undo(model, WET)


@pytest.mark.slow
def test_each_channel_is_locked_for_itself():
    right = play(TURNED._replace(phase=0.87), DRY, FS)
    y = np.c_[WET, right, 0 * DRY, DRY]
    with pytest.warns(phaserjax.PhaserWarning, match="not heard in channel 3"):
        found = phaserjax.lock(model_of(), y)
    assert found.model.stereo_phase == pytest.approx(0.25, abs=0.01)
    undone = phaserjax.undo(found, y)
    assert min(metrics.si_sdr(DRY, undone[:, c]) for c in (0, 1)) > 15
    assert np.array_equal(undone[:, 2:], np.float32(y[:, 2:]))
    with pytest.warns(phaserjax.PhaserWarning, match="not that of channel 0"):
        phaserjax.undo(found.model, right)


def test_a_track_panned_right_is_heard():
    assert phaserjax.lock(model_of(), np.c_[0 * WET, WET]).rate_hz == pytest.approx(0.9, rel=0.005)


@pytest.mark.slow
def test_a_lock_turns_the_rate_pot_and_skips_a_part_that_is_off():
    full = phaserjax.load("small-stone-full")
    board = full.then(phaserjax.load("bf-2")).with_knobs(flanger=0)
    found = phaserjax.lock(board, phaserjax.render(full.with_pots(rate_hz=1.2), DRY))
    assert found.is_heard and found.model.knob("pot_rate_hz") == pytest.approx(1.2, abs=0.01)


@pytest.mark.slow
@pytest.mark.parametrize(
    "model",
    [blocks.Gain(blocks.Curve([1, 0.25], 16)), blocks.Echo(time_ms=400, level=0.7, feedback=0.3)],
    ids=["a curve goes on", "an echo has no seams"],
)
def test_pieces_join_up(model, monkeypatch):
    monkeypatch.setattr(inversion, "_PIECE_SECONDS", 2.0)
    monkeypatch.setattr(inversion, "_MARGIN_SECONDS", 0.2)
    x = noise(8_000 * 17)
    undone = phaserjax.undo(model, phaserjax.render(model, x, 8_000), 8_000)
    assert max(map(phaserjax.esr, x.reshape(17, -1), undone.reshape(17, -1))) < 1e-3


@pytest.mark.parametrize("seed", [5, 11])
def test_the_adjoint_of_a_loop_is_the_transpose_of_its_matrix(seed):
    case = textbook_graphs.random_graph(seed, 300, 8_000)
    late = blocks.Series(case.graph, blocks.Delay(1.0), blocks.Gain(0.9 / case.peak))
    loop = np.eye(300) - 0.9 / case.peak * np.eye(300, k=-8) @ case.matrix
    y = noise(300)
    found = transposed.of(blocks.Feedback(blocks.Gain(1), late), 8_000)(y)
    assert phaserjax.esr(np.linalg.solve(loop.T, y), found) < 1e-8


def test_bad_input_names_its_remedy():
    with pytest.raises(phaserjax.PhaserError, match=r"phaserjax\.lock"):
        phaserjax.evaluate(model_of(), None, WET)
    with pytest.raises(phaserjax.PhaserError, match="silent or under"):
        phaserjax.lock(model_of(), WET[:1_000])
    with pytest.raises(phaserjax.PhaserError, match="no LFO"):
        phaserjax.lock(every_kind()["wah"], WET)
    with pytest.raises(phaserjax.PhaserError, match="evaluate"):
        phaserjax.lock(phaserjax.Voices.typical("rotary", FS), WET)
