"""A delay line's parameters in a fit."""

import dataclasses
from collections.abc import Sequence
from typing import ClassVar, Self

import numpy as np

from phaserjax.arrays import Array
from phaserjax.cores.delay.delay import Delay
from phaserjax.fitting.refine.core_fit import CoreFit, Option
from phaserjax.fitting.sources.source import FitSource
from phaserjax.model import filters, parameters
from phaserjax.model.parameters import GAINS, Parameter

_STEP_MS = 0.0005
_LAW, LAW_STEP = (-1.5, 1.5), 2e-3
_MOST_LOSS = 2.0  # In nepers, at the reference delay.
_FIRST_TONE = (np.log(5_000.0), 0.0, 1.0, 0.98, 0.9)  # Its peak must be at one place, here DC.
_VIBRATO_MIX = 0.9
_SHORTEST_TRUE_MS = 0.25  # A comb that never gets longer has at most one notch below 6 kHz.
FLANGER_FEEDBACK, _FLANGER_MS = 0.2, 4.5  # With more feedback, or a shorter delay, it is one.
# A flanger's first notch rises above the low strings' notes, or sweeps two octaves. A short chorus,
# such as a Juno's, does neither.
_CHORUS_MS, _FLANGER_RATIO = 1.5, 4.0


@dataclasses.dataclass(frozen=True, eq=False)
class LineFit(CoreFit):
    """`loss` is the two losses in nepers at `reference_ms`, and `tone` a filter's five numbers."""

    SHOWS_IN_FRAMES: ClassVar = False
    WANDER_KNOTS: ClassVar = 3  # A tenth of a sample of delay is an ESR of 0.2% at 3 kHz.

    reference_ms: float
    law: Array = 1.0
    loss: Array = dataclasses.field(default_factory=lambda: np.zeros(2))
    tone: Array = dataclasses.field(default_factory=lambda: np.array(_FIRST_TONE))

    @classmethod
    def of(cls, model: Delay) -> Self:
        loss = np.array(
            [model.loss_per_ms * model.reference_ms, model.short_loss_ms / model.reference_ms]
        )
        return cls(model.reference_ms, model.law, loss, parameters.filter_row(model.tone))

    def bare_pedal(self, sample_rate: int) -> Delay:
        return Delay(
            sample_rate=sample_rate,
            rate_hz=0.0,
            sweep_ms=np.ones(1),
            reference_ms=self.reference_ms,
            law=self.law,
            loss_per_ms=self.loss[0] / self.reference_ms,
            short_loss_ms=self.loss[1] * self.reference_ms,
            tone=parameters.row_filter(self.tone),
        )

    def parameters(self, sample_rate: int) -> dict[str, Parameter]:
        """Returns what the solver moves. With one LFO the law only repeats its shape, so it moves
        only once it is set off 1."""
        return {
            "law": Parameter(self.law, *_LAW, free=self.law != 1, step=LAW_STEP),
            "loss": Parameter(self.loss, 0.0, _MOST_LOSS),
            "tone": parameters.filter_parameter(self.tone, sample_rate),
        }

    def position_step(self, sample_rate: int) -> float:
        return _STEP_MS / self.reference_ms

    def parts(self, sources: Sequence[FitSource]) -> tuple[str, ...]:
        return ("delay line",) if self.law == 1 else ("delay line", "delay law")

    def options(self) -> list[Option]:
        return [
            Option("line loss", "core", "loss"),
            Option("tone filter", "core", "tone", GAINS, 1.0),
            Option("feedback", "network", "loop", GAINS, implies=("loop filter",)),
            Option("dry path", "network", "dry"),
        ]

    def finish(self, model: Delay, effect: str) -> Delay:
        """Names it as a musician would, unless the user has."""
        effect = self.named(model).effect if effect == "auto" else effect
        return dataclasses.replace(model, effect=effect, tone=model.unit_tone())

    @classmethod
    def named(cls, model: Delay) -> Delay:
        shortest, longest = model.control_range()
        feedback = model.feedback * np.abs(filters.midband(model.loop, model.sample_rate)).mean()
        if abs(feedback) > FLANGER_FEEDBACK:
            effect = "flanger"
        elif model.mix > _VIBRATO_MIX:
            effect = "vibrato"
        elif shortest > _CHORUS_MS and longest < _FLANGER_RATIO * shortest:
            effect = "chorus"
        else:
            effect = "flanger" if np.sqrt(shortest * longest) < _FLANGER_MS else "chorus"
        return dataclasses.replace(model, effect=effect)

    @classmethod
    def warnings(cls, model: Delay) -> list[str]:
        if model.control_range()[1] > _SHORTEST_TRUE_MS or model.mix > _VIBRATO_MIX:
            return []
        return [
            "So short a delay only imitates a phaser whose stages are tuned high, or a moving tone "
            "control. The sound may be close, but the effect's name and the knobs mean little."
        ]
