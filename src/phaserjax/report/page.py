"""Fills the report's template. Pictures and audio are embedded, so the page is one file."""

import base64
import io
from importlib import resources

import jinja2
import numpy as np
import soundfile
import soxr
from matplotlib.figure import Figure

from phaserjax import plots
from phaserjax.fitting.outcome import verdict
from phaserjax.fitting.outcome.result import Result, onset
from phaserjax.model import phaser

_PLAYER_SECONDS = 10
_PLAYER_RATE_HZ = 44_100


def html(result: Result, dry_name: str, wet_name: str) -> str:
    template = resources.files(__package__).joinpath("report.html.jinja").read_text("utf-8")
    environment = jinja2.Environment(autoescape=True, undefined=jinja2.StrictUndefined)
    start, players = _players(result)
    return environment.from_string(template).render(
        result=result,
        headline=verdict.headline(result),
        names={"dry": dry_name, "wet": wet_name},
        parameters=phaser.describe(result.model),
        start_seconds=start,
        players=players,
        sweep=_picture(plots.sweep(result)),
        responses=_picture(plots.responses(result.model)),
        error=_picture(plots.error(result)),
        losses=_picture(plots.losses(result)),
    )


def _players(result: Result) -> tuple[float, dict[str, str]]:
    """When the excerpt starts, and its sounds. The last three share one gain."""
    dry, wet, estimate, _ = result.audio
    fs = result.model.sample_rate
    start = max(min(onset(dry) - fs // 4, len(dry) - _PLAYER_SECONDS * fs), 0)
    dry, wet, estimate = (x[start : start + _PLAYER_SECONDS * fs] for x in (dry, wet, estimate))
    sounds = {"Dry": dry, "Wet": wet, "Model": estimate, "Residual": wet - estimate}
    peaks = [float(np.abs(sound).max()) + 1e-30 for sound in sounds.values()]
    players = {}
    for name, sound in sounds.items():
        buffer, peak = io.BytesIO(), peaks[0] if name == "Dry" else max(peaks[1:])
        sound = soxr.resample(0.7 * sound / peak, fs, _PLAYER_RATE_HZ)
        soundfile.write(buffer, sound, _PLAYER_RATE_HZ, "PCM_16", format="WAV")
        players[name] = _uri("audio/wav", buffer)
    return start / fs, players


def _picture(figure: Figure) -> str:
    buffer = io.BytesIO()
    figure.savefig(buffer, format="png", dpi=110, pil_kwargs={"compress_level": 3})
    return _uri("image/png", buffer)


def _uri(kind: str, buffer: io.BytesIO) -> str:
    return f"data:{kind};base64,{base64.b64encode(buffer.getvalue()).decode()}"
