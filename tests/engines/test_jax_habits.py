"""Playing inside other people's JAX programs: under their transformations, settings and devices."""

import dataclasses
import multiprocessing
import os
import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from flax import nnx

import phaserjax
from helpers import FS, coloured_model, every_kind, model_of, noise, quick_jit
from phaserjax.cli import runtime
from phaserjax.engines import lanes, recurrence
from phaserjax.engines.host import playing

X = noise(2_000)


@pytest.mark.parametrize("named", [{}, {"engine": "frames"}, {"control": 500}])
def test_constants_are_rendered_inside_jit(named):
    model = model_of()
    inside = jax.jit(lambda gain: gain * phaserjax.render(model, X, **named))(2.0)
    np.testing.assert_allclose(inside, 2 * phaserjax.render(model, X, **named), atol=1e-6)


def test_a_stream_under_jit_points_to_render():
    model = model_of()
    state = phaserjax.stream_init(model)
    for call in (
        lambda v: phaserjax.stream(model, state, v * X[:8]),
        lambda v: phaserjax.stream(model, state, X[:8], control=v),
        lambda v: phaserjax.stream(model.with_knobs(mix=v), state, X[:8]),
        lambda v: phaserjax.stream_init(model.with_knobs(mix=v)),
    ):
        with pytest.raises(phaserjax.PhaserError, match="use render"):
            jax.jit(call)(0.5)


def test_a_traced_knob_is_clipped_and_keeps_its_gradient_at_the_ends():
    mix = jax.value_and_grad(lambda value: model_of().with_knobs(mix=value).mix)
    assert [mix(value) for value in (50.0, 1.0, -3.0)] == [(1, 0), (1, 1), (0, 0)]


def test_a_curve_is_not_taken_for_one_setting():
    curve = np.linspace(0.2, 4, len(X))
    for call in (model_of().with_knobs, jax.jit(model_of().with_knobs)):
        with pytest.raises(phaserjax.PhaserError, match=r"render\(model, x, rate_hz=curve\)"):
            call(rate_hz=curve)
    with pytest.raises(phaserjax.PhaserError, match="rate_hz is an array"):
        phaserjax.render(dataclasses.replace(model_of(), rate_hz=curve), X)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["flanger", "tremolo", "wah", "bent phaser"])
def test_float64_and_strict_promotion_change_nothing(name):
    """At an unusual rate, so that no program has been traced before."""
    model, rate = every_kind()[name], 44_101

    def loss(layer):
        return jnp.sum(layer(X, sample_rate=rate, mix=np.linspace(0, 1, len(X))) ** 2)

    with jax.enable_x64(), jax.numpy_dtype_promotion("strict"), jax.numpy_rank_promotion("raise"):
        strictly = phaserjax.render(model, X, rate)
        layer = phaserjax.nn.Layer(model)
        traced = quick_jit(lambda layer: layer(X, sample_rate=rate))(layer)
        slopes = nnx.eval_shape(nnx.grad(loss), layer)
    assert strictly.dtype == traced.dtype == np.float32 and phaserjax.esr(strictly, traced) < 1e-6
    assert {leaf.dtype for leaf in jax.tree.leaves(slopes)} == {np.dtype("float32")}


@pytest.mark.slow
@pytest.mark.parametrize("name", ["flanger", "wah"])
def test_an_exported_program_plays(name):
    model = every_kind()[name]
    play = jax.jit(lambda x: phaserjax.render(model, x))
    exported = jax.export.export(play, platforms=["cpu", "cuda"])(X)
    assert phaserjax.esr(phaserjax.render(model, X), exported.call(X)) < 1e-7


@pytest.mark.slow
@pytest.mark.parametrize("name", ["flanger", "tremolo", "wah", "bent phaser"])
def test_a_gradient_compiled_for_a_gpu_has_no_long_loop(name):
    """The default backend is the CPU here, and must not decide the form."""
    gradient = jax.jit(jax.grad(lambda model, x: phaserjax.render(model, x).sum()))
    inputs = every_kind()[name], jax.ShapeDtypeStruct((FS // 4,), np.float32)
    text = gradient.trace(*inputs).lower(lowering_platforms=("cuda",)).as_text("hlo")
    conditions = set(re.findall(r"condition=%?([\w.]+)", text))
    bodies = re.findall(r"^%?([\w.]+) [^\n]*\{\n(.*?)^\}", text, re.S | re.M)
    bounds = "".join(body for name, body in bodies if name in conditions)
    trips = [int(bound) for bound in re.findall(r"s32\[\] constant\((\d+)\)", bounds)]
    assert 0 < max(trips) <= 400 and "xla_cpu" not in text and "callback" not in text


@pytest.mark.slow
def test_second_derivatives_equal_differences_of_the_first():
    model = phaserjax.Tremolo.typical("tremolo", FS)

    def power(depth):
        return jnp.sum(phaserjax.render(model.with_knobs(depth=depth), X[:200]) ** 2)

    # The output is linear in the depth, so this difference is exact.
    expected = (power(0.0) - 2 * power(0.5) + power(1.0)) / 0.25
    assert quick_jit(jax.hessian(power))(0.5) == pytest.approx(float(expected), rel=1e-3)


def render_or_explain(_):
    try:
        return phaserjax.render(model_of(), X)
    except phaserjax.PhaserError as error:
        return str(error)


@pytest.mark.skipif(not hasattr(os, "fork"), reason="This system cannot fork.")
@pytest.mark.filterwarnings("ignore:.*fork")
def test_a_forked_worker_is_told_to_spawn():
    assert render_or_explain(None).shape == X.shape
    with multiprocessing.get_context("fork").Pool(1) as pool:
        assert "spawn" in pool.map_async(render_or_explain, [None]).get(60)[0]


@pytest.mark.slow
def test_digital_silence_takes_no_more_passes_than_sound(monkeypatch):
    passes, settle = [], lanes.settle

    def counting(run, *rest):
        return settle(lambda starts: passes.append(1) or run(starts), *rest)

    monkeypatch.setattr(lanes, "settle", counting)
    model, x = coloured_model(), np.pad(noise(FS), (0, playing.LONG_BLOCK))
    y = phaserjax.render(model, x)
    assert 1 <= len(passes) <= 2
    np.testing.assert_allclose(y[: 2 * FS], phaserjax.render(model, x[: 2 * FS]), atol=1e-5)


def test_with_no_cpu_backend_a_render_takes_the_traced_form_and_a_stream_warns(monkeypatch):
    model = coloured_model()
    expected = phaserjax.render(model, X)
    monkeypatch.setattr(recurrence, "has_cpu", lambda: False)
    recurrence._warn_if_no_cpu.cache_clear()
    with pytest.warns(phaserjax.PhaserWarning, match="cuda,cpu"):
        phaserjax.stream(model, phaserjax.stream_init(model, 12_345), X[:8])
    monkeypatch.delattr(playing, "advance")
    assert phaserjax.esr(expected, phaserjax.render(model, X)) < 1e-9


@pytest.mark.parametrize(("given", "used"), [("cuda", "cuda,cpu"), ("cpu", "cpu"), ("", "")])
def test_the_commands_keep_a_cpu_behind_the_default(monkeypatch, given, used):
    monkeypatch.setenv("JAX_PLATFORMS", given)
    runtime.configure_jax()
    assert os.environ["JAX_PLATFORMS"] == used
