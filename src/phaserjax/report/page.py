"""Fills the report's template. Pictures and audio are embedded, so the page is one file."""

import base64
import io
from importlib import resources

import jinja2
from matplotlib.figure import Figure

from phaserjax import plots
from phaserjax.fitting.outcome import verdict
from phaserjax.fitting.outcome.result import Result
from phaserjax.model import pedal
from phaserjax.report import player


def html(result: Result, dry_name: str, wet_name: str) -> str:
    template = resources.files(__package__).joinpath("report.html.jinja").read_text("utf-8")
    environment = jinja2.Environment(autoescape=True, undefined=jinja2.StrictUndefined)
    return environment.from_string(template).render(
        result=result,
        headline=verdict.headline(result),
        renders_far_worse=verdict.renders_far_worse(result),
        names={"dry": dry_name, "wet": wet_name},
        parameters=pedal.describe(result.model),
        player=player.html(result),
        sweep=_picture(plots.sweep(result)),
        responses=_picture(plots.responses(result.model, result.heard_band_hz)),
        error=_picture(plots.error(result)),
        losses=_picture(plots.losses(result)),
    )


def _picture(figure: Figure) -> str:
    buffer = io.BytesIO()
    figure.savefig(buffer, format="png", dpi=110, pil_kwargs={"compress_level": 3})
    return _uri("image/png", buffer)


def _uri(kind: str, buffer: io.BytesIO) -> str:
    return f"data:{kind};base64,{base64.b64encode(buffer.getvalue()).decode()}"
