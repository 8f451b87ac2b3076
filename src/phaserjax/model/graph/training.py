"""A graph's parameters as an optimiser moves them: changes that start at 0, where 1 is large."""

from collections.abc import Mapping

import jax

from phaserjax.arrays import Array, held_within, namespace
from phaserjax.model.graph import node
from phaserjax.model.graph.block import Block

LEAST_UNIT = 0.1  # A number on a plain scale moves in units of its size, or of this.
RATE_SCALE = 0.1  # In nepers: a small change of rate adds up over a take.
_MOST_NEPERS = 20.0


def moved(graph: Block, changes: Mapping[str, Array]) -> Block:
    """Returns the graph with each parameter changed, in its log if its scale says so, and held to
    its bounds."""
    leaves = []
    for leaf in node.leaves_of(graph):
        (name, start, _, field), (low, high, is_log, role, _) = leaf, leaf.scale
        xp = namespace(start, changes[name])
        if role == "fixed":
            value = start
        elif is_log or field.endswith("rate_hz"):
            nepers = changes[name] * (RATE_SCALE if field.endswith("rate_hz") else 1.0)
            value = start * xp.exp(xp.clip(nepers, -_MOST_NEPERS, _MOST_NEPERS))
        else:
            value = start + changes[name] * xp.maximum(xp.max(xp.abs(start)), LEAST_UNIT)
        leaves.append(held_within(value, low, high))
    return jax.tree.unflatten(jax.tree.structure(graph), leaves)
