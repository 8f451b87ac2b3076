"""One sample of the network around any core, with the feedback loop solved exactly."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from phaserjax import limits
from phaserjax.arrays import Array, namespace
from phaserjax.model import filters, oversampling, sections
from phaserjax.model.filters import warp
from phaserjax.model.kernel import Kernel
from phaserjax.model.network import FILTERS, Network
from phaserjax.model.sections import Flat, SectionWeights

NETWORK_SIZE = 4 * sections.SIZE + 6
_NETWORK_STATES = 9
_NO_DELAY = 0.9999  # A coefficient of the loop's delay stage above this is a plain wire.
_FEEDBACK_ROUNDING = 1.0001  # So that a model at the limit keeps its gradient.


class Circuit(NamedTuple):
    """A `Network` and a core's constants, at one sample rate. `step` takes it `ready`."""

    pre: SectionWeights | Flat
    wet: SectionWeights | Flat
    loop: SectionWeights | Flat
    post: SectionWeights | Flat
    dry: Array
    level: Array
    feedback: Array
    delay: Array  # The loop's fractional delay is an all-pass stage, with this coefficient.
    delay_memory: Array  # 0 for no delay, when that stage's unheard state would grow at Nyquist.
    one: Array  # See `step`.
    core: tuple = ()

    @classmethod
    def of(cls, vector: Array) -> "Circuit":
        """Builds a circuit from its leaves in one array. Each separate argument costs XLA a kernel
        or a copy."""
        rows, size = [vector[i] for i in range(len(vector))], sections.SIZE
        parts = [SectionWeights(*rows[i : i + size]) for i in range(0, 4 * size, size)]
        return cls._make([*parts, *rows[4 * size : NETWORK_SIZE], tuple(rows[NETWORK_SIZE:])])

    def without(self, idle: frozenset[str]) -> "Circuit":
        """Returns the circuit with no work for these parts: filters that are flat, and a loop's
        "delay" of 0. Their states stand still."""
        flat = {name: Flat(getattr(self, name).from_x) for name in FILTERS if name in idle}
        return self._replace(**flat, delay=None if "delay" in idle else self.delay)

    def ready(self, kernel: Kernel) -> "Circuit":
        """Returns the circuit with the core's fixed coefficients in place of its constants."""
        return self._replace(core=kernel.fixed(self.core))

    def vector(self) -> Array:
        xp = namespace(self)
        return xp.stack(xp.broadcast_arrays(*jax.tree.leaves(self)))


class CircuitState(NamedTuple):
    """Two integrators for each filter, one for the loop's delay, the core's own, and the
    interpolator's if the core is oversampled."""

    filters: tuple[tuple[Array, Array], ...]
    delay: Array
    core: Any
    interpolator: tuple = ()

    @classmethod
    def of(cls, kernel: Kernel, rows: Array) -> "CircuitState":
        pairs = tuple((rows[i], rows[i + 1]) for i in range(0, _NETWORK_STATES - 1, 2))
        shared = _shared_states(kernel)
        interpolator = tuple(rows[i] for i in range(_NETWORK_STATES, shared))
        return cls(pairs, rows[_NETWORK_STATES - 1], kernel.unpack(rows[shared:]), interpolator)

    @classmethod
    def at_rest(cls, kernel: Kernel) -> "CircuitState":
        interpolator = (0.0,) * oversampling.STATES * kernel.is_oversampled
        rest = cls(((0.0, 0.0),) * len(FILTERS), 0.0, kernel.rest, interpolator)
        return jax.tree.map(lambda x: x if isinstance(x, np.integer) else np.float32(x), rest)

    def rows(self, kernel: Kernel) -> jax.Array:
        """The inverse of `of`."""
        shared = jnp.stack(jax.tree.leaves((self.filters, self.delay, self.interpolator)))
        return jnp.concatenate([shared, *kernel.pack(self.core)])


def at_rest(kernel: Kernel) -> np.ndarray:
    """The rows of a silent `CircuitState`."""
    return np.zeros(_shared_states(kernel) + kernel.state_size, np.float32)


def _shared_states(kernel: Kernel) -> int:
    return _NETWORK_STATES + oversampling.STATES * kernel.is_oversampled


