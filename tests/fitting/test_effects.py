"""Each kind of pedal, told apart and fitted with no hint."""

import json

import numpy as np
import pytest
import scipy.interpolate
import scipy.ndimage
import soundfile

import phaserjax
import random_pedals
from helpers import FS, PEDAL, fit, guitar
from phaserjax.report import page
from support import textbook_chains
from support import textbook_pedals as textbook
from support.textbook_phaser import play

pytestmark = pytest.mark.slow
DRY = guitar(3)
FLANGER = textbook.Delay(textbook.Lfo(1.1), feedback=-0.6)


def test_a_flanger_from_the_command_line(cli, tmp_path):
    for name, side in (("dry", DRY), ("wet", FLANGER.play(DRY, FS))):
        soundfile.write(tmp_path / f"{name}.wav", side, FS, "FLOAT")
    flags = "fit", f"--dry={tmp_path}/dry.wav", f"--wet={tmp_path}/wet.wav", f"--out={tmp_path}/run"
    printed = cli(*flags, "--verbose")
    assert printed.out.startswith("Flanger") and "rejected no feedback: ESR" in printed.err
    summary = json.loads((tmp_path / "run/summary.json").read_text("utf-8"))
    assert (summary["effect"], summary["stages"], summary["warnings"]) == ("flanger", None, [])
    found = [summary[key] for key in ("rate_hz", "control_min", "control_max", "feedback", "mix")]
    assert found == pytest.approx([1.1, 1, 4, -0.6, 0.5], rel=0.03)
    assert "<strong>flanger</strong>" in (tmp_path / "run/report.html").read_text("utf-8")
    again = cli(*flags, "--resume", "--noreport")
    assert "done already" in again.out and "refine" not in again.err


def test_an_auto_wah_is_reported_and_scored():
    """The scoreboard's quick rows fit one pedal of each core."""
    _, dry, wet = random_pedals.take("auto-wah", 1_001)
    result = fit(dry, wet, duration_seconds=3)
    assert "<strong>wah</strong>" in page.html(result, "dry", "wet") and not result.warnings
    score = phaserjax.evaluate(result.model, dry[FS:], wet[FS:])
    assert score.esr < 0.01 and not score.warnings


def test_a_bend_is_found_when_the_linear_model_is_already_close():
    wet = textbook.AnalogPhaser(lowest_hz=400, jfet_hz=1_500).play(DRY, FS)
    result = fit(DRY, wet)
    assert phaserjax.esr(wet, phaserjax.render(result.model.with_knobs(drive=0), DRY)) < 0.007
    assert abs(result.model.bend.jfet_hz) == pytest.approx(1_500, rel=0.1) and result.esr < 5e-5


def test_the_effect_can_be_named(small_budget):
    wet = textbook.Delay(textbook.Lfo(2.0), 12, 3).play(DRY[:FS], FS)
    result = fit(DRY[:FS], wet, effect="phaser")
    assert isinstance(result.model, phaserjax.Phaser) and "as effect asks" in result.warnings[-1]
    with pytest.raises(phaserjax.PhaserError, match="for phasers"):
        fit(DRY, wet, effect="flanger", stages=4)


def test_a_second_lfo_is_found_and_locked_again():
    def chorus(phase):
        fast_ms = 0.5 * textbook.Lfo(4.3, phase).at(len(DRY), FS)
        return textbook.Delay(textbook.Lfo(0.8, phase, "triangle"), 8, 2).play(DRY, FS, fast_ms)

    result = fit(DRY, chorus(0.1))
    assert result.model.effect == "chorus" and result.steady_esr < 1e-4
    score = phaserjax.evaluate(result.model, DRY, chorus(0.7))
    assert (score.rate_hz, score.second_rate_hz) == pytest.approx((0.8, 4.3), rel=1e-3)
    assert score.esr < 2e-4


