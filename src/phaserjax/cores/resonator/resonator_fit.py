"""A wah's part in a fit. Its track comes from matching each frame against resonant filters."""

import dataclasses
import itertools
from typing import ClassVar, Self

import numpy as np

from phaserjax.arrays import Array, namespace
from phaserjax.cores.resonator.wah import Wah
from phaserjax.fitting.refine.descent import Descent
from phaserjax.fitting.refine.estimate import CoreFit, Estimate
from phaserjax.fitting.refine.refiner import Guess, Refiner, Search
from phaserjax.fitting.search import spectra, tracks
from phaserjax.fitting.search.spectra import Spectra
from phaserjax.fitting.sources.lfo import Lfo
from phaserjax.fitting.sources.source import Track
from phaserjax.model import filters
from phaserjax.model.parameters import NetworkParams, Parameter

_LOG_HZ = np.linspace(np.log(80), np.log(7_000), 72)
_OUTPUTS = {"low-pass": (1, 0, 0), "band-pass": (0, 1, 0), "high-pass": (0, 0, 1)}
_RESONANCES = (1.2, 3.0, 8.0)
_DRY = (0.0, 0.3, 1.0)
_LAGS = (0.0, -2.0, -5.0, -10.0)  # In samples at 44.1 kHz. A low-pass makes the aligner late.
_SCREENING_FRAMES, _MOST_FRAMES = 32, 2_200
_JUMP_PER_NEPER, _TOLERANCE_NEPERS = 0.1, 0.1
_RESONANCE = (0.3, 50.0)
_MOST_SLOPE = 2.5
# A two-stage phaser is exactly a dry path plus a band-pass. Under an LFO, a Q below this is taken
# for one: it is a feedback of up to 0.67, and wahs are sharper.
_LEAST_WAH_RESONANCE, _BLUNT_PRICE = 2.5, 3.0
_PRICE = 0.05  # The share by which the ESR may rise for an output, a slope or the dry path to go.


@dataclasses.dataclass(frozen=True, eq=False)
class ResonatorFit(CoreFit):
    """`outputs` is low, band and high, and `slopes` the resonance's and the level's."""

    PRICE: ClassVar = 1.2
    NEGLIGIBLE_ESR: ClassVar = 5e-6  # Digital filters differ by as much, from one form to another.

    log_resonance: Array
    outputs: Array
    slopes: Array

    @classmethod
    def search(cls, refiner: Refiner) -> Search:
        refiner = refiner.narrowed()
        take, fs = refiner.take, refiner.take.sample_rate
        evidence = spectra.of(take.part(*refiner.span), spectra.WINDOW_SECONDS, _MOST_FRAMES)
        few, lags = evidence.frames(_SCREENING_FRAMES), np.array(_LAGS) * fs / 44_100
        shifted = few._replace(
            dry=np.tile(few.dry, (len(lags), 1)),
            wet=np.concatenate([few.delayed(lag).wet for lag in lags]),
        )
        candidates = []
        for (name, outputs), resonance in itertools.product(_OUTPUTS.items(), _RESONANCES):
            core = cls(np.log(resonance), np.array(outputs, float), np.zeros(2))
            swept = core.blank(fs).core_response(np.exp(_LOG_HZ), few.hz, filters.warp(few.hz, fs))
            for dry in _DRY:
                agreement = shifted.agreement(dry + swept).reshape(len(lags), -1, len(_LOG_HZ))
                for polarity in (1, -1):
                    shares = np.maximum(polarity * agreement, 0).max(-1) ** 2 @ few.weight
                    lag, responses = lags[shares.argmax()], polarity * (dry + swept)
                    candidates.append((shares.max(), name, core, dry, polarity, lag, responses))
        _, name, core, dry, polarity, lag, responses = max(candidates, key=lambda c: c[0])

        doubt, track, gain = _follow(evidence.delayed(lag), responses, refiner.span[0])
        network = NetworkParams.flat(dry or _DRY[1] / 10, wet=1.0, feedback=0.0, delay=0.0)
        guess = Guess(name, core, network, polarity * gain, take.clock.moved(lag), track)
        return Search(refiner, doubt, [guess])

    @classmethod
    def of(cls, model: Wah) -> Self:
        slopes = np.array([model.resonance_slope, model.level_slope])
        return cls(np.log(model.resonance), np.array([model.low, model.band, model.high]), slopes)

    def blank(self, sample_rate: int) -> Wah:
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

    def price(self, estimate: Estimate) -> float:
        is_blunt = np.exp(self.log_resonance) < _LEAST_WAH_RESONANCE
        return _BLUNT_PRICE if is_blunt and isinstance(estimate.sources[0], Lfo) else self.PRICE

    def simplify(self, descent: Descent) -> None:
        """Equal outputs are a dry path, so one of the four can always go: the faintest first."""
        descent.fix(descent.index["core"]["slopes"], 0.0, _PRICE)
        paths = np.r_[descent.index["core"]["outputs"], descent.index["network"]["dry"]]
        for path in sorted(paths, key=lambda i: abs(descent.outcome.vector[i]))[:-1]:
            descent.fix(np.array(path), 0.0, _PRICE)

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


def _follow(evidence: Spectra, responses: np.ndarray, start: int) -> tuple[float, Track, float]:
    """The share left unexplained along the best track, that track, and the gain along it."""
    weight, step = evidence.weight, _LOG_HZ[1] - _LOG_HZ[0]
    cost = weight[:, None] * (1 - np.maximum(evidence.agreement(responses), 0) ** 2)
    path = tracks.cheapest_paths(cost[:, None], _JUMP_PER_NEPER * step)[:, 0]
    on_path = cost[np.arange(len(path)), path]
    track = Track(
        start + evidence.seconds * evidence.sample_rate,
        _LOG_HZ[0] + step * tracks.between_levels(cost, path),
        (weight - on_path) ** 2 + 1e-9,
        _TOLERANCE_NEPERS,
    )
    gain = np.linalg.norm(evidence.wet) / (np.linalg.norm(responses[path] * evidence.dry) + 1e-30)
    return float(on_path.sum() / weight.sum()), track, float(evidence.gain * gain)
