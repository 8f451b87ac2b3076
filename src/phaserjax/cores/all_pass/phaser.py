"""A phaser, as a model."""

import dataclasses
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np

from phaserjax import limits
from phaserjax.arrays import Array, is_traced
from phaserjax.model import description, pedal
from phaserjax.model.graph import pedal_graph
from phaserjax.model.graph.basic_blocks import AllPass, BendingAllPass
from phaserjax.model.graph.block import Block
from phaserjax.model.graph.joins import Series
from phaserjax.model.graph.node import Scale
from phaserjax.model.pedal import Pedal


class Bend(NamedTuple):
    """How a stage's break frequency follows v, its high-pass output, where full scale is 1.

    Attributes:
        jfet_hz: A JFET lowers it by this times v, until its channel pinches off.
        floor_hz: The part of it that a fixed resistor gives, which never bends.
        ota: An OTA divides it by √(1 + ota·v²).
        polarity: −1 if each stage of the circuit inverts, so that v alternates in sign; else 1.
        drive: Multiplies v.
    """

    jfet_hz: Array = 0.0
    floor_hz: Array = 0.0
    ota: Array = 0.0
    polarity: Array = -1.0
    drive: Array = 1.0


class Phaser(Pedal, kw_only=True):
    """A `Pedal` whose core is a cascade of first-order all-passes.

    Attributes:
        sweep_hz: The stages' break frequency at evenly spaced points of one LFO cycle.
        stage_ratios: Each stage's break frequency over `sweep_hz`; all 1 unless staggered.
        bend: How the stages respond to the level; None if they are linear.
        analog: Whether the stages run at twice the sample rate, which gives them an analog
            circuit's top octave. The output is then three samples late.

    Examples:
        >>> sweep_hz = np.array([300.0, 2_000.0])  # With two points, a triangle in log frequency.
        >>> fields = {"sweep_hz": sweep_hz, "stage_ratios": np.ones(6)}
        >>> phaserjax.Phaser(sample_rate=44_100, rate_hz=1.0, **fields).stages
        6
    """

    CORE: ClassVar = "all_pass"
    SWEEP: ClassVar = "sweep_hz"
    CONTROL: ClassVar = "break frequency"
    UNIT: ClassVar = "Hz"
    CONTROL_IS_FREQUENCY: ClassVar = True
    LENGTHS: ClassVar = {"stage_ratios": limits.STAGES}
    SCALES: ClassVar = {
        "stage_ratios": Scale(1e-4, 1e4, is_log=True),
        "sweep_hz": Scale(1e-6, 1e9, is_log=True, role="cycle"),
        "bend.jfet_hz": Scale(-1e12, 1e12),
        "bend.floor_hz": Scale(0.0, 1e5, is_log=True),
        "bend.ota": Scale(0.0, 1e12, is_log=True),
        "bend.polarity": Scale(-1.0, 1.0, role="fixed"),
        "bend.drive": Scale(0.0, 10.0, role="fixed"),
    }

    sweep_hz: Array
    stage_ratios: Array
    bend: Bend | None = None
    analog: bool = pedal.static(default=False)
    effect: str = pedal.static(default="phaser")

    @classmethod
    def typical(cls, effect: str, sample_rate: int) -> Self:
        sweep_hz = np.exp(pedal.sine(np.log(300), np.log(2_000)))
        return cls(
            sample_rate=sample_rate,
            rate_hz=0.5,
            sweep_hz=sweep_hz,
            stage_ratios=np.ones(4),
            feedback=0.3,
        )

    @property
    def stages(self) -> int:
        """The number of first-order all-pass stages."""
        return np.shape(self.stage_ratios)[-1]

    @property
    def centre_hz(self) -> Array:
        """The geometric mean of the sweep's two ends."""
        return (self.sweep_hz.min() * self.sweep_hz.max()) ** 0.5

    @property
    def drive(self) -> Array:
        """The level that the stages see, against the one captured; 0 if they are linear."""
        return self.bend.drive if self.bend else 0.0

    def break_hz(self, cycles: Array) -> Array:
        """The sweep at LFO phases in cycles, interpolated in log frequency."""
        return self.control(cycles)

    @property
    def engines(self) -> tuple[str, ...]:
        is_drifting = self.drifts and not is_traced(self.drift)  # Frames cannot carry it on.
        is_plain = not (self.envelope or self.second_lfo or self.chain or is_drifting)
        if not is_plain:
            return ("samples",)
        return ("frames", "samples") if self.recipe == "paper" else ("samples", "frames")

    @property
    def is_oversampled(self) -> bool:
        return self.analog

    def core(self, *controls: Any) -> Block:
        (sweep_hz,) = controls
        stages: list[Block] = []
        for k, ratio in enumerate(self.stage_ratios):
            break_hz = pedal_graph.times(sweep_hz, ratio)
            if bend := self.bend:
                jfet_hz = bend.jfet_hz * bend.drive * bend.polarity**k
                stages.append(
                    BendingAllPass(break_hz, jfet_hz, bend.floor_hz, bend.ota * bend.drive**2)
                )
            else:
                stages.append(AllPass(break_hz))
        return Series(*stages)

    def describe_core(self) -> dict[str, str]:
        rows = {"sweep": description.describe_octaves(self), "stages": str(self.stages)}
        if np.ptp(self.stage_ratios):
            rows["stages"] += ", staggered " + " : ".join(f"{r:.3g}" for r in self.stage_ratios)
        if self.analog:
            rows["form"] = "analog: the stages run at twice the rate, and three samples late"
        if bend := self.bend:
            laws = [f"as JFETs ({bend.jfet_hz:+.4g} Hz at full scale, over {bend.floor_hz:.0f} Hz)"]
            laws = laws if bend.jfet_hz else []
            laws += [f"as OTAs (from a level of {bend.ota**-0.5:.3g})"] if bend.ota else []
            rows["bend"] = f"{' and '.join(laws) or 'none'}; drive {bend.drive:.3g}"
        return rows

    def _core_knobs(self) -> tuple[str, ...]:
        return ("centre_hz", "drive") if self.bend else ("centre_hz",)

    def _turn(self, name: str, value: Array) -> Self:
        if name == "centre_hz":
            return self.with_sweep(self.sweep_hz * (value / self.centre_hz))
        if name == "drive" and self.bend:
            return dataclasses.replace(self, bend=self.bend._replace(drive=value))
        return super()._turn(name, value)
