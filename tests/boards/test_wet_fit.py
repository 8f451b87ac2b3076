"""Learning a pedal from its wet side alone."""

import json

import numpy as np
import pytest
import soundfile

import phaserjax
from phaserjax import blocks, metrics, signals
from phaserjax.fitting.wet_only import bends, stretches
from support import no_pedal, scoring, textbook_phaser
from support import textbook_pedals as textbook

RATE = 16_000
X = signals.guitar(4, RATE)
PHASER = textbook_phaser.Pedal(0.9, 0.3, ratios=(1.0,) * 6, feedback=0.0)


def config(**settings):
    return phaserjax.Config(sample_rate=RATE, **settings)


def test_decaying_partials_do_not_bend_and_a_tremolo_bends_them_as_its_level_does():
    time = np.arange(2 * RATE) / RATE
    notes = sum(np.exp(-k * time) * np.sin(2 * np.pi * 311 * k * time) for k in (1, 2, 3))

    def level(seconds):
        return 1 + 0.5 * np.sin(2 * np.pi * seconds)

    for sound, gains in (notes, np.ones_like), (notes * level(time), level):
        found = bends.Bends.of(sound, RATE)
        found = found.chosen(found.weight > 0.5)
        assert np.allclose(found.ratio, bends.ratio_of(*gains(found.seconds) + 0j), 0.03)


@pytest.mark.parametrize("seconds", [3, 14, 16, 20, 37])
def test_stretches_cover_a_track_and_are_of_one_length(seconds):
    track = np.c_[np.zeros(100 * seconds), np.arange(100 * seconds)]
    found = list(stretches.of(np.array_split(track, 9), 100, None))
    assert len({len(own.audio) for own in found}) == 1
    assert all(own.audio[0] == own.start and own.channel == 1 for own in found)
    assert set(np.concatenate([own.audio for own in found])) == set(track[:, 1])


@pytest.mark.slow
def test_the_command_finds_a_phaser_in_the_stretch_that_has_it(cli, tmp_path, monkeypatch):
    monkeypatch.setattr(stretches, "SECONDS", 4.0)
    wet = textbook_phaser.play(PHASER, X, RATE)
    soundfile.write(tmp_path / "track.wav", np.r_[X[:RATE], X, wet], RATE, "FLOAT")
    flags, out = ("fit", f"--wet={tmp_path}/track.wav", "--start_seconds=1"), tmp_path / "pedal"
    assert "--wet_only" in cli(*flags, f"--out={out}", status=2).err
    assert "cannot be known" in cli(*flags, f"--out={out}", "--wet_only", "--effect=phaser").out
    summary, model = json.loads((out / "summary.json").read_text("utf-8")), phaserjax.load(out)
    assert (summary["effect"], summary["stages"], summary["start_seconds"]) == ("phaser", 6, 4)
    low, high = summary["error_bars"]["rate_hz"]
    assert high - low < 0.01 and low - 1e-3 < PHASER.rate_hz < high + 1e-3
    played = phaserjax.render(model, np.r_[X, X], RATE)[len(X) :]
    assert scoring.esr_at_best_tone(wet, played) < 0.005
    assert "The pedal taken out" in (out / "report.html").read_text("utf-8")


@pytest.mark.slow
def test_undo_learns_the_pedal_first_and_invents_none(cli, tmp_path):
    flags = "undo", f"--wet={tmp_path}/wet.wav", f"--output={tmp_path}/dry.wav"
    soundfile.write(tmp_path / "wet.wav", no_pedal.sound("hand-vibrato", 4, RATE), RATE, "FLOAT")
    assert "No phaser" in cli(*flags, status=1).err and not (tmp_path / "dry.wav").exists()
    soundfile.write(tmp_path / "wet.wav", textbook.Tremolo().play(X, RATE), RATE, "FLOAT")
    assert cli(*flags).out.startswith("Tremolo")
    assert metrics.si_sdr(X, soundfile.read(tmp_path / "dry.wav")[0]) > 25


@pytest.mark.slow
def test_a_start_keeps_its_structure_and_what_is_held():
    wet = textbook.Delay(textbook.Lfo(0.6), 7.0, 3.0).play(X, RATE)
    line = blocks.Series(line=blocks.Delay(blocks.Lfo(1.0, 2, 6)), level=blocks.Gain(0.8))
    start = blocks.Parallel(dry=blocks.Gain(1), wet=line)
    result = phaserjax.fit(None, wet, config(seeds=64), start=start, hold="dry")
    lfo = result.model["wet.line.delay_ms"]
    assert result.is_identified and result.model["dry.gain"] == 1
    assert (lfo.rate_hz, *sorted([lfo.low, lfo.high])) == pytest.approx((0.6, 7, 10), rel=0.01)


@pytest.mark.parametrize(
    ("y", "settings", "start", "words"),
    [
        (X[:RATE], {}, None, "it takes 2"),
        (X, {"start_seconds": 9}, None, "start_seconds"),
        (X, {"recipe": "paper"}, None, "no paper recipe"),
        (X, {"effect": "wah"}, None, "dry one"),
        (X, {"stages": 3}, None, "even number"),
        (X, {"wet_channel": 1}, None, "wet_channel"),
        (X, {}, blocks.Gain(blocks.Envelope()), "steady LFOs"),
    ],
)
def test_bad_input_names_its_remedy(y, settings, start, words):
    with pytest.raises(phaserjax.PhaserError, match=words):
        phaserjax.fit(None, y, config(**settings), start=start)


@pytest.mark.slow
def test_strings_that_beat_are_no_flanger():
    strings = no_pedal.sound("beating-strings", 6, RATE)
    assert not phaserjax.fit(None, strings, config(effect="flanger")).is_identified


def test_silence_has_no_pedal():
    result = phaserjax.fit(None, 0 * X, config())
    assert not result.is_identified and str(result).startswith("No pedal is heard")
    assert np.array_equal(phaserjax.render(result.model, X), X)
