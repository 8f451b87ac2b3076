"""Tells whether the dry and wet sides were given the wrong way round.

A pedal's inverse is often a pedal of the same kind, so a fit may be exact either way. But only one
side has notches that move: the one that went through the pedal.
"""

import numpy as np

from phaserjax.fitting.recipes.candidates import Contest
from phaserjax.fitting.refine.refiner import POOR_ESR, SMALL_ESR, Refiner, Rough
from phaserjax.fitting.search import fixed
from phaserjax.fitting.take.clock import Clock, Take

_FRAME_SECONDS = 0.046
_LOUD_CELL = 1e-3  # Of the mean power: fainter cells of the spectrogram are noise.
_LEAST_MOVEMENT_NEPERS = 0.25  # A tremolo has none across frequency, and cannot be told.
_DRY_SIDES_SHARE = 0.72  # A vibrato moves both sides' partials against each other, and gives 0.5.
_SHARE_IF_POOR = 0.6  # A comb is too fine for these frames, and gives less even when swapped.
# The reverse fit must be far better than a poor one, and no worse than a good one.
_FACTOR_IF_POOR, _FACTOR = 0.3, 2.0


def is_swapped(rough: Rough, refiner: Refiner) -> bool:
    if rough.estimate.esr < POOR_ESR and not rough.estimate.core.SHOWS_IN_FRAMES:
        return False  # A fast delay moves the partials too, and the spectra cannot tell that apart.
    part = refiner.take._replace(clock=rough.estimate.clock).part(*rough.span)
    valid, wet = part.valid(), part.aligned()
    least_share = _SHARE_IF_POOR if rough.estimate.esr > POOR_ESR else _DRY_SIDES_SHARE
    if (
        refiner.job.should_stop()
        or _dry_share(part.dry * valid, wet * valid, part.sample_rate) < least_share
    ):
        return False

    def fit_in_reverse() -> bool:
        take = Take(wet, part.dry, valid, valid, part.sample_rate, Clock())
        reverse = Refiner(take, (0, len(wet)), refiner.cfg, refiner.job.unrecorded(), "reverse")
        factor = _FACTOR_IF_POOR if rough.estimate.esr > POOR_ESR else _FACTOR
        return bool(
            Contest(reverse).best.estimate.esr < factor * rough.estimate.esr + 10 * SMALL_ESR
        )

    return refiner.job.once(f"{refiner.name}.swapped", fit_in_reverse)


def _dry_share(dry: np.ndarray, wet: np.ndarray, sample_rate: int) -> float:
    """Of the changing difference between the sides' log spectra, the share that is in the dry one:
    about 0 if the sides are right, and 1 if they are swapped."""
    size = 2 * round(_FRAME_SECONDS * sample_rate / 2)
    powers = [np.abs(fixed.frames_of(side, size)) ** 2 for side in (dry, wet)]
    powers = [power / (power.mean() + np.float32(1e-30)) for power in powers]
    is_loud = powers[0] * powers[1] > _LOUD_CELL**2
    heard = is_loud.any(0)
    is_loud, logs = is_loud[:, heard], [np.log(power[:, heard] + 1e-9) for power in powers]
    for axis in (0, 1, 0):  # What is fixed in time or flat in frequency is no moving notch.
        count = is_loud.sum(axis, keepdims=True) + 1e-9
        logs = [(x - (x * is_loud).sum(axis, keepdims=True) / count) * is_loud for x in logs]
    difference = logs[0] - logs[1]
    if np.sum(difference**2) <= (2 * _LEAST_MOVEMENT_NEPERS) ** 2 * is_loud.sum():
        return 0.0
    return float(np.sum(logs[0] * difference) / np.sum(difference**2))
