"""Names the likeliest cause of a poor fit, from what the model leaves of the wet side.

Each test looks for a mark that only its cause makes. All take the aligned dry side, wet side and
model's output.
"""

import numpy as np

from phaserjax import limits
from phaserjax.engines import stream
from phaserjax.fitting.faults import treble
from phaserjax.fitting.search import fixed
from phaserjax.model.pedal import Pedal

_MOST_SECONDS = 20  # Of a take, to look at.
_BLOCK_SECONDS = 0.05
# Noise is nearly as strong in its own quietest fifth as overall, and a misfit is not. Nor does its
# spectrum have the notes of the playing in it.
_QUIET_SHARE, _STEADY_NOISE, _MOST_LIKENESS = 0.2, 0.5, 0.2
_NOTE_SECONDS, _NOTES_HZ = 0.093, (80, 3_000)

# The whitened correlation of the dry side with the error, against that at negative lags.
_WHITENING_SECONDS, _BAND_HZ = 0.37, (100, 5_000)
_NEAR_SECONDS, _LATE_SECONDS, _REACH_SECONDS = 0.003, 0.05, 1.0
# An echo is a peak that stands this far out, and holds this share of all within its width.
_ECHO_DEVIATIONS, _ECHO_SHARE, _ECHO_WIDTH_SECONDS = 15.0, 0.3, 0.0005
# So many widths from the peak, a pedal's own ring leaves up to 0.04 of it, and a sweep 0.1 or more.
_SKIRT, _SKIRT_SHARE = (2, 4), 0.065
# Reverb raises all late lags by a factor, and further voices raise those of a chorus.
_TAIL_SECONDS, _TAIL_FACTOR = 0.25, 1.6
_VOICES_SECONDS, _VOICES_FACTOR = (0.003, 0.045), 2.0

_DISTORTION_SHARE = 0.25  # Of the error, that curves of either side's samples explain.
_KNEES = (0.1, 0.4, 1.0, 2.5)  # Of those curves, in standard deviations.
_FEEDBACK_AT_BOUND = 0.95 * limits.FEEDBACK
_SHARP_RESONANCE = 8.0  # About what a feedback of 0.95 gives.
UNKNOWN_CAUSE = (
    "That is not noise, echo or distortion, so the effect may not be one that can be modelled. "
    "Check that one modulation pedal is the whole chain."
)
_VOICES = (
    "That is further delayed copies of the playing, as in an ensemble of several voices. The fit "
    f"could not follow them: it models up to {limits.VOICES}, on steady LFOs and with no feedback."
)
_RINGING = (
    f"The pedal rings so sharply that its feedback is likely beyond the model's bound of "
    f"±{limits.FEEDBACK}. Turn its feedback or resonance down a little."
)


def find_outside_cause(
    dry: np.ndarray, wet: np.ndarray, estimate: np.ndarray, sample_rate: int
) -> str | None:
    """A sentence on noise, an echo or reverb, which no further fitting would remove."""
    dry, wet, estimate = (x[: _MOST_SECONDS * sample_rate] for x in (dry, wet, estimate))
    error = wet - estimate
    if _resonance(dry, wet, sample_rate) > _SHARP_RESONANCE:  # Its ringing would pass for reverb.
        return None
    echoes = _Echoes(dry, error, sample_rate)
    if echoes.tail(_LATE_SECONDS, _TAIL_SECONDS, without_peak=True) > _TAIL_FACTOR:
        return (
            "That rings on after the playing, as reverb or a room does. Record the pedal alone, "
            "straight from its output."
        )
    if (seconds := echoes.single()) is not None:
        if 1e3 * seconds > limits.DELAY_MS:
            return (
                f"That is an echo, fixed or swept, at a delay of {1e3 * seconds:.1f} ms, and the "
                f"model's longest is {limits.DELAY_MS:g}. Take any delay out of the chain, or turn "
                "the pedal's own down."
            )
        if echoes.is_smeared():
            return _VOICES
        return (
            f"That is an echo at a fixed delay of {1e3 * seconds:.1f} ms, which no modulation "
            "pedal makes. Take any delay out of the chain."
        )
    if _is_noise(estimate, error, sample_rate):
        ratio_db = 10 * np.log10(np.sum(estimate**2, dtype=float) / np.sum(error**2, dtype=float))
        return (
            f"That is steady noise, {ratio_db:.0f} dB under the playing, so the model may be "
            "right. Record with more level, or a quieter input."
        )
    return None


