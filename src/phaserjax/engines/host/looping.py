"""Within a program, steps a wired graph through the first so many samples of a piece.

It is one compiled loop, but for what is quicker by itself: an envelope, whose values then give the
coefficients for all samples at once, and a long `Fir`.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from phaserjax.arrays import Array, as_float32
from phaserjax.engines import recurrence, stepping, taking_apart
from phaserjax.engines.stepping import Stepper
from phaserjax.model import checking
from phaserjax.model.graph import node
from phaserjax.model.graph.block import Block
from phaserjax.model.graph.joins import Scope
from phaserjax.model.graph.ring_blocks import Fir
from phaserjax.model.graph.signals import Level, Turns
from phaserjax.model.modulation import EnvelopeCurve, Follower

_MOST_LOOPED_TAPS = 64
_FOLLOWED_SAMPLES = 2**16  # In each call of an envelope's own program.


class Piece(NamedTuple):
    """
    Attributes:
        count: How many of its samples are played.
        is_one_kernel: Whether the whole program is compiled as one. If not, each loop is.
    """

    sample_rate: int
    count: Array
    is_one_kernel: bool = False

    def play(self, part: Any, state: Any, x: Array) -> tuple[Any, Array]:
        """The graph's sources are `Signal`s, or have states."""
        if _is_long_fir(part):
            return part.run_piece(state, x, self.count)
        if isinstance(part, taking_apart.JOINS) and (node.find(part, Scope) or has_long_fir(part)):
            return taking_apart.play(part, state, x, self.play, self.follow)
        stepper, fixed, moving = Stepper.of(
            stepping.tuned(part, self.sample_rate), self.sample_rate
        )
        if not jax.tree.leaves(state):
            return state, jax.vmap(stepper.step, (None, None, 0))(fixed, state, (x.T, moving))[1].T

        def step(fixed: list, state: Any, item: tuple) -> tuple:
            return stepper.step(fixed, state, (item[0], [item[1][i] for i in range(len(moving))]))

        inputs = x.T, jnp.stack(moving, 1) if moving else None
        state, y = self._loop(step, as_float32(fixed), state, inputs)
        return state, y.T

    def follow(self, source: Any, state: tuple, x: Array) -> tuple[tuple, Array]:
        """The next state of a `Level` or of `Turns`, and its values."""
        if isinstance(source, Turns):
            is_played = jnp.arange(x.shape[-1]) < self.count
            return stepping.turned_by(source, state, is_played, self.sample_rate)
        follower = as_float32(source.follower(self.sample_rate))
        rectified = follower.rectify(source.heard(x))

        def step(_: tuple, state: tuple, item: tuple) -> tuple:
            return Follower._make([*item[1], None, None]).step(state, item[0])

        shares = [jnp.broadcast_to(share, rectified.shape) for share in follower[:3]]
        state, followed = self._loop(step, (), state, (rectified, shares))
        return state, follower.place(followed)

    def _loop(self, step: Callable, fixed: Any, state: Any, inputs: tuple) -> tuple[Any, Array]:
        loop = functools.partial(recurrence.scan_first, step)
        if self.is_one_kernel:
            return loop(fixed, state, inputs, self.count)
        return recurrence.as_one_kernel(loop, fixed, state, inputs, self.count)


def fits_one_kernel(graph: Block) -> bool:
    """XLA cannot call a library from within one, as FFTs, long sums and users' blocks may."""
    return not (has_long_fir(graph) or node.find(graph, Turns)) and all(
        map(checking.is_ours, node.find(graph))
    )


def has_long_fir(graph: Block) -> bool:
    return any(map(_is_long_fir, node.find(graph, Fir)))


def _is_long_fir(part: Any) -> bool:
    return isinstance(part, Fir) and len(part.taps) > _MOST_LOOPED_TAPS


@recurrence.off_mesh
def followed(
    level: Level, state: Array, x: np.ndarray, sample_rate: int
) -> tuple[np.ndarray, np.ndarray]:
    """Follows an envelope on the host. Returns a level's last two states, and its value at each
    sample of `x`."""
    numbers, places = np.array(jax.tree.leaves(level), np.float32), np.empty(len(x), np.float32)
    for start in range(0, len(x), _FOLLOWED_SAMPLES):
        piece = np.asarray(x[start : start + _FOLLOWED_SAMPLES], np.float32)
        padded, count = np.pad(piece, (0, _FOLLOWED_SAMPLES - len(piece))), np.int32(len(piece))
        state, place = _follow_program(sample_rate)(
            numbers, np.asarray(state, np.float32), padded, count
        )
        places[start : start + count] = np.asarray(place)[:count]
    return np.asarray(state), places


def places_on(envelope: EnvelopeCurve, x: np.ndarray, sample_rate: int) -> np.ndarray:
    """Where on its curve a pedal's envelope is at each sample of `x`, from rest."""
    return followed(Level.of(envelope), np.zeros(2), x, sample_rate)[1]


@functools.cache
def _follow_program(sample_rate: int) -> Callable:
    def follow(numbers: jax.Array, state: jax.Array, x: jax.Array, count: jax.Array) -> tuple:
        after, places = Piece(sample_rate, count).follow(Level(*numbers), tuple(state), x)
        return jnp.stack(after), places

    return recurrence.host_jit(follow)
