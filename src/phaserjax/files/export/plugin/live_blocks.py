"""Blocks that only a printed program has. Their sample rate may be traced, so the size of their
memory is fixed beforehand."""

import dataclasses
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from phaserjax.arrays import Array
from phaserjax.engines import samples
from phaserjax.model.chain import Drive
from phaserjax.model.graph.block import Block
from phaserjax.model.graph.joins import Join
from phaserjax.model.graph.node import static
from phaserjax.model.graph.ring_blocks import Delay
from phaserjax.model.graph.signal_sources import Lfo
from phaserjax.model.kernel import Kernel
from phaserjax.model.modulation import FOLLOWER_STATES, Follower, Modulation


class Phase(Lfo):
    """An LFO whose value is its own phase."""

    def at(self, cycles: Array) -> Array:
        return cycles


class Network(Block):
    """A pedal without its chain, by the step that the samples engine runs. Its graph would sound a
    little different from `render` at any rate but that of its fit.

    Args:
        phases, tables, curve, routes, readers: As in its `Modulation`.
        manual, by_foot: How much of the sweep the foot has taken over, and where it holds it.
        kernel: That for the highest sample rate.
    """

    circuit: samples.Circuit
    phases: tuple[Array, ...]
    tables: tuple[Array, ...]
    curve: Array
    follower: Follower | None
    manual: Array
    by_foot: Array
    kernel: Kernel = static()
    routes: tuple[int, ...] = static()
    readers: tuple[int, ...] = static()

    def rest(self, sample_rate: int) -> Any:
        rows = samples.at_rest(self.kernel)
        shapes = jax.eval_shape(lambda rows: samples.State.of(self.kernel, rows), rows)
        circuit = jax.tree.map(lambda x: np.zeros(x.shape, x.dtype)[()], shapes)
        return (0.0,) * FOLLOWER_STATES if self.follower else (), circuit

    def step(self, state: Any, x: Array, sample_rate: int) -> tuple[Any, Array]:
        (followed, held), kernel, place = state, self.kernel, None
        if self.follower:
            followed, level = self.follower.step(followed, self.follower.rectify(x))
            place = self.follower.place(level)
        moving = Modulation((), (), self.tables, self.routes, self.curve, self.readers)
        first, *others = moving.positions(self.phases, place)
        positions = [(1 - self.manual) * first + self.manual * self.by_foot, *others]
        coefficients = kernel.coefficients(self.circuit.core, positions)
        held, y = samples.step(kernel, self.circuit.ready(kernel), held, (x, coefficients))
        return (followed, held), y


class Driven(Block):
    """A chain's drive."""

    drive: Drive

    def step(self, state: Any, x: Array, sample_rate: int) -> tuple[Any, Array]:
        return state, self.drive.play(x)


class Line(Delay):
    """A `Delay` that is long enough at any rate up to `highest_rate`."""

    highest_rate: int = static(0)

    def _size(self, sample_rate: int) -> int:
        return super()._size(self.highest_rate)


class Taps(NamedTuple):
    """A `Fir`'s taps as the bytes of float32, and the rate that they are resampled from, if any."""

    data: bytes
    sample_rate: int | None

    @property
    def values(self) -> np.ndarray:
        return np.frombuffer(self.data, np.float32)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Tail:
    """A `Convolver`'s state. A step leaves its input here, and before the next one the template
    replaces that by the sum over all but the first tap."""

    value: Array
    taps: Taps = dataclasses.field(metadata={"static": True})


class Convolver(Block):
    """A `Fir`. The template resamples the taps, and so supplies `first_tap` too."""

    IS_LINEAR: ClassVar = True

    first_tap: Array
    taps: Taps = static()

    def rest(self, sample_rate: int) -> Any:
        return Tail(0.0, self.taps)

    def step(self, state: Any, x: Array, sample_rate: int) -> tuple[Any, Array]:
        return Tail(x, self.taps), state.value + self.first_tap * x


class Faded(Join):
    """`body` at an `amount` of 1, and exactly its input at 0."""

    body: Block
    amount: Array

    def _taken(self, value: Any) -> Any:
        return value

    def rest(self, sample_rate: int) -> Any:
        return self.body.rest(sample_rate)

    def step(self, state: Any, x: Array, sample_rate: int) -> tuple[Any, Array]:
        state, y = self.body.step(state, x, sample_rate)
        return state, (1 - self.amount) * x + self.amount * y


class Guard(Block):
    """Drops a sample that is NaN, infinite or absurd, which would stay in every filter for good."""

    LOUDEST: ClassVar = 1e6

    def step(self, state: Any, x: Array, sample_rate: int) -> tuple[Any, Array]:
        return state, jnp.where(jnp.abs(x) < self.LOUDEST, x, 0.0)
