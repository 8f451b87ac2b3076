"""Runs a recurrence at speed: as one compiled loop on a CPU, or in parallel blocks."""

import functools
from collections.abc import Callable
from typing import Any, ParamSpec, TypeVar

import jax
import jax.numpy as jnp
from jax.experimental.xla_metadata import set_xla_metadata
from jax.flatten_util import ravel_pytree

Step = Callable[[Any, Any, Any], tuple[Any, Any]]  # (fixed, state, input) to (state, output).
_P = ParamSpec("_P")
_T = TypeVar("_T")

_SHORTEST_TAGGED = 16  # XLA would simplify a very short loop, and so drop arguments.


def on_cpu() -> bool:
    """Whether JAX computes on the CPU by default."""
    return jax.default_backend() == "cpu"


@functools.cache
def host_device() -> Any:
    """Where a loop over samples runs fastest: the CPU, unless JAX was told to leave it out."""
    try:
        return jax.local_devices(backend="cpu")[0]
    except RuntimeError:
        return jax.local_devices()[0]


def off_mesh(function: Callable[_P, _T]) -> Callable[_P, _T]:
    """Sets a caller's `jax.set_mesh` aside, under which no program may run on the host alone."""

    @functools.wraps(function)
    def wrapped(*arguments: _P.args, **named: _P.kwargs) -> _T:
        if jax.sharding.get_abstract_mesh().empty:
            return function(*arguments, **named)
        with jax.set_mesh(None):
            return function(*arguments, **named)

    return wrapped


def scan(step: Step, fixed: Any, state: Any, inputs: Any, reverse: bool = False) -> tuple[Any, Any]:
    """`lax.scan`, compiled as one loop. Its reverse-mode derivative is slow; see `adjoint`."""

    def whole(fixed: Any, state: Any, inputs: Any) -> tuple[Any, Any]:
        return jax.lax.scan(functools.partial(step, fixed), state, inputs, reverse=reverse)

    if len(jax.tree.leaves(inputs)[0]) < _SHORTEST_TAGGED:
        return whole(fixed, state, inputs)
    return as_one_kernel(whole, fixed, state, inputs)


def scan_first(step: Step, fixed: Any, state: Any, inputs: Any, count: Any) -> tuple[Any, Any]:
    """`scan` over the first `count` inputs alone, which may be traced. Outputs are scalars.

    Each step's input is a pair of its number and its item of `inputs`. The loop is fast only
    inside `as_one_kernel`.
    """

    def body(i: jax.Array, carry: tuple) -> tuple:
        state, output = step(fixed, carry[0], (i, jax.tree.map(lambda x: x[i], inputs)))
        return state, jax.lax.dynamic_update_index_in_dim(carry[1], output, i, 0)

    outputs = jnp.zeros(len(jax.tree.leaves(inputs)[0]), jnp.float32)
    return jax.lax.fori_loop(0, count, body, (state, outputs))


def as_one_kernel(function: Callable[..., Any], *arguments: Any) -> Any:
    """Calls `function` with the tag that makes XLA compile its loop whole for a CPU.

    Without this experimental tag the CPU runtime dispatches each operation of each iteration on
    its own, at ten to twenty times the cost of the arithmetic. Other backends ignore it.

    jax 0.10 can abort the process if such a call has an argument that it does not use, and XLA
    may find that out late. So the call also returns a sum that uses each one, which barriers keep
    alive; others hide the arguments' values. A step must get every array as one, not by closure.
    """

    def using_all(*arguments: Any) -> tuple[Any, jax.Array]:
        leaves = [x for x in jax.tree.leaves(arguments) if x.size]
        # Lanes may be sharded, and such a call cannot gather them, so the sum keeps that axis.
        kept = 1 if len({x.shape[-1:] for x in leaves}) == 1 else 0
        firsts = [x[(0,) * (x.ndim - kept)].astype(jnp.float32) for x in leaves]
        return function(*arguments), functools.reduce(jnp.add, firsts)

    outputs = jax.jit(using_all)(*jax.tree.map(jax.lax.optimization_barrier, arguments))
    result, use = set_xla_metadata(outputs, xla_cpu_small_call="true", inlineable="false")
    return jax.tree.map(lambda x: jax.lax.optimization_barrier((x, use))[0], result)


def block_parallel(step: Step, fixed: Any, state: Any, inputs: Any) -> tuple[Any, Any]:
    """For a step that is linear in its state, the result of `scan` in about 3·√n dependent steps.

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
