"""The samples engine under `jit`, `vmap` and `grad`, in the form that suits the core and device."""

import functools

import jax
import jax.numpy as jnp
import numpy as np

from phaserjax.arrays import Array, as_float32, with_usual_promotion
from phaserjax.engines import patch, samples
from phaserjax.engines.tracing import adjoint, echoes
from phaserjax.engines.tracing.folding import BLOCK
from phaserjax.model.kernel import Kernel
from phaserjax.model.modulation import Follower
from phaserjax.model.pedal import Pedal

# The follower is piecewise linear and convex, so Newton's method closes in on it from one side.
_MOST_FOLLOWER_SWEEPS = 12


@jax.jit(static_argnames="sample_rate")
@with_usual_promotion
def run(model: Pedal, x: jax.Array, sample_rate: int, control: Array | None = None) -> jax.Array:
    """Mono `x` from rest. `control`, (samples,), takes the place of the first control."""
    kernel, circuit = model.kernel(sample_rate), as_float32(patch.circuit_of(model, sample_rate))
    period = patch.Layout.of(model, sample_rate).control_samples if control is None else 1
    positions = _positions(model, x, sample_rate, period)
    if control is not None:
        positions[0] = model.position_of(control)
    coarse = as_float32(kernel.coefficients(circuit.core, as_float32(positions)))
    if kernel.HAS_DELAY_LINE:
        coefficients = tuple(_interpolate(c, period, len(x)) for c in coarse)
        return echoes.run(kernel, circuit, coefficients, x, model.HAS_FEEDBACK)
    rest = samples.State.of(kernel, samples.at_rest(kernel))
    inputs = _cut(x), tuple(_by_block(c, period, len(x)) for c in coarse)
    step, most_sweeps = functools.partial(_play_block, kernel), 1 if kernel.is_linear else None
    return adjoint.run(step, circuit, rest, inputs, most_sweeps)[: len(x)]


@functools.partial(jax.jit, static_argnums=0)  # So that it is traced once, however it is used.
def _step(kernel: Kernel, circuit: samples.Circuit, state: samples.State, inputs: tuple) -> tuple:
    return samples.step(kernel, circuit, state, (*inputs, 0))


def _play_block(
    kernel: Kernel, circuit: samples.Circuit, state: samples.State, inputs: tuple
) -> tuple:
    """Each coefficient is given at every sample, or at the block's two ends."""
    x, given = inputs
    ramp = (np.arange(len(x), dtype=np.float32) / len(x)).reshape(-1, *[1] * (x.ndim - 1))
    coefficients = tuple(c if len(c) == len(x) else c[0] + ramp * (c[1] - c[0]) for c in given)
    step = jax.checkpoint(functools.partial(_step, kernel, circuit), prevent_cse=False)
    return jax.lax.scan(step, state, (x, coefficients))


def _follow_block(follower: Follower, state: tuple, rectified: jax.Array) -> tuple:
    return jax.lax.scan(follower.step, state, rectified, unroll=True)


def _cut(x: jax.Array) -> jax.Array:
    return jnp.pad(x, (0, -len(x) % BLOCK), mode="edge").reshape(-1, BLOCK)


def _by_block(coarse: jax.Array, period: int, length: int) -> jax.Array:
    if period == BLOCK:
        return jnp.stack([coarse[:-1], coarse[1:]], 1)[: -(-length // BLOCK)]
    return _cut(_interpolate(coarse, period, length))


def _positions(model: Pedal, x: jax.Array, sample_rate: int, period: int) -> list:
    """Each control's position at every `period`th sample."""
    count = len(x) if period == 1 else len(x) // period + 2
    moving, place = model.modulation(), None
    if model.envelope:
        follower = as_float32(Follower.of(model.envelope, sample_rate))
        rectified = _cut(follower.rectify(x))
        followed = adjoint.run(_follow_block, follower, (0, 0), rectified, _MOST_FOLLOWER_SWEEPS)
        place = follower.place(followed[: len(x)])
    return moving.positions(moving.phases_at(jnp.arange(count) * (period / sample_rate)), place)


def _interpolate(coarse: jax.Array, period: int, length: int) -> Array:
    if period == 1:
        return coarse
    ramp = np.arange(period, dtype=np.float32) / period
    return ((1 - ramp) * coarse[:-1, None] + ramp * coarse[1:, None]).ravel()[:length]
