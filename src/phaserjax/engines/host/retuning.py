"""Wires a stream's model again by a compiled program, when only its knobs have turned.

Building the wired graph in Python would take several times as long as playing a short block.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from phaserjax.arrays import PLAIN_TYPES
from phaserjax.engines import recurrence
from phaserjax.engines.host import patches
from phaserjax.engines.host.patches import Packing, Patch
from phaserjax.model import checking, stability
from phaserjax.model.board import Board
from phaserjax.model.graph import block, node
from phaserjax.model.graph.block import Block
from phaserjax.model.graph.node import Leaf
from phaserjax.model.pedal import Pedal


@dataclasses.dataclass(frozen=True, eq=False)
class _Program:
    """
    Attributes:
        scalars, lists: The places among a model's leaves of the numbers that `call` takes.
        fixed: Those of the leaves that no knob sets, whose change needs a new check or new taps.
    """

    call: Callable
    scalars: list[int]
    lists: list[int]
    fixed: list[int]


class Retuner(NamedTuple):
    """A compiled wiring for models that differ from one with this structure and these leaves only
    by their knobs."""

    program: _Program
    structure: Any
    leaves: list[Any]

    @classmethod
    def of(cls, patch: Patch) -> "Retuner | None":
        """None for a model with a user's block, whose `at_rate` may not bear tracing."""
        if not all(map(checking.is_ours, node.find(patch.model))):
            return None
        leaves, structure = jax.tree.flatten(patch.model)
        packings = tuple(side.layout for side in patch.sides[: 1 + patch.model.is_stereo])
        return cls(_program(structure, tuple(map(np.shape, leaves)), packings), structure, leaves)

    def following(self, patch: Patch) -> "Retuner | None":
        """Returns itself for that patch's model, if this program suits it, for compiling would
        stall a stream."""
        leaves, structure = jax.tree.flatten(patch.model)
        is_alike = [*map(np.shape, leaves)] == [*map(np.shape, self.leaves)]
        return self._replace(leaves=leaves) if is_alike and structure == self.structure else None

    def turned(self, old: Patch, model: Any) -> Patch | None:
        """None if the model differs in any other way, or is not sure to be playable as it is."""
        program, (leaves, structure) = self.program, jax.tree.flatten(model)
        if structure != self.structure or not PLAIN_TYPES.issuperset(map(type, leaves)):
            return None
        scalars, lists = [leaves[i] for i in program.scalars], [leaves[i] for i in program.lists]
        is_alike = np.ndarray not in map(type, scalars)
        is_alike &= all(np.shape(leaves[i]) == self.leaves[i].shape for i in program.lists)
        parts = node.find(model)
        if not is_alike or any(leaves[i] is not self.leaves[i] for i in program.fixed):
            return None
        if any(stability.instability(part) for part in parts if isinstance(part, Pedal)):
            return None
        packed = np.asarray(program.call(np.concatenate([scalars, *lists], dtype=np.float32)))
        left, right = old.sides
        sides = (
            left._replace(packed=packed[: len(left.packed)]),
            right._replace(packed=packed[len(packed) - len(right.packed) :]),
        )
        rate = left.layout.sample_rate
        return Patch(
            model, model, sides, [hz / rate for part in parts for hz, _ in part.own_lfos()]
        )


@functools.lru_cache(maxsize=64)
@recurrence.off_mesh
def _program(structure: Any, shapes: tuple, packings: tuple[Packing, ...]) -> _Program:
    """Compiles the wiring. Its `call` gives each side's `packed`, end to end."""
    blank = [np.zeros(shape) if shape else 1.0 for shape in shapes]
    leaves = node.leaves_of(structure.unflatten(blank))
    wired = [i for i, leaf in enumerate(leaves) if not leaf.field.startswith("pots.")]
    fixed = [i for i in wired if not _is_turned_by_knobs(leaves[i])]
    scalars = [i for i in wired if not shapes[i]]
    lists = [i for i in wired if shapes[i] and not _stays_out(leaves[i])]
    edges = np.cumsum([len(scalars), *(shapes[i][0] for i in lists)])

    def retune(given: jax.Array) -> jax.Array:
        values = dict(zip(scalars, given[: len(scalars)]))
        values |= {i: given[a:b] for i, a, b in zip(lists, edges, edges[1:])}
        model: Block = structure.unflatten([values.get(i, x) for i, x in enumerate(blank)])
        parts = [jnp.zeros(0)]
        for side, packing in enumerate(packings):
            graph = block.wired(model, packing.sample_rate, side, foot=patches.foot_of(model))
            own = jax.tree.leaves(graph)
            parts += [jnp.ravel(own[i]) for i in (*packing.scalars, *packing.tables)]
        return jnp.concatenate(parts).astype(jnp.float32)

    whole = recurrence.host_jit(functools.partial(recurrence.as_one_kernel, retune))
    whole = whole.lower(jax.ShapeDtypeStruct((edges[-1],), np.float32))
    return _Program(whole.compile(), scalars, lists, fixed)


def _is_turned_by_knobs(leaf: Leaf) -> bool:
    is_settable = isinstance(leaf.owner, Pedal | Board) or leaf.field in leaf.owner.own_knobs()
    return is_settable and not _stays_out(leaf)


def _stays_out(leaf: Leaf) -> bool:
    """Whether it goes to the programs that play as it is, and is in no `packed`."""
    return leaf.field.endswith("taps") or np.size(leaf.value) > patches.LONGEST_TABLE
