"""Refinement as least squares: an `Estimate` as a vector, its error, and its normal equations."""

import concurrent.futures
import dataclasses
import operator
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from phaserjax.fitting.refine import segments
from phaserjax.fitting.refine.core_fit import CoreFit
from phaserjax.fitting.refine.estimate import Estimate
from phaserjax.fitting.refine.segments import LENGTH
from phaserjax.fitting.refine.target import Target, cut
from phaserjax.fitting.solve import normal_equations
from phaserjax.fitting.solve.layout import Layout
from phaserjax.fitting.solve.normal_equations import Rows
from phaserjax.fitting.solve.solver import Linearisation
from phaserjax.fitting.sources.source import FitSource, Track, Window, position_of
from phaserjax.fitting.take.clock import Take
from phaserjax.machine import resources
from phaserjax.model.circuit import circuit as circuit_of
from phaserjax.model.parameters import NetworkParams

# One call of the program keeps one core busy. The chunks, and so the result, are the same for any
# number of threads.
_MOST_THREADS = 4
_CHUNK = 8  # Segments whose tangents are worked out together.
_CHUNKS_AT_ONCE = 16  # Their columns are all in memory together.
_RENDER_SEGMENTS = 86  # A render, as the budget counts it, is the span or this much: about 8 s.
_NEARLY_ALL = 0.75  # A sample of more of the segments than this might as well be all of them.
_HEARD_WEIGHT = 0.05  # A segment with less weight is a rest, or was left out.
_QUIET_POWER = 0.3  # Of the mean. A segment this loud has half the weight of a loud one.
_GOLDEN_RATIO = 0.618  # Staggers the segments chosen, for even steps could beat with the LFO.
# A delay line remembers for long, so its segments are chosen in runs. And it is so touchy that a
# step from a few of them spoils the rest.
_LINE_RUN, _LINE_SEGMENTS = 4, 72
MOST_KEPT = 128  # Segments, of about a megabyte each.
_TRACK_SECONDS = 0.006
_TRACK_TOLERANCE_STEPS = 30.0


class Outcome(NamedTuple):
    """A vector and its ESR.

    Attributes:
        dry, output, residual: The pedal's input and output, and the error: (segments, `LENGTH`).
        states: The circuit's first state in each segment.
        position: (segments, control points).
        cabinet: The taps that were found for a chain's cabinet, if there is one.
    """

    vector: np.ndarray
    error: float
    dry: np.ndarray
    output: np.ndarray
    residual: np.ndarray
    states: np.ndarray
    position: np.ndarray
    cabinet: np.ndarray | None


