"""A periodic LFO, which may wander about its steady rate."""

import dataclasses
from typing import ClassVar, Self

import numpy as np

from phaserjax import limits
from phaserjax.fitting.sources.source import FitSource, Tangents, Window
from phaserjax.model import modulation, waves
from phaserjax.model.modulation import Oscillator
from phaserjax.model.parameters import Parameter
from phaserjax.model.waves import Wave

# Knots closer than both of these could pass a wrong shape off as wander.
_KNOT_SECONDS, _KNOT_CYCLES = 1.0, 0.5
_SQUARE_KNOTS = 0.25  # A square tells its phase only at its edges, so it gets this many as many.
_MOST_KNOTS = 600
_WANDER_STIFFNESS, _CURVATURE_STIFFNESS = 0.1, 300.0
_PERIODIC_STIFFNESS, _MOST_PERIODIC = 2e4, 3
_RATE_HZ = (0.1 * limits.SEARCH_RATE_HZ[0], 0.95 * limits.KNOBS["rate_hz"][1])
_LEAST_SHARPNESS = 0.5  # Below it a square is the triangle again.
_MOST_DUTY = 0.9
_LAG, _LAG_STIFFNESS = (1e-5, 0.2), 5.0
_LEAST_POINTS = 256
_BINS = (np.arange(48) + 0.5) / 48  # The phases at which a wave is checked for repeats.


