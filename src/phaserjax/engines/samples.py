"""The zero-latency engine: trapezoidal integrators, with the feedback loop solved each sample."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from phaserjax import limits
from phaserjax.arrays import Array, namespace
from phaserjax.engines import recurrence
from phaserjax.model import filters, network, phaser
from phaserjax.model.filters import Filter
from phaserjax.model.network import Network

_CIRCUIT_SIZE = 29
_CONTROL_SAMPLES = 8


class Section(NamedTuple):
    """A state-variable filter, as weights on its input x and its two states."""

    a1: Array
    a2: Array
    a3: Array
    from_x: Array
    from_first: Array
    from_second: Array


class Circuit(NamedTuple):
    """A `Network` at one sample rate."""

    pre: Section
    wet: Section
    loop: Section
    post: Section
    dry: Array
    level: Array
    feedback: Array
    delay: Array  # The loop's fractional delay is one more all-pass stage, with this coefficient.
    delay_memory: Array  # 0 for no delay, when that stage's unheard state would grow at Nyquist.

    @classmethod
    def of(cls, vector: Array) -> "Circuit":
        """From its leaves in one array. Each separate argument costs XLA a kernel or a copy."""
        pre, wet, loop, post = (
            Section(*(vector[i + k] for k in range(6))) for i in range(0, 24, 6)
        )
        return cls(pre, wet, loop, post, *(vector[i] for i in range(24, _CIRCUIT_SIZE)))

    def vector(self) -> Array:
        xp = namespace(self)
        return xp.stack(xp.broadcast_arrays(*jax.tree.leaves(self)))


class State(NamedTuple):
    """Two integrators for each filter, one for the loop's delay, and one for each stage."""

    filters: tuple[tuple[Array, Array], ...]
    delay: Array
    stages: Array

    @classmethod
    def of(cls, vector: Array) -> "State":
        return cls(tuple((vector[i], vector[i + 1]) for i in range(0, 8, 2)), vector[8], vector[9:])

    def vector(self) -> jax.Array:
        return jnp.concatenate([jnp.stack(jax.tree.leaves(self)[:-1]), self.stages])


def at_rest(stages: int) -> np.ndarray:
    """The vector of a silent `State`."""
    return np.zeros(9 + stages, np.float32)


def circuit(net: Network, native_rate: Array, sample_rate: Array) -> Circuit:
    """Whatever `net` holds, each filter comes out stable and the loop gain within its limit."""
    xp, speed = namespace(net), native_rate / sample_rate
    stable = [
        f._replace(frequency_hz=xp.abs(f.frequency_hz), damping=xp.abs(f.damping)) for f in net[:4]
    ]
    pre, wet, loop, post = (_section(f, native_rate, speed) for f in stable)
    most = 1.0001 * limits.FEEDBACK / filters.peak_gain(stable[2])
    feedback = xp.clip(net.feedback, -most, most)
    delay = (speed - net.delay_samples) / (speed + net.delay_samples)
    return Circuit(
        pre,
        wet,
        loop,
        post,
        net.dry,
        net.level,
        feedback,
        delay,
        xp.where(delay < 0.9999, 1.0, 0.0),
    )


def stage_coefficients(break_hz: Array, native_rate: Array, sample_rate: Array) -> Array:
    """Each stage's instantaneous gain, (g − 1)/(g + 1)."""
    g = network.warp_breaks(break_hz, native_rate) * (native_rate / sample_rate)
    return (g - 1) / (g + 1)


def step(c: Circuit, state: State, inputs: tuple, unroll: bool = True) -> tuple[State, jax.Array]:
    """One sample. `inputs` is the dry sample and the stages' coefficients.

    Under `jacfwd`, pass `unroll=False`: XLA recomputes an unrolled chain for each stage in it.
    """
    x, coefficients = inputs
    pre, wet, loop, post = state.filters
    u = _output(c.pre, pre, x)

    # Each stage's input is gain·v + offset, where v, the first one's, is not yet known.
    def through(before: tuple, stage: tuple) -> tuple[tuple, tuple]:
        return (stage[0] * before[0], _all_pass(stage[0], stage[1], before[1])[0]), before

    first = jnp.ones_like(u), jnp.zeros_like(u)
    (gain, offset), (gains, offsets) = jax.lax.scan(
        through, first, (coefficients, state.stages), unroll=unroll
    )
    returned = _output(c.loop, loop, _all_pass(c.delay, state.delay, offset)[0])
    v = (u + c.feedback * returned) / (1 - c.feedback * c.loop.from_x * c.delay * gain)

    w, stages = gain * v + offset, _all_pass(coefficients, state.stages, gains * v + offsets)[1]
    delayed, delay = _all_pass(c.delay, state.delay, w)
    mixed = c.dry * u + c.level * _output(c.wet, wet, w)
    after = tuple(map(_advance, c[:4], state.filters, (x, w, delayed, mixed)))
    return State(after, c.delay_memory * delay, stages), _output(c.post, post, mixed)


@jax.jit(static_argnames=("sample_rate", "parallel"))
def run(
    model: phaser.Phaser,
    x: jax.Array,
    cycles: Array,
    sample_rate: int,
    parallel: bool | None = None,
) -> jax.Array:
    """Mono `x` from rest, with the LFO at `cycles` on the first sample. Differentiable."""
    # Gathering from the sweep's table, and scattering its gradient, would cost more than the loop.
    points = jnp.arange(len(x) // _CONTROL_SAMPLES + 2) * _CONTROL_SAMPLES
    break_hz = (
        model.break_hz(cycles + model.rate_hz / sample_rate * points)[:, None] * model.stage_ratios
    )
    coarse = stage_coefficients(break_hz, model.sample_rate, sample_rate)[:, None]
    ramp = np.arange(_CONTROL_SAMPLES)[:, None] / _CONTROL_SAMPLES
    fine = (1 - ramp) * coarse[:-1] + ramp * coarse[1:]
    inputs = x, fine.reshape(-1, model.stages)[: len(x)].astype(jnp.float32)
    c = circuit(phaser.network_of(model), model.sample_rate, sample_rate)
    c, rest = jax.tree.map(jnp.float32, (c, State.of(at_rest(model.stages))))
    if parallel or (parallel is None and not recurrence.on_cpu()):
        return recurrence.block_parallel(step, c, rest, inputs)[1]
    return recurrence.differentiable(step, c, rest, inputs)


def _section(f: Filter, native_rate: Array, speed: Array) -> Section:
    g, k = filters.warp(f.frequency_hz, native_rate) * speed, 2 * f.damping
    a1 = 1 / (1 + g * (g + k))
    a2, a3 = g * a1, g * g * a1
    band, low = k * (f.band - f.high), f.low - f.high
    from_x = f.high + band * a2 + low * a3
    return Section(a1, a2, a3, from_x, band * a1 + low * a2, low * (1 - a3) - band * a2)


def _output(f: Section, state: tuple, x: jax.Array) -> jax.Array:
    return f.from_x * x + (f.from_first * state[0] + f.from_second * state[1])


def _advance(f: Section, state: tuple, x: jax.Array) -> tuple[jax.Array, jax.Array]:
    first, second = state
    drive = x - second
    return 2 * (f.a1 * first + f.a2 * drive) - first, second + 2 * (f.a2 * first + f.a3 * drive)


def _all_pass(coefficient: Array, held: jax.Array, x: Array) -> tuple[jax.Array, jax.Array]:
    """A trapezoidal one-pole's all-pass output and next state, with one product."""
    shared = coefficient * (x - held)
    return held + shared, x + shared
