"""What the engines do to save time must not change what they give."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import signal

import phaserjax
from helpers import FS, coloured_model, model_of, noise, quick_jit, streamed
from phaserjax.arrays import remembering
from phaserjax.engines import compiling, lanes, recurrence, stepping
from phaserjax.engines.host import playing
from phaserjax.model.filters import Filter
from phaserjax.model.graph.block import wired

X = noise(3_000)


def test_only_parts_that_do_nothing_are_idle():
    assert coloured_model().idle() == set()
    assert model_of().idle() == {"pre", "wet", "loop", "post", "delay"}
    assert coloured_model().with_knobs(feedback=0).idle() == {
        "feedback",
        "loop",
        "delay",
    }


def test_a_traced_part_is_never_idle_for_it_has_a_gradient():
    found = []

    def look(band):
        model = dataclasses.replace(model_of(), post=Filter(band=band)).with_knobs(
            feedback=band - 1
        )
        found.append(model.idle())

    jax.eval_shape(look, 1.0)
    assert found == [{"pre", "wet", "loop", "delay"}]


@pytest.mark.slow
@pytest.mark.parametrize("effect", ["phaser", "chorus", "bf-2"])
def test_flat_filters_keep_their_gain_where_they_are_left_out(effect):
    """A stream's pieces run every filter, so they are the oracle."""
    typical = {"phaser": model_of(), "chorus": phaserjax.Delay.typical("chorus", FS)}
    model = typical.get(effect) or phaserjax.load(effect)
    gains = {"pre": 0.5, "wet": -1.5, "loop": -1.0, "post": 3.0}
    model = dataclasses.replace(model, **{k: Filter().scaled(g) for k, g in gains.items()})
    x = np.resize(X, playing.LONG_BLOCK + 999)
    expected = streamed(np.array_split(x, 2), [model])
    assert phaserjax.esr(expected, phaserjax.render(model, x)) < 1e-7
    assert (
        phaserjax.esr(expected[: len(X)], quick_jit(lambda x: phaserjax.render(model, x))(X)) < 1e-7
    )


@pytest.mark.slow
def test_the_states_of_idle_parts_cost_no_passes(monkeypatch):
    passes, run = [], lanes.Passes.run
    monkeypatch.setattr(lanes.Passes, "run", lambda *given: passes.append(1) or run(*given))
    streamed([X, np.resize(X, playing.LONG_BLOCK)], [model_of()])
    assert len(passes) == 2 * 2  # For each of two groups of lanes.


def test_a_long_table_is_read_at_every_sample_only_if_it_has_edges():
    gentle = phaserjax.load("bf-2")
    square = gentle.with_sweep(np.repeat([1.0, 5.0], 512))
    assert len(gentle.sweep) > 256
    assert [stepping.control_samples(wired(m, FS), FS) for m in (gentle, square)] == [8, 1]


@pytest.mark.parametrize(("pole", "most_turns"), [(0.5, 6), (0.999, 20)])
def test_a_later_pass_stops_once_it_has_caught_up(pole, most_turns):
    x = np.random.default_rng(0).normal(size=(20, 64))
    folding, y, turns = lanes.Folding.of(len(x), 4), np.empty_like(x), []

    def play_turn(turn, rows):
        tiles = folding.order[turn]
        y[tiles], last = signal.lfilter([1], [1, -pole], x[tiles], zi=rows.T)
        turns.append(turn)
        return last.T

    passes, first = lanes.Passes(play_turn, len(folding.order)), np.array([3.0])
    lanes.settle(
        lambda starts: (passes.run(starts, 1.0), 1.0, None),
        lambda ends: folding.hand_on(first, ends),
        np.zeros((1, 4)),
    )
    expected = signal.lfilter([1], [1, -pole], x.ravel(), zi=first)[0]
    np.testing.assert_allclose(y.ravel(), expected, atol=1e-6)
    assert len(turns) == most_turns


def test_plain_numbers_are_remembered_and_arrays_are_not():
    calls = []
    total = remembering(lambda pair: calls.append(pair) or pair[0] + pair[1])
    assert [total((1.0, 2.0)), total((1.0, 2.0))] == [3, 3] and len(calls) == 1
    assert total((np.float32(1), np.float32(2))).dtype == np.float32
    assert jax.grad(lambda x: total((x, 2.0)))(1.0) == 1
    assert total((jnp.ones(2), 2.0)).shape == (2,)


def test_a_compiler_option_that_xla_lacks_is_left_out():
    wanted = ("no_such_option", 1), ("xla_backend_optimization_level", 1)
    assert compiling.options(wanted, recurrence.host_device()) == dict(wanted[1:])


def test_an_overflow_is_an_error():
    model = dataclasses.replace(coloured_model(), pre=Filter().scaled(1e30))
    with pytest.raises(phaserjax.PhaserError, match="overflowed"):
        phaserjax.render(model, 1e30 * X)
