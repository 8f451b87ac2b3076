"""The blocks that have no memory, or a few numbers of it.

The filters are trapezoidal integrators in state-variable form, which stay stable however fast they
are swept: V. Zavalishin, "The Art of VA Filter Design", 2018. Their arithmetic is that of
`model/sections.py`, which the pedals' own engines run too.
"""

from typing import Any, ClassVar

import jax.numpy as jnp
import numpy as np

from phaserjax import limits
from phaserjax.arrays import Array, namespace
from phaserjax.model import bank, filters, sections
from phaserjax.model.chain import Drive
from phaserjax.model.filters import Filter
from phaserjax.model.graph.block import Block
from phaserjax.model.graph.node import parameter

_LOWEST_HZ, _HIGHEST_HZ = 1e-3, 1e9  # A filter plays any that is above 0.49·fs as that.
_LEAST_DAMPING = 1e-3
_NO_DELAY = 0.9999  # A short delay's coefficient above this is a plain wire.


def _warped(frequency_hz: Array, sample_rate: int) -> Array:
    highest = limits.BREAK_FRACTION * sample_rate
    return filters.warp(
        namespace(frequency_hz, sample_rate).clip(frequency_hz, _LOWEST_HZ, highest), sample_rate
    )


def _frequency(default: float) -> Any:
    return parameter(default, low=_LOWEST_HZ, high=_HIGHEST_HZ, log=True)


def _all_pass_response(warped_break: Array, frequency_hz: Array, sample_rate: int) -> Array:
    s = 1j * filters.warp(frequency_hz, sample_rate)
    return (warped_break - s) / (warped_break + s)


class Gain(Block):
    """y = gain·x. Swept by an LFO, it is a tremolo.

    Args:
        gain: A factor; negative to invert.
    """

    IS_LINEAR: ClassVar = True

    gain: Array = 1.0

    def step(self, state: Any, x: Array, sample_rate: int) -> tuple[Any, Array]:
        return state, self.gain * x

    def transfer(self, frequency_hz: Array, sample_rate: int) -> Array:
        return self.gain


class OnePole(Block):
    """A first-order filter, (low + high·s)/(1 + s), where s is j at the cutoff.

    Args:
        cutoff_hz: Where a low-pass is 3 dB down.
        low, high: Its gains at DC and at Nyquist. The default is a low-pass.
    """

    IS_LINEAR: ClassVar = True

    cutoff_hz: Array = _frequency(1_000.0)
    low: Array = 1.0
    high: Array = 0.0

    def rest(self, sample_rate: int) -> Any:
        return 0.0

    def step(self, state: Any, x: Array, sample_rate: int) -> tuple[Any, Array]:
        g = _warped(self.cutoff_hz, sample_rate)
        change = g / (1 + g) * (x - state)
        return state + 2 * change, self.high * x + (self.low - self.high) * (state + change)

    def transfer(self, frequency_hz: Array, sample_rate: int) -> Array:
        s = 1j * filters.warp(frequency_hz, sample_rate) / _warped(self.cutoff_hz, sample_rate)
        return (self.low + self.high * s) / (1 + s)


class AllPass(Block):
    """A phaser's stage, (1 − s)/(1 + s), where s is j at the break frequency.

    Args:
        break_hz: Where it turns the phase by 90°. It is held between 10 Hz and 0.49·fs.
    """

    IS_LINEAR: ClassVar = True

    break_hz: Array = _frequency(1_000.0)

    def rest(self, sample_rate: int) -> Any:
        return 0.0

    def step(self, state: Any, x: Array, sample_rate: int) -> tuple[Any, Array]:
        g = filters.warp_swept(self.break_hz, sample_rate)
        y, state = sections.all_pass(sections.instant_gain(g), state, x)
        return state, y

    def transfer(self, frequency_hz: Array, sample_rate: int) -> Array:
        g = filters.warp_swept(self.break_hz, sample_rate)
        return _all_pass_response(g, frequency_hz, sample_rate)


class BendingAllPass(AllPass):
    """A stage whose break frequency depends on the level, as a JFET's or an OTA's does.

    Args:
        break_hz: In silence.
        jfet_hz, floor_hz, ota: The strength of each law; see docs/model.md.
    """

    IS_LINEAR: ClassVar = False

    jfet_hz: Array = parameter(0.0)
    floor_hz: Array = parameter(0.0, low=0.0, log=True)
    ota: Array = parameter(0.0, low=0.0, log=True)

    def step(self, state: Any, x: Array, sample_rate: int) -> tuple[Any, Array]:
        g, per_hz = filters.warp_swept(self.break_hz, sample_rate), np.pi / sample_rate
        voltage = (x - sections.all_pass(sections.instant_gain(g), state, x)[0]) / 2
        g = sections.bent(g, voltage, self.jfet_hz * per_hz, self.floor_hz * per_hz, self.ota)
        y, state = sections.all_pass(sections.instant_gain(g), state, x)
        return state, y


