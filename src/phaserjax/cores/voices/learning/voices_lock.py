"""The evidence by which known voices are locked on to a take.

It reads the table of time and lag that `trajectories` searches, but along the model's own curves.
One LFO is locked at a time, the widest first, with those that are not yet locked at their means.
"""

import functools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from phaserjax.cores.voices.learning import trajectories
from phaserjax.cores.voices.learning.trajectories import BLOCK_SECONDS, RATE_HZ, REACH
from phaserjax.cores.voices.voices import Voice, Voices
from phaserjax.fitting.locking import lines
from phaserjax.fitting.locking.lines import PhaseTable
from phaserjax.fitting.search import fixed, spectra
from phaserjax.fitting.take.clock import Clock, Take
from phaserjax.model import modulation

_SECONDS = 20.0
_PHASES, _HARMONICS = 256, 24
_FAINT_GAIN = 0.1  # Of a filter's peak. A band that it passes less of counts for less.
_NEAR_TIE = 0.15  # Each voice is noise to the others, so a wrong line may come this near.
_MS_A_LEVEL = 0.1  # A level that swings by 1 is about as plain in the table as this much delay.


class _Guess(NamedTuple):
    """A clock, and a lag from it in the tables' samples, with each moving voice's table."""

    clock: Clock
    lag: float
    polarity: float
    tables: list[np.ndarray]


def steady(model: Voices, take: Take) -> tuple[Voices, Take]:
    """The model at the take's rates and phases, and the take at the model's lag."""
    start, stop = spectra.richest_part(take, _SECONDS)
    voices = [v for v in model.voices if v.stereo_gains is None or v.stereo_gains[0]]
    voices = [v for v in voices if max(map(len, (*v.delay_ms, *v.level))) > 1]
    # The aligner may have taken a slow sweep for drift.
    clocks = sorted({take.clock, Clock(float(take.clock.lag((start + stop) / 2)))})
    guesses = [
        guess
        for clock in clocks
        for guess in _guesses(model, voices, clock, take._replace(clock=clock).part(start, stop))
    ]

    def width(i: int) -> float:
        return sum(np.ptp(v.delay_ms[i]) + _MS_A_LEVEL * np.ptp(v.level[i]) for v in voices)

    order = sorted(range(len(model.modulation().rates_hz)), key=width, reverse=True)
    reader = _Reader(voices, model.modulation().rates_hz, order[0], start / take.sample_rate)
    evidence = [functools.partial(reader.table, guess) for guess in guesses]
    model, best = lines.lock_in_turn(model, evidence, order * min(len(order), 2) * bool(voices))
    clock, lag = guesses[best][:2]
    return model, take._replace(clock=clock.moved(lag / RATE_HZ * take.sample_rate))


def _guesses(model: Voices, voices: list[Voice], clock: Clock, part: Take) -> list[_Guess]:
    valid = part.valid()
    dry, wet = (
        trajectories.slowed(x * valid, part.sample_rate) for x in (part.dry, part.aligned())
    )
    taps = trajectories.fixed_filter(dry, wet)
    moving = wet - fixed.apply(taps, dry)
    tables = [
        trajectories.correlate_blocks(dry, moving, _whitened_response(model, voice))
        for voice in voices
    ]
    return [_Guess(clock, lag, polarity, tables) for lag, polarity in _lags(model, taps)]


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


class _Reader(NamedTuple):
    """Adds each voice's table up along its curve.

    Attributes:
        rates_hz: The model's own. Its rate knob moves all the LFOs, so the `first` to be locked
            tells where to expect the rest.
    """

    voices: list[Voice]
    rates_hz: Sequence[float]
    first: int
    start_seconds: float

    def table(self, guess: _Guess, model: Voices, number: int, locked: Sequence[int]) -> PhaseTable:
        seconds = (np.arange(len(guess.tables[0])) + 0.5) * BLOCK_SECONDS
        seconds += self.start_seconds - guess.lag / RATE_HZ
        lfos = model.lfos()

        def total(tables: tuple[np.ndarray, ...]) -> np.ndarray:
            value = modulation.read_cycle(tables[number], np.arange(_PHASES) / _PHASES)[None]
            for i, (table, (rate_hz, phase)) in enumerate(zip(tables, lfos)):
                if i in locked:
                    value = value + modulation.read_cycle(table, phase + rate_hz * seconds[:, None])
                elif i != number:
                    value = value + table.mean()
            return value

        scores = np.zeros((len(seconds), _PHASES), np.float32)
        rows = np.arange(len(scores))[:, None]
        for voice, table in zip(self.voices, guess.tables):
            if max(len(voice.delay_ms[number]), len(voice.level[number])) > 1:
                place = REACH + guess.lag + total(voice.delay_ms) * RATE_HZ / 1_000
                whole, part = np.divmod(np.clip(place, 0, table.shape[1] - 2), 1)
                before, after = (table[rows, whole.astype(int) + k] for k in (0, 1))
                scores += total(voice.level) * (before + part * (after - before))
        expected_hz = self.rates_hz[number] * lfos[self.first][0] / self.rates_hz[self.first]
        return PhaseTable(guess.polarity * scores, seconds, expected_hz, _HARMONICS, _NEAR_TIE)
