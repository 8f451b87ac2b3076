"""A doubtful take gives a model with a warning, and never a silent bad one."""

import numpy as np
import pedalboard
import pytest
from scipy import signal

from helpers import FS, PEDAL, fit, guitar
from phaserjax.fitting.take import intake
from support.textbook_phaser import play

DRY = guitar(1.5)
TIME = np.arange(len(DRY)) / FS
NOTE = 0.1 * np.exp(-TIME) * sum(np.sin(2 * np.pi * 196 * k * TIME) / k for k in range(1, 8))
FLANGER = pedalboard.Chorus(rate_hz=1, centre_delay_ms=3, depth=0.15, feedback=0.5)

CASES = {
    "swapped": (lambda: (play(PEDAL, DRY, FS), DRY), "seem to be swapped"),
    "swapped, with no stable inverse": (
        lambda: (play(PEDAL._replace(mix=0.7, feedback=0), DRY, FS), DRY),
        "seem to be swapped",
    ),
    "unrelated": (lambda: (DRY, play(PEDAL, guitar(1.5, 40_000, seed=9), FS)), "unrelated"),
    "fixed filter": (lambda: (DRY, signal.lfilter(*signal.butter(2, 0.07), DRY)), "not a phaser"),
    "fuzz": (lambda: (DRY, np.tanh(30 * DRY)), "not be a phaser"),
    "reverb": (lambda: (DRY, pedalboard.Reverb()(DRY, FS)), "not be a phaser"),
    "flanger": (lambda: (DRY, FLANGER(DRY, FS)), "not be a phaser"),
    "part of a cycle": (
        lambda: (DRY, play(PEDAL._replace(rate_hz=0.3), DRY, FS)),
        "less than one LFO cycle",
    ),
    "one note": (lambda: (NOTE, play(PEDAL, NOTE, FS)), "too narrow"),
}


@pytest.mark.parametrize("name", CASES)
def test_the_warning_names_the_cause(name):
    make, words = CASES[name]
    assert words in " ".join(fit(*make()).summary()["warnings"])


def test_clipping_is_told_from_a_normalised_peak(pair):
    dry, wet = pair[0], pair[1] / np.abs(pair[1]).max()
    assert not intake.prepare(dry, wet, FS).warnings
    assert "wet side is clipped" in intake.prepare(dry, np.clip(2 * wet, -1, 1), FS).warnings[0]
