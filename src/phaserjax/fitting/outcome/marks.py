"""Measures the marks that each cause of a poor fit leaves in the residual."""

import functools
from typing import Any

import numpy as np

from phaserjax import metrics
from phaserjax.engines.host import playing
from phaserjax.fitting.faults import treble
from phaserjax.fitting.search import evidence, fixed
from phaserjax.fitting.take import clock

_BLOCK_SECONDS = 0.05
# Noise is nearly as strong in its own quietest fifth as overall, and a misfit is not. Nor does its
# spectrum have the notes of the playing in it.
_QUIET_SHARE, _STEADY_NOISE, _MOST_LIKENESS = 0.2, 0.5, 0.2
_NOTE_SECONDS, _NOTES_HZ = 0.093, (80, 3_000)

# The whitened correlation of the dry side with the error, against that at negative lags.
_WHITENING_SECONDS, _BAND_HZ = 0.37, (100, 5_000)
_NEAR_SECONDS, _REACH_SECONDS = 0.003, 1.0
# An echo is a peak that stands this far out, and holds this share of all within its width.
_ECHO_DEVIATIONS, _ECHO_SHARE, _ECHO_WIDTH_SECONDS = 15.0, 0.3, 0.0005
# So many widths from the peak, a pedal's own ring leaves up to 0.04 of it, and a sweep 0.1 or more.
_SKIRT, _SKIRT_SHARE = (2, 4), 0.065

_KNEES = (0.1, 0.4, 1.0, 2.5)  # Of a drive's curves, in standard deviations.
_TRACK_SECONDS = 0.005  # A gain or a delay is measured in blocks of this length.
_LEVEL_SECONDS = (0.01, 0.04, 0.15)  # The time constants of the levels that a gain may follow.


