"""The tables that `following` takes, for a delay line and for all-pass stages: what each block of
time's bends gain from a circuit, at each value of its control and each slope."""

import functools
import itertools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from phaserjax.fitting.seeking import evidence, partials
from phaserjax.fitting.wet_only import bends as bending
from phaserjax.fitting.wet_only.bends import Bends
from phaserjax.fitting.wet_only.following import Table

# A block's length and the longest lag that is used with it, in hops: for a slow sweep and a faster.
_SCALES = ((8, 8), (4, 4))
_TOP_HZ = 3_000.0
# Just beside 1, a wet path's level decides which way the phase turns at each notch.
_LEVELS, _FEEDBACKS, _PAIRS = (0.85, 1.2, -0.85, -1.2), (0.0, 0.5, -0.5), range(1, 7)

# At a shorter delay, all the partials bend alike, as they do at a new note.
_SHORTEST_MS, _STEP_MS, _LONGEST_MS, _DELAY_SLOPES = 0.4, 0.05, 30.0, 24
_AGREEMENT, _FAINT_LEVEL = 0.12, 0.6  # About how much of such a path's bend is heard, at its level.
_TURN = 32  # Points in one turn of a partial's phase.

_LOWEST_HZ, _STEPS_AN_OCTAVE, _BREAK_STEPS, _BREAK_SLOPES = 60.0, 10, 72, 8
_FINE = 4  # Points of a curve for each step.

_BENDS_A_HOP = 10
_TOLERANCE = 0.15  # The scale of the loss. It is wider than a fit's, for the numbers are rough.


class Mix(NamedTuple):
    """The wet path's level over the dry one's, its feedback, and its pairs of any stages."""

    level: float = 0.85
    feedback: float = 0.0
    pairs: float = 2.0


def delay_ms(steps: float) -> float:
    return min(_SHORTEST_MS + _STEP_MS * steps, _LONGEST_MS)


def break_hz(steps: float) -> float:
    return _LOWEST_HZ * 2 ** (min(steps, _BREAK_STEPS) / _STEPS_AN_OCTAVE)


def of_line(bends: Bends, seconds: float) -> Iterator[Table]:
    """A comb repeats with each turn of a partial's phase along the line. So each bend's gain is
    worked out for one turn, and read from there for every delay."""
    delays_ms = np.arange(_SHORTEST_MS, _LONGEST_MS, _STEP_MS)
    slopes, turn = np.arange(-_DELAY_SLOPES, _DELAY_SLOPES + 1), np.arange(_TURN)[:, None]
    mixes = [*map(Mix, _LEVELS), *(Mix(feedback=own) for own in _FEEDBACKS[1:])]
    real, imag = _combs(tuple(mixes))
    for hops, longest_lag in _SCALES:
        block_seconds = hops * partials.HOP_SECONDS
        blocks = _in_blocks(bends, seconds, hops, longest_lag)
        scores = np.zeros((len(blocks), len(delays_ms), len(slopes), len(mixes)), np.float32)
        for i, (own, weight) in enumerate(blocks):
            off = bending.away_from_one(own.ratio).astype(np.complex64)[:, None, None, None]
            per_ms, (before, now, _) = 1e-3 * _TURN * own.hz[:, None], own.seconds / block_seconds
            moved, late = (
                np.rint(per_ms * _STEP_MS * slopes * time[:, None]).astype(int)[:, None]
                for time in (now - before, now - i - 0.5)
            )
            at = moved % _TURN * _TURN + (turn + late) % _TURN
            left = (real.take(at, 0) - off.real) ** 2 + (imag.take(at, 0) - off.imag) ** 2
            gains = np.log((_TOLERANCE**2 + np.abs(off) ** 2) / (_TOLERANCE**2 + left))
            for gain, places in zip(gains, np.rint(per_ms * delays_ms).astype(int) % _TURN):
                scores[i] += gain[places]
            scores[i] *= weight
        for mix, table in zip(mixes, scores.transpose(3, 0, 2, 1)):
            yield Table(np.ascontiguousarray(table), mix, block_seconds)


def of_line_by_likeness(bends: Bends, seconds: float) -> Iterator[Table]:
    """A faint or a very slow comb gains too little for its rough numbers. But a path beside the dry
    one adds about exp(−jω·delay) to the log of the gain, so a block's correlation with that is a
    cepstrum, which all of its bends can go into."""
    hops, longest_lag = _SCALES[0]
    delays_ms = np.arange(_SHORTEST_MS, _LONGEST_MS, _STEP_MS, dtype=np.float32)
    block_seconds = hops * partials.HOP_SECONDS
    slopes = np.arange(-_DELAY_SLOPES, _DELAY_SLOPES + 1)[:, None] * (_STEP_MS / block_seconds)
    used = bends.chosen((bends.lags() <= longest_lag) & (bends.hz < _TOP_HZ))
    blocks, count = used.seconds[1] // block_seconds, int(seconds / block_seconds)
    match = np.zeros((count, len(slopes), len(delays_ms)), np.float32)
    effort = np.zeros((count, len(slopes), 1), np.float32)
    for i in range(count):
        own = used.chosen(np.flatnonzero(blocks == i))
        # Fuller blocks count for more, but not in proportion, for their bends are alike.
        weight = own.weight / np.sqrt(own.weight.sum() * used.weight.sum() / count + 1e-9)
        radians, (before, now, _) = 2e-3 * np.pi * own.hz, own.seconds
        size = 2 * np.cos(slopes * radians * (now - before)) - 2
        size /= np.hypot(size, 0.5)
        early = np.exp(-1j * slopes * radians * (now - (i + 0.5) * block_seconds))
        left = np.complex64(size * early * weight * own.soft.conj())
        angles = radians.astype(np.float32)[:, None] * delays_ms
        match[i] = np.c_[left.real, left.imag] @ np.r_[np.cos(angles), np.sin(angles)]
        effort[i, :, 0] = size**2 @ weight
    for sign in 1, -1:
        yield Table(2 * sign * match - _AGREEMENT * effort, Mix(sign * _FAINT_LEVEL), block_seconds)


