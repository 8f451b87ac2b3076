"""Runs a recurrence at speed on a CPU, as one compiled loop."""

import functools
import warnings
from collections.abc import Callable
from typing import Any, ParamSpec, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.experimental.xla_metadata import set_xla_metadata

from phaserjax.arrays import with_usual_promotion
from phaserjax.engines import compiling, forks
from phaserjax.errors import PhaserWarning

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


@functools.cache
def _warn_if_no_cpu() -> None:
    """Says once that a loop over samples is about to run on an accelerator."""
    if not has_cpu():
        warnings.warn(
            "JAX has no CPU backend, so streams and fits loop over samples on the accelerator, "
            "which is slow. Set JAX_PLATFORMS=cuda,cpu: the first stays the default.",
            PhaserWarning,
            stacklevel=3,
        )


def has_cpu() -> bool:
    """Whether JAX has a CPU backend, which JAX_PLATFORMS=cuda leaves out."""
    return host_device().platform == "cpu"


def host_jit(function: Callable[..., Any]) -> Any:
    """`jax.jit` for the host's device, whatever JAX's default is. It takes NumPy arrays."""
    _warn_if_no_cpu()
    there = jax.sharding.make_single_device_sharding(host_device())
    return jax.jit(
        with_usual_promotion(function),
        in_shardings=there,
        out_shardings=there,
        compiler_options=compiling.options(
            compiling.QUICKLY + compiling.ON_ONE_CORE, host_device()
        ),
    )


def off_mesh(function: Callable[_P, _T]) -> Callable[_P, _T]:
    """Makes a function compute on the host at once, whatever JAX context it is called in.

    Inside a caller's `jit` its programs would be staged, though it needs their values. Under
    `jax.set_mesh`, no program may run on the host alone.
    """

    @functools.wraps(function)
    def wrapped(*arguments: _P.args, **named: _P.kwargs) -> _T:
        forks.check()
        with jax.core.eval_context():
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


def scan_last(
    step: Step, fixed: Any, state: Any, inputs: Any, shapes: Any, skipped: Any, reverse: bool
) -> tuple[Any, Any]:
    """`scan` without its first `skipped` steps, a number that may be traced.

    One compiled loop then serves a warm-up and the passes after it. `shapes` are those of the
    outputs, which are zeros for the steps that are skipped.
    """
    length = len(jax.tree.leaves(inputs)[0])

    def whole(fixed: Any, state: Any, inputs: Any, skipped: jax.Array) -> tuple:
        def body(turn: jax.Array, carry: tuple) -> tuple:
            i = length - 1 - turn if reverse else turn
            state, output = step(fixed, carry[0], jax.tree.map(lambda x: _row(x, i), inputs))
            return state, jax.tree.map(lambda ys, y: _with_row(ys, i, y), carry[1], output)

        outputs = jax.tree.map(jnp.zeros_like, shapes)
        return jax.lax.fori_loop(skipped, np.int32(length), body, (state, outputs))

    return as_one_kernel(whole, fixed, state, inputs, skipped)


def _row(x: jax.Array, i: Any) -> jax.Array:
    return jax.lax.dynamic_index_in_dim(x, i, keepdims=False, allow_negative_indices=False)


def _with_row(x: jax.Array, i: Any, row: jax.Array) -> jax.Array:
    return jax.lax.dynamic_update_index_in_dim(x, row, i, 0, allow_negative_indices=False)


def scan_first(step: Step, fixed: Any, state: Any, inputs: tuple, count: Any) -> tuple[Any, Any]:
    """`scan` over the first `count` inputs alone, which may be traced. The outputs have the shape
    of the first of the `inputs`. The loop is fast only inside `as_one_kernel`."""

    def body(i: jax.Array, carry: tuple) -> tuple:
        state, output = step(fixed, carry[0], jax.tree.map(lambda x: _row(x, i), inputs))
        return state, _with_row(carry[1], i, output)

    return jax.lax.fori_loop(0, count, body, (state, jnp.zeros_like(inputs[0])))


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
        kept = 1 if len({x.shape[-1] for x in leaves if x.ndim}) == 1 else 0
        firsts = [x[(0,) * (x.ndim - kept)].astype(jnp.float32) for x in leaves]
        return function(*arguments), functools.reduce(jnp.add, firsts)

    outputs = jax.jit(using_all)(*jax.tree.map(jax.lax.optimization_barrier, arguments))
    result, use = set_xla_metadata(outputs, xla_cpu_small_call="true", inlineable="false")
    return jax.tree.map(lambda x: jax.lax.optimization_barrier((x, use))[0], result)
