"""The cause of a poor fit, given the pedal's true output as the model's."""

import dataclasses

import numpy as np
import pytest
from scipy import signal

import causes
import phaserjax
from helpers import FS, PEDAL, guitar, model_of, noise
from phaserjax.fitting.outcome import diagnosis, heard_band
from phaserjax.fitting.outcome.result import Audio
from phaserjax.fitting.take import align, clock
from support.textbook_phaser import play

DRY = guitar(2)


def cause_of(dry, wet, output, model=None):
    level = (output @ wet) / (output @ output)
    return diagnosis.find_cause(model or model_of(), *np.float32([dry, wet, level * output]))


@pytest.mark.parametrize("cause", causes.CAUSES)
def test_each_cause_is_told_from_the_others(cause):
    dry, clean, wet = causes.take(cause, 101)
    if cause == "codec":
        wet = clock.read(wet, align.align(clean, wet, FS).clock, len(dry))
    assert cause_of(dry, wet, clean).name == cause.partition("-")[0]


def test_the_sentence_has_the_figures():
    wet = play(PEDAL, DRY, FS)
    assert (
        "steady noise, 10 dB" in cause_of(DRY, wet + 3 * wet.std() * noise(len(wet)), wet).sentence
    )
    echoed = wet + 0.5 * np.r_[np.zeros(5_292), wet[:-5_292]]
    assert "delay of 120.0 ms" in cause_of(DRY, echoed, wet).sentence


def test_a_wrong_sweep_has_no_known_cause_and_says_what_was_ruled_out():
    wet, output = (play(PEDAL._replace(octaves=octaves), DRY, FS) for octaves in (2.5, 1.8))
    name, sentence = cause_of(DRY, wet, output)
    assert name == "unknown" and "ruled out: distortion," in sentence and "cabinet" not in sentence


def test_feedback_is_blamed_only_if_the_recording_rings_too():
    at_bound = dataclasses.replace(model_of(), feedback=0.98)
    ringing, output = (play(PEDAL._replace(feedback=f), DRY, FS) for f in (0.995, 0.98))
    assert cause_of(DRY, ringing, output, at_bound).name == "feedback"
    assert cause_of(DRY, play(PEDAL, DRY, FS), output, at_bound).name != "feedback"


def band_heard(dry, error=0.0):
    return heard_band.of(Audio(dry, dry, dry + error, None), FS)


def test_the_band_heard_is_where_the_dry_side_has_energy():
    band = signal.sosfilt(signal.butter(16, (200, 3_000), "band", fs=FS, output="sos"), noise(FS))
    low, high = band_heard(band * np.hanning(FS))
    assert 120 < low <= 200 and 3_000 <= high < 5_000
    assert band_heard(noise(FS))[1] == FS / 2


def test_a_band_counts_only_where_the_model_is_right_in_it():
    dry = signal.lfilter([1], [1, -0.9], noise(FS))
    treble = signal.sosfilt(signal.butter(16, 10_000, "high", fs=FS, output="sos"), dry)
    assert phaserjax.esr(dry, dry + 0.5 * treble) < 0.01
    assert 7_000 < band_heard(dry, 0.5 * treble)[1] < 10_500
    assert band_heard(dry, 0.5 * dry) is None
