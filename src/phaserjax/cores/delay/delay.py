"""A flanger, a chorus or a vibrato, as a model."""

import dataclasses
from typing import Any, ClassVar, Self

import numpy as np

from phaserjax import limits
from phaserjax.arrays import Array, is_known, namespace
from phaserjax.cores.delay import line
from phaserjax.model import filters, pedal
from phaserjax.model.filters import Filter
from phaserjax.model.graph import pedal_graph, ring_blocks
from phaserjax.model.graph.basic_blocks import Gain
from phaserjax.model.graph.block import Block
from phaserjax.model.graph.node import Scale
from phaserjax.model.pedal import Pedal


class Delay(Pedal, kw_only=True):
    """A `Pedal` whose core is a delay line: a flanger, a chorus or a vibrato.

    Attributes:
        sweep_ms: The delay at evenly spaced points of one LFO cycle.
        reference_ms, law: The delay is reference·(1 + law·position)^(1/law). So the modulation
            adds up in the delay if `law` is 1, in its log if 0, and in a clock's frequency if −1.
        loss_per_ms, short_loss_ms: The line's gain is exp(−loss·delay − short_loss/delay). A bucket
            brigade leaks when its clock is slow, and passes less of its charge when it is fast.
        tone: A filter after the line, inside the feedback loop. It is scaled to a peak of 1.

    Examples:
        >>> round(float(phaserjax.Delay.typical("chorus", 44_100).centre_ms), 3)
        12.0
    """

    CORE: ClassVar = "delay"
    SWEEP: ClassVar = "sweep_ms"
    CONTROL: ClassVar = "delay"
    UNIT: ClassVar = "ms"
    SCALES: ClassVar = {
        "reference_ms": Scale(1e-3, 1e3, role="fixed"),
        "law": Scale(-2.0, 2.0),
        "loss_per_ms": Scale(0.0, 10.0),
        "short_loss_ms": Scale(0.0, 100.0),
        "tone.frequency_hz": Scale(1.0, 1e6, is_log=True),
        "tone.damping": Scale(1e-3, 1e3, is_log=True),
        "sweep_ms": Scale(0.0, limits.DELAY_MS, role="cycle"),
    }

    sweep_ms: Array
    reference_ms: Array = 1.0
    law: Array = 1.0
    loss_per_ms: Array = 0.0
    short_loss_ms: Array = 0.0
    tone: Filter = dataclasses.field(default_factory=Filter)
    effect: str = pedal.static(default="flanger")

    @classmethod
    def typical(cls, effect: str, sample_rate: int) -> Self:
        rate_hz, ends_ms, knobs = {
            "flanger": (0.4, (1.0, 5.0), {"feedback": 0.6}),
            "chorus": (0.9, (10.0, 14.0), {}),
            "vibrato": (5.0, (0.2, 1.5), {"mix": 1.0}),
        }[effect]
        sweep_ms = pedal.sine(*ends_ms)
        model = cls(
            effect=effect,
            sample_rate=sample_rate,
            rate_hz=rate_hz,
            sweep_ms=sweep_ms,
            reference_ms=sweep_ms.mean(),
        )
        return model.with_knobs(**knobs)

    @property
    def centre_ms(self) -> Array:
        """The delay in the middle of the sweep."""
        return self.control_at(self.pivot(self.position_of(self.sweep_ms)))

    @property
    def is_comb(self) -> bool:
        return self.has_dry_path

    def position_of(self, control: Array) -> Array:
        return line.position_of(control, self.reference_ms, self.law)

    def control_at(self, position: Array) -> Array:
        return line.delay_at(position, self.reference_ms, self.law)

    def unit_tone(self) -> Filter:
        """`tone` as it is played: stable, and with no gain that could make the loop unstable."""
        tone = filters.made_stable(self.tone)
        return tone.scaled(1 / filters.peak_gain(tone))

    def control_source(self) -> Any:
        if not self.has_plain_sweep:
            return line.delay_source(self.position_source(), self.reference_ms, self.law)
        return pedal_graph.lfo(self.rate_hz, self.phase, self.sweep_ms)

    def core(self, *controls: Any) -> Block:
        (delay_ms,), losses = controls, (self.loss_per_ms, self.short_loss_ms)
        is_lossless = all(is_known(loss, 0) for loss in losses)
        return pedal_graph.in_series(
            line=ring_blocks.Delay(delay_ms, limits.DELAY_MS),
            loss=None if is_lossless else Gain(line.level_at(delay_ms, *losses)),
            tone=pedal_graph.section(self.unit_tone()),
        )

    def fused(self, core: Any) -> Block:
        """The loss goes into the line's weights, which saves a GPU a launch in each echo."""
        own, loss, tone = core.blocks
        return pedal_graph.in_series(line=dataclasses.replace(own, level=loss.gain), tone=tone)

    def describe_core(self) -> dict[str, str]:
        low, high = self.control_range()
        rows = {"sweep": f"{low:.3f} to {high:.3f} ms (centre {self.centre_ms:.3f} ms)"}
        if self.loss_per_ms or self.short_loss_ms:
            levels = line.level_at(np.array([low, high]), self.loss_per_ms, self.short_loss_ms)
            rows["line's gain"] = "{:.3f} at the shortest delay, {:.3f} at the longest".format(
                *levels
            )
        return rows | {"tone filter": filters.describe(self.unit_tone())}

    def _core_knobs(self) -> tuple[str, ...]:
        return ("centre_ms",)

    def _turn(self, name: str, value: Array) -> Self:
        if name != "centre_ms":
            return super()._turn(name, value)
        factor = value / self.centre_ms
        sweep_ms = namespace(self.sweep_ms, factor).minimum(factor * self.sweep_ms, limits.DELAY_MS)
        return dataclasses.replace(self, sweep_ms=sweep_ms, reference_ms=factor * self.reference_ms)
