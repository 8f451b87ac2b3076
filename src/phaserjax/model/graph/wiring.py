"""Makes any model into what the engines and the exports play: one channel, as a wired graph.

Each node is replaced by its `wired` form, from the bottom up. A pedal becomes its circuit in its
chain, a board a series of faded parts, a knob its number, and an LFO a wave that is read at a
phase. What is left has a step of one sample, and only the sources of `signals.py`.

No number decides the structure that comes out, but through `idle`. So one compiled program plays
a model at every setting, and wiring can itself be traced.
"""

from collections.abc import Mapping
from typing import Any, NamedTuple

from phaserjax.arrays import Array
from phaserjax.model.graph import node
from phaserjax.model.graph.node import Node


class Rates(NamedTuple):
    """The sample rates, in Hz, for which a block is made ready. The first two may be traced.

    Attributes:
        playing: That at which it steps.
        native: That at which its frequencies are exact. At any other it keeps its analog prototype.
        highest: That up to which its delay lines must be long enough.
    """

    playing: Array
    native: Array
    highest: int

    @classmethod
    def of(cls, sample_rate: int) -> "Rates":
        return cls(sample_rate, sample_rate, sample_rate)


class Foot(NamedTuple):
    """A player's own sweep: its `control`, and how much of a pedal's modulation it replaces."""

    control: Any
    amount: Array = 1.0


class Wiring(NamedTuple):
    """What a node is told as it is wired.

    Attributes:
        side: 0 in a left channel and 1 in a right one. In an export it is traced.
        resamples: Whether a response's taps are brought to the playing rate. An export does that
            itself.
        lfos: The numbers of the node's `own_lfos` among the model's.
        idle: Those of its own parts that are to be left out.
        foot: What takes over its sweep, if anything.
    """

    rates: Rates
    side: Array = 0
    resamples: bool = True
    lfos: range = range(0)
    idle: frozenset = frozenset()
    foot: Foot | None = None


def idle_parts(model: Node) -> tuple[frozenset, ...]:
    """Each node's that do nothing. It can be a static argument where the model is traced."""
    return tuple(part.idle() for part in node.find(model))


class Wirer:
    """Wires any part of one model.

    Args:
        idle: From `idle_parts`; by default nothing is left out.
        feet: By the `id` of the pedal whose sweep each takes over.
    """

    def __init__(
        self,
        model: Node,
        wiring: Wiring,
        idle: tuple[frozenset, ...] = (),
        feet: Mapping[int, Foot] | None = None,
    ) -> None:
        self._wiring, self._own, first = wiring, dict[int, dict[str, Any]](), 0
        for number, part in enumerate(node.find(model)):
            self._own[id(part)] = {
                "lfos": range(first, first := first + len(part.own_lfos())),
                "idle": idle[number] if idle else frozenset(),
                "foot": (feet or {}).get(id(part)),
            }

    def wired(self, part: Any, side: Array = None) -> Any:
        """Wires a part for the model's own side, unless another is given."""
        return node.rebuilt(part, lambda original, copy: self.alone(original, copy, side))

    def alone(self, original: Node, copy: Node, side: Array = None) -> Any:
        """One node, given a copy of it whose parts have been wired."""
        wiring = self._wiring if side is None else self._wiring._replace(side=side)
        return copy.wired(wiring._replace(**self._own[id(original)]))


def again(graph: Any, wiring: Wiring) -> Any:
    """Wires the plainer blocks that a node has built of itself. They have no LFOs of their own."""
    plain = Wiring(wiring.rates, wiring.side, wiring.resamples)
    return node.rebuilt(graph, lambda _, copy: copy.wired(plain))
