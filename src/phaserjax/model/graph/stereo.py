"""Blocks whose two channels differ or meet, and one channel of any model.

An engine plays one channel at a time. Where the channels never meet, each is a mono graph of its
own. Where they do, each plays the whole pair, is given the other's input, and keeps its own output.
"""

import functools
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np

from phaserjax.arrays import Array, is_traced, namespace
from phaserjax.errors import PhaserError
from phaserjax.model.graph import joins, node
from phaserjax.model.graph.block import Block
from phaserjax.model.graph.joins import Around, Faded, Feedback, Join, Parallel, Scope, Series, Unit
from phaserjax.model.graph.signals import Input, Level
from phaserjax.model.graph.wiring import Wirer, Wiring


class Stereo(Join):
    """One graph for the left channel and another for the right. A mono input goes to both.

    Args:
        left, right: They may share sources, such as an LFO and the same one `shifted`.

    Examples:
        >>> sweep = blocks.Lfo(0.513, 1.66, 5.35, "triangle")
        >>> lines = blocks.Stereo(blocks.Delay(sweep), blocks.Delay(sweep.shifted(0.5)))
        >>> phaserjax.render(blocks.Parallel(blocks.Gain(1), lines), np.ones(8)).shape
        (8, 2)
    """

    left: Block
    right: Block

    @property
    def is_stereo(self) -> bool:
        return True

    def wired(self, own: Wiring) -> Any:
        return self.right if own.side else self.left


class Cross(Block):
    """Cross-feed: each channel gets some of the other in place of its own.

    Args:
        amount: 0 changes nothing, 0.5 makes the two alike, and 1 swaps them.

    Examples:
        >>> phaserjax.render(blocks.Cross(0.25), np.array([[1.0, 0.0]] * 3))[0].tolist()
        [0.75, 0.25]
    """

    IS_LINEAR: ClassVar = True

    amount: Array = 1.0

    @property
    def is_stereo(self) -> bool:
        return True

    def step(self, state: Any, x: Array, sample_rate: int) -> tuple[Any, Array]:
        """Takes one step on a pair of samples."""
        return state, self.run_whole(x, sample_rate)

    def run_whole(self, x: Array, sample_rate: int) -> Array:
        return joins.faded(x, x[::-1], self.amount)


class Pair(Join):
    """Two wired graphs on a pair of samples."""

    TAKES_LANES: ClassVar = False

    left: Block
    right: Block

    def label(self, field: str, path: tuple) -> str:
        return ""

    def rest(self, sample_rate: int) -> Any:
        return self.left.rest(sample_rate), self.right.rest(sample_rate)

    def step(self, state: Any, x: Array, sample_rate: int) -> tuple[Any, Array]:
        left, right = (
            self.left.step(state[0], x[0], sample_rate),
            self.right.step(state[1], x[1], sample_rate),
        )
        return (left[0], right[0]), jnp.stack([left[1], right[1]])


class PairFeedback(Feedback):
    """A loop round a pair of channels."""

    TAKES_LANES: ClassVar = False

    def solved(self, state: Any, x: Array, sample_rate: int) -> Array:
        u, trip = jnp.zeros_like(x), functools.partial(self.returned, state, sample_rate)
        for _ in range(1 if self.is_linear else joins.NEWTON_STEPS):
            (value, (a, c)), (_, (b, d)) = (jax.jvp(trip, (u,), (e,)) for e in np.eye(2, dtype="f"))
            left, right = x + value - u
            steps = jnp.stack([(1 - d) * left + b * right, c * left + (1 - a) * right])
            u = u + steps / ((1 - a) * (1 - d) - b * c)
        return u


class OneSide(Around):
    """One channel of a `body` that plays a pair.

    Args:
        other: The other channel's input.
        side: 0 for the left, and 1 for the right.
    """

    TAKES_LANES: ClassVar = False

    other: Any
    side: Array

    def paired(self, x: Array) -> Array:
        both = jnp.stack([x, self.other])
        return jnp.where(self.side > 0.5, both[::-1], both)

    def own(self, y: Array) -> Array:
        return namespace(y, self.side).where(self.side > 0.5, y[1], y[0])

    def step(self, state: Any, x: Array, sample_rate: int) -> tuple[Any, Array]:
        state, y = self.body.step(state, self.paired(x), sample_rate)
        return state, self.own(y)

    def transfer(self, frequency_hz: Array, sample_rate: int) -> Array:
        """Returns the complex gain for a mono input."""
        return self.own(transfers(self.body, frequency_hz, sample_rate).sum(-1).T)


def transfers(part: Any, frequency_hz: Array, sample_rate: int) -> Array:
    """Returns the gains of a graph that plays a pair, as a matrix at each frequency: (bins,
    outputs, inputs)."""
    xp, wire = namespace(part, frequency_hz), np.broadcast_to(np.eye(2), (len(frequency_hz), 2, 2))
    inner = functools.partial(transfers, frequency_hz=frequency_hz, sample_rate=sample_rate)
    match part:
        case Pair():
            gains = (
                own.transfer(frequency_hz, sample_rate) + 0j * frequency_hz
                for own in (part.left, part.right)
            )
            return xp.stack(list(gains), -1)[..., None] * wire
        case Cross():
            return joins.faded(wire, wire[:, ::-1], part.amount)
        case Series():
            return functools.reduce(lambda before, own: inner(own) @ before, part.blocks, wire)
        case Parallel():
            return sum(map(inner, part.blocks))
        case Feedback():
            return xp.linalg.solve(
                wire - inner(part.forward) @ inner(part.back), inner(part.forward)
            )
        case Faded():
            return joins.faded(wire, inner(part.body), part.amount)
    return inner(part.body)


def at_side(model: Block, side: int) -> Any:
    """The mono model that is this one's left channel at 0, and its right at 1."""

    def change(_: Any, part: Any) -> Any:
        if isinstance(part, Stereo):
            return part.right if side else part.left
        if not (isinstance(part, Block) and part.lead is part and part.is_stereo):
            return part
        pedal: Any = part
        return node.with_fields(pedal.at_side(side), stereo_phase=0.0, stereo_inverted=False)

    return node.rebuilt(model, change)


def one_channel(model: Block, wirer: Wirer, side: Array) -> Block:
    """A side that is traced cannot choose between two graphs, so then both are played."""
    if not node.find(model, (Cross, Stereo) if is_traced(side) else Cross):
        return joins.scoped(wirer.wired(model))
    return OneSide(joins.scoped(_both(model, wirer)), Input("other"), 1.0 * side)


def _both(part: Any, wirer: Wirer) -> Block:
    """Wired to play a pair. Only what holds a `Cross` is taken apart."""
    if not node.find(part, Cross):
        return Pair(*(_hearing(wirer.wired(part, side), side) for side in (0, 1)))
    if isinstance(part, Cross):
        return _hearing(wirer.wired(part, 0), 0)
    if not isinstance(part, Series | Parallel | Feedback | Unit):
        raise PhaserError(
            f"A Cross needs both channels, and a {type(part).__name__} gives it one. Put it "
            "before or after that."
        )
    copy = node.with_parts(part, lambda own: _both(own, wirer))
    if isinstance(copy, Feedback):
        return PairFeedback(copy.forward, copy.back)
    return wirer.alone(part, copy)


def _hearing(graph: Block, side: int) -> Block:
    """Returns the graph with those of its envelopes that will follow a pair told which side is
    theirs."""

    def change(_: Any, part: Any) -> Any:
        return node.with_fields(part, side=side) if isinstance(part, Level) else part

    return node.rebuilt(graph, change, outside=Scope)
