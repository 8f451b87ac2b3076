"""Proposes swept sections in place of a phaser or a wah that nearly fits.

Such a fit has the sweep right. So the pedal's response can be measured at each place in the sweep,
and sections fitted to that table from many starts, at a small part of the cost of using the audio.
"""

import dataclasses
import functools
import itertools
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np

from phaserjax import registry
from phaserjax.cores.biquads import series
from phaserjax.cores.biquads.biquads_fit import BiquadsFit
from phaserjax.fitting.refine.candidate import DIAGNOSTIC_SHARE, FALLBACK_BOUND, Candidate
from phaserjax.fitting.refine.refiner import Refiner
from phaserjax.fitting.refine.strategy import Search, Strategy
from phaserjax.fitting.search import fixed
from phaserjax.fitting.select.selection import Diagnostic, Move
from phaserjax.fitting.solve import normal_equations
from phaserjax.fitting.solve.layout import Layout
from phaserjax.fitting.solve.solver import Solver
from phaserjax.model import filters, pedal
from phaserjax.model.parameters import NetworkParams, Parameter

_FRAME_SECONDS, _BAND_HZ, _BANDS, _PLACES = 0.023, (60, 8_000), 48, 8
_WHITENING = 0.3  # The power of the dry spectrum that is divided out, so that the treble counts.
_COUNTS, _SPREADS, _DAMPINGS = (2, 3, 4), (0.7, 2.0), (0.3, 1.5)
_FIRST_STEPS, _LATER_STEPS, _PRIOR = 8, 25, 1e-2
_SEEN_SHARE = 0.7  # Of the error that wrong sections cause. The blur of frames hides the rest.
_TABLE_RENDERS = 500  # About the work of all those starts.
_CLOSE_MISFIT = 1.5  # A table is blurred, so a count that comes this near the best may be right.


class _Table(NamedTuple):
    """The pedal's complex gain, (places, bands), with the root of each cell's weight."""

    position: np.ndarray
    hz: np.ndarray
    gains: np.ndarray
    weight: np.ndarray
    sample_rate: int


class _Fit(NamedTuple):
    """y = dry·x + w, where w is x + feedback·w through the sections, all `lag` samples late."""

    vector: np.ndarray
    error: float
    residual: np.ndarray
    core: BiquadsFit
    dry: float
    feedback: float
    lag: float


def search(refiner: Refiner) -> Search | None:
    """Searches the take, but only if the user has asked for this core alone. A phaser's search then
    finds the sweep."""
    return registry.strategy("all_pass").search(refiner) if refiner.cfg.effect == "vibe" else None


def propose(candidate: Candidate) -> Iterator[Move]:
    estimate, refiner = candidate.estimate, candidate.refiner
    bare = estimate.core.bare_pedal(fs := refiner.take.sample_rate)
    # Sections are linear, so they cannot do what nonlinear stages were kept for.
    is_swept_filter = bare.CONTROL_IS_FREQUENCY and bare.kernel(fs).is_linear
    if is_swept_filter and not isinstance(estimate.core, BiquadsFit) and not refiner.cfg.stages:
        is_asked_for = refiner.cfg.effect == "vibe"
        parts = refiner.parts(estimate.replace(core=_start(1e3, 2, 1.0, 1.0)))

        def weigh() -> Iterator[Move]:
            share = candidate.swept_share / _SEEN_SHARE
            bound = 0.0 if is_asked_for else candidate.bound_from(share)
            test = functools.partial(_from_table, candidate, bound)
            yield Diagnostic("sections in the response", bound, parts, test)

        yield Diagnostic("the response's error", DIAGNOSTIC_SHARE * candidate.esr, parts, weigh)


def _from_table(candidate: Candidate, bound: float) -> Iterator[Move]:
    table, estimate = _measure(candidate), candidate.estimate
    candidate.refiner.ledger.spent += _TABLE_RENDERS
    reference_hz, best = float(np.exp(table.position.mean())), []
    for count in _COUNTS:
        starts = [_start(reference_hz, count, *s) for s in itertools.product(_SPREADS, _DAMPINGS)]
        solvers = [_solver(table, start, sign) for start in starts for sign in (1, -1)]
        for _, step in solvers * _FIRST_STEPS:
            step()
        solver, step = min(solvers, key=lambda pair: pair[0].point.error)
        for _ in range(_LATER_STEPS):
            step()
        fed_back = solver.point
        solver.hold(np.array([len(solver.free) - 2]), np.zeros(1), np.zeros(2 * solver.free.shape))
        for _ in range(_LATER_STEPS):
            step()
        # Sections that are free can do what a little feedback does, and are then easier to read.
        best.append(
            solver.point if solver.point.error < _CLOSE_MISFIT * fed_back.error else fed_back
        )
    least = min(fit.error for fit in best)
    for i, fit in enumerate(fit for fit in best if fit.error < _CLOSE_MISFIT * least):
        network = NetworkParams.flat(fit.dry, 1.0, fit.feedback)
        start = estimate.replace(
            core=fit.core,
            network=network,
            held=estimate.held + (() if fit.feedback else ("feedback", "loop filter")),
            clock=estimate.clock.moved(fit.lag),
        )
        label = f"{len(fit.core.log_ratio)} second-order sections"
        yield candidate.propose(label, start, bound + i * FALLBACK_BOUND / 30)


