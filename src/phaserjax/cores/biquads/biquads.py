"""Swept second-order sections, as a model."""

import dataclasses
from typing import Any, ClassVar, Self

import numpy as np

from phaserjax import limits
from phaserjax.arrays import Array, namespace
from phaserjax.cores.biquads import series
from phaserjax.cores.biquads.series import Laws
from phaserjax.model import description, filters, pedal
from phaserjax.model.filters import Filter
from phaserjax.model.graph import pedal_graph
from phaserjax.model.graph.basic_blocks import Section
from phaserjax.model.graph.block import Block
from phaserjax.model.graph.joins import Series
from phaserjax.model.graph.node import Scale
from phaserjax.model.pedal import Pedal

COUNT = (1, 6)


class Biquads(Pedal, kw_only=True):
    """A `Pedal` whose core is second-order sections in series: a Uni-Vibe, a phaser of
    second-order stages, or a wah with two peaks.

    Attributes:
        sweep_hz: The control at evenly spaced points of one LFO cycle.
        reference_hz: The control at which the sections are as `sections` gives them.
        sections: How each one's frequency and damping follow the control, and its gains.

    Examples:
        >>> phaserjax.Biquads.typical("vibe", 44_100).sections.ratio.tolist()
        [0.12, 6.0]
    """

    CORE: ClassVar = "biquads"
    SWEEP: ClassVar = "sweep_hz"
    CONTROL: ClassVar = "sweep frequency"
    UNIT: ClassVar = "Hz"
    CONTROL_IS_FREQUENCY: ClassVar = True
    SCALES: ClassVar = {
        "sweep_hz": Scale(1e-6, 1e9, is_log=True, role="cycle"),
        "reference_hz": Scale(1e-3, 1e6, role="fixed"),
        "sections.ratio": Scale(1e-6, 1e6, is_log=True),
        "sections.damping": Scale(1e-6, 1e6, is_log=True),
    }
    LENGTHS: ClassVar = {f"sections.{name}": COUNT for name in Laws._fields}

    sweep_hz: Array
    reference_hz: Array
    sections: Laws
    effect: str = pedal.static(default="vibe")

    @classmethod
    def typical(cls, effect: str, sample_rate: int) -> Self:
        """Two pairs of shelving stages, tuned far apart as a Uni-Vibe's are."""
        rows = [[0.12, 6.0], [1, 1], [0, 0], [2.0, 1.7], [0, 0], [0, 0]]
        rows += [[0.9, 0.9], [-1.0, -1.0], [1.1, 1.1]]
        return cls(
            sample_rate=sample_rate,
            rate_hz=2.5,
            sweep_hz=np.exp(pedal.sine(np.log(200), np.log(1_200))),
            reference_hz=500.0,
            sections=Laws(*np.array(rows)),
        )

    @property
    def centre_hz(self) -> Array:
        """The geometric mean of the sweep's two ends."""
        return (self.sweep_hz.min() * self.sweep_hz.max()) ** 0.5

    def inconsistency(self) -> str | None:
        for name, values in self.sections._asdict().items():
            if len(values) != len(self.sections.ratio):
                return (
                    f"sections.{name} has {len(values)} number(s), and sections.ratio has "
                    f"{len(self.sections.ratio)}. Give each field one for each section"
                )
        return None

    def core_peak(self) -> Array:
        """A section's peak only grows as its damping falls, so each is taken at its least."""
        xp = namespace(self.sections, self.reference_hz)
        places = np.linspace(-series.FARTHEST_NEPERS, series.FARTHEST_NEPERS, 25)[:, None]
        swept = self.sections.filter_at(self.reference_hz, xp.log(self.reference_hz) + places)
        sharpest = Filter(xp.ones_like(swept.low), swept.damping.min(0), *swept[2:])
        return xp.maximum(xp.prod(filters.peak_gain(sharpest)), 1)

    def core(self, *controls: Any) -> Block:
        away, sections = series.within_reach(pedal_graph.log(controls[0] / self.reference_hz)), []
        for laws in map(Laws._make, zip(*self.sections)):
            hz, *shape = laws.filter_away(self.reference_hz, away)
            hz = pedal_graph.clip(hz, limits.BREAK_HZ, limits.SAMPLE_RATE_HZ[1])
            sections.append(Section(hz, *shape))
        return Series(*sections)

    def describe_core(self) -> dict[str, str]:
        rows, ends = {"sweep": description.describe_octaves(self)}, np.log(self.control_range())
        swept = self.sections.filter_at(self.reference_hz, ends[:, None])
        for k, (hz, damping) in enumerate(zip(swept.frequency_hz.T, swept.damping.T)):
            rows[f"section {k + 1}"] = (
                f"{hz[0]:.0f} to {hz[1]:.0f} Hz, damping {damping[0]:.3g} to {damping[1]:.3g}; "
                f"low {swept.low[k]:.3f}, band {swept.band[k]:.3f}, high {swept.high[k]:.3f}"
            )
        return rows

    def _core_knobs(self) -> tuple[str, ...]:
        return ("centre_hz",)

    def _turn(self, name: str, value: Array) -> Self:
        if name != "centre_hz":
            return super()._turn(name, value)
        factor = value / self.centre_hz
        return dataclasses.replace(
            self, sweep_hz=factor * self.sweep_hz, reference_hz=factor * self.reference_hz
        )
