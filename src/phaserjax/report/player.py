"""The report's player: one transport for four sounds, and a blind test of wet against model."""

import base64
import io
import math
from importlib import resources

import jinja2
import numpy as np
import soundfile
import soxr

from phaserjax.fitting.outcome.result import Result, onset
from phaserjax.model import pedal

_SECONDS = 10  # Four sounds of this length make a page of about 5 MB.
_LEAD_IN_SECONDS = 0.25
_RATE_HZ = 44_100
_PEAK = 0.7  # Leaves room for the peaks that resampling brings out.
# The count is fixed beforehand, for stopping once the score looks good would bias the p-value.
_TRIALS = 16
_SIGNIFICANCE = 0.05


def html(result: Result) -> str:
    """The player's markup, with its sounds, style and script in it."""
    files = resources.files(__package__)
    environment = jinja2.Environment(autoescape=True, undefined=jinja2.StrictUndefined)
    template = environment.from_string(files.joinpath("player.html.jinja").read_text("utf-8"))
    fs = pedal.checked_rate(result.model, None)
    start, sounds = _excerpts(result)
    return template.render(
        start_seconds=start / fs,
        seconds=len(sounds["Dry"]) / fs,
        rate_hz=_RATE_HZ,
        sounds={name: _wav_uri(sound, fs) for name, sound in sounds.items()},
        trials=_TRIALS,
        p_values=[_p_value(correct, _TRIALS) for correct in range(_TRIALS + 1)],
        significance=_SIGNIFICANCE,
        script=files.joinpath("player.js").read_text("utf-8"),
    )


def _p_value(correct: int, trials: int) -> float:
    """The chance of `correct` or more right answers by guessing: the one-sided binomial test."""
    return sum(math.comb(trials, count) for count in range(correct, trials + 1)) / 2**trials


def _excerpts(result: Result) -> tuple[int, dict[str, np.ndarray]]:
    """The sample at which the excerpt starts, and its sounds. The last three share one gain."""
    audio, fs = result.audio, pedal.checked_rate(result.model, None)
    latest = len(audio.dry) - _SECONDS * fs
    start = max(min(onset(audio.dry) - round(_LEAD_IN_SECONDS * fs), latest), 0)
    part = slice(start, start + _SECONDS * fs)
    dry, wet, model = audio.dry[part], audio.wet[part], audio.estimate[part]
    compared = {"Wet": wet, "Model": model, "Residual": wet - model}
    gain = min(_gain(sound) for sound in compared.values())
    return start, {"Dry": _gain(dry) * dry} | {name: gain * x for name, x in compared.items()}


def _gain(sound: np.ndarray) -> float:
    return _PEAK / max(float(np.abs(sound).max()), float(np.finfo(np.float32).tiny))


def _wav_uri(sound: np.ndarray, sample_rate: int) -> str:
    buffer = io.BytesIO()
    resampled = soxr.resample(sound, sample_rate, _RATE_HZ)
    soundfile.write(buffer, resampled, _RATE_HZ, "PCM_16", format="WAV")
    return f"data:audio/wav;base64,{base64.b64encode(buffer.getvalue()).decode()}"
