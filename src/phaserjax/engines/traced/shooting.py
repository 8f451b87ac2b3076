"""Multiple shooting: the states in which many short stretches of a recursion must start.

Each stretch maps its first state to its last. All stretches run side by side from a guess, with
that map's Jacobian. The corrections that make each start where the one before it ends then obey a
linear recursion, which a parallel prefix sum solves in log₂(stretches) trips of a loop. That is one
sweep of Newton's method, and a linear recursion needs no second one.

Newton's method can fail on a loop that is resonant and driven hard. Such a signal starts again, and
simply hands each last state on until they agree, which takes as long as the circuit remembers.

See H. Bock and K. Plitt, "A multiple shooting algorithm for direct solution of optimal control
problems", IFAC 1984; and G. Blelloch, "Prefix sums and their applications", 1990.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp

from phaserjax.arrays import Array

# A sweep that corrects by less than this share of the signal's largest state is the last. The
# error after it is about its square, and float32 leaves corrections of a tenth of it.
_LAST_CORRECTION = 1e-4
_LAST_CHANGE = 1e-5  # The same for handing states on, which leaves an error of about its own size.
_MOST_SWEEPS = 12  # Where Newton's method converges at all, it takes about half as many.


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
        most_sweeps: Within how many Newton's method is sure to converge: 1 for a linear recursion.
            None if it may not.
    """

    def sweep(starts: jax.Array) -> jax.Array:
        def along(direction: jax.Array) -> tuple[jax.Array, jax.Array]:
            moved = jnp.broadcast_to(direction[:, None, None], starts.shape)
            return jax.jvp(ends_from, (starts,), (moved,))

        directions = jnp.eye(len(starts), dtype=starts.dtype)
        ends, jacobians = jax.vmap(along, out_axes=(None, 1))(directions)
        handed_on = shifted(ends, reverse)
        return starts + _chain(shifted(jacobians, reverse), handed_on - starts, reverse)

    if most_sweeps == 1:
        return sweep(guess)
    most = most_sweeps or _MOST_SWEEPS
    with jax.named_scope(f"at_most_{most}_trips"):
        change, starts = _repeat(sweep, guess, jnp.inf, _LAST_CORRECTION, most)
    if most_sweeps:
        return starts
    has_failed = ~(change <= _LAST_CORRECTION)
    starts, change = jnp.where(has_failed[:, None], 0, starts), jnp.where(has_failed, jnp.inf, 0)

    def hand_on(starts: jax.Array) -> jax.Array:
        return shifted(ends_from(starts), reverse)

    return _repeat(hand_on, starts, change, _LAST_CHANGE, guess.shape[-1])[1]


def _repeat(
    improve: Callable[[jax.Array], jax.Array],
    starts: jax.Array,
    change: Array,
    tolerance: float,
    most: int,
) -> tuple[jax.Array, jax.Array]:
    """Improves the states while any signal's change, as a share of its largest state, is over the
    tolerance. Returns each signal's last change, and the states."""

    def again(carry: tuple) -> tuple:
        count, _, starts = carry
        after = improve(starts)
        change, size = (jnp.abs(x).max((0, 2)) for x in (after - starts, after))
        return count + 1, change / jnp.where(size == 0, 1, size), after

    def is_unsettled(carry: tuple) -> jax.Array:
        return (carry[0] < most) & jnp.any(carry[1] > tolerance)

    first = 0, jnp.full(starts.shape[1], change, starts.dtype), starts
    return jax.lax.while_loop(is_unsettled, again, first)[1:]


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
