"""The Faust export, compiled in single precision and compared with `render`."""

import dataclasses
import re
import shutil
import subprocess

import jax
import numpy as np
import pytest

import phaserjax
from helpers import (
    FS,
    PEDAL,
    click,
    coloured_model,
    every_kind,
    guitar,
    model_of,
    noise,
    quick_jit,
    tone,
    turned,
    turns_of,
    wider_kinds,
)
from phaserjax import blocks
from phaserjax.cli.main import main
from support.others_effects import compile_faust

pytestmark = [
    pytest.mark.slow,
    pytest.mark.skipif(
        not (shutil.which("faust") and shutil.which("c++")),
        reason="Needs faust and a C++ compiler.",
    ),
]


@pytest.fixture(scope="module")
def build(tmp_path_factory):
    """Exports a model and compiles it, once for each source."""
    programs = {}

    def build(model):
        folder = tmp_path_factory.mktemp("export")
        phaserjax.save(model, folder)
        assert main(["export", f"--model={folder}", f"--output={folder}/pedal.dsp"]) == 0
        source = (folder / "pedal.dsp").read_text("utf-8")
        if source not in programs:
            programs[source] = compile_faust(folder / "pedal.dsp")

        def play(x, rate=FS, **sliders):
            words = [str(word) for item in sliders.items() for word in item]
            raw = subprocess.check_output([programs[source], str(rate), *words], input=x.tobytes())
            return np.frombuffer(raw, np.float32).reshape(-1, 2)

        return play

    return build


def test_any_sample_rate_any_knobs_and_a_long_take(build):
    model, x = coloured_model(), guitar(2)
    play = build(model)
    for rate in (22_050, FS, 192_000, 384_000):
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


def paper_model():
    """The paper's parameters, far enough from their start for every part to do something."""
    cfg, rng = phaserjax.Config(sample_rate=FS), np.random.default_rng(0)
    start = jax.device_get(quick_jit(lambda key: phaserjax.paper.init(key, cfg))(jax.random.key(0)))
    moved = jax.tree.map(lambda x: x + np.float32(rng.normal(0, 0.02, x.shape)), start)
    return phaserjax.paper.to_phaser(moved._replace(lfo=start.lfo), cfg)


@pytest.mark.filterwarnings("ignore::phaserjax.PhaserWarning")
@pytest.mark.parametrize("kind", ["auto", "paper", "twelve stages"])
def test_the_export_equals_render(build, pair, kind):
    if kind == "paper":
        model = paper_model()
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


