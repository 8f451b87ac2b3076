"""A delay line's part in a fit."""

import dataclasses
from typing import ClassVar, Self

import numpy as np

from phaserjax.arrays import Array
from phaserjax.cores.delay import edges, line_search
from phaserjax.cores.delay.delay import Delay
from phaserjax.cores.delay.line_search import RATE_HZ, Finding
from phaserjax.fitting.refine.descent import Descent
from phaserjax.fitting.refine.estimate import CoreFit, Estimate
from phaserjax.fitting.refine.refiner import Guess, Refiner, Search
from phaserjax.fitting.sources import explain
from phaserjax.fitting.sources.source import Track
from phaserjax.fitting.take.clock import Clock
from phaserjax.model import filters, parameters
from phaserjax.model.parameters import GAINS, NetworkParams, Parameter

_NUDGE_MS = 0.0005
_TOLERANCE_MS = 0.1
_LEAST_REFERENCE_MS = 0.3
_LAW, _LAW_STEP = (-1.5, 1.5), 2e-3
_MOST_LOSS = 2.0  # In nepers, at the reference delay.
_FIRST_TONE = (np.log(5_000.0), 0.0, 1.0, 0.98, 0.9)  # Its peak must be at one place, here DC.
_WORTH_TRYING = 0.15  # A guess whose doubt is this much above the best is not.
_PRICE = 0.03  # The share by which the ESR may rise for the loss, the tone or a path to go.

# A vibrato's latency and its least delay are one number. It keeps this delay, or a little more.
_LEAST_DELAY_MS = 0.1
_VIBRATO_MIX = 0.9
_SHORTEST_TRUE_MS = 0.1  # A comb that never gets longer has no notch below 5 kHz.
_FLANGER_FEEDBACK, _FLANGER_MS = 0.2, 4.5  # With more feedback, or a shorter delay, it is one.


