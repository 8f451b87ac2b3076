"""Locks a known model's LFOs on to a take, roughly: as steady lines, or following their wander."""

import itertools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from phaserjax import limits, registry
from phaserjax.config import Config
from phaserjax.engines import patch, stream
from phaserjax.fitting.refine.refiner import Refiner
from phaserjax.fitting.search import fixed, spectra, tracks
from phaserjax.fitting.sources import explain
from phaserjax.fitting.sources.source import Track
from phaserjax.fitting.take.clock import Take
from phaserjax.model import modulation, pedal
from phaserjax.model.graph.block import Block
from phaserjax.model.pedal import Pedal

_PHASES, _HARMONICS = 64, 12
_MOST_FRAMES = 2**15
_FAST_HZ, _FAST_WINDOW_SECONDS = 4.0, 0.008  # A faster LFO moves too far in the usual window.
# In samples at 44.1 kHz. An oversampled core is three samples late itself.
_LAGS = np.array([0.0, 1.0, -1.0, 2.0, 3.0, -2.0, -3.0, -4.0])
_NEAR_RATE, _NEAR_TIE = 0.1, 0.005  # Rates this close to the model's win a near tie.
_SAME_RATE = 0.02  # An analog LFO's rate holds to about this within a take.
_LOCKING_CYCLES, _LOCKING_SECONDS = 3, (12, 100)  # Enough to tell a rate, before it wanders.
# Wander is followed in pools of frames, at a cost for each step of phase, and for so many cycles.
_POOL_SECONDS, _WANDER_JUMP, _MOST_TURNS = 0.25, 0.003, 32
_PIECE_SECONDS = 28.0  # A core's search takes this much at once, and picks a part of any more.
# The positions that a frame is matched at, the cost of a move, and how far past the sweep they go.
_POSITIONS, _POSITION_JUMP, _POSITION_MARGIN = 72, 0.1, 0.3
_LAG_SECONDS = 0.05  # The aligner may be off by a whole delay line.
_NARROWINGS = 9  # Each halves the step, to end within a sample or so of a square wave's edge.
_FAR_FASTER = 3.0  # A second LFO this much faster can be told from the first by its rate alone.


class Line(NamedTuple):
    """A steady LFO, and the mean agreement of the frames with it, up to 1."""

    agreement: float
    rate_hz: float
    phase: float


class Table(NamedTuple):
    """How well each frame agrees with the model at each LFO phase, times the frame's weight."""

    scores: np.ndarray
    seconds: np.ndarray


class _Isolated(NamedTuple):
    """What a track says of one LFO, whose table is `cycle`."""

    seconds: np.ndarray
    position: np.ndarray
    weight: np.ndarray
    cycle: np.ndarray

    def table(self) -> Table:
        return Table(self._nearness(np.arange(_PHASES)[:, None] / _PHASES).T, self.seconds)

    def narrow_down(self, line: Line) -> tuple[float, float]:
        return _narrow_down(line, self.seconds, self._nearness)

    def _nearness(self, cycles: np.ndarray) -> np.ndarray:
        distance = (self.position - modulation.read_cycle(self.cycle, cycles)) / (
            np.ptp(self.cycle) + 1e-12
        )
        return self.weight * (1 - np.minimum(2 * distance**2, 1))


def steady(model: Pedal, take: Take) -> tuple[Pedal, Take]:
    """The model at the take's rates and phases, and the take at the model's lag. This is the quick
    way, for a pedal with no chain; `by_playing` takes any model.

    Any rate is looked for, as the knob may have been turned.
    """
    if own_way := registry.strategy(model.CORE).lock:
        return own_way(model, take)
    if not model.has_lfo:
        return model, realign(model, take)
    if _shows_in_frames(model):
        return _lock_by_frames(model, take)
    track, found = measure(model, take)
    for turn in range(2):  # The second time, each LFO is locked with the other taken out.
        for i, rate_hz in enumerate(model.modulation().rates_hz):
            own = _isolate(model, track, take, i, is_locked=turn > 0)
            line = _best_of_any_rate([own.table()], rate_hz)[0]
            model = model.with_lfo(i, *own.narrow_down(line))
    aligned = realign(model, found)
    late_seconds = (aligned.clock.latency - found.clock.latency) / take.sample_rate
    for i, (rate_hz, phase) in enumerate(
        zip(model.modulation().rates_hz, model.modulation().phases)
    ):
        model = model.with_lfo(i, rate_hz, phase + rate_hz * late_seconds)
    return model, realign(model, aligned)


