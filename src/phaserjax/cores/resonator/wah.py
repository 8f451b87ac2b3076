"""A wah, as a model."""

import math
from typing import Any, ClassVar, Self

import numpy as np

from phaserjax import limits
from phaserjax.arrays import Array, is_known
from phaserjax.model import description, pedal
from phaserjax.model.graph import basic_blocks, pedal_graph
from phaserjax.model.graph.block import Block
from phaserjax.model.graph.node import Scale
from phaserjax.model.pedal import Pedal

REFERENCE_HZ = 1_000.0  # The cutoff at which the slopes change nothing.
FARTHEST_NEPERS = 5.0  # From there. Beyond it the cutoff is at its limit, so the slopes stop.
DAMPING = (0.005, 50.0)


class Wah(Pedal, kw_only=True):
    """A `Pedal` whose core is a resonant second-order filter: a wah or an auto-wah.

    Attributes:
        sweep_hz: The cutoff at evenly spaced points of one LFO cycle.
        resonance: The filter's Q at a cutoff of 1 kHz.
        low, band, high: The weights of its three outputs. The band-pass peaks at 1.
        resonance_slope, level_slope: The Q and the level go as the cutoff in kHz to these powers.

    Examples:
        >>> phaserjax.Wah.typical("wah", 44_100).with_knobs(resonance=8).resonance
        8.0
    """

    CORE: ClassVar = "resonator"
    SWEEP: ClassVar = "sweep_hz"
    CONTROL: ClassVar = "cutoff"
    UNIT: ClassVar = "Hz"
    CONTROL_IS_FREQUENCY: ClassVar = True
    SCALES: ClassVar = {
        "resonance": Scale(0.01, 100.0, is_log=True),
        "resonance_slope": Scale(-3.0, 3.0),
        "level_slope": Scale(-3.0, 3.0),
        "sweep_hz": Scale(1e-6, 1e9, is_log=True, role="cycle"),
    }
    CONTROL_SAMPLES: ClassVar = 8  # A sharp resonance hears an envelope's ripple.
    HAS_FEEDBACK: ClassVar = False

    sweep_hz: Array
    resonance: Array = 4.0
    low: Array = 0.0
    band: Array = 1.0
    high: Array = 0.0
    resonance_slope: Array = 0.0
    level_slope: Array = 0.0
    mix: Array = 1.0
    effect: str = pedal.static(default="wah")

    @classmethod
    def typical(cls, effect: str, sample_rate: int) -> Self:
        sweep_hz = np.exp(pedal.sine(np.log(400), np.log(2_000)))
        return cls(sample_rate=sample_rate, rate_hz=1.5, sweep_hz=sweep_hz, gain=2.0, mix=0.9)

    @property
    def centre_hz(self) -> Array:
        """The geometric mean of the sweep's two ends."""
        return (self.sweep_hz.min() * self.sweep_hz.max()) ** 0.5

    def core(self, *controls: Any) -> Block:
        highest_hz = REFERENCE_HZ * math.exp(FARTHEST_NEPERS)
        hz = pedal_graph.clip(controls[0], limits.BREAK_HZ, highest_hz)
        away, damping, level = pedal_graph.log(hz / REFERENCE_HZ), 0.5 / self.resonance, None
        if not is_known(self.resonance_slope, 0):
            damping = pedal_graph.exp(away * -self.resonance_slope) * damping
        if not is_known(self.level_slope, 0):
            level = basic_blocks.Gain(pedal_graph.exp(away * self.level_slope))
        damping = pedal_graph.clip(damping, *DAMPING)
        resonator = basic_blocks.Section(hz, damping, self.low, self.band, self.high)
        return pedal_graph.in_series(resonator=resonator, level=level)

    def describe_core(self) -> dict[str, str]:
        rows = {
            "sweep": description.describe_octaves(self),
            "resonance": f"a Q of {self.resonance:.3g} at 1 kHz",
            "outputs": f"low {self.low:.3f}, band {self.band:.3f}, high {self.high:.3f}",
        }
        if self.resonance_slope or self.level_slope:
            rows["slopes"] = (
                f"Q as cutoff^{self.resonance_slope:.2f}, level as cutoff^{self.level_slope:.2f}"
            )
        return rows

    def _core_knobs(self) -> tuple[str, ...]:
        return ("centre_hz", "resonance")

    def _turn(self, name: str, value: Array) -> Self:
        if name == "centre_hz":
            return self.with_sweep(self.sweep_hz * (value / self.centre_hz))
        return super()._turn(name, value)
