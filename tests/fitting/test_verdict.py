"""A doubtful take gives a model with a warning, and never a silent bad one."""

import numpy as np
import pedalboard
import pytest
import soxr
from scipy import signal

from helpers import FS, PEDAL, fit, guitar, noise
from phaserjax.fitting.take import intake
from support.textbook_pedals import Delay, Lfo
from support.textbook_phaser import play

pytestmark = pytest.mark.slow

DRY = guitar(1.5)
TIME = np.arange(len(DRY)) / FS
NOTE = 0.1 * np.exp(-TIME) * sum(np.sin(2 * np.pi * 196 * k * TIME) / k for k in range(1, 8))
WET = play(PEDAL, DRY, FS)
VOICES = [
    Delay(Lfo(hz, hz), ms, 3, mix=1).play(DRY, FS) for hz, ms in ((0.7, 9), (1.1, 16), (1.6, 24))
]


def harmonic_tremolo(dry):
    """Bass and treble swell in turn."""
    bass = signal.lfilter(*signal.butter(1, 800, fs=FS), dry)
    lfo = Lfo(4.0).at(len(dry), FS)
    return (1 - 0.8 * lfo) * bass + (0.2 + 0.8 * lfo) * (dry - bass)


CASES = {
    "swapped": (lambda: (play(PEDAL, DRY, FS), DRY), "seem to be swapped"),
    "swapped, with no stable inverse": (
        lambda: (play(PEDAL._replace(mix=0.7, feedback=0), DRY, FS), DRY),
        "seem to be swapped",
    ),
    "unrelated": (lambda: (DRY, play(PEDAL, guitar(1.5, 40_000, seed=9), FS)), "unrelated"),
    "fixed filter": (lambda: (DRY, signal.lfilter(*signal.butter(2, 0.07), DRY)), "fixed filter"),
    "fuzz": (lambda: (DRY, np.tanh(30 * DRY)), "distortion"),
    "a phaser into a fuzz": (lambda: (DRY, np.tanh(30 * WET)), "That is distortion"),
    "a fuzz into a phaser": (
        lambda: (DRY, play(PEDAL, np.tanh(30 * DRY), FS)),
        "That is distortion",
    ),
    "reverb": (lambda: (DRY, pedalboard.Reverb()(DRY, FS)), "reverb"),
    "a phaser in a room": (lambda: (DRY, pedalboard.Reverb(wet_level=0.15)(WET, FS)), "reverb"),
    "echo": (lambda: (DRY, DRY + 0.5 * np.r_[np.zeros(5_292), DRY[:-5_292]]), "delay of 120.0 ms"),
    "short fixed delay": (lambda: (DRY, DRY + 0.5 * np.r_[np.zeros(441), DRY[:-441]]), "fixed"),
    "ensemble": (lambda: (DRY, DRY + 0.7 * sum(VOICES)), "several voices"),
    "harmonic tremolo": (lambda: (DRY, harmonic_tremolo(DRY)), "harmonic tremolo"),
    "a knob that creeps": (
        lambda: (DRY, Delay(Lfo(3.0), 8, 1).play(DRY, FS, 0.3 * TIME**2)),
        "Part of the sweep creeps",
    ),
    "noise": (lambda: (DRY, WET + 3 * WET.std() * noise(len(DRY))), "steady noise, 10 dB"),
    "feedback": (lambda: (DRY, play(PEDAL._replace(feedback=0.995), DRY, FS)), "model's bound"),
    "sample rate": (lambda: (DRY, soxr.resample(WET, FS, 48_000)), "is 48000 Hz, not 44100"),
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


def test_a_phaser_that_is_another_ones_inverse_is_not_called_swapped():
    result = fit(DRY, play(PEDAL._replace(sign=-1, feedback=-0.6), DRY, FS))
    assert result.esr < 1e-5 and not result.warnings


def test_a_swapped_real_flanger(recording):
    dry, wet = (recording(f"modulation_fx/{n}*") for n in ("input_clip0", "BF-2-A_clip0_target"))
    assert "seem to be swapped" in fit(wet, dry).warnings[0]


def test_clipping_is_told_from_a_normalised_peak(pair):
    dry, wet = pair[0], pair[1] / np.abs(pair[1]).max()
    assert not intake.prepare(dry, wet, FS).warnings
    assert "wet side is clipped" in intake.prepare(dry, np.clip(2 * wet, -1, 1), FS).warnings[0]
