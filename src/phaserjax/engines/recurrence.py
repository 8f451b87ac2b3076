"""Runs a recurrence that is linear in its state, at speed on a CPU or an accelerator."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax.experimental.xla_metadata import set_xla_metadata
from jax.flatten_util import ravel_pytree

Step = Callable[[Any, Any, Any], tuple[Any, Any]]  # (fixed, state, input) to (state, output).

_SHORTEST_TAGGED = 16  # XLA would simplify a very short loop, and so drop arguments.


def on_cpu() -> bool:
    return jax.default_backend() == "cpu"


def scan(step: Step, fixed: Any, state: Any, inputs: Any, reverse: bool = False) -> tuple[Any, Any]:
    """`lax.scan`, compiled as one loop. Its reverse-mode derivative is slow; see `differentiable`.

    XLA's CPU runtime dispatches each operation of each iteration on its own, at ten to twenty
    times the cost of the arithmetic, unless the loop is inside a call with this experimental tag.

    jax 0.10 aborts the process if XLA optimises an argument of such a call away. The barrier hides
    the arguments' values from it, so `step` must get every array through `fixed`, not a closure.
    """

    def whole(fixed: Any, state: Any, inputs: Any) -> tuple[Any, Any]:
        return jax.lax.scan(functools.partial(step, fixed), state, inputs, reverse=reverse)

    result = jax.jit(whole)(*jax.tree.map(jax.lax.optimization_barrier, (fixed, state, inputs)))
    if not on_cpu() or len(jax.tree.leaves(inputs)[0]) < _SHORTEST_TAGGED:
        return result
    return set_xla_metadata(result, xla_cpu_small_call="true", inlineable="false")


def block_parallel(step: Step, fixed: Any, state: Any, inputs: Any) -> tuple[Any, Any]:
    """The same result as `scan` in about 3·√n dependent steps.

    Each block maps its first state to its last by a matrix and an offset. Those maps are found
    for all blocks at once and chained, and then all blocks run at once from their true states.
    """
    vector, unravel = ravel_pytree(state)
    length = len(jax.tree.leaves(inputs)[0])
    size = 1 << (length.bit_length() - 1) // 2
    whole = length // size * size
    blocks = jax.tree.map(lambda x: x[:whole].reshape(-1, size, *x.shape[1:]), inputs)

    def run_block(first: jax.Array, block: Any) -> tuple[Any, Any]:
        return jax.lax.scan(functools.partial(step, fixed), unravel(first), block)

    def state_map(block: Any) -> tuple[jax.Array, jax.Array]:
        def last(first: jax.Array) -> tuple[jax.Array, jax.Array]:
            return (ravel_pytree(run_block(first, block)[0])[0],) * 2

        return jax.jacfwd(last, has_aux=True)(jnp.zeros_like(vector))

    def chain(first: jax.Array, block: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
        return jnp.dot(block[0], first, precision="highest") + block[1], first

    vector, firsts = jax.lax.scan(chain, vector, jax.vmap(state_map)(blocks))
    outputs = jax.vmap(run_block)(firsts, blocks)[1]
    state, rest = run_block(vector, jax.tree.map(lambda x: x[whole:], inputs))
    return state, jax.tree.map(
        lambda a, b: jnp.concatenate([a.reshape(whole, *b.shape[1:]), b]), outputs, rest
    )


def run(step: Step, fixed: Any, state: Any, inputs: Any) -> tuple[Any, Any]:
    """The last state and each step's output, in the form that suits the device."""
    return (scan if on_cpu() else block_parallel)(step, fixed, state, inputs)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def differentiable(step: Step, fixed: Any, state: Any, inputs: Any) -> jax.Array:
    """The scalar outputs of `scan`, with fast derivatives.

    JAX's own transpose of a loop would lose the tag in `scan`, so `_pull_back` stands in for it.
    """
    return _outputs(step, fixed, state, inputs)


@differentiable.defjvp
def _differentiate(step: Step, primals: tuple, tangents: tuple) -> tuple:
    """`custom_vjp` would forbid forward mode, but a linear solve may be given both directions.
    With J the Jacobian, the system (t, z − J·t) = (tangents, 0) has the solution z = J·tangents."""
    states, outputs = _record(step, *primals)
    flat, unravel = ravel_pytree((tangents, jnp.zeros_like(outputs)))

    def sheared(sign: int, vector: jax.Array) -> jax.Array:
        t, z = unravel(vector)
        moved = jax.jvp(functools.partial(_outputs, step), primals, t)[1]
        return ravel_pytree((t, z + sign * moved))[0]

    def transposed(_: Any, vector: jax.Array) -> jax.Array:
        t, z = unravel(vector)
        pulled = _pull_back(step, primals, states, z)
        return ravel_pytree((jax.tree.map(jnp.add, t, pulled), z))[0]

    solution = jax.lax.custom_linear_solve(
        lambda v: sheared(-1, v), flat, lambda _, v: sheared(1, v), transposed
    )
    return outputs, unravel(solution)[1]


def _outputs(step: Step, fixed: Any, state: Any, inputs: Any) -> jax.Array:
    return scan(step, fixed, state, inputs)[1]


def _record(step: Step, fixed: Any, state: Any, inputs: Any) -> tuple:
    """The state before each step, and each output."""

    def recorded(fixed: Any, before: Any, item: Any) -> tuple:
        after, output = step(fixed, before, item)
        return after, (before, output)

    return scan(recorded, fixed, state, inputs)[1]


def _pull_back(step: Step, primals: tuple, states: Any, cotangent: jax.Array) -> tuple:
    """The gradient in `fixed`, `state` and `inputs`, as one loop from the end."""
    fixed, state, inputs = primals

    def back(fixed: Any, carry: tuple, items: tuple) -> tuple:
        (total, later), (before, item, by_output) = carry, items
        by_fixed, by_state, by_item = jax.vjp(step, fixed, before, item)[1]((later, by_output))
        return (jax.tree.map(jnp.add, total, by_fixed), by_state), by_item

    zeros = jax.tree.map(jnp.zeros_like, (fixed, state))
    carry, by_inputs = scan(back, fixed, zeros, (states, inputs, cotangent), reverse=True)
    return *carry, by_inputs
