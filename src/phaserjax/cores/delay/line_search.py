"""Finds a moving delay with no hint.

What one fixed filter explains is taken out of the wet side, and the rest is correlated with the dry
side in short blocks, both whitened. The best path through that table is the track. A regression
along the track then gives the direct path, if there is one, and the feedback: the aligner may have
locked on to either path, so nothing is assumed of where the direct one lies.

A held note repeats, so a track fits nearly as well a whole period higher or lower. Of such lags,
the one nearest to zero is the likeliest, for the delay and for the direct path alike.
"""

import itertools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import soxr
from numpy.lib.stride_tricks import sliding_window_view

from phaserjax import limits
from phaserjax.arrays import Array
from phaserjax.fitting.search import fixed, tracks
from phaserjax.fitting.take.clock import Take

RATE_HZ = 11_025  # The search runs at this rate, and all lengths below are in its samples.
_BAND_HZ = (80, 4_500)
_REACH = 496  # 45 ms either way.
_BLOCK = 32  # 3 ms, in which even a fast, deep sweep stays in phase.
_FIXED_TAPS, _WHITENING_SIZE, _TILT_TAPS = 512, 256, 64
# The second table is made only if the first found a delay, and yet left much.
_DIRECT_TAPS, _GOOD_UNEXPLAINED, _NO_DELAY_UNEXPLAINED = 16, 0.015, 0.22
_FAINT_BLOCK = 0.1  # Of the mean power.
# Against the delayed path, a direct one this faint is none, and one this strong is certain. In
# between, both are tried; the one without comes first unless the other explains clearly more.
_LEAST_PATH, _CERTAIN_PATH, _PATH_UNEXPLAINED = 0.04, 0.25, 0.01
_LEAST_FEEDBACK = 0.15  # With no direct path, less than this cannot place the delay's zero.
_MOST_FEEDBACK = 0.9
_LEAST_LOOP = 2.0  # Any signal predicts itself over a shorter delay, feedback or none.
_FAR_HANDICAP = 0.3  # The share of its correlation that a lag at the end of the reach loses.
_ALIAS_SHARE = 0.7  # Of a track's correlation. Only a note that repeats has as much at another lag.
_LEAST_LEAP = 8  # In one step. No sweep is so fast, but for the edges of a square.
_LEAP_HANDICAP = 1.5  # On what a track that leaps leaves unexplained: it may only hop by periods.
_LEAST_PERIOD = 4  # A nearer lag is on the track's own peak.
_SHORTEST_QUANTILE = 0.02  # A track's shortest delay, its outliers aside.
_SAME_LAG = 1.5  # A direct path this near the aligner's lag is at it, and that is finer.


class Pooling(NamedTuple):
    """How the blocks are pooled before tracking. Scores are in standard deviations.

    Attributes:
        blocks, hop: How many are added up for each step of the track, and how many it moves on.
        jump, leap: The cost of moving one sample in a step, and the most that any move costs.
    """

    blocks: int
    hop: int
    jump: float
    leap: float


# Short pools jump by a pitch period of the note being played, and long ones smear a fast sweep.
POOLINGS = (
    Pooling(blocks=12, hop=4, jump=0.35, leap=30.0),
    Pooling(blocks=3, hop=1, jump=0.3, leap=30.0),
)


class Finding(NamedTuple):
    """A delay line that explains the wet side as dry·x + wet·w, w = (x + feedback·w) delayed.

    Attributes:
        unexplained: The share that it leaves unexplained.
        lag: Where the direct path is, or would be, against the take's clock.
        n, delay, weight: The track, with that lag taken out.
    """

    unexplained: float
    dry: float
    wet: float
    feedback: float
    lag: float
    n: np.ndarray
    delay: np.ndarray
    weight: np.ndarray


def find(take: Take) -> list[Finding]:
    """Returns a finding for each pooling and each polarity of the delayed path, the likeliest
    first."""
    valid = take.valid()
    dry, wet = (
        soxr.resample(
            side * valid / (side.std() + np.float32(1e-30)), take.sample_rate, RATE_HZ, "MQ"
        )
        for side in (take.dry, take.aligned())
    )
    ratio = float(take.aligned().std() / (take.dry.std() + 1e-30))
    tilt = fixed.tilt(dry, wet, _TILT_TAPS)
    tilted = fixed.apply(tilt, dry), fixed.apply(tilt, wet)

    def find_in(table: np.ndarray, loudness: np.ndarray) -> list[Finding]:
        paths = [path for pooling in POOLINGS for path in _track(table, loudness, pooling)]
        return [found for path in paths for found in _regress(*tilted, *path)]

    table, loudness = _correlate_blocks(dry, wet, _FIXED_TAPS)
    findings = find_in(table - table.mean(0), loudness)
    # A square wave rests at two delays, which look fixed. So take out the direct path alone.
    if _GOOD_UNEXPLAINED < min(found.unexplained for found in findings) < _NO_DELAY_UNEXPLAINED:
        findings += find_in(*_correlate_blocks(dry, wet, _DIRECT_TAPS))
    findings.sort(key=_implausibility)
    return [found._replace(dry=ratio * found.dry, wet=ratio * found.wet) for found in findings]


