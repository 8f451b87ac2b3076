"""Every core against its textbook form, and every form of the engine against the others."""

import dataclasses
import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import soxr
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import signal

import phaserjax
from helpers import (
    FS,
    PEDAL,
    as_on_an_accelerator,
    coloured_model,
    every_kind,
    guitar,
    left,
    model_of,
    noise,
    quick_jit,
    rising,
)
from phaserjax import limits
from phaserjax.cores.all_pass.phaser import Bend
from phaserjax.engines.host import playing
from phaserjax.engines.traced import whole_signal
from phaserjax.model.modulation import EnvelopeCurve
from support import textbook_pedals as textbook
from support import textbook_phaser

KINDS = every_kind()
each_kind = pytest.mark.parametrize("name", KINDS)
LFO = {"sample_rate": FS, "rate_hz": 1.0, "phase": 0.2}


@pytest.mark.parametrize(("least_ms", "feedback"), [(0.1, 0.7), (2.0, -0.8), (36.0, 0.0)])
def test_a_delay_equals_the_textbook(least_ms, feedback):
    sweep_ms = rising(least_ms, least_ms + 3, 2_048)
    model = phaserjax.Delay(**LFO, sweep_ms=sweep_ms, feedback=feedback)
    expected = textbook.Delay(least_ms=least_ms, feedback=feedback).play(guitar(1), FS)
    assert phaserjax.esr(expected, phaserjax.render(model, guitar(1))) < 2e-4  # It reads linearly.


def test_a_still_delay_is_exact_on_a_tone():
    time = np.arange(4_000) / FS
    for ms in (0.01, 0.03, 7.3):
        model = phaserjax.Delay(**LFO, sweep_ms=np.array([ms, ms]), mix=1.0)
        y = phaserjax.render(model, np.sin(2 * np.pi * 500 * time))
        np.testing.assert_allclose(
            y[500:], np.sin(2 * np.pi * 500 * (time - ms / 1e3))[500:], atol=1e-3
        )


def test_a_tremolo_equals_the_textbook():
    model = phaserjax.Tremolo(**LFO, sweep_level=rising(1.0, 0.3))
    expected = textbook.Tremolo(textbook.Lfo()).play(guitar(1), FS)
    assert phaserjax.esr(expected, phaserjax.render(model, guitar(1))) < 1e-8


def test_a_still_wah_is_scipys_filter():
    model = phaserjax.Wah(**LFO, sweep_hz=np.array([900.0]), resonance=5.0, low=0.4, high=-0.2)
    w = 2 * FS * np.tan(np.pi * 900 / FS)
    expected = signal.lfilter(
        *signal.bilinear([-0.2, w / 5, 0.4 * w**2], [1, w / 5, w**2], FS), noise(5_000)
    )
    assert phaserjax.esr(expected, phaserjax.render(model, noise(5_000))) < 1e-9


def test_an_envelope_equals_the_textbook_follower():
    follower, level = textbook.Follower(), np.linspace(0, 1, 512) ** 2
    envelope = EnvelopeCurve(*follower[:2], 0.0, 1.0, 1.0, level / (level + follower.half_level))
    model = phaserjax.Tremolo(**LFO, sweep_level=np.zeros(1), envelope=envelope)
    x = guitar(1)
    assert phaserjax.esr(x * follower.at(x, FS), phaserjax.render(model, x)) < 1e-8


def test_jfet_stages_equal_the_textbook_and_no_drive_is_linear():
    pedal, x = textbook.AnalogPhaser(jfet_hz=2_000), guitar(1)
    sweep_hz = 250 * 2 ** rising(0, 2.5)
    model = phaserjax.Phaser(
        **LFO, sweep_hz=sweep_hz, stage_ratios=np.ones(4), bend=Bend(2e3, 120.0)
    )
    bent, linear = pedal.play(x, FS), pedal._replace(jfet_hz=0).play(x, FS)
    assert phaserjax.esr(bent, phaserjax.render(model, x)) < 0.01 * phaserjax.esr(bent, linear)
    assert phaserjax.esr(linear, phaserjax.render(model.with_knobs(drive=0), x)) < 1e-5
    with pytest.warns(phaserjax.PhaserWarning, match="leaves out"):
        assert phaserjax.esr(linear, phaserjax.render(model, x, engine="frames")) < 0.01


@pytest.mark.parametrize("name", ["flanger", "tremolo"])
def test_response_is_that_of_a_still_model(name):
    model = dataclasses.replace(KINDS[name].with_knobs(rate_hz=0), second_lfo=None)
    hz = np.fft.rfftfreq(2**14, 1 / FS)[1:1_000]
    measured = np.fft.rfft(left(phaserjax.render(model, signal.unit_impulse(2**14))))[1:1_000]
    np.testing.assert_allclose(model.response(hz, model.phase), measured, atol=0.01)


