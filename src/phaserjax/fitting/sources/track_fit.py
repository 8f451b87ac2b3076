"""Fits sources to a measured track, by reweighted least squares so that outliers count little.

The weights are Cauchy's: P. Holland and R. Welsch, "Robust regression using iteratively reweighted
least-squares", Communications in Statistics 6, 1977.
"""

from typing import NamedTuple

import numpy as np

from phaserjax.fitting.solve import normal_equations
from phaserjax.fitting.solve.layout import Layout
from phaserjax.fitting.solve.solver import Linearisation, Solver
from phaserjax.fitting.sources.source import FitSource, Track, Window, position_of

_MOST_POINTS = 3_000  # A longer track is thinned out.
_PRIOR = 1e-4


class _TrackPoint(NamedTuple):
    vector: np.ndarray
    error: float
    residual: np.ndarray


def fit(
    sources: tuple[FitSource, ...], track: Track, window: Window, steps: int
) -> tuple[FitSource, ...]:
    problem = _TrackProblem(sources, track, window)
    solver = Solver(problem.layout, problem.evaluate, _PRIOR)
    for step in range(steps):
        solver.point = problem.reweight(solver.point)
        if not step:
            solver.lower_damping()
        if not solver.step(problem.linearise(solver.point)):
            break
    return problem.sources_at(solver.point.vector)


class _TrackProblem:
    """The layout's groups are the sources' numbers."""

    def __init__(self, sources: tuple[FitSource, ...], track: Track, window: Window) -> None:
        every = -(-len(track.n) // _MOST_POINTS)
        self._track = Track._make([*(x[::every] for x in track[:3]), track.tolerance])
        self._sources, self._window = sources, window
        self._weights = np.ones(len(self._track.n))  # Until `reweight`.
        self.layout = Layout({str(i): s.parameters(window) for i, s in enumerate(sources)})

    def sources_at(self, vector: np.ndarray) -> tuple[FitSource, ...]:
        return tuple(
            source.updated(self.layout.values(vector, str(i)), self._window)
            for i, source in enumerate(self._sources)
        )

    def evaluate(self, vector: np.ndarray) -> _TrackPoint:
        position = position_of(self.sources_at(vector), self._track.n, self._window)
        return self._weighed(vector, position - self._track.position)

    def reweight(self, point: _TrackPoint) -> _TrackPoint:
        """Sets Cauchy's weights from this point's residual, and gives its error under them."""
        # While most points are far off, they are not outliers.
        scale = max(self._track.tolerance, float(np.median(np.abs(point.residual))))
        weights = self._track.weight / (1 + (point.residual / scale) ** 2)
        self._weights = weights / (weights.sum() * scale**2 + 1e-30)
        return self._weighed(point.vector, point.residual)

    def linearise(self, point: _TrackPoint) -> Linearisation:
        jacobian = np.zeros((len(point.vector), len(self._track.n)))
        for i, source in enumerate(self.sources_at(point.vector)):
            for name, tangents in source.tangents(self._track.n[None], self._window).items():
                places = self.layout.index[str(i)][name].ravel()[tangents.places[:, 0]]
                jacobian[places] = tangents.tracks[:, 0]
        roots = np.sqrt(self._weights)
        return normal_equations.dense(jacobian * roots, point.residual * roots)

    def _weighed(self, vector: np.ndarray, residual: np.ndarray) -> _TrackPoint:
        return _TrackPoint(vector, float(self._weights @ residual**2), residual)
