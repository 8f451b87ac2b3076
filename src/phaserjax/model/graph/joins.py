"""The ways in which blocks join. Each join is a block again."""

import functools
import importlib
import operator
import re
from collections.abc import Callable
from typing import Any, ClassVar

import jax
import jax.numpy as jnp

from phaserjax import limits
from phaserjax.arrays import Array
from phaserjax.errors import PhaserError, check_integer
from phaserjax.model import oversampling
from phaserjax.model.graph import node, signals
from phaserjax.model.graph.block import Block
from phaserjax.model.graph.node import static
from phaserjax.model.graph.signals import Stateful
from phaserjax.model.graph.wiring import Wiring

# For a loop that is not linear. Each step about doubles the digits that are right.
NEWTON_STEPS = 4


def as_block(item: Any) -> Block:
    """A pedal is copied, so that one which is used twice has two sets of knobs."""
    if not isinstance(item, Block):
        raise PhaserError(
            f"{item!r:.60} is no block. Pass blocks, graphs or pedals, each as its own argument; a "
            "number or a source goes inside one, as in Gain(0.5)."
        )
    if not _is_pedal(item):
        return item
    return node.rebuilt(
        item,
        lambda _, part: (
            node.with_fields(part) if part.own_knobs() and isinstance(part, Block) else part
        ),
    )


def _is_pedal(item: Any) -> bool:
    """Or a board."""
    return isinstance(item, Block) and (item.lead is item or getattr(item, "IS_BOARD", False))


class Join(Block):
    """A block that only passes signals between others."""

    IS_LINEAR: ClassVar = True
    TAKES_LANES: ClassVar = True

    def _taken(self, value: Any) -> Any:
        return tuple(map(as_block, value)) if isinstance(value, tuple) else as_block(value)


class Several(Join):
    """A join of any number of blocks, each of which is named by its number or by a keyword."""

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
        return self.names[path[0].idx] if field == "blocks" else super().label(field, path)

    def keywords(self) -> list[str]:
        """Each block's, or "" if it has only its number."""
        return ["" if name.isdigit() else name for name in self.names]

    def rest(self, sample_rate: int) -> Any:
        return tuple(block.rest(sample_rate) for block in self.blocks)


class Series(Several):
    """Blocks, graphs or pedals, one after another. With a pedal among them it is a board, on which
    each part can be faded out by the knob of its name.

    Args:
        *blocks: In the order in which they play. They are named by their numbers.
        **named: Those that follow, by names of your own.

    Examples:
        >>> list(blocks.Series(tone=blocks.OnePole(), level=blocks.Gain()).parameters())[-1]
        'level.gain'
    """

    def __new__(cls, /, *blocks: Any, **named: Any) -> Any:
        has_pedal = any(map(_is_pedal, (*blocks, *named.values())))
        if cls is Series and has_pedal:
            return object.__new__(importlib.import_module("phaserjax.model.board").Board)
        return object.__new__(cls)

    def __init__(self, /, *blocks: Any, **named: Any) -> None:
        self._hold(blocks, named)

    def affine(self, state: Any, like: Array, sample_rate: int) -> tuple[Array, Array]:
        gain, offset = 1.0, 0.0
        for block, own in zip(self.blocks, state):
            factor, added = block.affine(own, like, sample_rate)
            gain, offset = factor * gain, factor * offset + added
        return gain, offset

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


def in_a_row(blocks: tuple, names: tuple[str, ...]) -> Series:
    """A plain `Series` of blocks that are taken as they are."""
    return node.with_fields(object.__new__(Series), blocks=blocks, names=names)


