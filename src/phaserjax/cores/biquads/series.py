"""The laws by which second-order sections in series follow their control."""

from typing import Any, NamedTuple

from phaserjax.arrays import Array, namespace
from phaserjax.model import filters
from phaserjax.model.filters import Filter
from phaserjax.model.graph import pedal_graph

FARTHEST_NEPERS = 3.0  # From the reference. Beyond it the sections stop moving.
DAMPING = (0.01, 100.0)
MOST_NEPERS = 12.0  # Of any factor on a frequency or a damping, which keeps it short of overflow.


class Laws(NamedTuple):
    """How the sections follow p, the log of the control over its reference.

    Each field has one number for each section.

    Attributes:
        ratio, tracking, tracking_curve: The frequency is the reference times
            ratio·exp(tracking·p + tracking_curve·p²).
        damping, damping_slope, damping_curve: The damping, by the same law.
        low, band, high: The gains of a `Filter`. An all-pass has 1, −1 and 1.
    """

    ratio: Array
    tracking: Array
    tracking_curve: Array
    damping: Array
    damping_slope: Array
    damping_curve: Array
    low: Array
    band: Array
    high: Array

    def filter_at(self, reference_hz: Array, position: Array) -> Filter:
        """The sections at a log control, which must broadcast against the fields."""
        nepers = position - namespace(reference_hz).log(reference_hz)
        return self.filter_away(reference_hz, within_reach(nepers))

    def filter_away(self, reference_hz: Array, p: Any) -> Filter:
        """The same at p, which is `within_reach`, and may be a source."""

        def factor(slope: Array, curve: Array) -> Any:
            exponent = (p * curve + slope) * p
            return pedal_graph.exp(pedal_graph.held_within(exponent, -MOST_NEPERS, MOST_NEPERS))

        hz = factor(self.tracking, self.tracking_curve) * (reference_hz * self.ratio)
        damping = factor(self.damping_slope, self.damping_curve) * self.damping
        return Filter(hz, pedal_graph.clip(damping, *DAMPING), self.low, self.band, self.high)


def within_reach(nepers: Any) -> Any:
    return pedal_graph.clip(nepers, -FARTHEST_NEPERS, FARTHEST_NEPERS)


def response(f: Filter, warped: Array, sample_rate: Array) -> Array:
    """The complex gain of swept sections, whose frequency is held to its limits."""
    return filters.prototype(f, warped / filters.warp_swept(f.frequency_hz, sample_rate))
