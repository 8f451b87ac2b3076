"""The blocks that have no memory, or a few numbers of it.

Those that a pedal's core is made of only map their parameters to coefficients here. Their steps are
in `tuned_blocks.py`.
"""

from typing import Any, ClassVar

import jax.numpy as jnp
import numpy as np

from phaserjax import limits
from phaserjax.arrays import Array, is_known, namespace
from phaserjax.model import bank, filters, sections
from phaserjax.model.chain import Drive
from phaserjax.model.filters import Filter
from phaserjax.model.graph import node, tuned_blocks
from phaserjax.model.graph.block import Block, Tunable
from phaserjax.model.graph.node import parameter
from phaserjax.model.graph.wiring import Rates, Wiring

_LOWEST_HZ, _HIGHEST_HZ = 1e-3, 1e9  # A filter plays any that is above 0.49·fs as that.
_LEAST_DAMPING = 1e-3
_NO_DELAY = 0.9999  # A short delay's coefficient above this is a plain wire.


def _warped(frequency_hz: Array, rates: Rates, lowest_hz: float = _LOWEST_HZ) -> Array:
    return filters.warp_swept(frequency_hz, rates.native, lowest_hz) * (
        rates.native / rates.playing
    )


def _frequency(lowest_usual_hz: float) -> Any:
    usual = lowest_usual_hz, 12_000.0
    return parameter(1_000.0, low=_LOWEST_HZ, high=_HIGHEST_HZ, log=True, usual=usual)


class Gain(Block):
    """y = gain·x. Swept by an LFO, it is a tremolo.

    Args:
        gain: A factor; negative to invert.

    Examples:
        >>> tremolo = blocks.Gain(blocks.Lfo(5, low=0.2, high=1))
        >>> round(float(abs(tremolo.response(440))), 2)
        0.2
    """

    IS_LINEAR: ClassVar = True
    TAKES_LANES: ClassVar = True

    gain: Array = parameter(1.0, usual=(-2.0, 2.0))

    def step(self, state: Any, x: Array, sample_rate: int) -> tuple[Any, Array]:
        return state, self.gain * x

    def run_whole(self, x: Array, sample_rate: int) -> Array:
        return self.gain * x

    def transfer(self, frequency_hz: Array, sample_rate: int) -> Array:
        return self.gain


class OnePole(Block):
    """A first-order filter, (low + high·s)/(1 + s), where s is j at the cutoff.

    Args:
        cutoff_hz: Where a low-pass is 3 dB down.
        low, high: Its gains at DC and at Nyquist. The default is a low-pass.

    Examples:
        >>> round(float(abs(blocks.OnePole(800).response(800))), 2)
        0.71
    """

    IS_LINEAR: ClassVar = True
    TAKES_LANES: ClassVar = True

    cutoff_hz: Array = _frequency(10.0)
    low: Array = 1.0
    high: Array = 0.0

    def rest(self, sample_rate: int) -> Any:
        return 0.0

    def step(self, state: Any, x: Array, sample_rate: int) -> tuple[Any, Array]:
        g = _warped(self.cutoff_hz, Rates.of(sample_rate))
        change = g / (1 + g) * (x - state)
        return state + 2 * change, self.high * x + (self.low - self.high) * (state + change)

    def transfer(self, frequency_hz: Array, sample_rate: int) -> Array:
        s = (
            1j
            * filters.warp(frequency_hz, sample_rate)
            / _warped(self.cutoff_hz, Rates.of(sample_rate))
        )
        return (self.low + self.high * s) / (1 + s)


class AllPass(Tunable):
    """A phaser's stage, (1 − s)/(1 + s), where s is j at the break frequency.

    Args:
        break_hz: Where it turns the phase by 90°. It is held between 10 Hz and 0.49·fs.

    Examples:
        >>> round(float(np.angle(blocks.AllPass(500).response(500), deg=True)))
        -90
    """

    IS_LINEAR: ClassVar = True

    break_hz: Array = _frequency(50.0)

    def rest(self, sample_rate: int) -> Any:
        return 0.0

    def tuned(self, rates: Rates, is_swept: bool) -> Block:
        g = _warped(self.break_hz, rates, limits.BREAK_HZ)
        return tuned_blocks.TunedStage(sections.instant_gain(g))


