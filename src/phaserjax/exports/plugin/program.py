"""Traces a model into the lines of a program that plays one channel.

There are two traces. The first goes from the controls to the parameters of a graph, and runs when
one of them has moved. The second is that graph's step. Between the two, each parameter that a
control can move glides from its old value to its new one. Gliding any later would be wrong: a
delay's taps and their weights must change together.
"""

import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from phaserjax.arrays import Array, as_float32, with_usual_promotion
from phaserjax.engines import stepping
from phaserjax.engines.stepping import Timeline
from phaserjax.errors import PhaserError
from phaserjax.exports.plugin import wiring
from phaserjax.exports.plugin.live_blocks import Convolver, Guard, Tail, Taps
from phaserjax.exports.printer import lazy_arrays, lowering
from phaserjax.exports.printer.expressions import Expressions, Stage, Value
from phaserjax.exports.printer.languages import Language
from phaserjax.exports.printer.lazy_arrays import SHORT, Lazy
from phaserjax.exports.printer.statements import Assignment, Sections, Writer
from phaserjax.model import checking
from phaserjax.model.console import Control
from phaserjax.model.graph import block, node, signals
from phaserjax.model.graph.block import Block
from phaserjax.model.graph.node import Leaf
from phaserjax.model.graph.signals import Phase

# What the templates share. A change glides for as long as a stream's takes to settle. While a
# control keeps moving, the parameters are worked out again at the second interval.
TIMING = {"glide_seconds": 0.02, "retune_seconds": 0.01}
FAINTEST = 1e-20  # A state below this is set to 0, well before it could become denormal.


class Register(NamedTuple):
    """One number of the state. If it has a `convolver`, its next value is that one's input."""

    name: str
    kind: str
    rest: str
    convolver: int | None


class Program(NamedTuple):
    """
    Attributes:
        sample_rate: The one that it is for, or None for any.
        rest: The lines that set the rings at rest, once they are all 0.
        convolvers: The number of each one's taps, among the `Printer`'s.
        sizes: How long each of the channel's arrays must be.
    """

    sample_rate: int | None
    sections: Sections
    registers: list[Register]
    rest: list[str]
    lfos: int
    convolvers: list[int]
    sizes: dict[str, int]


def playable(model: Block) -> Block:
    """The model as `render` would play it, or an error."""
    model = checking.playable(model, model.usual_sample_rate())
    checking.warn_of_knobs(model, model.usual_sample_rate())
    return model


