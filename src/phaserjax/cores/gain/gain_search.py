"""Finds a tremolo with no hint. Its track is the wet side's gain, moment by moment."""

import functools
from collections.abc import Iterator

import numpy as np

from phaserjax.cores.gain import carrier
from phaserjax.cores.gain.gain_fit import GainFit
from phaserjax.cores.gain.tremolo import MOST_LEAN, Tremolo
from phaserjax.fitting.refine.candidate import Candidate
from phaserjax.fitting.refine.refiner import Refiner
from phaserjax.fitting.refine.strategy import Guess, Search, Strategy
from phaserjax.fitting.search import fixed
from phaserjax.fitting.select.selection import Move
from phaserjax.fitting.sources.source import Track
from phaserjax.model.parameters import NetworkParams

_BLOCK_SECONDS = 0.003
_FILTER_SECONDS = 0.006  # Long enough for a pedal's tone, and too short to pass for an echo.
_FAINT_BLOCK = 0.02  # Of the mean power. A block this loud has half the weight of a loud one.
_PLAINLY_A_TREMOLO = 0.01  # With less unexplained, the level is neither fast nor negative.
_FIRST_DRIVE = 0.3  # A tube's first gain, for a signal whose standard deviation is 1.
_TOLERANCE = 0.05  # Of the mean level.


def search(refiner: Refiner) -> Search:
    refiner = refiner.narrowed()
    plain = _search_levels(refiner)
    if plain.unexplained < _PLAINLY_A_TREMOLO:
        return plain
    return min(plain, carrier.search(refiner), key=lambda found: found.unexplained)


def _search_levels(refiner: Refiner) -> Search:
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
    unexplained = np.sum((wet - np.repeat(level, block) * toned) ** 2) / np.sum(wet**2)
    level /= np.sqrt(np.average(level**2, weights=weight)) + 1e-30
    track = Track(
        refiner.span[0] + block * (np.arange(len(level)) + 0.5), level, weight, _TOLERANCE
    )
    network = NetworkParams.flat(dry=0.0, wet=1.0, feedback=0.0, delay=0.0)
    return Search(
        refiner,
        float(unexplained),
        [Guess("gain", GainFit(), network, gain, refiner.take.clock, track)],
    )


def _measure(dry: np.ndarray, wet: np.ndarray, block: int) -> tuple[np.ndarray, np.ndarray]:
    """Each block's gain, and its weight."""
    dry, wet = dry.reshape(-1, block), wet.reshape(-1, block)
    power = np.einsum("bn,bn->b", dry, dry)
    faint = _FAINT_BLOCK * power.mean() + np.float32(1e-30)
    level = np.einsum("bn,bn->b", dry, wet) / (power + 1e-3 * faint)
    return np.maximum(level, 0), power / (power + faint) + 1e-9


def propose(candidate: Candidate) -> Iterator[Move]:
    core = candidate.estimate.core
    if isinstance(core, GainFit) and core.tube is None:
        yield candidate.diagnostic(
            "the stage's harmonics", functools.partial(_tube, candidate), ["tube"]
        )


def _tube(candidate: Candidate) -> Iterator[Move]:
    """To first order a tube adds level·(−lean·gain·x² − gain²·x³/3), so the residual is regressed
    on those terms."""
    outcome = candidate.descent.outcome
    size, is_scored = outcome.dry.std() + 1e-30, outcome.residual.ravel() != 0
    x, y = np.tanh(_FIRST_DRIVE * outcome.dry.ravel() / size), outcome.output.ravel() * is_scored
    level = np.repeat(outcome.position[:, :-1].ravel(), Tremolo.CONTROL_SAMPLES)
    basis = np.array([-x * y, -x * y * level, x * x * y, y], float)
    moments, residual = basis @ -outcome.residual.ravel(), outcome.residual.astype(float)
    weights = np.linalg.lstsq(basis @ basis.T, moments)[0]
    lean = np.clip(weights[:2], -MOST_LEAN, MOST_LEAN)
    start = candidate.estimate.with_core(tube=np.r_[np.log(_FIRST_DRIVE / size), lean, 0.0])
    share = weights @ moments / (np.sum(residual**2) + 1e-300)
    yield candidate.propose("a saturating stage", start, candidate.bound_from(share))


STRATEGY = Strategy(search, propose)
