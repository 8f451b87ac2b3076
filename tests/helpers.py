"""Audio and models that several test files use."""

import dataclasses
import functools
import sys
from pathlib import Path

import numpy as np

import phaserjax
from phaserjax import signals
from phaserjax.model.filters import Filter
from support.textbook_phaser import Pedal

FS = 44_100
ROOT = Path(__file__).parent.parent
SAMPLES = ROOT / "tests" / "samples"
COMMAND = [sys.executable, "-m", "phaserjax"]
PEDAL = Pedal(rate_hz=1.3)

guitar = functools.cache(signals.guitar)


def noise(length, seed=0):
    return np.random.default_rng(seed).normal(0, 0.1, length).astype(np.float32)


def fit(x, y, sample_rate=FS, **settings):
    return phaserjax.fit(x, y, phaserjax.Config(sample_rate=sample_rate, **settings))


def model_of(pedal=PEDAL):
    """The model that equals a textbook pedal with a sine sweep."""
    lfo = -np.cos(2 * np.pi * np.arange(256) / 256)
    return phaserjax.Phaser(
        sample_rate=FS,
        rate_hz=pedal.rate_hz,
        phase=pedal.phase,
        sweep_hz=pedal.centre_hz * 2 ** (pedal.octaves / 2 * lfo),
        stage_ratios=np.array(pedal.ratios),
        feedback=pedal.feedback,
        loop_delay_samples=float(pedal.delayed),
        mix=pedal.mix,
        wet=Filter().scaled(pedal.sign),
    )


def coloured_model():
    """A model in which every part does something."""
    return dataclasses.replace(
        model_of(Pedal(ratios=(0.7, 1.0, 1.1, 1.4), feedback=0.7)),
        gain=-1.5,
        loop_delay_samples=0.6,
        pre=Filter(80.0, 0.8, 0.1, 0.9, 1.0),
        wet=Filter(900.0, 1.5, 0.8, 1.0, 1.1),
        loop=Filter(300.0, 1.0, -0.1, 0.6, 1.0),
        post=Filter(6_000.0, 0.7, 1.0, 0.8, 0.2),
    )
