"""One sample of the network around any core, with the feedback loop solved exactly."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from phaserjax import limits
from phaserjax.arrays import Array, namespace
from phaserjax.model import filters, sections
from phaserjax.model.kernel import Kernel
from phaserjax.model.network import Network
from phaserjax.model.sections import Section

NETWORK_SIZE = 4 * sections.SIZE + 6
_NETWORK_STATES = 9
_NO_DELAY = 0.9999  # A coefficient of the loop's delay stage above this is a plain wire.
_FEEDBACK_ROUNDING = 1.0001  # So that a model at the limit keeps its gradient.


class Circuit(NamedTuple):
    """A `Network` and a core's constants, at one sample rate."""

    pre: Section
    wet: Section
    loop: Section
    post: Section
    dry: Array
    level: Array
    feedback: Array
    delay: Array  # The loop's fractional delay is an all-pass stage, with this coefficient.
    delay_memory: Array  # 0 for no delay, when that stage's unheard state would grow at Nyquist.
    one: Array  # See `step`.
    core: tuple = ()

    @classmethod
    def of(cls, vector: Array) -> "Circuit":
        """From its leaves in one array. Each separate argument costs XLA a kernel or a copy."""
        rows, size = [vector[i] for i in range(len(vector))], sections.SIZE
        parts = [Section(*rows[i : i + size]) for i in range(0, 4 * size, size)]
        return cls._make([*parts, *rows[4 * size : NETWORK_SIZE], tuple(rows[NETWORK_SIZE:])])

    def vector(self) -> Array:
        xp = namespace(self)
        return xp.stack(xp.broadcast_arrays(*jax.tree.leaves(self)))


class State(NamedTuple):
    """Two integrators for each filter, one for the loop's delay, and the core's own."""

    filters: tuple[tuple[Array, Array], ...]
    delay: Array
    core: Any

    @classmethod
    def of(cls, kernel: Kernel, rows: Array) -> "State":
        pairs = tuple((rows[i], rows[i + 1]) for i in range(0, _NETWORK_STATES - 1, 2))
        return cls(pairs, rows[_NETWORK_STATES - 1], kernel.unpack(rows[_NETWORK_STATES:]))

    def rows(self, kernel: Kernel, ticks: Array) -> jax.Array:
        """The inverse of `of`, after `ticks` steps."""
        shared = jnp.stack(jax.tree.leaves((self.filters, self.delay)))
        return jnp.concatenate([shared, *kernel.pack(self.core, ticks)])


def at_rest(kernel: Kernel) -> np.ndarray:
    """The rows of a silent `State`."""
    return np.zeros(_NETWORK_STATES + kernel.state_size, np.float32)


def circuit(net: Network, core: tuple, native_rate: Array, sample_rate: Array) -> Circuit:
    """Whatever `net` holds, each filter comes out stable and the loop gain within its limit."""
    xp, speed = namespace(net), native_rate / sample_rate
    stable = [filters.made_stable(f) for f in net[:4]]
    pre, wet, loop, post = (Section.of(f, native_rate, sample_rate) for f in stable)
    most = _FEEDBACK_ROUNDING * limits.FEEDBACK / filters.peak_gain(stable[2])
    feedback = xp.clip(net.feedback, -most, most)
    delay = (speed - net.delay_samples) / (speed + net.delay_samples)
    memory = xp.where(delay < _NO_DELAY, 1.0, 0.0)
    return Circuit(
        pre, wet, loop, post, net.dry, net.level, feedback, delay, memory, 1.0, tuple(core)
    )


def step(kernel: Kernel, c: Circuit, state: State, inputs: tuple) -> tuple[State, jax.Array]:
    """One sample. `inputs` is the dry sample, the kernel's coefficients and the tick.

    XLA would work out u, w and the mix again for each state that needs them, but it never repeats
    a division. So each is divided by a 1 that it cannot see, which saves a third of the time.
    """
    x, coefficients, tick = inputs
    pre, wet, loop, post = state.filters
    u = c.pre.output(pre, x) / c.one

    def close_loop(gain: Array, offset: Array) -> Array:
        returned = c.loop.output(loop, sections.all_pass(c.delay, state.delay, offset)[0])
        return (u + c.feedback * returned) / (1 - c.feedback * c.loop.from_x * c.delay * gain)

    core, w = kernel.step(c.core, state.core, coefficients, close_loop, tick)
    w = w / c.one
    delayed, delay = sections.all_pass(c.delay, state.delay, w)
    mixed = (c.dry * u + c.level * c.wet.output(wet, w)) / c.one
    after = tuple(map(Section.advance, c[:4], state.filters, (x, w, delayed, mixed)))
    return State(after, c.delay_memory * delay, core), c.post.output(post, mixed)
