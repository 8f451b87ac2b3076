"""Plays a piece of a block, one sample after another.

A stream's block lasts a few milliseconds, and each small NumPy operation or argument of a call
costs a thousandth of that. So all that a program needs travels in one array.
"""

import functools
import itertools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from phaserjax.engines import patch, recurrence, samples
from phaserjax.engines.patch import GLIDE_SECONDS, Layout, Parts, Patch
from phaserjax.errors import PhaserError
from phaserjax.model.modulation import FOLLOWER_STATES

# Blocks of any size run as pieces of these two, so that no new size is ever compiled. Only the
# short one glides.
SHORT, LONG = 128, 16_384
_SETTLED_GLIDE = 21.0  # In time constants. What is left of a jump is then below float32's reach.


class Glide(NamedTuple):
    """What is left of the jumps that changes made in each position and in each number of the
    circuit: (a + b·t)·exp(−t).

    Attributes:
        terms: a and b, (channels, 2, values).
        time: t at the next sample, in units of `GLIDE_SECONDS`.
    """

    terms: np.ndarray
    time: float = 0.0

    def after(self, seconds: float) -> "Glide | None":
        time = self.time + seconds / GLIDE_SECONDS
        return Glide(self.terms, time) if time < _SETTLED_GLIDE else None

    def restarted(self) -> np.ndarray:
        """The terms of the same curve, with t counted from the next sample."""
        decay = math.exp(-self.time)
        return np.array([[decay, decay * self.time], [0, decay]]) @ self.terms


class Driving(NamedTuple):
    """Signals of a piece's length that override a model's own modulation.

    Attributes:
        wander: (LFOs, samples), added to their phases, in cycles.
        position: (samples,), in place of the modulation of the first control.
    """

    wander: np.ndarray | None = None
    position: np.ndarray | None = None

    def part(self, span: slice) -> "Driving":
        wander, position = self
        return Driving(
            None if wander is None else wander[:, span],
            None if position is None else position[span],
        )


class _Places(NamedTuple):
    """Where each part lies in the one array that a program takes.

    Attributes:
        packed: A `Side`'s.
        numbers: The count of samples; 1 if a position is given, else 0; a glide's time; each LFO's
            first phase; and each one's increment.
        glide: Its terms for one channel, if the program glides.
        memory: See `patch.at_rest`.
        signals: The audio, the position if one is given, and each LFO's wander.
    """

    packed: slice
    numbers: slice
    glide: slice
    memory: slice
    signals: slice


def play(
    sound: Patch,
    channel: int,
    cycles: tuple[float, ...],
    memory: np.ndarray,
    x: np.ndarray,
    glide: Glide | None,
    driving: Driving,
    size: int,
) -> tuple[np.ndarray, np.ndarray]:
    """One channel's next memory and its output, for up to `size` samples."""
    side, count = sound.sides[channel % 2], len(x)
    program, places = _program(sound.layout, len(side.circuit), size, sound.sample_rate)
    given, first = np.zeros(places.signals.stop, np.float32), places.signals.start
    phases = [(c + phase) % 1 for c, phase in zip(cycles, side.modulation.phases)]
    is_driven, time = driving.position is not None, glide.time if glide else 0.0
    given[places.numbers] = [count, is_driven, time, *phases, *sound.increments]
    given[places.packed], given[places.memory] = side.packed, memory
    given[first : first + count] = x
    if glide:
        given[places.glide] = glide.terms[channel].ravel()
    if is_driven:
        given[first + size : first + size + count] = driving.position
    if driving.wander is not None:
        given[places.signals].reshape(-1, size)[2:, :count] = driving.wander
    result = np.asarray(program(given))
    if not result[-1]:
        raise overflow()
    return result[size:-1], result[:count]


def overflow() -> PhaserError:
    return PhaserError("The output overflowed. Lower the input's level or the feedback.")


@functools.cache
@recurrence.off_mesh
def _program(
    layout: Layout, circuit_size: int, size: int, sample_rate: int
) -> tuple[Callable, _Places]:
    """It returns the output, then the memory, and then 1 if that is finite, else 0."""
    kernel, lfos, controls, glides = layout.kernel, layout.lfos, layout.controls, size == SHORT
    lengths = [
        sum(Parts.lengths(layout)) + circuit_size,
        3 + 2 * lfos,
        2 * (controls + circuit_size) * glides,
        len(patch.at_rest(layout)),
        (2 + lfos) * size,
    ]
    ends = itertools.accumulate(lengths)
    places = _Places(*(slice(end - length, end) for length, end in zip(lengths, ends)))

    def play(given: jax.Array) -> jax.Array:
        packed, numbers, glide, memory, signals = (given[part] for part in places)
        parts, count = Parts.of(layout, packed), numbers[0].astype(jnp.int32)
        ramp = jnp.arange(size, dtype=jnp.float32)
        x, position, *wander = signals.reshape(-1, size)
        followed, rows, place = memory[:FOLLOWER_STATES], memory[FOLLOWER_STATES:], None
        if layout.curve_points:
            followed, place = patch.follow_first(parts.follower, followed, x, count)
        cycles = [numbers[3 + i] + numbers[3 + lfos + i] * ramp + wander[i] for i in range(lfos)]
        positions = parts.modulation.positions(cycles, place)
        positions[0] = jnp.where(numbers[1] > 0, position, positions[0])
        circuit = parts.circuit
        if glides:
            time = np.arange(size, dtype=np.float32)[:, None] / (GLIDE_SECONDS * sample_rate)
            (offset, pull), before = glide.reshape(2, -1), numbers[2]
            offset, pull = (jnp.exp(-before) * term for term in (offset + before * pull, pull))
            left = offset * np.exp(-time) + pull * (time * np.exp(-time))
            positions = [position + left[:, i] for i, position in enumerate(positions)]
            circuit = samples.Circuit.of((packed[-circuit_size:] + left[:, controls:]).T)
        coefficients, circuit = kernel.coefficients(circuit.core, positions), circuit.ready(kernel)

        def step(fixed: Any, state: samples.State, inputs: tuple) -> tuple:
            x, coefficients, now = inputs[1]
            circuit = samples.Circuit.of(now) if glides else fixed
            return samples.step(kernel, circuit, state, (x, coefficients))

        inputs = x, coefficients, circuit.vector().T if glides else None
        first = samples.State.of(kernel, rows)
        state, y = recurrence.scan_first(step, circuit, first, inputs, count)
        memory = jnp.concatenate([followed, state.rows(kernel)])
        return jnp.concatenate([y, memory, jnp.isfinite(memory).all(keepdims=True)])

    whole = recurrence.host_jit(functools.partial(recurrence.as_one_kernel, play))
    return whole.lower(jax.ShapeDtypeStruct((places.signals.stop,), np.float32)).compile(), places