class BendingAllPass(AllPass):
    """A stage whose break frequency depends on the level, as a JFET's or an OTA's does.

    Args:
        break_hz: In silence.
        jfet_hz, floor_hz, ota: The strength of each law; see docs/model.md.

    Examples:
        >>> blocks.BendingAllPass(500, jfet_hz=2_000).is_linear
        False
    """

    IS_LINEAR: ClassVar = False

    jfet_hz: Array = parameter(0.0)
    floor_hz: Array = parameter(0.0, low=0.0, log=True)
    ota: Array = parameter(0.0, low=0.0, log=True)

    def tuned(self, rates: Rates, is_swept: bool) -> Block:
        g, per_hz = _warped(self.break_hz, rates, limits.BREAK_HZ), np.pi / rates.playing
        return tuned_blocks.BendingStage(g, self.jfet_hz * per_hz, self.floor_hz * per_hz, self.ota)


class Section(Tunable):
    """A second-order filter, (low + 2·damping·band·s + high·s²)/(1 + 2·damping·s + s²).

    Args:
        frequency_hz: Where s is j.
        damping: 1/(2·Q).
        low, band, high: Its gains at DC, in the middle and at Nyquist. The default is flat.

    Examples:
        >>> peak = blocks.Section(1_000, damping=0.2, band=4)
        >>> round(float(abs(peak.response(1_000))), 2)
        4.0
    """

    IS_LINEAR: ClassVar = True

    frequency_hz: Array = _frequency(50.0)
    damping: Array = parameter(1.0, low=_LEAST_DAMPING, log=True, usual=(0.04, 3.0))
    low: Array = 1.0
    band: Array = 1.0
    high: Array = 1.0

    def rest(self, sample_rate: int) -> Any:
        return 0.0, 0.0

    def tuned(self, rates: Rates, is_swept: bool) -> Block:
        damping = namespace(self.damping).maximum(self.damping, _LEAST_DAMPING)
        shape = Filter(self.frequency_hz, damping, self.low, self.band, self.high)
        if not is_swept:
            return tuned_blocks.HeldSection(
                sections.SectionWeights.of(shape, rates.native, rates.playing)
            )
        g = _warped(self.frequency_hz, rates)
        return tuned_blocks.SweptSection(shape._replace(frequency_hz=g))


class ShortDelay(Block):
    """A delay of up to a few samples, as a first-order all-pass. It suits a feedback path.

    Args:
        delay_ms: Exact at low frequencies, and at all of them if it is one sample.

    Examples:
        >>> round(float(np.angle(blocks.ShortDelay(0.05).response(100), deg=True)), 1)
        -1.8
    """

    IS_LINEAR: ClassVar = True
    TAKES_LANES: ClassVar = True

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


class FilterBank(Tunable):
    """Any smooth response, as a weighted sum of the input and of fixed low-passes.

    Args:
        weights: Up to 16. The first is the input's, and the rest are for corners from 60 Hz up.

    Examples:
        >>> low_pass = blocks.FilterBank([0, 1])
        >>> round(float(abs(low_pass.response(60))), 2)
        0.71
    """

    IS_LINEAR: ClassVar = True

    weights: Array

    def wired(self, own: Wiring) -> Any:
        """Single numbers can glide, and take lanes."""
        return node.with_fields(self, weights=tuple(self.weights))

    def rest(self, sample_rate: int) -> Any:
        return (0.0,) * (len(self.weights) - 1)

    def tuned(self, rates: Rates, is_swept: bool) -> Block:
        return tuned_blocks.Bank(self.weights, bank.shares(rates.playing, len(self.weights) - 1))


class Waveshaper(Block):
    """A drive: clean·x + (1 − clean)·(f(gain·x + bias) − f(bias))/gain.

    Args:
        gain: It saturates from an amplitude of about 1/gain.
        bias: Makes it asymmetric.
        hardness: With 1, f is tanh, and with more it is nearer to clipping.
        clean: The share of the input that passes unchanged.

    Examples:
        >>> round(float(phaserjax.render(blocks.Waveshaper(gain=10), np.ones(1))[0]), 2)
        0.1
    """

    TAKES_LANES: ClassVar = True

    gain: Array = parameter(1.0, low=1e-12, log=True)
    bias: Array = 0.0
    hardness: Array = parameter(1.0, low=0.1, high=100.0, log=True)
    clean: Array = parameter(0.0, low=0.0, high=1.0)

    def step(self, state: Any, x: Array, sample_rate: int) -> tuple[Any, Array]:
        return state, Drive(self.gain, self.bias, self.hardness, self.clean).play(x)

    def tuned(self, rates: Rates, is_swept: bool) -> Block:
        """A plain tanh needs no powers, which XLA does not vectorise."""
        if is_known(self.hardness, 1) and is_known(self.clean, 0):
            return tuned_blocks.Tanh(self.gain, namespace(self.bias).tanh(self.bias))
        return self
