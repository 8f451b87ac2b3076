"""The paper's model against its closed forms, scipy and finite differences."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import signal

import phaserjax
from helpers import FS, guitar, noise
from phaserjax import reference
from phaserjax.cores.all_pass import cascade
from phaserjax.dafx23 import fused_frames, oscillator, published
from phaserjax.engines import frames
from phaserjax.engines.framing import Framing
from phaserjax.fitting.recipes.paper_recipe import PaperData, objective_of
from phaserjax.model import network

CFG = phaserjax.Config(sample_rate=FS, recipe="paper", window_seconds=0.02)
apply = jax.jit(phaserjax.paper.apply, static_argnames=("cfg", "damped"))


@pytest.fixture(scope="module")
def params():
    """Values at which no term vanishes."""
    start = jax.jit(phaserjax.paper.init, static_argnums=1)(jax.random.key(1), CFG)
    values = start._replace(
        lfo=oscillator.ComplexOscillator(0.999 * np.exp(0.05j), 0.8 - 0.3j),
        g1=0.9,
        g2=-0.5,
        phi=1.0,
        h1=published.Biquad(np.array([1.1, 0.2, -0.1]), np.array([-0.3, 0.1])),
        h2=published.Biquad(np.array([0.9, -0.1, 0.05]), np.array([0.2, 0.05])),
    )
    return jax.tree.map(lambda x, like: np.asarray(x, like.dtype), values, start)


@given(st.floats(0.002, 0.2), st.integers(1, 20_000), st.integers(1, 2))
def test_frames_cover_every_sample_with_unit_gain(window, length, dft_factor):
    framing, x = Framing.of(window, FS, dft_factor), noise(length)
    assert framing.length % 4 == 0 and framing.dft_length >= dft_factor * framing.length
    pieces = np.fft.irfft(frames.analyse(x, framing))[:, : framing.length] * framing.window
    total = np.zeros((len(pieces) + 3) * framing.hop)
    for m, piece in enumerate(pieces):
        total[m * framing.hop :][: framing.length] += piece
    np.testing.assert_allclose(total[3 * framing.hop :][:length], x, atol=1e-6)


def test_overlap_add_returns_every_sample():
    framing, x = Framing.of(0.04, FS), noise(5_001)
    y = jax.jit(lambda x: frames.synthesise(frames.analyse(x, framing), framing))(x)
    np.testing.assert_allclose(y[: len(x)], x, atol=1e-6)


def test_initial_values_are_the_papers():
    keys = jax.random.split(jax.random.key(0), 500)
    p = jax.device_get(jax.jit(jax.vmap(lambda key: phaserjax.paper.init(key, CFG)))(keys))
    np.testing.assert_allclose(np.abs(p.lfo.z_a), 0.7, rtol=1e-6)
    assert np.std(np.angle(p.lfo.z_a) * FS / 220) == pytest.approx(1, abs=0.1)
    assert [x[0] for x in (p.lfo.z_b, p.g1, p.g2, p.phi)] == pytest.approx([1, 1, 0.01, 0.5])
    assert [k["kernel"].shape[1:] for k in p.mlp["params"].values()] == [
        (1, 8),
        (8, 8),
        (8, 8),
        (8, 1),
    ]


def test_lfo_gradients_are_the_wirtinger_derivatives():
    z_a, z_b, m = 0.95 * np.exp(0.3j), 0.7 + 0.4j, np.arange(20)
    lfo = oscillator.ComplexOscillator(np.complex64(z_a), np.complex64(z_b))
    jacobian = jax.jit(jax.jacrev(lambda lfo: oscillator.run(lfo, 20, damped=True)))(lfo)
    # For a real function JAX returns twice ∂/∂z.
    np.testing.assert_allclose(jacobian.z_a / 2, m * z_b * z_a ** (m - 1) / 2, atol=1e-4)
    np.testing.assert_allclose(jacobian.z_b / 2, z_a**m / 2, atol=1e-5)
    undamped = oscillator.run(lfo, 20, damped=False)
    np.testing.assert_allclose(undamped, (z_b * np.exp(0.3j * m)).real, atol=1e-5)


@pytest.mark.parametrize("stages", [2, 4, 6])
def test_poles_and_zeros_are_the_papers(stages):
    g1, g2, k = 0.8, 0.6, np.arange(stages)
    paths = network.Paths(g1, 1.0, g2)

    def transfer(roots):
        s = (1 + roots) / (1 - roots)  # In units of the break frequency.
        return paths.transfer(cascade.response(np.ones(stages), s / 1j))

    poles = np.exp(2j * np.pi * k / stages) / g2 ** (1 / stages)
    zeros = (g1 / (1 - g1 * g2)) ** (1 / stages) * np.exp(1j * np.pi * (2 * k + 1) / stages)
    assert np.abs(transfer(poles * (1 + 1e-9))).min() > 1e6
    assert np.abs(transfer(zeros)).max() < 1e-9


@pytest.mark.parametrize("stages", [3, 4])
def test_transfer_function_equals_freqz(params, stages):
    framing, tangent = Framing.of(0.02, FS), 0.11
    p, angles = (1 - tangent) / (1 + tangent), 2 * np.pi * framing.bin_hz[:-1] / FS
    a = signal.freqz([p, -1], [1, -p], angles)[1] ** stages
    h1, h2 = (signal.freqz(h.b, [1, *h.a], angles)[1] for h in (params.h1, params.h2))
    expected = h1 * (0.9 + h2 * a / (1 - 0.5 * np.exp(-1j * angles) * h2 * a))
    paths = jax.jit(published.paths, static_argnums=(1, 2))(params, framing, stages)
    stages_gain = cascade.response(np.full(stages, tangent), np.tan(angles / 2))
    found = jax.tree.map(lambda x: np.asarray(x)[:-1], paths).transfer(stages_gain)
    np.testing.assert_allclose(found, expected, atol=1e-4)


def test_gradient_equals_finite_differences(params):
    x, target = noise(4_000), noise(4_000, 1)
    with jax.enable_x64():
        wide = jax.tree.map(lambda p: p.astype(np.result_type(p, np.float64)), params)
        loss = jax.jit(
            lambda p: phaserjax.esr(target, phaserjax.paper.apply(p, x, CFG, damped=True))
        )
        gradient, rng = jax.jit(jax.grad(loss))(wide), np.random.default_rng(0)
        leaves, tree = jax.tree.flatten(wide)
        for i, slope in enumerate(jax.tree.leaves(gradient)):
            way = rng.normal(size=slope.shape) * (1 + 0.7j if np.iscomplexobj(slope) else 1)
            # The delay is held in float32, so its step must be wider.
            h = 1e-3 if leaves[i] is wide.phi else 1e-5
            up, down = (
                loss(
                    tree.unflatten([*leaves[:i], np.asarray(leaves[i] + d * way), *leaves[i + 1 :]])
                )
                for d in (h, -h)
            )
            assert np.sum(slope * way).real == pytest.approx(
                float(up - down) / (2 * h), rel=5e-3, abs=1e-6
            )


@pytest.mark.parametrize("stages", [3, 4])
@pytest.mark.slow
def test_the_tuned_step_equals_the_plain_equations(params, stages):
    cfg = phaserjax.Config(sample_rate=FS, window_seconds=0.02, stages=stages)
    x, target, objective = noise(30_000), noise(30_000, 1), objective_of(cfg)
    data = PaperData(fused_frames.grouped_spectra(x, objective.framing), target)
    assert len(data.spectra.real) > 1

    def plain(p):
        return phaserjax.esr(target, phaserjax.paper.apply(p, x, cfg, damped=True))

    tuned = jax.jit(jax.value_and_grad(objective.loss))(params, data)
    for a, b in zip(*map(jax.tree.leaves, (tuned, jax.jit(jax.value_and_grad(plain))(params)))):
        np.testing.assert_allclose(a, b, atol=2e-3 * np.abs(b).max() + 1e-6)


@pytest.mark.parametrize("angle", [0.05, -0.05])
def test_the_physical_model_sounds_like_its_parameters(params, angle):
    params = params._replace(lfo=params.lfo._replace(z_a=np.complex64(0.999 * np.exp(1j * angle))))
    x, model = guitar(1), phaserjax.paper.to_phaser(params, CFG)
    assert model.rate_hz == pytest.approx(0.05 * FS / 220 / (2 * np.pi))
    expected = apply(params, x, CFG)
    assert phaserjax.esr(expected, phaserjax.render(model, x)) < 1e-5
    assert phaserjax.esr(expected, phaserjax.render(model, x, window_seconds=0.04)) < 0.02
    assert phaserjax.esr(expected, phaserjax.render(model, x, engine="samples")) < 0.02


def test_a_folded_wave_is_reported_at_its_true_rate(params):
    layers = jax.tree.map(np.zeros_like, params.mlp["params"])
    layers["Dense_0"]["kernel"][0, :2], layers["Dense_0"]["bias"][:2] = (1, -1), 1  # Even.
    for name in ("Dense_1", "Dense_2", "Dense_3"):
        layers[name]["kernel"][:2, 0] = 0.4
    model = phaserjax.paper.to_phaser(params._replace(mlp={"params": layers}), CFG)
    assert model.rate_hz == pytest.approx(2 * 0.05 * FS / 220 / (2 * np.pi))


def test_apply_maps_over_a_batch(params):
    batch = jnp.stack([guitar(1), noise(FS)])
    both = jax.jit(jax.vmap(lambda x: phaserjax.paper.apply(params, x, CFG)))(batch)
    np.testing.assert_allclose(both[0], apply(params, guitar(1), CFG), atol=1e-5)


def test_the_reference_phaser_equals_lfilter():
    x, p = noise(3_000), (1 - np.tan(4_000 / FS / 2)) / (1 + np.tan(4_000 / FS / 2))
    top, bottom = np.poly1d([p, -1]) ** 4, np.poly1d([1, -p]) ** 4
    expected = x + signal.lfilter(top.c, np.r_[bottom.c, 0] - 0.7 * np.r_[0, top.c], x)
    assert phaserjax.esr(expected, reference.digital_phaser(x, FS, 4_000.0)) < 1e-10


def test_the_reference_phaser_decays_in_38_ms():
    response = reference.digital_phaser(signal.unit_impulse(4_000), FS, 4_000.0)
    envelope_db = 20 * np.log10(np.abs(response[600:3_000]).reshape(-1, 200).max(1))
    per_second = np.polyfit(np.arange(12) * 200 / FS, envelope_db, 1)[0]
    assert -60 / per_second == pytest.approx(0.038, abs=0.003)


def test_the_chirp_train_is_flat_and_repeats_every_30_ms():
    x = phaserjax.chirp_train(0.3)
    np.testing.assert_allclose(x[5 * 1_323 : 6 * 1_323], x[6 * 1_323 : 7 * 1_323], atol=1e-6)
    np.testing.assert_allclose(np.abs(np.fft.rfft(x[5 * 1_323 : 6 * 1_323])), 1, atol=1e-4)