class Parallel(Several):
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
        return after, functools.reduce(operator.add, outputs)

    def affine(self, state: Any, like: Array, sample_rate: int) -> tuple[Array, Array]:
        gains, offsets = zip(*(b.affine(s, like, sample_rate) for b, s in zip(self.blocks, state)))
        return sum(gains), sum(offsets)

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
        u = self.solved(state, jnp.asarray(x), sample_rate)
        ahead, y = self.forward.step(state[0], u, sample_rate)
        return (ahead, self.back.step(state[1], y, sample_rate)[0]), y

    def solved(self, state: Any, x: Array, sample_rate: int) -> Array:
        """What goes into `forward`."""
        if self.is_linear:
            _, (gain, offset) = self._round_trip(state, x, sample_rate)
            return (x + offset) / (1 - gain)
        u = jnp.zeros_like(x)
        for _ in range(NEWTON_STEPS):
            trip = functools.partial(self.returned, state, sample_rate)
            value, slope = jax.jvp(trip, (u,), (jnp.ones_like(u),))
            u = u + (x + value - u) / (1 - slope)
        return u

    def returned(self, state: Any, sample_rate: int, u: Array) -> Array:
        """What comes back at this sample if `u` goes into `forward`."""
        y = self.forward.step(state[0], u, sample_rate)[1]
        return jnp.asarray(self.back.step(state[1], y, sample_rate)[1], u.dtype)

    def affine(self, state: Any, like: Array, sample_rate: int) -> tuple[Array, Array]:
        """Returns the loop's gain and offset in closed form, so that loops within loops are traced
        in proportion to their number."""
        (gain, offset), (loop_gain, loop_offset) = self._round_trip(state, like, sample_rate)
        closed = gain / (1 - loop_gain)
        return closed, closed * loop_offset + offset

    def _round_trip(self, state: Any, like: Array, sample_rate: int) -> tuple[tuple, tuple]:
        """`affine` of the forward path, and of that and the way back."""
        gain, offset = self.forward.affine(state[0], like, sample_rate)
        factor, added = self.back.affine(state[1], like, sample_rate)
        return (gain, offset), (factor * gain, factor * offset + added)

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
        if any(part.lead for part in node.find(self.body, Block)):
            raise PhaserError("A pedal cannot be oversampled. Give Oversampled its graph().")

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

    def wired(self, own: Wiring) -> Any:
        return scoped(self.body)


class Around(Join):
    """What wiring puts round one `body`, whose parts keep their names."""

    body: Block

    def _taken(self, value: Any) -> Any:
        return value

    def label(self, field: str, path: tuple) -> str:
        return "" if field == "body" else field

    def rest(self, sample_rate: int) -> Any:
        return self.body.rest(sample_rate)


class Faded(Around):
    """`body` at an `amount` of 1, and exactly its input at 0."""

    amount: Array

    def step(self, state: Any, x: Array, sample_rate: int) -> tuple[Any, Array]:
        state, y = self.body.step(state, x, sample_rate)
        return state, faded(x, y, self.amount)

    def transfer(self, frequency_hz: Array, sample_rate: int) -> Array:
        return faded(1.0, self.body.transfer(frequency_hz, sample_rate), self.amount)


def faded(x: Array, y: Array, amount: Array) -> Array:
    return (1 - amount) * x + amount * y


class Scope(Join):
    """Keeps the states of the `sources` in its body, whose envelopes follow its input."""

    TAKES_LANES: ClassVar = False

    sources: tuple[Stateful, ...]
    body: Block

    def _taken(self, value: Any) -> Any:
        return value

    def label(self, field: str, path: tuple) -> str:
        return "" if field == "body" else super().label(field, path)

    def rest(self, sample_rate: int) -> Any:
        return ((0.0, 0.0),) * len(self.sources), self.body.rest(sample_rate)

    def opened(self, state: Any, value_of: Callable[[Any, Any], tuple]) -> tuple[tuple, Block]:
        """The sources' next states, and the body with their values in their places.

        Args:
            value_of: Takes a source whose fields are known, and its state, to those two.
        """
        places, after = {id(own): i for i, own in enumerate(self.sources)}, list(state)

        def value(original: Any, known: Any) -> Any:
            if (i := places.get(id(original))) is None:
                return None
            after[i], found = value_of(known, state[i])
            return found

        body = signals.with_values(self.body, value, outside=Scope)
        return tuple(after), body

    def step(self, state: Any, x: Array, sample_rate: int) -> tuple[Any, Array]:
        kept, body = self.opened(state[0], lambda own, held: own.step(held, x, sample_rate))
        inner, y = body.step(state[1], x, sample_rate)
        return (kept, inner), y

    def transfer(self, frequency_hz: Array, sample_rate: int) -> Array:
        return self.body.transfer(frequency_hz, sample_rate)


def scoped(body: Block) -> Block:
    """Puts a graph in a `Scope`, if it has sources with states that are in none yet."""
    sources = node.find(body, Stateful, outside=Scope)
    return Scope(tuple(sources), body) if sources else body
