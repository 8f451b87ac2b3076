"""The wet side as refinement's target: cut into segments, at a lag that is itself a parameter."""

import numpy as np

from phaserjax.fitting.refine.segments import LENGTH
from phaserjax.fitting.sources.source import Window
from phaserjax.fitting.take import clock
from phaserjax.fitting.take.clock import Clock, Take
from phaserjax.model.parameters import Parameter

_SETTLING_SECONDS = 0.1  # Left unscored, for the pedal was not at rest when the part began.
_MOST_SETTLING_SHARE = 0.1
_TAYLOR_SAMPLES = 0.1  # How far the lag may move before the wet side is read anew.
_RAMP = np.arange(LENGTH, dtype=np.float32) / LENGTH


def settling_samples(length: int, sample_rate: int) -> int:
    """How many samples at the start of a part so long are not scored."""
    return round(min(_SETTLING_SECONDS * sample_rate, _MOST_SETTLING_SHARE * length))


class Target:
    """A lag is `latency`, at the window's middle, and `slip`, how far it moves from there to the
    end. The two are least coupled so.

    Attributes:
        mask: 1 at the samples that are scored, (segments, `LENGTH`).
        energies: Each segment's.
    """

    def __init__(self, take: Take, window: Window, start: Clock, gain: float) -> None:
        self._wet, self._window, self._gain = take.wet, window, gain
        valid = take._replace(clock=start).part(window.start, window.stop).valid()
        valid[: settling_samples(len(valid), take.sample_rate)] = False
        self.mask = cut(valid)
        edges = window.start + LENGTH * np.arange(len(self.mask) + 1)
        self._line = np.c_[np.ones(len(edges)), (edges - window.middle) / window.half]
        lag = np.array([start.lag(window.middle), start.drift * window.half])
        most = clock.MOST_DRIFT * window.half
        self.parameters = {"latency": Parameter(lag[0]), "slip": Parameter(lag[1], -most, most)}
        self._read(lag)

    def clock(self, lag: np.ndarray) -> Clock:
        drift = float(lag[1] / self._window.half)
        return Clock(float(lag[0] - drift * self._window.middle), drift)

    def recentre(self, lag: np.ndarray) -> None:
        """Reads the wet side anew, if `at` would be inexact at this lag."""
        if np.abs(self._line[[0, -1]] @ (lag - self._read_at)).max() > _TAYLOR_SAMPLES:
            self._read(lag)

    def at(self, lag: np.ndarray, chosen: int | slice = slice(None)) -> np.ndarray:
        """The wet side, moved from where it was read by a Taylor series."""
        edges = (self._line @ (lag - self._read_at)).astype(np.float32)
        moved = edges[:-1][chosen, None] + (edges[1] - edges[0]) * _RAMP
        wet, slope, curve = (x[chosen] for x in self._series)
        return wet + moved * (slope + moved * curve)

    def slopes(
        self, segment: int, slope: np.ndarray | None = None
    ) -> tuple[np.ndarray, np.ndarray]:
        """One segment's derivatives by the latency and the slip; or those of another signal, given
        its `slope` in time."""
        first, last = self._line[segment : segment + 2, 1].tolist()
        slope = self._series[1][segment] if slope is None else slope
        return slope, slope * (first + (last - first) * _RAMP)

    def _read(self, lag: np.ndarray) -> None:
        (latency, drift), window = self.clock(lag), self._window
        local = Clock(latency + (1 + drift) * window.start, drift)
        wet = clock.read(self._wet, local, window.stop - window.start) / np.float32(self._gain)
        slope = clock.derivative(wet)
        self._series = [cut(x) for x in (wet, slope, clock.derivative(slope) / 2)]
        self._read_at = lag.copy()
        self.energies = np.sum((self._series[0] * self.mask) ** 2, axis=1, dtype=float)


def cut(signal: np.ndarray) -> np.ndarray:
    """Into (segments, `LENGTH`), padded with zeros."""
    return np.pad(signal.astype(np.float32), (0, -len(signal) % LENGTH)).reshape(-1, LENGTH)
