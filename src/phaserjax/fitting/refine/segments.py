"""The one program that refinement compiles for a core: some fifty segments, side by side.

To play a take, the lanes are consecutive stretches of it. To differentiate, they are all the same
segment, each with one unknown nudged: in vector lanes that is several times as fast as forward-mode
differentiation, and as good for Gauss–Newton. The shapes are fixed, so neither the take's length
nor its modulation compiles anything, and memory is constant.
"""

import concurrent.futures
import functools
from typing import Any

import jax
import numpy as np

from phaserjax.engines import lanes, recurrence, samples
from phaserjax.model.kernel import FeedForwardKernel, Kernel
from phaserjax.model.pedal import Pedal

LENGTH = 4_096
# Enough for a usual model's unknowns and one lane more. A delay line has a few of its own.
_LANES, _LINE_LANES = 48, 56
_SETTLED = 1e-3  # Of a lane's largest state: a start this close to the truth is as good.
_MOST_PASSES = 12


def lane_count(kernel: Kernel) -> int:
    return _LINE_LANES if isinstance(kernel, FeedForwardKernel) else _LANES


def play(
    kernel: Kernel, circuits: np.ndarray, rows: np.ndarray, x: np.ndarray, position: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """One segment in each lane: the last states and the output. The lanes are the last axis."""
    program = _program(kernel, len(circuits)).result()
    ends, y = program(*(np.asarray(a, np.float32) for a in (circuits, rows, x, position)))
    return np.asarray(ends), np.asarray(y)


def prepare(model: Pedal) -> None:
    """Starts compiling in the background, for a core like this model's."""
    fs = model.sample_rate
    _program(model.kernel(fs), samples.NETWORK_SIZE + len(model.constants(fs)))


class Player:
    """Plays audio that is cut into (segments, `LENGTH`), from rest."""

    def __init__(self, kernel: Kernel, dry: np.ndarray) -> None:
        self._kernel, self._count = kernel, len(dry)
        self._lanes = lane_count(kernel)
        depth = -(-len(dry) // self._lanes)
        # The segment that each lane plays at each turn. Spare lanes repeat the last.
        self._order = np.minimum(
            np.arange(depth)[:, None] + depth * np.arange(self._lanes), len(dry) - 1
        )
        self._used = -(-len(dry) // depth)
        self._dry = np.ascontiguousarray(dry[self._order].transpose(0, 2, 1))
        self._level = np.sqrt(np.mean(dry**2))

    def play(self, circuit: np.ndarray, position: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The output and the first state, by segment. `position` is (segments, control points)."""
        circuits = np.tile(circuit[:, None], self._lanes)
        positions = np.ascontiguousarray(position[self._order].transpose(0, 2, 1), np.float32)
        rest = np.tile(samples.at_rest(self._kernel)[:, None], self._lanes)
        ends = play(self._kernel, circuits, rest, self._dry[-1], positions[-1])[0]
        for _ in range(_MOST_PASSES):
            states, outputs = [np.c_[rest[:, 0], ends[:, :-1]]], []
            for x, turn in zip(self._dry, positions):
                last, y = play(self._kernel, circuits, states[-1], x, turn)
                states.append(last)
                outputs.append(y)
            guessed, ends = ends[:, : self._used - 1], states.pop()
            allowed = _SETTLED * np.maximum(np.abs(guessed).max(0, initial=0), self._level)
            if not np.any(np.abs(ends[:, : self._used - 1] - guessed) > allowed):
                break
        return self._by_segment(outputs), self._by_segment(states)

    def _by_segment(self, turns: list[np.ndarray]) -> np.ndarray:
        joined = np.stack([turn.T[: self._used] for turn in turns], axis=1)
        return joined.reshape(-1, joined.shape[-1])[: self._count]


@functools.cache
def _program(kernel: Kernel, circuit_size: int) -> concurrent.futures.Future:
    def run(circuits: jax.Array, rows: jax.Array, x: jax.Array, position: jax.Array) -> tuple:
        return lanes.play(kernel, samples.Circuit.of(circuits), rows, x, position)

    def build() -> Any:
        sharding = jax.sharding.make_single_device_sharding(recurrence.host_device())
        sizes = (
            circuit_size,
            len(samples.at_rest(kernel)),
            LENGTH,
            LENGTH // kernel.CONTROL_SAMPLES + 1,
        )
        shapes = [
            jax.ShapeDtypeStruct((n, lane_count(kernel)), np.float32, sharding=sharding)
            for n in sizes
        ]
        return jax.jit(run).lower(*shapes).compile()

    pool = concurrent.futures.ThreadPoolExecutor(1)
    future = pool.submit(build)
    pool.shutdown(wait=False)
    return future
