"""Plays a graph from the host, a piece at a time, as one compiled loop over its step."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from phaserjax.arrays import is_finite, on_host
from phaserjax.engines import patch, recurrence
from phaserjax.engines.graphs import stepping
from phaserjax.engines.graphs.stepping import Stepper
from phaserjax.errors import PhaserError
from phaserjax.model.graph import block, checking
from phaserjax.model.graph.block import Block

# The samples in a piece. Sources are worked out for a whole one, so short blocks have their own.
_SHORT, _LONG = 256, 16_384
_FADE_SECONDS = 2 * patch.GLIDE_SECONDS


class Loaded(NamedTuple):
    """A graph as a program takes it. `source` is the graph as it was given."""

    source: Block
    structure: Any
    shapes: tuple[tuple[int, ...], ...]
    packed: np.ndarray  # Every number, for a call costs microseconds for each argument.
    rates_hz: np.ndarray
    phases: np.ndarray

    @classmethod
    def of(cls, graph: Block, ready: Block) -> "Loaded":
        """`ready` is the graph `at_rate`."""
        leaves, structure = jax.tree.flatten(ready)
        packed = np.concatenate([np.zeros(1), *map(np.ravel, leaves)], dtype=np.float32)
        rates_hz, phases = np.array(ready.lfos()).reshape(-1, 2).T
        return cls(graph, structure, tuple(map(np.shape, leaves)), packed, rates_hz, phases)


class GraphStream(NamedTuple):
    """All that a graph's stream remembers between blocks. It is opaque, and never mutated.

    Attributes:
        memory: Each channel's state.
        cycles: How far each LFO has turned, wrapped.
        samples: How many have been played, which places any curve.
    """

    sample_rate: int
    loaded: Loaded
    memory: tuple[Any, ...]
    cycles: np.ndarray
    samples: int = 0

    @classmethod
    def at_rest(cls, graph: Block, sample_rate: int, channels: int) -> "GraphStream":
        ready = stepping.at_rate(on_host(graph), sample_rate)
        loaded, rest = Loaded.of(graph, ready), block.at_rest(ready, sample_rate)
        return cls(sample_rate, loaded, (rest,) * channels, np.zeros(len(loaded.rates_hz)))

    def from_sample(self, start: int) -> "GraphStream":
        """With its sources where they are after so many samples."""
        return self._replace(
            cycles=start * self.loaded.rates_hz / self.sample_rate % 1, samples=start
        )


def change(
    state: GraphStream, graph: Block, x: np.ndarray, *, restart: bool
) -> tuple[GraphStream, np.ndarray]:
    """`advance` with other numbers, or with the sources back at their start. Both graphs play the
    block's start from the same state, and the sound fades from one to the other."""
    checking.check(graph, state.sample_rate)
    loaded = Loaded.of(graph, stepping.at_rate(on_host(graph), state.sample_rate))
    if (loaded.structure, loaded.shapes) != (state.loaded.structure, state.loaded.shapes):
        raise PhaserError("This graph has other blocks or sources. Start a new stream for it.")
    changed = state._replace(loaded=loaded)
    after, y = advance(changed.from_sample(0) if restart else changed, x)
    if state.samples:
        old = advance(state, x[: round(_FADE_SECONDS * state.sample_rate)])[1]
        kept = np.cos(np.pi / 2 * np.arange(1, len(old) + 1) / max(len(old), 1))[:, None] ** 2
        y[: len(old)] += np.float32(kept) * (old - y[: len(old)])
    return after, y


@recurrence.off_mesh
def advance(
    state: GraphStream, x: np.ndarray, wander: np.ndarray | None = None
) -> tuple[GraphStream, np.ndarray]:
    """Runs checked audio, (samples, channels). `wander`, (LFOs, samples), adds to the phases."""
    fs, loaded, memory = state.sample_rate, state.loaded, list(state.memory)
    size, y = _SHORT if len(x) <= 4 * _SHORT else _LONG, np.empty(x.shape, np.float32)
    program, increments = _program(loaded.structure, loaded.shapes, fs), loaded.rates_hz / fs
    for start in range(0, len(x), size):
        count, n = min(size, len(x) - start), np.arange(start, start + size)
        phases = (state.cycles + loaded.phases)[:, None] + increments[:, None] * n
        if wander is not None:
            phases[:, :count] += wander[:, start : start + count]
        rows = np.zeros((2 + len(phases), size), np.float32)
        rows[1], rows[2:] = (state.samples + n) / fs, phases - np.floor(phases)
        for channel, own in enumerate(memory):
            rows[0, :count] = x[start : start + count, channel]
            memory[channel], output = program(loaded.packed, own, rows, np.int32(count))
            y[start : start + count, channel] = np.asarray(output)[:count]
    if not is_finite(y):
        raise PhaserError(
            "This graph's output overflowed. Lower its feedback or the input's level, and check "
            "any block of your own for a division by 0."
        )
    cycles = (state.cycles + len(x) * increments) % 1
    return GraphStream(fs, loaded, tuple(memory), cycles, state.samples + len(x)), y


@functools.lru_cache(maxsize=64)
def _program(structure: Any, shapes: tuple, sample_rate: int) -> Callable:
    """Takes `packed`, a state, rows of the audio, the time and each LFO's phase, and a count."""
    edges = np.cumsum([1, *(int(np.prod(shape)) for shape in shapes)])

    def play(packed: jax.Array, state: Any, rows: jax.Array, count: jax.Array) -> tuple:
        leaves = [packed[a:b].reshape(shape) for a, b, shape in zip(edges, edges[1:], shapes)]
        graph = stepping.with_signals(structure.unflatten(leaves), list(rows[2:]), rows[1])
        stepper, fixed, signals = Stepper.of(graph, sample_rate)

        def step(fixed: list, state: Any, item: tuple) -> tuple:
            return stepper.step(fixed, state, (item[1][0], list(item[1][1:])))

        loop = functools.partial(recurrence.scan_first, step)
        return recurrence.as_one_kernel(
            loop, fixed, state, jnp.stack([rows[0], *signals], 1), count
        )

    return recurrence.host_jit(play)