def follow(model: Pedal, take: Take) -> list[tuple[np.ndarray, np.ndarray]]:
    """For each LFO: sample positions, and its wander there, to about 0.01 cycle."""
    if not model.HAS_ONE_CONTROL:  # No track shows it, so it is followed from the steady LFOs.
        return [(np.zeros(1), np.zeros(1))] * len(model.modulation().rates_hz)
    if _shows_in_frames(model):
        tables = _frame_tables(model, take, np.zeros(1))
    else:
        track = measure(model, take)[0]
        tables = [
            _isolate(model, track, take, i).table() for i in range(len(model.modulation().rates_hz))
        ]
    wanders = []
    for (scores, seconds), rate_hz, phase in zip(
        tables, model.modulation().rates_hz, model.modulation().phases
    ):
        steady = np.rint((phase + rate_hz * seconds) * _PHASES).astype(int)
        by_offset = np.take_along_axis(scores, (steady[:, None] + np.arange(_PHASES)) % _PHASES, 1)
        starts = np.arange(
            0, len(seconds), max(1, round(_POOL_SECONDS / (seconds[1] - seconds[0])))
        )
        counts = np.diff(np.r_[starts, len(seconds)])
        pooled = np.add.reduceat(by_offset, starts) / counts[:, None]
        turns = min(1 + int(_SAME_RATE * rate_hz * take.seconds), _MOST_TURNS)
        path = tracks.cheapest_paths(-np.tile(pooled, 2 * turns)[:, None], _WANDER_JUMP)[:, 0]
        offset = path / _PHASES - turns
        n = np.add.reduceat(seconds, starts) / counts * take.sample_rate
        wanders.append((n, offset - np.rint(np.median(offset))))
    return wanders


def measure(model: Pedal, take: Take) -> tuple[Track, Take]:
    """The position through a whole take, with no modulation assumed, and the take as read."""
    fs, fitter = take.sample_rate, registry.fitter_class(model.CORE)
    if fitter.SHOWS_IN_FRAMES:
        low, high = (model.position_of(np.float64(end)) for end in model.control_range())
        positions = np.linspace(low - _POSITION_MARGIN, high + _POSITION_MARGIN, _POSITIONS)
        evidence = spectra.of(take, spectra.WINDOW_SECONDS, _MOST_FRAMES)
        responses = pedal.transfer(model, evidence.hz, model.control_at(positions), fs)
        cost = -evidence.weight[:, None] * evidence.agreement(responses) ** 2
        step = positions[1] - positions[0]
        path = tracks.cheapest_paths(cost[:, None], _POSITION_JUMP * step)[:, 0]
        position = positions[0] + step * tracks.between_levels(cost, path)
        return Track(evidence.seconds * fs, position, evidence.weight, 2 * step), take

    edges = np.linspace(0, len(take.dry), 1 + max(1, int(np.ceil(take.seconds / _PIECE_SECONDS))))
    search = registry.strategy(model.CORE).search
    guesses = [
        search(Refiner(take, span, Config(sample_rate=fs))).guesses[0]
        for span in zip(edges[:-1].astype(int), edges[1:].astype(int))
        if take.part(*span).valid().sum() > limits.FIT_SECONDS[0] * fs / 2
    ]
    parts = [
        g.track._replace(position=g.core.blank(fs).control_at(g.track.position)) for g in guesses
    ]
    n, control, weight = (np.concatenate(x) for x in list(zip(*parts))[:3])
    even = np.arange(n[0], n[-1], parts[0].n[1] - parts[0].n[0])
    position, weight = (np.interp(even, n, x) for x in (model.position_of(control), weight))
    return Track(even, position, weight, parts[0].tolerance), take._replace(clock=guesses[0].clock)


def _shows_in_frames(model: Pedal) -> bool:
    is_plain = not (model.second_lfo or model.envelope)
    return is_plain and registry.fitter_class(model.CORE).SHOWS_IN_FRAMES


