"""Compiles a pedal's core, which is a graph of blocks, for its circuit and for the search.

A graph by itself works all of its arithmetic out at every sample. A kernel splits the same
arithmetic by how often it changes:

1. `fixed`: the coefficients that follow from the core's own fields alone, once for a render.
2. `coefficients`: those that follow the controls too, at a control rate.
3. `step`: the rest, at every sample.

Each block's `tuned` gives its part of the first two. The core's fields travel as `constants`, a
tuple of scalars, so all cores of one structure share their compiled programs, and each of a
program's lanes may have numbers of its own. A kernel knows no block and no core by name.
"""

import dataclasses
import functools
import itertools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from phaserjax.arrays import Array, as_float32, namespace
from phaserjax.model.graph import node, signals
from phaserjax.model.graph.block import Block
from phaserjax.model.graph.joins import Join, Series
from phaserjax.model.graph.rings import Ring
from phaserjax.model.graph.signals import Signal
from phaserjax.model.graph.wiring import Rates

# Takes the gain and offset by which the core's output will follow from its input at this sample,
# solves the feedback loop, and returns that input.
CloseLoop = Callable[[Array, Array], Array]

# Blocks that are swept by their own audio can pump a resonant loop. Like an op-amp's supply, this
# bounds what enters and leaves them; at 36 dB over full scale, no recording reaches it.
RAIL = 64.0


class CoreForm(NamedTuple):
    """A core without its numbers.

    Attributes:
        kind: Its subclass of `Pedal`.
        statics: Its fields that are part of the structure, as pairs of a name and a value.
        structure, lengths: The pytree of its other fields, and the length of each leaf; None for
            a scalar.
        controls: How many its `core` takes.
    """

    kind: Any
    statics: tuple[tuple[str, Any], ...]
    structure: Any
    lengths: tuple[int | None, ...]
    controls: int

    def bare_pedal(self, numbers: Sequence[Array]) -> Any:
        """A pedal that has these numbers in its core's fields, and no other field."""
        waiting = iter(numbers)
        leaves = [
            next(waiting) if n is None else tuple(itertools.islice(waiting, n))
            for n in self.lengths
        ]
        bare = object.__new__(self.kind)
        vars(bare).update(self.statics, **self.structure.unflatten(leaves))
        return bare

    def tuned(self, constants: tuple, positions: Sequence[Array], highest_rate: int) -> Block:
        (native, playing), bare = constants[:2], self.bare_pedal(constants[2:])
        core = bare.core(*(Signal(bare.control_at(position)) for position in positions))
        return bare.fused(tuned(core, Rates(playing, native, highest_rate)))


