"""Audio and models that several test files use."""

import dataclasses
import functools
import itertools
import os
import sys
from pathlib import Path
from unittest import mock

import jax
import numpy as np

import phaserjax
from phaserjax import signals
from phaserjax.cores.all_pass.phaser import Bend
from phaserjax.cores.biquads.series import Laws
from phaserjax.cores.gain.tremolo import Tube
from phaserjax.engines.traced import folding
from phaserjax.model.chain import Cabinet, Chain, Drive, LevelLfo
from phaserjax.model.filters import Filter
from phaserjax.model.modulation import Drift, EnvelopeCurve, Oscillator, Pull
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


def rising(low, high, points=256):
    """One cycle of a sine that starts at `low`."""
    return low + (high - low) * (1 - np.cos(2 * np.pi * np.arange(points) / points)) / 2


def every_kind():
    """A model for each core and each source, in which every part does something."""
    phaser = coloured_model()
    shared = {name: getattr(phaser, name) for name in ("sample_rate", "gain", "pre", "wet", "post")}
    shared |= {"rate_hz": 1.7, "phase": 0.3}
    envelope = EnvelopeCurve(0.004, 0.09, 0.002, 1.3, 0.4, np.array([-0.5, 0.1, 0.6, 0.8]))
    return {
        "flanger": phaserjax.Delay(
            **shared,
            sweep_ms=rising(0.6, 4.0, 512),
            reference_ms=2.0,
            law=0.4,
            loss_per_ms=0.01,
            short_loss_ms=0.05,
            tone=Filter(5_000.0, 0.8, 1.0, 0.6, 0.1),
            loop=phaser.loop,
            feedback=-0.6,
            loop_delay_samples=0.6,
            second_lfo=Oscillator(4.1, 0.7, rising(-0.05, 0.05, 64)),
            stereo_inverted=True,
        ),
        "vibrato": phaserjax.Delay(**shared, effect="vibrato", sweep_ms=rising(0.0, 2.0), mix=1.0),
        "tremolo": phaserjax.Tremolo(**shared, sweep_level=rising(0.1, 1.0), mix=0.9),
        "wah": phaserjax.Wah(
            **shared | {"rate_hz": 0.0, "phase": 0.0},
            sweep_hz=np.array([700.0]),
            envelope=envelope,
            low=0.3,
            high=-0.1,
            resonance_slope=-0.4,
            level_slope=0.3,
            mix=0.8,
        ),
        "bent phaser": dataclasses.replace(
            phaser, bend=Bend(1_500.0, 120.0, 4.0), envelope=envelope
        ),
    }


def wider_kinds():
    """The same for what only version 3 of the model file holds."""
    phaser = coloured_model()
    shared = {name: getattr(phaser, name) for name in ("sample_rate", "gain", "pre", "wet", "post")}
    rows = [
        [0.5, 0.9, 0.05, 1.5, 0.1, 0.02, 0.9, -1, 1],
        [3, 1.1, -0.05, 0.4, -0.2, 0, 1, -0.8, 0.7],
    ]
    taps = 0.3 * 0.8 ** np.arange(24) * np.cos(0.3 * np.arange(24))
    drives = Drive(15.0, 0.2, 1.5, 0.1), Drive(6.0, -0.1, 0.8, 0.0, 0.9)
    tremolo = LevelLfo(5.0, 0.1, rising(0.4, 1.0, 64))
    return {
        "analog": dataclasses.replace(phaser, analog=True),
        "sections": phaserjax.Biquads(
            **shared,
            rate_hz=1.7,
            sweep_hz=rising(200.0, 1_500.0),
            reference_hz=600.0,
            sections=Laws(*np.array(rows).T),
            feedback=0.5,
        ),
        "tube": phaserjax.Tremolo(
            **shared, rate_hz=5.0, sweep_level=rising(0.3, 1.0), tube=Tube(8.0, -0.9, 0.4, 0.3)
        ),
        "chain": dataclasses.replace(
            phaser, chain=Chain(drives[0], tremolo, drives[1], Cabinet(np.r_[np.zeros(12), taps]))
        ),
    }


def pulled_tremolo(drift=1.0):
    """Its second LFO pulls its first, which also drifts."""
    return phaserjax.Tremolo(
        sample_rate=FS,
        rate_hz=5.0,
        phase=0.3,
        mix=1.0,
        sweep_level=rising(0.3, 0.9),
        second_lfo=Oscillator(0.9, 0.1, rising(-0.1, 0.1)),
        pull=Pull(np.array([0.2, 0]), np.array([0, 0.05]), np.array([0, 0.04, 0, 0])),
        drift=Drift(0.05, 2.0, drift, 3.0),
    )


def turns_of(model, rng):
    """A random setting of each of some controls, as a method's name and its arguments."""
    ranges = {"depth": (0.3, 1.3), "mix": (0.2, 0.9), "feedback": (-0.6, 0.6), "phase": (0, 1)}
    for name, ends in (ranges | {"level_db": (-60, 6)}).items():
        if name in model.knobs and rng.random() < 0.8:
            yield "with_knobs", {name: rng.uniform(*ends)}
    yield "with_tempo", {"bpm": rng.uniform(40, 120)}
    for dial in model.pots.dials if model.pots else ():
        if dial.name != "rate_hz":  # The tempo sets that.
            yield "with_pots", {dial.name: dial.positions[-1]}


def turned(model, turns):
    for method, arguments in turns:
        model = getattr(model, method)(**arguments)
    return model


def left(y):
    return y[:, 0] if y.ndim == 2 else y


def tone(hz, length, level=0.5):
    return (level * np.sin(2 * np.pi * hz * np.arange(length) / FS)).astype(np.float32)


def streamed(blocks, models, **settings):
    """The blocks through a stream, each with the next model, or with the last."""
    state, outputs = phaserjax.stream_init(models[0], **settings), []
    for block, model in zip(blocks, itertools.chain(models, itertools.repeat(models[-1]))):
        state, output = phaserjax.stream(model, state, block)
        outputs.append(output)
    return np.concatenate(outputs)


def click(y, at):
    """The sharpest corner in the 20 ms after sample `at`, over the sharpest well away from it."""
    bends = np.abs(np.diff(y, 2))
    return bends[at - 2 : at + 882].max() / max(bends[at - 900 : at - 2].max(), bends[-900:].max())


def as_on_an_accelerator():
    """What is compiled in this context takes the form that a GPU would get."""
    return mock.patch.object(folding, "_in_long_lanes", folding._in_short_lanes)


def quick_jit(function):
    """`jax.jit` without LLVM's optimiser, for a program that runs once. XLA's own passes stay."""
    return jax.jit(function, compiler_options={"xla_backend_optimization_level": 0})


def as_users_compile():
    """The environment, less the compiler flags that make the tests quicker."""
    return {name: value for name, value in os.environ.items() if name != "XLA_FLAGS"}
