"""Pedals as Flax layers."""

import os
import re
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from flax import nnx

import phaserjax
from helpers import FS, PEDAL, ROOT, every_kind, guitar, model_of, noise
from phaserjax import registry
from phaserjax.model import stability
from phaserjax.nn import Layer
from support.textbook_phaser import play

X = guitar(1)[:6_000]
call = nnx.jit(lambda layer, x, **named: layer(x, **named))


@pytest.mark.parametrize("name", [*every_kind(), "small-stone", "bf-2", "supervibe"])
def test_a_model_comes_back_from_a_layer_and_saves(name, tmp_path):
    model = every_kind().get(name) or phaserjax.load(name)
    phaserjax.save(Layer(model if name in every_kind() else name).to_model(), tmp_path)
    assert (
        phaserjax.esr(phaserjax.render(model, X), phaserjax.render(phaserjax.load(tmp_path), X))
        < 1e-6
    )


@pytest.mark.slow
@pytest.mark.parametrize("name", ["flanger", "bent phaser"])
def test_each_example_has_its_own_knobs(name):
    model, batch = Layer(every_kind()[name]).to_model(), np.array([X, X[::-1]])
    knobs = {"phase": np.array([0.1, 0.6]), "mix": np.array([0.9, 0.3])}
    y = call(Layer(model), batch, depth=0.8, **knobs)
    for i, x in enumerate(batch):
        turned = model.with_knobs(depth=0.8, **{knob: value[i] for knob, value in knobs.items()})
        assert phaserjax.esr(phaserjax.render(turned, x), y[i]) < 1e-6


@pytest.mark.slow
def test_a_control_signal_and_nnx_vmap():
    control = np.array([np.geomspace(200, 3_000, len(X)), np.full(len(X), 500)])
    y = nnx.vmap(lambda layer, c: layer(X, control=c), in_axes=(None, 0))(
        Layer(model_of()), control
    )
    for row, c in zip(y, control):
        assert phaserjax.esr(phaserjax.render(model_of(), X, control=c), row) < 1e-6


def test_a_wrong_shape_is_named():
    for named in ({"mix": np.ones(3)}, {"control": np.ones(5)}):
        with pytest.raises(phaserjax.PhaserError, match=next(iter(named))):
            Layer("small-stone")(np.array([X, X]), **named)


@pytest.mark.parametrize("effect", registry.EFFECTS)
def test_no_value_of_the_parameters_is_unstable(effect):
    layer, rng = Layer.fresh(effect, rngs=nnx.Rngs(0)), np.random.default_rng(0)
    assert layer.to_model().effect == effect
    assert layer.to_model().rate_hz != Layer.fresh(effect, rngs=nnx.Rngs(1)).to_model().rate_hz
    for spread in (1, 10, 1e6):
        params = nnx.state(layer, nnx.Param)
        nnx.update(layer, jax.tree.map(lambda x, s=spread: rng.normal(0, s, x.shape), params))
        model = layer.to_model()
        y = phaserjax.render(model, np.tile(noise(FS // 2), 4)).reshape(2, -1).astype(float)
        assert stability.instability(model) is None and y[1].std() < 30 * y[0].std() + 1e-20


@pytest.mark.slow
def test_plain_adam_learns_a_pedals_settings():
    x = guitar(1)[None, :16_000]
    y = play(PEDAL._replace(feedback=-0.3, mix=0.4, centre_hz=1_000), x[0], FS)
    layer = Layer(model_of())
    optimizer = nnx.Optimizer(layer, optax.adam(0.02), wrt=nnx.Param)

    @nnx.jit
    def step(layer, optimizer):
        loss, gradient = nnx.value_and_grad(lambda layer: phaserjax.esr(y, layer(x)))(layer)
        optimizer.update(layer, gradient)
        return loss

    losses = jnp.array([step(layer, optimizer) for _ in range(150)])
    assert losses[-1] < 0.02 * losses[0]


@pytest.mark.slow
@pytest.mark.parametrize("axes", ["Auto", "Explicit"])
def test_a_batch_is_sharded_over_devices(axes):
    code = f"""if 1:
        import jax, numpy as np, phaserjax
        from flax import nnx
        mesh = jax.make_mesh((2,), ("batch",), (jax.sharding.AxisType.{axes},))
        jax.set_mesh(mesh)
        by_batch = jax.NamedSharding(mesh, jax.P("batch"))
        x = np.random.default_rng(0).normal(0, 0.1, (4, 30_000)).astype("f")
        play = nnx.jit(lambda layer, x: layer(x, mix=np.full(4, 0.5)))
        y = play(phaserjax.nn.Layer("small-stone"), jax.device_put(x, by_batch))
        assert y.sharding.is_equivalent_to(by_batch, 2), y.sharding
        expected = phaserjax.render(phaserjax.load("small-stone").with_knobs(mix=0.5), x)
        print(phaserjax.esr(expected, np.asarray(y)))
    """
    environment = os.environ | {"JAX_NUM_CPU_DEVICES": "2"}
    assert float(subprocess.check_output([sys.executable, "-c", code], env=environment)) < 1e-6


@pytest.mark.slow
def test_the_manuals_examples(pair, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {"x": pair[0], "y": np.tanh(6 * pair[1]) / 4, "fs": FS}
    exec(
        "\n".join(
            re.findall(r"```python\n(.*?)```", (ROOT / "docs/flax.md").read_text("utf-8"), re.S)
        ),
        names,
    )
    assert names["loss"] < 0.1 * names["result"].esr
    augmented = np.asarray(names["augmented"])
    assert augmented.shape == names["batch"].shape and phaserjax.esr(*augmented[:2]) > 0.01