@dataclasses.dataclass(frozen=True)
class Kernel:
    """A core's step. It is static: each one compiles its own programs.

    Attributes:
        structure: That of the tuned graph, whose leaves are the coefficients.
        moves: Whether each of those follows a control.
        is_oversampled: Whether the core and its feedback loop take two steps for each sample.
        is_linear: Whether `step` is linear in the audio, so that blocks of it can run in parallel.
        has_delay_line: Whether its state is too large to record at each step. It then needs no
            recursion either, for it has `run_whole`.
        highest_rate: The sample rate up to which its delay lines are long enough.
    """

    form: CoreForm
    structure: Any
    moves: tuple[bool, ...]
    is_oversampled: bool
    is_linear: bool
    has_delay_line: bool
    highest_rate: int = dataclasses.field(compare=False)

    @property
    def control_samples(self) -> int:
        """A fit computes the controls this often, and interpolates the coefficients."""
        return self.form.kind.CONTROL_SAMPLES

    def fixed(self, constants: tuple) -> tuple:
        """The sample rate, and the coefficients that follow no control."""
        still = [np.float32(0)] * self.form.controls
        leaves = self._leaves(constants, still) if not all(self.moves) else ()
        return constants[1], *(leaf for leaf, moves in zip(leaves, self.moves) if not moves)

    def coefficients(self, constants: tuple, positions: Sequence[Array]) -> tuple:
        """Returns the coefficients that follow the controls, given each one's position.

        The positions are arrays of one shape, and so are the coefficients. The constants broadcast
        against them: while a knob turns, they too have a value for each sample.
        """
        return tuple(itertools.compress(self._leaves(constants, positions), self.moves))

    def step(
        self, fixed: tuple, state: Any, coefficients: tuple, close_loop: CloseLoop
    ) -> tuple[Any, Array]:
        """The next state and the output.

        A core that is not linear has its loop solved twice: with a linear prediction of each
        block's input, and then with each block frozen there.
        """
        core, fs = self._graph(fixed, coefficients), fixed[0]
        x = close_loop(0.0, 0.0)
        if not self.form.kind.HAS_FEEDBACK:
            return core.step(state, x, fs)
        if not self.is_linear:
            x = close_loop(*_affine(lambda u: core.linearised(state, u, fs)[1], x))
            core = core.linearised(state, x, fs)[0]
        x = close_loop(*_affine(lambda u: core.step(state, u, fs)[1], x))
        if self.is_linear:
            return core.step(state, x, fs)
        state, y = core.step(state, jnp.clip(x, -RAIL, RAIL), fs)
        return state, jnp.clip(y, -RAIL, RAIL)

    def transfer(self, fixed: tuple, coefficients: tuple, hz: Array, sample_rate: int) -> Array:
        """The core's complex gain for quiet playing."""
        return self._graph(fixed, coefficients).transfer(hz, sample_rate) + 0j * hz

    # The state, as rows of one array.

    @functools.cached_property
    def rest(self) -> Any:
        """The state in silence, as `step` takes it. All of it is 0."""
        bare = self.structure.unflatten([0.0] * len(self.moves))
        return bare.rest(self.highest_rate)

    @functools.cached_property
    def state_size(self) -> int:
        """How many rows the state has."""
        return sum(x.size if _is_ring(x) else 1 for x in jax.tree.leaves(self.rest, _is_ring))

    def unpack(self, rows: Array) -> Any:
        """The state from its rows."""
        parts, structure = jax.tree.flatten(self.rest, _is_ring)
        starts = itertools.accumulate((x.size if _is_ring(x) else 1 for x in parts), initial=0)
        leaves = [
            Ring.of(rows[i : i + x.size]) if _is_ring(x) else rows[i] for x, i in zip(parts, starts)
        ]
        return jax.tree.unflatten(structure, leaves)

    def pack(self, state: Any) -> list[Array]:
        """The inverse of `unpack`, as blocks of rows."""
        parts = jax.tree.leaves(state, _is_ring)
        return [x.rows() if _is_ring(x) else jnp.asarray(x)[None] for x in parts]

    # A whole signal at once, if it `has_delay_line`.

    def run_whole(self, fixed: tuple, coefficients: tuple, x: Array) -> Array:
        """The output for all of `x`, (samples,), from rest and with no feedback, up to the last
        block that is swept. The coefficients have a value for each sample."""
        for block in self._split(fixed, coefficients)[0]:
            x = block.run_whole(x, fixed[0])
        return x

    def fixed_response(self, fixed: tuple, warped: np.ndarray) -> Array:
        """The complex gain of the blocks after that one. Its caller joins it to the next filter."""
        gain, cycles = 1.0, np.arctan(warped) / np.float32(np.pi)
        for block in self._split(fixed, (0.0,) * sum(self.moves))[1]:
            gain = gain * block.transfer(cycles, 1)
        return gain

    def _split(self, fixed: tuple, coefficients: tuple) -> tuple[Sequence[Block], Sequence[Block]]:
        core, moves = self._graph(fixed, coefficients), self.structure.unflatten(self.moves)
        if not isinstance(core, Series):
            return [core], []
        last = max(i for i, block in enumerate(moves.blocks) if any(jax.tree.leaves(block)))
        return core.blocks[: last + 1], core.blocks[last + 1 :]

    def _leaves(self, constants: tuple, positions: Sequence[Array]) -> list[Array]:
        """The constants are JAX's, or the graph might leave a part out for its value."""
        constants = as_float32(constants)
        return jax.tree.leaves(self.form.tuned(constants, positions, self.highest_rate))

    def _graph(self, fixed: tuple, coefficients: tuple) -> Any:
        waiting = iter(fixed[1:]), iter(coefficients)
        return self.structure.unflatten([next(waiting[moves]) for moves in self.moves])