@each_kind
def test_a_kernel_keeps_its_promises_on_a_random_state(name):
    """It tells the loop how its output will follow, and says truly whether it is linear."""
    model, rng = KINDS[name], np.random.default_rng(0)
    kernel, constants = model.kernel(FS), tuple(map(np.float32, model.constants(FS)))
    position = np.float32(model.position_of(model.sweep).min())  # A vibrato's is under one sample.

    @quick_jit
    def step(rows, x):
        told = []
        coefficients = kernel.coefficients(constants, [jnp.asarray(position)])
        fixed, state = kernel.fixed(constants), kernel.unpack(rows)
        state, y = kernel.step(fixed, state, coefficients, lambda *a: told.append(a) or x)
        return jnp.concatenate([y[None], *kernel.pack(state)]), told[-1][0] * x + told[-1][1]

    rows, x = rng.normal(0, 0.3, kernel.state_size).astype("f"), np.float32(0.2)
    (after, promised), (doubled, _) = jax.device_get((step(rows, x), step(2 * rows, 2 * x)))
    assert abs(after[0]) > 1e-3 and not np.array_equal(after, np.r_[0, rows])
    assert not model.HAS_FEEDBACK or after[0] == pytest.approx(promised, abs=1e-6)
    assert np.allclose(doubled, 2 * after, atol=1e-6) == kernel.is_linear


@each_kind
def test_stream_and_jit_equal_render(name):
    model, x = KINDS[name], guitar(1)[:9_000]
    expected = phaserjax.render(model, np.c_[x, x])
    state, blocks = phaserjax.stream_init(model, channels=2), []
    for block in np.split(np.array([x, x]), [1, 100, 5_000], axis=1):
        state, output = phaserjax.stream(model, state, block)
        blocks.append(output)
    assert phaserjax.esr(expected.T, np.hstack(blocks)) < 1e-8
    assert (
        phaserjax.esr(expected[:, 0], quick_jit(lambda m, x: whole_signal.run(m, x, FS))(model, x))
        < 1e-7
    )


@pytest.mark.slow
@each_kind
def test_long_audio_in_lanes_equals_the_plain_loop(name):
    model, x = KINDS[name], np.resize(guitar(2), playing.LONG_BLOCK + 999)
    state, pieces = phaserjax.stream_init(model), []
    for block in np.array_split(x, 3):
        state, output = phaserjax.stream(model, state, block)
        pieces.append(output)
    assert phaserjax.esr(np.concatenate(pieces), left(phaserjax.render(model, x))) < 1e-6


def gradient_case(name):
    """A model, its input, and a loss of both that also gives the output."""
    model = dataclasses.replace((KINDS | {"phaser": coloured_model()})[name], stereo_inverted=False)
    x = guitar(2)[: 66_001 if name == "phaser" else 3_000]  # The longer is folded into lanes.
    if name == "vibrato":  # Off the bounds and corners, where a difference is one-sided.
        taken = ("tone", "loss_per_ms", "short_loss_ms", "loop", "loop_delay_samples")
        taken = {field: getattr(KINDS["flanger"], field) for field in taken}
        model = dataclasses.replace(model, sweep_ms=model.sweep_ms + 0.1, **taken)
    target = np.roll(x, 3)

    def loss(model, x):
        y = phaserjax.render(model, x)
        return phaserjax.esr(target, y), y

    return model, x, loss


@functools.cache
def gradient_on_a_cpu(name):
    model, x, loss = gradient_case(name)
    return quick_jit(jax.grad(loss, (0, 1), has_aux=True))(model, x)


@pytest.mark.slow
@pytest.mark.parametrize("name", [*KINDS, "phaser"])
def test_gradients_equal_finite_differences(name):
    (model, x, loss), rng = gradient_case(name), np.random.default_rng(0)
    leaves, tree = jax.tree.flatten((model, x))
    step, share, floor = (3e-4, 0.03, 2e-6) if name == "phaser" else (3e-4, 0.05, 5e-6)
    for i, (leaf, slope) in enumerate(zip(leaves, jax.tree.leaves(gradient_on_a_cpu(name)[0]))):
        size = np.where(leaf, np.abs(leaf), 1)  # A step of 0 would check nothing.
        way = step * size * rng.uniform(0.5, 1, np.shape(leaf))
        up, down = (
            loss(*tree.unflatten([*leaves[:i], leaf + d, *leaves[i + 1 :]]))[0] for d in (way, -way)
        )
        assert np.sum(np.asarray(slope) * way) == pytest.approx(
            (up - down) / 2, rel=share, abs=floor
        ), i


