"""A sweep that never repeats: straight lines between closely spaced knots."""

import dataclasses
from typing import ClassVar, Self

import numpy as np

from phaserjax import limits
from phaserjax.fitting.sources.source import FitSource, Tangents, Track, Window
from phaserjax.model.modulation import Oscillator
from phaserjax.model.parameters import Parameter

_KNOT_SECONDS = 0.025
_SUBDIVISIONS = 4  # For a sweep that jumps. Closer knots would have under a period of a low note.
_CURVATURE_STIFFNESS = 100.0  # Carries the sweep through rests in the playing.
_RINGING_KNOTS = 3
_TRACK_SMOOTHING = 0.02  # The weight of the curvature, against a knot's share of a track.
_REWEIGHTINGS = 3


@dataclasses.dataclass(frozen=True, eq=False)
class FreeSweep(FitSource):
    """`values` is the position at sample positions `knots`, which are evenly spaced."""

    KIND: ClassVar = "free"
    IS_LOCAL: ClassVar = True

    knots: np.ndarray
    values: np.ndarray

    @classmethod
    def along(cls, track: Track, window: Window) -> Self:
        """A smooth sweep through a track, which ignores its outliers."""
        from scipy import linalg  # Slow to import, and few fits need it.

        count = round(2 * window.half / window.sample_rate / _KNOT_SECONDS)
        knots = np.linspace(window.start, window.stop, min(count, limits.SWEEP_LENGTH[1] - 1) + 1)
        place = np.interp(track.n, knots, np.arange(len(knots)))
        left = np.minimum(place.astype(int), len(knots) - 2)
        shares = 1 - (place - left), place - left

        def add_up(x: np.ndarray, offset: int) -> np.ndarray:
            return np.bincount(left + offset, x, len(knots))

        ones = np.ones(len(knots) - 2)
        bands = [np.convolve(ones, taps) for taps in ([0, 0, 1], [0, -2, -2], [1, 4, 1])]
        weight = track.weight * len(knots) / track.weight.sum()
        values, trust = np.zeros(len(knots)), weight
        for _ in range(_REWEIGHTINGS):
            normal = _TRACK_SMOOTHING * np.array(bands)
            normal[1] += add_up(trust * shares[0] * shares[1], 1)
            normal[2] += (
                add_up(trust * shares[0] ** 2, 0) + add_up(trust * shares[1] ** 2, 1) + 1e-9
            )
            moments = sum(add_up(trust * s * track.position, i) for i, s in enumerate(shares))
            values = linalg.solveh_banded(normal, moments)
            miss = (np.interp(track.n, knots, values) - track.position) / track.tolerance
            trust = weight / (1 + miss**2)
        return cls(knots, values)

    def subdivided(self) -> Self:
        """The same sweep on closer knots, as far as a model's table can hold them."""
        spans = len(self.knots) - 1
        parts = min(_SUBDIVISIONS, (limits.SWEEP_LENGTH[1] - 1) // spans)
        knots = np.linspace(self.knots[0], self.knots[-1], parts * spans + 1)
        return dataclasses.replace(
            self, knots=knots, values=np.interp(knots, self.knots, self.values)
        )

    def parts(self, sample_rate: int) -> tuple[str, ...]:
        are_close = self.knots[1] - self.knots[0] < 0.75 * _KNOT_SECONDS * sample_rate
        return ("free sweep", "close knots") if are_close else ("free sweep",)

    def position(self, n: np.ndarray, window: Window) -> np.ndarray:
        return np.interp(n, self.knots, self.values)

    def parameters(self, window: Window) -> dict[str, Parameter]:
        curvature = np.diff(np.eye(len(self.knots)), 2, axis=0) / np.sqrt(len(self.knots))
        return {"values": Parameter(self.values, stiffness=_CURVATURE_STIFFNESS * curvature)}

    def updated(self, values: dict[str, np.ndarray], window: Window) -> Self:
        return dataclasses.replace(self, values=values["values"])

    def tangents(self, n: np.ndarray, window: Window) -> dict[str, Tangents]:
        return {"values": Tangents.of_knots(n, self.knots, _RINGING_KNOTS)}

    def to_model(self, tolerance: float, sample_rate: int) -> Oscillator:
        """One cycle is the whole sweep, and then one more knot's time to get back to its start."""
        cycle_samples = len(self.knots) * (self.knots[1] - self.knots[0])
        return Oscillator(
            sample_rate / cycle_samples, -self.knots[0] / cycle_samples % 1, self.values
        )

    def shifted(self, position: float, samples: float, sample_rate: int) -> Self:
        return dataclasses.replace(self, knots=self.knots - samples, values=self.values + position)
