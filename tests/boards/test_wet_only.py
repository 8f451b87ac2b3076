"""Locking and undoing a known pedal with no dry side."""

import numpy as np
import pytest
import soundfile

import phaserjax
from helpers import FS, PEDAL, every_kind, guitar, model_of, noise, wider_kinds
from phaserjax import blocks, metrics
from phaserjax.fitting.wet_only import inversion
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


def test_bad_input_names_its_remedy():
    with pytest.raises(phaserjax.PhaserError, match=r"phaserjax\.lock"):
        phaserjax.fit(None, WET, phaserjax.Config(sample_rate=FS))
    with pytest.raises(phaserjax.PhaserError, match="silent or under"):
        phaserjax.lock(model_of(), WET[:1_000])
    with pytest.raises(phaserjax.PhaserError, match="no LFO"):
        phaserjax.lock(every_kind()["wah"], WET)
    with pytest.raises(phaserjax.PhaserError, match="evaluate"):
        phaserjax.lock(phaserjax.Voices.typical("rotary", FS), WET)