def circuit(
    kernel: Kernel,
    net: Network,
    core: tuple,
    core_peak: Array,
    native_rate: Array,
    sample_rate: Array,
) -> Circuit:
    """Whatever `net` holds, each filter comes out stable and the loop gain within its limit.
    `core` is the kernel's constants, and `core_peak` a bound on its gain."""
    loop_rate = 2 * sample_rate if kernel.is_oversampled else sample_rate
    xp, speed = namespace(net), native_rate / loop_rate
    stable = [filters.made_stable(f) for f in net[:4]]
    rates = sample_rate, sample_rate, loop_rate, sample_rate
    pre, wet, loop, post = (
        SectionWeights.of(f, native_rate, rate) for f, rate in zip(stable, rates)
    )
    most = _FEEDBACK_ROUNDING * limits.FEEDBACK / (core_peak * filters.peak_gain(stable[2]))
    feedback = xp.clip(net.feedback, -most, most)
    delay = (speed - net.delay_samples) / (speed + net.delay_samples)
    memory = xp.where(delay < _NO_DELAY, 1.0, 0.0)
    return Circuit(
        pre, wet, loop, post, net.dry, net.level, feedback, delay, memory, 1.0, tuple(core)
    )


def step(
    kernel: Kernel, c: Circuit, state: CircuitState, inputs: tuple
) -> tuple[CircuitState, jax.Array]:
    """One sample. `inputs` is the dry sample and the kernel's coefficients.

    XLA would work out u, w and the mix again for each state that needs them, but it never repeats
    a division. So each is divided by a 1 that it cannot see, which saves a third of the time.
    """
    x, coefficients = inputs
    pre, wet, loop, post = state.filters
    u = c.pre.output(pre, x) / c.one
    looped, interpolator = (loop, state.delay, state.core), state.interpolator
    if kernel.is_oversampled:
        interpolator, midpoint, u = oversampling.interpolate(interpolator, u)
        looped = _step_loop(kernel, c, looped, (midpoint / c.one, coefficients))[0]
    (loop, delay, core), w = _step_loop(kernel, c, looped, (u, coefficients))
    mixed = (c.dry * u + c.level * c.wet.output(wet, w)) / c.one
    after = c.pre.advance(pre, x), c.wet.advance(wet, w), loop, c.post.advance(post, mixed)
    return CircuitState(after, delay, core, interpolator), c.post.output(post, mixed)


def response(
    kernel: Kernel, c: Circuit, coefficients: tuple, frequency_hz: Array, sample_rate: int
) -> Array:
    """The complex gain of `step` for quiet playing."""
    loop_rate = sample_rate * (1 + kernel.is_oversampled)

    def looped(hz: Array) -> Array:
        core, warped = kernel.transfer(c.core, coefficients, hz, loop_rate), warp(hz, loop_rate)
        lag = 0.0 if c.delay is None else 1j * warped * ((1 - c.delay) / (1 + c.delay))
        return core / (1 - core * (c.feedback * c.loop.response(warped) * (1 - lag) / (1 + lag)))

    if kernel.is_oversampled:
        dry = oversampling.lateness(frequency_hz, sample_rate)
        wet = oversampling.response(looped, frequency_hz, sample_rate)
    else:
        dry, wet = 1.0, looped(frequency_hz)
    warped = warp(frequency_hz, sample_rate)
    mixed = c.dry * dry + c.level * c.wet.response(warped) * wet
    return c.pre.response(warped) * c.post.response(warped) * mixed


def _step_loop(kernel: Kernel, c: Circuit, state: tuple, inputs: tuple) -> tuple[tuple, Array]:
    """The core in its feedback loop. `state` is the loop filter's, the delay's and the core's."""
    (loop, delay, core), (u, coefficients) = state, inputs

    def delayed(w: Array) -> tuple[Array, Array]:
        if c.delay is None:
            return w, delay
        output, held = sections.all_pass(c.delay, delay, w)
        return output, c.delay_memory * held

    def close_loop(gain: Array, offset: Array) -> Array:
        returned = c.loop.output(loop, delayed(offset)[0])
        direct = c.feedback * c.loop.from_x * (1 if c.delay is None else c.delay)
        return (u + c.feedback * returned) / (1 - direct * gain)

    core, w = kernel.step(c.core, core, coefficients, close_loop)
    w = w / c.one
    late, next_delay = delayed(w)
    return (c.loop.advance(loop, late), next_delay, core), w