def of_stages(bends: Bends, seconds: float, pairs: range = _PAIRS) -> Iterator[Table]:
    mixes = itertools.starmap(Mix, itertools.product(_LEVELS, _FEEDBACKS, map(float, pairs)))
    # Feedback makes up for the level, so with it only the sign is tried.
    tried = [own for own in mixes if not own.feedback or abs(own.level) < 1]
    for hops, longest_lag in _SCALES:
        blocks, weights = zip(*_in_blocks(bends, seconds, hops, longest_lag))
        lags = [np.searchsorted(bending.LAGS, own.lags()) for own in blocks]
        octaves = np.log2(_TOP_HZ / np.array([own.hz for own in blocks]))
        points = np.rint(_FINE * _STEPS_AN_OCTAVE * octaves).astype(int)
        off = np.array([bending.away_from_one(own.ratio) for own in blocks], np.complex64)
        off = off[..., None, None]
        without = np.log(_TOLERANCE**2 + np.abs(off) ** 2).sum(1)
        for mix in tried:
            curves, scores = _curves(mix, hops), []
            for i, weight in enumerate(weights):
                left = (curves[0, lags[i], :, points[i]] - off[i].real) ** 2 + _TOLERANCE**2
                left += (curves[1, lags[i], :, points[i]] - off[i].imag) ** 2
                losses = np.log(left.reshape(8, -1, *left.shape[1:]).prod(0)).sum(0)
                scores.append(weight * (without[i] - losses))
            yield Table(np.array(scores), mix, hops * partials.HOP_SECONDS)


def _in_blocks(
    bends: Bends, seconds: float, hops: int, longest_lag: int
) -> list[tuple[Bends, float]]:
    """Returns as many bends of each block, and what each of those weighs."""
    own = bends.chosen((bends.lags() <= longest_lag) & (bends.hz < _TOP_HZ))
    blocks, count = own.seconds[1] // (hops * partials.HOP_SECONDS), _BENDS_A_HOP * hops
    found, rng = [], np.random.default_rng(0)
    for i in range(int(seconds / (hops * partials.HOP_SECONDS))):
        here = own.chosen(np.flatnonzero(blocks == i))
        weight, here = (
            min(float(here.weight.sum()) / count, 1) / count,
            here if here.hz.size else own,
        )
        places = evidence.picked(here.hz, here.weight * here.lags(), _TOP_HZ, count, rng)
        found.append((here.chosen(places), weight))
    return found


def _off(cores: np.ndarray, mix: Mix) -> np.ndarray:
    """The two parts of `away_from_one`, given a core's gains at the three moments."""
    gains = 1 + mix.level * cores / (1 - mix.feedback * cores)
    off = bending.away_from_one(bending.ratio_of(*gains))
    return np.array([off.real, off.imag], np.float32)


@functools.cache
def _combs(mixes: tuple[Mix, ...]) -> np.ndarray:
    """`_off` by how far the phase moves in a lag, and then where it is: (2, turn², mixes)."""
    moved, now = np.divmod(np.arange(_TURN**2), _TURN)
    cores = np.exp(-2j * np.pi / _TURN * np.array([now - moved, now, now + moved]))
    return np.stack([_off(cores, mix) for mix in mixes], -1)


@functools.cache
def _curves(mix: Mix, hops: int) -> np.ndarray:
    """A phaser's `_off`: (2, lags, slopes, first points, steps). It
    depends only on the break frequency over the partial's, so each row is a view of one curve."""
    span = np.log2(_TOP_HZ / partials.BAND_HZ[0]) * _STEPS_AN_OCTAVE + _BREAK_STEPS + 1
    steps = np.arange(_FINE * span) / _FINE
    slopes = np.arange(-_BREAK_SLOPES, _BREAK_SLOPES + 1) / hops
    moves = np.multiply.outer([-1, 0, 1], np.outer([n for n in bending.LAGS if n <= hops], slopes))
    ratios = _LOWEST_HZ / _TOP_HZ * 2 ** ((steps + moves[..., None]) / _STEPS_AN_OCTAVE)
    off = _off(np.exp(-4j * mix.pairs * np.arctan(1 / ratios)), mix)
    return sliding_window_view(off, _FINE * _BREAK_STEPS, -1)[..., ::_FINE]
