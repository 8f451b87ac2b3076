"""Takes that go wrong part-way give the clean take's model, and say when."""

import re

import numpy as np
import pytest
from scipy import signal

import phaserjax
from helpers import FS, PEDAL, fit, guitar, noise
from phaserjax.fitting.faults import dropouts, stretches
from phaserjax.fitting.faults.repairs import Repairs
from phaserjax.fitting.take.clock import Clock, Take
from support import textbook_pedals as textbook
from support.textbook_phaser import play

DRY = guitar(4)
PHASER = play(PEDAL, DRY, FS)
FLANGER = textbook.Delay(textbook.Lfo(0.9), feedback=0.5).play(DRY, FS)
TREMOLO = textbook.Tremolo().play(DRY, FS)


def spliced(wet, *changes):
    """From the last change to the first: a time, and how many samples to insert or delete."""
    for seconds, samples in changes:
        at = round(seconds * FS)
        wet = np.r_[wet[:at], np.zeros(max(samples, 0)), wet[at + max(-samples, 0) :]]
    return wet


def faded(wet):
    return wet * np.minimum(1, np.arange(len(wet))[::-1] / FS)


def gated(wet):
    gain = np.interp(np.arange(len(wet)) / FS, [1.4, 1.45, 1.8, 1.81], [1, 0, 0, 1])
    return wet * gain


FAULTS = {
    "4 lost": (PHASER, lambda y: spliced(y, (2.2, -4)), ["4 samples are missing at 2.2 s"]),
    "several": (
        PHASER,
        lambda y: spliced(y, (3.1, -5_000), (2.0, 256), (1.0, -64)),
        ["64 samples are missing at 1.0 s", "256 samples are inserted at 2.0 s", "5000 samples"],
    ),
    "lost from a flanger": (
        FLANGER,
        lambda y: spliced(y, (3, -64)),
        ["64 samples are missing at 3.0 s"],
    ),
    "switched on late": (
        PHASER,
        lambda y: np.r_[DRY[:FS], y[FS:]],
        [r"bypassed from 0.0 to 1.[01] s"],
    ),
    "switched off early": (
        FLANGER,
        lambda y: np.r_[y[: 3 * FS], DRY[3 * FS :]],
        ["bypassed from 3.0"],
    ),
    "faded": (PHASER, faded, [r"faded.* 3.[01] to 4.0"]),
    "faded, where a second LFO could imitate that": (TREMOLO, faded, [r"faded.* 3.[01] to 4.0"]),
    "gated": (PHASER, gated, [r"gated.* 1.[34] to 1.[89] s"]),
}


@pytest.mark.parametrize("name", FAULTS)
def test_a_fault_is_found_against_the_pedals_own_output(name):
    clean, spoil, patterns = FAULTS[name]
    wet = np.float32(spoil(clean + 1e-2 * clean.std() * noise(len(clean))))
    take = Take(DRY, wet, np.ones(len(DRY), bool), np.ones(len(wet), bool), FS, Clock())
    repairs = Repairs(dropouts.find(take, clean))
    found = stretches.find(repairs.apply(take), clean, unexplained=False)
    repairs = repairs._replace(stretches=repairs.beyond(found, FS))
    corrections, warnings = repairs.describe(FS, 0)
    assert len(corrections) == len(patterns) and not warnings
    assert all(map(re.search, patterns, corrections)), corrections
    repaired = repairs.apply(take)
    assert phaserjax.esr(clean * repaired.valid(), repaired.aligned() * repaired.valid()) < 1e-4


@pytest.mark.parametrize("clean", [PHASER, FLANGER, TREMOLO])
def test_a_sound_take_has_no_fault(clean):
    live = np.ones(len(DRY), bool)
    take = Take(DRY, clean + 0.3 * clean.std() * noise(len(clean)), live, live, FS, Clock())
    assert not dropouts.find(take, clean) and not stretches.find(take, clean, unexplained=True)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["several", "faded, where a second LFO could imitate that"])
def test_a_fault_is_repaired_and_named(name):
    clean, spoil, patterns = FAULTS[name]
    result = fit(DRY, spoil(clean + 1e-2 * clean.std() * noise(len(clean))))
    assert phaserjax.esr(clean, phaserjax.render(result.model, DRY)) < 1e-4
    assert all(re.search(pattern, " ".join(result.corrections)) for pattern in patterns), result
    assert not result.warnings and not result.drift_ppm
    assert len(phaserjax.plots.error(result).axes[0].patches) == len(patterns)


@pytest.mark.parametrize(
    ("name", "spoil", "words"),
    [
        ("SS-D", lambda x, y: spliced(y, (2.1, -96)), "96 samples are missing at 2.1 s"),
        ("BF-2-A", lambda x, y: np.r_[x[:FS], y[FS:]], "bypassed from 0.0 to 1"),
    ],
)
def test_a_fault_in_a_real_take(recording, name, spoil, words):
    dry, wet = (
        recording("modulation_fx/input_clip4*"),
        recording(f"modulation_fx/{name}_clip4_target*"),
    )
    result = fit(dry, spoil(dry, wet))
    assert words in " ".join(result.corrections) and not result.drift_ppm
    assert len(result.left_out) == 1
    assert result.summary()["stages"] == (4 if name.startswith("SS") else None)
    assert phaserjax.esr(wet, phaserjax.render(result.model, dry)) < 0.005


@pytest.mark.slow
def test_a_ruined_treble_does_not_bend_the_model(no_boards):
    """As a codec does to a test signal: each side's top is partly noise of its own."""
    dry, high = noise(2 * FS), signal.butter(8, 15_000, "high", fs=FS, output="sos")
    sides = [
        x + signal.sosfilt(high, noise(len(x), seed))
        for seed, x in enumerate([dry, play(PEDAL, dry, FS)], 1)
    ]
    result = fit(*sides)
    assert "above 12 kHz" in result.warnings[0]
    assert result.esr > 0.1
    played = guitar(2)
    assert phaserjax.esr(play(PEDAL, played, FS), phaserjax.render(result.model, played)) < 1e-4
