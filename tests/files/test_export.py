"""The Faust export, compiled in single precision and compared with `render`."""

import re
import shutil
import subprocess

import numpy as np
import pytest

import phaserjax
from helpers import FS, PEDAL, coloured_model, every_kind, fit, guitar, model_of
from support.others_effects import compile_faust

pytestmark = [
    pytest.mark.slow,
    pytest.mark.skipif(
        not (shutil.which("faust") and shutil.which("c++")),
        reason="Needs faust and a C++ compiler.",
    ),
]


@pytest.fixture
def build(cli, tmp_path):
    def build(model):
        phaserjax.save(model, tmp_path)
        cli("export", f"--model={tmp_path}", f"--output={tmp_path}/pedal.dsp")
        program = compile_faust(tmp_path / "pedal.dsp")

        def play(x, rate=FS, **sliders):
            words = [str(word) for item in sliders.items() for word in item]
            raw = subprocess.check_output([program, str(rate), *words], input=x.tobytes())
            return np.frombuffer(raw, np.float32).reshape(-1, 2)

        return play

    return build


def test_any_sample_rate_any_knobs_and_a_long_take(build):
    model, x = coloured_model(), guitar(2)
    play = build(model)
    for rate in (22_050, FS, 192_000):
        assert phaserjax.esr(phaserjax.render(model, x, rate), play(x, rate)[:, 0]) < 1e-5
    long = np.tile(x, 60)
    assert phaserjax.esr(phaserjax.render(model, long)[-FS:], play(long)[-FS:, 1]) < 1e-5
    knobs = {"phase": 0.3, "depth": 1.5, "feedback": -0.9, "mix": 0.7}
    turned = model.with_knobs(rate_hz=5, centre_hz=500, stereo_phase=-0.25, **knobs)
    assert (
        phaserjax.esr(
            phaserjax.render(turned, x),
            play(x, rate=FS, centre=500, stereo=-0.25, **{"/pedal/rate": 5}, **knobs),
        )
        < 1e-5
    )


@pytest.mark.filterwarnings("ignore::phaserjax.PhaserWarning")
@pytest.mark.parametrize("kind", ["auto", "paper", "twelve stages"])
def test_the_export_equals_render(build, pair, kind):
    if kind == "paper":
        model = fit(*(side[:20_000] for side in pair), recipe="paper", steps=200).model
    else:
        model = (
            phaserjax.load("small-stone-colour")
            if kind == "auto"
            else model_of(PEDAL._replace(ratios=(1,) * 12))
        )
    expected = phaserjax.render(model, pair[0], engine="samples")
    assert phaserjax.esr(expected, build(model)(pair[0])[:, 0]) < 1e-5


KNOBS = {
    "flanger": {"centre_ms": 3.0, "second_depth": 1.5, "second_rate_hz": 2.0, "feedback": 0.8},
    "vibrato": {"centre_ms": 6.0, "rate_hz": 6.0, "stereo_phase": 0.25},
    "tremolo": {"phase": 0.6, "mix": 0.5},
    "wah": {"centre_hz": 900.0, "resonance": 9.0, "sensitivity": 2.0, "release_seconds": 0.3},
    "bent phaser": {"drive": 2.0, "centre_hz": 600.0, "attack_seconds": 0.02},
}


@pytest.mark.parametrize("name", KNOBS)
def test_every_kind_at_any_rate_and_with_its_knobs_turned(build, name):
    model, x, knobs = every_kind()[name], guitar(1), KNOBS[name] | {"depth": 0.7}
    play, both = build(model), np.c_[x, x]
    for rate in (FS, 96_000):
        assert phaserjax.esr(phaserjax.render(model, both, rate), play(x, rate)) < 1e-5
    sliders = {
        "/pedal/" + re.sub("_(hz|ms|seconds)$|(?<=stereo)_phase", "", knob): value
        for knob, value in knobs.items()
    }
    assert (
        phaserjax.esr(phaserjax.render(model.with_knobs(**knobs), both), play(x, **sliders)) < 1e-5
    )
