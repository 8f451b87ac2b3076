"""The report of a fit with no dry side."""

import warnings

import numpy as np

from phaserjax.errors import PhaserError, PhaserWarning
from phaserjax.exports.plugin.sources import Labels
from phaserjax.exports.web import live_player, markup
from phaserjax.fitting.locking import relock
from phaserjax.fitting.wet_only import findings, inversion
from phaserjax.fitting.wet_only.findings import WetResult
from phaserjax.plots import fit_charts, wet_charts
from phaserjax.report import svg


def html(result: WetResult, wet_name: str) -> str:
    """Returns the page for a result in which a pedal is heard."""
    model, fs, wet = result.model, result.config.sample_rate, result.audio
    here, sounds = relock.started_at(model, result.start_seconds), {"The track": wet}
    refusals = {"undo": "", "live": ""}
    try:
        with warnings.catch_warnings(action="ignore", category=PhaserWarning):
            sounds["The pedal taken out"] = inversion.undo(here, wet, fs)
    except PhaserError as error:  # The user's start is not linear.
        refusals["undo"] = str(error)
    try:
        live = live_player.values(model, {})
    except PhaserError as error:  # A block of the user's cannot be printed.
        live, refusals["live"] = None, str(error)
    gains = {name: live_player.PEAK / float(np.abs(x).max()) for name, x in sounds.items()}
    rate, start_seconds = (
        live_player.page_rate(model),
        result.config.start_seconds + result.start_seconds,
    )
    return markup.fill(
        __package__,
        "wet.html.jinja",
        result=result,
        labels=Labels.of(model),
        wet_name=wet_name,
        unknown=findings.UNKNOWN,
        sounds={k: live_player.sound_uri(gains[k] * x, fs, rate) for k, x in sounds.items()},
        gains=gains,
        live=live,
        refusals=refusals,
        notches=svg.of(wet_charts.notches(here, wet, fs, start_seconds)),
        responses=svg.of(fit_charts.responses(model)),
    )
