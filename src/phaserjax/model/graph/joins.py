"""The ways in which blocks join. Each join is a block again."""

import functools
import operator
import re
from typing import Any, ClassVar

import jax
import jax.numpy as jnp

from phaserjax import limits
from phaserjax.arrays import Array
from phaserjax.errors import PhaserError, check_integer
from phaserjax.model import oversampling
from phaserjax.model.graph import node, signal_sources
from phaserjax.model.graph.block import Block
from phaserjax.model.graph.node import Node, static
from phaserjax.model.graph.signal_sources import Envelope

# For a loop that is not linear. Each step about doubles the digits that are right.
_NEWTON_STEPS = 4


def as_block(item: Any) -> Block:
    """A block as it is, and a pedal as its graph."""
    if isinstance(item, Block):
        return item
    if callable(getattr(item, "graph", None)) and not isinstance(item, type):
        return item.graph()
    raise PhaserError(
        f"{item!r:.60} is no block. Pass blocks, graphs or pedals, each as its own argument; a "
        "number or a source goes inside one, as in Gain(0.5)."
    )


class Join(Block):
    """A block that only passes signals between others."""

    IS_LINEAR: ClassVar = True

    def _taken(self, value: Any) -> Any:
        return tuple(map(as_block, value)) if isinstance(value, tuple) else as_block(value)


class _Several(Join):
    blocks: tuple[Block, ...]
    names: tuple[str, ...] = static()

    def _hold(self, blocks: tuple, named: dict[str, Any]) -> None:
        if not (blocks or named):
            raise PhaserError(f"This {type(self).__name__} is empty. Give it a block or more.")
        if odd := [name for name in named if not re.fullmatch(r"(?!\d)\w+", name)]:
            raise PhaserError(f"A block is named {odd[0]!r:.60}. Use letters, digits and _ alone.")
        vars(self).update(
            blocks=tuple(map(as_block, (*blocks, *named.values()))),
            names=(*map(str, range(len(blocks))), *named),
        )

    def label(self, field: str, path: tuple) -> str:
        return self.names[path[0].idx]

    def rest(self, sample_rate: int) -> Any:
        return tuple(block.rest(sample_rate) for block in self.blocks)


class Series(_Several):
    """Blocks, graphs or pedals, one after another.

    Args:
        *blocks: In the order in which they play. They are named by their numbers.
        **named: Those that follow, by names of your own.

    Examples:
        >>> list(blocks.Series(tone=blocks.OnePole(), level=blocks.Gain()).parameters())[-1]
        'level.gain'
    """

    def __init__(self, /, *blocks: Any, **named: Any) -> None:
        self._hold(blocks, named)

    def step(self, state: Any, x: Array, sample_rate: int) -> tuple[Any, Array]:
        after = []
        for block, own in zip(self.blocks, state):
            own, x = block.step(own, x, sample_rate)
            after.append(own)
        return tuple(after), x

    def linearised(self, state: Any, x: Array, sample_rate: int) -> tuple[Block, Array]:
        linear = []
        for block, own in zip(self.blocks, state):
            block, x = block.linearised(own, x, sample_rate)
            linear.append(block)
        return node.with_fields(self, blocks=tuple(linear)), x

    def transfer(self, frequency_hz: Array, sample_rate: int) -> Array:
        gains = (block.transfer(frequency_hz, sample_rate) for block in self.blocks)
        return functools.reduce(operator.mul, gains)


class Parallel(_Several):
    """Blocks, graphs or pedals that all hear the input, and whose outputs add up.

    Args:
        *blocks, **named: As for `Series`. A dry path is a `Gain`.

    Examples:
        >>> comb = blocks.Parallel(dry=blocks.Gain(1), wet=blocks.Delay(1))
        >>> round(float(abs(comb.response(500))), 2)
        0.0
    """

    def __init__(self, /, *blocks: Any, **named: Any) -> None:
        self._hold(blocks, named)

    def step(self, state: Any, x: Array, sample_rate: int) -> tuple[Any, Array]:
        after, outputs = zip(*(b.step(own, x, sample_rate) for b, own in zip(self.blocks, state)))
        return after, sum(outputs)

    def transfer(self, frequency_hz: Array, sample_rate: int) -> Array:
        return sum(block.transfer(frequency_hz, sample_rate) for block in self.blocks)


