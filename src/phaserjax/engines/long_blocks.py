"""Plays a long block from the host, as consecutive stretches of it side by side; see `lanes`.

The stretches advance a tile at a time. A tile stays in the cache, one program serves every length,
and the host lays the next tile out while the last one plays. XLA runs one loop on one core, so
the stretches of a long block are split between two calls of it, each in its own thread.
"""

import concurrent.futures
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
_LEAST_SPLIT_TILES = (
    4 * _LANES
)  # With fewer, the further warm-ups would cost more than a core gains.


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
    groups = 2 if count >= _LEAST_SPLIT_TILES else 1
    folding = lanes.Folding.of(count, groups * _LANES)
    depth, orders = len(folding.order), np.split(folding.order, groups, axis=1)
    last_lane, last_turn = divmod(count - 1, depth)
    left_over = np.abs(first).max() * (np.arange(groups * _LANES) == 0)  # From the block before.

    def start(tiles: np.ndarray, rows: Any) -> tuple:
        phases = (np.add(cycles, own.modulation.phases)[:, None] + increments * TILE * tiles) % 1
        return program(own.packed, rows, np.float32(phases), ramps, *(s[tiles] for s in signals))

    def warm_up(order: np.ndarray) -> np.ndarray:
        return np.asarray(start(order[-1], np.zeros((len(first), _LANES), np.float32))[0])

    def run_group(group: int, starts: np.ndarray) -> tuple:
        """Its last states, its peaks, and its states after the turn of the block's last tile."""
        order, before = orders[group], group * _LANES
        coming, level = start(order[0], starts), np.zeros(_LANES, np.float32)
        for turn in range(depth):
            rows, y, peaks = coming
            coming = start(order[turn + 1], rows) if turn + 1 < depth else coming
            used = max(last_lane + (turn <= last_turn) - before, 0)
            played[order[turn, :used]], level = np.asarray(y)[:used], np.maximum(level, peaks)
            if turn == last_turn:
                final = np.asarray(rows)
        return np.asarray(rows), level, final

    with concurrent.futures.ThreadPoolExecutor(groups) as pool:
        each: Callable = pool.map if groups > 1 else map

        def run(starts: np.ndarray) -> tuple:
            results = each(run_group, range(groups), np.split(starts, groups, axis=1))
            rows, level, final = (np.concatenate(parts, axis=-1) for parts in zip(*results))
            return rows, lanes.with_floor(np.maximum(level, left_over)), final[:, last_lane]

        guess = np.concatenate(list(each(warm_up, orders)), axis=1)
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
