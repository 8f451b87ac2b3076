"""A doubtful take gives a model with a warning, and never a silent bad one."""

import dataclasses

import numpy as np
import pytest
import soxr

import phaserjax
from helpers import FS, PEDAL, fit, guitar, model_of
from phaserjax.engines.host import playing
from phaserjax.fitting.outcome import verdict
from phaserjax.fitting.outcome.result import Fitted
from phaserjax.fitting.recipes import pipeline
from phaserjax.fitting.take import intake
from phaserjax.fitting.take.clock import Clock, Take
from phaserjax.model.modulation import Oscillator
from phaserjax.report import page
from support.textbook_phaser import play

DRY = guitar(1.5)
TIME = np.arange(len(DRY)) / FS
NOTE = np.float32(
    0.1 * np.exp(-TIME) * sum(np.sin(2 * np.pi * 196 * k * TIME) / k for k in range(1, 8))
)
WET = play(PEDAL, DRY, FS)


def judged(model, dry=DRY, wander=None):
    """The warnings on a fit that has found `model`, which is exact."""
    live, wet = np.ones(len(dry), bool), playing.play(model, dry, FS, wander)
    fitted = Fitted(model, Take(dry, wet, live, live, FS, Clock()), (), wander)
    result = pipeline.score(fitted, len(dry), phaserjax.Config(sample_rate=FS))
    return verdict.of_fit(result, fitted, verdict.cause_of(result, fitted, True), 0.0)


@pytest.mark.parametrize(
    ("model", "dry", "words"),
    [
        (model_of().with_knobs(depth=0), DRY, "fixed filter"),
        (model_of().with_knobs(rate_hz=0.3), DRY, "less than one LFO cycle"),
        (model_of(), NOTE, "too narrow"),
        (
            dataclasses.replace(model_of(), second_lfo=Oscillator(0.1, 0.0, np.array([0, 0.5]))),
            DRY,
            "Part of the sweep creeps",
        ),
    ],
)
def test_an_exact_fit_may_still_tell_little(model, dry, words):
    assert words in " ".join(judged(model, dry)) and not judged(model_of())


def test_a_model_that_is_poor_as_saved_is_warned_of():
    (warning,) = judged(model_of(), wander=0.08 * np.sin(9 * TIME)[None])
    assert "The saved model's LFO is steady, and leaves" in warning
    (warning,) = judged(model_of(), wander=0.3 * np.maximum(TIME - 0.7, 0)[None])
    assert "from 1.3 to 1.6 Hz at 0.7 s" in warning


@pytest.mark.slow
@pytest.mark.parametrize("wet", [WET, play(PEDAL._replace(mix=0.7, feedback=0), DRY, FS)])
def test_swapped_sides_with_or_without_a_stable_inverse(wet, small_budget):
    assert fit(wet, DRY).cause == "swapped"


@pytest.mark.slow
def test_a_phaser_that_is_another_ones_inverse_is_not_called_swapped():
    result = fit(DRY, play(PEDAL._replace(sign=-1, feedback=-0.6), DRY, FS))
    assert result.esr < 1e-5 and not result.warnings


def test_a_swapped_real_flanger(recording, small_budget):
    dry, wet = (recording(f"modulation_fx/{n}*") for n in ("input_clip0", "BF-2-A_clip0_target"))
    assert "seem to be swapped" in fit(wet, dry).warnings[0]


@pytest.mark.slow
def test_a_poor_fit_presents_no_name_and_no_knobs_as_findings(small_budget):
    result = fit(DRY, play(PEDAL, guitar(1.5, 40_000, seed=9), FS))
    assert "unrelated" in result.warnings[0] and not result.summary()["is_identified"]
    assert repr(result).startswith("No pedal was identified") and "mix" not in repr(result)
    html = page.html(result, "dry", "wet")
    assert (
        f"<strong>{result.model.effect}" not in html
        and "A poor match" in html
        and "cut by the budget" in html
    )


def test_tape_is_not_blamed_on_feedback(recording, small_budget):
    dry, wet = (recording(f"neural-tape*/52_{side}*")[: 4 * FS] for side in ("input", "target"))
    result = fit(dry, wet)
    assert result.cause in ("flutter", "unknown") and "feedback" not in " ".join(result.warnings)


def test_a_wrongly_declared_rate_is_named():
    prepared = intake.prepare(DRY, soxr.resample(WET, FS, 48_000), FS)
    assert "is 48000 Hz, not 44100" in prepared.warnings[0]


def test_clipping_is_told_from_a_normalised_peak(pair):
    dry, wet = pair[0], pair[1] / np.abs(pair[1]).max()
    assert not intake.prepare(dry, wet, FS).warnings
    assert "wet side is clipped" in intake.prepare(dry, np.clip(2 * wet, -1, 1), FS).warnings[0]


@pytest.mark.parametrize("is_exact", [True, False])
def test_only_a_pedal_that_was_identified_is_said_to_tie_with_another(is_exact):
    board = model_of().then(model_of().with_knobs(rate_hz=2.7))
    wet = playing.play(board if is_exact else board.with_knobs(rate_hz=3.9), DRY, FS)
    prepared = intake.prepare(DRY, wet, FS, None, None, None)
    take = prepared.take._replace(clock=Clock())
    fitted = Fitted(board, take, (), close_effects=("wah",), is_order_open=True)
    scored = pipeline.score(fitted, len(DRY), phaserjax.Config(sample_rate=FS))
    result = pipeline.judged(scored, fitted, prepared)
    said = " ".join(result.warnings)
    assert result.is_identified == ("comes first" in said) == ("wah" in said) == is_exact
