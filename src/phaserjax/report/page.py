"""Fills the report's template. Pictures and audio are embedded, so the page is one file."""

import base64
import io
from typing import Any

import jinja2
from matplotlib.figure import Figure

from phaserjax import plots
from phaserjax.fitting.outcome import verdict
from phaserjax.fitting.outcome.result import Result
from phaserjax.model import pedal
from phaserjax.model.graph.block import Block
from phaserjax.report import player


def html(result: Result, dry_name: str, wet_name: str) -> str:
    is_graph = isinstance(result.model, Block)
    return fill(
        "report.html.jinja",
        result=result,
        headline=verdict.headline(result),
        renders_far_worse=verdict.renders_far_worse(result),
        names={"dry": dry_name, "wet": wet_name},
        graph=repr(result.model) if is_graph else None,
        parameters=None if is_graph else pedal.describe(result.model),
        player=player.html(result),
        sweep=picture(plots.sweep(result)),
        responses=picture(plots.responses(result.model, result.heard_band_hz or plots.NO_BAND)),
        error=picture(plots.error(result)),
        losses=picture(plots.losses(result)),
    )


def fill(template: str, **values: Any) -> str:
    """One of this folder's templates, with every value escaped."""
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader(str(__package__), ""),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
    )
    return environment.get_template(template).render(**values)


def picture(figure: Figure) -> str:
    buffer = io.BytesIO()
    figure.savefig(buffer, format="png", dpi=130, pil_kwargs={"compress_level": 3})
    return _uri("image/png", buffer)


def _uri(kind: str, buffer: io.BytesIO) -> str:
    return f"data:{kind};base64,{base64.b64encode(buffer.getvalue()).decode()}"
