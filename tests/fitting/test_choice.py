"""The true model against its imitations."""

import numpy as np
import pytest
from scipy import signal

import phaserjax
from helpers import FS, PEDAL, fit, guitar
from phaserjax.cores.delay import line_search
from phaserjax.fitting.take import intake
from support import textbook_pedals as textbook
from support import textbook_voices
from support.textbook_phaser import play


def held_note(hz, seconds):
    time = np.arange(round(seconds * FS)) / FS
    return sum(0.1 * np.sin(2 * np.pi * k * hz * time) / k for k in range(1, int(5_000 / hz)))


@pytest.mark.parametrize("hz", [82.4, 110.0, 146.8])
def test_on_a_held_note_the_search_takes_the_shortest_delay_and_no_latency(hz):
    dry = held_note(hz, 2)
    wet = textbook.Delay(textbook.Lfo(1.2, shape="triangle"), 1.5, 3.0).play(dry, FS)
    take = intake.prepare(dry, wet, FS, None, None, None, stereo=False).take
    found = line_search.find(take)[0]
    ends_ms = 1_000 * np.quantile(found.delay, (0.02, 0.98)) / line_search.RATE_HZ
    assert ends_ms == pytest.approx((1.5, 4.5), abs=0.3) and found.lag == 0


def test_a_juno_is_one_delay_line_and_the_warning_says_what_a_held_note_hides(recording):
    result = fit(*(recording(f"juno60/both_{side}.flac") for side in ("dry", "wet")))
    found = result.model.rate_hz, *result.model.control_range()
    assert isinstance(result.model, phaserjax.Delay) and abs(result.latency_samples) < 2
    assert found == pytest.approx((9.75, 3.3, 3.7), rel=0.05)
    assert "repeats every 9.1" in " ".join(result.warnings)


@pytest.mark.slow
def test_a_phaser_behind_a_bass_cut_is_found_from_one_note():
    dry = held_note(87.0, 1.5) * np.exp(-np.arange(round(1.5 * FS)) / FS)
    pedal = PEDAL._replace(rate_hz=1.9, ratios=(1.0, 1.0), feedback=0.0, centre_hz=600)
    wet = signal.lfilter(*signal.butter(2, 120, "high", fs=FS), play(pedal, dry, FS))
    result = fit(dry, wet)
    assert (result.model.effect, result.summary()["stages"]) == ("phaser", 2) and result.esr < 1e-3


@pytest.mark.slow
def test_a_phaser_with_no_dry_path():
    dry = guitar(2)
    result = fit(dry, play(PEDAL._replace(ratios=(1.0,) * 6, mix=1.0), dry, FS))
    assert (result.summary()["stages"], result.model.mix) == (6, pytest.approx(1, abs=0.01))


@pytest.mark.slow
def test_an_ensemble_is_fitted_and_locked_again():
    pedal, dry = textbook_voices.random_pedal("ensemble", 1), guitar(6)
    wet = pedal.play(dry, FS)
    result = fit(dry, wet, holdout_seconds=1)
    assert isinstance(result.model, phaserjax.Voices) and result.model.effect == "ensemble"
    assert result.holdout_esr < 1e-4 and not result.warnings
    # The lines start empty, which leaves a little.
    assert phaserjax.evaluate(result.model, dry[FS + 123 :], wet[FS + 123 :]).esr < 0.005


def test_one_note_of_a_two_stage_phaser_is_no_wah(recording):
    result = fit(*(recording(f"egfxset/10_egfx_{side}.wav") for side in ("dry", "ph_wet")))
    assert (result.model.effect, result.model.stages) == ("phaser", 2)