class Problem:
    """The samples of a take in a span, for one kernel and one set of sources.

    The layout's groups are "network", "core", "clock", and each source's number.
    """

    def __init__(self, take: Take, span: tuple[int, int], like: Estimate) -> None:
        fs = take.sample_rate
        self.window = window = Window(take.dry, fs, *span, like.core.WANDER_KNOTS)
        self._like = like.replace(sources=tuple(s.for_window(window) for s in like.sources))
        bare = like.core.bare_pedal(fs)
        self._kernel, self._position_step = bare.kernel(fs), like.core.position_step(fs)
        segments.prepare(bare)
        self._dry, self._target = (
            cut(take.dry[slice(*span)]),
            Target(take, window, like.clock, like.gain),
        )
        self._player = segments.Player(self._kernel, self._dry)
        period = self._kernel.control_samples
        self._points = LENGTH // period + 1
        self._n = span[0] + np.arange(0, self._dry.size + 1, period, dtype=float)

        power = np.mean((self._dry * self._target.mask) ** 2, axis=1, dtype=float)
        mean_power = power.sum() / (self._target.mask.mean(1).sum() + 1e-30) + 1e-300
        self._jacobian_calls, self._threads = 0, min(resources.core_count(), _MOST_THREADS)
        self._weight = power / (power + _QUIET_POWER * mean_power) + 1e-12
        self.layout = Layout(
            {
                "network": like.network.parameters(fs, bare.HAS_FEEDBACK),
                "core": like.core.parameters(fs),
                "clock": self._target.parameters,
                **{str(i): s.parameters(window) for i, s in enumerate(self._like.sources)},
                **(like.chain.parameters(window) if like.chain else {}),
            }
        )
        self._lag = np.array(list(self.layout.index["clock"].values()))

    @property
    def renders(self) -> float:
        """The work done so far."""
        lanes = (self._player.calls + self._jacobian_calls) * segments.lane_count(self._kernel)
        kernel = self._kernel
        is_dear = (
            kernel.has_delay_line,
            not kernel.is_linear,
            kernel.is_oversampled,
            self._like.chain,
        )
        # Each of those about doubles the work of a plain phaser's render.
        return (1 + sum(map(bool, is_dear))) * lanes / max(len(self._dry), _RENDER_SEGMENTS)

    def estimate(self, outcome: Outcome) -> Estimate:
        vector = outcome.vector
        heard = self.window.start + LENGTH * (np.flatnonzero(self._weight > _HEARD_WEIGHT) + 0.5)
        sources = tuple(source.tidied(self.window, heard) for source in self._sources(vector))
        steady = tuple(source.steadied() for source in sources)
        return self._like.replace(
            core=self._core(vector),
            network=NetworkParams(**self.layout.values(vector, "network")),
            sources=sources,
            clock=self._target.clock(vector[self._lag]),
            esr=outcome.error,
            steady_esr=(outcome if steady == sources else self._evaluate(vector, steady)).error,
        )

    def evaluate(self, vector: np.ndarray) -> Outcome:
        return self._evaluate(vector, self._sources(vector))

    def _evaluate(self, vector: np.ndarray, sources: Sequence[FitSource]) -> Outcome:
        return self._play(vector, self._by_segment(position_of(sources, self._n, self.window)))

    def _play(self, vector: np.ndarray, position: np.ndarray) -> Outcome:
        dry, circuit = self._input(vector), self._circuits(vector[:, None])[:, 0]
        output, states = self._player.play(circuit, position, dry)
        residual, cabinet = self._residual(vector, output)
        esr = np.einsum("sn,sn->s", residual, residual).sum(dtype=float) / self._energy(slice(None))
        error = float(esr) if np.isfinite(esr) else np.inf
        return Outcome(vector, error, dry, output, residual, states, position, cabinet)

    def linearise(
        self, outcome: Outcome, free: np.ndarray, seconds: float, turn: int
    ) -> Linearisation:
        """Builds the normal equations in the `free` parameters, from about `seconds` of segments,
        which differ with `turn`."""
        chosen, size = self._choose(seconds, turn), len(outcome.vector)
        self._target.recentre(outcome.vector[self._lag])
        residual, energy = self._residual(outcome.vector, outcome.output)[0], self._energy(chosen)
        residual_of = operator.attrgetter("residual") if len(chosen) <= MOST_KEPT else None
        rows = self._rows(outcome, free, chosen)
        return normal_equations.build(rows, size, residual, energy, residual_of)

    def _rows(self, outcome: Outcome, free: np.ndarray, chosen: np.ndarray) -> Iterator[Rows]:
        """The Jacobian of the pedal's output less the target, in each chosen segment."""
        vector, width = outcome.vector, segments.lane_count(self._kernel)
        # The parameters of the network and the core come first in the vector.
        fixed = np.flatnonzero(free[: self._lag[0]])
        stepped = np.tile(vector[:, None], 1 + len(fixed))
        stepped[fixed, 1 + np.arange(len(fixed))] += self.layout.step[fixed]
        circuits, sources = self._circuits(stepped), self._sources(vector)

        def differentiate(chunk: np.ndarray) -> list[Rows]:
            tracks, index = self._tangents(sources, free, chunk)
            steps = self._position_step / (np.abs(tracks).max((1, 2), initial=0) + 1e-9)
            tracks *= steps[:, None, None]
            scale = np.r_[1 / self.layout.step[fixed], 1 / steps, -1, -1]
            each = zip(chunk, index.T, self._columns(outcome, circuits, tracks, chunk))
            return [
                Rows.of_stretch(segment, np.r_[fixed, moving, self._lag], columns.T, scale)
                for segment, moving, columns in each
            ]

        chunks = [c for c in np.array_split(chosen, 2 * -(-len(chosen) // (2 * _CHUNK))) if len(c)]
        with concurrent.futures.ThreadPoolExecutor(self._threads) as pool:
            for first in range(0, len(chunks), _CHUNKS_AT_ONCE):
                for rows in pool.map(differentiate, chunks[first : first + _CHUNKS_AT_ONCE]):
                    calls = -(-(len(rows[0].places) - 2) // (width - 1))
                    self._jacobian_calls += len(rows) * calls
                    yield from rows

    def output_for(self, outcome: Outcome, dry: np.ndarray) -> np.ndarray:
        """The pedal's output for another input, both by segment."""
        circuit = self._circuits(outcome.vector[:, None])[:, 0]
        return self._player.play(circuit, outcome.position, dry)[0]

    def position_errors(self, outcome: Outcome) -> tuple[Track, Track]:
        """The model's position, and what would have to be added to it, moment by moment, to cut
        the error most. The weights are such that Σ weight·position² is the share that would go."""
        here = self._residual(outcome.vector, outcome.output)[0]
        moved = self._play(outcome.vector, outcome.position + self._position_step).residual
        size = 1 << round(np.log2(_TRACK_SECONDS * self.window.sample_rate))
        slope = ((moved - here) / self._position_step).reshape(-1, size)
        error = outcome.residual.reshape(-1, size)
        power = np.sum(slope**2, axis=1, dtype=float) + 1e-30
        n = self.window.start + size * (np.arange(len(power)) + 0.5)
        weight = power / (np.sum(error**2, dtype=float) + 1e-30)
        tolerance = _TRACK_TOLERANCE_STEPS * self._position_step
        position = position_of(self._sources(outcome.vector), n, self.window)
        change = -np.sum(error * slope, axis=1) / power
        return Track(n, position, weight, tolerance), Track(n, change, weight, tolerance)

    def _columns(
        self, outcome: Outcome, circuits: np.ndarray, tracks: np.ndarray, chunk: np.ndarray
    ) -> Iterator[np.ndarray]:
        """Yields, for each segment, the changes in its output as each circuit and each track moves
        it, and the target's two slopes.

        A segment goes on from the stepped states of the one before it, if that was chosen too. So
        a Jacobian is exact on consecutive segments, and close on others.
        """
        fixed = circuits.shape[1] - 1
        count, width = fixed + len(tracks), segments.lane_count(self._kernel)
        # Lane 0 of each call is not stepped, so that rounding is alike on both sides.
        groups = [np.arange(i, min(i + width - 1, count)) for i in range(0, count, width - 1)]
        states: dict[int, np.ndarray] = {}
        for i, segment in enumerate(chunk):
            columns = np.empty((LENGTH, count + 2), np.float32)
            x = np.broadcast_to(outcome.dry[segment, :, None], (LENGTH, width))
            for g, group in enumerate(groups):
                if i == 0 or chunk[i - 1] != segment - 1:
                    states[g] = np.tile(outcome.states[segment, :, None], width)
                lanes, is_track = 1 + np.arange(len(group)), group >= fixed
                which = np.zeros(width, int)
                which[lanes] = np.where(is_track, 0, 1 + group)
                position = np.tile(outcome.position[segment, :, None], width)
                position[:, lanes[is_track]] += tracks[group[is_track] - fixed, i].T
                states[g], y = segments.play(
                    self._kernel, circuits[:, which], states[g], x, position
                )
                np.subtract(
                    y[:, 1 : 1 + len(group)], y[:, :1], columns[:, group[0] : group[-1] + 1]
                )
            columns[:, -2], columns[:, -1] = self._target.slopes(segment)
            columns[self._target.mask[segment] == 0] = 0
            yield columns

    def _tangents(
        self, sources: tuple[FitSource, ...], free: np.ndarray, chunk: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """The sources' free columns, (columns, segments, points), and each's parameter."""
        n = self._by_segment(self._n)[chunk]
        tracks, places = [], []
        for i, source in enumerate(sources):
            for name, tangents in source.tangents(n, self.window).items():
                place = self.layout.index[str(i)][name].ravel()[tangents.places]
                moves = free[place].any(1)
                tracks.append(tangents.tracks[moves])
                places.append(place[moves])
        return np.concatenate(tracks, dtype=np.float32), np.concatenate(places)

    def _choose(self, seconds: float, turn: int) -> np.ndarray:
        """About `seconds` of segments, spread evenly over the playing."""
        count = -(-round(seconds * self.window.sample_rate / LENGTH) // _CHUNK) * _CHUNK
        if self._kernel.has_delay_line:
            count = max(count, _LINE_SEGMENTS)
        if count > _NEARLY_ALL * len(self._dry) or self._like.is_free:
            return np.arange(len(self._dry))
        run = _LINE_RUN if self._kernel.has_delay_line else 1
        total, picks = np.cumsum(self._weight), np.arange(count // run)
        offsets = _GOLDEN_RATIO * (turn + picks**2) % 1
        firsts = np.searchsorted(total, (picks + offsets) / len(picks) * total[-1])
        return (np.minimum(firsts, len(total) - run)[:, None] + np.arange(run)).ravel()

    def is_covered_by(self, seconds: float) -> bool:
        """Whether a Jacobian from `seconds` of the segments is from all of them."""
        return len(self._choose(seconds, 0)) == len(self._dry)

    def _circuits(self, vectors: np.ndarray) -> np.ndarray:
        """The circuit for each column of `vectors`."""
        fs, first = self.window.sample_rate, vectors[:, 0]
        net = NetworkParams(**self.layout.values(vectors, "network")).network()
        own = np.r_[np.zeros(0, int), *map(np.ravel, self.layout.index["core"].values())]

        def of_core(vector: np.ndarray) -> tuple:
            bare = self._core(vector).bare_pedal(fs)
            return bare.core_peak(), *bare.constants(fs)

        usual = of_core(first)
        each = [usual if np.array_equal(v[own], first[own]) else of_core(v) for v in vectors.T]
        core_peak, *constants = np.array(each, float).T
        circuit = circuit_of(self._kernel, net, tuple(constants), core_peak, fs, fs)
        return circuit.vector().astype(np.float32)

    def _core(self, vector: np.ndarray) -> CoreFit:
        return dataclasses.replace(self._like.core, **self.layout.values(vector, "core"))

    def _sources(self, vector: np.ndarray) -> tuple[FitSource, ...]:
        return tuple(
            source.updated(self.layout.values(vector, str(i)), self.window)
            for i, source in enumerate(self._like.sources)
        )

    def _by_segment(self, points: np.ndarray) -> np.ndarray:
        """Each segment's control points, with the next one's first."""
        return sliding_window_view(points, self._points)[:: self._points - 1]

    def _input(self, vector: np.ndarray) -> np.ndarray:
        return self._dry

    def _residual(
        self, vector: np.ndarray, output: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray | None]:
        """The residual by segment, and the taps of any cabinet."""
        return (output - self._target.at(vector[self._lag])) * self._target.mask, None

    def _energy(self, chosen: np.ndarray | slice) -> float:
        return float(self._target.energies[chosen].sum()) + 1e-30
