"""A tremolo's parameters in a fit. It has none but its sweep."""

import dataclasses
from collections.abc import Sequence
from typing import ClassVar, Self

import numpy as np

from phaserjax.cores.gain.tremolo import Tremolo
from phaserjax.fitting.refine.core_fit import CoreFit
from phaserjax.fitting.sources.source import Source


@dataclasses.dataclass(frozen=True, eq=False)
class GainFit(CoreFit):
    SHOWS_IN_FRAMES: ClassVar = False

    @classmethod
    def of(cls, model: Tremolo) -> Self:
        return cls()

    def blank(self, sample_rate: int) -> Tremolo:
        return Tremolo(sample_rate=sample_rate, rate_hz=0.0, sweep_level=np.ones(1))

    def parts(self, sources: Sequence[Source]) -> tuple[str, ...]:
        return ("gain",)

    def finish(self, model: Tremolo, effect: str) -> Tremolo:
        """The level gets a peak of 1."""
        peak = max(model.control_range()[1], 1e-9)
        second, envelope = model.second_lfo, model.envelope
        return dataclasses.replace(
            model,
            gain=model.gain * peak,
            sweep_level=model.sweep_level / peak,
            second_lfo=second and second._replace(offsets=second.offsets / peak),
            envelope=envelope and envelope._replace(curve=envelope.curve / peak),
        )

    @classmethod
    def warnings(cls, model: Tremolo) -> list[str]:
        if model.has_lfo:
            return []
        return [
            "No LFO was found: the gain follows the playing, as in distortion, a compressor or a "
            "gate. The model only imitates that. Check that the right pedal was on."
        ]