def of(kind: Any, fields: dict[str, Any], controls: int, sample_rate: int) -> Kernel:
    """The kernel of a kind of pedal whose core has these fields."""
    statics = tuple((name, fields[name]) for name in _static_names(kind) if name in fields)
    leaves, structure = jax.tree.flatten(_numbers(kind, fields))
    lengths = tuple(len(x) if getattr(x, "ndim", 0) else None for x in leaves)
    return _probed(CoreForm(kind, statics, structure, lengths, controls), sample_rate)


def scalars(kind: Any, fields: dict[str, Any]) -> list[Array]:
    """The numbers in a core's fields, as `Form.bare_pedal` takes them."""
    leaves = jax.tree.leaves(_numbers(kind, fields))
    return [own for x in leaves for own in (x if getattr(x, "ndim", 0) else (x,))]


def tuned(graph: Block, rates: Rates) -> Block:
    """Returns the graph with each block `tuned`. Its sources are `Signal`s, and formulas of
    those."""

    def change(_: Any, part: Any) -> Any:
        if not isinstance(part, Block):
            return part
        swept = {name: x.values for name, x in vars(part).items() if isinstance(x, Signal)}
        return node.with_fields(part, **swept).tuned(rates, bool(swept))

    return node.rebuilt(signals.with_values(graph, lambda *_: None), change)


def response(core: Block, frequency_hz: Array, warped: Array, sample_rate: int) -> Array:
    """The complex gain of a core at `frequency_hz`, which its filters see as `warped`."""
    filtered_hz = namespace(warped).arctan(warped) * (sample_rate / np.pi)

    def change(_: Any, part: Any) -> Any:
        if isinstance(part, Join):
            return part
        return _Known(
            part.transfer(frequency_hz if part.HAS_LONG_MEMORY else filtered_hz, sample_rate)
        )

    known = node.rebuilt(tuned(core, Rates.of(sample_rate)), change)
    return known.transfer(frequency_hz, sample_rate) + 0j * warped


class _Known(Block):
    """Stands in for a block whose response has been worked out."""

    gains: Array

    def transfer(self, frequency_hz: Array, sample_rate: int) -> Array:
        return self.gains


@functools.cache
def _probed(form: CoreForm, sample_rate: int) -> Kernel:
    """Builds the core once in NumPy. Its numbers are NaN, so that no part is left out for its
    value. Only the controls have an axis, so the coefficients that have one follow them."""
    count = 2 + sum(1 if n is None else n for n in form.lengths)
    constants = (np.float64(np.nan),) * count
    with np.errstate(invalid="ignore"):
        core = form.tuned(constants, [np.full(1, np.nan)] * form.controls, sample_rate)
    leaves, structure = jax.tree.flatten(core)
    return Kernel(
        form,
        structure,
        moves=tuple(np.ndim(leaf) > 0 for leaf in leaves),
        is_oversampled=form.bare_pedal(constants[2:]).is_oversampled,
        is_linear=core.is_linear,
        has_delay_line=any(block.HAS_LONG_MEMORY for block in node.find(core, Block)),
        highest_rate=sample_rate,
    )


def _affine(output: Callable[[Array], Array], like: Array) -> tuple[Array, Array]:
    """The gain and the offset of a function that is affine in one sample."""
    offset, gain = jax.jvp(output, (jnp.zeros_like(like),), (jnp.ones_like(like),))
    return gain, offset


def _is_ring(x: Any) -> bool:
    return isinstance(x, Ring)


def _numbers(kind: Any, fields: dict[str, Any]) -> dict[str, Any]:
    return {name: value for name, value in fields.items() if name not in _static_names(kind)}


@functools.cache
def _static_names(kind: Any) -> tuple[str, ...]:
    return tuple(field.name for field in dataclasses.fields(kind) if field.metadata.get("static"))
