"""The report's plots, as matplotlib figures. They use no pyplot state, and show in a notebook."""

from typing import TYPE_CHECKING

from phaserjax.fitting.outcome.result import Result
from phaserjax.model.graph.block import Block
from phaserjax.plots import fit_charts
from phaserjax.plots.charts import Chart

if TYPE_CHECKING:
    from matplotlib.figure import Figure

__all__ = ["error", "losses", "responses", "sweep"]


def sweep(result: Result) -> "Figure":
    """Plots the learned sweep over what was measured, for a few cycles of the LFO.

    A sweep in Hz lies over the wet-to-dry gain in dB, and any other control over its measured
    values. A model with several voices has a panel for each quantity, and a graph for each source.

    Args:
        result: What `fit` returned.

    Returns:
        A figure 3.8 inches wide, whose time is in seconds from the start of the audio fitted.

    >>> phaserjax.plots.sweep(result).savefig("sweep.png")  # doctest: +SKIP
    """
    return _drawn(fit_charts.sweep(result))


def responses(model: Block, heard_band_hz: tuple[float, float] | None = None) -> "Figure":
    """Plots the frequency response at five points from the bottom of the sweep to the top.

    Args:
        model: A pedal; a board, whose first pedal is shown; or a graph, which is shown at five
            phases of its LFOs.
        heard_band_hz: The lowest and the highest frequency in Hz, as in a `Result`. What lies
            outside them is shaded.

    Returns:
        A figure 3.8 inches wide, of the gain in dB against the frequency in Hz.

    >>> figure = phaserjax.plots.responses(phaserjax.load("small-stone"))
    >>> len(figure.axes[0].lines), figure.axes[0].get_ylabel()
    (5, 'gain (dB)')
    """
    return _drawn(fit_charts.responses(model, heard_band_hz))


def error(result: Result) -> "Figure":
    """Plots the error on the audio fitted, against time and against frequency.

    Args:
        result: What `fit` returned.

    Returns:
        A figure 3.8 inches wide. Its first panel is the ESR in percent against seconds. Its second
        is the spectra of the wet side and the residual against Hz, in dB from the wet side's peak.

    >>> phaserjax.plots.error(result).savefig("error.png")  # doctest: +SKIP
    """
    return _drawn(fit_charts.error(result))


def losses(result: Result) -> "Figure":
    """Plots each seed's loss, step by step. The one that was kept is black and thick.

    Args:
        result: What `fit` returned.

    Returns:
        A figure 3.8 inches wide, of the loss in percent against the step, for up to 256 seeds.

    >>> phaserjax.plots.losses(result).savefig("losses.png")  # doctest: +SKIP
    """
    return _drawn(fit_charts.losses(result))


def _drawn(chart: Chart) -> "Figure":
    from phaserjax.plots import in_matplotlib  # Slow to import, and a report does without it.

    return in_matplotlib.figure(chart)
