"""The blocks as they run. Their parameters are coefficients, which bear being interpolated.

Each public block of `basic_blocks.py` and `ring_blocks.py` maps its physical parameters to one of
these, and every engine and the plug-in play that. Any array may have a last axis of lanes, which
are independent signals.

The filters are trapezoidal integrators in state-variable form, which stay stable however fast they
are swept: V. Zavalishin, "The Art of VA Filter Design", 2018.
"""

from typing import Any, ClassVar

import jax.numpy as jnp
import numpy as np

from phaserjax.arrays import Array, namespace
from phaserjax.model import bank, filters, sections
from phaserjax.model.filters import Filter
from phaserjax.model.graph import rings
from phaserjax.model.graph.block import Block
from phaserjax.model.graph.node import static
from phaserjax.model.graph.rings import Ring


class Tuned(Block):
    """A block whose parameters are coefficients."""

    TAKES_LANES: ClassVar = True

    def __post_init__(self) -> None:
        """They are taken as they are."""


class TunedStage(Tuned):
    """A first-order all-pass. Its coefficient is its gain within one sample, (g − 1)/(g + 1),
    where g is its warped break frequency."""

    IS_LINEAR: ClassVar = True

    coefficient: Array

    def rest(self, sample_rate: int) -> Any:
        return 0.0

    def step(self, state: Any, x: Array, sample_rate: int) -> tuple[Any, Array]:
        y, state = sections.all_pass(self.coefficient, state, x)
        return state, y

    def transfer(self, frequency_hz: Array, sample_rate: int) -> Array:
        per_break = (1 - self.coefficient) / (1 + self.coefficient)
        cos, sin = sections.all_pass_turn(filters.warp(frequency_hz, sample_rate) * per_break)
        return cos + 1j * sin


class BendingStage(Tuned):
    """An all-pass whose warped break frequency is `g` in silence; see `sections.bent`.

    A linear step predicts the voltage across its resistor, and then it steps once at the frequency
    that follows from that.
    """

    g: Array
    jfet: Array
    floor: Array
    ota: Array

    def rest(self, sample_rate: int) -> Any:
        return 0.0

    def linearised(self, state: Any, x: Array, sample_rate: int) -> tuple[Block, Array]:
        y = self._in_silence().step(state, x, sample_rate)[1]
        g = sections.bent(self.g, (x - y) / 2, self.jfet, self.floor, self.ota)
        return TunedStage(sections.instant_gain(g)), y

    def step(self, state: Any, x: Array, sample_rate: int) -> tuple[Any, Array]:
        return self.linearised(state, x, sample_rate)[0].step(state, x, sample_rate)

    def transfer(self, frequency_hz: Array, sample_rate: int) -> Array:
        return self._in_silence().transfer(frequency_hz, sample_rate)

    def _in_silence(self) -> TunedStage:
        return TunedStage(sections.instant_gain(self.g))


class HeldSection(Tuned):
    """A second-order filter that nothing sweeps, so that its weights are worked out once."""

    IS_LINEAR: ClassVar = True

    weights: sections.SectionWeights

    def rest(self, sample_rate: int) -> Any:
        return 0.0, 0.0

    def step(self, state: Any, x: Array, sample_rate: int) -> tuple[Any, Array]:
        return self.weights.advance(state, x), self.weights.output(state, x)

    def transfer(self, frequency_hz: Array, sample_rate: int) -> Array:
        return self.weights.response(filters.warp(frequency_hz, sample_rate))


class SweptSection(Tuned):
    """A second-order filter, as a `Filter` whose frequency is warped. It is stable between any two
    settings of those, which is not so of its weights."""

    IS_LINEAR: ClassVar = True

    shape: Filter

    def rest(self, sample_rate: int) -> Any:
        return 0.0, 0.0

    def held(self) -> HeldSection:
        return HeldSection(sections.SectionWeights.warped(self.shape, self.shape.frequency_hz))

    def step(self, state: Any, x: Array, sample_rate: int) -> tuple[Any, Array]:
        return self.held().step(state, x, sample_rate)

    def transfer(self, frequency_hz: Array, sample_rate: int) -> Array:
        ratio = filters.warp(frequency_hz, sample_rate) / self.shape.frequency_hz
        return filters.prototype(self.shape, ratio)


class Bank(Tuned):
    """A weighted sum of the outputs of `bank`, whose stages have these `shares`."""

    IS_LINEAR: ClassVar = True

    weights: Any
    shares: tuple[Array, ...]

    def rest(self, sample_rate: int) -> Any:
        return (0.0,) * len(self.shares)

    def step(self, state: Any, x: Array, sample_rate: int) -> tuple[Any, Array]:
        state, outputs = bank.step(state, x, self.shares)
        return state, sum(weight * output for weight, output in zip(self.weights, outputs))

    def transfer(self, frequency_hz: Array, sample_rate: int) -> Array:
        return bank.response(self.weights, filters.warp(frequency_hz, sample_rate), sample_rate)


class Tanh(Tuned):
    """(tanh(gain·x + bias) − tanh(bias))/gain, where `lean` is tanh(bias)."""

    gain: Array
    lean: Array

    def step(self, state: Any, x: Array, sample_rate: int) -> tuple[Any, Array]:
        unbiased = jnp.tanh(self.gain * x)
        return state, unbiased * (1 - self.lean**2) / (self.gain * (1 + self.lean * unbiased))

    def transfer(self, frequency_hz: Array, sample_rate: int) -> Array:
        return 1 - self.lean**2


class TunedDelay(Tuned):
    """A delay of so many samples, in a ring of `size`, and a gain. Its `transfer` is that of an
    exact delay."""

    IS_LINEAR: ClassVar = True
    HAS_LONG_MEMORY: ClassVar = True

    samples: Array
    size: int = static()
    level: Array = None  # For none.

    def rest(self, sample_rate: int) -> Any:
        return Ring.at_rest(self.size)

    def step(self, state: Any, x: Array, sample_rate: int) -> tuple[Any, Array]:
        nearest, weights = sections.delay_taps(self.samples, 1.0)
        # The present sample is not in the ring yet, and may be the first tap.
        present = jnp.where(nearest == 0, weights[0], 0)
        past = state.read(nearest, [weights[0] - present, *weights[1:]])
        past = past / sum(weights)  # That is 1. XLA reads the ring once only behind a division.
        y = past + present * x
        ring = state.written(rings.after_reading(x, past)).advanced()
        return ring, self._gain * y

    def run_whole(self, x: Array, sample_rate: int) -> Array:
        return rings.read_whole(x, self.size, *sections.delay_taps(self.samples, self._gain))

    def transfer(self, frequency_hz: Array, sample_rate: int) -> Array:
        angle = self.samples * (-2j * np.pi * frequency_hz / sample_rate)
        return self._gain * namespace(angle).exp(angle)

    @property
    def _gain(self) -> Array:
        return 1.0 if self.level is None else self.level