class Residual:
    """What a model leaves of the wet side. Each share is of its energy.

    Args:
        dry, wet, estimate: The sides and the model's output, aligned: (samples,).
    """

    def __init__(self, model: Any, dry: np.ndarray, wet: np.ndarray, estimate: np.ndarray) -> None:
        self.model, self.dry, self.wet, self.estimate = model, dry, wet, estimate
        self.error, self._fs = wet - estimate, model.usual_sample_rate()
        self._energy = float(np.sum(self.error**2, dtype=float)) + 1e-300

    @functools.cached_property
    def esr(self) -> float:
        return metrics.esr(self.wet, self.estimate)

    @functools.cached_property
    def has_ruined_treble(self) -> bool:
        return treble.is_ruined(self.wet, self.estimate, self._fs)

    @functools.cached_property
    def echoes(self) -> "Echoes":
        return Echoes(self.dry, self.error, self._fs)

    @functools.cached_property
    def fixed_filter_share(self) -> float:
        return evidence.filter_share(self.estimate, self.error)

    @functools.cached_property
    def swept_filter_share(self) -> float:
        """The share that is a filter which follows the LFO, as a wrong circuit leaves."""
        turns = self.model.phase + self.model.rate_hz / self._fs * np.arange(0, len(self.dry), 64)
        position = self.model.position_of(self.model.control(turns % 1))
        return evidence.filter_share(self.estimate, self.error, position)

    @functools.cached_property
    def distortion_shares(self) -> tuple[float, float]:
        """The shares of the error that a drive explains before the pedal, and after it."""

        def curves(x: np.ndarray) -> list[np.ndarray]:
            size = x.std() + np.float32(1e-30)
            rectified = np.abs(x) - np.abs(x).mean()
            return [*(size * np.tanh(x / (size * knee)) for knee in _KNEES), rectified]

        before = curves(self.dry)
        linear = [self.estimate, self.dry]
        if self.model.engines[0] == "samples":
            before += [playing.play(self.model, x, self._fs) for x in before]
            linear.append(playing.play(self.model, self.dry, self._fs))
        before_share, after_share = (
            self._share([*linear, *terms]) - self._share(linear)
            for terms in (before, curves(self.estimate))
        )
        return before_share, after_share

    @functools.cached_property
    def compression_share(self) -> float:
        """The share that is a gain which falls as the playing gets louder, and does so smoothly."""
        from scipy import signal  # Slow to import, and few fits need it.

        power = self.estimate.astype(float) ** 2
        levels = []
        for seconds in _LEVEL_SECONDS:
            pole = np.exp(-1 / (seconds * self._fs))
            level = signal.lfilter([1 - pole], [1, -pole], power) / (power.mean() + 1e-300)
            levels.append(np.log(level + 0.01))
        falls = (
            sum(
                self.error @ (self.estimate * (x - np.average(x, weights=power + 1e-300)))
                for x in levels
            )
            < 0
        )
        terms = [self.estimate * x**k for x in levels for k in (1, 2)]
        return (self._share([self.estimate, *terms]) - self._share([self.estimate])) * falls

    @functools.cached_property
    def flutter_share(self) -> float:
        """The share that is a slowly moving delay of the whole output. Each block's delay is taken
        from its neighbours, so that chance explains nothing."""
        size = round(_TRACK_SECONDS * self._fs)
        slope, error = (
            x[: len(x) // size * size].reshape(-1, size).astype(float)
            for x in (clock.derivative(self.estimate + self.error / 2), self.error)
        )
        power, cross = np.sum(slope**2, axis=1), np.sum(slope * error, axis=1)
        around = np.array([0.5, 1, 0, 1, 0.5])
        delay = np.convolve(cross, around, "same") / (np.convolve(power, around, "same") + 1e-300)
        return float((2 * delay @ cross - delay**2 @ power) / self._energy)

    @functools.cached_property
    def likeness(self) -> float:
        """How closely the error's spectrum has the peaks and valleys of the playing: about 1 for
        any error of a filter, and 0 for noise."""
        logs = [
            np.log(p + 1e-6 * p.mean() + 1e-300)
            for p in _spectrograms(self.estimate, self.error, self._fs)
        ]
        own, left = ((x[:, 2:] - x[:, :-2]).ravel() for x in logs)
        return float(own @ left / (own @ own + 1e-300))

    @property
    def is_noise(self) -> bool:
        return is_noise(self.estimate, self.error, self._fs)

    def resonance(self, signal: np.ndarray) -> float:
        """Returns a signal's mean power gain over its usual one, which only sharp peaks make
        large."""
        return _resonance(self.dry, signal, self._fs)

    def _share(self, terms: list[np.ndarray]) -> float:
        basis = np.array(terms, float) * (self.error != 0)
        basis /= np.linalg.norm(basis, axis=1, keepdims=True) + 1e-300
        moments = basis @ self.error
        return float(moments @ np.linalg.lstsq(basis @ basis.T, moments)[0] / self._energy)


class Echoes:
    """How the error follows the dry side, lag by lag."""

    def __init__(self, dry: np.ndarray, error: np.ndarray, sample_rate: int) -> None:
        size = 2 * round(_WHITENING_SECONDS * sample_rate / 2)
        hz = np.fft.rfftfreq(size, 1 / sample_rate)
        x, y = (
            fixed.whiten(side, size, (hz > _BAND_HZ[0]) & (hz < _BAND_HZ[1]))
            for side in (dry, error)
        )
        self._fs, reach = sample_rate, min(round(_REACH_SECONDS * sample_rate), len(dry) // 2)
        power = fixed.correlate(x, y, reach).astype(float) ** 2
        self._after, self._before = power[reach:], power[reach::-1]
        near, self._width = (round(s * sample_rate) for s in (_NEAR_SECONDS, _ECHO_WIDTH_SECONDS))
        self._peak = near + int(self._after[near:].argmax())

    def tail(self, first_seconds: float, last_seconds: float, without_peak: bool = False) -> float:
        """How much more there is between these lags than between their negatives."""
        lags = slice(round(first_seconds * self._fs), round(last_seconds * self._fs))
        average = np.median if without_peak else np.mean
        if not len(self._after[lags]):
            return 0.0
        return float(average(self._after[lags]) / (average(self._before[lags]) + 1e-300))

    def single(self) -> float | None:
        """The delay of an echo that stands alone, in seconds."""
        around = self._after[max(self._peak - self._width, 0) : self._peak + self._width + 1]
        floor = self._before[self._peak // 2 : 2 * self._peak + 100 * self._width].mean()
        excess = np.sum(self._after[self._width :]) - np.sum(self._before[self._width :])
        is_clear = self._after[self._peak] > _ECHO_DEVIATIONS**2 * floor
        return self._peak / self._fs if is_clear and around.sum() > _ECHO_SHARE * excess else None

    def is_smeared(self) -> bool:
        """Whether that echo has a skirt, as a swept delay has where it turns."""
        distance = np.abs(np.arange(len(self._after)) - self._peak) / self._width
        excess = (self._after - self._before)[(distance > _SKIRT[0]) & (distance < _SKIRT[1])]
        return bool(excess.sum() > _SKIRT_SHARE * self._after[distance < 1].sum())


def is_noise(estimate: np.ndarray, error: np.ndarray, sample_rate: int) -> bool:
    size = round(_BLOCK_SECONDS * sample_rate)
    left = np.mean(error[: len(error) // size * size].reshape(-1, size) ** 2, 1)
    left = left[left > 0]
    if not len(left) or np.quantile(left, _QUIET_SHARE) < _STEADY_NOISE * left.mean():
        return False
    fine = [np.log(power + 1e-30) for power in _spectrograms(estimate, error, sample_rate)]
    fine = [(x[:, 2:] - x[:, :-2]).ravel() for x in fine]
    return bool(np.corrcoef(fine)[0, 1] < _MOST_LIKENESS)


def _resonance(dry: np.ndarray, wet: np.ndarray, sample_rate: int) -> float:
    before, after = (power.ravel() for power in _spectrograms(dry, wet, sample_rate))
    gains = after / (before + 1e-30)
    usual = np.quantile(gains, 0.5, weights=before + 1e-30, method="inverted_cdf")
    return float(after.sum() / (usual * before.sum() + 1e-30))


def _spectrograms(x: np.ndarray, y: np.ndarray, sample_rate: int) -> list[np.ndarray]:
    """Their powers where a guitar has its notes."""
    size = 2 * round(_NOTE_SECONDS * sample_rate / 2)
    band = slice(*(round(hz * _NOTE_SECONDS) for hz in _NOTES_HZ))
    return [np.abs(fixed.frames_of(side, size)[:, band]).astype(float) ** 2 for side in (x, y)]
