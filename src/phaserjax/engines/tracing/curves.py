"""Settings that move while a signal plays.

The whole model is worked out at control points, and what lies between them is cross-faded. So any
knob of any core can follow a curve, and nothing here knows what a setting does.
"""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from phaserjax.arrays import Array
from phaserjax.model.filters import Filter
from phaserjax.model.pedal import Pedal

PERIOD = 32  # Samples between control points: under a millisecond, and quicker than any hand.
MARGIN = PERIOD // 2  # A control point is the mean of so many samples on either side.
_POINTS_AT_ONCE = 2_048  # Each has tables of its own, so this bounds the memory.


def _with_knobs(model: Pedal, values: dict[str, Array]) -> Pedal:
    return model.with_knobs(**values)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Curves:
    """
    Attributes:
        source: Any pytree, which `turn` makes a `Pedal` of.
        values: Each setting at each sample, by name.
        turn: Takes `source` and one value of each setting to the model at that setting.
        channel: The channel of that model which is played.
        has_margins: Whether the values go on for `MARGIN` samples before the signal and after it.
    """

    source: Any
    values: dict[str, Array]
    turn: Callable[[Any, dict], Pedal] = dataclasses.field(
        default=_with_knobs, metadata={"static": True}
    )
    channel: int = dataclasses.field(default=0, metadata={"static": True})
    has_margins: bool = dataclasses.field(default=False, metadata={"static": True})

    def each_sample(self, function: Callable[[Pedal], Any]) -> Any:
        """`function` of the model at each sample. A leaf that is a table must not move."""
        length = len(next(iter(self.values.values()))) - 2 * MARGIN * self.has_margins
        return jax.tree.map(
            lambda p: interpolate(p, PERIOD, length) if p.ndim == 1 else p[0],
            self.at_points(function),
        )

    def at_points(self, function: Callable[[Pedal], Any]) -> Any:
        """`function` of the model at each control point, stacked. The last is past the end."""
        return jax.vmap(lambda values: function(self._model(values)))(self._points())

    def cross_faded(self, function: Callable[[Pedal, Any], Any], signals: Any) -> Any:
        """`function(model, signals)` at each sample, as the model moves.

        `signals` and the result have leaves of (samples,), and `function` is elementwise in them.
        """
        length = len(jax.tree.leaves(signals)[0])
        ramp = np.arange(PERIOD, dtype=np.float32) / PERIOD

        def around_points(x: jax.Array) -> jax.Array:
            rows = jnp.pad(x, (PERIOD, PERIOD + -length % PERIOD), "edge").reshape(-1, PERIOD)
            return jnp.concatenate([rows[:-1], rows[1:]], 1)

        @jax.checkpoint
        def at_point(given: tuple) -> Any:
            return function(self._model(given[0]), given[1])

        def fade(y: jax.Array) -> jax.Array:
            leaving, coming = y[:-1, PERIOD:], y[1:, :PERIOD]
            return (leaving + ramp * (coming - leaving)).ravel()[:length]

        given = self._points(), jax.tree.map(around_points, signals)
        return jax.tree.map(fade, jax.lax.map(at_point, given, batch_size=_POINTS_AT_ONCE))

    @property
    def moves_filters(self) -> bool:
        """Whether a setting may move a fixed filter, as no knob does: whether two settings give
        filters that are made of different arrays."""

        def filters_at(index: int) -> list:
            model = self.turn(self.source, {name: x[index] for name, x in self.values.items()})
            parts = jax.tree.leaves(model, lambda part: isinstance(part, Filter))
            filters = [part for part in parts if isinstance(part, Filter)]
            return jax.tree.leaves((filters, model.loop_delay_samples))

        return any(a is not b for a, b in zip(filters_at(0), filters_at(-1)))

    def _model(self, values: dict[str, Array]) -> Pedal:
        return self.turn(self.source, values).for_channel(self.channel)

    def _points(self) -> dict[str, jax.Array]:
        """The mean round each point, so that every sample counts and has a gradient."""

        def means(x: jax.Array) -> jax.Array:
            if not self.has_margins:
                x = jnp.pad(x, (MARGIN, MARGIN + -len(x) % PERIOD), "edge")
            return x.reshape(-1, PERIOD).mean(1)

        return jax.tree.map(means, self.values)


def interpolate(coarse: jax.Array, period: int, length: int) -> Array:
    """`length` samples, in straight lines between values that are `period` samples apart."""
    if period == 1:
        return coarse
    ramp = np.arange(period, dtype=np.float32) / period
    return (coarse[:-1, None] + ramp * jnp.diff(coarse)[:, None]).ravel()[:length]
