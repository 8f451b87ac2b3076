"""The analog form, swept sections, a tube tremolo and a chain: against oracles, in each engine."""

import dataclasses

import jax
import numpy as np
import pytest
import soxr
from scipy import signal

import phaserjax
from helpers import (
    FS,
    SAMPLES,
    as_on_an_accelerator,
    click,
    guitar,
    model_of,
    noise,
    rising,
    streamed,
    tone,
    wider_kinds,
)
from phaserjax.cores.biquads.series import Laws
from phaserjax.cores.gain.tremolo import Tube
from phaserjax.model.chain import Cabinet, Chain, Drive, LevelLfo
from phaserjax.nn import Layer
from support import textbook_chains
from support.textbook_pedals import Lfo, Tremolo

KINDS = wider_kinds()
each_kind = pytest.mark.parametrize("name", KINDS)
LFO = {"sample_rate": FS, "rate_hz": 1.0, "phase": 0.2}


def spectrum(model):
    return np.fft.rfft(phaserjax.render(model, signal.unit_impulse(2**13)))


def test_the_analog_form_is_the_analog_circuit_to_20_khz_and_the_digital_one_is_not():
    digital = model_of().with_sweep(np.array([3_000.0])).with_knobs(feedback=0.7)
    analog, hz = dataclasses.replace(digital, analog=True), np.fft.rfftfreq(2**13, 1 / FS)
    stages = ((3_000 - 1j * hz) / (3_000 + 1j * hz)) ** 4
    circuit, heard = 0.5 + 0.5 * stages / (1 - 0.7 * stages), hz < 20_000

    def error(model, late):
        gains = spectrum(model) * np.exp(2j * np.pi * hz / FS * late)
        return np.mean(np.abs(gains - circuit)[heard] ** 2) / np.mean(np.abs(circuit[heard]) ** 2)

    assert error(analog, late=3) < 0.01 and error(digital, late=0) > 0.1


@each_kind
def test_response_is_that_of_a_still_model(name):
    model = dataclasses.replace(KINDS[name], loop_delay_samples=0.0).with_knobs(rate_hz=0)
    if model.chain:
        model = model.with_knobs(drive_before=0, drive_after=0, tremolo=0)
    model = model.with_knobs(drive=0) if "drive" in model.knobs else model
    hz = np.fft.rfftfreq(2**13, 1 / FS)
    np.testing.assert_allclose(model.response(hz, model.phase)[5:], spectrum(model)[5:], atol=0.02)


def test_all_pass_sections_equal_the_textbook():
    pedal = textbook_chains.Resonances(Lfo(), (300.0, 900.0), octaves=1.5, q=2.0)
    rows = np.array([[1, 1, 0, 0.25, 0, 0, 1, -1, 1], [3, 1, 0, 0.25, 0, 0, 1, -1, 1]], float)
    sweep_hz = 300 * 2 ** rising(0, 1.5)
    model = phaserjax.Biquads(**LFO, sweep_hz=sweep_hz, reference_hz=500.0, sections=Laws(*rows.T))
    assert phaserjax.esr(pedal(guitar(0.5), FS), phaserjax.render(model, guitar(0.5))) < 1e-6


def test_resonant_sections_in_a_loop_die_away_at_full_feedback():
    model = KINDS["sections"]
    sharp = model.sections._replace(
        damping=np.array([0.05, 0.1]), band=np.zeros(2), low=np.full(2, 3.0)
    )
    for feedback in (-0.98, 0.98):
        loud = dataclasses.replace(model, sections=sharp).with_knobs(feedback=feedback)
        y = phaserjax.render(loud, np.r_[noise(5_000), np.zeros(FS)])
        assert np.std(y[-5_000:]) < 1e-3 * np.std(y[:5_000])


