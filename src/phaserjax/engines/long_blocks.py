"""Plays a long block from the host, as consecutive stretches of it side by side; see `lanes`.

The stretches advance a tile at a time. A tile stays in the cache, one program serves every length,
and the host lays the next tile out while the last one plays.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np

from phaserjax.engines import lanes, patch, recurrence
from phaserjax.engines.patch import Layout, Parts, Patch
from phaserjax.model.modulation import FOLLOWER_STATES

TILE = 2**12  # Samples in each lane. Most circuits forget within one, so it is the warm-up too.
_LANES = lanes.ENOUGH


def play(
    sound: Patch,
    side: int,
    cycles: tuple[float, ...],
    memory: np.ndarray,
    x: np.ndarray,
    output: np.ndarray,
) -> np.ndarray:
    """Fills `output` from one channel, a whole number of tiles long, and returns its next memory.

    `side` is 1 for an odd channel, and `cycles` is how far each LFO has turned.
    """
    followed, first = memory[:FOLLOWER_STATES], memory[FOLLOWER_STATES:]
    own, signals = sound.sides[side], [x.reshape(-1, TILE)]
    if envelope := sound.model.envelope:
        followed, place = patch.follow(envelope, x, sound.sample_rate, followed)
        signals.append(place.reshape(-1, TILE))
    program, increments = _program(sound.layout), np.c_[sound.increments]
    ramps = np.float32(increments * np.arange(0, TILE + 1, sound.layout.control_samples) % 1)
    count, played = len(x) // TILE, output.reshape(-1, TILE)
    folding = lanes.Folding.of(count, _LANES)
    order, depth = folding.order, len(folding.order)
    last_lane, last_turn = divmod(count - 1, depth)

    left_over = np.abs(first).max() * (np.arange(_LANES) == 0)  # From the block before.

    def start(turn: int, rows: Any) -> tuple:
        phases = (
            np.add(cycles, own.modulation.phases)[:, None] + increments * TILE * order[turn]
        ) % 1
        tiles = [signal[order[turn]] for signal in signals]
        return program(own.packed, rows, np.float32(phases), ramps, *tiles)

    def run(starts: np.ndarray) -> tuple:
        coming, level = start(0, starts), np.zeros(_LANES, np.float32)
        for turn in range(depth):
            rows, y, peaks = coming
            coming = start(turn + 1, rows) if turn + 1 < depth else coming
            used = last_lane + (turn <= last_turn)
            played[turn::depth], level = np.asarray(y)[:used], np.maximum(level, peaks)
            if turn == last_turn:
                final = np.asarray(rows)[:, last_lane]
        return np.asarray(rows), lanes.with_floor(np.maximum(level, left_over)), final

    guess = np.asarray(start(-1, np.zeros((len(first), _LANES), np.float32))[0])
    return np.r_[followed, lanes.settle(run, functools.partial(folding.hand_on, first), guess)]


@functools.cache
def _program(layout: Layout) -> Callable:
    """Plays a tile in each lane, and returns the last states, the output and the input's peaks.

    After a side's `packed` and the first states it takes each LFO's phase in each lane, each
    LFO's advance to each control point, the audio and, with an envelope, its place on the curve.
    """

    def play(packed: Any, rows: Any, phases: Any, ramps: Any, x: Any, place: Any = None) -> tuple:
        parts = Parts.of(layout, packed)
        cycles = [ramp[:, None] + phase for ramp, phase in zip(ramps, phases)]
        place = None if place is None else jnp.pad(place.T, ((0, 1), (0, 0)), "edge")
        positions = parts.modulation.positions(cycles, place)
        rows, y = lanes.play(layout.kernel, parts.circuit, rows, x.T, positions)
        return rows, y.T, abs(x).max(1)

    return recurrence.host_jit(play)
