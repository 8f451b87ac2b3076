"""The auto recipe's parameters, and their meaning in physical units. Any values are stable."""

from typing import NamedTuple

import numpy as np

from phaserjax import limits
from phaserjax.arrays import Array, namespace
from phaserjax.model import filters, phaser
from phaserjax.model.filters import Filter
from phaserjax.model.network import Network

DEGREE = 10
SINES = 4
# How fast each column of `sweep_basis` varies.
ORDERS = np.r_[np.arange(1 + DEGREE), 2 * np.arange(1, 1 + SINES)]
_FILTER_HZ = (100.0, 1_000.0, 300.0, 4_000.0)  # Where pre, wet, loop and post start.


class Params(NamedTuple):
    """
    Attributes:
        skew: The share of a cycle in which the sweep rises.
        shape: The weights of `sweep_basis` that give log break frequency.
        filters: For pre, wet, loop and post: log frequency, log damping, low, band and high gains.
            The wet filter's gains are the wet level, and the loop filter's are the feedback.
        dry: The dry path's gain.
        delay: The loop's delay in samples.
        log_ratios: Each stage's break frequency over the sweep's. Those beyond the count are idle.
    """

    skew: Array
    shape: Array
    filters: Array
    dry: Array
    delay: Array
    log_ratios: Array


def flat(dry: float, wet: float, feedback: float, delay: float) -> Params:
    """A circuit with flat filters and no sweep yet."""
    gains = (1.0, wet, feedback, 1.0)
    table = np.array([[np.log(hz), 0.0, g, g, g] for hz, g in zip(_FILTER_HZ, gains)])
    return Params(0.5, np.zeros(1 + DEGREE + SINES), table, dry, delay, np.zeros(limits.STAGES[1]))


def sweep_basis(skew: Array, cycles: Array) -> Array:
    """Chebyshev polynomials of a skewed triangle, then sines that let its rise and fall differ."""
    xp = namespace(skew, cycles)
    within = cycles - xp.floor(cycles)
    turn = xp.where(within < skew, within / skew, (within - 1) / (1 - skew))  # ±1 at the top.
    angle = xp.arccos((2 * xp.abs(turn) - 1) * (1 - 1e-6))  # Its derivative is infinite at ±1.
    polynomials = xp.cos(angle[..., None] * np.arange(1 + DEGREE, dtype=angle.dtype))
    return xp.concatenate(
        [
            polynomials,
            xp.sin(turn[..., None] * (np.pi * np.arange(1, 1 + SINES, dtype=turn.dtype))),
        ],
        -1,
    )


def nearest_sweep(log_hz: np.ndarray, weight: np.ndarray) -> tuple[float, float, np.ndarray]:
    """The skew, phase and cubic shape that best match a sweep given in equal bins of one cycle."""
    phases, skews = (
        x.ravel() for x in np.meshgrid(np.arange(48) / 48, [0.5, 0.35, 0.65, 0.2, 0.8])
    )
    cycles = phases[:, None] + (np.arange(len(log_hz)) + 0.5) / len(log_hz)
    basis = sweep_basis(skews[:, None], cycles)[..., :4]
    weighted = basis.mT * weight / weight.sum()
    ridge, moments = np.diag([1e-9, 1e-3, 0.02, 0.05]), weighted @ log_hz
    shapes = np.linalg.solve(weighted @ basis + ridge, moments[..., None])[..., 0]
    best = np.argmax(np.sum(shapes * moments, 1) - 0.02 * (skews - 0.5) ** 2 - (shapes[:, 1] < 0))
    return skews[best], phases[best], np.pad(shapes[best], (0, len(ORDERS) - 4))


def network(params: Params) -> Network:
    """The loop filter is scaled smoothly so that its peak never passes `limits.FEEDBACK`.

    The parameters may have a trailing batch axis.
    """
    pre, wet, loop, post = (Filter(*np.exp(row[:2]), *row[2:]) for row in params.filters)
    excess = np.minimum(filters.peak_gain(loop) / limits.FEEDBACK, 1e6)
    feedback = (1 + excess**32) ** (-1 / 32)
    return Network(pre, wet, loop, post, params.dry, 1.0, feedback, params.delay)


def to_phaser(
    params: Params, stages: int, rate_hz: float, phase: float, sample_rate: int
) -> phaser.Phaser:
    log_ratios = params.log_ratios[:stages]
    cycles = np.arange(phaser.SWEEP_POINTS) / phaser.SWEEP_POINTS
    log_hz = sweep_basis(params.skew, cycles) @ params.shape + log_ratios.mean()
    return phaser.from_network(
        network(params),
        sample_rate=sample_rate,
        rate_hz=rate_hz,
        phase=phase % 1,
        sweep_hz=np.exp(np.clip(log_hz, 0, 13)),
        stage_ratios=np.exp(log_ratios - log_ratios.mean()),
    )
