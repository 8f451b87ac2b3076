"""The adjoint of a linear model, for the host.

Under `jit` a loop round a delay line is a sum of trips, each of which reads the whole signal. Here
it is one recursion from the last sample to the first. The step is transposed with its lines cut
out, and each line hands what it is owed back to the samples that it read.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from phaserjax.arrays import Array, as_float32
from phaserjax.engines import recurrence, render, stepping
from phaserjax.engines.stepping import Stepper, Timeline
from phaserjax.model.graph import block, node, rings, wiring
from phaserjax.model.graph.block import Block
from phaserjax.model.graph.joins import Feedback, Join, Scope
from phaserjax.model.graph.ring_blocks import Delay
from phaserjax.model.graph.rings import Ring
from phaserjax.model.network_block import PedalCircuit
from phaserjax.model.sections import TAPS


def of(model: Block, sample_rate: int) -> Callable[[np.ndarray], np.ndarray]:
    """Takes mono audio through the transpose of the model's left channel. Each length compiles."""
    idle, numbers = wiring.idle_parts(model), as_float32(model)
    is_recursion = _suits_recursion(block.wired(model, sample_rate, idle=idle))
    program = _by_recursion(sample_rate, idle) if is_recursion else _by_trips(sample_rate)
    return lambda y: np.asarray(program(numbers, y.astype(np.float32)))


def _suits_recursion(graph: Block) -> bool:
    """Whether it has a line in a loop, and no long memory but lines that are read in one place."""
    long = [own for own in node.find(graph, Block) if own.HAS_LONG_MEMORY]
    pedals = [own for own in long if isinstance(own, PedalCircuit) and len(own.positions) == 1]
    loops: list[Join] = node.find(graph, Feedback)
    is_looped = any(own.has_feedback for own in pedals) or any(
        part.HAS_LONG_MEMORY for loop in loops for part in node.find(loop, Block)
    )
    is_plain = len(long) == len(pedals) + len(node.find(graph, Delay))
    return is_looped and is_plain and not node.find(graph, Scope)


class _Ends(NamedTuple):
    """What a line gave and took at one sample, and where it was read."""

    given: Array
    taken: Array
    nearest: Array
    weights: Array


class _CutLine(_Ends):
    """Stands in for a `Ring`."""

    def read(self, nearest: Array, weights: Sequence[Array]) -> Array:
        self.last_read = nearest, jnp.stack(weights)
        return self.given

    def written(self, x: Array) -> "_CutLine":
        return _CutLine(self.given, x, *self.last_read)

    def advanced(self) -> "_CutLine":
        return self


@functools.cache
def _by_recursion(sample_rate: int, idle: tuple) -> Callable[[Any, np.ndarray], jax.Array]:
    def transposed(model: Block, y: jax.Array) -> jax.Array:
        def turned(lfo: Any) -> Array:
            return stepping.cycles_at(lfo.rate_hz, len(y), sample_rate)

        clock = Timeline(turned, jnp.arange(len(y), dtype=jnp.float32) / sample_rate, {})
        graph = as_float32(block.wired(model, sample_rate, idle=idle))
        ready = stepping.tuned(clock.applied(graph), sample_rate)
        stepper, fixed, moving = Stepper.of(ready, sample_rate)
        rest, form = jax.tree.flatten(block.at_rest(ready, sample_rate), _is_ring)
        sizes = [own.size + TAPS for own in rest if _is_ring(own)]
        owed = [jnp.zeros(size + len(y), jnp.float32) for size in sizes]
        small = [jnp.zeros_like(own) for own in rest if not _is_ring(own)]
        step = functools.partial(_step_back, stepper, rest, form, sizes)
        inputs = y, moving, jnp.arange(len(y), dtype=jnp.int32)
        return recurrence.scan(step, fixed, (small, owed), inputs, reverse=True)[1]

    return recurrence.host_jit(transposed)


def _step_back(
    stepper: Stepper, rest: list, form: Any, sizes: list, fixed: Any, carried: tuple, inputs: tuple
) -> tuple[tuple, Array]:
    """`carried` is what the small states are owed, and what each sample of each line is."""
    (later, owed), (by_output, values, now) = carried, inputs
    zero = jnp.float32(0)

    def step(small: list, given: list, x: Array) -> tuple:
        cut = (_CutLine(own, zero, jnp.int32(0), jnp.zeros(TAPS, "f4")) for own in given)
        waiting = iter(small), cut
        state = form.unflatten([next(waiting[_is_ring(own)]) for own in rest])
        after, y = stepper.step(fixed, state, (x, values))
        after = form.flatten_up_to(after)
        lines = [own for own in after if isinstance(own, _CutLine)]
        small = [own for own in after if not isinstance(own, _CutLine)]
        return (small, [own.taken for own in lines], y), [own[2:] for own in lines]

    silence = jax.tree.map(jnp.zeros_like, later), [zero] * len(owed), zero
    reads: Any
    _, pull, reads = jax.vjp(step, *silence, has_aux=True)
    by_taken = [line[size + now] for line, size in zip(owed, sizes)]
    earlier, by_given, by_input = pull((later, by_taken, by_output))
    paid = []
    for line, size, taken, given, (nearest, weights) in zip(owed, sizes, by_taken, by_given, reads):
        first = size + now - nearest - (TAPS - 1)
        more = jax.lax.dynamic_slice_in_dim(line, first, TAPS) + given * weights[::-1]
        more = rings.after_reading(more, taken + by_input + sum(map(jnp.sum, earlier)))
        paid.append(jax.lax.dynamic_update_slice_in_dim(line, more, first, 0))
    return (earlier, paid), by_input


def _is_ring(x: Any) -> bool:
    return isinstance(x, Ring)


@functools.cache
def _by_trips(sample_rate: int) -> Callable[[Any, np.ndarray], jax.Array]:
    def transposed(model: Any, y: jax.Array) -> jax.Array:
        def play(x: jax.Array) -> jax.Array:
            return render.render(model, x[:, None], sample_rate, engine="samples")[:, 0]

        return jax.vjp(play, 0 * y)[1](y)[0]

    return recurrence.host_jit(transposed)