def test_a_tube_is_tanh_about_its_bias():
    bias, x = -0.8, noise(2_000)
    level, tube = np.array([1 / np.cosh(bias) ** 2]), Tube(9.0, np.tanh(bias))
    y = phaserjax.render(phaserjax.Tremolo(**LFO, sweep_level=level, tube=tube), x)
    assert phaserjax.esr((np.tanh(9 * x + bias) - np.tanh(bias)) / 9, y) < 1e-8


def test_a_chain_is_its_parts_in_order_and_each_can_be_switched_off():
    x, taps = guitar(0.5), signal.firwin(40, 0.2)
    tremolo = LevelLfo(5.0, 0.2, rising(1.0, 0.3, 1_024))
    chain = Chain(Drive(20.0, 0.3), tremolo, Drive(5.0, hardness=12.0), Cabinet(taps))
    model = dataclasses.replace(model_of(), chain=chain)
    y = phaserjax.render(model_of(), (np.tanh(20 * x + 0.3) - np.tanh(0.3)) / 20)
    y = signal.lfilter(taps, 1, np.clip(Tremolo().play(y, FS), -0.2, 0.2))
    assert phaserjax.esr(y, phaserjax.render(model, x)) < 1e-6
    assert phaserjax.esr(y / 10, phaserjax.render(model, x, level_db=-20)) < 1e-6
    off = model.with_knobs(drive_before=0, tremolo=0, drive_after=0, cabinet=0)
    assert phaserjax.esr(phaserjax.render(model_of(), x), phaserjax.render(off, x)) < 1e-12


def test_a_hard_drive_clips():
    x = np.linspace(-3, 3, 61)
    np.testing.assert_allclose(Drive(2.0, hardness=12.0).play(x), np.clip(x, -0.5, 0.5), atol=0.012)


@pytest.mark.parametrize("knob", ["drive_before", "tremolo", "cabinet"])
def test_a_part_is_switched_off_in_a_stream_without_a_click(knob):
    model, blocks = KINDS["chain"], np.split(tone(330, 12_800, 0.05), 100)
    assert click(streamed(blocks, [model] * 50 + [model.with_knobs(**{knob: 0})]), 6_400) < 3


@each_kind
@pytest.mark.slow
def test_every_engine_plays_the_same_and_at_another_rate(name):
    model, x = KINDS[name], guitar(0.5)[:6_000]
    expected = phaserjax.render(model, x)
    assert phaserjax.esr(expected, streamed(np.split(x, [1, 100, 5_000]), [model])) < 1e-8
    assert phaserjax.esr(expected, Layer(model)(x)) < 1e-6
    with as_on_an_accelerator():
        assert phaserjax.esr(expected[:2_001], jax.jit(phaserjax.render)(model, x[:2_001])) < 1e-7
    there = soxr.resample(phaserjax.render(model, soxr.resample(x, FS, 48_000), 48_000), 48_000, FS)
    assert phaserjax.esr(expected[:5_900], there[:5_900]) < 0.003


@pytest.mark.parametrize(("name", "knob"), [("sections", "centre_hz"), ("chain", "drive_after")])
def test_a_knobs_gradient_equals_finite_differences(name, knob):
    model, x = KINDS[name], guitar(0.5)[:2_000]
    value = 0.5 * float(model.knob(knob))

    def power(value):
        return (phaserjax.render(model.with_knobs(**{knob: value}), x) ** 2).sum()

    slope = (power(1.01 * value) - power(0.99 * value)) / (0.02 * value)
    assert jax.grad(power)(value) == pytest.approx(slope, rel=0.02)


@each_kind
def test_it_is_stored_and_its_sample_opens(name, tmp_path):
    phaserjax.save(KINDS[name], tmp_path)
    for file in (tmp_path, SAMPLES / f"model-v3/{name}.json"):
        model = phaserjax.load(file)
        assert jax.tree.structure(model) == jax.tree.structure(KINDS[name])
        jax.tree.map(np.testing.assert_allclose, model, KINDS[name])
