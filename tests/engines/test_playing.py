"""What a player sets: tempo, level, an expression pedal, and knobs that move."""

import dataclasses
import re
import shutil
import subprocess

import jax
import numpy as np
import pytest
import soundfile

import phaserjax
from helpers import (
    FS,
    click,
    coloured_model,
    every_kind,
    guitar,
    left,
    model_of,
    noise,
    quick_jit,
    rising,
    streamed,
    tone,
)
from phaserjax.model.controls.pots import Dial, Form, Pots

KINDS = every_kind() | {"phaser": coloured_model()}
TURN = 6_030  # The sample at which something changes.


@pytest.mark.parametrize(
    ("note", "rate_hz"), [("1/4", 2), ("1", 0.5), ("2/1", 0.25), ("1/8d", 8 / 3), ("1/8T", 6)]
)
def test_a_cycle_lasts_a_note(note, rate_hz):
    assert model_of().with_tempo(120, note).rate_hz == pytest.approx(rate_hz)


@pytest.mark.parametrize(
    ("bpm", "note", "words"),
    [(120, "quaver", "1/4"), (120, "1/0", "1/4"), (0, "1/4", "bpm"), (300, "1/64", "longer note")],
)
def test_a_bad_tempo_is_explained(bpm, note, words):
    with pytest.raises(phaserjax.PhaserError, match=words):
        model_of().with_tempo(bpm, note)


@pytest.mark.parametrize("name", ["flanger", "bent phaser"])
def test_the_level_scales_the_output_and_nothing_else(name):
    x = noise(2_000)
    quieter = phaserjax.render(KINDS[name], x, level_db=-20)
    np.testing.assert_allclose(10 * quieter, phaserjax.render(KINDS[name], x), atol=1e-5)


def lufs(x):
    command = f"ffmpeg -nostats -f f32le -ar {FS} -ac 1 -i - -af ebur128 -f null -".split()
    log = subprocess.run(command, input=x.tobytes(), capture_output=True, check=True).stderr
    return float(re.findall(rb"I: +(\S+) LUFS", log)[-1])


@pytest.mark.skipif(not shutil.which("ffmpeg"), reason="Needs ffmpeg.")
def test_matched_loudness_is_the_inputs_by_ffmpegs_meter():
    wah = phaserjax.Wah.typical("wah", FS).with_knobs(centre_hz=3_000, mix=1)
    x = np.r_[guitar(2), np.zeros(FS), 0.01 * tone(3_000, 2 * FS)].astype(np.float32)
    matched = phaserjax.match_loudness(wah, x)
    assert abs(lufs(phaserjax.render(wah, x)) - lufs(x)) > 2
    assert lufs(phaserjax.render(matched, x)) == pytest.approx(lufs(x), abs=0.15)


def test_silence_has_no_loudness_to_match():
    with pytest.raises(phaserjax.PhaserError, match="input is silent"):
        phaserjax.match_loudness(model_of(), np.zeros(999))
    with pytest.raises(phaserjax.PhaserError, match="passes this input"):
        phaserjax.match_loudness(dataclasses.replace(model_of(), gain=0.0), noise(999))


def test_the_render_command_takes_a_tempo_and_matches_loudness(cli, tmp_path):
    soundfile.write(tmp_path / "in.wav", guitar(1), FS, "FLOAT")
    files = "--model=small-stone", f"--input={tmp_path}/in.wav", f"--output={tmp_path}/out.wav"
    cli("render", *files, "--bpm=90", "--note=1/8", "--match_loudness", "--level_db=-6")
    model = phaserjax.match_loudness(phaserjax.load("small-stone").with_knobs(rate_hz=3), guitar(1))
    expected = 10 ** (-6 / 20) * phaserjax.render(model, guitar(1))
    np.testing.assert_allclose(soundfile.read(tmp_path / "out.wav")[0], expected, atol=1e-5)
    assert "Drop one" in cli("render", *files, "--bpm=90", "--rate_hz=1", status=1).err
    assert "--bpm" in cli("render", *files, "--note=1/8", status=1).err


@pytest.mark.parametrize("name", ["flanger", "tremolo", "wah", "bent phaser"])
def test_a_stream_glides_when_any_leaf_changes(name):
    """The LFO is held still, so that the tone's own corners are the same throughout."""
    model, x = dataclasses.replace(KINDS[name], rate_hz=0.0, second_lfo=None), tone(330, 20_000)
    leaves, tree = jax.tree.flatten_with_path(model)
    for i, (path, leaf) in enumerate(leaves):
        turned = tree.unflatten([0.8 * x if k == i else x for k, (_, x) in enumerate(leaves)])
        y = streamed(np.split(x, [TURN]), [model, turned])
        assert click(y, TURN) < 3, path
        if np.any(leaf) and not model.envelope:  # A follower remembers for longer than this.
            assert phaserjax.esr(left(phaserjax.render(turned, x))[-2_000:], y[-2_000:]) < 1e-6, (
                path
            )


@pytest.mark.parametrize("ends", [(12, 1), (1, 12)])
def test_a_wahs_resonance_turns_without_a_click(ends):
    wah = phaserjax.Wah(sample_rate=FS, rate_hz=0.0, sweep_hz=np.array([400.0]))
    models = [wah.with_knobs(resonance=q) for q in ends]
    assert click(streamed(np.split(tone(330, 12_000), [TURN]), models), TURN) < 2


def test_knobs_thrown_from_end_to_end_at_every_block_stay_bounded():
    rng, model = np.random.default_rng(0), coloured_model()
    ends = {"feedback": (-0.98, 0.98), "centre_hz": (50, 10_000), "mix": (0, 1), "depth": (0, 2)}
    models = [model.with_knobs(**{k: rng.choice(v) for k, v in ends.items()}) for _ in range(200)]
    assert np.abs(streamed(noise(200 * 64).reshape(200, 64), models)).max() < 5


