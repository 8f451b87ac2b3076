"""Plays audio from the host while knobs follow curves, a piece at a time.

`traced` does the same for a whole signal at once, which a gradient needs. Here the state is carried
from piece to piece, so memory does not grow with the length.
"""

import functools
from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from phaserjax.engines import curves, recurrence, stepping
from phaserjax.engines.curves import MARGIN
from phaserjax.engines.host import looping, memory, pieces
from phaserjax.engines.host.pieces import LONG
from phaserjax.engines.stepping import Timeline
from phaserjax.model.graph import block
from phaserjax.model.graph.block import Block
from phaserjax.model.graph.signals import Input
from phaserjax.model.graph.wiring import Foot


@recurrence.off_mesh
def play(
    model: Block,
    sample_rate: int,
    side: int,
    inputs: Mapping[str, np.ndarray],
    moving: Mapping[str, np.ndarray],
    output: np.ndarray,
) -> None:
    """Fills `output` from rest. `inputs` has "x", "other" and any "control"."""

    def parts(signals: Mapping[str, np.ndarray], start: int, margin: int) -> dict[str, np.ndarray]:
        places = np.arange(start - margin, start + LONG + margin).clip(0, len(output) - 1)
        return {name: signal[places].astype(np.float32) for name, signal in signals.items()}

    held = memory.packed(block.at_rest(block.wired(model, sample_rate, side), sample_rate))
    cycles, numbers = np.zeros(len(model.lfos())), jax.tree.map(np.float32, model)
    for start in range(0, len(output), LONG):
        time = np.float32(start / sample_rate), np.float32(cycles)
        given = numbers, held, time, parts(inputs, start, 0), parts(moving, start, MARGIN)
        count = np.int32(min(LONG, len(output) - start))
        result, turned = jax.device_get(_program(sample_rate, side)(*given, count))
        if not result[-1]:
            raise pieces.overflow()
        output[start : start + count], held = result[:count], result[LONG:-1]
        cycles = (cycles + turned) % 1  # This sum is float64.


@functools.cache
def _program(sample_rate: int, side: int) -> Callable:
    """It returns `pieces.results`, and the cycles that each LFO has turned in this piece."""

    def play(model: Block, held: Any, time: tuple, inputs: dict, moving: dict, count: Any) -> tuple:
        foot = Foot(Input("control")) if "control" in inputs else None
        (seconds, cycles), ends = time, [jnp.float32(0)] * len(time[1])

        def wire(values: dict[str, Any]) -> Block:
            return block.wired(model.with_knobs(**values), sample_rate, side, foot=foot)

        def turned(lfo: Any) -> jax.Array:
            own = stepping.cycles_at(lfo.rate_hz, LONG + 1, sample_rate)
            ends[lfo.number] = own[-1]
            return cycles[lfo.number] + own[:-1]

        clock = Timeline(
            turned, seconds + jnp.arange(LONG, dtype=jnp.float32) / sample_rate, inputs
        )
        graph = clock.applied(curves.moving(wire, moving, LONG))
        state = memory.unpacked(block.at_rest(graph, sample_rate), held)
        played = looping.Piece(sample_rate, count).play(graph, state, inputs["x"])
        return pieces.results(*played, count), jnp.array(ends)

    return recurrence.host_jit(play)
