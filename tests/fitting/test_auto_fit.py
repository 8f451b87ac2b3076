"""The auto recipe, with no hints on phasers."""

import numpy as np
import pytest

import phaserjax
import random_phasers
from helpers import FS, PEDAL, fit, guitar
from phaserjax import reference
from phaserjax.report import page
from support.textbook_pedals import Delay, Lfo
from support.textbook_phaser import play, random_pedal

pytestmark = pytest.mark.slow


def test_the_pedal_is_read_back_in_physical_units(fitted, pair):
    model = fitted.model
    assert (model.stages, model.loop_delay_samples, fitted.latency_samples) == (4, 0, 0)
    found = model.rate_hz, model.feedback, model.mix, model.gain, model.centre_hz
    assert found == pytest.approx((1.3, 0.4, 0.5, 1.0, 800), rel=2e-3)
    assert not np.ptp(model.stage_ratios) and not fitted.wander_cycles and not fitted.warnings
    assert phaserjax.esr(pair[1], phaserjax.render(model, pair[0])) < 1e-6
    assert "1.3000 Hz" in repr(model) and "2.50 octaves" in repr(model)


def test_a_random_phaser():
    pedal, dry, wet = random_phasers.take(2)
    assert random_phasers.judge(pedal, fit(dry, wet, holdout_seconds=1))["passed"]


def test_chirps_through_a_fast_resonant_phaser():
    dry = phaserjax.chirp_train(2)
    result = fit(
        dry, reference.digital_phaser(dry, FS, reference.triangle_sweep(len(dry), FS, 0.5))
    )
    assert result.esr < 1e-5 and result.model.loop_delay_samples == pytest.approx(1, abs=0.02)


def test_staggered_stages_are_found(pair):
    ratios = (0.4, 0.8, 1.25, 2.5)
    result = fit(pair[0], play(PEDAL._replace(ratios=ratios), pair[0], FS))
    assert np.sort(result.model.stage_ratios) == pytest.approx(ratios, rel=0.1)
    assert result.esr < 1e-5


def test_the_stage_count_can_be_fixed(pair, small_budget):
    result = fit(*pair, stages=2)
    assert result.model.stages == 2 and result.esr > 1e-4


def test_wander_is_followed_and_a_steady_rate_is_saved():
    dry = guitar(10)
    wander = 0.08 * np.cos(2 * np.pi * np.arange(len(dry)) / len(dry))
    wet = play(PEDAL, dry, FS, wander)
    result = fit(dry, wet)
    assert result.esr < 1e-3 and result.steady_esr > 0.02
    assert result.wander_cycles == pytest.approx(0.08, rel=0.1)
    assert result.model.rate_hz == pytest.approx(PEDAL.rate_hz, rel=1e-3)
    assert phaserjax.esr(wet, phaserjax.render(result.model, dry)) == pytest.approx(
        result.steady_esr, rel=0.02
    )


def test_the_holdout_is_scored_and_not_fitted(pair):
    dry, wet = pair
    spoiled = np.r_[wet[: 2 * FS], 0.5 * wet[2 * FS :]]
    result = fit(dry, spoiled, start_seconds=0.2, holdout_seconds=0.5)
    assert result.esr < 1e-3 and result.holdout_esr == pytest.approx(1, rel=0.01)
    later = phaserjax.render(result.model, dry[FS // 5 :])
    assert phaserjax.esr(wet[FS // 5 :][FS // 10 :], later[FS // 10 :]) < 1e-5


def test_a_real_pedal_with_feedback_on_other_clips(recording):
    def clip(n):
        return recording(f"modulation_fx/input_clip{n}*"), recording(
            f"modulation_fx/SS-D_clip{n}_target*"
        )

    result = fit(*clip(0))
    assert result.model.stages == 4 and not result.warnings
    for model in (result.model, phaserjax.load("small-stone-colour")):
        assert max(phaserjax.evaluate(model, *clip(n)).esr for n in (1, 4)) < 0.002


def test_a_real_pedal_running_free(recording):
    dry, wet = recording("ddsp-phaser/dry/full*"), recording("ddsp-phaser/exp3/SS-B_full_colour*")
    result = fit(dry, wet, duration_seconds=18, holdout_seconds=10)
    assert result.holdout_esr < 0.004 and result.latency_samples == pytest.approx(2, abs=0.4)


def test_a_sweep_too_fast_for_any_window_is_still_found():
    pedal = random_pedal(43)  # Nine stages at 6.4 Hz, with strong feedback.
    dry = guitar(3, FS, seed=43)
    result = fit(dry, play(pedal, dry, FS))
    assert result.model.stages == 9 and result.esr < 1e-4


def test_two_stages_that_make_a_band_pass_are_still_a_phaser(pair):
    pedal = PEDAL._replace(ratios=(1.0, 1.0), sign=-1, feedback=-0.4)
    result = fit(pair[0], play(pedal, pair[0], FS))
    assert (result.model.effect, result.summary()["stages"]) == ("phaser", 2) and result.esr < 1e-5


def test_the_log_says_what_was_tried_and_why_it_was_kept(fitted):
    first, *rest = fitted.decisions
    assert first.proposal.startswith("4 stages") and first.best_score is None
    kept = {d.proposal for d in rest if d.outcome == "kept"}
    assert {"no drift", "flat filters"} <= kept
    tie = 1e-3
    assert all((d.score < d.best_score - tie) == (d.outcome == "kept") for d in rest)
    assert fitted.summary()["decisions"][0] == first._asdict()
    assert "<td>flat filters</td>" in page.html(fitted, "dry", "wet")


@pytest.mark.parametrize("seed", range(3))
def test_moving_the_ends_of_a_take_or_scaling_it_does_not_change_the_pedal(seed):
    rng, dry = np.random.default_rng(seed), guitar(4)
    wet = Delay(Lfo(0.9, shape="triangle"), feedback=0.75).play(dry, FS)
    part, scale = slice(rng.integers(FS // 2), -rng.integers(1, FS // 2)), 10 ** rng.uniform(-2, 1)
    model = fit(scale * dry[part], scale * wet[part]).model
    found = model.rate_hz, model.feedback, model.mix, *model.control_range()
    assert found == pytest.approx((0.9, 0.75, 0.5, 1, 4), rel=0.02)
    earlier = model.with_knobs(phase=model.phase - model.rate_hz * part.start / FS)
    assert phaserjax.esr(wet, phaserjax.render(earlier, dry)) < 2e-4


@pytest.mark.parametrize(("letter", "most_esr"), [("A", 0.0015), ("D", 0.01)])
def test_the_papers_lossless_chirps(recording, letter, most_esr, monkeypatch):
    monkeypatch.setattr("phaserjax.fitting.recipes.auto_recipe.BUDGET", 2_400)
    result = fit(*(recording(f"*lossless/{side}/train_*") for side in ("dry", f"ss-{letter}")))
    assert result.model.analog and np.array_equal(result.model.stage_ratios, np.ones(4))
    assert result.esr < most_esr and not result.warnings and result.heard_band_hz[1] > 20_000
