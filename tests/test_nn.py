"""Pedals as Flax layers."""

import re
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import optax
import orbax.checkpoint as ocp
import pytest
import treescope
from flax import nnx, serialization

import phaserjax
from helpers import (
    FS,
    PEDAL,
    ROOT,
    as_users_compile,
    every_kind,
    guitar,
    model_of,
    noise,
    quick_jit,
)
from phaserjax import registry
from phaserjax.nn import Layer
from support.textbook_phaser import play

X = guitar(1)[:6_000]
call = quick_jit(lambda layer, x, **named: layer(x, **named))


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
    play = nnx.vmap(lambda layer, c: layer(X, control=c), in_axes=(None, 0))
    y = quick_jit(play)(Layer(model_of()), control)
    for row, c in zip(y, control):
        assert phaserjax.esr(phaserjax.render(model_of(), X, control=c), row) < 1e-6


def test_a_wrong_shape_is_named():
    for named in ({"mix": np.ones(3)}, {"control": np.ones(5)}):
        with pytest.raises(phaserjax.PhaserError, match=next(iter(named))):
            Layer("small-stone")(np.array([X, X]), **named)


@pytest.mark.parametrize(
    ("x", "named", "words"),
    [
        (np.c_[X, X], {}, "x.T"),
        (np.array([X, X]), {"mix": np.array([50.0, 0.5])}, "mix has values from 0.5 to 50"),
        (np.array([X, X]), {"rate_hz": np.array([np.nan, 1.0])}, "rate_hz has values from nan"),
        (X, {"control": -np.ones(len(X))}, "break frequency"),
        ("dry.wav", {}, "not audio"),
    ],
)
def test_what_would_give_wrong_audio_is_refused(x, named, words):
    with pytest.raises(phaserjax.PhaserError, match=words):
        Layer("small-stone")(x, **named)


@pytest.mark.slow
def test_a_knob_may_be_a_curve_and_is_clipped_if_traced():
    model, ramp = phaserjax.Tremolo.typical("tremolo", FS), np.linspace(0, 1, len(X))
    y = call(Layer(model), np.array([X, X]), mix=np.array([ramp, 50 + ramp]))
    wet = phaserjax.render(model, X)
    assert phaserjax.esr([X + ramp * (wet - X), wet], y) < 1e-6


def test_a_layer_prints():
    layer = Layer(phaserjax.Tremolo.typical("tremolo", FS))
    assert "Layer" in str(layer) and "Param" in repr(nnx.state(layer))
    assert "Layer" in nnx.tabulate(layer, X[None, :99])
    assert "Layer" in treescope.render_to_text(layer)
    assert "abstract" in repr(jax.eval_shape(model_of))


@pytest.mark.parametrize("by_merging", [False, True])
def test_a_state_is_plain_arrays(by_merging):
    saved, layer = (Layer(phaserjax.load("supervibe").with_knobs(depth=d)) for d in (0.5, 1))
    stored = serialization.msgpack_serialize(nnx.to_pure_dict(nnx.state(saved)))
    graph, state = nnx.split(layer)
    if by_merging:
        nnx.replace_by_pure_dict(state, serialization.msgpack_restore(stored))
        layer = nnx.merge(graph, state)
    else:
        nnx.update(layer, serialization.msgpack_restore(stored))
    np.testing.assert_equal(*(jax.tree.leaves(each.to_model()) for each in (saved, layer)))
    with pytest.raises(phaserjax.PhaserError, match="another pedal"):
        nnx.update(layer, {"model": np.ones(3)})


def test_a_state_from_another_sample_rate_is_refused(tmp_path):
    saved, layer = (Layer(phaserjax.Tremolo.typical("tremolo", rate)) for rate in (48_000, FS))
    with ocp.StandardCheckpointer() as store:
        store.save(tmp_path / "layer", nnx.state(saved))
        store.wait_until_finished()
        state = jax.block_until_ready(store.restore(tmp_path / "layer", nnx.state(layer)))
    merged = nnx.merge(nnx.graphdef(layer), state)
    for use in (lambda: nnx.update(layer, state), lambda: merged(X), merged.to_model):
        with pytest.raises(phaserjax.PhaserError, match=r"at 48000 Hz.*at 44100 Hz"):
            use()
    assert np.isnan(jax.jit(lambda layer: layer(X[:99]))(merged)).all()


# A model that `render` had to stabilise would come with a warning.
@pytest.mark.filterwarnings("error::phaserjax.PhaserWarning")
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
        assert y[1].std() < 30 * y[0].std() + 1e-20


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
    environment = as_users_compile() | {"JAX_NUM_CPU_DEVICES": "2"}
    assert float(subprocess.check_output([sys.executable, "-c", code], env=environment)) < 1e-6


@pytest.mark.slow
def test_the_manuals_examples(pair, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {"x": pair[0][:FS], "y": np.tanh(6 * pair[1][:FS]) / 6, "fs": FS, "model": model_of()}
    exec(
        "\n".join(
            re.findall(r"```python\n(.*?)```", (ROOT / "docs/flax.md").read_text("utf-8"), re.S)
        ),
        names,
    )
    assert names["losses"][-1] < 0.1 * names["losses"][0]
    augmented = np.asarray(names["augmented"])
    assert augmented.shape == names["batch"].shape and phaserjax.esr(*augmented[:2]) > 0.01
