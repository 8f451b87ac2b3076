"""The one search by which a known model's LFOs are locked on to a take.

It takes a table of how well each moment of the take agrees with the model at each phase of one LFO.
The true LFO is a straight line through that table, which wraps round in phase. The table is added
up along all such lines at once, as a Fourier series in phase and time: a Radon transform, by the
projection-slice theorem. The best line is then narrowed down, and the next LFO is locked.

Where the table comes from is another matter: `by_frames`, `by_track`, `by_playing`, a core's own
`Strategy.lock`, or the wet side alone.

For the transform, see R. Bracewell, "Strip integration in radio astronomy", Australian Journal of
Physics 9, 1956.
"""

import itertools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from phaserjax import limits
from phaserjax.fitting.sources import explain

PHASES = 64
_NEAR_RATE = 0.1  # Rates this close to the expected one win a near tie.
_NARROWINGS = 9  # Each halves the step, to end within a sample or so of a square wave's edge.


class PhaseLine(NamedTuple):
    """A steady LFO, and the mean agreement of the moments with it."""

    agreement: float
    rate_hz: float
    phase: float


class PhaseTable(NamedTuple):
    """
    Attributes:
        scores: How well each moment agrees with each phase, times its weight: (moments, phases).
        seconds: Each moment's time on the model's clock, evenly spaced.
        expected_hz: The likeliest rate, if that is not the LFO's own.
        harmonics: How many terms of the series in phase tell the lines apart.
        near_tie: The share by which a line's agreement may be another's through chance.
        exact: Takes phases, (lines, moments), to scores, if it can do better than the table.
    """

    scores: np.ndarray
    seconds: np.ndarray
    expected_hz: float | None = None
    harmonics: int = 12
    near_tie: float = 0.005
    exact: Callable[[np.ndarray], np.ndarray] | None = None

    def at(self, cycles: np.ndarray) -> np.ndarray:
        """Each moment's score at its phase on some lines, (lines, moments)."""
        if self.exact:
            return self.exact(cycles)
        phases, rows = self.scores.shape[1], np.arange(len(self.scores))
        below, share = np.divmod(cycles % 1 * phases, 1)
        first, second = (self.scores[rows, (below.astype(int) + k) % phases] for k in (0, 1))
        return first + share * (second - first)


# Takes a model, the number of one of its LFOs, and those that have been locked, to its table.
Evidence = Callable[[Any, int, Sequence[int]], PhaseTable]


def lock_in_turn(
    model: Any,
    guesses: Sequence[Evidence],
    order: Sequence[int],
    rates: Sequence[tuple[float, float]] = (),
) -> tuple[Any, int]:
    """Locks one LFO after another, at any rate, as a knob may have been turned.

    Args:
        guesses: The evidence under each guess at the latency or the polarity. The first LFO
            decides among them.
        order: The LFOs' numbers. One that comes again is locked again, with the others in place.
        rates: The range that each one's rate must be in, if any.

    Returns:
        The locked model, and the number of the guess that was best.
    """
    left = list(range(len(guesses)))
    for turn, number in enumerate(order):
        locked = sorted(set(order[:turn]) - {number})
        tables = [guesses[i](model, number, locked) for i in left]
        span = rates[number] if rates else (0.0, np.inf)
        line, best = _best_of_any_rate(tables, model.lfos()[number][0], span)
        rate_hz, phase = _narrowed(line, tables[best])
        within_hz = float(np.clip(rate_hz, *span)) if rates else rate_hz
        phase += (rate_hz - within_hz) * tables[best].seconds.mean()
        model, left = model.with_lfo(number, within_hz, phase), [left[best]]
    return model, left[0]


def best_lines(
    table: PhaseTable,
    slowest_hz: float,
    fastest_hz: float,
    count: int = 1,
    apart_cycles: float = 0.0,
) -> list[PhaseLine]:
    """Returns so many lines through the table, the best first. Each gains or loses at least
    `apart_cycles` on any other, in the table's time."""
    lines, found = _by_rate(table, slowest_hz, fastest_hz), []
    for _ in range(count):
        found.append(best := PhaseLine(*lines[:, lines[0].argmax()].tolist()))
        lines[0, np.abs(lines[1] - best.rate_hz) * np.ptp(table.seconds) <= apart_cycles] = -np.inf
    return found


def _by_rate(table: PhaseTable, slowest_hz: float, fastest_hz: float) -> np.ndarray:
    """The best line at each rate, as rows of the fields of a `PhaseLine`."""
    scores, seconds, harmonics = table.scores, table.seconds, table.harmonics
    padding, phases = 1 << harmonics.bit_length(), max(PHASES, 4 * harmonics)
    size, spacing = padding << len(scores).bit_length(), seconds[1] - seconds[0]
    series = np.fft.rfft(scores, axis=1)[:, : harmonics + 1] / len(scores)
    along = np.fft.ifft(series.T, size) * size
    steps = np.arange(int(slowest_hz * size * spacing), int(fastest_hz * size * spacing) + 2)
    orders, rates_hz = np.arange(harmonics + 1), steps / (size * spacing)
    sums = np.fft.irfft(along[orders, steps[:, None] * orders % size], phases)
    return np.array([sums.max(1), rates_hz, sums.argmax(1) / phases - rates_hz * seconds[0]])


def _best_of_any_rate(
    tables: Sequence[PhaseTable], own_hz: float, span: tuple[float, float]
) -> tuple[PhaseLine, int]:
    """The best line in a span of rates, and which table has it."""
    first = tables[0]
    fastest_hz = explain.search_rates(1.0, first.seconds[1] - first.seconds[0])[1]
    own_hz = min(first.expected_hz or own_hz, fastest_hz)
    slowest_hz = min(limits.SEARCH_RATE_HZ[0], (1 - _NEAR_RATE) * own_hz)
    slowest_hz, fastest_hz = np.clip([slowest_hz, fastest_hz], *span)
    lines = np.array([_by_rate(table, slowest_hz, fastest_hz) for table in tables])
    agreements, apart_hz = lines[:, 0], np.abs(lines[0, 1] - own_hz)
    is_near = apart_hz <= max(_NEAR_RATE * own_hz, apart_hz.min())
    favoured = agreements + first.near_tie * np.abs(agreements) * is_near
    table, rate = np.unravel_index(favoured.argmax(), favoured.shape)
    return PhaseLine(*lines[table, :, rate].tolist()), int(table)


def _narrowed(line: PhaseLine, table: PhaseTable) -> tuple[float, float]:
    """The rate and phase, far more finely than the series gives them. A square wave needs that."""
    ends_seconds, step = table.seconds[[0, -1]], 1 / PHASES
    ends, share = line.phase + line.rate_hz * ends_seconds, np.linspace(0, 1, len(table.seconds))
    moves = np.array(list(itertools.product((0, -1, 1, -2, 2), repeat=2)))
    for _ in range(_NARROWINGS):
        tried = ends + step * moves
        cycles = tried[:, :1] + np.diff(tried) * share
        ends, step = tried[table.at(cycles).sum(1).argmax()], step / 2
    rate_hz = float(np.diff(ends)[0] / np.ptp(ends_seconds))
    return rate_hz, float(ends[0] - rate_hz * ends_seconds[0])
