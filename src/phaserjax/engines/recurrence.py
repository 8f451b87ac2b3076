"""Runs a recurrence that is linear in its state, at speed on a CPU or an accelerator."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax.experimental.xla_metadata import set_xla_metadata

Step = Callable[[Any, Any], tuple[Any, Any]]


def scan(step: Step, state: Any, inputs: Any, *, reverse: bool = False) -> tuple[Any, Any]:
    """`lax.scan`, compiled as one loop. Its reverse-mode derivative is slow; see `differentiable`.

    XLA's CPU runtime dispatches each operation of each iteration on its own, at ten to twenty
    times the cost of the arithmetic, unless the loop is inside a call with this experimental tag.
    """

    def whole(state: Any, inputs: Any) -> tuple[Any, Any]:
        return jax.lax.scan(step, state, inputs, reverse=reverse)

    result = jax.jit(whole)(state, inputs)
    if jax.default_backend() != "cpu":
        return result
    return set_xla_metadata(result, xla_cpu_small_call="true", inlineable="false")


def block_parallel(step: Step, state: jax.Array, inputs: Any) -> tuple[jax.Array, Any]:
    """The same result as `scan` in about 3·√n dependent steps, for a vector `state`.

    Each block maps its first state to its last by a matrix and an offset. Those maps are found
    for all blocks at once and chained, and then all blocks run at once from their true states.
    """
    length = len(jax.tree.leaves(inputs)[0])
    size = 1 << (length.bit_length() - 1) // 2
    whole = length // size * size
    blocks = jax.tree.map(lambda x: x[:whole].reshape(-1, size, *x.shape[1:]), inputs)

    def state_map(block: Any) -> tuple[jax.Array, jax.Array]:
        def last(first: jax.Array) -> tuple[jax.Array, jax.Array]:
            return (jax.lax.scan(step, first, block)[0],) * 2

        return jax.jacfwd(last, has_aux=True)(jnp.zeros_like(state))

    def chain(first: jax.Array, block: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
        return jnp.dot(block[0], first, precision="highest") + block[1], first

    state, firsts = jax.lax.scan(chain, state, jax.vmap(state_map)(blocks))
    _, outputs = jax.vmap(functools.partial(jax.lax.scan, step))(firsts, blocks)
    state, rest = jax.lax.scan(step, state, jax.tree.map(lambda x: x[whole:], inputs))
    return state, jnp.concatenate([outputs.reshape(whole), rest])


def run(
    step: Step, state: jax.Array, inputs: Any, parallel: bool | None = None
) -> tuple[jax.Array, jax.Array]:
    """The last state and each step's scalar output, by default in the form that suits the device."""
    if parallel is None:
        parallel = jax.default_backend() != "cpu"
    return (block_parallel if parallel else scan)(step, state, inputs)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def differentiable(step: Callable[..., Any], size: int, fixed: Any, inputs: Any) -> jax.Array:
    """The outputs of `scan` over `step(fixed, state, input)` from rest, with fast derivatives.

    The states' derivatives obey the same recurrence, driven by the parameters' direct effect on
    each step. Stating that as a linear solve lets JAX run it backwards for a gradient, as one more
    compiled loop. All else is vectorised over time.
    """
    return scan(functools.partial(step, fixed), jnp.zeros(size), inputs)[1]


@differentiable.defjvp
def _differentiate(step: Callable[..., Any], size: int, primals: tuple, tangents: tuple) -> tuple:
    fixed, inputs = primals
    zero = jnp.zeros(size)
    every_step = jax.vmap(step, (None, 0, 0))

    def record(state: jax.Array, item: Any) -> tuple[jax.Array, jax.Array]:
        return step(fixed, state, item)[0], state

    def carry(state: jax.Array, item: Any) -> jax.Array:
        """The part of the next state that is linear in this one."""
        return jax.jvp(lambda s: step(fixed, s, item)[0], (zero,), (state,))[1]

    def delayed(states: jax.Array) -> jax.Array:
        return jnp.pad(states[:-1], ((1, 0), (0, 0)))

    def residual(after: jax.Array) -> jax.Array:
        return after - jax.vmap(carry)(delayed(after), inputs)

    def forwards(_: Any, drive: jax.Array) -> jax.Array:
        return scan(lambda s, i: (carry(s, i[0]) + i[1],) * 2, zero, (inputs, drive))[1]

    def backwards(_: Any, drive: jax.Array) -> jax.Array:
        def back(later: jax.Array, i: tuple) -> tuple[jax.Array, jax.Array]:
            pull = jax.vjp(lambda s: step(fixed, s, i[0])[0], zero)[1]
            return pull(later + i[1])[0], later + i[1]

        return scan(back, zero, (inputs, drive), reverse=True)[1]

    states = scan(record, zero, inputs)[1]
    (_, outputs), (drive, direct) = jax.jvp(lambda f, i: every_step(f, states, i), *(primals, tangents))
    moved = delayed(jax.lax.custom_linear_solve(residual, drive, forwards, backwards))
    return outputs, direct + jax.jvp(lambda s: every_step(fixed, s, inputs)[1], (states,), (moved,))[1]