@dataclasses.dataclass(frozen=True, eq=False)
class LineFit(CoreFit):
    """`loss` is the two losses in nepers at `reference_ms`, and `tone` a filter's five numbers."""

    PRICE: ClassVar = 1.2
    SHOWS_IN_FRAMES: ClassVar = False
    NEGLIGIBLE_ESR: ClassVar = 1e-5  # Digital lines differ by as much in how they interpolate.
    WANDER_KNOTS: ClassVar = 3  # A tenth of a sample of delay is an ESR of 0.2% at 3 kHz.

    reference_ms: float
    law: Array = 1.0
    loss: Array = dataclasses.field(default_factory=lambda: np.zeros(2))
    tone: Array = dataclasses.field(default_factory=lambda: np.array(_FIRST_TONE))

    @classmethod
    def search(cls, refiner: Refiner) -> Search:
        refiner = refiner.narrowed()
        findings = sorted(line_search.find(refiner.take.part(*refiner.span)), key=lambda f: f.doubt)
        likely = [f for f in findings if f.doubt < findings[0].doubt + _WORTH_TRYING]
        return Search(refiner, findings[0].doubt, [cls._guess(f, refiner) for f in likely])

    @classmethod
    def of(cls, model: Delay) -> Self:
        loss = np.array(
            [model.loss_per_ms * model.reference_ms, model.short_loss_ms / model.reference_ms]
        )
        return cls(model.reference_ms, model.law, loss, parameters.filter_row(model.tone))

    def blank(self, sample_rate: int) -> Delay:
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
        """With one LFO the law only repeats its shape, so it moves once `grow` has set it off 1."""
        return {
            "law": Parameter(self.law, *_LAW, free=self.law != 1, step=_LAW_STEP),
            "loss": Parameter(self.loss, 0.0, _MOST_LOSS),
            "tone": parameters.filter_parameter(self.tone, sample_rate),
        }

    def position_step(self, sample_rate: int) -> float:
        return _NUDGE_MS / self.reference_ms

    def grow(self, estimate: Estimate, refiner: Refiner) -> Estimate:
        """Settles a square wave's edges, and frees the law by which two sources add up."""
        estimate = edges.settle(estimate, refiner)
        if len(estimate.sources) == 1 or self.law != 1:
            return estimate
        limit = (1 - _PRICE) * estimate.esr - self.NEGLIGIBLE_ESR
        return refiner.if_under(limit, estimate.with_core(law=1 - _LAW_STEP)) or estimate

    def restructure(self, estimate: Estimate, refiner: Refiner) -> Estimate:
        """Gives a vibrato the least delay that it can play, and calls the rest latency."""
        fs, window = refiner.take.sample_rate, refiner.window()
        model = estimate.model(fs)
        if estimate.network.dry or abs(model.feedback) > _FLANGER_FEEDBACK or self.law != 1:
            return estimate
        n = np.linspace(window.start, window.stop, 20_000)
        least_ms = self.reference_ms * (1 + explain.position_of(estimate.sources, n, window).min())
        latency = estimate.clock.latency + (least_ms - _LEAST_DELAY_MS) * fs / 1_000
        # A take that was aligned stays so, if the line can play its whole delay.
        is_aligned = -_LEAST_DELAY_MS * fs / 1_000 - 1 < latency < 0
        moved = (0 if is_aligned else np.floor(latency)) - estimate.clock.latency
        lower = -moved * 1_000 / fs / self.reference_ms
        sources = tuple(
            s.shifted(0 if i else lower, moved, fs) for i, s in enumerate(estimate.sources)
        )
        network = estimate.network._replace(loop=NetworkParams.flat(0, 0, 0).loop)
        estimate = estimate.with_core(loss=np.zeros(2))  # It was measured against the other delay.
        return refiner.finely(
            estimate.replace(sources=sources, network=network, clock=estimate.clock.moved(moved))
        )

    def simplify(self, descent: Descent) -> None:
        core, network = descent.index["core"], descent.index["network"]
        descent.fix(core["loss"], 0.0, _PRICE)
        descent.fix(core["tone"][GAINS], 1.0, _PRICE)
        descent.fix(network["loop"][GAINS], 0.0, _PRICE)
        descent.fix(network["dry"], 0.0, _PRICE)

    def finish(self, model: Delay, effect: str) -> Delay:
        """Names it as a musician would, unless the user has."""
        if effect == "auto":
            shortest, longest = model.control_range()
            feedback = (
                model.feedback * np.abs(filters.midband(model.loop, model.sample_rate)).mean()
            )
            if abs(feedback) > _FLANGER_FEEDBACK:
                effect = "flanger"
            elif model.mix > _VIBRATO_MIX:
                effect = "vibrato"
            else:
                effect = "flanger" if np.sqrt(shortest * longest) < _FLANGER_MS else "chorus"
        return dataclasses.replace(model, effect=effect, tone=model.unit_tone())

    @classmethod
    def doubts(cls, model: Delay) -> list[str]:
        if model.control_range()[1] > _SHORTEST_TRUE_MS or model.mix > _VIBRATO_MIX:
            return []
        return [
            "So short a delay only imitates a moving tone control, such as a harmonic tremolo's. "
            "The sound may be close, but the effect's name and the knobs mean little."
        ]

    @classmethod
    def _guess(cls, found: Finding, refiner: Refiner) -> Guess:
        take, start = refiner.take, refiner.span[0]
        per_sample = take.sample_rate / RATE_HZ
        n, delay_ms = start + found.n * per_sample, found.delay * 1_000 / RATE_HZ
        clock = take.clock.moved(found.lag * per_sample)
        if found.lag:  # The aligner followed the delayed path, so its drift is the sweep's.
            middle = float(np.mean(refiner.span))
            delay_ms = delay_ms + (n - middle) * clock.drift * 1_000 / take.sample_rate
            clock = Clock(float(clock.lag(middle)))
        reference_ms = max(float(np.average(delay_ms, weights=found.weight)), _LEAST_REFERENCE_MS)
        track = Track(n, delay_ms / reference_ms - 1, found.weight, _TOLERANCE_MS / reference_ms)
        gain = abs(found.dry) + abs(found.wet) + 1e-30
        network = NetworkParams.flat(found.dry / gain, found.wet / gain, found.feedback)
        label = f"delay near {reference_ms:.2g} ms, feedback {found.feedback:+.1f}"
        return Guess(label, cls(reference_ms), network, gain, clock, track)
