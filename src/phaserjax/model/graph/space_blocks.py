"""An echo and a room. Each is played as the plainer blocks that its `at_rate` gives."""

from typing import Any, ClassVar

import numpy as np

from phaserjax import limits
from phaserjax.arrays import Array
from phaserjax.errors import PhaserError
from phaserjax.model import filters
from phaserjax.model.filters import Filter
from phaserjax.model.graph import node
from phaserjax.model.graph.basic_blocks import Gain, Section
from phaserjax.model.graph.block import Block
from phaserjax.model.graph.joins import Feedback, Parallel, Series
from phaserjax.model.graph.node import parameter
from phaserjax.model.graph.ring_blocks import Delay, Fir
from phaserjax.model.graph.signal_sources import Knob
from phaserjax.model.graph.signals import Source
from phaserjax.model.graph.wiring import Wiring

_FAINTEST = 1e-9


class Echo(Block):
    """The input, and repeats of it that each pass through a tone filter once more.

    Args:
        time_ms: From one repeat to the next, up to 1000.
        feedback: Each repeat's gain over the last one's, at the frequency where it is largest.
        level: The first repeat's gain.
        tone_hz, damping, low, band, high: The tone filter, as a `Section`. By default it is a
            first-order low-pass.
        first_tone: 1 if the first repeat passes through the filter too, and 0 if it does not.

    Examples:
        >>> board = phaserjax.load("small-stone").then(blocks.Echo(time_ms=250))
        >>> board.knob("echo_time_ms")
        250.0
    """

    IS_LINEAR: ClassVar = True
    HAS_LONG_MEMORY: ClassVar = True

    time_ms: Array = parameter(300.0, low=1.0, high=limits.ECHO_MS, log=True)
    feedback: Array = parameter(0.3, low=-limits.FEEDBACK, high=limits.FEEDBACK)
    level: Array = parameter(0.5, low=-4.0, high=4.0)
    tone_hz: Array = parameter(5_000.0, low=50.0, high=20_000.0, log=True)
    damping: Array = parameter(1.0, low=0.1, high=100.0, log=True)
    low: Array = 1.0
    band: Array = 0.5
    high: Array = 0.0
    first_tone: Array = parameter(1.0, low=0.0, high=1.0)

    def __post_init__(self) -> None:
        super().__post_init__()
        shape = self.damping, self.low, self.band, self.high
        if any(isinstance(x, Source) and not isinstance(x, Knob) for x in shape):
            raise PhaserError("Of an Echo's tone filter only tone_hz can move. Give it numbers.")

    def own_knobs(self) -> tuple[str, ...]:
        names = ("time_ms", "feedback", "level", "tone_hz")
        return tuple(name for name in names if not isinstance(vars(self)[name], Source))

    def at_rate(self, sample_rate: int) -> Any:
        gains = self.low, self.band, self.high
        peak = filters.peak_gain(Filter(1.0, self.damping, *gains)) + _FAINTEST
        back = Series(Section(self.tone_hz, self.damping, *gains), Gain(self.feedback / peak))
        first = Section(self.tone_hz, self.damping, *(1 + self.first_tone * (g - 1) for g in gains))
        line = Feedback(Delay(self.time_ms, limits.ECHO_MS), back)
        return Parallel(Gain(1.0), Series(line, first, Gain(self.level)))

    def rest(self, sample_rate: int) -> Any:
        return self.at_rate(sample_rate).rest(sample_rate)

    def transfer(self, frequency_hz: Array, sample_rate: int) -> Array:
        return self.at_rate(sample_rate).transfer(frequency_hz, sample_rate)

    def describe(self) -> str:
        gains = self.low, self.band, self.high
        tone = filters.describe(Filter(self.tone_hz, self.damping, *gains))
        return (
            f"{self.time_ms:.2f} ms, level {self.level:.3f}, feedback {self.feedback:+.3f}; "
            f"tone filter {tone}"
        )


class Room(Fir):
    """The direct sound, and reflections that are added to it.

    Args:
        taps: The reflections' impulse response, without the direct sound.
        sample_rate: That of the taps, as for a `Fir`.

    Examples:
        >>> round(float(abs(blocks.Room([0, 0, 0.5]).response(0))), 2)
        1.5
    """

    def at_rate(self, sample_rate: int) -> Any:
        return Parallel(Gain(1.0), node.with_fields(Fir(np.ones(1)), **vars(self)))

    def wired(self, own: Wiring) -> Any:
        return Block.wired(self, own)

    def transfer(self, frequency_hz: Array, sample_rate: int) -> Array:
        return self.at_rate(sample_rate).transfer(frequency_hz, sample_rate)

    def describe(self) -> str:
        fs, energy = self.usual_sample_rate(), float(np.sum(self.taps**2))
        return (
            f"reflections for {len(self.taps) / fs:.2f} s, {10 * np.log10(energy + _FAINTEST):+.1f}"
            " dB against the direct sound"
        )