def test_a_sweep_that_never_repeats_is_fitted_freely(no_boards):
    rng, ratios = np.random.default_rng(0), (0.6, 0.8, 1.25, 1.7)
    sweep = np.convolve(np.repeat(rng.random(40), FS // 8), np.hanning(FS // 4), "valid")[
        : len(DRY)
    ]
    sweep /= sweep.max()
    wet = textbook.AnalogPhaser(ratios=ratios, feedback=0.3).play(DRY, FS, sweep)
    result = fit(DRY, wet, effect="phaser")
    assert result.steady_esr < 2e-3 and "loops" in " ".join(result.warnings)
    assert np.sort(result.model.stage_ratios) == pytest.approx(ratios, rel=0.15)
    assert np.median(np.abs(result.control / (250 * 2 ** (2.5 * sweep)) - 1)) < 0.02
    assert phaserjax.esr(wet, phaserjax.render(result.model, DRY, control=result.control)) < 2e-3


def test_a_wah_worked_by_foot_is_not_taken_for_lfos(no_boards):
    rng, dry = np.random.default_rng(1), guitar(5)
    turns = np.r_[0, np.cumsum(rng.uniform(0.42, 0.58, 12))]
    ends = np.arange(13) % 2 + rng.uniform(-0.07, 0.07, 13)
    sweep = scipy.interpolate.PchipInterpolator(turns, ends)(np.arange(len(dry)) / FS)
    result = fit(dry, textbook.AutoWah(lowest_hz=430, octaves=2.1, q=5).play(dry, FS, sweep))
    assert result.model.effect == "wah" and result.steady_esr < 2e-3


def test_a_wide_stereo_chorus_with_no_dry_path():
    def side(phase):
        return textbook.Delay(textbook.Lfo(1.3, phase, "triangle"), 3.7, 10.6, mix=1).play(DRY, FS)

    result = fit(DRY, np.c_[side(0.1), -side(-0.2)])
    assert max(result.esr, result.right_esr) < 1e-3


@pytest.mark.parametrize(
    ("kind", "chain"),
    [
        ("drive-chorus", ["drive_before"]),
        ("phaser-drive", ["drive_after"]),
        ("chorus-cabinet", ["cabinet"]),
        ("phaser-tremolo", ["tremolo"]),
        ("ring-modulator", []),
        ("tube-tremolo", []),
    ],
)
def test_sections_chains_and_the_ends_of_the_ranges(kind, chain):
    rig, dry = textbook_chains.random_rig(kind, 0), guitar(3.2)
    wet = rig.play(dry, FS)
    result = fit(dry, wet, holdout_seconds=0.7)
    assert (result.model.effect, result.summary()["chain"]) == (textbook_chains.KINDS[kind], chain)
    assert result.holdout_esr < 0.003 and not result.warnings
    assert phaserjax.evaluate(result.model, dry, -wet).matched_esr < 0.003


def test_a_sample_and_hold_sweep_is_followed_through_its_jumps(no_boards):
    steps = np.repeat(np.random.default_rng(0).random(12), FS // 4)[: len(DRY)]
    sweep = scipy.ndimage.uniform_filter1d(steps, FS // 200)
    wet = textbook.AnalogPhaser(feedback=0.3).play(DRY, FS, sweep)
    result = fit(DRY, wet, stages=4)
    assert (result.model.stages, result.model.feedback) == (4, pytest.approx(0.3, abs=0.02))
    assert phaserjax.esr(wet, phaserjax.render(result.model, DRY)) < 0.015
    assert "loops" in " ".join(result.warnings) and not result.left_out


@pytest.mark.parametrize(("phase", "sign"), [(0.25, 1), (0.0, -1)])
def test_a_stereo_pedal(phase, sign):
    if sign == 1:
        wet = np.c_[play(PEDAL, DRY, FS), play(PEDAL, DRY, FS, phase)]
    else:
        wet = np.c_[FLANGER.play(DRY, FS), FLANGER._replace(sign=-1).play(DRY, FS)]
    result = fit(DRY, wet)
    assert (result.model.stereo_phase, result.model.stereo_inverted) == (phase, sign < 0)
    assert phaserjax.esr(wet, phaserjax.render(result.model, DRY)) < 1e-4 and not result.warnings
    assert phaserjax.evaluate(result.model, DRY, wet).esr < 1e-4
    with pytest.raises(phaserjax.PhaserError, match="--wet_channel"):
        fit(DRY, np.c_[0.5 * DRY, wet[:, 0]])


@pytest.mark.parametrize(
    ("name", "effect", "fitted_esr", "other_esr"),
    [("BF-2-C", "flanger", 0.0005, 0.0015), ("SV-1-C", "chorus", 0.007, 0.004)],
)
def test_real_delay_pedals(recording, no_boards, name, effect, fitted_esr, other_esr):
    """A free sweep fits the SV-1's clip five times as well as its two LFOs do, and no other."""

    def clip(n):
        return recording(f"modulation_fx/input_clip{n}*"), recording(
            f"modulation_fx/{name}_clip{n}_target*"
        )

    result = fit(*clip(0))
    assert result.model.effect == effect and result.esr < fitted_esr
    assert ["LFO is steady" in w for w in result.warnings] == [True] * (result.steady_esr > 0.015)
    assert phaserjax.evaluate(result.model, *clip(4), follow_wander=True).esr < other_esr


@pytest.mark.parametrize(("name", "preset"), [("BF-2-C", "bf-2"), ("SV-1-B", "supervibe")])
def test_the_presets_of_real_delay_pedals(recording, name, preset):
    clip = (
        recording(f"modulation_fx/{side}") for side in ("input_clip4*", f"{name}_clip4_target*")
    )
    assert phaserjax.evaluate(phaserjax.load(preset), *clip, follow_wander=True).esr < 0.0015


def test_a_simulated_phase_90(recording):
    dry, wet = recording("mxrphase90/example2.wav"), recording("mxrphase90/example2_ltspice.wav")
    result = fit(dry, wet, holdout_seconds=len(wet) / FS - 6.5)
    assert result.model.stages == 4 and result.model.drive == 1 and result.holdout_esr < 0.001
    hotter = phaserjax.evaluate(result.model, dry / 2, wet / 2)
    assert hotter.input_gain == pytest.approx(2, rel=0.03) and hotter.matched_esr < 0.001
