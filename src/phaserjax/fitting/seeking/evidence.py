"""What a search is judged by, and the evidence of a take that has both sides."""

from collections.abc import Sequence
from typing import Any, ClassVar, Protocol

import jax
import jax.numpy as jnp
import numpy as np

from phaserjax.arrays import Array
from phaserjax.fitting.seeking import partials
from phaserjax.fitting.seeking.space import Points, Space
from phaserjax.fitting.take.clock import Take

_BANDS = 4  # In each of which the take's gain and phase are nearly free.
_TONE_STIFFNESS = 0.5  # A band's gain goes 1/(1 + this) of the way to its own best.
_PLAIN_WAVE_AGES = 2
_FAINT = 1 / 40  # Of the loudest partial. Those above it count alike.
_ONSET_SECONDS = 0.004  # A partial that is so far off its frame's middle has half the weight.

Bands = tuple[float, ...]


class Evidence(Protocol):
    """What a search measures its seeds against. Its `data` is a tuple of arrays, whose last axis is
    the points'.

    Attributes:
        BANDS_HZ: The top of the band in each generation. In the bass a delay's valley is
            milliseconds wide, so the search starts there.
    """

    BANDS_HZ: ClassVar[Bands]

    def held_roles(self, age: int) -> tuple[str, ...]:
        """Returns the roles of the numbers that take no steps in the generation of this number."""

    def drawn(self, age: int, rng: np.random.Generator) -> tuple[Points, Any]:
        """Some points in that generation's band, and their data. There are always as many."""

    def residuals(self, gains: jax.Array, data: Any) -> jax.Array:
        """Goes from `Space.gains` to real numbers whose squares add up to a cost: (vectors,
        any)."""

    def table(self, gains: jax.Array, data: Any) -> jax.Array:
        """Each point's cost at each phase of an LFO, (phases, channels, points), given the gains at
        those phases and at the points' middle moment."""


def picked(hz: np.ndarray, odds: np.ndarray, top_hz: float, count: int, rng: Any) -> np.ndarray:
    """Draws so many of the points under a frequency, from the lowest up. A take with too few there
    gives its lowest ones."""
    top_hz = max(top_hz, np.sort(hz)[min(count, len(hz)) - 1])
    odds = odds * (hz <= top_hz)
    # Systematic sampling, which repeats a point only if it must.
    steps = (np.arange(count) + rng.random()) / count * odds.sum()
    order = rng.permutation(len(hz))
    chosen = order[np.minimum(np.searchsorted(np.cumsum(odds[order]), steps), len(hz) - 1)]
    return chosen[np.argsort(hz[chosen])]


class BothSides:
    """Each partial of the dry side, through the frozen response, against the wet side's."""

    BANDS_HZ: ClassVar[Bands] = (200.0, 250.0, 350.0, 500.0, 700.0, 1_000.0, 1_600.0)
    COUNT: ClassVar = 512

    def __init__(self, takes: Sequence[Take], space: Space) -> None:
        """There is a take for each channel."""
        self._channels = [_of_channel(take, space) for take in takes]

    @property
    def is_empty(self) -> bool:
        return not all(len(odds) for odds, *_ in self._channels)

    def held_roles(self, age: int) -> tuple[str, ...]:
        return ("wave",) if age < _PLAIN_WAVE_AGES else ()

    def drawn(self, age: int, rng: np.random.Generator) -> tuple[Points, Any]:
        count, chosen = self.COUNT // len(self._channels), []
        for odds, *arrays in self._channels:
            places = picked(arrays[0], odds, self.BANDS_HZ[age], count, rng)
            chosen.append([own[..., places] for own in arrays])
        *where, dry, wet = map(np.array, zip(*chosen))
        dry, wet = (own / (np.linalg.norm(own) + 1e-30) for own in (dry, wet))
        return Points(*where), (dry.real, dry.imag, wet.real, wet.imag)

    def residuals(self, gains: jax.Array, data: Any) -> jax.Array:
        shape = len(data[0]), _BANDS, -1
        real, imag = (own.reshape(len(gains), *shape) for own in _heard(gains, data))
        wet_real, wet_imag = (own.reshape(shape) for own in data[2:])
        power = jnp.sum(real**2 + imag**2, -1, keepdims=True) + 1e-20
        along = jnp.sum(real * wet_real + imag * wet_imag, -1, keepdims=True)
        across = jnp.sum(real * wet_imag - imag * wet_real, -1, keepdims=True)
        whole = along.sum((1, 2), keepdims=True) / power.sum((1, 2), keepdims=True)
        gain = (along / power + _TONE_STIFFNESS * whole) / (1 + _TONE_STIFFNESS)
        turn = across / power / (1 + _TONE_STIFFNESS)
        left = wet_real - gain * real + turn * imag, wet_imag - gain * imag - turn * real
        return jnp.concatenate([own.reshape(len(gains), -1) for own in left], 1)

    def table(self, gains: jax.Array, data: Any) -> jax.Array:
        real, imag = _heard(gains, data)
        power, along = real**2 + imag**2, real * data[2] + imag * data[3]
        gain = jnp.sign(along.sum()) * jnp.sqrt(len(gains) / (power.sum() + 1e-20))
        return gain**2 * power - 2 * gain * along


def _heard(gains: jax.Array, data: Any) -> tuple[Array, Array]:
    """The real and imaginary parts of the dry side's partials, through the gains."""
    real, imag = gains[:, :, 0].real, gains[:, :, 0].imag
    return real * data[0] - imag * data[1], real * data[1] + imag * data[0]


def _of_channel(take: Take, space: Space) -> tuple[np.ndarray, ...]:
    """Each partial's odds of being drawn, its part of `Points`, and its two sides at one level."""
    valid, fs = take.valid(), take.sample_rate
    found = partials.of(take.dry * valid, fs)
    at = partials.peaks(np.abs(found.spectra), found.hz, np.abs(found.spectra).max())
    sides = found.spectra[at], partials.spectra(take.aligned() * valid, fs)[at]
    dry, wet = (side / (np.abs(side).max(initial=0) + 1e-30) for side in sides)
    level, late = np.sqrt((np.abs(dry) ** 2 + np.abs(wet) ** 2) / 2), found.late_seconds[at]
    odds = level**2 / (level**2 + _FAINT**2) / (1 + (late / _ONSET_SECONDS) ** 2)
    seconds = (found.seconds[at[0]] + late)[None]
    return odds, found.hz[at], seconds, space.levels(take.dry, seconds), dry / level, wet / level
