"""A tremolo's part in a fit. Its track is the wet side's gain, moment by moment."""

import dataclasses
from typing import ClassVar, Self

import numpy as np

from phaserjax.cores.gain.tremolo import Tremolo
from phaserjax.fitting.refine.estimate import CoreFit
from phaserjax.fitting.refine.refiner import Guess, Refiner, Search
from phaserjax.fitting.search import fixed
from phaserjax.fitting.sources.source import Track
from phaserjax.model.parameters import NetworkParams

_BLOCK_SECONDS = 0.003
_FILTER_SECONDS = 0.006  # Long enough for a pedal's tone, and too short to pass for an echo.
_FAINT_BLOCK = 0.02  # Of the mean power. A block this loud is worth half as much as a loud one.
_TOLERANCE = 0.05  # Of the mean level.


@dataclasses.dataclass(frozen=True, eq=False)
class GainFit(CoreFit):
    PRICE: ClassVar = 1.0
    SHOWS_IN_FRAMES: ClassVar = False

    @classmethod
    def search(cls, refiner: Refiner) -> Search:
        refiner = refiner.narrowed()
        part, fs = refiner.take.part(*refiner.span), refiner.take.sample_rate
        block, taps = round(_BLOCK_SECONDS * fs), 2 * round(_FILTER_SECONDS * fs / 2)
        valid, length = part.valid(), len(part.dry) // block * block
        dry, wet = (part.dry * valid)[:length], (part.aligned() * valid)[:length]
        gain = float(np.copysign(np.linalg.norm(wet) / np.linalg.norm(dry), dry @ wet))
        tilt = fixed.tilt(dry, wet, taps)
        dry, wet = fixed.apply(tilt, dry), fixed.apply(tilt, wet) / np.float32(gain)

        # The levels and the pedal's tone are each found with the other taken out.
        rough_level = np.repeat(_measure(dry, wet, block)[0], block)
        toned = fixed.apply(fixed.best_filter(rough_level * dry, wet, taps), dry)
        level, weight = _measure(toned, wet, block)
        doubt = np.sum((wet - np.repeat(level, block) * toned) ** 2) / np.sum(wet**2)
        level /= np.sqrt(np.average(level**2, weights=weight)) + 1e-30
        track = Track(
            refiner.span[0] + block * (np.arange(len(level)) + 0.5), level, weight, _TOLERANCE
        )
        network = NetworkParams.flat(dry=0.0, wet=1.0, feedback=0.0, delay=0.0)
        return Search(
            refiner, float(doubt), [Guess("gain", cls(), network, gain, refiner.take.clock, track)]
        )

    @classmethod
    def of(cls, model: Tremolo) -> Self:
        return cls()

    def blank(self, sample_rate: int) -> Tremolo:
        return Tremolo(sample_rate=sample_rate, rate_hz=0.0, sweep_level=np.ones(1))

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
    def doubts(cls, model: Tremolo) -> list[str]:
        if model.has_lfo:
            return []
        return [
            "No LFO was found: the gain follows the playing, as in distortion, a compressor or a "
            "gate. The model only imitates that. Check that the right pedal was on."
        ]


def _measure(dry: np.ndarray, wet: np.ndarray, block: int) -> tuple[np.ndarray, np.ndarray]:
    """Each block's gain, and its worth."""
    dry, wet = dry.reshape(-1, block), wet.reshape(-1, block)
    power = np.einsum("bn,bn->b", dry, dry)
    faint = _FAINT_BLOCK * power.mean() + np.float32(1e-30)
    level = np.einsum("bn,bn->b", dry, wet) / (power + 1e-3 * faint)
    return np.maximum(level, 0), power / (power + faint) + 1e-9
