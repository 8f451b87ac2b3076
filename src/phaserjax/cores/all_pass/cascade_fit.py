"""A phaser's part in a fit."""

import dataclasses
from typing import ClassVar, Self

import numpy as np

from phaserjax import limits
from phaserjax.arrays import Array, namespace
from phaserjax.cores.all_pass import harmonics, stagger
from phaserjax.cores.all_pass.cascade_search import CascadeSearch
from phaserjax.cores.all_pass.phaser import Bend, Phaser
from phaserjax.fitting.refine.descent import FINE, ROUGH, Phase
from phaserjax.fitting.refine.estimate import CoreFit, Estimate
from phaserjax.fitting.refine.refiner import Refiner, Search
from phaserjax.model.parameters import Parameter

_FARTHEST_STAGE_NEPERS, _STAGGER_STIFFNESS = 4.0, 0.3
_JFET_UNIT_HZ = 100.0
_FLOOR_HZ = (5.0, 5_000.0)
_USUAL_LEVEL = 0.05
_FEEDBACK_AT_BOUND = 0.99 * limits.FEEDBACK

# Bending is tried if its harmonics explain this share of the error. They explain about half of a
# JFET phaser's, and under 0.03 of a codec's or a linear misfit.
_LEAST_HARMONIC_SHARE = 0.05
_LEAST_ESR, _HOPELESS_ESR = 3e-4, 0.3
# The JFET's law is linear near 0, so it finds its own sign from there.
_FIRST_BENDS = (
    {"jfet": 0.01, "ota": 0.0, "polarity": -1.0},
    {"jfet": 0.01, "ota": 0.0, "polarity": 1.0},
    {"jfet": 0.0, "ota": 0.1},
)
_ALONE = (Phase(jacobian_seconds=1.4, most_steps=2, least_gain=0.03),)
_PROMISING_GAIN = 0.04  # Of the ESR, from the bend alone.
_BEND_PRICE = 1.4


@dataclasses.dataclass(frozen=True, eq=False)
class CascadeFit(CoreFit):
    """
    Attributes:
        log_ratios: Each stage's break frequency over the sweep's. They move only if they differ.
        jfet, ota: How much each law bends a signal of the take's `level`; 0 leaves it out, and
            None both.
        log_floor_hz, polarity: See `Bend`.
    """

    PRICE: ClassVar = 1.5

    log_ratios: Array
    jfet: Array = None
    ota: Array = None
    log_floor_hz: Array = 0.0
    polarity: float = -1.0
    level: float = _USUAL_LEVEL

    @classmethod
    def search(cls, refiner: Refiner) -> Search:
        return CascadeSearch.of(refiner, lambda stages: cls(np.zeros(stages)))

    @classmethod
    def of(cls, model: Phaser) -> Self:
        if not (bend := model.bend):
            return cls(np.log(model.stage_ratios))
        level = _USUAL_LEVEL * bend.drive
        jfet, ota = bend.jfet_hz * level / _JFET_UNIT_HZ, np.sqrt(bend.ota) * level
        return cls(
            np.log(model.stage_ratios),
            jfet,
            ota,
            np.log(max(bend.floor_hz, _FLOOR_HZ[0])),
            bend.polarity,
        )

    def blank(self, sample_rate: int) -> Phaser:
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

    def grow(self, estimate: Estimate, refiner: Refiner) -> Estimate:
        """Tries stages that bend: as JFETs, in stages that invert or do not, and as OTAs."""
        if self.jfet is not None or not _LEAST_ESR < estimate.esr < _HOPELESS_ESR:
            return estimate
        if _harmonic_share(estimate, refiner) < _LEAST_HARMONIC_SHARE:
            return estimate
        level = float(np.std(refiner.take.dry[slice(*refiner.span)]))
        lowest_hz = estimate.model(refiner.take.sample_rate).control_range()[0]
        still = estimate.with_core(level=level, log_floor_hz=np.log(lowest_hz / 2))
        trials = []
        for bend in _FIRST_BENDS:
            descent = refiner.start(still.with_core(**bend))
            trials.append(
                descent.run_only(descent.index["core"]["jfet" if bend["jfet"] else "ota"], _ALONE)
            )
        best = min(trials, key=lambda descent: descent.esr)
        if best.esr > (1 - _PROMISING_GAIN) * estimate.esr:
            return estimate
        limit = estimate.esr / _BEND_PRICE
        return best.run(FINE).estimate if best.run(ROUGH, limit).esr < limit else estimate

    def restructure(self, estimate: Estimate, refiner: Refiner) -> Estimate:
        staggered = refiner.once("stagger", lambda: stagger.settle_stagger(estimate, refiner))
        if refiner.cfg.stages:
            return staggered
        return refiner.once("count", lambda: stagger.settle_count(staggered, refiner))

    def finish(self, model: Phaser, effect: str) -> Phaser:
        """The stages' ratios get a geometric mean of 1."""
        mean = np.exp(np.mean(self.log_ratios))
        ratios = np.exp(self.log_ratios - np.mean(self.log_ratios))
        return dataclasses.replace(model, sweep_hz=mean * model.sweep_hz, stage_ratios=ratios)

    @classmethod
    def doubts(cls, model: Phaser) -> list[str]:
        if abs(model.feedback) < _FEEDBACK_AT_BOUND:
            return []
        return [
            "The feedback is at the model's bound. Unless the pedal rings sharply, this phaser "
            "only imitates another effect, such as a harmonic tremolo, and its knobs mean little."
        ]


def _harmonic_share(estimate: Estimate, refiner: Refiner) -> float:
    outcome, dry = refiner.start(estimate).outcome, refiner.take.dry[slice(*refiner.span)]
    model = estimate.model(refiner.take.sample_rate)
    assert isinstance(model, Phaser) and isinstance(estimate.core, CascadeFit)
    error = outcome.residual.ravel()
    break_hz = np.exp(outcome.position[:, :-1].ravel() + np.mean(estimate.core.log_ratios))
    return harmonics.share_of_error(model, np.pad(dry, (0, len(error) - len(dry))), error, break_hz)
