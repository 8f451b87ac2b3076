"""The report of a fit."""

import re

from phaserjax.exports.plugin.sources import Labels
from phaserjax.exports.web import markup
from phaserjax.fitting.outcome import verdict
from phaserjax.fitting.outcome.result import Result
from phaserjax.model import description
from phaserjax.plots import fit_charts
from phaserjax.report import plain_log, player, svg

# A warning starts so for the terminal, where no header gives the figure.
_FIGURE_AGAIN = re.compile(r"^The model leaves [\d.]+% of the wet side unexplained\. ")


def html(result: Result, dry_name: str, wet_name: str, take_name: str | None = None) -> str:
    """Returns the page. With a `take_name` it is one of a batch, whose index is in the folder
    above."""
    model, band = result.model, result.heard_band_hz or fit_charts.NO_BAND
    is_graph = not model.lead
    parts = {"graph": model} if is_graph else model.parts()
    swept = {name: part for name, part in parts.items() if is_graph or part.lead}
    take = player.PlayedTake(
        "The take's dry side", model, result.audio, result.esr, result.steady_esr
    )
    return markup.fill(
        __package__,
        "report.html.jinja",
        result=result,
        take_name=take_name,
        labels=Labels.of(model),
        headline=verdict.headline(result),
        warnings=[_FIGURE_AGAIN.sub("", warning) for warning in result.warnings],
        renders_far_worse=verdict.renders_far_worse(result),
        names={"dry": dry_name, "wet": wet_name},
        graph=repr(model) if is_graph else None,
        parts=["graph"] if is_graph else description.kinds(model),
        parameters=None if is_graph else result.description(),
        log=plain_log.of(result.decisions),
        sweep=svg.of(fit_charts.sweep(result)),
        responses={name: svg.of(fit_charts.responses(part, band)) for name, part in swept.items()},
        error=svg.of(fit_charts.error(result)),
        losses=svg.of(fit_charts.losses(result)),
        **player.values(model, [take]),
    )
