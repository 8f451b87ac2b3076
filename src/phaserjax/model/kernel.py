"""The half of a core that the engines compile: its state, and its step of one sample."""

import abc
import dataclasses
from collections.abc import Callable, Sequence
from typing import Any, ClassVar, Self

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
        HAS_DELAY_LINE: Whether its state is too large to record at each step. It then needs no
            recursion either, and supplies `run_whole`.
    """

    CONTROL_SAMPLES: ClassVar[int] = 16
    HAS_DELAY_LINE: ClassVar[bool] = False

    @property
    @abc.abstractmethod
    def state_size(self) -> int:
        """How many numbers the core remembers. All are 0 at rest."""

    @abc.abstractmethod
    def coefficients(self, constants: tuple, positions: Sequence[Array]) -> tuple:
        """What `step` needs, given each control's position. It must bear interpolating.

        The positions are arrays of one shape, and so are the coefficients. The constants broadcast
        against them: while a knob turns, they too have a value for each sample.
        """

    @abc.abstractmethod
    def step(
        self, constants: tuple, state: Any, coefficients: tuple, close_loop: CloseLoop, tick: Array
    ) -> tuple[Any, Array]:
        """The next state and the output. `tick` counts the samples since `unpack`."""

    def slowed(self, sample_rate: Any) -> Self:
        """For a sample rate that is no higher and may be traced. Its state keeps its size."""
        return self

    def unpack(self, rows: Array) -> Any:
        """The state as `step` takes it, from `state_size` rows."""
        return tuple(rows[i] for i in range(self.state_size))

    def pack(self, state: Any, ticks: Array) -> list[Array]:
        """The inverse of `unpack` after `ticks` steps, as blocks of rows."""
        return [jnp.asarray(row)[None] for row in state]

    @property
    def is_oversampled(self) -> bool:
        """Whether it and its feedback loop take two steps for each sample."""
        return False

    @property
    def is_linear(self) -> bool:
        """Whether `step` is linear in the audio, so that blocks of it can run in parallel."""
        return True

    def run_whole(self, constants: tuple, coefficients: tuple, x: Array) -> Array:
        """If `HAS_DELAY_LINE`: the output for all of `x`, (samples,), from rest and with no
        feedback, up to `fixed_response`. It is linear in `x`.

        Of the constants it may read only filters. What a knob moves must come as a coefficient.
        """
        raise NotImplementedError

    def fixed_response(self, constants: tuple, warped: Array) -> Array:
        """The complex gain of a last, fixed filter that `run_whole` leaves to its caller, who can
        join it to the next one."""
        return 1.0
