"""Plays a long block from the host, as consecutive stretches of it side by side; see `lanes`.

The stretches advance a tile at a time, so a tile stays in the cache and one program serves every
length. XLA runs one loop on one core, so the stretches of a long block are split between two calls
of it, each in its own thread.
"""

import concurrent.futures
import functools
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np

from phaserjax.engines import lanes, patch, recurrence, samples
from phaserjax.engines.patch import Layout, Parts, Patch
from phaserjax.model.modulation import FOLLOWER_STATES

# Samples in each lane. Most circuits forget within one. At a power of two, every lane would fall on
# the same lines of the cache.
TILE = 4_112
_LEVEL_STRIDE = 61  # A lane's level is judged from one sample in so many.
# A delay line is read lane by lane, so more lanes gain it little, and it rings for long, so that
# each lane's start is played twice.
_LINE_LANES = 32
_GROUPS = 2  # Of lanes, each with a thread. More of them play more of the audio twice.


@recurrence.off_mesh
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
    idle, followed = patch.idle_parts(sound.model), memory[:FOLLOWER_STATES]
    first = samples.without_idle(memory[FOLLOWER_STATES:], idle)
    own, signals = sound.sides[side], [x.reshape(-1, TILE)]
    if envelope := sound.model.envelope:
        followed, place = patch.follow(envelope, x, sound.sample_rate, followed)
        signals.append(place.reshape(-1, TILE))
    program, increments = _program(sound.layout, idle), np.c_[sound.increments]
    ramps = np.float32(increments * np.arange(0, TILE + 1, sound.control_samples()) % 1)
    count, played = len(x) // TILE, output.reshape(-1, TILE)
    width = _LINE_LANES if sound.layout.kernel.has_delay_line else lanes.ENOUGH
    folding = lanes.Folding.of(count, _GROUPS * width)
    depth, orders = len(folding.order), np.split(folding.order, _GROUPS, axis=1)
    last_lane, last_turn = divmod(count - 1, depth)
    peaks = np.abs(signals[0][:, ::_LEVEL_STRIDE]).max(1)[folding.order].max(0)
    peaks[0] = max(peaks[0], np.abs(first).max())  # What is left from the block before.
    level = lanes.with_floor(peaks)

    def play_turn(group: int, turn: int, rows: np.ndarray) -> np.ndarray:
        tiles = orders[group][turn]
        phases = (np.add(cycles, own.modulation.phases)[:, None] + increments * TILE * tiles) % 1
        by_lane = [np.ascontiguousarray(s[tiles].T) for s in signals]  # XLA transposes slowly.
        last, y = program(own.packed, rows, np.float32(phases), ramps, *by_lane)
        used = max(last_lane + (turn <= last_turn) - group * width, 0)
        played[tiles[:used]] = np.asarray(y).T[:used]
        return np.asarray(last)

    passes = [lanes.Passes(functools.partial(play_turn, i), depth) for i in range(_GROUPS)]
    with concurrent.futures.ThreadPoolExecutor(_GROUPS) as pool:

        def run(starts: np.ndarray) -> tuple:
            given = (
                passes,
                map(np.ascontiguousarray, np.split(starts, _GROUPS, axis=1)),
                np.split(level, _GROUPS),
            )
            return np.concatenate(list(pool.map(lanes.Passes.run, *given)), axis=1), level, None

        rest = np.zeros((len(first), _GROUPS * width), np.float32)
        lanes.settle(run, functools.partial(folding.hand_on, first), rest)
    group, lane = divmod(last_lane, width)
    return np.r_[followed, passes[group].states[last_turn + 1][:, lane]]


@functools.cache
def _program(layout: Layout, idle: frozenset[str]) -> Callable:
    """Plays a tile in each lane, and returns the last states and the output.

    After a side's `packed` and the first states it takes each LFO's phase in each lane, each
    LFO's advance to each control point, the audio and, with an envelope, its place on the curve.
    """

    def play(packed: Any, rows: Any, phases: Any, ramps: Any, x: Any, place: Any = None) -> tuple:
        parts = Parts.of(layout, packed)
        cycles = [ramp[:, None] + phase for ramp, phase in zip(ramps, phases)]
        place = None if place is None else jnp.pad(place, ((0, 1), (0, 0)), "edge")
        positions = parts.modulation.positions(cycles, place)
        return lanes.play(layout.kernel, parts.circuit.without(idle), rows, x, positions)

    return recurrence.host_jit(play)
