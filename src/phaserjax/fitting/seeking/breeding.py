"""New seeds: drawn from the ranges, or crossed from the best of a generation."""

import numpy as np

from phaserjax.fitting.seeking.space import Space

_BOLD_SHARE, _TIMID_REACH = 0.15, 0.1  # So many seeds draw everything. The rest go only so far.
_INVERTED_SHARE, _EARLY_SHARE = 0.3, 0.1  # Of the seeds, with a level's sign or the lag changed.
_FROM_FIRST, _FROM_SECOND = 0.6, 0.2  # Of a cross's numbers. The rest are new.
_OWN_JITTER, _COMMON_JITTER = 0.04, 0.1  # Of a range: for each place, and for all of a seed's.


def has_role(space: Space, role: str) -> np.ndarray:
    """Says of each number of a vector whether it has this role."""
    own = np.array([number.role == role for number in space.numbers], bool)
    return np.pad(own, (0, len(space.given) - len(own)))


def drawn(space: Space, count: int, rng: np.random.Generator) -> np.ndarray:
    """Seeds whose LFOs stand still, half-way up."""
    seeds, names = np.tile(space.given, (count, 1)), [own.name for own in space.numbers]
    reach = np.where(rng.random(count) < _BOLD_SHARE, 1.0, _TIMID_REACH)
    usual_count = rng.beta(2, 3, count)  # Most circuits have one count, of four or six stages.
    for i, number in enumerate(space.numbers):
        anywhere = rng.random(count)
        if number.role == "level" and number.low < 0:
            seeds[rng.random(count) < _INVERTED_SHARE, i] = number.share(-number.given)
        if number.role in ("level", "tone"):
            seeds[:, i] += reach * (anywhere - seeds[:, i])
        elif number.other_end in names:  # Most sweeps cover a small part of the range.
            low = seeds[:, names.index(number.other_end)]
            seeds[:, i] = low + rng.random(count) * (anywhere - low)
        elif number.role == "count":
            seeds[:, i] = np.where(reach < 1, usual_count, anywhere)
        elif number.role == "place":
            seeds[:, i] = anywhere
    is_early = rng.random(count) < _EARLY_SHARE
    seeds[:, space.lag] = is_early * space.low[space.lag] * rng.random(count) ** 2
    seeds[:, space.lag + 1 :] = np.tile([0, 0.25], len(space.rates_hz))
    return seeds


def bred(
    space: Space, ranked: np.ndarray, rng: np.random.Generator, count: int, safe: int
) -> np.ndarray:
    """The best `safe` seeds as they are, and then crosses of the best with each other and with new
    seeds, up to `count`. So a part that one seed has right can spread."""
    children = count - safe
    first, second = (ranked[rng.integers(max(count // 4, 1), size=children)] for _ in range(2))
    new = drawn(space, children, rng)
    new[:, space.lag :] = first[:, space.lag :]
    draw = rng.random(first.shape)
    crosses = np.select(
        [draw < _FROM_FIRST, draw < _FROM_FIRST + _FROM_SECOND], [first, second], new
    )
    common = _COMMON_JITTER * rng.normal(size=(children, 1)) * rng.integers(2, size=(children, 1))
    jitter = has_role(space, "place") * (_OWN_JITTER * rng.normal(size=first.shape) + common)
    return np.r_[ranked[:safe], np.clip(crosses + jitter, space.low, space.high)]