def _implausibility(found: Finding) -> float:
    handicap = _LEAP_HANDICAP if len(_leaps(found.delay)) else 1.0
    return handicap * found.unexplained / _likelihood(np.median(found.delay) + abs(found.lag))


def _correlate_blocks(dry: np.ndarray, wet: np.ndarray, taps: int) -> tuple[np.ndarray, np.ndarray]:
    """What a fixed filter leaves of the wet side, against the dry: (blocks, lags), and weights."""
    moving = wet - fixed.apply(fixed.best_filter(dry, wet, taps), dry)
    hz = np.fft.rfftfreq(_WHITENING_SIZE, 1 / RATE_HZ)
    band = (hz > _BAND_HZ[0]) & (hz < _BAND_HZ[1])
    x, y = (fixed.whiten(side, _WHITENING_SIZE, band) for side in (dry, moving))
    count, size = len(y) // _BLOCK, 2 * _REACH + _BLOCK
    context = sliding_window_view(np.pad(x, _REACH), size)[::_BLOCK][:count]
    blocks = y[: count * _BLOCK].reshape(count, _BLOCK)
    products = np.fft.irfft(np.fft.rfft(context) * np.fft.rfft(blocks, size).conj())
    table = products[:, 2 * _REACH :: -1]
    power = np.mean(dry[: count * _BLOCK].reshape(count, _BLOCK) ** 2, axis=1)
    return table, power / (power + _FAINT_BLOCK * power.mean() + 1e-30)


