"""A graph's state as the rows of one array of floats, which is how the host keeps it.

A call costs microseconds for each argument, and lanes compare their states row by row. So a ring
is laid out from its oldest sample on, wherever its index stands.
"""

import itertools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from phaserjax.arrays import Array, namespace
from phaserjax.model.graph.rings import Ring

_HALF_BITS = 16  # An integer is kept as two halves, which a float32 holds exactly.


def packed(state: Any) -> Array:
    """The rows of one signal's state. That at rest is NumPy's, and so are its rows."""
    xp, rows = namespace(state), [np.zeros(0, np.float32)]
    for part in jax.tree.leaves(state, _is_ring):
        if _is_ring(part):
            rows.append(part.rows() if xp is jnp else part.samples[: part.size])
        elif part.dtype.kind == "i":
            rows += [xp.ravel(part >> _HALF_BITS), xp.ravel(part & (2**_HALF_BITS - 1))]
        else:
            rows.append(xp.ravel(part))
    return xp.concatenate([own.astype(np.float32) for own in rows])


def packed_lanes(state: Any) -> jax.Array:
    """The same for a state of rings and single floats, each with a last axis of lanes."""
    parts = jax.tree.leaves(state, _is_ring)
    return jnp.concatenate([part.rows() if _is_ring(part) else part[None] for part in parts])


def unpacked(rest: Any, rows: jax.Array) -> Any:
    """The inverse of either, given the state at rest."""
    parts, structure = jax.tree.flatten(rest, _is_ring)
    edges, leaves = list(itertools.accumulate(map(_size, parts), initial=0)), list[Any]()
    for part, start, stop in zip(parts, edges, edges[1:]):
        if _is_ring(part):
            leaves.append(Ring.of(rows[start:stop]))
        elif part.dtype.kind == "i":
            high, low = rows[start:stop].astype(jnp.int32).reshape(2, *part.shape)
            leaves.append(high << _HALF_BITS | low)
        else:
            leaves.append(rows[start:stop].reshape(part.shape + rows.shape[1:]))
    return jax.tree.unflatten(structure, leaves)


def size(rest: Any) -> int:
    return sum(map(_size, jax.tree.leaves(rest, _is_ring)))


def longest_part(rest: Any) -> int:
    """The rows of its longest ring or array."""
    return max(map(_size, jax.tree.leaves(rest, _is_ring)), default=0)


def _size(part: Any) -> int:
    return part.size if _is_ring(part) else part.size * (2 if part.dtype.kind == "i" else 1)


def _is_ring(x: Any) -> bool:
    return isinstance(x, Ring)
