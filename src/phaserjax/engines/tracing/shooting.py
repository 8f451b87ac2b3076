"""Multiple shooting: the states in which many short stretches of a recursion must start.

Each stretch maps its first state to its last. All stretches run side by side from a guess, with
that map's Jacobian. The corrections that make each start where the one before it ends then obey a
linear recursion, which a parallel prefix sum solves in log₂(stretches) trips of a loop. That is one
sweep of Newton's method, and a linear recursion needs no second one.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp

# A sweep that corrects by less than this share of the signal's largest state is the last. The
# error after it is about its square, and float32 leaves corrections of a tenth of it.
_LAST_CORRECTION = 1e-4


def first_states(
    ends_from: Callable[[jax.Array], jax.Array],
    guess: jax.Array,
    reverse: bool,
    most_sweeps: int | None,
) -> jax.Array:
    """The state in which each stretch starts, for signals that start from rest.

    Args:
        ends_from: Takes first states to last states, both (rows, signals, stretches).
        guess: Zeros of that shape.
        reverse: Whether each stretch follows the one after it.
        most_sweeps: 1 for a linear recursion. None sweeps until the states are right; at worst,
            each sweep settles one more stretch.
    """

    def sweep(starts: jax.Array) -> jax.Array:
        def along(direction: jax.Array) -> tuple[jax.Array, jax.Array]:
            moved = jnp.broadcast_to(direction[:, None, None], starts.shape)
            return jax.jvp(ends_from, (starts,), (moved,))

        directions = jnp.eye(len(starts), dtype=starts.dtype)
        ends, jacobians = jax.vmap(along, out_axes=(None, 1))(directions)
        handed_on = shifted(ends, reverse)
        corrected = starts + _chain(shifted(jacobians, reverse), handed_on - starts, reverse)
        # Far from the solution, a product of many Jacobians may overflow.
        return jnp.where(jnp.isfinite(corrected), corrected, handed_on)

    if most_sweeps == 1:
        return sweep(guess)

    def again(carry: tuple) -> tuple:
        _, sweeps, starts = carry
        after = sweep(starts)
        correction, size = (jnp.abs(x).max((0, 2)) for x in (after - starts, after))
        is_unsettled = jnp.any(correction > _LAST_CORRECTION * size)
        return is_unsettled & (sweeps + 1 < (most_sweeps or guess.shape[-1])), sweeps + 1, after

    return jax.lax.while_loop(lambda carry: carry[0], again, (True, 0, guess))[-1]


def shifted(x: jax.Array, reverse: bool) -> jax.Array:
    """Each stretch gets what the one before it had, along the last axis. The first gets zeros."""
    widths = [(0, 0)] * (x.ndim - 1)
    if reverse:
        return jnp.pad(x[..., 1:], [*widths, (0, 1)])
    return jnp.pad(x[..., :-1], [*widths, (1, 0)])


def _chain(matrices: jax.Array, offsets: jax.Array, reverse: bool) -> jax.Array:
    """Solves d[k] = matrices[k]·d[k − 1] + offsets[k] by recursive doubling.

    The first matrix is zero, so whatever wraps round from the other end counts for nothing. The
    products are sums of elementwise ones, for a GPU would round a matrix product to TF32.
    """

    def double(level: jax.Array, maps: tuple) -> tuple:
        matrices, offsets = maps
        reach = -(1 << level) if reverse else 1 << level
        earlier, earlier_offsets = (jnp.roll(x, reach, -1) for x in maps)
        return (
            (matrices[:, :, None] * earlier).sum(1),
            (matrices * earlier_offsets).sum(1) + offsets,
        )

    levels = (offsets.shape[-1] - 1).bit_length()
    return jax.lax.fori_loop(0, levels, double, (matrices, offsets))[1]
