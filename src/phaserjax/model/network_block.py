"""A pedal without its chain, as the engines and the exports play it."""

from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np

from phaserjax.arrays import Array, is_known
from phaserjax.model import circuit, echoes
from phaserjax.model.chain import Drive
from phaserjax.model.circuit import Circuit
from phaserjax.model.graph import joins
from phaserjax.model.graph.block import Block
from phaserjax.model.graph.node import static
from phaserjax.model.graph.wiring import Foot, Rates
from phaserjax.model.kernel import Kernel


class _AroundKernel(Block, kw_only=True):
    """The four filters and the loop round a core."""

    TAKES_LANES: ClassVar = True

    kernel: Kernel = static()
    numbers: Circuit

    def __post_init__(self) -> None:
        """The fields are taken as they are."""

    @property
    def IS_LINEAR(self) -> bool:  # type: ignore[override]
        return self.kernel.is_linear

    @property
    def HAS_LONG_MEMORY(self) -> bool:  # type: ignore[override]
        return self.kernel.has_delay_line

    def rest(self, sample_rate: int) -> Any:
        return circuit.CircuitState.at_rest(self.kernel)


class PedalCircuit(_AroundKernel, kw_only=True):
    """
    Args:
        positions: Of each of the core's controls.
        foot: What takes over the first of them, if anything.
        has_feedback: False if the loop is sure to do nothing.
    """

    positions: tuple
    foot: Foot | None
    has_feedback: bool = static(True)

    @property
    def TAKES_SLOW_CONTROL(self) -> bool:  # type: ignore[override]
        return self.kernel.control_samples > 8

    def tuned(self, rates: Rates, is_swept: bool) -> "TunedCircuit":
        kernel, constants, (first, *others) = self.kernel, self.numbers.core, self.positions
        if self.foot and not is_known(self.foot.amount, 0):
            by_foot = kernel.form.bare_pedal(constants[2:]).position_of(self.foot.control)
            first = joins.faded(first, by_foot, self.foot.amount)
        coefficients = kernel.coefficients(constants, [first, *others])
        return TunedCircuit(
            kernel=kernel,
            numbers=self.numbers.ready(kernel),
            coefficients=coefficients,
            has_feedback=self.has_feedback,
        )

    def step(self, state: Any, x: Array, sample_rate: int) -> tuple[Any, Array]:
        return self.tuned(Rates.of(sample_rate), True).step(state, x, sample_rate)

    def transfer(self, frequency_hz: Array, sample_rate: int) -> Array:
        return self.tuned(Rates.of(sample_rate), True).transfer(frequency_hz, sample_rate)


class TunedCircuit(_AroundKernel, kw_only=True):
    """A pedal's circuit with the kernel's coefficients in place of its controls."""

    coefficients: tuple
    has_feedback: bool = static(True)

    def step(self, state: Any, x: Array, sample_rate: int) -> tuple[Any, Array]:
        return circuit.step(self.kernel, self.numbers, state, (x, self.coefficients))

    def transfer(self, frequency_hz: Array, sample_rate: int) -> Array:
        return circuit.response(
            self.kernel, self.numbers, self.coefficients, frequency_hz, sample_rate
        )

    def run_whole(self, x: Array, sample_rate: int) -> Array:
        c = self.numbers
        if not any(map(np.ndim, jax.tree.leaves((c[:4], c.delay, c.core)))):
            coefficients = tuple(jnp.broadcast_to(own, x.shape) for own in self.coefficients)
            return echoes.run(self.kernel, c, coefficients, x, self.has_feedback)
        # No FFT applies a filter that moves, so this takes a step for each sample.
        each = jax.tree.map(lambda own: jnp.broadcast_to(own, x.shape), self)
        rest = jax.tree.map(jnp.asarray, circuit.CircuitState.at_rest(self.kernel))
        return jax.lax.scan(lambda s, i: i[0].step(s, i[1], sample_rate), rest, (each, x))[1]


class ChainDrive(Block):
    """A chain's drive. A pedal's level scales the inverse of its gain, so that is what glides."""

    TAKES_LANES: ClassVar = True

    drive: Drive

    @classmethod
    def of(cls, drive: Drive) -> "ChainDrive":
        return cls(drive._replace(gain=1 / drive.gain))

    def step(self, state: Any, x: Array, sample_rate: int) -> tuple[Any, Array]:
        return state, self.drive._replace(gain=1 / self.drive.gain).play(x)
