"""Plays a join a part at a time, each over a whole run of samples.

That is the same as stepping it, wherever no loop is cut. Time is the last axis, and a pair of
channels has a first one too.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp

from phaserjax.arrays import Array
from phaserjax.model.graph import joins, signals
from phaserjax.model.graph.joins import Faded, Parallel, Scope, Series
from phaserjax.model.graph.signals import Signal
from phaserjax.model.graph.stereo import OneSide, Pair

JOINS = (Series, Parallel, Faded, Scope, Pair, OneSide)
# Takes a block or a source, its state and the audio, to its next state and its values.
Run = Callable[[Any, Any, Array], tuple[Any, Array]]


def play(join: Any, state: Any, x: Array, run: Run, follow: Run) -> tuple[Any, Array]:
    """One of `JOINS`, whose own sources are `Signal`s. `run` plays blocks, `follow` sources."""
    if isinstance(join, Scope):

        def value_of(source: Any, held: tuple) -> tuple[tuple, Signal]:
            after, values = follow(signals.unwrapped(source), held, x)
            return after, Signal(values)

        kept, body = join.opened(state[0], value_of)
        inner, y = run(body, state[1], x)
        return (kept, inner), y
    join = signals.unwrapped(join)
    if isinstance(join, Series):
        after = []
        for part, own in zip(join.blocks, state):
            own, x = run(part, own, x)
            after.append(own)
        return tuple(after), x
    if isinstance(join, Parallel):
        states, outputs = zip(*(run(part, own, x) for part, own in zip(join.blocks, state)))
        return states, functools.reduce(jnp.add, outputs)
    if isinstance(join, Pair):
        states, outputs = zip(run(join.left, state[0], x[0]), run(join.right, state[1], x[1]))
        return states, jnp.stack(outputs)
    if isinstance(join, OneSide):
        state, y = run(join.body, state, join.paired(x))
        return state, join.own(y)
    state, y = run(join.body, state, x)
    return state, joins.faded(x, y, join.amount)
