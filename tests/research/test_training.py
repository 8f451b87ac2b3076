"""A user's own loss and optimiser, random pedals, safe steps, and PyTorch."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from flax import nnx

import phaserjax
from helpers import FS, PEDAL, guitar, model_of, noise
from phaserjax import blocks, metrics, nn
from phaserjax.fitting.recipes import paper_recipe
from phaserjax.fitting.running import train
from support.textbook_pedals import Delay, Lfo
from support.textbook_phaser import play

DRY = guitar(1)


@pytest.mark.slow
def test_a_start_is_trained_with_its_own_loss_and_resumes_only_with_that(tmp_path):
    wet, start = (
        0.5 * DRY * (1 - 0.7 * Lfo(5.0).at(len(DRY), FS)),
        blocks.Gain(blocks.Lfo(4.0, 0.2, 0.4)),
    )
    cfg = phaserjax.Config(sample_rate=FS, seeds=2, steps=150)
    own = {"start": start, "loss": metrics.mae, "checkpoint_dir": tmp_path}
    result = phaserjax.fit(DRY, wet, cfg, optimizer=optax.adam(0.02), **own)
    assert result.esr < 1e-3 and len(result.seed_models) == 2
    for seed, model in zip(result.seeds, result.seed_models):
        output = phaserjax.render(model, DRY)
        assert seed.esr == pytest.approx(phaserjax.esr(wet, output), rel=0.05)
        assert metrics.mae(wet, output) < seed.history[0] / 10
    with pytest.raises(phaserjax.PhaserError, match="another loss or optimizer"):
        phaserjax.fit(DRY, wet, cfg, optimizer=optax.adam(0.03), **own)


@pytest.mark.slow
def test_the_paper_recipe_uses_the_loss_and_the_optimiser_that_it_is_given():
    cfg = phaserjax.Config(sample_rate=FS, recipe="paper", seeds=2, steps=3)
    x = DRY[: FS // 2]

    def loss(target, estimate):
        return 7 + metrics.mae(target, estimate)

    result = phaserjax.fit(x, play(PEDAL, x, FS), cfg, loss=loss, optimizer=optax.sgd(0.0))
    for seed in result.seeds:
        assert 7 < seed.history[0] == seed.history[-1] < 7.1 and seed.esr < 5
    assert len({model.rate_hz for model in result.seed_models}) == 2


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ({"loss": metrics.mae}, "pass that model as start"),
        ({"start": model_of(), "optimizer": "adam"}, "optax.adam"),
        ({"start": model_of(), "loss": lambda a, b: np.abs(a - b).mean()}, "jax.numpy"),
        ({"start": model_of(), "loss": lambda a, b: a - b}, "their mean"),
    ],
)
def test_a_bad_loss_or_optimiser_is_named(arguments, words):
    with pytest.raises(phaserjax.PhaserError, match=words):
        phaserjax.fit(DRY, play(PEDAL, DRY, FS), phaserjax.Config(sample_rate=FS), **arguments)


def test_patience_waits_for_a_seed_that_has_not_locked():
    class Flat:
        is_brief = True

        def loss(self, params, data):
            return 0.5 + 0 * params

        score = loss

    cfg = phaserjax.Config(sample_rate=FS, steps=200, learning_rate=0.1, patience=25)
    arguments = Flat(), np.zeros(1, np.float32), np.zeros(1), cfg
    assert train.train(*arguments, train.Job()).losses.shape[1] < 200
    assert train.train(*arguments, train.Job(), lost_score=0.25).losses.shape[1] == 200


def test_a_seed_has_not_locked_until_it_beats_a_fixed_filter():
    """A gain of 1 + m·sin leaves m²/2 of 1 + m²/2 to any fixed filter, however small m is."""
    x = noise(2 * FS)
    for depth in (0.1, 0.8):
        wet = x * (1 + depth * np.sin(2 * np.pi * 5 * np.arange(len(x)) / FS, dtype=np.float32))
        left = depth**2 / (2 + depth**2)
        assert paper_recipe.unlocked_esr(x, wet) == pytest.approx(left / 2, rel=0.1)


@pytest.mark.slow
def test_split_adam_moves_the_rate_at_its_full_pace_and_resumes_only_as_that(tmp_path):
    """Adam's first step is the learning rate itself: here in each part of z_a, near 0.7."""
    x, rates = DRY[: FS // 2], {}
    for kind in ("joint", "split"):
        cfg = phaserjax.Config(sample_rate=FS, recipe="paper", seeds=1, steps=1, complex_adam=kind)
        framing = paper_recipe.objective_of(cfg).framing
        before = complex(paper_recipe.initial_seeds(cfg).lfo.z_a[0])
        result = phaserjax.fit(x, play(PEDAL, x, FS), cfg, checkpoint_dir=tmp_path / kind)
        rates[kind] = result.model.rate_hz
    corners = [before + 1e-3 * complex(re, im) for re in (-1, 1) for im in (-1, 1)]
    expected = np.abs(np.angle(corners)) / (2 * np.pi) * framing.frame_rate_hz
    assert np.abs(expected - rates["split"]).min() < 1e-5 < np.abs(expected - rates["joint"]).min()
    with pytest.raises(phaserjax.PhaserError, match="another complex_adam"):
        phaserjax.fit(x, play(PEDAL, x, FS), cfg, checkpoint_dir=tmp_path / "joint")
    usual = phaserjax.Config(sample_rate=FS, recipe="paper", seeds=1, steps=1)
    for folder, kind in ("joint", "joint"), ("new", "split"):
        result = phaserjax.fit(x, play(PEDAL, x, FS), usual, checkpoint_dir=tmp_path / folder)
        assert (result.config.complex_adam, result.model.rate_hz) == (kind, rates[kind])


def test_split_adam_is_refused_where_it_would_do_nothing():
    with pytest.raises(phaserjax.PhaserError, match="set recipe to paper"):
        phaserjax.Config(sample_rate=FS, complex_adam="split")
    cfg = phaserjax.Config(sample_rate=FS, recipe="paper", complex_adam="split")
    with pytest.raises(phaserjax.PhaserError, match="Drop complex_adam"):
        phaserjax.fit(DRY, play(PEDAL, DRY, FS), cfg, optimizer=optax.sgd(0.1))


def test_a_random_pedal_sounds_as_its_labels_say():
    ranges = {"low": (1, 2), "high": (4, 5), "shapes": ("sine", "triangle")}
    for seed in range(3):
        model, own = phaserjax.random_pedal(jax.random.key(seed), "flanger", **ranges)
        lfo = Lfo(own["rate_hz"], own["phase"], ranges["shapes"][own["shape"]])
        textbook = Delay(lfo, own["low"], own["high"] - own["low"], own["feedback"], own["mix"])
        assert 1 <= own["low"] <= 2 and 4 <= own["high"] <= 5
        assert phaserjax.esr(textbook.play(DRY, FS), phaserjax.render(model, DRY)) < 1e-3


def test_a_random_pedal_s_labels_are_within_what_its_sample_rate_plays():
    draw = jax.vmap(lambda key: phaserjax.random_pedal(key, sample_rate=8_000)[1]["high"])
    assert 3_500 < draw(jax.random.split(jax.random.key(0), 50)).max() <= 0.49 * 8_000
    with pytest.raises(phaserjax.PhaserError, match="3920"):
        phaserjax.random_pedal(jax.random.key(0), sample_rate=8_000, high=5_000)


def test_random_pedals_are_drawn_under_jit_and_vmap_for_one_structure():
    keys = jax.random.split(jax.random.key(0), 50)
    models, labels = jax.jit(jax.vmap(lambda key: phaserjax.random_pedal(key, stages=6)))(keys)
    assert models.stage_ratios.shape == (50, 6) and set(labels["shape"].tolist()) == {0, 1}
    np.testing.assert_allclose(models.sweep_hz.min(1), labels["low"], rtol=1e-4)
    assert phaserjax.random_pedal(keys[3], stages=6)[0].rate_hz == pytest.approx(
        labels["rate_hz"][3]
    )
    assert {phaserjax.random_pedal(key, stages=(2, 8))[0].stages for key in keys[:6]} == {2, 8}
    with pytest.raises(phaserjax.PhaserError, match="one number"):
        jax.jit(lambda key: phaserjax.random_pedal(key, stages=(2, 8)))(keys[0])
    with pytest.raises(phaserjax.PhaserError, match="feedback"):
        phaserjax.random_pedal(keys[0], "tremolo", feedback=(0, 0.5))


@pytest.mark.parametrize("preset", ["small-stone-colour", "bf-2"])
def test_a_scaled_step_of_adam_leaves_a_fitted_model_close(preset):
    layer, rng = nn.Layer(preset), np.random.default_rng(0)
    params = nnx.state(layer, nnx.Param)
    optimiser = optax.chain(optax.adam(0.01), nn.scale_steps())
    gradient = jax.tree.map(lambda x: jnp.float32(rng.normal(size=x.shape)), params)
    steps = optimiser.update(gradient, optimiser.init(params))[0]
    nnx.update(layer, optax.apply_updates(params, steps))
    before, after = (
        phaserjax.render(m, guitar(3)) for m in (phaserjax.load(preset), layer.to_model())
    )
    assert 0 < phaserjax.esr(before, after) < 0.005
    assert layer.knob("mix") == pytest.approx(layer.to_model().mix, rel=1e-5)


@pytest.mark.slow
def test_a_torch_module_has_the_layers_gradients():
    torch = pytest.importorskip("torch")
    model, x, mix = (
        phaserjax.Tremolo.typical("tremolo", FS),
        noise(2_000).reshape(2, -1),
        np.float32([0.3, 0.8]),
    )
    module, tensors = (
        phaserjax.torch.Module(model),
        [torch.tensor(a, requires_grad=True) for a in (x, mix)],
    )
    module(tensors[0], mix=tensors[1], depth=1.2).square().sum().backward()

    def loss(layer, x, mix):
        return (layer(x, mix=mix, depth=1.2) ** 2).sum()

    by_layer, *by_inputs = nnx.jit(nnx.grad(loss, argnums=(0, 1, 2)))(nn.Layer(model), x, mix)
    pairs = [
        *zip(tensors, by_inputs),
        *((p, by_layer["values"][k][...]) for k, p in module.values.items()),
    ]
    for tensor, expected in pairs:
        np.testing.assert_allclose(tensor.grad, expected, rtol=1e-3, atol=1e-5)
    torch.optim.Adam(module.parameter_groups(0.01)).step()
    assert abs(module.to_model().phase) == pytest.approx(0.01 * 0.02, rel=1e-2)
    with pytest.warns(phaserjax.PhaserWarning, match="gradient stops here"):
        phaserjax.render(model, tensors[0][0])
