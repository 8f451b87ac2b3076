"""The samples engine in a CPU's vector lanes, where each signal costs a fraction of one alone.

One sample depends on the last, so a plain loop leaves the vector unit idle. The lanes may be
different circuits on the same audio, as in a fit, or consecutive stretches of one signal. Each
stretch then starts from a guess. Where one does not end in the next one's guess, all run again from
the true ends, and each such pass settles one more. A stable circuit forgets, so one is usually
enough, and it need only last until the guess has been forgotten.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from phaserjax.arrays import Array, namespace
from phaserjax.engines import recurrence
from phaserjax.engines.recurrence import Step

# LLVM unrolls a loop over fewer lanes before it can vectorise it, which costs 1.6 to 3 times more.
ENOUGH = 48
_TOLERANCE = 2e-5  # Of a lane's largest state or input, and so an ESR of about 1e-10.
_QUIETEST_LANE = 1e-3  # Of the loudest. With the tolerance, that is below float32's resolution.
_SILENCE = 1e-25  # A decay ends in float32's smallest numbers, which never agree.
_MOST_PASSES = 2**30  # No limit: each pass settles one more lane.


def play(
    step: Step, fixed: Any, state: Any, x: jax.Array, moving: Sequence[jax.Array], period: int
) -> tuple[Any, jax.Array]:
    """The last state and the output, for `x` of (samples, lanes).

    A step's input is a sample and the values of what is `moving`. Those are given every `period`
    samples, the last of them one sample past the end.
    """
    periods = len(x) // period

    def play_period(given: tuple, state: Any, inputs: tuple) -> tuple:
        (fixed, moving), (x, number) = given, inputs
        first, last = ([own[point] for own in moving] for point in (number, number + 1))
        slopes = [(b - a) * np.float32(1 / period) for a, b in zip(first, last)]

        def play_sample(carry: tuple, x: jax.Array) -> tuple:
            state, i = carry
            now = tuple(a + i.astype(jnp.float32) * slope for a, slope in zip(first, slopes))
            state, y = step(fixed, state, (x, now))
            return (state, i + 1), y

        y: jax.Array
        (state, _), y = jax.lax.scan(play_sample, (state, jnp.int32(0)), x)
        return state, y

    inputs = x.reshape(periods, period, -1), jnp.arange(periods, dtype=jnp.int32)
    state, y = recurrence.scan(play_period, (fixed, moving), state, inputs)
    return state, y.reshape(x.shape)


def settle(
    run: Callable[[Array], tuple[Array, Array, Any]],
    hand_on: Callable[[Array], Array],
    guessed_ends: Array,
    tolerance: float = _TOLERANCE,
    most_passes: int = _MOST_PASSES,
) -> Any:
    """Repeats `run` until each lane starts where the one before it ends.

    Args:
        run: Takes first states, (rows, lanes), to last states, each lane's level, and outputs.
        hand_on: Takes last states to the first states that follow from them.
        guessed_ends: Last states to start from. If they are NumPy's, the loop runs on the host.
        tolerance: The mismatch allowed, as a share of a lane's largest state or its level.
        most_passes: After so many it gives up, and the outputs are approximate.

    Returns:
        The outputs of the last pass.
    """
    xp = namespace(guessed_ends)
    zeros = None
    if xp is not np:
        zeros = jax.tree.map(jnp.zeros_like, jax.eval_shape(run, guessed_ends)[-1])
    first = 0, guessed_ends, zeros
    return _repeat(lambda starts, _: run(starts), hand_on, first, tolerance, most_passes)


def settle_from_rest(
    run: Callable[[Array, Array], tuple[Array, Array, Any]],
    hand_on: Callable[[Array], Array],
    rest: Array,
    zeros: Any,
) -> Any:
    """`settle`, with a first pass from `rest` to make the guess.

    `run` is also told whether a pass is that warm-up, of which only the last states count. `zeros`
    has the shape of its outputs.
    """
    return _repeat(run, hand_on, (-1, rest, zeros), _TOLERANCE, _MOST_PASSES)


def with_floor(levels: Array) -> Array:
    """The levels of one signal's lanes, along the last axis, as `settle` should judge them.

    In digital silence a lane holds only the last of a decay, which is not worth getting right to
    five digits of its own size. That would take a pass for every lane.
    """
    return namespace(levels).maximum(levels, _QUIETEST_LANE * levels.max(-1, keepdims=True))


def _repeat(
    run: Callable[[Array, Array], tuple[Array, Array, Any]],
    hand_on: Callable[[Array], Array],
    first: tuple[int, Array, Any],
    tolerance: float,
    most_passes: int,
) -> Any:
    """`first` is the number of the first pass, and the last states and outputs before it."""
    xp, carry = namespace(first[1]), (True, *first)

    def again(carry: tuple) -> tuple:
        _, passes, ends, _ = carry
        starts, is_warm_up = hand_on(ends), passes < 0
        ends, level, outputs = run(starts, is_warm_up)
        is_unsettled = is_warm_up | _differ(hand_on(ends), starts, level, tolerance)
        return is_unsettled & (passes + 1 < most_passes), passes + 1, ends, outputs

    if xp is not np:
        return jax.lax.while_loop(lambda carry: carry[0], again, carry)[-1]
    while carry[0]:
        carry = again(carry)
    return carry[-1]


def _differ(states: Array, others: Array, level: Array, tolerance: float) -> Array:
    """Whether they do in any lane, by more than a share of its largest state or its level."""
    xp = namespace(states)
    allowed = tolerance * xp.maximum(level, abs(others).max(0)) + _SILENCE
    return xp.any(abs(states - others).max(0) > allowed)


class Passes:
    """The host's passes over lanes that advance by turns. A later pass stops where it has caught
    up with the one before it, whose outputs from there on stand.

    Args:
        play_turn: Takes a turn's number and its first states to its last, and keeps its output.

    Attributes:
        states: Those before each turn, and after the last.
    """

    def __init__(
        self,
        play_turn: Callable[[int, np.ndarray], np.ndarray],
        turns: int,
        tolerance: float = _TOLERANCE,
    ) -> None:
        self._play_turn, self._turns, self._tolerance = play_turn, turns, tolerance
        self.states: list[np.ndarray] = []

    def run(self, starts: np.ndarray, level: Array) -> np.ndarray:
        """The last states. `level` is each lane's, as `settle` takes it."""
        earlier, states = self.states, [starts]
        for turn in range(self._turns):
            states.append(self._play_turn(turn, states[-1]))
            if earlier and not _differ(states[-1], earlier[turn + 1], level, self._tolerance):
                break
        self.states = states + earlier[len(states) :]
        return self.states[-1]


class Folding(NamedTuple):
    """How the host lays consecutive tiles of one signal out in lanes.

    Attributes:
        order: The tile that each lane plays at each turn, (turns, lanes). Spare lanes repeat the
            last one.
        used: How many lanes are not spare.
    """

    order: np.ndarray
    used: int

    @classmethod
    def of(cls, tiles: int, lanes: int) -> "Folding":
        turns = -(-tiles // lanes)
        order = np.minimum(np.arange(turns)[:, None] + turns * np.arange(lanes), tiles - 1)
        return cls(order, -(-tiles // turns))

    def hand_on(self, first: np.ndarray, ends: np.ndarray) -> np.ndarray:
        """Returns the lanes' next starts for `settle`, given the signal's own first state. Spare
        lanes start from rest."""
        starts = np.zeros_like(ends)
        starts[:, 0], starts[:, 1 : self.used] = first, ends[:, : self.used - 1]
        return starts
