"""A tremolo, as a model."""

import dataclasses
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np

from phaserjax import limits
from phaserjax.arrays import Array, namespace
from phaserjax.model import pedal
from phaserjax.model.graph import basic_blocks, pedal_graph
from phaserjax.model.graph.block import Block
from phaserjax.model.graph.node import Scale
from phaserjax.model.pedal import Pedal

MOST_LEAN = 0.98
LEAST_GAIN = 1e-4  # Of a tube, at which it is as good as linear.


class Tube(NamedTuple):
    """A saturating stage whose bias sets the level: y = level·T / (gain·(1 + lean·T)).

    T is tanh(drive·gain·x), and y is divided by `drive` too. That is tanh about a bias whose own
    tanh is `lean`, which is `lean` + `lean_slope`·level + `lean_curve`·level².
    """

    gain: Array
    lean: Array = 0.0
    lean_slope: Array = 0.0
    lean_curve: Array = 0.0
    drive: Array = 1.0


class Tremolo(Pedal, kw_only=True):
    """A `Pedal` whose core is a gain.

    Attributes:
        sweep_level: The gain at evenly spaced points of one LFO cycle. A fit's peaks at 1.
        tube: How the stage saturates; None if it is linear.

    Examples:
        >>> phaserjax.Tremolo.typical("tremolo", 44_100).control_range()
        (0.3, 1.0)
    """

    CORE: ClassVar = "gain"
    SWEEP: ClassVar = "sweep_level"
    CONTROL: ClassVar = "level"
    UNIT: ClassVar = ""
    SCALES: ClassVar = {
        "sweep_level": Scale(0.0, 1e6, role="cycle"),
        "tube.gain": Scale(0.0, 1e12, is_log=True),
        "tube.drive": Scale(0.0, 10.0, role="fixed"),
    }
    CONTROL_SAMPLES: ClassVar = 4  # A square wave's edge may be one sample long.
    HAS_FEEDBACK: ClassVar = False

    sweep_level: Array
    mix: Array = 1.0
    tube: Tube | None = None
    effect: str = pedal.static(default="tremolo")

    @classmethod
    def typical(cls, effect: str, sample_rate: int) -> Self:
        return cls(sample_rate=sample_rate, rate_hz=5.0, sweep_level=pedal.sine(0.3, 1.0))

    def position_of(self, control: Array) -> Array:
        return control

    def control_at(self, position: Array) -> Array:
        return namespace(position).maximum(position, 0)

    @property
    def drive(self) -> Array:
        """The level that the tube sees, against the one captured; 0 if there is none."""
        return self.tube.drive if self.tube else 0.0

    def _core_knobs(self) -> tuple[str, ...]:
        return ("drive",) if self.tube else ()

    def _turn(self, name: str, value: Array) -> Self:
        if name == "drive" and self.tube:
            return dataclasses.replace(self, tube=self.tube._replace(drive=value))
        return super()._turn(name, value)

    def own_range(self, name: str) -> tuple[float, float]:
        return (0.0, limits.FAST_RATE_HZ) if name == "rate_hz" else super().own_range(name)

    @property
    def has_dry_path(self) -> bool:
        """None that can be told from an offset in the level."""
        return False

    def control_source(self) -> Any:
        level, is_sum = self.position_source(), not self.has_plain_sweep
        return pedal_graph.clip(level, *self.sweep_range) if is_sum else level

    def core(self, *controls: Any) -> Block:
        """A tube is tanh about a bias, whose slope there is taken out of the level."""
        (level,) = controls
        if not (tube := self.tube):
            return basic_blocks.Gain(level)
        lean = (level * tube.lean_curve + tube.lean_slope) * level + tube.lean
        lean = pedal_graph.clip(lean, -MOST_LEAN, MOST_LEAN)
        bias = pedal_graph.log((lean + 1) / (1 - lean)) / 2
        stage = basic_blocks.Waveshaper(tube.gain * tube.drive + LEAST_GAIN, bias)
        return pedal_graph.in_series(tube=stage, level=basic_blocks.Gain(level / (1 - lean * lean)))

    def describe_core(self) -> dict[str, str]:
        low, high = self.control_range()
        ends = 1 - self.mix + self.mix * self.wet.band * np.array([low, high])
        if ends.prod() < 0:  # An inverted wet path that outweighs the dry one: a ring modulator.
            low, high = np.sort(self.gain * ends)
            return {"sweep": f"a gain of {low:+.3f} to {high:+.3f}, through zero"}
        dip_db = 20 * np.log10(max(high, 1e-9) / max(low, 1e-9))
        dip = "to silence" if dip_db > 60 else f"by {dip_db:.1f} dB"
        rows = {"sweep": f"a level of {low:.3f} to {high:.3f} (it dips {dip})"}
        if tube := self.tube:
            rows["tube"] = (
                f"saturates from {1 / (tube.gain + LEAST_GAIN):.3g}; drive {tube.drive:.3g}"
            )
        return rows

    def pivot(self, positions: Array) -> Array:
        return positions.max()
