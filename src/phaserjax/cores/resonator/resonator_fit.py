"""A wah's parameters in a fit."""

import dataclasses
from collections.abc import Sequence
from typing import ClassVar, Self

import numpy as np

from phaserjax.arrays import Array, namespace
from phaserjax.cores.resonator.wah import Wah
from phaserjax.fitting.refine.core_fit import CoreFit, Option
from phaserjax.fitting.select.penalties import BLUNT_RESONANCE
from phaserjax.fitting.sources.lfo import LfoSource
from phaserjax.fitting.sources.source import FitSource
from phaserjax.model.parameters import Parameter

_OUTPUTS = ("low-pass", "band-pass", "high-pass")
_RESONANCE = (0.3, 50.0)
_MOST_SLOPE = 2.5
_NOTCH_DEPTH = 0.7  # The most gain at the cutoff, over that at either end of the band.
# A two-stage phaser is exactly a dry path plus a band-pass. Under an LFO, a Q below this is taken
# for one: it is a feedback of up to 0.67, and wahs are sharper.
_LEAST_WAH_RESONANCE = 2.5


@dataclasses.dataclass(frozen=True, eq=False)
class ResonatorFit(CoreFit):
    """`outputs` is low, band and high, and `slopes` the resonance's and the level's."""

    KNOBS: ClassVar = {"log_resonance": "resonance"}

    log_resonance: Array
    outputs: Array
    slopes: Array

    @classmethod
    def of(cls, model: Wah) -> Self:
        slopes = np.array([model.resonance_slope, model.level_slope])
        return cls(np.log(model.resonance), np.array([model.low, model.band, model.high]), slopes)

    def bare_pedal(self, sample_rate: int) -> Wah:
        return Wah(
            sample_rate=sample_rate,
            rate_hz=0.0,
            sweep_hz=np.ones(1),
            resonance=namespace(self.log_resonance).exp(self.log_resonance),
            low=self.outputs[0],
            band=self.outputs[1],
            high=self.outputs[2],
            resonance_slope=self.slopes[0],
            level_slope=self.slopes[1],
        )

    def parameters(self, sample_rate: int) -> dict[str, Parameter]:
        return {
            "log_resonance": Parameter(self.log_resonance, *np.log(_RESONANCE)),
            "outputs": Parameter(self.outputs, stiffness=0.1),
            "slopes": Parameter(self.slopes, -_MOST_SLOPE, _MOST_SLOPE, stiffness=1.0),
        }

    def parts(self, sources: Sequence[FitSource]) -> tuple[str, ...]:
        is_blunt = np.exp(self.log_resonance) < _LEAST_WAH_RESONANCE
        if is_blunt and sources and isinstance(sources[0], LfoSource):
            return "resonator", BLUNT_RESONANCE
        return ("resonator",)

    def options(self) -> list[Option]:
        """Equal outputs are a dry path, so one of the four can always go. The faintest are first,
        and the strongest stays."""
        outputs = [
            Option(f"{_OUTPUTS[i]} output", "core", "outputs", i, part="filter output")
            for i in np.argsort(np.abs(self.outputs))[:-1]
        ]
        dry = Option("dry path", "network", "dry", part="filter output")
        return [Option("filter slopes", "core", "slopes"), *outputs, dry]

    def finish(self, model: Wah, effect: str) -> Wah:
        """The strongest output gets a weight of 1, and the mix takes the rest."""
        size = self.outputs[np.abs(self.outputs).argmax()] or 1.0
        low, band, high = self.outputs / size
        total = 1 - model.mix + model.mix * abs(size)
        return dataclasses.replace(
            model,
            low=low,
            band=band,
            high=high,
            wet=model.wet.scaled(np.sign(size)),
            mix=model.mix * abs(size) / total,
            gain=model.gain * total,
        )

    @classmethod
    def warnings(cls, model: Wah) -> list[str]:
        dry, wet = 1 - model.mix, model.mix * model.wet.band
        at_cutoff = model.band + 1j * model.resonance * (model.high - model.low)
        low, band, high = np.abs(dry + wet * np.array([model.low, at_cutoff, model.high]))
        if band >= _NOTCH_DEPTH * min(low, high):
            return []
        return [
            "This filter sweeps a notch, and no peak. So the pedal may well be a phaser of two "
            'stages, though it fits better as a wah. Pass effect="phaser" to get one.'
        ]
