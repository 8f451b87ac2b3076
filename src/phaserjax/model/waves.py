"""The shape of an LFO's cycle, as a fit or a Flax module moves it.

A skewed triangle, squared off or low-passed if need be, goes through a Chebyshev polynomial.
Sines on top let its rise and its fall differ.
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
_SKEW_PENALTY = 0.02


class Wave(NamedTuple):
    """
    Attributes:
        skew: The share of a cycle in which it rises.
        shape: The weight of each term of `basis`.
        sharpness: How steep a square wave's edges are, against the triangle's; 0 for no square.
        duty: Where on the triangle, from −1 to 1, those edges come.
        lag: The time constant, in cycles, of a low-pass after the triangle; 0 for none. Analog
            LFOs have one, which rounds each corner on its later side.
    """

    skew: Array
    shape: Array
    sharpness: float = 0.0
    duty: float = 0.0
    lag: float = 0.0

    def at(self, cycles: Array) -> Array:
        return self.basis(cycles) @ namespace(cycles, self.shape).float32(self.shape)

    def basis(self, cycles: Array) -> Array:
        """The terms, along a new last axis."""
        xp, turn = namespace(self.skew, cycles), self._turn(cycles)
        height = self._height(cycles, turn).astype(np.float32)
        angle = xp.arccos(height * (1 - 1e-6))  # Its derivative is infinite at ±1.
        # The terms come first while they are computed, for NumPy is slow along a short last axis.
        orders = np.arange(1 + DEGREE, dtype=np.float32).reshape(-1, *[1] * angle.ndim)
        polynomials = xp.cos(orders * angle)
        sines = xp.sin(np.pi * orders[1 : 1 + SINES] * turn.astype(np.float32))
        return xp.moveaxis(xp.concatenate([polynomials, sines]), 0, -1)

    def slopes(self, cycles: np.ndarray) -> dict[str, np.ndarray]:
        """The derivatives of `at` by `cycles`, `skew`, and those in use of `lag`, `duty` and the
        log of `sharpness`."""
        turn = self._turn(cycles)
        height = self._height(cycles, turn)
        by_height = chebyshev.chebval(height, chebyshev.chebder(self.shape[: 1 + DEGREE]))
        harmonics = np.pi * np.arange(1, 1 + SINES, dtype=np.float32)
        cosines = np.cos(turn.astype(np.float32)[..., None] * harmonics)
        by_turn = cosines @ (harmonics * self.shape[1 + DEGREE :])

        def slope(wave: Wave, cycles: np.ndarray) -> np.ndarray:
            moved = wave._turn(cycles)
            turned = (moved - turn + 1) % 2 - 1
            return (by_height * (wave._height(cycles, moved) - height) + by_turn * turned) / _DELTA

        others = {"skew": self._replace(skew=self.skew + _DELTA)}
        if self.sharpness:
            others["sharpness"] = self._replace(sharpness=self.sharpness * (1 + _DELTA))
            others["duty"] = self._replace(duty=self.duty + _DELTA)
        if self.lag:
            others["lag"] = self._replace(lag=self.lag + _DELTA)
        slopes = {name: slope(wave, cycles) for name, wave in others.items()}
        return slopes | {"cycles": slope(self, cycles + _DELTA)}

    def _turn(self, cycles: Array) -> Array:
        """Goes from 0 to 1 as the wave rises, and from −1 to 0 as it falls."""
        xp = namespace(self.skew, cycles)
        within = cycles - xp.floor(cycles)
        return xp.where(within < self.skew, within / self.skew, (within - 1) / (1 - self.skew))

    def _height(self, cycles: Array, turn: Array) -> Array:
        """What the polynomial is of, from −1 to 1."""
        if self.lag:
            return self._low_passed(cycles)
        xp = namespace(turn)
        triangle = 2 * xp.abs(turn) - 1
        if not self.sharpness:
            return triangle
        low, high = np.tanh(self.sharpness * (np.array([-1, 1]) - self.duty))
        return (2 * xp.tanh(self.sharpness * (triangle - self.duty)) - low - high) / (high - low)

    def _low_passed(self, cycles: np.ndarray) -> np.ndarray:
        """The triangle's steady state through a one-pole, in closed form, less its mean delay."""
        lag, lengths = self.lag, np.array([self.skew, 1 - self.skew])
        starts, slopes, decays = (
            np.array([-1, 1]),
            np.array([2, -2]) / lengths,
            np.exp(-lengths / lag),
        )
        # Each side is its ramp, `lag` late, plus a transient that makes the two sides meet.
        transients = lag * (slopes - slopes[::-1]) * (1 - decays[::-1]) / (1 - decays.prod())
        # It peaks where it crosses the triangle.
        low, high = starts + slopes * lag * np.log(transients / (slopes * lag))
        within = (cycles + lag) % 1
        side = (within >= self.skew).astype(int)
        time = within - side * self.skew
        wave = starts[side] + slopes[side] * (time - lag) + transients[side] * np.exp(-time / lag)
        return np.clip((2 * wave - low - high) / (high - low), -1, 1)


def nearest(values: np.ndarray, weight: np.ndarray, sharpness: float = 0.0) -> tuple[Wave, float]:
    """The wave, and its phase, that best match a cycle given in equal bins."""
    phases, skews = (x.ravel() for x in np.meshgrid(_PHASES, _SKEWS[:1] if sharpness else _SKEWS))
    cycles = phases[:, None] + (np.arange(len(values)) + 0.5) / len(values)
    basis = Wave(skews[:, None], None, sharpness).basis(cycles)[..., : len(_RIDGE)]
    weighted = basis.mT * weight / weight.sum()
    moments = weighted @ values
    shapes = np.linalg.solve(weighted @ basis + np.diag(_RIDGE), moments[..., None])[..., 0]
    merit = np.sum(shapes * moments, 1) - _SKEW_PENALTY * (skews - 0.5) ** 2
    # A falling wave is the rising one, half a cycle on.
    best = np.argmax(np.where(shapes[:, 1] < 0, merit - 1, merit))
    shape = np.pad(shapes[best], (0, len(ORDERS) - len(_RIDGE)))
    return Wave(float(skews[best]), shape, sharpness), float(phases[best])
