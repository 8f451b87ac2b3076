"""A graph with a small state, or an envelope, as one recursion under `jit`, `vmap` and `grad`."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree

from phaserjax.arrays import as_float32
from phaserjax.engines.stepping import Stepper
from phaserjax.engines.traced import adjoint
from phaserjax.engines.traced.folding import BLOCK
from phaserjax.model.graph import block, node
from phaserjax.model.graph.block import Block
from phaserjax.model.graph.signals import Level
from phaserjax.model.modulation import Follower

# The follower is piecewise linear and convex, so Newton's method closes in on it from one side.
# On guitar that takes 7 sweeps as a rule, and 23 with no attack and the longest release.
_MOST_FOLLOWER_SWEEPS = 32


def run(part: Block, x: jax.Array, sample_rate: int, period: int) -> jax.Array:
    """Mono `x` from rest. The signals have a value every `period` samples: 1 or `BLOCK`."""
    stepper, fixed, signals = Stepper.of(part, sample_rate)
    rest = block.at_rest(part, sample_rate)
    inputs = _cut(x), [_cut(own) if period == 1 else _ends(own, len(x)) for own in signals]
    step: Callable
    numbers: Any
    if all(own.TAKES_LANES for own in node.find(part, Block)) and not any(map(np.ndim, fixed)):
        step, numbers = functools.partial(_step, stepper), fixed
    else:
        step, numbers, rest = _with_lanes(stepper, fixed, rest)
    most_sweeps = 1 if part.is_linear else None
    return adjoint.run(functools.partial(_play_block, step), numbers, rest, inputs, most_sweeps)[
        : len(x)
    ]


def follow(level: Level, x: jax.Array, sample_rate: int) -> jax.Array:
    """Returns an envelope's level at each sample. Each of its fields is one number, or has one for
    each."""
    follower = as_float32(level.follower(sample_rate))
    fixed = [None if own.ndim else own for own in follower[:3]]
    moving = [_cut(own) if own.ndim else None for own in follower[:3]]

    def step(fixed: list, state: tuple, item: tuple) -> tuple:
        shares = (now if own is None else own for own, now in zip(fixed, item[1]))
        return Follower._make([*shares, None, None]).step(state, item[0])

    inputs = _cut(follower.rectify(level.heard(x))), moving
    play = functools.partial(_play_block, step, unroll=True)
    followed = adjoint.run(play, fixed, (0, 0), inputs, _MOST_FOLLOWER_SWEEPS)
    return follower.place(followed[: x.shape[-1]])


@functools.partial(jax.jit, static_argnums=0)  # So that it is traced once, however it is used.
def _step(stepper: Stepper, fixed: list, state: Any, item: tuple) -> tuple:
    return stepper.step(fixed, state, item)


def _with_lanes(stepper: Stepper, fixed: list, rest: Any) -> tuple[Callable, tuple, tuple]:
    """`adjoint` takes scalars, each with a last axis of lanes, and a state that is 0 at rest. This
    gives any graph such a step, with its numbers and its state."""
    numbers, as_fixed = ravel_pytree(as_float32(fixed))
    as_state = ravel_pytree(rest)[1]
    offsets = np.concatenate([np.ravel(own) for own in jax.tree.leaves(rest)])

    def step_one(numbers: tuple, state: tuple, item: Any) -> tuple:
        own = as_fixed(jnp.stack(numbers)) if numbers else fixed
        after, y = stepper.step(own, as_state(jnp.stack(state) + offsets), item)
        return tuple(ravel_pytree(after)[0] - offsets), y

    @jax.jit
    def step(numbers: tuple, state: tuple, item: Any) -> tuple:
        return (jax.vmap(step_one) if jnp.ndim(item[0]) else step_one)(numbers, state, item)

    return step, tuple(numbers), (0,) * len(offsets)


def _play_block(step: Callable, fixed: Any, state: Any, inputs: Any, unroll: bool = False) -> tuple:
    """`BLOCK` steps. Each input is given at every sample, or at the block's two ends."""

    def each_sample(given: jax.Array) -> jax.Array:
        ramp = (np.arange(BLOCK, dtype=np.float32) / BLOCK).reshape(-1, *[1] * (given.ndim - 1))
        return given if len(given) == BLOCK else given[0] + ramp * (given[1] - given[0])

    play_sample = jax.checkpoint(functools.partial(step, fixed), prevent_cse=False)
    return jax.lax.scan(play_sample, state, jax.tree.map(each_sample, inputs), unroll=unroll)


def _cut(x: jax.Array) -> jax.Array:
    return jnp.pad(x, (0, -len(x) % BLOCK), mode="edge").reshape(-1, BLOCK)


def _ends(points: jax.Array, length: int) -> jax.Array:
    blocks = -(-length // BLOCK)
    return jnp.stack([points[:blocks], points[1 : blocks + 1]], 1)
