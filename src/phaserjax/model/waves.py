"""The shape of an LFO's cycle, as a fit or a Flax module moves it.

A skewed triangle, squared off if need be, goes through a Chebyshev polynomial. Sines on top let
its rise and its fall differ.
"""

from typing import NamedTuple

import numpy as np
from numpy.polynomial import chebyshev

from phaserjax.arrays import Array, namespace

DEGREE = 10
SINES = 4
ORDERS = np.r_[np.arange(1 + DEGREE), 2 * np.arange(1, 1 + SINES)]  # How fast each term varies.
SKEW = (0.02, 0.98)
_DELTA = 1e-7

# `nearest` tries this grid with a cubic, whose higher terms are held back.
_PHASES = np.arange(48) / 48
_SKEWS = (0.5, 0.35, 0.65, 0.2, 0.8)
_RIDGE = (1e-9, 1e-3, 0.02, 0.05)
_SKEW_PRICE = 0.02


class Wave(NamedTuple):
    """
    Attributes:
        skew: The share of a cycle in which it rises.
        shape: The weight of each term of `basis`.
        sharpness: How steep a square wave's edges are, against the triangle's; 0 for no square.
        duty: Where on the triangle, from −1 to 1, those edges come.
    """

    skew: Array
    shape: Array
    sharpness: float = 0.0
    duty: float = 0.0

    def at(self, cycles: Array) -> Array:
        return self.basis(cycles) @ namespace(cycles, self.shape).float32(self.shape)

    def basis(self, cycles: Array) -> Array:
        """The terms, along a new last axis."""
        xp, turn = namespace(self.skew, cycles), self._turn(cycles)
        height = self._square(2 * xp.abs(turn) - 1).astype(np.float32)
        angle = xp.arccos(height * (1 - 1e-6))  # Its derivative is infinite at ±1.
        polynomials = xp.cos(angle[..., None] * np.arange(1 + DEGREE, dtype=np.float32))
        harmonics = np.pi * np.arange(1, 1 + SINES, dtype=np.float32)
        sines = xp.sin(turn.astype(np.float32)[..., None] * harmonics)
        return xp.concatenate([polynomials, sines], -1)

    def slopes(self, cycles: np.ndarray) -> dict[str, np.ndarray]:
        """The derivatives of `at` by `cycles`, `skew`, and for a square `duty` and log sharpness."""
        turn = self._turn(cycles)
        triangle = 2 * np.abs(turn) - 1
        height, slopes = self._square(triangle), {}
        by_height = chebyshev.chebval(height, chebyshev.chebder(self.shape[: 1 + DEGREE]))
        by_triangle = by_height
        if self.sharpness:
            moved = {
                "triangle": self._square(triangle + _DELTA),
                "sharpness": self._replace(sharpness=self.sharpness * (1 + _DELTA))._square(
                    triangle
                ),
                "duty": self._replace(duty=self.duty + _DELTA)._square(triangle),
            }
            slopes = {name: by_height * (x - height) / _DELTA for name, x in moved.items()}
            by_triangle = slopes.pop("triangle")
        harmonics = np.pi * np.arange(1, 1 + SINES, dtype=np.float32)
        cosines = np.cos(turn.astype(np.float32)[..., None] * harmonics)
        by_turn = 2 * np.sign(turn) * by_triangle + cosines @ (harmonics * self.shape[1 + DEGREE :])
        by_cycles = by_turn / np.where(turn >= 0, self.skew, 1 - self.skew)
        # More skew delays each point of the wave, the top most and the bottom not at all.
        return slopes | {"cycles": by_cycles, "skew": -by_cycles * np.abs(turn)}

    def _turn(self, cycles: Array) -> Array:
        """From 0 to 1 as the wave rises, and from −1 to 0 as it falls."""
        xp = namespace(self.skew, cycles)
        within = cycles - xp.floor(cycles)
        return xp.where(within < self.skew, within / self.skew, (within - 1) / (1 - self.skew))

    def _square(self, triangle: Array) -> Array:
        if not self.sharpness:
            return triangle
        low, high = np.tanh(self.sharpness * (np.array([-1, 1]) - self.duty))
        squared = namespace(triangle).tanh(self.sharpness * (triangle - self.duty))
        return (2 * squared - low - high) / (high - low)


def nearest(values: np.ndarray, weight: np.ndarray, sharpness: float = 0.0) -> tuple[Wave, float]:
    """The wave, and its phase, that best match a cycle given in equal bins."""
    phases, skews = (x.ravel() for x in np.meshgrid(_PHASES, _SKEWS[:1] if sharpness else _SKEWS))
    cycles = phases[:, None] + (np.arange(len(values)) + 0.5) / len(values)
    basis = Wave(skews[:, None], None, sharpness).basis(cycles)[..., : len(_RIDGE)]
    weighted = basis.mT * weight / weight.sum()
    moments = weighted @ values
    shapes = np.linalg.solve(weighted @ basis + np.diag(_RIDGE), moments[..., None])[..., 0]
    merit = np.sum(shapes * moments, 1) - _SKEW_PRICE * (skews - 0.5) ** 2
    # A falling wave is the rising one, half a cycle on.
    best = np.argmax(np.where(shapes[:, 1] < 0, merit - 1, merit))
    shape = np.pad(shapes[best], (0, len(ORDERS) - len(_RIDGE)))
    return Wave(float(skews[best]), shape, sharpness), float(phases[best])
