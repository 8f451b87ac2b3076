"""A phaser's parameters in a fit."""

import dataclasses
from collections.abc import Sequence
from typing import Self

import numpy as np

from phaserjax import limits
from phaserjax.arrays import Array, namespace
from phaserjax.cores.all_pass.phaser import Bend, Phaser
from phaserjax.fitting.refine.core_fit import CoreFit
from phaserjax.fitting.sources.source import FitSource
from phaserjax.model import filters
from phaserjax.model.parameters import Parameter

_FARTHEST_STAGE_NEPERS, _STAGGER_STIFFNESS = 4.0, 0.3
_JFET_UNIT_HZ = 100.0
_FLOOR_HZ = (5.0, 5_000.0)
_USUAL_LEVEL = 0.05
_FEEDBACK_AT_BOUND = 0.99 * limits.FEEDBACK

# A filter stands in for a stage if it turns the phase so far across the band, and stays so flat.
_BAND_HZ, _STAGE_TURN, _FLAT_NEPERS = np.array([80.0, 3_500.0]), np.pi / 2, 0.35

OUTLYING_NEPERS = 1.5  # A stage this far from the median does little that a fixed filter cannot.


@dataclasses.dataclass(frozen=True, eq=False)
class CascadeFit(CoreFit):
    """
    Attributes:
        log_ratios: Each stage's break frequency over the sweep's. They move only if they differ.
        jfet, ota: The strength of each nonlinearity at the take's `level`; 0 leaves it out, and
            None both.
        log_floor_hz, polarity: See `Bend`.
        analog: See `Phaser`.
    """

    log_ratios: Array
    jfet: Array = None
    ota: Array = None
    log_floor_hz: Array = 0.0
    polarity: float = -1.0
    level: float = _USUAL_LEVEL
    analog: bool = False

    @classmethod
    def of(cls, model: Phaser) -> Self:
        if not (bend := model.bend):
            return cls(np.log(model.stage_ratios), analog=model.analog)
        level = _USUAL_LEVEL * bend.drive
        jfet, ota = bend.jfet_hz * level / _JFET_UNIT_HZ, np.sqrt(bend.ota) * level
        return cls(
            np.log(model.stage_ratios),
            jfet,
            ota,
            np.log(max(bend.floor_hz, _FLOOR_HZ[0])),
            bend.polarity,
            analog=model.analog,
        )

    def bare_pedal(self, sample_rate: int) -> Phaser:
        xp, bend = namespace(self.log_ratios, self.log_floor_hz), None
        if self.jfet is not None:
            jfet_hz, ota = self.jfet * _JFET_UNIT_HZ / self.level, (self.ota / self.level) ** 2
            bend = Bend(jfet_hz, xp.exp(self.log_floor_hz), ota, self.polarity)
        ratios = xp.exp(self.log_ratios)
        return Phaser(
            sample_rate=sample_rate,
            rate_hz=0.0,
            sweep_hz=np.ones(1),
            stage_ratios=ratios,
            bend=bend,
            analog=self.analog,
        )

    def parameters(self, sample_rate: int) -> dict[str, Parameter]:
        far, is_staggered = _FARTHEST_STAGE_NEPERS, np.ptp(self.log_ratios) > 0
        ratios = Parameter(self.log_ratios, -far, far, is_staggered, stiffness=_STAGGER_STIFFNESS)
        if self.jfet is None:
            return {"log_ratios": ratios}
        low, high = np.log(_FLOOR_HZ)
        return {
            "log_ratios": ratios,
            "jfet": Parameter(self.jfet, free=self.jfet != 0),
            "ota": Parameter(self.ota, free=self.ota != 0),
            "log_floor_hz": Parameter(self.log_floor_hz, low, high, free=self.jfet != 0),
        }

    def parts(self, sources: Sequence[FitSource]) -> tuple[str, ...]:
        outliers = np.abs(self.log_ratios - np.median(self.log_ratios)) > OUTLYING_NEPERS
        return (
            "all-pass cascade",
            *("stage",) * len(self.log_ratios),
            *(("stagger",) if np.ptp(self.log_ratios) else ()),
            *("outlying stage",) * int(outliers.sum()),
            *(() if self.jfet is None else ("nonlinear stages",)),
            *(("analog form",) if self.analog else ()),
        )

    def finish(self, model: Phaser, effect: str) -> Phaser:
        """The stages' ratios get a geometric mean of 1."""
        mean = np.exp(np.mean(self.log_ratios))
        ratios = np.exp(self.log_ratios - np.mean(self.log_ratios))
        return dataclasses.replace(model, sweep_hz=mean * model.sweep_hz, stage_ratios=ratios)

    @classmethod
    def warnings(cls, model: Phaser) -> list[str]:
        bass, treble = filters.response(
            model.wet, filters.warp(_BAND_HZ, model.sample_rate), model.sample_rate
        )
        if (
            abs(np.angle(treble / bass)) > _STAGE_TURN
            and abs(np.log(abs(treble / bass))) < _FLAT_NEPERS
        ):
            return [
                "The wet filter turns the phase as a stage does, so the pedal may have a stage "
                f"more than {model.stages}. Pass stages={model.stages + 1}, and compare the errors."
            ]
        if abs(model.feedback) < _FEEDBACK_AT_BOUND:
            return []
        return [
            "The feedback is at the model's bound. Unless the pedal rings sharply, this phaser "
            "only imitates another effect, such as a harmonic tremolo, and its knobs mean little."
        ]