@dataclasses.dataclass(frozen=True, eq=False)
class LfoSource(FitSource):
    """
    Attributes:
        skew, shape, sharpness, duty, lag: Its `Wave`.
        knots, wander: Sample positions, and its phase there against the steady rate's, in cycles.
    """

    KIND: ClassVar = "lfo"

    rate_hz: float
    phase: float
    skew: float
    shape: np.ndarray
    sharpness: float = 0.0
    duty: float = 0.0
    lag: float = 0.0
    knots: np.ndarray = dataclasses.field(default_factory=lambda: np.zeros(1))
    wander: np.ndarray = dataclasses.field(default_factory=lambda: np.zeros(1))

    @property
    def wave(self) -> Wave:
        return Wave(self.skew, self.shape, self.sharpness, self.duty, self.lag)

    def phase_offset(self, n: np.ndarray) -> np.ndarray:
        return np.interp(n, self.knots, self.wander)

    def parts(self, sample_rate: int) -> tuple[str, ...]:
        return ("repeating wave",) if self._repeats() > 1 else ()

    @property
    def is_folded(self) -> bool:
        """Whether its wave has several peaks, as if one cycle of it held more than one."""
        return modulation.count_peaks(self.wave.at(_BINS)) > 1

    def steadied(self) -> Self:
        return dataclasses.replace(self, wander=0 * self.wander) if self.wander.any() else self

    def position(self, n: np.ndarray, window: Window) -> np.ndarray:
        return self.wave.at(self._cycles(n, window))

    def parameters(self, window: Window) -> dict[str, Parameter]:
        """`phase` is at the window's middle, where it is least coupled with `cycles`: how far the
        LFO turns from there to the end."""
        half_seconds, unit = window.half / window.sample_rate, np.eye(len(self.knots))
        curvature = np.diff(unit, 2, axis=0) * _CURVATURE_STIFFNESS / np.sqrt(len(unit))
        fastest_hz = _RATE_HZ[1] if self.rate_hz < 0.9 * _RATE_HZ[1] else limits.FAST_RATE_HZ
        parameters = {
            "skew": Parameter(self.skew, *waves.SKEW, usual=0.5, stiffness=1.0),
            "shape": Parameter(self.shape, stiffness=waves.ORDERS),
            "phase": Parameter(self.phase + self.rate_hz * window.middle / window.sample_rate),
            "cycles": Parameter(
                *(hz * half_seconds for hz in (self.rate_hz, _RATE_HZ[0], fastest_hz))
            ),
            # Two knots would only repeat the phase and the rate.
            "wander": Parameter(
                self.wander,
                free=len(unit) > 2,
                stiffness=np.r_[_WANDER_STIFFNESS * unit, curvature, self._periodic_rows(window)],
            ),
        }
        if self.sharpness:
            one_sample_edge = window.sample_rate / self.rate_hz / 2
            span = np.log([self.sharpness, _LEAST_SHARPNESS, one_sample_edge])
            parameters["sharpness"] = Parameter(*span)
            parameters["duty"] = Parameter(self.duty, -_MOST_DUTY, _MOST_DUTY)
        if self.lag:
            parameters["lag"] = Parameter(self.lag, *_LAG, stiffness=_LAG_STIFFNESS)
        return parameters

    def updated(self, values: dict[str, np.ndarray], window: Window) -> Self:
        per_sample = float(values["cycles"]) / window.half
        return dataclasses.replace(
            self,
            rate_hz=per_sample * window.sample_rate,
            phase=float(values["phase"]) - per_sample * window.middle,
            skew=float(values["skew"]),
            shape=values["shape"],
            sharpness=float(np.exp(values["sharpness"])) if self.sharpness else 0.0,
            duty=float(values.get("duty", 0.0)),
            lag=float(values.get("lag", 0.0)),
            wander=values["wander"],
        )

    def tangents(self, n: np.ndarray, window: Window) -> dict[str, Tangents]:
        cycles = self._cycles(n, window)
        slopes = self.wave.slopes(cycles)
        slopes["phase"] = by_phase = slopes["cycles"]
        slopes["cycles"] = by_phase * (n - window.middle) / window.half
        slopes["shape"] = np.moveaxis(self.wave.basis(cycles), -1, 0)
        tangents = {name: Tangents.dense(tracks) for name, tracks in slopes.items()}
        if len(self.knots) > 2:
            hats = Tangents.of_knots(n, self.knots, spare=0)
            tangents["wander"] = hats._replace(tracks=hats.tracks * by_phase)
        return tangents

    def for_window(self, window: Window) -> Self:
        density = _SQUARE_KNOTS if self.sharpness else window.wander_knots
        knots = lay_knots(self.rate_hz, (window.start, window.stop), window.sample_rate, density)
        return dataclasses.replace(self, knots=knots, wander=self.phase_offset(knots))

    def tidied(self, window: Window, heard: np.ndarray) -> Self:
        """Any trend in the wander goes into the steady rate."""
        if len(self.knots) < 2 or len(heard) < 2:
            return self
        slope, offset = np.polyfit(heard, self.phase_offset(heard), 1)
        return dataclasses.replace(
            self,
            rate_hz=float(self.rate_hz + slope * window.sample_rate),
            phase=float(self.phase + offset),
            wander=self.wander - offset - slope * self.knots,
        )

    def unfolded(self) -> Self:
        """Returns the LFO at the true rate, if the wave repeats within its cycle. Otherwise
        `self`."""
        if (times := self._repeats()) == 1:
            return self
        wave, phase = waves.nearest(self.wave.at(_BINS / times), np.ones(len(_BINS)))
        return dataclasses.replace(
            self,
            **wave._asdict(),
            rate_hz=times * self.rate_hz,
            phase=times * self.phase + phase,
            wander=times * self.wander,
        )

    def to_model(self, tolerance: float, sample_rate: int) -> Oscillator:
        most = limits.SWEEP_LENGTH[1]
        cycles = np.arange(4 * most) / (4 * most)
        exact, points = self.wave.at(cycles).astype(float), _LEAST_POINTS
        while True:
            table = exact[:: len(exact) // points]
            if points == most or np.std(modulation.read_cycle(table, cycles) - exact) < tolerance:
                return Oscillator(self.rate_hz, self.phase % 1, table)
            points *= 2

    def shifted(self, position: float, samples: float, sample_rate: int) -> Self:
        return dataclasses.replace(
            self,
            shape=np.r_[self.shape[0] + position, self.shape[1:]],
            phase=self.phase + self.rate_hz * samples / sample_rate,
        )

    def _repeats(self) -> int:
        return modulation.count_repeats(self.wave.at(_BINS))

    def _periodic_rows(self, window: Window) -> np.ndarray:
        """The prior against wander that repeats with the LFO, which close knots make possible. That
        is the wave's shape, and would be lost from the saved model."""
        cycles = self.rate_hz * self.knots / window.sample_rate
        knots_a_cycle = (len(cycles) - 1) / (np.ptp(cycles) + 1e-9)
        harmonics = np.arange(1, min(knots_a_cycle, 2 * _MOST_PERIODIC + 1) / 2)
        turns = np.exp(2j * np.pi * np.outer(harmonics, cycles)) / len(cycles)
        return _PERIODIC_STIFFNESS * np.r_[turns.real, turns.imag] * (window.wander_knots > 1)

    def _cycles(self, n: np.ndarray, window: Window) -> np.ndarray:
        return self.phase + self.rate_hz / window.sample_rate * n + self.phase_offset(n)


def lay_knots(
    rate_hz: float, span: tuple[int, int], sample_rate: int, density: float
) -> np.ndarray:
    """The sample positions between which wander is a straight line."""
    spacing = sample_rate * max(_KNOT_SECONDS, _KNOT_CYCLES / max(rate_hz, _RATE_HZ[0])) / density
    return np.linspace(*span, int(np.clip((span[1] - span[0]) // spacing, 1, _MOST_KNOTS)) + 1)