def _track(table: np.ndarray, loudness: np.ndarray, pooling: Pooling) -> Iterator[tuple]:
    """Yields, for each polarity, the best path: its samples, its lags and each point's weight."""
    size = min(pooling.blocks, len(table) // 2)
    taper = np.hanning(size + 2)[1:-1].astype(np.float32)
    scores = sum(
        w * table[i : len(table) - size + 1 + i : pooling.hop] for i, w in enumerate(taper)
    )
    scores = np.asarray(scores) / (np.std(scores) + np.float32(1e-30))
    cost = np.stack([-scores, scores], axis=1)
    paths = tracks.cheapest_paths(cost, pooling.jump, pooling.leap)
    centres = np.arange(len(scores)) * pooling.hop + size / 2
    for side, found in enumerate(paths.T):
        for path in [found, *_joined_up(-cost[:, side], found)]:
            strength = np.maximum(-cost[np.arange(len(path)), side, path], 0)
            lags = tracks.between_levels(cost[:, side], path) - _REACH
            weight = strength**2 * np.interp(centres, np.arange(len(loudness)), loudness) + 1e-9
            for move in _to_aliases(scores, path, weight):
                yield centres * _BLOCK, lags + move, weight


def _leaps(path: np.ndarray) -> np.ndarray:
    """The steps that a path has leapt to."""
    return np.flatnonzero(np.abs(np.diff(path)) > _LEAST_LEAP) + 1


def _joined_up(scores: np.ndarray, path: np.ndarray) -> list[np.ndarray]:
    """The path with its leaps undone, if it has any and may fit about as well without them."""
    joined, nearby = path.copy(), np.arange(-_LEAST_PERIOD, _LEAST_PERIOD + 1)[:, None]
    for first, stop in itertools.pairwise([*_leaps(path), len(path)]):
        moved = path[first:stop] - path[first] + joined[first - 1] + nearby
        moved = np.clip(moved, 0, scores.shape[1] - 1)
        joined[first:stop] = moved[scores[np.arange(first, stop), moved].sum(1).argmax()]
    own, other = (scores[np.arange(len(path)), lags].sum() for lags in (path, joined))
    return [joined] if len(_leaps(path)) and other > _ALIAS_SHARE**2 * own else []


def _to_aliases(scores: np.ndarray, path: np.ndarray, weight: np.ndarray) -> list[float]:
    """How far to move a whole path: to the delay at which it fits best, and to the shortest at
    which it fits about as well. It stays where it is if it fits at no delay from 0 up."""
    shortest = int(np.quantile(path, _SHORTEST_QUANTILE, weights=weight, method="inverted_cdf"))
    moves = np.arange(_REACH + 1) + _REACH - shortest
    places = np.clip(path[:, None] + moves, 0, scores.shape[1] - 1)
    sums = np.abs(np.take_along_axis(scores, places, 1).sum(0))
    own = abs(scores[np.arange(len(path)), path].sum())
    if sums.max() <= _ALIAS_SHARE * own:
        return [0.0]
    first = int(np.argmax(sums > _ALIAS_SHARE * sums.max()))
    peaks = np.unique([first + sums[first : first + _LEAST_PERIOD].argmax(), sums.argmax()])
    found = moves[0] + tracks.between_levels(-np.tile(sums, (len(peaks), 1)), peaks)
    return [move if abs(move) >= _LEAST_PERIOD else 0.0 for move in found.tolist()]


def _likelihood(lags: Array) -> Array:
    return 1 - _FAR_HANDICAP * np.minimum(np.abs(lags) / _REACH, 1)


def _regress(
    dry: np.ndarray, wet: np.ndarray, n: np.ndarray, delay: np.ndarray, weight: np.ndarray
) -> Iterator[Finding]:
    """Fits the paths' gains with a direct path, and without one if it is faint."""
    time = np.arange(len(dry))
    source = time - np.interp(time, n, delay)
    delayed = _read(dry, source)

    def finding(
        unexplained: float, direct: float, forward: float, feedback: float, lag: float
    ) -> Finding:
        feedback = float(np.clip(feedback, -_MOST_FEEDBACK, _MOST_FEEDBACK))
        track = n - lag, np.clip(delay - lag, 0, limits.DELAY_MS * RATE_HZ / 1_000), weight
        return Finding(unexplained, direct, forward + feedback * direct, feedback, lag, *track)

    def fed_back(lag: float) -> np.ndarray:
        return _read(wet, source + lag) * (time - source - lag > _LEAST_LOOP)

    left = wet - (wet @ delayed) / (delayed @ delayed + 1e-30) * delayed
    shortest = float(np.quantile(delay, _SHORTEST_QUANTILE, weights=weight, method="inverted_cdf"))

    # A direct path comes no later than the shortest delay.
    lag = _strongest_lag(fixed.correlate(dry, left, _REACH)[: _REACH + max(round(shortest), 0) + 2])
    lag = 0.0 if abs(lag) < _SAME_LAG else lag
    columns = [_read(dry, time - lag), delayed, fed_back(lag)]
    (direct, forward, feedback), unexplained = _least_squares(columns, wet)
    if abs(direct) > _LEAST_PATH * abs(forward):
        yield finding(unexplained, direct, forward, feedback, lag)
    if abs(direct) < _CERTAIN_PATH * abs(forward) or not direct:
        # With none, only the feedback tells the true delay from the latency.
        returned = np.bincount(
            np.clip(np.rint(source).astype(int), 0, len(dry) - 1), left, len(dry)
        )
        lag = _strongest_lag(
            fixed.correlate(returned, wet, _REACH)[: _REACH + max(round(shortest), 0) - 1]
        )
        (forward, feedback), unexplained = _least_squares([delayed, fed_back(lag)], wet)
        if abs(feedback) < _LEAST_FEEDBACK:
            (forward,), unexplained = _least_squares([delayed], wet)
            lag, feedback = shortest - _BLOCK, 0.0
        yield finding(
            max(unexplained - _PATH_UNEXPLAINED, unexplained / 2), 0.0, forward, feedback, lag
        )


def _strongest_lag(correlation: np.ndarray) -> float:
    """Returns the strongest lag of a correlation whose first lag is −`_REACH`."""
    size = -np.abs(correlation[None])
    likeliest = (size * _likelihood(np.arange(len(correlation)) - _REACH)).argmin(1)
    return float(tracks.between_levels(size, likeliest)[0]) - _REACH


def _least_squares(columns: list[np.ndarray], target: np.ndarray) -> tuple[list[float], float]:
    """The weights, and the share of the target that is left."""
    basis = np.array(columns, float)
    moments = basis @ target
    weights = np.linalg.lstsq(basis @ basis.T, moments)[0]
    return weights.tolist(), float(1 - weights @ moments / (target @ target + 1e-30))


def _read(x: np.ndarray, place: np.ndarray) -> np.ndarray:
    return np.interp(place, np.arange(len(x)), x, left=0, right=0)
