"""The samples engine under `jit`, `vmap` and `grad`, in the form that suits the core and device."""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np

from phaserjax.arrays import Array
from phaserjax.engines import adjoint, patch, recurrence, samples
from phaserjax.model import sections
from phaserjax.model.kernel import Kernel
from phaserjax.model.modulation import Follower
from phaserjax.model.pedal import Pedal

_ECHO_TOLERANCE = 1e-6  # Of the signal's peak: the last trip round the loop that is added.
_MOST_ECHOES = 2_000  # Feedback of 0.98 needs 700.


@jax.jit(static_argnames=("sample_rate", "parallel", "batch"))
def run(
    model: Pedal,
    x: jax.Array,
    sample_rate: int,
    control: Array | None = None,
    parallel: bool | None = None,
    batch: int = 1,
) -> jax.Array:
    """Mono `x` from rest. `parallel` is for an accelerator, and by default is so on one.

    `batch` is for `adjoint.run`.
    """
    kernel = model.kernel(sample_rate)
    circuit = jax.tree.map(jnp.float32, patch.circuit_of(model, sample_rate))
    if control is None:
        period = patch.Layout.of(model, sample_rate).control_samples
        positions = _positions(model, x, sample_rate, period, batch)
    else:
        period, positions = 1, [model.position_of(control)]
    coarse = kernel.coefficients(circuit.core, [jnp.asarray(p, jnp.float32) for p in positions])
    is_parallel = kernel.is_linear and (not recurrence.on_cpu() if parallel is None else parallel)
    rest = samples.State.of(kernel, jnp.asarray(samples.at_rest(kernel)))
    if kernel.HAS_DELAY_LINE or is_parallel:
        coefficients = tuple(_interpolate(c, period, len(x)) for c in coarse)
        if kernel.HAS_DELAY_LINE:
            return _run_by_echoes(kernel, circuit, coefficients, x)
        step = functools.partial(_step, kernel)
        return recurrence.block_parallel(step, circuit, rest, (x, coefficients))[1]

    blocks = _cut(x)
    if period == adjoint.BLOCK:
        given = tuple(jnp.stack([c[:-1], c[1:]], 1)[: len(blocks)] for c in coarse)
    else:
        given = tuple(_cut(_interpolate(c, period, len(x))) for c in coarse)
    return adjoint.run(
        functools.partial(_play_block, kernel), circuit, rest, (blocks, given), batch
    )[: len(x)]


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
    return jax.lax.scan(follower.step, state, rectified)


def _cut(x: jax.Array) -> jax.Array:
    return jnp.pad(x, (0, -len(x) % adjoint.BLOCK), mode="edge").reshape(-1, adjoint.BLOCK)


def _positions(model: Pedal, x: jax.Array, sample_rate: int, period: int, batch: int) -> list:
    """Each control's position at every `period`th sample."""
    count = len(x) if period == 1 else len(x) // period + 2
    moving, place = model.modulation(), None
    if model.envelope:
        follower = jax.tree.map(jnp.float32, Follower.of(model.envelope, sample_rate))
        rectified = _cut(follower.rectify(x))
        followed = adjoint.run(_follow_block, follower, (0.0, 0.0), rectified, batch)
        place = follower.place(followed[: len(x)])
    return moving.positions(moving.phases_at(jnp.arange(count) * (period / sample_rate)), place)


def _interpolate(coarse: jax.Array, period: int, length: int) -> Array:
    if period == 1:
        return coarse
    ramp = np.arange(period, dtype=np.float32) / period
    return ((1 - ramp) * coarse[:-1, None] + ramp * coarse[1:, None]).ravel()[:length]


def _run_by_echoes(
    kernel: Kernel, c: samples.Circuit, coefficients: tuple, x: jax.Array
) -> jax.Array:
    """The whole signal at once, with no loop over samples: filters by FFT, and the feedback as a
    sum of trips round the loop. With no feedback that is one trip."""
    warped = sections.convolution_bins(len(x))
    pre, wet, loop, post = (section.response(warped) for section in c[:4])
    lag = 1j * warped * (1 - c.delay) / (1 + c.delay)
    looped = c.feedback * loop * (1 - lag) / (1 + lag)

    def minus_echo(v: jax.Array) -> jax.Array:
        return v - sections.convolve(looped, kernel.run_whole(c.core, coefficients, v))

    u = sections.convolve(pre, x)
    v = jax.lax.custom_linear_solve(minus_echo, u, _sum_echoes, _sum_echoes)
    w = kernel.run_whole(c.core, coefficients, v)
    return c.dry * sections.convolve(post, u) + c.level * sections.convolve(wet * post, w)


def _sum_echoes(minus_echo: Callable[[jax.Array], jax.Array], first: jax.Array) -> jax.Array:
    """Solves v − echo(v) = `first` by its Neumann series."""
    faintest = _ECHO_TOLERANCE * jnp.abs(first).max()

    def is_audible(carry: tuple) -> jax.Array:
        return (jnp.abs(carry[1]).max() > faintest) & (carry[2] < _MOST_ECHOES)

    def add_echo(carry: tuple) -> tuple:
        total, last, count = carry
        echo = last - minus_echo(last)
        return total + echo, echo, count + 1

    return jax.lax.while_loop(is_audible, add_echo, (first, first, 0))[0]
