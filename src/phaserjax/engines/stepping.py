"""Makes a wired graph ready for a loop over samples.

Whatever does not depend on the audio is worked out for all samples at once, outside the loop: the
LFOs, the curves, and the coefficients that follow from those.
"""

import itertools
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from phaserjax import limits
from phaserjax.arrays import Array, as_float32, is_traced
from phaserjax.errors import PhaserError
from phaserjax.model.graph import node, signals
from phaserjax.model.graph.block import Block
from phaserjax.model.graph.joins import Join, Oversampled
from phaserjax.model.graph.signals import (
    Derived,
    Elapsed,
    Input,
    Phase,
    Shaped,
    Signal,
    Source,
    Turns,
)
from phaserjax.model.graph.wiring import Rates
from phaserjax.model.network_block import PedalCircuit

# A smooth sweep is computed this often, for it would otherwise cost more than the loop.
SMOOTH_CONTROL_SAMPLES = 8
_SMOOTH_POINTS = 256  # A longer table may have edges.
# A change of slope, as a share of the sweep's width in a sample: a triangle's at about 1 Hz.
_GENTLE_CORNER = 1e-4
_SHARP_CORNER = 1e6  # It stands for any wave that has no table.


class Timeline(NamedTuple):
    """What an engine knows of some samples. Its arrays all have the shape of those.

    Attributes:
        turned: Gives how far a steady LFO has turned, in cycles.
        seconds: Since the first sample of all.
        inputs: The value of each `Input`, by its name. It may be one number.
    """

    turned: Callable[[Phase], Array]
    seconds: Array
    inputs: Mapping[str, Array]

    def applied(self, graph: Any, outside: Any = ()) -> Any:
        """Returns the graph with a `Signal` for every source that has no state, but in parts of
        class `outside`."""

        def value_of(_: Any, known: Any) -> Any:
            source = signals.unwrapped(known)
            if isinstance(source, Phase):
                return Signal(self.turned(source) + source.phase)
            if isinstance(source, Elapsed):
                return Signal(self.seconds / source.seconds)
            if isinstance(source, Input) and source.name in self.inputs:
                return as_signal(self.inputs[source.name])
            return None

        return signals.with_values(graph, value_of, outside)


def as_signal(values: Array) -> Any:
    """One number stays as it is."""
    return Signal(values) if np.ndim(values) else values


def cycles_at(rate_hz: Array, count: int, sample_rate: float) -> jax.Array:
    """How far an LFO has turned before each of `count` samples. Its rate may be one for each.

    Only a rate's departure from its first value is added up, so a steady one is counted exactly.
    """
    first = rate_hz[0] if jnp.ndim(rate_hz) else rate_hz
    steady = first / sample_rate * jnp.arange(count, dtype=jnp.float32)
    if not jnp.ndim(rate_hz):
        return steady
    return steady + jnp.pad(jnp.cumsum(rate_hz - first), (1, 0))[:count] / sample_rate


def turned_by(source: Turns, state: tuple, is_played: Array, sample_rate: int) -> tuple:
    """Takes all of a source's steps at once. Returns the state after the samples that are played,
    and each one's value."""
    total = Turns(jnp.sum(jnp.where(is_played, source.rate_hz, 0)))
    after, first = total.step(state, 0.0, sample_rate)
    return after, first + cycles_at(source.rate_hz, len(is_played), sample_rate)


def tuned(part: Block, sample_rate: int) -> Block:
    """Returns the part with each block `tuned` whose sources have all been worked out."""
    if isinstance(part, Join):
        rate = 2 * sample_rate if isinstance(part, Oversampled) else sample_rate
        return node.with_parts(part, lambda x: tuned(x, rate) if isinstance(x, Block) else x)
    if type(part).tuned is Block.tuned or not signals.is_ready(part):
        return part
    is_swept = bool(node.parts_of(part))
    ready = signals.unwrapped(part).tuned(Rates.of(sample_rate), is_swept)
    return jax.tree.map(as_signal, ready) if is_swept else ready


def control_samples(part: Block, sample_rate: int) -> int:
    """How often the coefficients of a wired graph need be worked out, with straight lines between.

    Traced numbers tell nothing, and then only a pedal's sweeps are sure to be slow.
    """
    if not all(isinstance(source, Derived | Phase) for source in node.find(part, Source)):
        return 1
    swept = [own for own in node.find(part, Block) if _has_source(own)]
    touchy = [own for own in swept if not own.TAKES_SLOW_CONTROL]
    if not swept or any(isinstance(own, PedalCircuit) for own in touchy):
        return 1
    for wave in node.find(part, Shaped):
        has_edges = wave.table is None and wave.shape in ("square", "saw")
        is_plain = not (touchy or has_edges) and np.size(wave.table) <= _SMOOTH_POINTS
        if is_traced(part):
            is_smooth = is_plain and isinstance(part, PedalCircuit)
        else:
            rate_hz = max([lfo.rate_hz for lfo in node.find(wave, Phase)], default=0.0)
            is_gentle = _corner(wave) * rate_hz / sample_rate <= _GENTLE_CORNER
            is_smooth = rate_hz <= limits.KNOBS["rate_hz"][1] and (is_plain or is_gentle)
        if not is_smooth:
            return 1
    return SMOOTH_CONTROL_SAMPLES


def _has_source(part: Block) -> bool:
    return any(isinstance(own, Source) for own in node.parts_of(part))


def _corner(wave: Shaped) -> float:
    """Returns a wave's sharpest change of slope, in widths for a cycle."""
    if (table := wave.table) is None:
        return _SHARP_CORNER
    bend = np.abs(np.roll(table, 1) - 2 * table + np.roll(table, -1)).max()
    return bend * len(table) / max(np.ptp(table), 1e-12)


class Stepper(NamedTuple):
    """A graph's structure, apart from its numbers: those that are `fixed`, and its `signals`."""

    structure: Any
    is_signal: tuple[bool, ...]
    sample_rate: int

    @classmethod
    def of(cls, graph: Block, sample_rate: int) -> tuple["Stepper", list[Array], list[Array]]:
        """Returns a graph's stepper, with the fixed leaves and the signals."""
        leaves, structure = jax.tree.flatten(graph)
        is_signal = tuple(isinstance(leaf.owner, Signal) for leaf in node.leaves_of(graph))
        fixed = [leaf for leaf, moves in zip(leaves, is_signal) if not moves]
        return (
            cls(structure, is_signal, sample_rate),
            fixed,
            [*itertools.compress(leaves, is_signal)],
        )

    def step(self, fixed: Sequence[Array], state: Any, item: tuple) -> tuple[Any, jax.Array]:
        """`item` is the input sample, and each signal's value there."""
        (x, values), waiting = item, (iter(fixed), iter(item[1]))
        graph = self.structure.unflatten([next(waiting[moves]) for moves in self.is_signal])
        return step(
            signals.without_signals(graph) if len(values) else graph, state, x, self.sample_rate
        )


def step(graph: Block, state: Any, x: Array, sample_rate: Any) -> tuple[Any, jax.Array]:
    """A graph's own, checked, and with the types that it was given."""
    after, y = graph.step(state, x, sample_rate)
    shapes = [jax.tree.map(jnp.shape, own) for own in (state, after)]
    if shapes[0] != shapes[1] or jnp.shape(y) != jnp.shape(x):
        raise PhaserError(
            "A block's step must return its next state, in the form that its rest gives, and then "
            "one output sample. Check those of your own blocks."
        )
    return jax.tree.map(lambda old, new: jnp.asarray(new, old.dtype), state, after), as_float32(y)
