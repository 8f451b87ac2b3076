"""The one program that refinement compiles for a core: some fifty segments, side by side.

To play a take, the lanes are consecutive stretches of it. To differentiate, they are all the same
segment, each with one parameter stepped: in vector lanes, finite differences are several times as
fast as forward-mode differentiation, and as good for Gauss–Newton. The shapes are fixed, so neither
the take's length nor its modulation compiles anything, and memory is constant.
"""

import concurrent.futures
import functools
from typing import Any

import jax
import numpy as np

from phaserjax.engines import lanes, recurrence
from phaserjax.model import circuit
from phaserjax.model.kernel import Kernel
from phaserjax.model.pedal import Pedal

LENGTH = 4_096
# Enough for a usual model's parameters and one lane more. A delay line has a few of its own.
_LANES, _LINE_LANES = 48, 56
_SETTLED = 1e-3  # Of a lane's largest state: a start this close to the truth is as good.
_MOST_PASSES = 12


def lane_count(kernel: Kernel) -> int:
    return _LINE_LANES if kernel.has_delay_line else _LANES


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
    _program(model.kernel(fs), circuit.NETWORK_SIZE + len(model.constants(fs)))


class Player:
    """Plays audio that is cut into (segments, `LENGTH`), from rest.

    Attributes:
        calls: How often it has called the program.
    """

    def __init__(self, kernel: Kernel, dry: np.ndarray) -> None:
        self._kernel, self._count, self.calls = kernel, len(dry), 0
        self._folding = lanes.Folding.of(len(dry), lane_count(kernel))
        self._given, self._dry = dry, self._by_turn(dry)
        self._level = np.sqrt(np.mean(dry**2))
        # A solver's next circuit is much like its last, whose states are then a good first guess.
        self._ends = np.tile(circuit.at_rest(kernel)[:, None], lane_count(kernel))

    def play(
        self, numbers: np.ndarray, position: np.ndarray, dry: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """The output and the first state, by segment. `position` is (segments, control points)."""
        if dry is not self._given:
            self._given, self._dry = dry, self._by_turn(dry)
        kernel, width = self._kernel, lane_count(self._kernel)
        circuits, positions = np.tile(numbers[:, None], width), self._by_turn(position)

        outputs = [np.empty(0)] * len(self._dry)

        def play_turn(turn: int, rows: np.ndarray) -> np.ndarray:
            last, outputs[turn] = play(kernel, circuits, rows, self._dry[turn], positions[turn])
            self.calls += 1
            return last

        passes = lanes.Passes(play_turn, len(outputs), _SETTLED)
        hand_on = functools.partial(self._folding.hand_on, circuit.at_rest(kernel))
        lanes.settle(
            lambda starts: (passes.run(starts, self._level), self._level, None),
            hand_on,
            passes.run(hand_on(self._ends), self._level),
            _SETTLED,
            _MOST_PASSES,
        )
        *states, ends = passes.states
        self._ends = ends if np.isfinite(ends).all() else self._ends
        return self._by_segment(outputs), self._by_segment(states)

    def _by_turn(self, segments: np.ndarray) -> np.ndarray:
        """(segments, values) to (turns, values, lanes)."""
        return np.ascontiguousarray(segments[self._folding.order].transpose(0, 2, 1), np.float32)

    def _by_segment(self, turns: list[np.ndarray]) -> np.ndarray:
        joined = np.stack([turn.T[: self._folding.used] for turn in turns], axis=1)
        return joined.reshape(-1, joined.shape[-1])[: self._count]


@functools.cache
def _program(kernel: Kernel, circuit_size: int) -> concurrent.futures.Future:
    def run(circuits: jax.Array, rows: jax.Array, x: jax.Array, position: jax.Array) -> tuple:
        own, step = circuit.Circuit.of(circuits), functools.partial(circuit.step, kernel)
        moving, first = (
            kernel.coefficients(own.core, [position]),
            circuit.CircuitState.of(kernel, rows),
        )
        state, y = lanes.play(step, own.ready(kernel), first, x, moving, kernel.control_samples)
        return state.rows(kernel), y

    def build() -> Any:
        sizes = (
            circuit_size,
            len(circuit.at_rest(kernel)),
            LENGTH,
            LENGTH // kernel.control_samples + 1,
        )
        shapes = [jax.ShapeDtypeStruct((n, lane_count(kernel)), np.float32) for n in sizes]
        return recurrence.host_jit(run).lower(*shapes).compile()

    pool = concurrent.futures.ThreadPoolExecutor(1)
    future = pool.submit(build)
    pool.shutdown(wait=False)
    return future
