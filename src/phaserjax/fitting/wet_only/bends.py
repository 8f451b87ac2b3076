"""The evidence of a take that has only its wet side.

The complex log of a decaying sinusoid is a straight line in time. So for each partial,
Y(t − L)·Y(t + L)/Y(t)² is 1 whatever was played, but for the pedal, which makes it the same ratio
of its own gains. That ratio is the partial's *bend*. A new note breaks the rule, so the loss is
Cauchy's.
"""

from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy import ndimage

from phaserjax.arrays import Array, namespace
from phaserjax.engines import real_arithmetic
from phaserjax.fitting.seeking import evidence, partials
from phaserjax.fitting.seeking.space import Points

LAGS = (2, 4, 8, 16)  # In hops: 23 to 186 ms. A longer one mostly spans two notes.
USUAL_BEND = 0.05  # Of a string by itself: the scale of the loss.
_FAINT = 0.012  # Of the loudest partial. One that gets so faint has half the weight.
# A note starts in a frame whose bins rise by this much, and this many times what is usual.
_ONSET_NEPERS, _ONSET_FACTOR = 0.01, 3.0
_BANDS_AN_OCTAVE = 7
_FEWEST, _LEAST_TOP_HZ = 50, 3_000.0
_GROUPS_A_LAG = 16  # More than the octaves.
_SOFT_BEND = 0.15  # A correlation counts larger bends alike.


class Bends(NamedTuple):
    """Each array's last axis is the bends'.

    Attributes:
        seconds: The three moments, (3, bends).
        ratio: The complex bend.
        soft: It `softened`, less the mean of those of its lag and octave. Playing has such a mean,
            and a sweep that hardly moves the notches could pass for it.
    """

    hz: np.ndarray
    seconds: np.ndarray
    ratio: np.ndarray
    weight: np.ndarray
    soft: np.ndarray

    @classmethod
    def of(cls, y: np.ndarray, sample_rate: int) -> "Bends":
        found, rows = partials.of(y, sample_rate), []
        level, onsets = np.abs(found.spectra) + np.float32(1e-12), _onsets(found.spectra)
        for lag in LAGS:
            hops = lag * np.arange(3)[:, None]
            three = np.arange(max(len(level) - 2 * lag, 0)) + hops
            # A peak of the middle frame alone would more often be one that bends down.
            usual, power = np.cbrt(level[three].prod(0)), level[three] ** 2
            hz = (power * found.hz[three]).sum(0) / power.sum(0)
            frames, bins = partials.peaks(usual, hz, level.max())
            before, now, after = found.spectra[frames + hops, bins].astype(complex)
            weight = 1 / (1 + (_FAINT * level.max() / usual[frames, bins]) ** 2)
            weight /= 1 + ndimage.maximum_filter1d(onsets, 2 * lag + 3)[frames + lag] ** 2
            seconds, ratio = found.seconds[frames + hops], before * after / (now**2 + 1e-30)
            rows.append((hz[frames, bins], seconds, ratio, weight, ratio))
        return cls(*(np.concatenate(own, -1) for own in zip(*rows))).without(np.ones(1))

    def chosen(self, places: np.ndarray) -> "Bends":
        return Bends(*(own[..., places] for own in self))

    @property
    def is_enough(self) -> bool:
        """Whether both parts of its `split` have something to judge by."""
        return all(np.sum(own.hz < _LEAST_TOP_HZ) >= _FEWEST for own in self.split())

    def without(self, predicted: np.ndarray) -> "Bends":
        """What is left of them after a model that has these, such as one part of a board."""
        ratio = self.ratio / (predicted + 1e-30)
        groups = (self.lags() * _GROUPS_A_LAG + np.log2(self.hz)).astype(int)
        return self._replace(ratio=ratio, soft=_centred(softened(ratio), groups, self.weight))

    def split(self) -> tuple["Bends", "Bends"]:
        """Returns the bends to fit, and those held out: the partials in every third of many narrow
        bands. A stretch of time would not do, for a sweep cannot be followed across the gap."""
        is_held_out = (_BANDS_AN_OCTAVE * np.log2(self.hz)).astype(int) % 3 == 0
        return self.chosen(~is_held_out), self.chosen(is_held_out)

    def lags(self) -> np.ndarray:
        """Returns each bend's lag, in hops."""
        return np.rint((self.seconds[1] - self.seconds[0]) / partials.HOP_SECONDS)

    def points(self) -> Points:
        return Points(self.hz[None], self.seconds[None], np.zeros((1, 3, 0, 1, 1, len(self.hz))))


def _centred(values: np.ndarray, groups: np.ndarray, weight: np.ndarray) -> np.ndarray:
    real, imag, total = (np.bincount(groups, weight * x) for x in (values.real, values.imag, 1))
    return values - ((real + 1j * imag) / (total + 1e-30))[groups]