def _lock_by_frames(model: Pedal, take: Take) -> tuple[Pedal, Take]:
    """Any rate, lag and polarity on a part of the take, and then near that rate on all of it."""
    seconds = np.clip(_LOCKING_CYCLES / max(model.rate_hz, 1e-3), *_LOCKING_SECONDS)
    part, lags = take.part(*spectra.richest_part(take, seconds)), _LAGS * take.sample_rate / 44_100
    tables = _frame_tables(model, part, lags)
    inverted = [table._replace(scores=-table.scores) for table in tables]
    line, best = _best_of_any_rate(tables + inverted, model.rate_hz)
    take = take._replace(clock=take.clock.moved(lags[best % len(lags)]))
    if len(part.dry) < len(take.dry):
        scores, times = _frame_tables(model, take, np.zeros(1))[0]
        table = Table(scores if best < len(lags) else -scores, times)
        line = _best_line(table, (1 - _SAME_RATE) * line.rate_hz, (1 + _SAME_RATE) * line.rate_hz)
    return model.with_lfo(0, line.rate_hz, line.phase), take


def _frame_tables(model: Pedal, take: Take, lags: np.ndarray) -> list[Table]:
    """One for each guess at how many samples later than its clock says the wet side is."""
    window = spectra.WINDOW_SECONDS if model.rate_hz < _FAST_HZ else _FAST_WINDOW_SECONDS
    evidence = spectra.of(take, window, _MOST_FRAMES)
    controls = model.control(np.arange(_PHASES) / _PHASES)
    responses = pedal.transfer(model, evidence.hz, controls, take.sample_rate)
    weight = (evidence.weight / evidence.weight.mean())[:, None]
    return [
        Table(weight * evidence.delayed(lag).agreement(responses), evidence.seconds) for lag in lags
    ]


def _isolate(
    model: Pedal, track: Track, take: Take, which: int, is_locked: bool = True
) -> _Isolated:
    """One LFO's part of a track, with the rest of the modulation taken out.

    With no dry path the track's offset and scale are matched to the model's: a vibrato hides the
    first, and a tremolo the second. Before the model `is_locked`, a later LFO is only its mean.
    """
    fs, weight = take.sample_rate, track.weight / track.weight.mean()
    seconds, moving, place = track.n / fs, model.modulation(), None
    if model.envelope:
        place = patch.follow(model.envelope, take.dry, fs)[1].take(track.n.astype(int), mode="clip")
    tables, parts = moving.tables, moving.terms(moving.phases_at(seconds), place)
    position = track.position.copy()
    if not model.has_dry_path:
        expected, ends = sum(parts), (0.2, 0.8)
        own = np.quantile(expected, ends, weights=weight, method="inverted_cdf")
        low, high = np.quantile(position, ends, weights=weight, method="inverted_cdf")
        position = (position - (low + high) / 2) * np.ptp(own) / (high - low + 1e-12) + own.mean()
    for i, part in enumerate(parts):
        is_known = is_locked or i < which or i == len(tables)
        position -= 0 if i == which else part if is_known else part.mean()
    rates_hz = model.modulation().rates_hz
    if which and rates_hz[1] > _FAR_FASTER * rates_hz[0]:
        # What is left of the slow one may dwarf it, so only what moves within its period is kept.
        box = np.ones(int(np.clip(1 / rates_hz[1] / (seconds[1] - seconds[0]), 1, len(seconds))))
        slow = np.convolve(weight * position, box, "same") / (
            np.convolve(weight, box, "same") + 1e-12
        )
        position += tables[1].mean() - slow
    return _Isolated(seconds, position, weight, tables[which])


def _best_of_any_rate(tables: list[Table], own_hz: float) -> tuple[Line, int]:
    """The best line, and which table has it."""
    spacing = tables[0].seconds[1] - tables[0].seconds[0]
    rates_hz = limits.SEARCH_RATE_HZ[0], explain.search_rates(1.0, spacing)[1]
    own_hz = min(own_hz, rates_hz[1])
    near = [_best_line(t, (1 - _NEAR_RATE) * own_hz, (1 + _NEAR_RATE) * own_hz) for t in tables]
    far = [_best_line(table, *rates_hz) for table in tables]
    lines = far if max(far).agreement > max(near).agreement + _NEAR_TIE else near
    return max(lines), lines.index(max(lines))


