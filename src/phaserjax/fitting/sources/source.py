"""The modulation's seam: what a fit asks of anything that moves the control."""

import abc
import dataclasses
from collections.abc import Sequence
from typing import ClassVar, NamedTuple, Self

import numpy as np

from phaserjax.model.modulation import EnvelopeCurve, Oscillator
from phaserjax.model.parameters import Parameter


@dataclasses.dataclass(frozen=True, eq=False)
class Window:
    """The samples from `start` to `stop` of a take, whose whole dry side is `dry`.

    `wander_knots` multiplies how many an LFO gets. `memo` is for a source to keep what
    it has worked out from this audio.
    """

    dry: np.ndarray
    sample_rate: int
    start: int
    stop: int
    wander_knots: int = 1
    memo: dict = dataclasses.field(default_factory=dict)

    @property
    def middle(self) -> float:
        return (self.start + self.stop) / 2

    @property
    def half(self) -> float:
        return (self.stop - self.start) / 2


class Track(NamedTuple):
    """The position as measured at evenly spaced samples `n`, and each point's weight.

    A point that is more than `tolerance` from the truth is more likely a mistake than noise.
    """

    n: np.ndarray
    position: np.ndarray
    weight: np.ndarray
    tolerance: float


class Tangents(NamedTuple):
    """How the position moves with a parameter: `tracks` is (columns, segments, points).

    `places` says which of the parameter's numbers each column is for in each segment. So a long
    vector of knots, each of which touches little of the take, needs only a few columns.
    """

    tracks: np.ndarray
    places: np.ndarray

    @classmethod
    def dense(cls, tracks: np.ndarray) -> "Tangents":
        """One column for each number."""
        tracks = tracks.reshape(-1, *tracks.shape[-2:])
        return cls(tracks, np.broadcast_to(np.arange(len(tracks))[:, None], tracks.shape[:2]))

    @classmethod
    def of_knots(cls, n: np.ndarray, knots: np.ndarray, spare: int) -> "Tangents":
        """Builds the tangents for straight lines between knots. A knot keeps its column from one
        segment to the next, and then for `spare` knots more, in which the circuit rings on."""
        place = np.interp(n, knots, np.arange(len(knots)))
        spanned = int((n[0, -1] - n[0, 0]) / (knots[1] - knots[0]))
        count, last = min(spanned + 3 + spare, len(knots)), np.ceil(place[:, -1]).astype(int)
        index = last - (last - np.arange(count)[:, None]) % count
        return cls(np.maximum(1 - np.abs(place - index[..., None]), 0), np.maximum(index, 0))


@dataclasses.dataclass(frozen=True, eq=False)
class FitSource(abc.ABC):
    """One term of the position. Time zero is the take's first dry sample.

    Attributes:
        KIND: Its name in a checkpoint.
        IS_LOCAL: Whether it has parameters that only one segment of the take can tell.
    """

    KIND: ClassVar[str]
    IS_LOCAL: ClassVar[bool] = False

    @abc.abstractmethod
    def position(self, n: np.ndarray, window: Window) -> np.ndarray:
        """What it adds to the position at samples `n` of the window."""

    @abc.abstractmethod
    def parameters(self, window: Window) -> dict[str, Parameter]: ...

    @abc.abstractmethod
    def updated(self, values: dict[str, np.ndarray], window: Window) -> Self:
        """Returns the source with these values of its `parameters`."""

    @abc.abstractmethod
    def tangents(self, n: np.ndarray, window: Window) -> dict[str, Tangents]:
        """Returns the position's slopes for each of its `parameters`, at samples `n` of shape
        (segments, points)."""

    @abc.abstractmethod
    def to_model(self, tolerance: float, sample_rate: int) -> Oscillator | EnvelopeCurve:
        """Returns the source as a model holds it: one cycle as a table that is good to `tolerance`,
        or an envelope."""

    @abc.abstractmethod
    def shifted(self, position: float, samples: float, sample_rate: int) -> Self:
        """Raised by `position`, and that many samples earlier."""

    def for_window(self, window: Window) -> Self:
        """Returns the source with any knots laid out over this window."""
        return self

    def tidied(self, window: Window, heard: np.ndarray) -> Self:
        """The same positions, from parameters in their usual form. `heard` is evenly spaced
        samples, less those that the take says nothing about."""
        return self

    def parts(self, sample_rate: int) -> tuple[str, ...]:
        """Returns the source's entries in the table of penalties."""
        return ()

    def steadied(self) -> Self:
        """Returns the source with no wander, as a saved model plays it."""
        return self

    def phase_offset(self, n: np.ndarray) -> np.ndarray:
        """How far, in cycles, it is ahead of what `to_model` gives."""
        return np.zeros(np.shape(n))


def position_of(sources: Sequence[FitSource], n: np.ndarray, window: Window) -> np.ndarray:
    """The position that a fit's sources give together, at samples `n` of the window."""
    return np.asarray(sum(source.position(n, window) for source in sources))