def find_cause(model: Pedal, dry: np.ndarray, wet: np.ndarray, estimate: np.ndarray) -> str:
    """A sentence on the likeliest cause of a poor fit, and its remedy."""
    fs = model.sample_rate
    dry, wet, estimate = (x[: _MOST_SECONDS * fs] for x in (dry, wet, estimate))
    if model.recipe == "auto" and _resonance(dry, wet, fs) > _SHARP_RESONANCE:
        return _RINGING
    if treble.is_ruined(wet, estimate, fs):
        return (
            f"That is mostly above {treble.EDGE_HZ // 1_000} kHz, as from a lossy codec or "
            "aliasing, so the model may be right for a guitar. Use lossless files, or play chords."
        )
    if cause := find_outside_cause(dry, wet, estimate, fs):
        return cause
    if distortion_share(model, dry, wet - estimate, estimate) > _DISTORTION_SHARE:
        return (
            "That is distortion: it follows the signal's peaks. Take any fuzz or overdrive out of "
            "the chain, or lower the level."
        )
    if model.recipe == "auto" and abs(model.feedback) > _FEEDBACK_AT_BOUND:
        return _RINGING
    if _Echoes(dry, wet - estimate, fs).tail(*_VOICES_SECONDS) > _VOICES_FACTOR:
        return _VOICES
    if model.recipe == "paper":
        return "The paper recipe needs a phaser, and chirps or init=search. Try the auto recipe."
    return UNKNOWN_CAUSE


class _Echoes:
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


def _is_noise(estimate: np.ndarray, error: np.ndarray, sample_rate: int) -> bool:
    size = round(_BLOCK_SECONDS * sample_rate)
    left = np.mean(error[: len(error) // size * size].reshape(-1, size) ** 2, 1)
    left = left[left > 0]
    if not len(left) or np.quantile(left, _QUIET_SHARE) < _STEADY_NOISE * left.mean():
        return False
    fine = [np.log(power + 1e-30) for power in _spectrograms(estimate, error, sample_rate)]
    fine = [(x[:, 2:] - x[:, :-2]).ravel() for x in fine]
    return bool(np.corrcoef(fine)[0, 1] < _MOST_LIKENESS)


def _resonance(dry: np.ndarray, wet: np.ndarray, sample_rate: int) -> float:
    """The pedal's mean power gain over its usual one, which only sharp peaks make large."""
    before, after = (power.ravel() for power in _spectrograms(dry, wet, sample_rate))
    gains = after / (before + 1e-30)
    usual = np.quantile(gains, 0.5, weights=before + 1e-30, method="inverted_cdf")
    return float(after.sum() / (usual * before.sum() + 1e-30))


def _spectrograms(x: np.ndarray, y: np.ndarray, sample_rate: int) -> list[np.ndarray]:
    """Their powers where a guitar has its notes."""
    size = 2 * round(_NOTE_SECONDS * sample_rate / 2)
    band = slice(*(round(hz * _NOTE_SECONDS) for hz in _NOTES_HZ))
    return [np.abs(fixed.frames_of(side, size)[:, band]).astype(float) ** 2 for side in (x, y)]


def distortion_share(
    model: Pedal, dry: np.ndarray, error: np.ndarray, estimate: np.ndarray
) -> float:
    """The share of the error that curves explain: after the pedal, before it, or in its place."""

    def curves(x: np.ndarray) -> list[np.ndarray]:
        unit = x / (x.std() + np.float32(1e-30))
        return [*(np.tanh(unit / knee) for knee in _KNEES), np.abs(unit) - np.abs(unit).mean()]

    before = (
        [stream.play(model, x * dry.std(), model.sample_rate) for x in curves(dry)]
        if model.recipe == "auto"
        else []
    )
    basis = np.array([estimate, dry, *curves(estimate), *curves(dry), *before], float) * (
        error != 0
    )
    basis /= np.linalg.norm(basis, axis=1, keepdims=True) + 1e-300
    moments, normal = basis @ error, basis @ basis.T
    linear, whole = (
        moments[:n] @ np.linalg.lstsq(normal[:n, :n], moments[:n])[0] for n in (2, len(basis))
    )
    return float((whole - linear) / (np.sum(error**2, dtype=float) + 1e-300))