def _best_line(table: Table, slowest_hz: float, fastest_hz: float) -> Line:
    return best_lines(table, slowest_hz, fastest_hz, _HARMONICS)[0]


def best_lines(
    table: Table,
    slowest_hz: float,
    fastest_hz: float,
    harmonics: int,
    count: int = 1,
    apart_cycles: float = 0.0,
) -> list[Line]:
    """Adds the table up along every line at once, as a Fourier series in phase and time.

    Args:
        harmonics: How many of that series in phase are kept.
        count, apart_cycles: How many lines to give, the best first; and how many cycles each one
            gains or loses on any other, at the least, in the table's time.
    """
    padding, phases = 1 << harmonics.bit_length(), max(_PHASES, 4 * harmonics)
    size, spacing = padding << len(table.scores).bit_length(), table.seconds[1] - table.seconds[0]
    series = np.fft.rfft(table.scores, axis=1)[:, : harmonics + 1] / len(table.scores)
    along = np.fft.ifft(series.T, size) * size
    steps = np.arange(int(slowest_hz * size * spacing), int(fastest_hz * size * spacing) + 2)
    orders, rates_hz = np.arange(harmonics + 1), steps / (size * spacing)
    sums = np.fft.irfft(along[orders, steps[:, None] * orders % size], phases)
    peaks, found = sums.max(1), []
    for _ in range(count):
        rate_hz, own = float(rates_hz[peaks.argmax()]), sums[peaks.argmax()]
        phase = float(own.argmax() / phases - rate_hz * table.seconds[0])
        found.append(Line(float(own.max()), rate_hz, phase))
        peaks[np.abs(rates_hz - rate_hz) * np.ptp(table.seconds) <= apart_cycles] = -np.inf
    return found


def line_through(table: Table, own_hz: float) -> tuple[float, float]:
    """The rate and phase of the LFO along which a table adds up to most."""
    phases, rows = table.scores.shape[1], np.arange(len(table.scores))

    def score_at(cycles: np.ndarray) -> np.ndarray:
        place = cycles % 1 * phases
        below = place.astype(int)
        first, second = (table.scores[rows, (below + k) % phases] for k in (0, 1))
        return first + (place - below) * (second - first)

    return _narrow_down(_best_of_any_rate([table], own_hz)[0], table.seconds, score_at)


def _narrow_down(
    line: Line, seconds: np.ndarray, score_at: Callable[[np.ndarray], np.ndarray]
) -> tuple[float, float]:
    """The rate and phase, far more finely than a table gives them. A square wave needs that.

    Args:
        score_at: Takes phases at `seconds`, (lines, moments), to how well each moment agrees.
    """
    ends_seconds, step = seconds[[0, -1]], 1 / _PHASES
    ends, share = line.phase + line.rate_hz * ends_seconds, np.linspace(0, 1, len(seconds))
    moves = np.array(list(itertools.product((0, -1, 1, -2, 2), repeat=2)))
    for _ in range(_NARROWINGS):
        tried = ends + step * moves
        cycles = tried[:, :1] + np.diff(tried) * share
        ends, step = tried[score_at(cycles).sum(1).argmax()], step / 2
    rate_hz = float(np.diff(ends)[0] / np.ptp(ends_seconds))
    return rate_hz, float(ends[0] - rate_hz * ends_seconds[0])


def realign(model: Pedal | Block, take: Take) -> Take:
    """The take at the lag at which the model's output matches it best, with either polarity."""
    span = slice(*spectra.richest_part(take))
    output = stream.play(model, take.dry[: span.stop], take.sample_rate)
    return aligned_with(output, take, span)


def aligned_with(output: np.ndarray, take: Take, span: slice = slice(None)) -> Take:
    """The take at the lag at which it is most like `output`, within a span of both."""
    reach = round(_LAG_SECONDS * take.sample_rate)
    cost = -np.abs(fixed.correlate(output[span], take.aligned()[span], reach))[None]
    lag = float(tracks.between_levels(cost, cost.argmin(1))[0]) - reach
    return take._replace(clock=take.clock.moved(lag))
