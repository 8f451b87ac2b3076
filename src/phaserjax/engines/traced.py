"""The samples engine under `jit`, `vmap` and `grad`, in the form that suits the core and device."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from phaserjax.arrays import Array, as_float32, with_usual_promotion
from phaserjax.engines import chaining, patch, samples
from phaserjax.engines.tracing import adjoint, echoes
from phaserjax.engines.tracing.curves import PERIOD, Curves, interpolate
from phaserjax.engines.tracing.folding import BLOCK
from phaserjax.model.chain import Chain
from phaserjax.model.kernel import Kernel
from phaserjax.model.modulation import Follower
from phaserjax.model.pedal import Pedal

# The follower is piecewise linear and convex, so Newton's method closes in on it from one side.
# On guitar that takes 7 sweeps as a rule, and 23 with no attack and the longest release.
_MOST_FOLLOWER_SWEEPS = 32


def run(
    model: Pedal,
    x: jax.Array,
    sample_rate: int,
    control: Array | None = None,
    curves: Curves | None = None,
) -> jax.Array:
    """Mono `x` from rest.

    Args:
        control: (samples,), in place of the modulation of the first control.
        curves: Settings that move. `model` then gives only the structure.
    """
    idle = patch.idle_parts(model) if curves is None else frozenset()
    return _run_chain(model, x, sample_rate, control, curves, idle)


@jax.jit(static_argnames=("sample_rate", "idle"))
@with_usual_promotion
def _run_chain(
    model: Pedal,
    x: jax.Array,
    sample_rate: int,
    control: Array | None,
    curves: Curves | None,
    idle: frozenset[str],
) -> jax.Array:
    def run_pedal(x: jax.Array) -> jax.Array:
        if curves is None:
            return _run_steady(model, x, sample_rate, control, idle)
        return _run_moving(model, x, sample_rate, control, curves)

    if not (chain := model.chain):
        return run_pedal(x)
    chain = as_float32(chain) if curves is None else moving_chain(curves)
    turned = chain.tremolo and cycles_at(chain.tremolo.rate_hz, len(x), sample_rate)
    taps = chain.cabinet and chain.cabinet.taps_at(model.sample_rate, sample_rate)
    return chaining.after_whole(chain, run_pedal(chain.before(x)), turned, taps)[0]


def moving_chain(curves: Curves) -> Chain:
    """The chain, with each of its numbers at each sample."""
    chain = curves.each_sample(lambda m: m.chain)
    if chain.tremolo and "tremolo_rate_hz" not in curves.values:
        chain = chain.with_knob("tremolo_rate_hz", chain.tremolo.rate_hz[0])
    return as_float32(chain)


def cycles_at(rate_hz: Array, count: int, sample_rate: int) -> jax.Array:
    """How far an LFO has turned before each of `count` samples. Its rate may be one for each.

    Only a rate's departure from its first value is added up, so a steady one is counted exactly.
    """
    first = rate_hz[0] if jnp.ndim(rate_hz) else rate_hz
    steady = first / sample_rate * jnp.arange(count, dtype=jnp.float32)
    if not jnp.ndim(rate_hz):
        return steady
    return steady + jnp.pad(jnp.cumsum(rate_hz - first), (1, 0))[:count] / sample_rate


def _run_steady(
    model: Pedal, x: jax.Array, sample_rate: int, control: Array | None, idle: frozenset[str]
) -> jax.Array:
    kernel, circuit = model.kernel(sample_rate), circuit_of(model, sample_rate).without(idle)
    period = patch.Layout.of(model, sample_rate).control_samples if control is None else 1
    seconds = jnp.arange(len(x) if period == 1 else len(x) // period + 2) * (period / sample_rate)
    turned, place = [hz * seconds for hz in model.modulation().rates_hz], None
    if model.envelope:
        follower = as_float32(Follower.of(model.envelope, sample_rate))
        place = follower.place(follow(follower, None, follower.rectify(x)))
    coarse = coefficients_of(sample_rate, model, (turned, place, control))
    if kernel.has_delay_line:
        coefficients = tuple(interpolate(c, period, len(x)) for c in coarse)
        return echoes.run(kernel, circuit, coefficients, x, "feedback" not in idle)
    return _recur(kernel, circuit, None, x, _by_block(coarse, period, len(x)))


def _run_moving(
    model: Pedal, x: jax.Array, sample_rate: int, control: Array | None, curves: Curves
) -> jax.Array:
    def each_sample(tree: Any) -> Any:
        return jax.tree.map(lambda points: interpolate(points, PERIOD, len(x)), tree)

    kernel, place = model.kernel(sample_rate), None
    rates_hz = curves.each_sample(lambda m: list(m.modulation().rates_hz))
    turned = [cycles_at(hz, len(x), sample_rate) for hz in rates_hz]
    if model.envelope:
        points = curves.at_points(
            lambda m: m.envelope and as_float32(Follower.of(m.envelope, sample_rate))
        )
        follower = each_sample(points)
        followed = follow(None, _by_block(points, PERIOD, len(x)), follower.rectify(x))
        place = follower.place(followed)
    signals = turned, place, control
    coefficients = curves.cross_faded(functools.partial(coefficients_of, sample_rate), signals)
    circuits = curves.at_points(lambda m: circuit_of(m, sample_rate))
    if not kernel.has_delay_line:
        moving, given = _by_block(circuits, PERIOD, len(x)), _by_block(coefficients, 1, len(x))
        return _recur(kernel, None, moving, x, given)
    moving = each_sample(circuits)
    if curves.moves_filters:  # No FFT applies those, so this takes a step for each sample.
        items = moving, (x, coefficients)
        rest = samples.State.of(kernel, jnp.asarray(samples.at_rest(kernel)))
        return jax.lax.scan(lambda s, i: samples.step(kernel, i[0], s, i[1]), rest, items)[1]
    circuit = jax.tree.map(lambda points: points[0], circuits)
    circuit = circuit._replace(dry=moving.dry, level=moving.level, feedback=moving.feedback)
    return echoes.run(kernel, circuit, coefficients, x, model.HAS_FEEDBACK)


def circuit_of(model: Pedal, sample_rate: int) -> samples.Circuit:
    return as_float32(patch.circuit_of(model, sample_rate).ready(model.kernel(sample_rate)))


def coefficients_of(sample_rate: int, model: Pedal, signals: tuple) -> tuple:
    """The kernel's, given how far each LFO has turned, the follower's place, and any control."""
    (turned, place, control), moving = signals, model.modulation()
    positions = moving.positions([a + b for a, b in zip(moving.phases, turned)], place)
    if control is not None:
        positions[0] = model.position_of(control)
    constants = model.constants(sample_rate)
    coefficients = model.kernel(sample_rate).coefficients(constants, as_float32(positions))
    return as_float32(tuple(jnp.broadcast_to(c, positions[0].shape) for c in coefficients))


def _recur(kernel: Kernel, fixed: Any, moving: Any, x: jax.Array, coefficients: tuple) -> jax.Array:
    """The circuit is either `fixed`, or `moving` and given by block."""
    step = functools.partial(_play_block, functools.partial(_step, kernel))
    rest = samples.State.of(kernel, samples.at_rest(kernel))
    inputs = (_cut(x), coefficients), moving
    return adjoint.run(step, fixed, rest, inputs, 1 if kernel.is_linear else None)[: len(x)]


def recur(step: Callable, fixed: Any, rest: Any, inputs: Any, most_sweeps: int | None) -> jax.Array:
    """`adjoint.run` for a step of one sample, whose `inputs` each have a value for every one."""
    by_block, length = (jax.tree.map(_cut, inputs), None), len(jax.tree.leaves(inputs)[0])
    play = functools.partial(_play_block, step)
    return adjoint.run(play, fixed, rest, by_block, most_sweeps)[:length]


def follow(fixed: Follower | None, moving: Follower | None, rectified: jax.Array) -> jax.Array:
    """The output of a follower that is either `fixed`, or `moving` and given by block."""
    step, inputs = (
        functools.partial(_play_block, Follower.step, unroll=True),
        (_cut(rectified), moving),
    )
    return adjoint.run(step, fixed, (0, 0), inputs, _MOST_FOLLOWER_SWEEPS)[: len(rectified)]


@functools.partial(jax.jit, static_argnums=0)  # So that it is traced once, however it is used.
def _step(kernel: Kernel, circuit: samples.Circuit, state: samples.State, inputs: tuple) -> tuple:
    return samples.step(kernel, circuit, state, inputs)


def _play_block(
    step: Callable, fixed: Any, state: Any, inputs: tuple, unroll: bool = False
) -> tuple:
    """`BLOCK` steps. Each input is given at every sample, or at the block's two ends."""

    def each_sample(given: jax.Array) -> jax.Array:
        ramp = (np.arange(BLOCK, dtype=np.float32) / BLOCK).reshape(-1, *[1] * (given.ndim - 1))
        return given if len(given) == BLOCK else given[0] + ramp * (given[1] - given[0])

    @functools.partial(jax.checkpoint, prevent_cse=False)
    def play_sample(state: Any, item: tuple) -> tuple:
        return step(item[1] if fixed is None else fixed, state, item[0])

    return jax.lax.scan(play_sample, state, jax.tree.map(each_sample, inputs), unroll=unroll)


def _cut(x: jax.Array) -> jax.Array:
    return jnp.pad(x, (0, -len(x) % BLOCK), mode="edge").reshape(-1, BLOCK)


def _by_block(tree: Any, period: int, length: int) -> Any:
    """Leaves that are given every `period` samples, as `_play_block` takes them."""
    blocks = -(-length // BLOCK)

    def by_block(coarse: jax.Array) -> jax.Array:
        if period % BLOCK:
            return _cut(interpolate(coarse, period, length))
        ends = jnp.append(interpolate(coarse, period // BLOCK, blocks + 1), coarse[-1])
        return jnp.stack([ends[:blocks], ends[1 : blocks + 1]], 1)

    return jax.tree.map(by_block, tree)
