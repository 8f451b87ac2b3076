"""A sweep that follows the playing."""

import dataclasses
from typing import ClassVar, Self

import numpy as np

from phaserjax import limits
from phaserjax.engines.host import looping
from phaserjax.fitting.sources.source import FitSource, Tangents, Window
from phaserjax.model import modulation
from phaserjax.model.modulation import EnvelopeCurve
from phaserjax.model.parameters import Parameter

POINTS = 24
_HEADROOM = 2.0  # The curve goes on this far above the take's loudest level, in a straight line.
_HISTORY_SECONDS = 2.0  # Followed before a window, so that the follower is not at rest.
_SHORTEST_SECONDS = 1e-5
_LONGEST_SECONDS = (limits.KNOBS["attack_seconds"][1], limits.KNOBS["release_seconds"][1], 0.2)
_POWER = (0.5, 3.0)
_CURVATURE_STIFFNESS = 10.0
_DELTA = 0.01  # Large enough to stand out of the follower's float32 rounding.
_MEMO_ENTRIES = 8


@dataclasses.dataclass(frozen=True, eq=False)
class EnvelopeSource(FitSource):
    """An `EnvelopeCurve`. `timing` is its log attack, release and smoothing, and its power."""

    KIND: ClassVar = "envelope"

    timing: np.ndarray
    full_level: float
    curve: np.ndarray

    @classmethod
    def flat(cls, seconds: tuple[float, float, float], window: Window) -> Self:
        """A peak follower that adds nothing yet, with a curve that spans the window's levels."""
        unit = cls(np.r_[np.log(seconds), 1.0], 1.0, np.zeros(POINTS))
        loudest = float(unit._places(window).max()) ** 2
        return dataclasses.replace(unit, full_level=_HEADROOM * loudest)

    def parts(self, sample_rate: int) -> tuple[str, ...]:
        return ("envelope",)

    def position(self, n: np.ndarray, window: Window) -> np.ndarray:
        return modulation.read_curve(self.curve, self.place(n, window))

    def place(self, n: np.ndarray, window: Window) -> np.ndarray:
        """Where on the curve it is at samples `n`."""
        index = np.rint(n).astype(int) - _first_followed(window)
        return self._places(window).take(index, mode="clip") / np.sqrt(self.full_level)

    def parameters(self, window: Window) -> dict[str, Parameter]:
        low = np.r_[np.full(3, np.log(_SHORTEST_SECONDS)), _POWER[0]]
        high = np.r_[np.log(_LONGEST_SECONDS), _POWER[1]]
        curvature = _CURVATURE_STIFFNESS * np.diff(np.eye(POINTS), 2, axis=0)
        return {
            "timing": Parameter(
                self.timing, low, high, usual=1.0, stiffness=np.array([0, 0, 0, 1])
            ),
            "curve": Parameter(self.curve, stiffness=curvature),
        }

    def updated(self, values: dict[str, np.ndarray], window: Window) -> Self:
        return dataclasses.replace(self, timing=values["timing"], curve=values["curve"])

    def tangents(self, n: np.ndarray, window: Window) -> dict[str, Tangents]:
        here = self.position(n, window)
        moved = (dataclasses.replace(self, timing=self.timing + d) for d in _DELTA * np.eye(4))
        timing = np.array([(other.position(n, window) - here) / _DELTA for other in moved])
        return {"timing": Tangents.dense(timing), "curve": Tangents.dense(self.hats(n, window))}

    def hats(self, n: np.ndarray, window: Window) -> np.ndarray:
        """Each point of the curve's share of the position, along a new first axis."""
        point = np.minimum(self.place(n, window), 1) * (POINTS - 1)
        return np.maximum(1 - np.abs(np.subtract.outer(np.arange(POINTS, dtype="f"), point)), 0)

    def to_model(self, tolerance: float, sample_rate: int) -> EnvelopeCurve:
        return EnvelopeCurve._make(
            [*np.exp(self.timing[:3]), self.timing[3], self.full_level, self.curve, 1.0]
        )

    def shifted(self, position: float, samples: float, sample_rate: int) -> Self:
        return dataclasses.replace(self, curve=self.curve + position)

    def _places(self, window: Window) -> np.ndarray:
        """Returns the place on the curve at each sample, for a `full_level` of 1."""
        key = self.timing.tobytes()
        if (places := window.memo.get(key)) is None:
            if len(window.memo) >= _MEMO_ENTRIES:
                window.memo.clear()
            unit = self.to_model(0.0, window.sample_rate)._replace(full_level=1.0)
            dry = window.dry[_first_followed(window) : window.stop]
            window.memo[key] = places = looping.places_on(unit, dry, window.sample_rate)
        return places


def _first_followed(window: Window) -> int:
    return max(window.start - round(_HISTORY_SECONDS * window.sample_rate), 0)
