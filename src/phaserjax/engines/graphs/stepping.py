"""Makes a graph ready for a loop over samples.

LFOs and curves do not depend on the audio, so they are worked out for all samples at once, outside
the loop. Only envelopes, and the formulas that they are in, are left for each step.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from phaserjax.arrays import Array, as_float32
from phaserjax.errors import PhaserError
from phaserjax.model.graph import node, signal_sources
from phaserjax.model.graph.block import Block
from phaserjax.model.graph.joins import Unit
from phaserjax.model.graph.signal_sources import Curve, Lfo, Signal


def at_rate(graph: Block, sample_rate: int) -> Unit:
    """As it is played: in a `Unit`, for any envelopes that are in none."""

    def change(_: Any, copy: Any) -> Any:
        return copy.at_rate(sample_rate) if isinstance(copy, Block) else copy

    return Unit(node.rebuilt(graph, change))


def with_signals(graph: Block, phases: Sequence[Array], seconds: Array) -> Any:
    """The graph with a `Signal` for each LFO and curve.

    Args:
        phases: Each LFO's at each sample, in cycles.
        seconds: Each sample's time.
    """
    by_id = dict(zip(map(id, node.find(graph, Lfo)), phases))

    def value_of(source: Any) -> Signal | None:
        if isinstance(source, Lfo | Curve):
            return Signal(source.at(by_id[id(source)] if isinstance(source, Lfo) else seconds))
        return None

    return signal_sources.with_values(graph, value_of)


class Stepper(NamedTuple):
    """A graph's structure, apart from its numbers: those that are `fixed`, and its `signals`."""

    structure: Any
    is_signal: tuple[bool, ...]
    sample_rate: int

    @classmethod
    def of(cls, graph: Block, sample_rate: int) -> tuple["Stepper", list[Array], list[Array]]:
        """With the fixed leaves and the signals."""
        leaves = node.leaves_of(graph)
        is_signal = tuple(isinstance(leaf.owner, Signal) for leaf in leaves)
        fixed = [leaf.value for leaf, moves in zip(leaves, is_signal) if not moves]
        signals = [leaf.value for leaf, moves in zip(leaves, is_signal) if moves]
        return cls(jax.tree.structure(graph), is_signal, sample_rate), fixed, signals

    def step(self, fixed: Sequence[Array], state: Any, item: tuple) -> tuple[Any, jax.Array]:
        """`item` is the input sample, and each signal's value there."""
        (x, values), waiting = item, (iter(fixed), iter(item[1]))
        graph = self.structure.unflatten([next(waiting[moves]) for moves in self.is_signal])
        if values:
            graph = without_signals(graph)
        after, y = graph.step(state, x, self.sample_rate)
        check_step(state, after, y)
        after = jax.tree.map(lambda old, new: jnp.asarray(new, old.dtype), state, after)
        return after, as_float32(y)


def without_signals(graph: Block) -> Any:
    """The graph with each `Signal`'s values in its place."""
    return signal_sources.with_values(graph, lambda s: s.values if isinstance(s, Signal) else None)


def check_step(before: Any, after: Any, y: Any) -> None:
    shapes = [jax.tree.map(jnp.shape, state) for state in (before, after)]
    if shapes[0] != shapes[1] or jnp.shape(y) != ():
        raise PhaserError(
            "A block's step must return its next state, in the form that its rest gives, and then "
            "one output sample. Check those of your own blocks."
        )
