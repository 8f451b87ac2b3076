"""Plays a graph under `jit`, `vmap` and `grad`, with no loop over samples where it can.

The graph is taken apart only as far as it must be. A part with a small state goes to `adjoint` as
one recursion, which has a form for accelerators. A delay line reads the whole signal at once, and
a loop round one is a sum of trips.
"""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree

from phaserjax.arrays import as_float32, with_usual_promotion
from phaserjax.engines import traced
from phaserjax.engines.graphs import stepping
from phaserjax.engines.graphs.stepping import Stepper
from phaserjax.engines.tracing import echoes
from phaserjax.model import sections
from phaserjax.model.graph import block, node, signal_sources
from phaserjax.model.graph.block import Block
from phaserjax.model.graph.joins import Feedback, Parallel, Series, Unit
from phaserjax.model.graph.signal_sources import Envelope, Signal, Source

# A recursion with more numbers than this, in its state or its parameters, is a plain loop. The
# accelerator's form grows as the cube of the first, and compiling grows with the second.
_MOST_STATES, _MOST_PARAMETERS = 48, 256
# A loop round a delay line that is not linear is repeated until it changes by under this share.
_SETTLED, _MOST_TRIPS = 1e-5, 400


@jax.jit(static_argnames="sample_rate")
@with_usual_promotion
def run(graph: Block, x: jax.Array, sample_rate: int) -> jax.Array:
    """Mono `x` from rest."""
    graph = stepping.at_rate(as_float32(graph), sample_rate)
    seconds = jnp.arange(len(x), dtype=jnp.float32) / sample_rate
    phases = [phase % 1 + rate_hz * seconds for rate_hz, phase in graph.lfos()]
    return _run(stepping.with_signals(graph, phases, seconds), x, sample_rate)


def _run(part: Block, x: jax.Array, fs: int) -> jax.Array:
    """The whole of a part as one recursion, if it can be one."""
    if isinstance(part, Unit):
        values = [Signal(_follow(envelope, x, fs)) for envelope in part.envelopes()]
        return _run(part.with_envelopes(values), x, fs)
    if part.HAS_LONG_MEMORY:
        moving = signal_sources.with_values(part, lambda signal: signal.values)
        return moving.run_whole(x, fs)
    has_line = any(own.HAS_LONG_MEMORY for own in node.find(part, Block))
    is_whole = not (has_line or node.find(part, Envelope) or _is_large(part, fs))
    if isinstance(part, Series) and not is_whole:
        return functools.reduce(lambda x, own: _run_piece(own, x, fs), part.blocks, x)
    if isinstance(part, Parallel) and not is_whole:
        return functools.reduce(jnp.add, [_run_piece(own, x, fs) for own in part.blocks])
    if isinstance(part, Feedback) and has_line:
        return _run_piece(part.forward, _close_loop(part, x, fs), fs)
    return _recur(part, x, fs, is_plain=has_line or _is_large(part, fs))


def _run_piece(part: Block, x: jax.Array, fs: int) -> jax.Array:
    """A graph that is taken apart has many fixed filters, and an FFT compiles far sooner."""
    is_short = not any(own.HAS_LONG_MEMORY for own in node.find(part, Block))
    if is_short and part.is_linear and not node.find(part, Source):
        hz = np.arctan(sections.convolution_bins(len(x)).astype(float)) * fs / np.pi
        return sections.convolve(part.transfer(hz, fs), x).astype(jnp.float32)
    return _run(part, x, fs)


def _is_large(part: Block, fs: int) -> bool:
    sizes = [
        sum(map(np.size, jax.tree.leaves(x))) for x in (part.rest(fs), Stepper.of(part, fs)[1])
    ]
    return sizes[0] > _MOST_STATES or sizes[1] > _MOST_PARAMETERS


def _follow(envelope: Envelope, x: jax.Array, fs: int) -> jax.Array:
    follower = as_float32(envelope.follower(fs))
    return envelope.at(follower.place(traced.follow(follower, None, follower.rectify(x))))


def _recur(part: Block, x: jax.Array, fs: int, *, is_plain: bool) -> jax.Array:
    stepper, fixed, signals = Stepper.of(part, fs)
    rest = jax.tree.map(jnp.asarray, block.at_rest(part, fs))
    step = functools.partial(stepper.step, fixed)
    if not jax.tree.leaves(rest):
        return jax.vmap(step, (None, 0))(rest, (x, signals))[1]
    if is_plain:
        return jax.lax.scan(step, rest, (x, signals))[1]

    # `adjoint` takes scalars, each with a last axis of lanes, and a state that is 0 at rest.
    numbers, as_fixed = ravel_pytree(as_float32(fixed))
    as_state = ravel_pytree(rest)[1]
    offsets = np.concatenate([np.ravel(own) for own in jax.tree.leaves(block.at_rest(part, fs))])

    def step_one(numbers: tuple, state: tuple, item: Any) -> tuple:
        own = as_fixed(jnp.stack(numbers)) if numbers else fixed
        after, y = stepper.step(own, as_state(jnp.stack(state) + offsets), item)
        return tuple(ravel_pytree(after)[0] - offsets), y

    @jax.jit  # So that it is traced once, however it is used.
    def step_lanes(numbers: tuple, state: tuple, item: Any) -> tuple:
        return (jax.vmap(step_one) if jnp.ndim(item[0]) else step_one)(numbers, state, item)

    most_sweeps = 1 if part.is_linear else None
    return traced.recur(step_lanes, tuple(numbers), (0,) * len(offsets), (x, signals), most_sweeps)


def _close_loop(loop: Feedback, x: jax.Array, fs: int) -> jax.Array:
    """The input of the loop's forward path. It is differentiated as an implicit function."""

    def trip(u: jax.Array) -> jax.Array:
        return _run_piece(loop.back, _run_piece(loop.forward, u, fs), fs)

    def solve(miss: Any, first: jax.Array) -> jax.Array:
        if loop.is_linear:
            return echoes.sum_echoes(trip, first)

        def is_moving(carry: tuple) -> jax.Array:
            u, change, count = carry
            return (change > _SETTLED * jnp.abs(u).max()) & (count < _MOST_TRIPS)

        def again(carry: tuple) -> tuple:
            change = miss(carry[0])
            return carry[0] - change, jnp.abs(change).max(), carry[2] + 1

        return jax.lax.while_loop(is_moving, again, (first, jnp.float32(np.inf), 0))[0]

    def by_echoes(linear: Any, first: jax.Array) -> jax.Array:
        return echoes.sum_echoes(lambda v: v - linear(v), first)

    def solve_tangent(linear: Any, first: jax.Array) -> jax.Array:
        return jax.lax.custom_linear_solve(linear, first, by_echoes, by_echoes)

    return jax.lax.custom_root(lambda u: u - x - trip(u), x, solve, solve_tangent)