class Printer:
    """Prints programs that share their tables.

    Attributes:
        taps: Those of every convolver so far, each once.
    """

    def __init__(self, language: Language) -> None:
        self._language, self._expressions = language, Expressions()
        self.writer = Writer(language)
        self.taps: list[Taps] = []

    def tables(self) -> dict[int, np.ndarray]:
        return {number: self._expressions.tables[number] for number in sorted(self.writer.tables)}

    @with_usual_promotion
    def program(
        self,
        model: Block,
        controls: Sequence[Control],
        highest_rate: int,
        sample_rate: int | None = None,
    ) -> Program:
        """Prints a program for any rate up to `highest_rate`, or else for `sample_rate` alone."""
        with jax.enable_x64(False):
            graph, leaves = parameters(
                self._expressions, model, controls, highest_rate, sample_rate
            )
            gliding, phases, tuned, goals = self._gliding(graph, leaves)
            rest = block.at_rest(graph, highest_rate)
            states, ring_size = self._states(rest)
            e = self._expressions
            x, other = (self._single(e.variable(name, Stage.SAMPLE)) for name in ("x", "other"))
            seconds = self._single(e.variable("seconds", Stage.SAMPLE))
            fs = self._single(e.variable("sample_rate", Stage.RATE))
            traced = jax.make_jaxpr(functools.partial(step, sample_rate))(
                graph, rest, *np.zeros(4, np.float32), [np.float32(0)] * len(phases)
            )
            *after, y = lowering.lower(
                e, traced, [*gliding, *states, x, other, seconds, fs, *phases]
            )
        registers, convolvers = self._registers(rest, states)
        values, rings, at_rest = self._next_states(rest, states, after)
        return Program(
            sample_rate,
            self.writer.sections(tuned, values, rings, y.at(0)),
            registers,
            self.writer.settled(at_rest),
            len(phases),
            convolvers,
            {"goals": goals, "rings": ring_size},
        )

    def _gliding(
        self, graph: Block, values: Sequence[Lazy]
    ) -> tuple[list[Lazy], list[Lazy], list[Assignment], int]:
        """The parameters as the step sees them, how far each LFO has turned, what is stored for
        both when a control has moved, and the number of goals. The phases' goals come first."""
        e, count = self._expressions, len(node.find(graph, Phase))
        found, stores, goals = [], [], count
        for leaf, value in zip(node.leaves_of(graph), values):
            if isinstance(lfo := leaf.owner, Phase):
                stores += self._stores(
                    "rates" if leaf.field == "rate_hz" else "goals", lfo.number, value
                )
                value = self._glided(lfo.number, ())
            elif isinstance(leaf.owner, Convolver):
                value = self._first_tap(leaf)
            elif value.stage == Stage.KNOBS:
                stores += self._stores("goals", goals, value)
                value, goals = self._glided(goals, value.shape), goals + value.size
            found.append(value)
        phases = [self._single(e.variable(f"cycles{i}", Stage.SAMPLE)) for i in range(count)]
        return found, phases, stores, goals

    def _first_tap(self, leaf: Leaf) -> Lazy:
        number = self._number_of(vars(leaf.owner)["taps"])
        return self._single(self._expressions.read("first_taps", number, Stage.RATE))

    def _number_of(self, taps: Taps) -> int:
        self.taps += [] if taps in self.taps else [taps]
        return self.taps.index(taps)

    def _glided(self, first: int, shape: tuple[int, ...]) -> Lazy:
        e = self._expressions

        def item(index: Value) -> Value:
            place = e.apply("add", index, first)
            start, change = (e.read(name, place, Stage.GLIDE) for name in ("starts", "changes"))
            return e.apply("add", start, e.apply("mul", e.variable("share", Stage.GLIDE), change))

        return Lazy(e, shape, "f", Stage.GLIDE, item)

    def _states(self, rest: Any) -> tuple[list[Lazy], int]:
        """A short array is so many variables. A long one lies in `rings`, whose size is given."""
        e, states, registers, ring_size = self._expressions, [], 0, 0
        for own in jax.tree.leaves(rest):
            if not own.size:
                states.append(lazy_arrays.constant(e, own))
            elif own.size <= SHORT:
                numbers = range(registers, registers := registers + own.size)
                items = [e.variable(f"s{i}", Stage.SAMPLE, own.dtype.kind) for i in numbers]
                states.append(lazy_arrays.listed(e, own.shape, items))
            elif own.dtype.kind == "f":
                item = functools.partial(e.remembered, e.ring(ring_size))
                states.append(Lazy(e, own.shape, "f", Stage.SAMPLE, item))
                ring_size += own.size
            else:
                raise PhaserError(
                    f"A block's state has {own.size} integers in one array, and the export holds "
                    f"only {SHORT}. Keep them as floats."
                )
        return states, ring_size

    def _registers(self, rest: Any, states: Sequence[Lazy]) -> tuple[list[Register], list[int]]:
        """Returns the state's registers, with the number of each convolver's taps."""
        registers: list[Register] = []
        convolvers: list[int] = []
        for own, state in zip(jax.tree.leaves(rest, lambda x: isinstance(x, Tail)), states):
            convolver = len(convolvers) if isinstance(own, Tail) else None
            if isinstance(own, Tail):
                convolvers.append(self._number_of(own.taps))
                own = own.value
            for number, variable in zip(own.flat, state.items() if state.size <= SHORT else ()):
                literal = self._language.literal(number, state.kind)
                registers.append(Register(variable.detail, state.kind, literal, convolver))
        return registers, convolvers

    def _next_states(
        self, rest: Any, states: Sequence[Lazy], after: Sequence[Lazy]
    ) -> tuple[dict[Value, Value], dict[Value, list[Assignment]], list[Assignment]]:
        """Each variable's next value, each ring's stores, and the stores that set those at rest."""
        e, first = self._expressions, 0
        values: dict[Value, Value] = {}
        rings: dict[Value, list[Assignment]] = {}
        at_rest: list[Assignment] = []
        for own, old, new in zip(jax.tree.leaves(rest), states, after):
            if old.size <= SHORT:
                values |= zip(old.items(), new.items())
                continue
            rings[e.ring(first)] = self._ring_stores(first, old, new)
            if own.any():
                at_rest += self._stores("rings", first, lazy_arrays.constant(e, own))
            first += old.size
        return values, rings, at_rest

    def _ring_stores(self, first: int, old: Lazy, new: Lazy) -> list[Assignment]:
        """Returns the stores that update a ring, which are in place if a few items changed.
        Otherwise all of it is worked out, and then copied."""
        stores, earlier = [], new
        while earlier.update:
            earlier, index, value = earlier.update
            stores.append(Assignment("rings", self._expressions.apply("add", index, first), value))
        if earlier is old:
            return stores[::-1]
        return self._stores("rings", first, lazy_arrays.kept(new))

    def _stores(self, array: str, first: int, value: Lazy) -> list[Assignment]:
        e = self._expressions
        if value.size <= SHORT:
            return [Assignment(array, e.index(first + i), x) for i, x in enumerate(value.items())]
        counter, item = e.counted(value.at)
        return [Assignment(array, e.index(first), item, counter, value.size)]

    def _single(self, value: Value) -> Lazy:
        return lazy_arrays.listed(self._expressions, (), [value])


def parameters(
    e: Expressions,
    model: Block,
    controls: Sequence[Control],
    highest_rate: int,
    sample_rate: int | None,
) -> tuple[Block, list[Lazy]]:
    """The graph with only the shapes of its leaves, and what each of them is."""

    def graph_of(fs: Array, side: Array, bpm: Array, *values: Array) -> Block:
        host = wiring.Host(sample_rate or fs, highest_rate, bpm, side)
        return as_float32(wiring.graph_of(model, controls, values, host))

    inputs = [e.variable("sample_rate", Stage.RATE), e.variable("side", Stage.RATE)]
    inputs += [e.variable("bpm", Stage.KNOBS)]
    inputs += [e.variable(f"settings[{i}]", Stage.KNOBS) for i in range(len(controls))]
    traced, graph = jax.make_jaxpr(graph_of, return_shape=True)(*np.zeros(len(inputs), np.float32))
    return graph, lowering.lower(e, traced, [lazy_arrays.listed(e, (), [x]) for x in inputs])


def step(
    sample_rate: int | None,
    graph: Block,
    state: Any,
    x: Array,
    other: Array,
    seconds: Array,
    traced_rate: Array,
    turned: Sequence[Array],
) -> tuple[Any, Array]:
    """One sample of that graph, at the `traced_rate` unless a plain one is given."""
    inputs = {"other": Guard().step((), other, 0)[1]}
    now = Timeline(lambda lfo: turned[lfo.number], seconds, inputs).applied(graph)
    return stepping.step(signals.without_signals(now), state, x, sample_rate or traced_rate)
