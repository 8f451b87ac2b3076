"""The half of a core that the engines compile: its state, and its step of one sample."""

import abc
import dataclasses
from collections.abc import Callable
from typing import Any, ClassVar

import jax.numpy as jnp

from phaserjax.arrays import Array

# Takes the gain and offset by which the core's output will follow from its input at this sample,
# solves the feedback loop, and returns that input.
CloseLoop = Callable[[Array, Array], Array]


@dataclasses.dataclass(frozen=True)
class Kernel(abc.ABC):
    """Its fields are static: each set of them compiles its own programs.

    `constants` is what the model's `constants` gave. Every other array may have a trailing axis of
    lanes, which are independent signals.

    Attributes:
        CONTROL_SAMPLES: A fit computes the control this often, and interpolates it.
    """

    CONTROL_SAMPLES: ClassVar[int] = 16

    @property
    @abc.abstractmethod
    def state_size(self) -> int:
        """How many numbers the core remembers. All are 0 at rest."""

    @abc.abstractmethod
    def coefficients(self, constants: tuple, position: Array) -> tuple:
        """What `step` needs at each position of the control. It must bear interpolating."""

    @abc.abstractmethod
    def step(
        self, constants: tuple, state: Any, coefficients: tuple, close_loop: CloseLoop, tick: Array
    ) -> tuple[Any, Array]:
        """The next state and the output. `tick` counts the samples since `unpack`."""

    def unpack(self, rows: Array) -> Any:
        """The state as `step` takes it, from `state_size` rows."""
        return tuple(rows[i] for i in range(self.state_size))

    def pack(self, state: Any, ticks: Array) -> list[Array]:
        """The inverse of `unpack` after `ticks` steps, as blocks of rows."""
        return [jnp.asarray(row)[None] for row in state]

    @property
    def is_linear(self) -> bool:
        """Whether `step` is linear in the audio, so that blocks of it can run in parallel."""
        return True


class FeedForwardKernel(Kernel):
    """A core whose state is too large to record at each step, but which needs no recursion."""

    @abc.abstractmethod
    def run_whole(self, constants: tuple, coefficients: tuple, x: Array) -> Array:
        """The output for a whole signal from rest, with no feedback. It is linear in `x`."""