class Section(Block):
    """A second-order filter, (low + 2·damping·band·s + high·s²)/(1 + 2·damping·s + s²).

    Args:
        frequency_hz: Where s is j.
        damping: 1/(2·Q).
        low, band, high: Its gains at DC, in the middle and at Nyquist. The default is flat.
    """

    IS_LINEAR: ClassVar = True

    frequency_hz: Array = _frequency(1_000.0)
    damping: Array = parameter(1.0, low=_LEAST_DAMPING, log=True)
    low: Array = 1.0
    band: Array = 1.0
    high: Array = 1.0

    def rest(self, sample_rate: int) -> Any:
        return 0.0, 0.0

    def step(self, state: Any, x: Array, sample_rate: int) -> tuple[Any, Array]:
        section = self._section(sample_rate)
        return section.advance(state, x), section.output(state, x)

    def transfer(self, frequency_hz: Array, sample_rate: int) -> Array:
        return self._section(sample_rate).response(filters.warp(frequency_hz, sample_rate))

    def _section(self, sample_rate: int) -> sections.Section:
        damping = namespace(self.damping).maximum(self.damping, _LEAST_DAMPING)
        shape = Filter(self.frequency_hz, damping, self.low, self.band, self.high)
        return sections.Section.warped(shape, _warped(self.frequency_hz, sample_rate))


class ShortDelay(Block):
    """A delay of up to a few samples, as a first-order all-pass. It suits a feedback path.

    Args:
        delay_ms: Exact at low frequencies, and at all of them if it is one sample.
    """

    IS_LINEAR: ClassVar = True

    delay_ms: Array = parameter(low=0.0, high=200.0, log=True)

    def rest(self, sample_rate: int) -> Any:
        return 0.0

    def step(self, state: Any, x: Array, sample_rate: int) -> tuple[Any, Array]:
        samples = jnp.maximum(self.delay_ms, 0) * (sample_rate / 1_000)
        coefficient = (1 - samples) / (1 + samples)
        y, state = sections.all_pass(coefficient, state, x)
        # With no delay the state is unheard, and would grow at Nyquist.
        return jnp.where(coefficient < _NO_DELAY, state, 0), y

    def transfer(self, frequency_hz: Array, sample_rate: int) -> Array:
        lag = 1j * filters.warp(frequency_hz, sample_rate) * self.delay_ms * sample_rate / 1_000
        return (1 - lag) / (1 + lag)


class FilterBank(Block):
    """Any smooth response, as a weighted sum of the input and of fixed low-passes.

    Args:
        weights: Up to 16. The first is the input's, and the rest are for corners from 60 Hz up.
    """

    IS_LINEAR: ClassVar = True

    weights: Array

    def rest(self, sample_rate: int) -> Any:
        return (0.0,) * (len(self.weights) - 1)

    def step(self, state: Any, x: Array, sample_rate: int) -> tuple[Any, Array]:
        state, outputs = bank.step(state, x, sample_rate)
        return state, sum(weight * output for weight, output in zip(self.weights, outputs))

    def transfer(self, frequency_hz: Array, sample_rate: int) -> Array:
        return bank.response(self.weights, filters.warp(frequency_hz, sample_rate), sample_rate)


class Waveshaper(Block):
    """A drive: clean·x + (1 − clean)·(f(gain·x + bias) − f(bias))/gain.

    Args:
        gain: It saturates from an amplitude of about 1/gain.
        bias: Makes it asymmetric.
        hardness: With 1, f is tanh, and with more it is nearer to clipping.
        clean: The share of the input that passes unchanged.
    """

    gain: Array = parameter(1.0, low=1e-12, log=True)
    bias: Array = 0.0
    hardness: Array = parameter(1.0, low=0.1, high=100.0, log=True)
    clean: Array = parameter(0.0, low=0.0, high=1.0)

    def step(self, state: Any, x: Array, sample_rate: int) -> tuple[Any, Array]:
        return state, Drive(self.gain, self.bias, self.hardness, self.clean).play(x)
