"""Plays a long block from the host, as consecutive stretches of it side by side; see `lanes`.

The stretches advance a tile at a time. A tile stays in the cache, one program serves every length,
and the host lays the next tile out while the last one plays.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from phaserjax.engines import lanes, voice
from phaserjax.engines.voice import Layout, Parts, Voice
from phaserjax.model import modulation
from phaserjax.model.modulation import FOLLOWER_STATES

TILE = 2**12  # Samples in each lane. Most circuits forget within one, so it is the warm-up too.
_LANES = lanes.ENOUGH


def play(
    sound: Voice,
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
    signals = [x.reshape(-1, TILE)]
    if envelope := sound.model.envelope:
        followed, place = voice.follow(envelope, x, sound.sample_rate, followed)
        signals.append(place.reshape(-1, TILE))
    program, increments = _program(sound.layout), np.c_[sound.increments]
    ramps = np.float32(increments * np.arange(0, TILE + 1, sound.layout.control_samples) % 1)
    count, played = len(x) // TILE, output.reshape(-1, TILE)
    depth = -(-count // _LANES)
    # The tile that each lane plays at each turn. Spare lanes repeat the last.
    order = np.minimum(np.arange(depth)[:, None] + depth * np.arange(_LANES), count - 1)
    last_lane, last_turn = divmod(count - 1, depth)

    def start(turn: int, rows: Any) -> tuple:
        phases = (np.add(cycles, sound.phases[side])[:, None] + increments * TILE * order[turn]) % 1
        tiles = [signal[order[turn]] for signal in signals]
        return program(sound.packed[side], rows, np.float32(phases), ramps, *tiles)

    ends = np.asarray(start(-1, np.zeros((len(first), _LANES), np.float32))[0])
    is_settled = False
    while not is_settled:
        starts, level = np.c_[first, ends[:, :-1]], np.zeros(_LANES, np.float32)
        coming = start(0, starts)
        for turn in range(depth):
            rows, y, peaks = coming
            coming = start(turn + 1, rows) if turn + 1 < depth else coming
            used = last_lane + (turn <= last_turn)
            played[turn::depth], level = np.asarray(y)[:used], np.maximum(level, peaks)
            if turn == last_turn:
                final = np.asarray(rows)[:, last_lane]
        ends = np.asarray(rows)
        handed = slice(1, last_lane + 1)
        is_settled = not lanes.differ(starts[:, handed], ends[:, :last_lane], level[handed])
    return np.r_[followed, final]


@functools.cache
def _program(layout: Layout) -> Callable:
    """Plays a tile in each lane, and returns the last states, the output and the input's peaks.

    After a voice's `packed` and the first states it takes each LFO's phase in each lane, each
    LFO's advance to each control point, the audio and, with an envelope, its place on the curve.
    """

    def play(packed: Any, rows: Any, phases: Any, ramps: Any, x: Any, place: Any = None) -> tuple:
        parts = Parts.of(layout, packed)
        position = parts.sum_lfos([ramp[:, None] + phase for ramp, phase in zip(ramps, phases)])
        if place is not None:
            position = position.at[:-1].add(modulation.read_curve(parts.curve, place.T))
        rows, y = lanes.play(layout.kernel, parts.circuit, rows, x.T, position)
        return rows, y.T, abs(x).max(1)

    return jax.jit(play)