@pytest.mark.slow
@pytest.mark.parametrize("name", ["phaser", "bent phaser"])
def test_the_accelerators_form_has_the_cpus_audio_and_gradients(name):
    """Those are linear and not, and the second has an envelope. A delay has one form for both."""
    (model, x, loss), (expected, audio) = gradient_case(name), gradient_on_a_cpu(name)
    with as_on_an_accelerator():
        slopes, y = quick_jit(jax.grad(loss, (0, 1), has_aux=True))(model, x)
    assert phaserjax.esr(audio, y) < 1e-9 and phaserjax.esr(loss(model, x)[1], y) < 1e-6
    for i, (a, b) in enumerate(zip(*map(jax.tree.leaves, jax.device_get((expected, slopes))))):
        assert np.linalg.norm(a - b) <= 2e-3 * np.linalg.norm(a) + 1e-6, i


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "knobs"),
    [
        ("wah", [{}, {"attack_seconds": 0, "release_seconds": 5}, {"release_seconds": 0}]),
        ("bent phaser", [{"drive": 4}]),
    ],
)
def test_the_accelerators_form_settles_at_hard_settings(name, knobs):
    """On the last, Newton's method diverges."""
    x, play = guitar(1)[: FS // 2], jax.jit(lambda model, x: phaserjax.render(model, x))
    for model in (KINDS[name].with_knobs(**each) for each in knobs):
        with as_on_an_accelerator():
            assert phaserjax.esr(phaserjax.render(model, x), play(model, x)) < 1e-6


@pytest.mark.parametrize("name", ["flanger", "wah", "bent phaser"])
@settings(max_examples=25)
@given(st.data())
def test_any_knobs_stay_bounded_20_db_over_full_scale_and_die_away(name, data):
    model = KINDS[name]
    knobs = {
        knob: data.draw(st.sampled_from(limits.KNOBS[knob]) | st.floats(*limits.KNOBS[knob]))
        for knob in model.knobs
        if knob != "level_db"
    }
    period = data.draw(st.sampled_from([2, 30, 400]))
    square = np.where(np.arange(8_000) % period < period / 2, 10.0, -10.0)
    x = np.r_[square, np.clip(100 * noise(8_000), -10, 10), np.zeros(FS)]
    # A loop of 0.98 may ring up fiftyfold, and the filters and the gain add to that.
    y = np.abs(phaserjax.render(model.with_knobs(**knobs), x))
    assert y.max() < 2_000 and y[-FS // 10 :].max() <= 0.7 * y.max()


@pytest.mark.parametrize("name", ["flanger", "wah", "bent phaser"])
def test_another_sample_rate_sounds_the_same(name):
    there = phaserjax.render(KINDS[name], soxr.resample(guitar(1), FS, 96_000), 96_000)
    assert (
        phaserjax.esr(phaserjax.render(KINDS[name], guitar(1)), soxr.resample(there, 96_000, FS))
        < 2e-3
    )


def test_a_delays_knobs_turn_it_as_they_turn_the_textbooks():
    model = phaserjax.Delay(**LFO, sweep_ms=rising(1.0, 4.0, 2_048)).with_knobs(
        depth=0.5, centre_ms=5
    )
    expected = textbook.Delay(least_ms=3.5, width_ms=3.0).play(guitar(1), FS)
    assert phaserjax.esr(expected, phaserjax.render(model, guitar(1))) < 5e-5


def test_a_delay_glides_to_a_new_centre_without_a_click():
    model, x = KINDS["vibrato"], 0.5 * np.sin(2 * np.pi * 220 * np.arange(8_000) / FS)
    state, first = phaserjax.stream(model, phaserjax.stream_init(model), x[:4_030])
    second = phaserjax.stream(model.with_knobs(centre_ms=3), state, x[4_030:])[1]
    assert np.abs(np.diff(np.r_[first, second][2_000:], 2)).max() < 0.005


def test_a_knob_or_engine_that_does_not_apply_lists_those_that_do():
    with pytest.raises(
        phaserjax.PhaserError, match=r"no knob feedback.*rate_hz, phase, depth, mix"
    ):
        KINDS["tremolo"].with_knobs(feedback=0.5)
    with pytest.raises(phaserjax.PhaserError, match=r"no knob rate_hz.*sensitivity"):
        KINDS["wah"].with_knobs(rate_hz=1)
    with pytest.raises(phaserjax.PhaserError, match=r"frames engine cannot.*samples"):
        phaserjax.render(KINDS["flanger"], noise(99), engine="frames")


@pytest.mark.slow
def test_your_own_control_replaces_the_modulation_and_has_a_gradient():
    x, other = guitar(1)[:4_000], PEDAL._replace(rate_hz=7, phase=0)
    control = 800 * 2 ** (-1.25 * np.cos(2 * np.pi * 7 * np.arange(len(x)) / FS))
    expected = textbook_phaser.play(other, x, FS)
    assert phaserjax.esr(expected, phaserjax.render(model_of(), x, control=control)) < 1e-6

    def loss(factor):
        return phaserjax.esr(expected, phaserjax.render(model_of(), x, control=factor * control))

    assert quick_jit(jax.grad(loss))(jnp.float32(1.1)) == pytest.approx(
        (loss(1.101) - loss(1.099)) / 0.002, rel=0.01
    )
    for bad, words in (
        (control[1:], "each sample"),
        (-control, "break frequency"),
        ("fast", "not an array"),
    ):
        with pytest.raises(phaserjax.PhaserError, match=words):
            phaserjax.render(model_of(), x, control=bad)
