"""The laws by which a delay line's length and its gain follow the modulation."""

from typing import Any

from phaserjax import limits
from phaserjax.arrays import Array, is_known, namespace
from phaserjax.model.graph import pedal_graph

SHORTEST_MS = 1e-6  # No delay to speak of, but it has a logarithm.
_LEAST_LAW = 1e-3  # A law of 0 is the limit of the formula, and this is near enough.


def delay_at(position: Array, reference_ms: Array, law: Array) -> Array:
    """reference·(1 + law·position)^(1/law), in milliseconds and within the line."""
    xp = namespace(position, reference_ms, law)
    law = xp.where(xp.abs(law) < _LEAST_LAW, _LEAST_LAW, law)
    nepers = xp.log1p(xp.maximum(law * position, 1e-7 - 1)) / law
    return xp.clip(reference_ms * xp.exp(xp.minimum(nepers, 20)), SHORTEST_MS, limits.DELAY_MS)


def delay_source(position: Any, reference_ms: Array, law: Array) -> Any:
    """`delay_at`, for a graph."""
    if is_known(law, 1):
        return (position + 1) * reference_ms
    xp = namespace(law)
    law = xp.where(xp.abs(law) < _LEAST_LAW, _LEAST_LAW, law)[()]
    return pedal_graph.exp(pedal_graph.log(position * law + 1) / law) * reference_ms


def level_at(delay_ms: Any, loss_per_ms: Array, short_loss_ms: Array) -> Any:
    """The line's gain, which is at most 1 whatever the losses hold. The delay may be a source."""
    held_ms = pedal_graph.clip(delay_ms, SHORTEST_MS, limits.DELAY_MS)
    return pedal_graph.exp(delay_ms * -abs(loss_per_ms) - abs(short_loss_ms) / held_ms)


def position_of(delay_ms: Array, reference_ms: Array, law: Array) -> Array:
    """The inverse of `delay_at`."""
    xp = namespace(delay_ms, reference_ms, law)
    law = xp.where(xp.abs(law) < _LEAST_LAW, _LEAST_LAW, law)
    return xp.expm1(law * xp.log(xp.maximum(delay_ms, SHORTEST_MS) / reference_ms)) / law
