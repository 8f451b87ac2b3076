"""Finds a take's latency again, once a model's output can be compared with it."""

import numpy as np

from phaserjax.engines.host import playing
from phaserjax.fitting.search import fixed, spectra, tracks
from phaserjax.fitting.take.clock import Take
from phaserjax.model.graph.block import Block

_LAG_SECONDS = 0.05  # The aligner may be off by a whole delay line.


def realign(model: Block, take: Take) -> Take:
    """The take at the lag at which the model's output matches it best, with either polarity."""
    span = slice(*spectra.richest_part(take))
    output = playing.play(model, take.dry[: span.stop], take.sample_rate)
    return aligned_with(output, take, span)


def aligned_with(output: np.ndarray, take: Take, span: slice = slice(None)) -> Take:
    """The take at the lag at which it is most like `output`, within a span of both."""
    reach = round(_LAG_SECONDS * take.sample_rate)
    cost = -np.abs(fixed.correlate(output[span], take.aligned()[span], reach))[None]
    lag = float(tracks.between_levels(cost, cost.argmin(1))[0]) - reach
    return take._replace(clock=take.clock.moved(lag))
