"""Tells whether the dry and wet sides were given the wrong way round.

A pedal's inverse is often a pedal of the same kind, so a fit may be exact either way. But only one
side has notches that move: the one that went through the pedal.
"""

import numpy as np

from phaserjax.fitting.outcome.verdict import POOR_ESR
from phaserjax.fitting.propose import starts
from phaserjax.fitting.refine.candidate import Candidate
from phaserjax.fitting.refine.refiner import Refiner
from phaserjax.fitting.search import fixed
from phaserjax.fitting.select.ledger import Ledger
from phaserjax.fitting.select.penalties import ERROR_FLOOR
from phaserjax.fitting.take.clock import Clock, Take

_FRAME_SECONDS = 0.046
_LOUD_CELL = 1e-3  # Of the mean power: fainter cells of the spectrogram are noise.
_LEAST_MOVEMENT_NEPERS = 0.25  # A tremolo has none across frequency, and cannot be told.
_DRY_SIDES_SHARE = 0.72  # A vibrato moves both sides' partials against each other, and gives 0.5.
_SHARE_IF_POOR = 0.6  # A comb is too fine for these frames, and gives less even when swapped.
# The reverse fit must be far better than a poor one, and no worse than a good one.
_FACTOR_IF_POOR, _FACTOR = 0.3, 2.0
_REVERSE_RENDERS = 1_500  # Enough for the likeliest guess or two.


def is_swapped(best: Candidate) -> bool:
    refiner, is_poor = best.refiner, best.estimate.steady_esr > POOR_ESR or best.estimate.is_free
    if not (is_poor or best.estimate.core.SHOWS_IN_FRAMES):
        return False  # A fast delay moves the partials too, and the spectra cannot tell that apart.
    part = refiner.take._replace(clock=best.estimate.clock).part(*refiner.span)
    valid, wet = part.valid(), part.aligned()
    least_share = _SHARE_IF_POOR if is_poor else _DRY_SIDES_SHARE
    if (
        refiner.job.should_stop()
        or _dry_share(part.dry * valid, wet * valid, part.sample_rate) < least_share
    ):
        return False

    def fit_in_reverse() -> bool:
        take = Take(wet, part.dry, valid, valid, part.sample_rate, Clock())
        job, ledger = refiner.job.unrecorded(), Ledger(_REVERSE_RENDERS)
        reverse = starts.best_start(Refiner(take, (0, len(wet)), refiner.cfg, job, ledger))
        factor = _FACTOR_IF_POOR if is_poor else _FACTOR
        return bool(reverse.expected_error < factor * best.expected_error + 5 * ERROR_FLOOR)

    return refiner.job.once("swapped", fit_in_reverse)


def _dry_share(dry: np.ndarray, wet: np.ndarray, sample_rate: int) -> float:
    """Returns, of the changing difference between the sides' log spectra, the share that is in the
    dry one: about 0 if the sides are right, and 1 if they are swapped."""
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
