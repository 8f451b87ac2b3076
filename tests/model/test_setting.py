"""The controls of the page and the plug-in, by the same names in Python, the flags and a file."""

import json
import shutil

import jax
import numpy as np
import pytest
import soundfile

import phaserjax
from helpers import FS, noise
from phaserjax import blocks
from phaserjax.model import console
from printed_models import Built, board

CAPTURED, FLANGER, X = phaserjax.load("small-stone-full"), phaserjax.load("bf-2"), noise(3_000)


def test_a_trim_adds_to_or_multiplies_what_the_pots_give():
    on = CAPTURED.with_pots(colour="on")
    turned = CAPTURED.with_knobs(feedback_trim=-0.2, centre_hz_trim=2, pot_colour="on")
    assert (turned.feedback, turned.centre_hz) == pytest.approx(
        (on.feedback - 0.2, 2 * on.centre_hz)
    )


def test_sync_is_a_tempo_and_manual_is_a_control():
    assert FLANGER.with_knobs(sync="1/8", bpm=90).rate_hz == pytest.approx(3)
    assert blocks.Gain(blocks.Lfo(1.0)).with_knobs(sync="1/2").lfos()[0][0] == pytest.approx(1)
    by_hand = phaserjax.render(FLANGER, X, control=FLANGER.control_range()[1])
    assert phaserjax.esr(by_hand, phaserjax.render(FLANGER, X, manual="on", position=1)) < 1e-8


@pytest.mark.slow
@pytest.mark.skipif(not shutil.which("cc"), reason="Needs cc.")
@pytest.mark.parametrize("seed", range(2))
def test_an_export_starts_at_any_setting_and_sounds_as_render_does(seed, tmp_path):
    model, rng = board(0.01), np.random.default_rng(seed)
    knobs = {"bpm": 77.0}
    for own in console.controls_of(model)[:-2]:
        value = np.clip(
            own.default + 0.1 * rng.normal() * min(own.high - own.low, 3), own.low, own.high
        )
        knobs[own.name] = int(rng.integers(len(own.positions))) if own.positions else float(value)
    knobs |= {"manual": seed, "flanger_manual": 1 - seed}
    x = np.c_[X, X]
    played = Built(model, tmp_path, knobs=knobs).start(bpm=77.0).play(x)
    assert phaserjax.esr(phaserjax.render(model, x, **knobs), played) < 1e-7


def test_the_flags_take_a_control_by_its_name_or_its_label_and_reach_a_later_pedal(cli, tmp_path):
    soundfile.write(tmp_path / "in.wav", X, FS, "FLOAT")
    files = f"--input={tmp_path}/in.wav", f"--output={tmp_path}/out.wav"
    knobs = "--knobs=Feedback trim=0.2,colour=on,flanger_sync=1/8", "--bpm=90"
    cli("render", "--model=small-stone-full", "--then=bf-2", *files, *knobs)
    first = CAPTURED.with_pots(colour="on")
    first = first.with_knobs(feedback=first.feedback + 0.2)
    expected = phaserjax.render(first.then(FLANGER.with_knobs(rate_hz=3)), X)
    assert phaserjax.esr(expected, soundfile.read(tmp_path / "out.wav")[0]) < 1e-8


@pytest.mark.parametrize(
    ("knobs", "words"),
    [
        ({"feedback_trim": 0.1}, "no knob feedback_trim.*also takes: sync, manual, position, bpm"),
        ({"sync": "1/7"}, "Choose one of: off, 4/1"),
        ({"sync": "1/4", "bpm": 5_000}, "999"),
        ({"bpm": 90}, "Give a note too"),
        ({"manual": 0.5}, "off, on"),
        ({"position": 2}, "position"),
        ({"bypass": "on"}, "playing live"),
        ({"mix": "half"}, "mix"),
        ({"centre": 2, "centre_ms": 3}, "set twice"),
    ],
)
def test_a_bad_setting_is_named_in_python_and_in_a_file(knobs, words, tmp_path):
    phaserjax.save(FLANGER, file := tmp_path / "model.json")
    file.write_text(json.dumps(json.loads(file.read_text("utf-8")) | {"knobs": knobs}), "utf-8")
    for make in lambda: FLANGER.with_knobs(**knobs), lambda: phaserjax.load(file):
        with pytest.raises(phaserjax.PhaserError, match=words):
            make()


def test_a_control_that_is_no_knob_is_refused_under_jit():
    with pytest.raises(phaserjax.PhaserError, match="before jit"):
        jax.jit(lambda trim: CAPTURED.with_knobs(feedback_trim=trim).feedback)(0.1)
