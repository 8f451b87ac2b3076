"""Locks known voices on to a take, roughly: the latency, and each LFO's rate and phase.

It reads the table of time and lag that `trajectories` searches, but along the model's own curves.
One LFO is locked at a time, the widest first, with those that are not yet locked at their means.
"""

from typing import NamedTuple

import numpy as np

from phaserjax import limits
from phaserjax.cores.voices.learning import trajectories
from phaserjax.cores.voices.learning.trajectories import BLOCK_SECONDS, RATE_HZ, REACH
from phaserjax.cores.voices.voices import Voice, Voices
from phaserjax.fitting.search import fixed, spectra
from phaserjax.fitting.take.clock import Clock, Take
from phaserjax.model import modulation

_SECONDS = 20.0
_PHASES, _HARMONICS = 256, 24
_FAINT_GAIN = 0.1  # Of a filter's peak. A band that it passes less of counts for less.
_PADDING = 16  # Rates are tried so many times more closely than the take resolves them.
_NEAR_RATE, _NEAR_BONUS = 0.03, 1.15  # A rate this near to the expected one wins a near tie.
_NARROWINGS = 5  # Each halves the step.
_MS_A_LEVEL = 0.1  # A level that swings by 1 is about as plain in the table as this much delay.


class _Lock(NamedTuple):
    """`lag` is in the table's samples, and the phases are at its start."""

    agreement: float
    lag: float
    polarity: float
    rates_hz: np.ndarray
    phases: np.ndarray


def steady(model: Voices, take: Take) -> tuple[Voices, Take]:
    """The model at the take's rates and phases, and the take at the model's lag."""
    start, stop = spectra.richest_part(take, _SECONDS)
    # The aligner may have taken a slow sweep for drift.
    clocks = {take.clock, Clock(float(take.clock.lag((start + stop) / 2)))}
    lock, clock = max(
        ((_best_lock(model, take._replace(clock=c).part(start, stop)), c) for c in sorted(clocks)),
        key=lambda pair: pair[0].agreement,
    )
    late_seconds = lock.lag / RATE_HZ
    phases = lock.phases + lock.rates_hz * (late_seconds - start / take.sample_rate)
    take = take._replace(clock=clock.moved(late_seconds * take.sample_rate))
    return model.with_lfos(lock.rates_hz, phases), take


def _best_lock(model: Voices, take: Take) -> _Lock:
    valid = take.valid()
    dry, wet = (
        trajectories.slowed(x * valid, take.sample_rate) for x in (take.dry, take.aligned())
    )
    taps = trajectories.fixed_filter(dry, wet)
    voices = [v for v in model.voices if v.stereo_gains is None or v.stereo_gains[0]]
    voices = [v for v in voices if max(map(len, (*v.delay_ms, *v.level))) > 1]
    moving = wet - fixed.apply(taps, dry)
    tables = [
        trajectories.correlate_blocks(dry, moving, _whitened_response(model, voice))
        for voice in voices
    ]
    own = model.modulation()
    rates_hz, phases = np.array(own.rates_hz), np.array(own.phases)
    unlocked = [_Lock(0.0, lag, sign, rates_hz, phases) for lag, sign in _lags(model, taps)]
    if not voices:
        return unlocked[0]

    def width(i: int) -> float:
        return sum(np.ptp(v.delay_ms[i]) + _MS_A_LEVEL * np.ptp(v.level[i]) for v in voices)

    order = sorted(range(len(own.rates_hz)), key=width, reverse=True)
    reader = _Reader(voices, tables, np.array(own.rates_hz))
    locks = [reader.lock_one(start, order[0], []) for start in unlocked]
    lock = max(locks, key=lambda lock: lock.agreement)
    # The rate knob moves all the LFOs, so the first tells where to expect the rest.
    factor = lock.rates_hz[order[0]] / own.rates_hz[order[0]]
    reader.expected_hz = reader.expected_hz * factor
    for turn, i in enumerate(order[1:] + order * (len(order) > 1)):
        locked = [j for j in order[: turn + 1] if j != i]
        lock = reader.lock_one(lock, i, locked)
    return lock


def _whitened_response(model: Voices, voice: Voice) -> np.ndarray:
    """The voice's filter at `trajectories.WHITENED_HZ`, with its gain evened out."""
    response = voice.response(trajectories.WHITENED_HZ, model.sample_rate)
    response = response * (1.0 if voice.stereo_gains is None else np.sign(voice.stereo_gains[0]))
    return response / (np.abs(response) + _FAINT_GAIN * np.abs(response).max() + 1e-30)


