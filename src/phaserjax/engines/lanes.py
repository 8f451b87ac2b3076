"""The samples engine in a CPU's vector lanes, where each signal costs a fraction of one alone.

One sample depends on the last, so a plain loop leaves the vector unit idle. The lanes may be
different circuits on the same audio, as in a fit, or consecutive stretches of one signal. Each
stretch then starts from a guess: what the end of the stretch before it leaves when played from
rest. A stable circuit forgets, so the guess is nearly always right to float32. Where a stretch does
not end in the next one's guess, all run again from the true ends; each pass settles one more.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from phaserjax.arrays import Array, namespace
from phaserjax.engines import recurrence, samples
from phaserjax.model.kernel import Kernel

# LLVM unrolls a loop over fewer lanes before it can vectorise it, which costs 1.6 to 3 times more.
ENOUGH = 48
_TOLERANCE = 2e-5  # Of a lane's largest state or input, and so an ESR of about 1e-10.
_MOST_PASSES = 2**30  # No limit: each pass settles one more lane.


def play(
    kernel: Kernel, circuit: samples.Circuit, rows: jax.Array, x: jax.Array, positions: list
) -> tuple[jax.Array, jax.Array]:
    """The last states and the output, from first states `rows` and `x`, (samples, lanes).

    `positions` has each control at evenly spaced points, the last of them one sample past the end.
    """
    periods = len(positions[0]) - 1
    period_samples = len(x) // periods
    coefficients = kernel.coefficients(circuit.core, positions)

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


def settle(
    run: Callable[[Array], tuple[Array, Array, Any]],
    hand_on: Callable[[Array], Array],
    guessed_ends: Array,
    tolerance: float = _TOLERANCE,
    most_passes: int = _MOST_PASSES,
) -> Any:
    """Repeats `run` until each lane starts where the one before it ends.

    Args:
        run: Takes first states, (rows, lanes), to last states, each lane's level, and outputs.
        hand_on: Takes last states to the first states that follow from them.
        guessed_ends: Last states to start from. If they are NumPy's, the loop runs on the host.
        tolerance: The mismatch allowed, as a share of a lane's largest state or its level.
        most_passes: After so many it gives up, and the outputs are approximate.

    Returns:
        The outputs of the last pass.
    """
    xp = namespace(guessed_ends)

    def again(carry: tuple) -> tuple:
        _, passes, ends, _ = carry
        starts = hand_on(ends)
        ends, level, outputs = run(starts)
        allowed = tolerance * xp.maximum(level, abs(starts).max(0))
        is_unsettled = xp.any(abs(hand_on(ends) - starts) > allowed)
        return is_unsettled & (passes + 1 < most_passes), passes + 1, ends, outputs

    if xp is np:
        carry = True, 0, guessed_ends, None
        while carry[0]:
            carry = again(carry)
        return carry[-1]
    shapes = jax.eval_shape(run, guessed_ends)[-1]
    blank = jax.tree.map(lambda shape: jnp.zeros(shape.shape, shape.dtype), shapes)
    return jax.lax.while_loop(lambda carry: carry[0], again, (True, 0, guessed_ends, blank))[-1]


class Folding(NamedTuple):
    """How the host lays consecutive tiles of one signal out in lanes.

    Attributes:
        order: The tile that each lane plays at each turn, (turns, lanes). Spare lanes repeat the
            last one.
        used: How many lanes are not spare.
    """

    order: np.ndarray
    used: int

    @classmethod
    def of(cls, tiles: int, lanes: int) -> "Folding":
        turns = -(-tiles // lanes)
        order = np.minimum(np.arange(turns)[:, None] + turns * np.arange(lanes), tiles - 1)
        return cls(order, -(-tiles // turns))

    def hand_on(self, first: np.ndarray, ends: np.ndarray) -> np.ndarray:
        """For `settle`, given the signal's own first state. Spare lanes start from rest."""
        starts = np.zeros_like(ends)
        starts[:, 0], starts[:, 1 : self.used] = first, ends[:, : self.used - 1]
        return starts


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