class Feedback(Join):
    """y = forward(x + back(y)). The loop needs no delay: it is solved at each sample.

    The solution is exact if the loop is linear, and is from Newton's method if not.

    Args:
        forward: From the input to the output.
        back: From the output to the input, such as a `Gain`.

    Examples:
        >>> loop = blocks.Feedback(blocks.Gain(1), blocks.Gain(0.5))
        >>> round(float(abs(loop.response(100))), 2)
        2.0
    """

    forward: Block
    back: Block

    def rest(self, sample_rate: int) -> Any:
        return self.forward.rest(sample_rate), self.back.rest(sample_rate)

    def step(self, state: Any, x: Array, sample_rate: int) -> tuple[Any, Array]:
        def returned(u: Array) -> Array:
            y = self.forward.step(state[0], u, sample_rate)[1]
            return jnp.asarray(self.back.step(state[1], y, sample_rate)[1], jnp.float32)

        u = jnp.zeros((), jnp.float32)
        for _ in range(1 if self.is_linear else _NEWTON_STEPS):
            value, slope = jax.jvp(returned, (u,), (jnp.ones_like(u),))
            u = u + (x + value - u) / (1 - slope)
        ahead, y = self.forward.step(state[0], u, sample_rate)
        return (ahead, self.back.step(state[1], y, sample_rate)[0]), y

    def transfer(self, frequency_hz: Array, sample_rate: int) -> Array:
        forward = self.forward.transfer(frequency_hz, sample_rate)
        return forward / (1 - forward * self.back.transfer(frequency_hz, sample_rate))


class Oversampled(Join):
    """Runs a graph at twice the sample rate, for an analog circuit's top octave. The output is
    three samples late, and is not filtered against aliasing.

    Args:
        body: It may have no `Delay` or `Fir`.

    Examples:
        >>> analog = blocks.Oversampled(blocks.OnePole(800))
        >>> round(float(abs(analog.response(800))), 2)
        0.71
    """

    body: Block

    def __post_init__(self) -> None:
        super().__post_init__()
        if any(part.HAS_LONG_MEMORY for part in node.find(self.body, Block)):
            raise PhaserError("A Delay or a Fir cannot be oversampled. Put it outside.")

    def label(self, field: str, path: tuple) -> str:
        return ""

    def rest(self, sample_rate: int) -> Any:
        return (0.0,) * oversampling.STATES, self.body.rest(2 * sample_rate)

    def step(self, state: Any, x: Array, sample_rate: int) -> tuple[Any, Array]:
        held, midpoint, late = oversampling.interpolate(state[0], x)
        inner = self.body.step(state[1], midpoint, 2 * sample_rate)[0]
        inner, y = self.body.step(inner, late, 2 * sample_rate)
        return (held, inner), y

    def transfer(self, frequency_hz: Array, sample_rate: int) -> Array:
        return oversampling.response(
            lambda hz: self.body.transfer(hz, 2 * sample_rate) + 0j * hz, frequency_hz, sample_rate
        )


class Unit(Join):
    """One pedal on a board. The envelopes in it follow its own input, and not the board's.

    Args:
        body: Its graph, whose parts keep their names.
        sample_rate: The rate that it plays at unless another is given.
        finished: False if it is from a fit that was interrupted.
        name, author, note: Text that a plug-in or a page shows.

    Examples:
        >>> blocks.Unit(blocks.Gain(), sample_rate=48_000).usual_sample_rate()
        48000
    """

    body: Block
    sample_rate: int | None = static(None)
    finished: bool = static(True)
    name: str = static("")
    author: str = static("")
    note: str = static("")

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.sample_rate is not None:
            check_integer("sample_rate", self.sample_rate, *limits.SAMPLE_RATE_HZ)

    def label(self, field: str, path: tuple) -> str:
        return ""

    def envelopes(self) -> list[Envelope]:
        """Those that follow its input."""
        found: dict[int, Envelope] = {}

        def visit(part: Node) -> None:
            if isinstance(part, Envelope):
                found[id(part)] = part
            for _, child in () if isinstance(part, Unit) else node.children(part):
                visit(child)

        visit(self.body)
        return list(found.values())

    def with_envelopes(self, values: list[Any]) -> Block:
        """Its body, with these in place of its `envelopes`."""
        by_id = {id(envelope): value for envelope, value in zip(self.envelopes(), values)}
        if not by_id:
            return self.body
        return signal_sources.with_values(self.body, lambda source: by_id.get(id(source)))

    def rest(self, sample_rate: int) -> Any:
        return ((0.0, 0.0),) * len(self.envelopes()), self.body.rest(sample_rate)

    def step(self, state: Any, x: Array, sample_rate: int) -> tuple[Any, Array]:
        followed, values = [], []
        for envelope, own in zip(self.envelopes(), state[0]):
            follower = envelope.follower(sample_rate)
            own, level = follower.step(own, follower.rectify(x))
            followed.append(own)
            values.append(envelope.at(follower.place(level)))
        inner, y = self.with_envelopes(values).step(state[1], x, sample_rate)
        return (tuple(followed), inner), y

    def transfer(self, frequency_hz: Array, sample_rate: int) -> Array:
        return self.body.transfer(frequency_hz, sample_rate)
