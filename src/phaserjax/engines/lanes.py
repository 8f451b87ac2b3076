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

from phaserjax.engines import recurrence, samples
from phaserjax.model.kernel import Kernel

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

    def play_period(circuit: samples.Circuit, state: samples.State, inputs: tuple) -> tuple:
        x, first, last, tick = inputs
        slopes = [(b - a) * np.float32(1 / period_samples) for a, b in zip(first, last)]

        def play_sample(carry: tuple, x: jax.Array) -> tuple:
            state, i = carry
            now = tuple(a + i.astype(jnp.float32) * slope for a, slope in zip(first, slopes))
            state, y = samples.step(kernel, circuit, state, (x, now, tick + i))
            return (state, i + 1), y

        y: jax.Array
        (state, _), y = jax.lax.scan(play_sample, (state, jnp.int32(0)), x)
        return state, y

    inputs = (
        x.reshape(periods, period_samples, -1),
        tuple(c[:-1] for c in coefficients),
        tuple(c[1:] for c in coefficients),
        period_samples * jnp.arange(periods, dtype=jnp.int32),
    )
    state, y = recurrence.scan(play_period, circuit, samples.State.of(kernel, rows), inputs)
    return state.rows(kernel, len(x)), y.reshape(x.shape)


def settle(
    run: Callable[[jax.Array], tuple[jax.Array, Any]],
    first: jax.Array,
    guessed_ends: jax.Array,
    level: jax.Array,
    reverse: bool = False,
) -> tuple[jax.Array, Any]:
    """Repeats `run` until each lane starts where the one before it ends.

    `run` takes first states, (rows, lanes), to last states and anything else. `first` is the true
    state of the first lane, or with `reverse` of the last. `level` is each lane's input peak.
    """

    def hand_on(ends: jax.Array) -> jax.Array:
        if reverse:
            return jnp.concatenate([ends[:, 1:], first[:, None]], axis=1)
        return jnp.concatenate([first[:, None], ends[:, :-1]], axis=1)

    def again(carry: tuple) -> tuple:
        starts = hand_on(carry[1])
        ends, outputs = run(starts)
        allowed = _TOLERANCE * jnp.maximum(level, jnp.abs(starts).max(0))
        return jnp.any(jnp.abs(hand_on(ends) - starts) > allowed), ends, outputs

    shapes = jax.eval_shape(run, guessed_ends)[1]
    blank = jax.tree.map(lambda shape: jnp.zeros(shape.shape, shape.dtype), shapes)
    return jax.lax.while_loop(lambda carry: carry[0], again, (True, guessed_ends, blank))[1:]