def _measure(candidate: Candidate) -> _Table:
    """The candidate's own response, which no frame blurs, plus what its residual adds to that."""
    estimate, refiner, outcome = candidate.estimate, candidate.refiner, candidate.descent.outcome
    fs, (start, stop) = refiner.take.sample_rate, refiner.span
    size, residual = 2 * round(_FRAME_SECONDS * fs / 2), outcome.residual.ravel()[: stop - start]
    dry, error = (
        fixed.frames_of(x, size) for x in (refiner.take.dry[start:stop] * (residual != 0), residual)
    )
    track = outcome.position[:, :-1].ravel()
    position = track.take(
        np.arange(len(dry)) * size // 2 * len(track) // outcome.residual.size, mode="clip"
    )
    groups = np.array_split(np.argsort(position), _PLACES)
    bins = np.geomspace(_BAND_HZ[0], min(_BAND_HZ[1], 0.45 * fs), _BANDS) * size / fs
    edges = np.unique(np.rint(bins).astype(int))
    power, cross = (
        np.add.reduceat(np.array([x[g].sum(0) for g in groups]), edges, axis=1)[:, :-1]
        for x in (np.abs(dry) ** 2, dry.conj() * error)
    )
    places, hz = (
        np.array([position[g].mean() for g in groups]),
        (edges[:-1] + edges[1:] - 1) / 2 * fs / size,
    )
    bare = estimate.replace(chain=None, gain=1.0)
    model = bare.model(fs)
    offset = np.log(model.control_range()).mean() - (track.min() + track.max()) / 2
    gains = pedal.transfer(model, hz, np.exp(places + offset), fs) - cross / (power + 1e-30)
    weight = np.sqrt(power / (power.mean(0) + 1e-30) ** _WHITENING)
    return _Table(places, hz, gains, weight / (np.linalg.norm(weight * gains) + 1e-30), fs)


def _start(reference_hz: float, count: int, spread: float, damping: float) -> BiquadsFit:
    """All-pass sections, evenly spaced within `spread` nepers of the reference."""
    zeros, ones = np.zeros(count), np.ones(count)
    shape = np.log(damping) * ones, zeros, zeros, ones, -ones, ones
    return BiquadsFit(reference_hz, np.linspace(-spread, spread, count), ones, zeros, *shape)


def _solver(table: _Table, start: BiquadsFit, sign: float) -> tuple[Solver[_Fit], Callable]:
    """A solver that fits sections to the table, and a function that takes one step of it."""
    fs = table.sample_rate
    level = float(np.linalg.norm(table.weight * table.gains) / np.linalg.norm(table.weight))
    first = np.r_[sign * level / np.sqrt(2), np.ones(len(start.log_ratio) - 1)]
    gains = {name: first * getattr(start, name) for name in ("low_gain", "band_gain", "high_gain")}
    start = dataclasses.replace(start, **gains)
    dry = np.copysign(level / np.sqrt(2), np.sum(table.weight**2 * table.gains.real))
    rest = {
        "dry": Parameter(dry),
        "feedback": Parameter(0.0, -0.95, 0.95, stiffness=2.0),
        "lag": Parameter(0.0, stiffness=0.3),
    }
    layout = Layout({"core": start.parameters(fs), "rest": rest})
    warped, radians = filters.warp(table.hz, fs)[:, None], 2 * np.pi * table.hz[:, None] / fs

    def residuals(vectors: np.ndarray) -> np.ndarray:
        """(cells, vectors), from (parameters, vectors)."""
        values: dict[str, Any] = {
            k: v[:, None, None] for k, v in layout.values(vectors, "core").items()
        }
        laws = dataclasses.replace(start, **values).laws()
        swept = laws.filter_at(start.reference_hz, table.position[:, None, None])
        core = np.prod(series.response(swept, warped, fs), axis=0)
        dry, feedback, lag = layout.values(vectors, "rest").values()
        gains = (dry + core / (1 - feedback * core)) * np.exp(-1j * radians * lag)
        error = (gains - table.gains[..., None]) * table.weight[..., None]
        return np.concatenate([error.real, error.imag]).reshape(-1, vectors.shape[1])

    def evaluate(vector: np.ndarray) -> _Fit:
        residual = residuals(vector[:, None])[:, 0]
        values: dict[str, Any] = layout.values(vector, "core")
        core = dataclasses.replace(start, **values)
        return _Fit(vector, residual @ residual, residual, core, *vector[-3:])

    def step() -> None:
        point, size = solver.point, 1e-5
        stepped = point.vector[:, None] + size * np.eye(len(point.vector))
        jacobian = (residuals(stepped) - point.residual[:, None]) / size
        solver.step(normal_equations.dense(jacobian.T, point.residual))

    solver = Solver(layout, evaluate, _PRIOR)
    return solver, step


STRATEGY = Strategy(search, propose)
