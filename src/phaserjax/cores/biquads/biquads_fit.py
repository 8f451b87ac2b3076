"""The parameters of swept sections in a fit, and the name that they earn."""

import dataclasses
from collections.abc import Sequence
from typing import Self

import numpy as np

from phaserjax import limits
from phaserjax.arrays import Array, namespace
from phaserjax.cores.biquads import series
from phaserjax.cores.biquads.biquads import Biquads
from phaserjax.cores.biquads.series import Laws
from phaserjax.fitting.refine.core_fit import CoreFit, Option
from phaserjax.fitting.sources.source import FitSource
from phaserjax.model import pedal
from phaserjax.model.parameters import GAINS, Parameter

_FARTHEST_SECTION_NEPERS, _MOST_SLOPE, _MOST_CURVE = 5.0, 3.0, 1.0
_LEAST_TRACKING = 0.1
_NAMING_HZ = np.geomspace(30, 10_000, 200)
_PEAKED = 3.0  # A wah peaks this far over its median, and over both ends of the band.
# A Uni-Vibe's stages are first-order, which in pairs makes sections with real poles, and its
# capacitors span a factor of hundreds. A staggered phaser's span ten or so.
_REAL_POLES, _VIBE_SPAN = 0.8, 25.0
_BLUNT = 0.5  # A section with less damping resonates, as no stage of a vibe does.


@dataclasses.dataclass(frozen=True, eq=False)
class BiquadsFit(CoreFit):
    """Each array has one number for each section; see `Laws`."""

    reference_hz: float
    log_ratio: Array
    tracking: Array
    tracking_curve: Array
    log_damping: Array
    damping_slope: Array
    damping_curve: Array
    low_gain: Array
    band_gain: Array
    high_gain: Array

    @classmethod
    def of(cls, model: Biquads) -> Self:
        laws = model.sections
        logs = laws._replace(ratio=np.log(laws.ratio), damping=np.log(laws.damping))
        return cls(model.reference_hz, *logs)

    def laws(self) -> Laws:
        logs = Laws(*list(vars(self).values())[1:])
        xp = namespace(logs)
        return logs._replace(ratio=xp.exp(logs.ratio), damping=xp.exp(logs.damping))

    def bare_pedal(self, sample_rate: int) -> Biquads:
        return Biquads(
            sample_rate=sample_rate,
            rate_hz=0.0,
            sweep_hz=np.ones(1),
            reference_hz=self.reference_hz,
            sections=self.laws(),
        )

    def parameters(self, sample_rate: int) -> dict[str, Parameter]:
        """The prior draws them towards sections that move with the control and keep their shape."""
        far, slope, curve = _FARTHEST_SECTION_NEPERS, _MOST_SLOPE, _MOST_CURVE
        sharpest, bluntest = np.log(series.DAMPING)
        return {
            "log_ratio": Parameter(self.log_ratio, -far, far, stiffness=0.1),
            "tracking": Parameter(self.tracking, -slope, slope, usual=1.0, stiffness=2.0),
            "tracking_curve": Parameter(self.tracking_curve, -curve, curve, stiffness=5.0),
            "log_damping": Parameter(self.log_damping, sharpest, bluntest, stiffness=0.1),
            "damping_slope": Parameter(self.damping_slope, -slope, slope, stiffness=1.0),
            "damping_curve": Parameter(self.damping_curve, -curve, curve, stiffness=5.0),
            "low_gain": Parameter(self.low_gain, stiffness=0.3),
            "band_gain": Parameter(self.band_gain, stiffness=0.3),
            "high_gain": Parameter(self.high_gain, stiffness=0.3),
        }

    def parts(self, sources: Sequence[FitSource]) -> tuple[str, ...]:
        return ("sections", *("section",) * len(self.log_ratio))

    def options(self) -> list[Option]:
        return [
            Option("feedback", "network", "loop", GAINS, implies=("loop filter",)),
            Option("curve in the sections' tracking", "core", "tracking_curve", part="section law"),
            Option("curve in the sections' damping", "core", "damping_curve", part="section law"),
            Option("slope in the sections' damping", "core", "damping_slope", part="section law"),
        ]

    def finish(self, model: Biquads, effect: str) -> Biquads:
        """`feedback` becomes the whole loop's peak gain, which the sections are part of."""
        feedback = np.clip(model.feedback * model.core_peak(), -limits.FEEDBACK, limits.FEEDBACK)
        effect = _name(model) if effect == "auto" else effect
        return _in_usual_form(dataclasses.replace(model, feedback=feedback, effect=effect))


def _in_usual_form(model: Biquads) -> Biquads:
    """The same sound, from a control that is the geometric mean of the sections' frequencies."""
    laws, second, envelope = model.sections, model.second_lfo, model.envelope
    scale, factor = float(np.mean(laws.tracking)), float(np.exp(np.mean(np.log(laws.ratio))))
    reach = np.abs(np.log(np.array(model.control_range()) / model.reference_hz)).max()
    if scale < _LEAST_TRACKING or max(scale, 1) * reach > series.FARTHEST_NEPERS:
        return model
    return dataclasses.replace(
        model,
        reference_hz=factor * model.reference_hz,
        sweep_hz=factor * model.reference_hz * (model.sweep_hz / model.reference_hz) ** scale,
        second_lfo=second and second._replace(offsets=scale * second.offsets),
        envelope=envelope and envelope._replace(curve=scale * envelope.curve),
        sections=laws._replace(
            ratio=laws.ratio / factor,
            tracking=laws.tracking / scale,
            tracking_curve=laws.tracking_curve / scale**2,
            damping_slope=laws.damping_slope / scale,
            damping_curve=laws.damping_curve / scale**2,
        ),
    )


def _name(model: Biquads) -> str:
    centre = np.sqrt(np.prod(model.control_range()))
    gains = np.abs(pedal.transfer(model, _NAMING_HZ, centre, model.sample_rate))
    if gains.max() > _PEAKED * max(np.median(gains), gains[0], gains[-1]):
        return "wah"
    hz, damping = model.sections.filter_at(model.reference_hz, np.log(centre))[:2]
    # A spare section may have any blunt shape, so it is enough that two have real poles.
    is_real = damping > _REAL_POLES
    if is_real.sum() < 2 or damping.min() < _BLUNT:
        return "phaser"
    spread = damping[is_real] + np.sqrt(np.maximum(damping[is_real] ** 2 - 1, 0))
    span = np.max(hz[is_real] * spread) / np.min(hz[is_real] / spread)
    return "vibe" if span > _VIBE_SPAN else "phaser"