def test_a_restart_puts_the_lfo_back_without_a_click():
    model, x = phaserjax.Tremolo.typical("tremolo", FS), tone(330, 12_000)
    state, before = phaserjax.stream(model, phaserjax.stream_init(model), x[:TURN])
    after = phaserjax.stream(model, state, x[TURN:], restart=True)[1]
    level = 0.3 + 0.7 * np.sin(np.pi * 5 * np.arange(len(after)) / FS) ** 2
    np.testing.assert_allclose(after[3_000:], (level * x[TURN:])[3_000:], atol=1e-4)
    assert click(np.r_[before, after], TURN) < 1.5


def test_a_control_signal_in_a_stream_is_followed_exactly():
    model, x, control = coloured_model(), noise(6_000), np.geomspace(200, 3_000, 6_000)
    state, blocks = phaserjax.stream_init(model), []
    for span in np.split(np.arange(len(x)), [1, 1, 100, 3_000]):
        state, output = phaserjax.stream(model, state, x[span], control=control[span])
        blocks.append(output)
    expected = phaserjax.render(model, x, control=control)
    np.testing.assert_allclose(np.concatenate(blocks), expected, atol=1e-6)
    for bad, words in ((control[:5], "each sample"), (-1, "break frequency"), (np.nan, "nan")):
        with pytest.raises(phaserjax.PhaserError, match=words):
            phaserjax.stream(model, state, x[:8], control=bad)


def test_an_expression_pedal_glides_in_moves_and_hands_back_to_the_lfo():
    model = phaserjax.Tremolo(sample_rate=FS, rate_hz=1.0, sweep_level=rising(0.2, 1.0))
    state, levels = phaserjax.stream_init(model), []
    for control in (None, 1.0, 0.1, None):
        state, output = phaserjax.stream(model, state, np.ones(5_000), control=control)
        levels.append(output)
    lfo = phaserjax.render(model, np.ones(20_000))
    assert [block[-1] for block in levels] == pytest.approx([lfo[4_999], 1, 0.1, lfo[-1]], abs=1e-5)
    assert np.abs(np.diff(np.concatenate(levels), 2)).max() < 1e-4


@pytest.mark.slow
def test_curves_follow_their_closed_form_and_have_gradients():
    model, x = phaserjax.Tremolo.typical("tremolo", FS), noise(8_000)
    ramp = np.linspace(0, 1, len(x))
    curves = {"rate_hz": 2 + 15 * ramp, "depth": 1 - ramp, "mix": 0.5 + ramp / 2, "phase": 2 * ramp}
    cycles = np.cumsum(np.r_[0, curves["rate_hz"][:-1]]) / FS + curves["phase"]
    level = 1 - curves["depth"] * 0.7 * np.cos(np.pi * cycles) ** 2
    expected = x * (1 - curves["mix"] + curves["mix"] * level)

    def total(curves):
        y = phaserjax.render(model, x, **curves)
        return y @ x, y

    slopes, y = quick_jit(jax.grad(total, has_aux=True))(curves)
    assert phaserjax.esr(expected, y) < 1e-7
    assert slopes["mix"].sum() == pytest.approx(np.sum(x * x * (level - 1)), rel=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "first", "second"),
    [
        ("flanger", {"feedback": 0.5, "centre_ms": 2}, {"feedback": -0.3, "centre_ms": 4}),
        ("wah", {"resonance": 2, "sensitivity": 1}, {"resonance": 6, "sensitivity": 3}),
    ],
)
def test_a_curve_that_steps_gives_one_setting_and_then_the_other(name, first, second):
    model, x = KINDS[name], noise(30_000)
    curves = {k: np.where(np.arange(len(x)) < TURN, first[k], second[k]) for k in first}
    y = phaserjax.render(model, x, **curves)
    for knobs, span in ((first, slice(TURN - 64)), (second, slice(-5_000, None))):
        assert phaserjax.esr(phaserjax.render(model, x, **knobs)[span], y[span]) < 1e-5


@pytest.mark.slow
def test_a_curve_may_move_a_delays_filter():
    pedal, x = KINDS["flanger"].at_side(0), noise(12_000)
    law = Form("field:tone.frequency_hz", ((0,), (1,)), False)
    pots = Pots(
        (3e3,), {law.quantity: np.array([[3e3], [2e3]])}, 1.0, (Dial("hz", 1e3, 5e3),), (law,)
    )
    model = dataclasses.replace(pedal, tone=pedal.tone._replace(frequency_hz=3e3), pots=pots)
    curve = np.where(np.arange(len(x)) < TURN, 5e3, 1e3)
    y = quick_jit(lambda curve: phaserjax.render(model, x, pot_hz=curve))(curve)
    for hz, span in ((5e3, slice(TURN - 64)), (1e3, slice(-2_000, None))):
        still = dataclasses.replace(pedal, tone=pedal.tone._replace(frequency_hz=hz))
        assert phaserjax.esr(phaserjax.render(still, x)[span], y[span]) < 1e-6


@pytest.mark.parametrize(
    ("named", "words"),
    [
        ({"mix": np.ones(5)}, "each sample"),
        ({"mix": np.full(9, 2.0)}, "from 0 to 1"),
        ({"drive": np.ones(9)}, "no knob drive"),
        ({"stereo_phase": np.zeros(9)}, "plain number"),
        ({"mix": np.ones(9), "engine": "frames"}, "samples engine"),
    ],
)
def test_a_bad_curve_is_explained(named, words):
    with pytest.raises(phaserjax.PhaserError, match=words):
        phaserjax.render(model_of(), noise(9), **named)
