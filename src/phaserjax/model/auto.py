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
    triangle = 2 * xp.abs(turn) - 1
    terms = _recurrence(xp.ones_like(turn), triangle, triangle, 1 + DEGREE)
    angle = np.pi * turn
    terms += _recurrence(xp.zeros_like(turn), xp.sin(angle), xp.cos(angle), 1 + SINES)[1:]
    return xp.stack(terms, axis=-1)


def break_hz(params: Params, cycles: Array) -> Array:
    xp = namespace(params, cycles)
    return xp.exp(xp.clip((sweep_basis(params.skew, cycles) * params.shape).sum(-1), 0, 12))


def network(params: Params) -> Network:
    """The loop filter is scaled smoothly so that its peak never passes `limits.FEEDBACK`."""
    xp = namespace(params)
    pre, wet, loop, post = (Filter(*xp.exp(row[:2]), *row[2:]) for row in params.filters)
    excess = xp.minimum(filters.peak_gain(loop) / limits.FEEDBACK, 1e9)
    over = xp.maximum(excess, 1)
    feedback = ((excess / over) ** 32 + (1 / over) ** 32) ** (-1 / 32) / over
    return Network(pre, wet, loop, post, params.dry, 1.0, feedback, xp.maximum(params.delay, 0))


def to_phaser(
    params: Params, stages: int, rate_hz: float, phase: float, sample_rate: int
) -> phaser.Phaser:
    log_ratios = params.log_ratios[:stages]
    cycles = np.arange(phaser.SWEEP_POINTS) / phaser.SWEEP_POINTS
    return phaser.from_network(
        network(params),
        sample_rate=sample_rate,
        rate_hz=rate_hz,
        phase=phase % 1,
        sweep_hz=break_hz(params, cycles) * np.exp(log_ratios.mean()),
        stage_ratios=np.exp(log_ratios - log_ratios.mean()),
    )


def _recurrence(first: Array, second: Array, x: Array, count: int) -> list[Array]:
    terms = [first, second]
    while len(terms) < count:
        terms.append(2 * x * terms[-1] - terms[-2])
    return terms
