"""Settings that move while a signal plays.

The whole model is turned and wired at control points, and each number of the wired graph goes in
straight lines between those. So any knob of any model can follow a curve, and nothing here knows
what a knob does.
"""

from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend import core

from phaserjax.arrays import Array, as_float32
from phaserjax.errors import PhaserError
from phaserjax.model.graph import node
from phaserjax.model.graph.block import Block
from phaserjax.model.graph.node import Leaf
from phaserjax.model.graph.signals import Phase, Shaped, Signal

PERIOD = 32  # Samples between control points: under a millisecond, and quicker than any hand.
MARGIN = PERIOD // 2  # A control point is the mean of so many samples on either side.


def with_margins(values: Array) -> jax.Array:
    """A curve as `moving` takes it."""
    return jnp.pad(values, (MARGIN, MARGIN + -len(values) % PERIOD), "edge")


def moving(wire: Callable[[dict], Block], curves: Mapping[str, Array], length: int) -> Block:
    """The wired graph, with a `Signal` of so many samples for each number that the curves move.

    Args:
        wire: Takes one value of each curve to the wired graph.
        curves: Whole periods of each, and `MARGIN` samples more at either end.
    """
    # Means, so that every sample counts and has a gradient.
    points = {name: as_float32(x).reshape(-1, PERIOD).mean(1) for name, x in sorted(curves.items())}
    traced, graph = jax.make_jaxpr(lambda values: as_float32(wire(values)), return_shape=True)(
        dict.fromkeys(points, np.float32(0))
    )
    moves = _depend_on_inputs(traced.jaxpr)
    axes = [0 if own else None for own in moves]
    values = jax.vmap(core.jaxpr_as_fun(traced), out_axes=axes)(*points.values())
    leaves = [
        _over_time(leaf, value, length, list(points)) if own else value
        for leaf, value, own in zip(node.leaves_of(graph), values, moves)
    ]
    return with_rows(jax.tree.unflatten(jax.tree.structure(graph), leaves), length)


def with_rows(graph: Block, length: int) -> Block:
    """Tells each table with a row for each control point where the samples lie among those."""
    point = Signal(jnp.arange(length, dtype=jnp.float32) / PERIOD)

    def change(_: Any, part: Any) -> Any:
        has_rows = isinstance(part, Shaped) and np.ndim(part.table) == 2
        return node.with_fields(part, point=point) if has_rows else part

    return node.rebuilt(graph, change)


def interpolate(coarse: jax.Array, period: int, length: int) -> Array:
    """`length` samples, in straight lines between values that are `period` samples apart."""
    if period == 1:
        return coarse
    ramp = np.arange(period, dtype=np.float32) / period
    return (coarse[:-1, None] + ramp * jnp.diff(coarse)[:, None]).ravel()[:length]


def _over_time(leaf: Leaf, points: jax.Array, length: int, names: list[str]) -> Any:
    if isinstance(leaf.owner, Shaped) and leaf.field == "table":
        return points
    if points.ndim > 1:
        raise PhaserError(
            f"A curve of {' or '.join(names)} would move the {leaf.field} of a "
            f"{type(leaf.owner).__name__}, which takes one setting in a render. Give it one "
            "number, or turn it in a stream."
        )
    if isinstance(leaf.owner, Phase) and leaf.field == "phase":
        points = points - jnp.cumsum(jnp.round(jnp.diff(points, prepend=points[:1])))
    return Signal(interpolate(points, PERIOD, length))


def _depend_on_inputs(jaxpr: Any) -> list[bool]:
    """Whether each output may."""
    moved = set(map(id, jaxpr.invars))
    for equation in jaxpr.eqns:
        if any(id(x) in moved for x in equation.invars):
            moved.update(map(id, equation.outvars))
    return [id(x) in moved for x in jaxpr.outvars]
