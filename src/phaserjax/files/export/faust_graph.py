"""Writes a graph as a Faust program, by printing its own step. No block is written again.

Faust has delay lines of its own, so a ring is replaced by a state of one sample that is read back.
"""

import warnings
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from phaserjax import limits
from phaserjax.arrays import Array, on_host
from phaserjax.engines.graphs import stepping
from phaserjax.errors import PhaserError, PhaserWarning
from phaserjax.files.export.faust_printer import Printer, past
from phaserjax.model import sections
from phaserjax.model.graph import block, checking, node, ring_blocks
from phaserjax.model.graph.block import Block
from phaserjax.model.graph.joins import Unit
from phaserjax.model.graph.node import static
from phaserjax.model.graph.signal_sources import Lfo
from phaserjax.model.graph.space_blocks import Echo, Room

_MOST_TAPS = 4_096  # Faust writes out a product for each, and takes minutes to compile more.


class _Line(Block):
    """A `Delay` whose state is its last input."""

    IS_LINEAR = True

    delay_ms: Array
    longest_ms: float = static()

    def rest(self, sample_rate: int) -> Any:
        return 0.0

    def step(self, state: Any, x: Array, sample_rate: int) -> tuple[Any, Array]:
        delay = jnp.clip(self.delay_ms, 0, self.longest_ms) * (sample_rate / 1_000)
        nearest, weights = sections.delay_taps(delay, 1.0)
        longest = int(self.longest_ms * limits.SAMPLE_RATE_HZ[1] / 1_000) + sections.TAPS
        taps = [past(state, nearest + k - 1, longest) for k in range(sections.TAPS)]
        taps[0] = jnp.where(nearest == 0, x, taps[0])
        return x, sum(weight * tap for weight, tap in zip(weights, taps))


class _Taps(Block):
    """A `Fir` whose state is its last input."""

    IS_LINEAR = True

    taps: Array

    def rest(self, sample_rate: int) -> Any:
        return 0.0

    def step(self, state: Any, x: Array, sample_rate: int) -> tuple[Any, Array]:
        terms = [self.taps[0] * x]
        terms += [tap * past(state, k, k) for k, tap in enumerate(self.taps[1:].tolist()) if tap]
        while terms[1:]:  # In pairs, for Faust recurses as deep as a sum is nested.
            terms = [sum(terms[i + 1 : i + 2], terms[i]) for i in range(0, len(terms), 2)]
        return x, terms[0]


def values(graph: Block) -> dict[str, Any]:
    """What graph.dsp.jinja is filled with."""
    checking.check(graph, graph.usual_sample_rate())
    for fir in node.find(graph, ring_blocks.Fir):
        if len(fir.taps) > _MOST_TAPS:
            raise PhaserError(
                f"A {type(fir).__name__} in this model has {len(fir.taps)} taps, and a Faust "
                f"program holds {_MOST_TAPS}. Export it as .vst3 or .c, or export the other parts "
                "one by one with --part."
            )
    if rates := {fir.sample_rate for fir in node.find(graph, ring_blocks.Fir)} - {None}:
        warnings.warn(
            f"The export plays a Fir's taps as they are, so it is right only at {min(rates)} Hz. "
            "Run the host at that rate.",
            PhaserWarning,
            stacklevel=3,
        )
    unit = Unit(node.rebuilt(on_host(graph), _without_ring))
    lfos = node.find(unit, Lfo)
    rest, structure = jax.tree.flatten(block.at_rest(unit, graph.usual_sample_rate()))
    edges = np.cumsum([0, *map(np.size, rest)])

    def tick(x: Array, sample_rate: Array, seconds: Array, *others: Array) -> list[Array]:
        """Faust's states start at 0, so each is kept less its value at rest."""
        phases, flat = others[: len(lfos)], others[len(lfos) :]
        state = [
            jnp.stack(flat[a:b]).reshape(own.shape) + own if own.any() or own.ndim else flat[a]
            for a, b, own in zip(edges, edges[1:], rest)
        ]
        now = stepping.without_signals(stepping.with_signals(unit, phases, seconds))
        after, y = now.step(jax.tree.unflatten(structure, state), x, sample_rate)
        pairs = zip(jax.tree.leaves(after), rest)
        return [*(v for new, own in pairs for v in jnp.ravel(new - own if own.any() else new)), y]

    printer, states = Printer(), [f"s{i + 1}" for i in range(edges[-1])]
    phases = [f"phase{i + 1}" for i in range(len(lfos))]
    outputs = printer.call(tick, ["x", "ma.SR", "seconds", *phases, *states])
    return {"lfos": lfos, "states": states, "outputs": outputs, "lines": printer.lines}


def _without_ring(_: Any, part: Any) -> Any:
    match part:
        case Echo() | Room():
            plain = part.at_rate(part.usual_sample_rate())
            return node.rebuilt(plain, _without_ring)
        case ring_blocks.Delay():
            return _Line(part.delay_ms, part.longest_ms)
        case ring_blocks.Fir():
            return _Taps(part.taps)
    return part
