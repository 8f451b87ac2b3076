"""A model made ready for the host to play at one sample rate."""

import dataclasses
import functools
import itertools
import math
from typing import Any, NamedTuple

import jax
import numpy as np

from phaserjax import limits
from phaserjax.arrays import Array
from phaserjax.engines.host import memory
from phaserjax.model.graph import block, node, wiring
from phaserjax.model.graph.block import Block
from phaserjax.model.graph.signals import Input, Phase, Shaped
from phaserjax.model.graph.wiring import Foot

LONGEST_TABLE = limits.SWEEP_LENGTH[1]  # That glides.


@dataclasses.dataclass(frozen=True, eq=False)
class Packing:
    """All that decides which programs play a wired graph. There is one object for each.

    Attributes:
        scalars, tables, arrays: The places among the leaves of its single numbers, of its waves and
            curves, and of all else. The first two are `packed` into one array, and can glide.
        rates, phases: The places in that array of each `Phase`'s rate and phase.
        lfos: The number of each one's LFO.
        rest: Its state in silence.
    """

    structure: Any
    shapes: tuple[tuple[int, ...], ...]
    sample_rate: int
    scalars: list[int]
    tables: list[int]
    arrays: list[int]
    rates: list[int]
    phases: list[int]
    lfos: list[int]
    rest: Any

    @functools.cached_property
    def packed_size(self) -> int:
        return len(self.scalars) + sum(self.shapes[i][0] for i in self.tables)

    @functools.cached_property
    def lfo_count(self) -> int:
        return 1 + max(self.lfos, default=-1)

    def graph(self, scalars: Any, tables: Array, arrays: Any) -> Block:
        """Builds the wired graph from its numbers. The tables lie end to end, along a last axis."""
        edges = np.cumsum([0, *(self.shapes[i][0] for i in self.tables)])
        waves = [tables[..., a:b] for a, b in itertools.pairwise(edges)]
        leaves = dict(zip([*self.scalars, *self.tables, *self.arrays], [*scalars, *waves, *arrays]))
        return self.structure.unflatten([leaves[i] for i in range(len(leaves))])

    def still(self, packed: Array, arrays: Any) -> Block:
        count = len(self.scalars)
        return self.graph([packed[i] for i in range(count)], packed[count:], arrays)


class Side(NamedTuple):
    """A wired graph as the programs take it.

    Attributes:
        given: The leaves at its layout's `arrays`, as the graph has them.
        arrays: The same in float32.
    """

    layout: Packing
    packed: np.ndarray
    given: list[np.ndarray]
    arrays: list[np.ndarray]

    @classmethod
    def of(cls, graph: Block, sample_rate: int, like: "Side | None" = None) -> "Side":
        """Arrays that are the very ones of the side that it is `like` are not copied again."""
        leaves, structure = jax.tree.flatten(graph)
        shapes = tuple([getattr(leaf, "shape", ()) for leaf in leaves])
        layout = _layout(structure, shapes, sample_rate)
        scalars, given = [leaves[i] for i in layout.scalars], [leaves[i] for i in layout.arrays]
        packed = np.concatenate([scalars, *(leaves[i] for i in layout.tables)], dtype=np.float32)
        known = dict(zip(map(id, like.given), like.arrays)) if like else {}
        arrays = [known[id(x)] if id(x) in known else np.asarray(x, np.float32) for x in given]
        return cls(layout, packed, given, arrays)

    @property
    def graph(self) -> Block:
        return self.layout.still(self.packed, self.arrays)

    def at_rest(self) -> np.ndarray:
        return memory.packed(self.layout.rest)


class Patch(NamedTuple):
    """
    Attributes:
        source, model: As it was given, and as it is played.
        sides: What plays the even channels, and the odd ones.
        increments: Each LFO's cycles in one sample.
    """

    source: Block
    model: Block
    sides: tuple[Side, Side]
    increments: list[float]

    @classmethod
    def of(
        cls,
        source: Block,
        model: Block,
        sample_rate: int,
        *,
        has_foot: bool = False,
        is_pruned: bool = False,
        like: "Patch | None" = None,
    ) -> "Patch":
        """
        Args:
            has_foot: Whether a control can take over its first pedal's sweep.
            is_pruned: Whether idle parts are left out. It is then faster, and cannot change.
            like: An earlier one.
        """
        idle = wiring.idle_parts(model) if is_pruned else ()
        foot = foot_of(model) if has_foot else None
        sides = [
            Side.of(
                block.wired(model, sample_rate, i, idle, foot), sample_rate, like and like.sides[i]
            )
            for i in range(1 + model.is_stereo)
        ]
        return cls(
            source, model, (sides[0], sides[-1]), [hz / sample_rate for hz, _ in model.lfos()]
        )


def foot_of(model: Block) -> Foot | None:
    """A glide may take the control out of its range."""
    if not (model.lead and model.lead.HAS_ONE_CONTROL):
        return None
    return _foot(model.lead.sweep_range)


@functools.cache
def _foot(ends: tuple[float, float]) -> Foot:
    return Foot(Input("control").clip(*ends), Input("manual"))


@functools.lru_cache(maxsize=256)
def _layout(structure: Any, shapes: tuple, sample_rate: int) -> Packing:
    graph = structure.unflatten([np.broadcast_to(0.0, shape) for shape in shapes])
    leaves = node.leaves_of(graph)
    scalars = [i for i, shape in enumerate(shapes) if not shape]
    tables = [
        i
        for i, leaf in enumerate(leaves)
        if isinstance(leaf.owner, Shaped) and shapes[i] and math.prod(shapes[i]) <= LONGEST_TABLE
    ]
    arrays = sorted({*range(len(shapes))} - {*scalars, *tables})
    timing = [(k, leaves[i]) for k, i in enumerate(scalars) if isinstance(leaves[i].owner, Phase)]
    rates, phases = (
        [k for k, leaf in timing if leaf.field == name] for name in ("rate_hz", "phase")
    )
    lfos = [vars(leaf.owner)["number"] for _, leaf in timing if leaf.field == "phase"]
    rest = block.at_rest(graph, sample_rate)
    return Packing(
        structure, shapes, sample_rate, scalars, tables, arrays, rates, phases, lfos, rest
    )
