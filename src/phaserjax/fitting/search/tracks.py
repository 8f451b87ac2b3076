"""Paths through a table of costs, and the periods in them.

The cheapest path is found by dynamic programming: G. Forney, "The Viterbi algorithm", Proceedings
of the IEEE 61, 1973.
"""

import itertools

import numpy as np


def cheapest_paths(cost: np.ndarray, jump: float, leap: float = np.inf) -> np.ndarray:
    """Viterbi: (frames, tables, levels) to (frames, tables), at a cost of `jump` a level moved,
    and of `leap` at most for any one move."""
    ramp = (jump * np.arange(cost.shape[-1])).astype(cost.dtype)
    total = cost.copy()
    for before, here in itertools.pairwise(total):
        from_below = np.minimum.accumulate(before - ramp, axis=-1) + ramp
        from_above = np.minimum.accumulate((before + ramp)[:, ::-1], axis=-1)[:, ::-1] - ramp
        best = np.minimum(from_below, from_above)
        here += best if leap == np.inf else np.minimum(best, before.min(-1, keepdims=True) + leap)
    path = np.empty(cost.shape[:2], int)
    path[-1] = total[-1].argmin(-1)
    moves = np.minimum(np.abs(ramp - ramp[:, None]), cost.dtype.type(leap))
    for frame in reversed(range(len(cost) - 1)):
        path[frame] = (total[frame] + moves[path[frame + 1]]).argmin(-1)
    return path


def between_levels(cost: np.ndarray, path: np.ndarray) -> np.ndarray:
    """One table's path, moved to the foot of the parabola through each step's neighbours."""
    frames, inner = np.arange(len(path)), np.clip(path, 1, cost.shape[1] - 2)
    below, here, above = (cost[frames, inner + k] for k in (-1, 0, 1))
    curvature = below - 2 * here + above
    shift = (below - above) / (2 * np.where(curvature > 0, curvature, np.inf))
    return path + np.clip(shift, -0.5, 0.5)


def strongest_rates(
    track: np.ndarray, weight: np.ndarray, spacing: float, rates: tuple[float, float], count: int
) -> np.ndarray:
    """The rates at which a constant plus a sinusoid best fits an evenly sampled, weighted track."""
    size = 16 << len(track).bit_length()
    hz = np.arange(size // 2) / (size * spacing)
    bins = np.flatnonzero((hz >= rates[0]) & (hz <= rates[1]))
    weight = weight / weight.sum()
    window = np.fft.fft(weight, size)
    signal = np.fft.rfft(weight * (track - weight @ track), size)[bins]
    # The normal equations of the phasor, with its mean taken out.
    a, b = 1 - np.abs(window[bins]) ** 2, window[2 * bins] - window[bins] ** 2
    power = (a * np.abs(signal) ** 2 - (b.conj() * signal**2).real) / (a**2 - np.abs(b) ** 2 + 1e-9)
    padded = np.r_[-np.inf, power, -np.inf]
    peaks = np.flatnonzero((power >= padded[:-2]) & (power >= padded[2:]))
    return hz[bins[peaks[np.argsort(-power[peaks])[:count]]]]


def fold(values: np.ndarray, cycles: np.ndarray, bins: int) -> np.ndarray:
    """Adds up the rows of `values` by phase."""
    members = np.floor(cycles * bins).astype(int) % bins == np.arange(bins)[:, None]
    return members.astype(values.dtype) @ values