def _onsets(spectra: np.ndarray) -> np.ndarray:
    """How surely a note starts in each frame, where 1 is an even chance."""
    level = np.log(np.abs(spectra) + _FAINT / 3 * np.abs(spectra).max() + 1e-12)
    rise = np.r_[0, np.maximum(np.diff(level, axis=0), 0).mean(1)]
    return rise / (_ONSET_NEPERS + _ONSET_FACTOR * np.median(rise))


def away_from_one(ratio: Array) -> Array:
    """Like its log while it is near 1, and never larger than 2."""
    return (ratio - 1) * (2 / (namespace(ratio).sqrt(_squared(ratio) + 1e-20) + 1))


def ratio_of(before: Array, now: Array, after: Array) -> Array:
    """Returns the bend that follows from a model's gains at the three moments."""
    return before * after * (now * now).conj() * (1 / (_squared(now) ** 2 + 1e-20))


def misses(ratio: Array, predicted: Array) -> Array:
    return away_from_one(ratio * predicted.conj() * (1 / (_squared(predicted) + 1e-20)))


def residuals(ratio: Array, predicted: Array, scale: float = USUAL_BEND) -> Array:
    """Complex numbers whose squared sizes are each bend's loss."""
    off = misses(ratio, predicted)
    size, xp = _squared(off) / scale**2 + 1e-6, namespace(off)
    return off * (xp.sqrt(xp.log(1 + size) / size) / scale)


def losses(ratio: Array, predicted: Array, scale: float = USUAL_BEND) -> Array:
    return _squared(residuals(ratio, predicted, scale))


def softened(ratio: Array, scale: Array = _SOFT_BEND) -> Array:
    off = away_from_one(ratio)
    return off * (1 / namespace(off).sqrt(_squared(off) + scale**2))


def _moments(gains: Array) -> list[Array]:
    return [gains[:, 0, i] for i in range(3)]


def _squared(z: Array) -> Array:
    return z.real**2 + z.imag**2


class WetSide:
    """The search's evidence. A model that is a little wrong loses to no effect at all, and a
    descent would only turn its wet path down. So until the last generations the cost is from the
    correlation of its bends with those heard, and its levels stay as they are."""

    BANDS_HZ: ClassVar[evidence.Bands] = (500.0, 700.0, 1_000.0, 1_500.0, 2_500.0)
    COUNT: ClassVar = 768
    CORRELATED: ClassVar = 3

    def __init__(self, bends: Any) -> None:
        self._bends = bends

    def held_roles(self, age: int) -> tuple[str, ...]:
        return ("level", "tone", *["wave"] * (age < 2)) if age < self.CORRELATED else ()

    def drawn(self, age: int, rng: np.random.Generator) -> tuple[Points, Any]:
        bends, is_early = self._bends, age < self.CORRELATED
        own = bends.chosen(
            evidence.picked(bends.hz, bends.weight, self.BANDS_HZ[age], self.COUNT, rng)
        )
        soft = own.soft / (np.linalg.norm(own.soft) + 1e-30)
        return own.points(), (
            own.ratio.real,
            own.ratio.imag,
            soft.real,
            soft.imag,
            np.bool_(is_early),
        )

    def residuals(self, gains: jax.Array, data: Any) -> jax.Array:
        def exact(gains: Array, data: Any) -> Array:
            left = residuals(jax.lax.complex(*data[:2]), ratio_of(*_moments(gains)))
            return jnp.concatenate([left.real, left.imag], 1) / np.sqrt(self.COUNT)

        def correlated(gains: Array, data: Any) -> Array:
            soft = softened(ratio_of(*_moments(gains)))
            soft = jnp.concatenate([soft.real, soft.imag], 1)
            size = jnp.sqrt(jnp.sum(soft**2, 1, keepdims=True) + 1e-12)
            return jnp.concatenate(data[2:4]) - soft / size

        branches = map(real_arithmetic.rewritten, (correlated, exact))
        return jax.lax.cond(data[4], *branches, gains, data)

    def table(self, gains: jax.Array, data: Any) -> jax.Array:
        """A step of phase stands in for each lag."""

        def costs(gains: Array, data: Any) -> Array:
            now = gains[:, :, 0]
            ratio = ratio_of(jnp.roll(now, 1, 0), now, jnp.roll(now, -1, 0))
            soft = softened(ratio, jnp.sqrt(jnp.mean(_squared(away_from_one(ratio)))) / 2 + 1e-9)
            return -(soft.real * data[2] + soft.imag * data[3])

        return real_arithmetic.rewritten(costs)(gains, data)