def _lags(model: Voices, taps: np.ndarray) -> list[tuple[float, float]]:
    """The lags at which the model's mean response is most like the take's, with polarities."""
    hz = np.fft.rfftfreq(len(taps), 1 / RATE_HZ)
    mean = model.response(hz, model.phase + np.linspace(0, 7, _PHASES)).mean(0)
    cross = np.fft.rfft(np.fft.ifftshift(taps)) * mean.conj()
    likeness = np.fft.fftshift(np.fft.irfft(cross))
    lags = trajectories.strongest_lags(likeness).tolist()
    return [(lag, np.sign(likeness[round(lag) + len(taps) // 2])) for lag in lags]


class _Reader:
    """Adds each voice's table up along its curve."""

    def __init__(self, voices: list[Voice], tables: list[np.ndarray], rates_hz: np.ndarray) -> None:
        self._voices, self._tables, self.expected_hz = voices, tables, rates_hz
        self._seconds = (np.arange(len(tables[0])) + 0.5) * BLOCK_SECONDS

    def lock_one(self, lock: _Lock, number: int, locked: list[int]) -> _Lock:
        """With one more LFO locked, given those that are."""
        scores = lock.polarity * self._scores(lock, number, locked)
        size = _PADDING << len(scores).bit_length()
        hz, harmonics = np.fft.rfftfreq(size, BLOCK_SECONDS), np.arange(_HARMONICS + 1)
        steps = np.flatnonzero((hz > limits.SEARCH_RATE_HZ[0]) & (hz < limits.KNOBS["rate_hz"][1]))
        # Along every straight line of phase at once, as a Fourier series in phase and time.
        along = np.fft.ifft(np.fft.rfft(scores, axis=1)[:, : len(harmonics)].T, size)
        sums = np.fft.irfft(along[harmonics, steps[:, None] * harmonics % size], _PHASES)
        is_near = np.abs(hz[steps] - self.expected_hz[number]) < _NEAR_RATE * hz[steps]
        sums *= np.where(is_near, _NEAR_BONUS, 1.0)[:, None]
        step, phase = np.unravel_index(sums.argmax(), sums.shape)
        ends = phase / _PHASES + hz[steps[step]] * (self._seconds[[0, -1]] - self._seconds[0])
        agreement, ends = _narrow_down(scores, ends)

        rates_hz, phases = lock.rates_hz.copy(), lock.phases.copy()
        rates_hz[number] = np.diff(ends)[0] / np.ptp(self._seconds)
        phases[number] = ends[0] - rates_hz[number] * self._seconds[0]
        return lock._replace(agreement=agreement, rates_hz=rates_hz, phases=phases)

    def _scores(self, lock: _Lock, number: int, locked: list[int]) -> np.ndarray:
        """How well each block agrees with one LFO at each phase, (blocks, `_PHASES`)."""

        def total(tables: tuple[np.ndarray, ...]) -> np.ndarray:
            value = modulation.read_cycle(tables[number], np.arange(_PHASES) / _PHASES)[None]
            for i, table in enumerate(tables):
                if i in locked:
                    cycles = lock.phases[i] + lock.rates_hz[i] * self._seconds[:, None]
                    value = value + modulation.read_cycle(table, cycles)
                elif i != number:
                    value = value + table.mean()
            return value

        scores = np.zeros((len(self._seconds), _PHASES), np.float32)
        rows = np.arange(len(scores))[:, None]
        for voice, table in zip(self._voices, self._tables):
            if max(len(voice.delay_ms[number]), len(voice.level[number])) > 1:
                place = REACH + lock.lag + total(voice.delay_ms) * RATE_HZ / 1_000
                whole, part = np.divmod(np.clip(place, 0, table.shape[1] - 2), 1)
                before, after = (table[rows, whole.astype(int) + k] for k in (0, 1))
                scores += total(voice.level) * (before + part * (after - before))
        return scores


def _narrow_down(scores: np.ndarray, ends: np.ndarray) -> tuple[float, np.ndarray]:
    """The best sum along a line of phase near the one with these `ends`, and its own."""
    moves = np.array([(a, b) for a in range(-2, 3) for b in range(-2, 3)])
    share, rows, step = np.linspace(0, 1, len(scores)), np.arange(len(scores)), 4 / _PHASES
    for _ in range(_NARROWINGS):
        tried = ends + step * moves
        columns = np.rint((tried[:, :1] + np.diff(tried) * share) * _PHASES).astype(int)
        sums = scores[rows, columns % _PHASES].sum(1)
        ends, step = tried[sums.argmax()], step / 2
    return float(sums.max()), ends
