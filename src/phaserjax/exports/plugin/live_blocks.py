"""Blocks that only a printed program has."""

import dataclasses
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from phaserjax.arrays import Array
from phaserjax.model.graph.block import Block
from phaserjax.model.graph.node import static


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


class Guard(Block):
    """Drops a sample that is NaN, infinite or absurd, which would stay in every filter for good."""

    LOUDEST: ClassVar = 1e6

    def step(self, state: Any, x: Array, sample_rate: int) -> tuple[Any, Array]:
        return state, jnp.where(jnp.abs(x) < self.LOUDEST, x, 0.0)
