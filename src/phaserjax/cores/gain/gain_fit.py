"""A tremolo's parameters in a fit."""

import dataclasses
from collections.abc import Sequence
from typing import ClassVar, Self

import numpy as np

from phaserjax.arrays import Array, namespace
from phaserjax.cores.gain.tremolo import LEAST_GAIN, Tremolo, Tube
from phaserjax.fitting.refine.core_fit import CoreFit
from phaserjax.fitting.sources.source import FitSource
from phaserjax.model.parameters import Parameter
from phaserjax.registry import COMPRESSOR

_MOST_TUBE = 15.0
_LEAST_RELEASE_SECONDS = 0.01  # About a period of a guitar's lowest note.


@dataclasses.dataclass(frozen=True, eq=False)
class GainFit(CoreFit):
    """`tube` is a `Tube`'s log gain and the three terms of its lean; None for a linear stage."""

    SHOWS_IN_FRAMES: ClassVar = False
    MOVES_LEVEL: ClassVar = True

    tube: Array = None

    @classmethod
    def of(cls, model: Tremolo) -> Self:
        tube = model.tube
        return cls(np.r_[np.log(tube.gain * tube.drive + LEAST_GAIN), tube[1:4]] if tube else None)

    def bare_pedal(self, sample_rate: int) -> Tremolo:
        tube = (
            None
            if self.tube is None
            else Tube(namespace(self.tube).exp(self.tube[0]), *self.tube[1:])
        )
        return Tremolo(sample_rate=sample_rate, rate_hz=0.0, sweep_level=np.ones(1), tube=tube)

    def parameters(self, sample_rate: int) -> dict[str, Parameter]:
        if self.tube is None:
            return {}
        return {
            "tube": Parameter(self.tube, -_MOST_TUBE, _MOST_TUBE, stiffness=np.array([0, 1, 1, 1]))
        }

    def parts(self, sources: Sequence[FitSource]) -> tuple[str, ...]:
        return ("gain",) if self.tube is None else ("gain", "tube")

    def finish(self, model: Tremolo, effect: str) -> Tremolo:
        """The level gets a peak of 1, and one that only falls as the playing swells is named."""
        peak = max(model.control_range()[1], 1e-9)
        second, envelope, tube = model.second_lfo, model.envelope, model.tube
        total = 1 - model.mix + model.mix * peak
        return dataclasses.replace(
            model,
            effect=COMPRESSOR if effect == "auto" and _compresses(model) else model.effect,
            gain=model.gain * total,
            mix=min(model.mix * peak / total, 1.0),
            sweep_level=model.sweep_level / peak,
            second_lfo=second and second._replace(offsets=second.offsets / peak),
            envelope=envelope and envelope._replace(curve=envelope.curve / peak),
            tube=tube
            and tube._replace(
                lean_slope=tube.lean_slope * peak, lean_curve=tube.lean_curve * peak**2
            ),
        )

    @classmethod
    def warnings(cls, model: Tremolo) -> list[str]:
        if model.has_lfo or model.effect == COMPRESSOR:
            return []
        return [
            "No LFO was found: the gain follows the playing, as in distortion, a compressor or a "
            "gate. The model only imitates that. Check that the right pedal was on."
        ]


def _compresses(model: Tremolo) -> bool:
    """Distortion has a falling gain too, but one that follows each cycle of the waveform."""
    if model.has_lfo or not (envelope := model.envelope):
        return False
    halves = np.array_split(model.control_at(model.sweep + envelope.curve), 2)
    quiet, loud = (abs(1 - model.mix + model.mix * model.wet.band * x.mean()) for x in halves)
    seconds = max(envelope.release_seconds, envelope.smoothing_seconds)
    return bool(loud < quiet and seconds > _LEAST_RELEASE_SECONDS)
