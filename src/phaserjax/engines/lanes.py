"""The samples engine in a CPU's vector lanes, where each signal costs a fraction of one alone.

One sample depends on the last, so a plain loop leaves the vector unit idle. The lanes may be
different circuits on the same audio, as in a fit, or consecutive stretches of one signal. Each
stretch then starts from a guess: what the end of the stretch before it leaves when played from
rest. A stable circuit forgets, so the guess is nearly always right to float32. Where a stretch does
not end in the next one's guess, all run again from the true ends; each pass settles one more.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from phaserjax.arrays import Array, namespace
from phaserjax.engines import recurrence, samples
from phaserjax.model.kernel import Kernel

# LLVM unrolls a loop over fewer lanes before it can vectorise it, which costs 1.6 to 3 times more.
ENOUGH = 48
_TOLERANCE = 2e-5  # Of a lane's largest state or input, and so an ESR of about 1e-10.


def play(
    kernel: Kernel, circuit: samples.Circuit, rows: jax.Array, x: jax.Array, position: jax.Array
) -> tuple[jax.Array, jax.Array]:
    """The last states and the output, from first states `rows` and `x`, (samples, lanes).

    `position` is the control at evenly spaced points, the last of them one sample past the end.
    """
    periods = len(position) - 1
    period_samples = len(x) // periods
    coefficients = kernel.coefficients(circuit.core, position)

    def play_period(fixed: tuple, state: samples.State, inputs: tuple) -> tuple:
        (circuit, coefficients), (x, period) = fixed, inputs
        first, last = ([c[point] for c in coefficients] for point in (period, period + 1))
        tick = period_samples * period
        slopes = [(b - a) * np.float32(1 / period_samples) for a, b in zip(first, last)]

        def play_sample(carry: tuple, x: jax.Array) -> tuple:
            state, i = carry
            now = tuple(a + i.astype(jnp.float32) * slope for a, slope in zip(first, slopes))
            state, y = samples.step(kernel, circuit, state, (x, now, tick + i))
            return (state, i + 1), y

        y: jax.Array
        (state, _), y = jax.lax.scan(play_sample, (state, jnp.int32(0)), x)
        return state, y

    inputs = x.reshape(periods, period_samples, -1), jnp.arange(periods, dtype=jnp.int32)
    fixed = circuit, coefficients
    state, y = recurrence.scan(play_period, fixed, samples.State.of(kernel, rows), inputs)
    return state.rows(kernel, len(x)), y.reshape(x.shape)


def differ(assumed: Array, found: Array, level: Array) -> Array:
    """Whether any lane started from other states, (rows, lanes), than it should have."""
    xp = namespace(assumed, found)
    return xp.any(abs(found - assumed) > _TOLERANCE * xp.maximum(level, abs(assumed).max(0)))


def settle(
    run: Callable[[jax.Array], tuple[jax.Array, Any]],
    hand_on: Callable[[jax.Array], jax.Array],
    guessed_ends: jax.Array,
    level: jax.Array,
) -> tuple[jax.Array, Any]:
    """Repeats `run` until each lane starts where the one before it ends.

    `run` takes first states, (rows, lanes), to last states and anything else. `hand_on` takes last
    states to the first states that follow from them. `level` is each lane's input peak.
    """

    def again(carry: tuple) -> tuple:
        starts = hand_on(carry[1])
        ends, outputs = run(starts)
        return differ(starts, hand_on(ends), level), ends, outputs

    shapes = jax.eval_shape(run, guessed_ends)[1]
    blank = jax.tree.map(lambda shape: jnp.zeros(shape.shape, shape.dtype), shapes)
    return jax.lax.while_loop(lambda carry: carry[0], again, (True, guessed_ends, blank))[1:]


def merging_batches(function: Callable[..., Any]) -> Callable[..., Any]:
    """Under `vmap`, the examples become further lanes, where they would be an outer loop.

    Every array that `function` takes or returns has its lanes last.
    """
    merged = jax.custom_batching.custom_vmap(function)

    @merged.def_vmap
    def over_examples(size: int, is_mapped: list, *arguments: Any) -> tuple:
        def join(x: jax.Array, is_mapped: bool) -> jax.Array:
            x = x if is_mapped else jnp.broadcast_to(x, (size, *x.shape))
            return jax.lax.collapse(jnp.moveaxis(x, 0, -2), -2)

        def part(y: jax.Array) -> jax.Array:
            return jnp.moveaxis(y.reshape(*y.shape[:-1], size, -1), -2, 0)

        results = jax.tree.map(part, merged(*jax.tree.map(join, list(arguments), is_mapped)))
        return results, jax.tree.map(lambda _: True, results)

    return merged
