"""Solves a recursion over whole signals, in the form that suits the platform compiled for.

Both forms fold each signal into lanes that run side by side, and so must find the state in which
each lane starts.

- A CPU has a few long lanes, each of which starts from what the end of the one before it leaves
  when played from rest; see `lanes`.
- An accelerator pays for every trip of a loop, so it has thousands of short lanes. Those start
  from the solution of `shooting`.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.experimental.layout import Layout, with_layout_constraint

from phaserjax.engines import lanes, recurrence
from phaserjax.engines.recurrence import Step
from phaserjax.engines.traced import shooting

BLOCK = 8  # Samples in one step. Only the state between steps is recorded.
_LEAST_LANE_STEPS = 4_096 // BLOCK  # Most circuits forget within this.
_WARM_UP_STEPS = 8_192 // BLOCK  # A real pedal's high-pass needs it, and a miss costs a whole pass.
_FEWEST_LANES = 16  # Fewer are no faster than one.
_SHORT_LANE_STEPS = 32 // BLOCK  # Longer lanes cost launches, and shorter ones memory.


class Recursion(NamedTuple):
    """What to solve.

    Attributes:
        step: Takes `(fixed, (state, totals), item)` to `((state, totals), output)`. The totals are
            sums along the signal, on which the state does not depend.
        advance: Takes `(fixed, state, item)` to the next state alone.
        state: The state's pytree structure. Its leaves are scalars, and 0 at rest.
        outputs: How many values each leaf of a step's output has.
        most_sweeps: Of Newton's method; see `shooting.first_states`.
        reverse: Whether it runs from the end.
    """

    step: Step
    advance: Callable[[Any, Any, Any], Any]
    state: Any
    outputs: Any
    most_sweeps: int | None
    reverse: bool = False


def solve(
    recursion: Recursion, fixed: Any, totals: Any, items: Any, on_cpu: bool
) -> tuple[Any, Any]:
    """Runs each signal from rest.

    Args:
        fixed, totals: Leaves of (signals,). The totals are zeros.
        items: Leaves of (signals, steps, values). A step gets each as (values, lanes).

    Returns:
        The totals and the outputs, laid out as `totals` and `items` are.
    """
    form = _in_long_lanes if on_cpu else _in_short_lanes
    return form(recursion, fixed, totals, items)


class _Lanes(NamedTuple):
    """Each of `signals` is `steps` long, and lies in `width` consecutive lanes."""

    signals: int
    steps: int
    width: int

    def spread(self, tree: Any) -> Any:
        """With a copy of a signal's numbers in each lane, a total needs no sum within the loop."""
        return jax.tree.map(lambda x: jnp.repeat(x, self.width), tree)

    def fold(self, tree: Any) -> Any:
        """(signals, steps, values) to (steps in a lane, values, lanes)."""

        def fold(x: jax.Array) -> jax.Array:
            padded = jnp.pad(x, ((0, 0), (0, -self.steps % self.width), (0, 0)))
            by_lane = padded.reshape(self.signals * self.width, -1, x.shape[-1])
            return _in_order(jnp.moveaxis(by_lane, 0, -1))

        return jax.tree.map(fold, tree)

    def unfold(self, totals: Any, outputs: Any) -> tuple[Any, Any]:
        def unfold(y: jax.Array) -> jax.Array:
            return jnp.moveaxis(_in_order(y), -1, 0).reshape(self.signals, -1, y.shape[1])[
                :, : self.steps
            ]

        totals = jax.tree.map(lambda x: x.reshape(self.signals, -1).sum(1), totals)
        return totals, jax.tree.map(unfold, outputs)

    def by_signal(self, x: jax.Array) -> jax.Array:
        return x.reshape(*x.shape[:-1], self.signals, self.width)


def _in_long_lanes(recursion: Recursion, fixed: Any, totals: Any, items: Any) -> tuple[Any, Any]:
    signals, steps = jax.tree.leaves(items)[0].shape[:2]
    count = min(steps // _LEAST_LANE_STEPS, -(-lanes.ENOUGH // signals))
    layout = _Lanes(signals, steps, count if count * signals >= _FEWEST_LANES else 1)
    fixed, totals, items = layout.spread(fixed), layout.spread(totals), layout.fold(items)
    length, _, width = jax.tree.leaves(items)[0].shape
    rest = jnp.zeros((recursion.state.num_leaves, width), jnp.float32)
    shapes = jax.tree.map(
        lambda n: jax.ShapeDtypeStruct((length, n, width), jnp.float32), recursion.outputs
    )

    def run(rows: jax.Array, is_warm_up: Any) -> tuple:
        first = recursion.state.unflatten(list(rows)), totals
        skipped = jnp.int32(is_warm_up) * max(length - _WARM_UP_STEPS, 0)
        (last, summed), outputs = recurrence.scan_last(
            recursion.step, fixed, first, items, shapes, skipped, recursion.reverse
        )
        level = lanes.with_floor(layout.by_signal(jnp.abs(_rows(last)).max(0))).ravel()
        return _rows(last), level, (summed, outputs)

    if layout.width == 1:
        return layout.unfold(*run(rest, False)[-1])

    def hand_on(ends: jax.Array) -> jax.Array:
        return shooting.shifted(layout.by_signal(ends), recursion.reverse).reshape(ends.shape)

    zeros = totals, jax.tree.map(jnp.zeros_like, shapes)
    return layout.unfold(*lanes.settle_from_rest(run, hand_on, rest, zeros))


def _in_short_lanes(recursion: Recursion, fixed: Any, totals: Any, items: Any) -> tuple[Any, Any]:
    signals, steps = jax.tree.leaves(items)[0].shape[:2]
    layout = _Lanes(signals, steps, -(-steps // _SHORT_LANE_STEPS))
    fixed, totals, items = layout.spread(fixed), layout.spread(totals), layout.fold(items)

    def unpack(rows: jax.Array) -> Any:
        return recursion.state.unflatten(list(rows.reshape(len(rows), -1)))

    def ends_from(rows: jax.Array) -> jax.Array:
        def advance(state: Any, item: Any) -> tuple:
            return recursion.advance(fixed, state, item), None

        last = jax.lax.scan(advance, unpack(rows), items, reverse=recursion.reverse)[0]
        return layout.by_signal(_rows(last))

    rows = jnp.zeros((recursion.state.num_leaves, signals, layout.width), jnp.float32)
    rows = shooting.first_states(ends_from, rows, recursion.reverse, recursion.most_sweeps)
    step = functools.partial(recursion.step, fixed)
    (_, totals), outputs = jax.lax.scan(
        step, (unpack(rows), totals), items, reverse=recursion.reverse
    )
    return layout.unfold(totals, outputs)


def _in_order(x: jax.Array) -> jax.Array:
    """`x`, laid out in memory as its shape says. Left to itself, XLA takes a transposition for a
    change of layout, and then copies the array again at every pass of the loop."""
    if jax.device_count() == 1:  # This is the faster way, but a flat array loses its sharding.
        return jax.lax.optimization_barrier(x.ravel()).reshape(x.shape)
    return with_layout_constraint(x, Layout(tuple(range(x.ndim))))


def _rows(state: Any) -> jax.Array:
    return jnp.stack(jax.tree.leaves(state))