@pytest.mark.parametrize(
    ("name", "knobs"),
    [
        ("analog", {"feedback": -0.8}),
        ("sections", {"centre_hz": 900.0, "feedback": -0.7}),
        ("tube", {"drive": 3.0}),
        ("chain", {"drive_before": 0.5, "tremolo_rate_hz": 7.0, "cabinet": 0.6}),
    ],
)
def test_the_wider_kinds(build, name, knobs):
    model, x = wider_kinds()[name], guitar(1)
    play = build(model)
    sliders = {"/pedal/" + knob.removesuffix("_hz"): value for knob, value in knobs.items()}
    assert phaserjax.esr(phaserjax.render(model, x, **knobs), play(x, **sliders)[:, 0]) < 1e-5
    assert phaserjax.esr(phaserjax.render(model, x, 96_000), play(x, 96_000)[:, 0]) < 1e-5
    if model.chain:  # A guitar has too little treble to show a fault in the cabinet's resampling.
        x = noise(FS // 4)
        assert phaserjax.esr(phaserjax.render(model, x, 48_000), play(x, 48_000)[:, 0]) < 1e-4


def test_a_captured_pedals_pots_are_its_sliders(build):
    model, x = phaserjax.load("small-stone-full"), guitar(1)
    play = build(model)
    assert phaserjax.esr(phaserjax.render(model, x), play(x)[:, 0]) < 1e-5
    expected = phaserjax.render(model, x, pots={"rate_hz": 1.2, "colour": "on"})
    assert phaserjax.esr(expected, play(x, pot_rate_hz=1.2, pot_colour=1)[:, 0]) < 1e-5


def test_the_tempo_and_the_foot_follow_a_captured_pedals_pots(build):
    model, x = phaserjax.load("small-stone-full"), guitar(1)
    play, on = build(model), model.with_pots(colour="on")
    assert phaserjax.esr(phaserjax.render(model.with_tempo(120), x), play(x, bpm=120)[:, 0]) < 1e-5
    toe = play(x, pot_colour=1, manual=1, position=1)[:, 0]
    assert phaserjax.esr(phaserjax.render(on, x, control=on.control_range()[1]), toe) < 1e-4


@pytest.mark.parametrize("name", ["small-stone-full", "bf-2"])
def test_the_order_in_which_controls_were_set_before_the_export_does_not_matter(build, name):
    model, x = phaserjax.load(name), guitar(1)
    steps = list(turns_of(model, np.random.default_rng(0)))
    if model.pots:  # Its export has the pots in place of the knobs that they govern.
        steps = [step for step in steps if not {"depth", "mix", "feedback"} & set(step[1])]
    first, second = turned(model, steps), turned(model, steps[::-1])
    for pedal in first, second:
        assert phaserjax.esr(phaserjax.render(first, x), build(pedal)(x)[:, 0]) < 1e-5


def test_a_delay_whose_law_is_near_0_at_the_highest_rate(build):
    model = dataclasses.replace(phaserjax.Delay.typical("chorus", FS), law=0.0, reference_ms=5.0)
    model, x = model.with_knobs(centre_ms=30), guitar(1)
    play = build(model)
    for rate in (FS, 384_000):
        assert phaserjax.esr(phaserjax.render(model, x, rate), play(x, rate)[:, 0]) < 1e-7


def test_tempo_level_and_a_manual_position(build):
    model, x = coloured_model(), guitar(1)
    play = build(model)
    expected = phaserjax.render(model.with_knobs(rate_hz=3), x) / 10
    assert phaserjax.esr(expected, play(x, bpm=90, beats=0.5, level=-20)[:, 0]) < 1e-5
    low, high = model.sweep_hz.min(), model.sweep_hz.max()
    expected = phaserjax.render(model, x, control=low * (high / low) ** 0.25)
    assert phaserjax.esr(expected, play(x, manual=1, position=0.25)[:, 0]) < 1e-5


def test_a_restart_puts_the_lfo_back_without_a_click(build):
    model, x, at = every_kind()["tremolo"], tone(330, FS), 10_000
    y = build(model)(x, **{f"restart@{at}": 1})[:, 0]
    assert phaserjax.esr(phaserjax.render(model, x[at:])[5_000:], y[at + 5_000 :]) < 1e-6
    assert click(y, at) < 2


def test_the_phase_slider_takes_the_short_way(build):
    play, x = build(coloured_model()), guitar(1)
    assert phaserjax.esr(play(x, phase=0.999), play(x, phase=0.999, **{"phase@9000": 0})) < 1e-3


@pytest.mark.parametrize("bad", [np.nan, np.inf, 3e38])
@pytest.mark.parametrize("name", ["flanger", "bent phaser"])
def test_one_bad_sample_is_dropped(build, name, bad):
    play, is_bad = build(every_kind()[name]), np.arange(FS) == 100
    spoiled, clean = (np.where(is_bad, np.float32(value), guitar(1)) for value in (bad, 0))
    np.testing.assert_array_equal(play(spoiled), play(clean))


def test_a_board_is_exported_whole_unless_its_room_is_too_long(build):
    pedal, x = model_of(), guitar(1)
    board = pedal.then(blocks.Echo(90.0), blocks.Room(noise(40), FS))
    assert phaserjax.esr(phaserjax.render(board, x), build(board)(x)[:, 0]) < 1e-5
    with pytest.raises(phaserjax.PhaserError, match=r"Room .* 5000 taps.*\.vst3"):
        phaserjax.to_faust(pedal.then(blocks.Room(noise(5_000), FS)))
