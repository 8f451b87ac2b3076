"""A recurrence with fast derivatives in both directions, for `render` under `grad`.

The signal is folded into lanes as in `lanes`, and so is the backward pass, which is a recurrence
too. JAX's own transpose of a loop would lose the tag in `recurrence.scan`.
"""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax.flatten_util import ravel_pytree

from phaserjax.engines import lanes, recurrence
from phaserjax.engines.recurrence import Step

BLOCK = 8  # Samples in one step. Only the state between steps is recorded.
_LEAST_LANE_STEPS = 4_096 // BLOCK  # Most circuits forget within this.
_WARM_UP_STEPS = 8_192 // BLOCK  # A real pedal's high-pass needs it, and a miss costs a whole pass.
_FEWEST_LANES = 16  # Fewer are no faster than one.
_ACCELERATOR_LANES = 1_024


def run(step: Step, fixed: Any, rest: Any, inputs: Any, batch: int = 1) -> jax.Array:
    """The outputs of `step`, joined up, from the all-zero state `rest`.

    The leaves of `fixed` and `rest` are scalars. Those of `inputs` are (steps, values), and a step
    takes the values and gives `BLOCK` samples, each with a trailing axis of lanes. `batch` is
    how many examples a `vmap` runs this over, as a hint: they share the lanes.
    """
    steps = len(jax.tree.leaves(inputs)[0])
    wanted = -(-lanes.ENOUGH // batch) if recurrence.on_cpu() else _ACCELERATOR_LANES
    count = min(steps // _LEAST_LANE_STEPS, wanted)
    count = count if count * batch >= _FEWEST_LANES else 1
    size = -(-steps // count)

    def into_lanes(x: jax.Array) -> jax.Array:
        padded = jnp.pad(x, ((0, count * size - steps), (0, 0)))
        return jnp.moveaxis(padded.reshape(count, size, -1), 0, -1)

    # With a copy of `fixed` in each lane, its gradient needs no sum within the loop.
    each = jax.tree.map(lambda x: jnp.full(count, x, jnp.float32), fixed)
    folded = _Folded(step, jax.tree.structure(rest), count)
    return jnp.moveaxis(_run_folded(folded, each, jax.tree.map(into_lanes, inputs)), -1, 0).ravel()


class _Folded:
    """A step on inputs of (steps, values, lanes). Each run of `count` lanes is one signal."""

    def __init__(self, step: Step, structure: Any, count: int) -> None:
        self._step, self._structure, self._count = step, structure, count

    def outputs(self, fixed: Any, inputs: Any) -> jax.Array:
        return self._settle(self._step, fixed, inputs)

    def plain_outputs(self, fixed: Any, inputs: Any) -> jax.Array:
        """`outputs` by a loop that JAX can transpose. It runs only for second derivatives."""

        def lane(state: Any, own: tuple) -> tuple:
            return jax.lax.scan(functools.partial(self._step, own[0]), state, own[1])

        rest = self._unpack(jnp.zeros(self._structure.num_leaves, jnp.float32))
        by_lane = jax.tree.map(lambda x: jnp.moveaxis(x, -1, 0), inputs)
        return jnp.moveaxis(jax.lax.scan(lane, rest, (fixed, by_lane))[1], 0, -1)

    def record(self, fixed: Any, inputs: Any) -> tuple:
        """The state before each step, and each output."""

        def recorded(fixed: Any, before: Any, item: Any) -> tuple:
            after, output = self._step(fixed, before, item)
            return after, (before, output)

        return self._settle(recorded, fixed, inputs)

    def push_forward(self, primals: tuple, states: Any, tangents: tuple) -> jax.Array:
        """The outputs' tangents, along the recorded states."""

        def forward(fixed: tuple, moved: Any, items: tuple) -> tuple:
            item_moved, item, before = items
            at, by = (fixed[0], before, item), (fixed[1], moved, item_moved)
            return jax.jvp(self._step, at, by)[1]

        items = tangents[1], primals[1], states
        return self._settle(forward, (primals[0], tangents[0]), items, warm_step=forward)

    def pull_back(self, primals: tuple, states: Any, cotangent: jax.Array) -> tuple:
        """The gradient in `fixed` and `inputs`, as one loop from the end."""
        fixed, inputs = primals

        def back(fixed: Any, carry: tuple, items: tuple) -> tuple:
            (total, later), (before, item, by_output) = carry, items
            pull = jax.vjp(self._step, fixed, before, item)[1]
            by_fixed, by_state, by_item = pull((later, by_output))
            return (jax.tree.map(jnp.add, total, by_fixed), by_state), by_item

        def back_in_state(fixed: Any, later: Any, items: tuple) -> tuple:
            before, item, by_output = items
            pull = jax.vjp(lambda state: self._step(fixed, state, item), before)[1]
            return pull((later, by_output))[0], None

        def run_back(rows: jax.Array) -> tuple:
            carry = jax.tree.map(jnp.zeros_like, fixed), self._unpack(rows)
            (total, first), by_inputs = recurrence.scan(back, fixed, carry, items, reverse=True)
            return _pack(first), jnp.abs(cotangent).max((0, 1)), (total, by_inputs)

        items, rest = (states, inputs, cotangent), self._at_rest(cotangent)
        if self._count == 1:
            return run_back(rest)[-1]
        early = jax.tree.map(lambda x: x[:_WARM_UP_STEPS], items)
        guess = recurrence.scan(back_in_state, fixed, self._unpack(rest), early, reverse=True)[0]
        return lanes.settle(run_back, self._hand_back, _pack(guess))

    def _settle(self, step: Step, fixed: Any, inputs: Any, warm_step: Step | None = None) -> Any:
        def run_forward(rows: jax.Array) -> tuple:
            last, outputs = recurrence.scan(step, fixed, self._unpack(rows), inputs)
            return _pack(last), jnp.abs(audio).max((0, 1)), outputs

        def warm_up(fixed: Any, state: Any, item: Any) -> tuple:
            return (warm_step or self._step)(fixed, state, item)[0], None

        audio = jax.tree.leaves(inputs)[0]
        rest = self._at_rest(audio)
        if self._count == 1:
            return run_forward(rest)[-1]
        late = jax.tree.map(lambda x: x[-_WARM_UP_STEPS:], inputs)
        guess = recurrence.scan(warm_up, fixed, self._unpack(rest), late)[0]
        return lanes.settle(run_forward, self._hand_on, _pack(guess))

    def _hand_on(self, ends: jax.Array) -> jax.Array:
        by_signal = ends.reshape(len(ends), -1, self._count)
        return jnp.pad(by_signal[..., :-1], ((0, 0), (0, 0), (1, 0))).reshape(ends.shape)

    def _hand_back(self, starts: jax.Array) -> jax.Array:
        by_signal = starts.reshape(len(starts), -1, self._count)
        return jnp.pad(by_signal[..., 1:], ((0, 0), (0, 0), (0, 1))).reshape(starts.shape)

    def _at_rest(self, like: jax.Array) -> jax.Array:
        return jnp.zeros((self._structure.num_leaves, like.shape[-1]), jnp.float32)

    def _unpack(self, rows: jax.Array) -> Any:
        return self._structure.unflatten(list(rows))


def _pack(state: Any) -> jax.Array:
    return jnp.stack(jax.tree.leaves(state))


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _run_folded(folded: _Folded, fixed: Any, inputs: Any) -> jax.Array:
    return lanes.merging_batches(folded.outputs)(fixed, inputs)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _record(folded: _Folded, fixed: Any, inputs: Any) -> tuple:
    return lanes.merging_batches(folded.record)(fixed, inputs)


@_record.defjvp
def _differentiate_record(folded: _Folded, primals: tuple, tangents: tuple) -> tuple:
    """For second derivatives. The states only speed a solve up, so they need no tangents."""
    states, outputs = _record(folded, *primals)
    moved = jax.jvp(folded.plain_outputs, primals, tangents)[1]
    return (states, outputs), (jax.tree.map(jnp.zeros_like, states), moved)


@_run_folded.defjvp
def _differentiate(folded: _Folded, primals: tuple, tangents: tuple) -> tuple:
    """`custom_vjp` would forbid forward mode, but a linear solve may be given both directions.
    With J the Jacobian, the system (t, z − J·t) = (tangents, 0) has the solution z = J·tangents."""
    states, outputs = _record(folded, *primals)
    flat, unravel = ravel_pytree((tangents, jnp.zeros_like(outputs)))

    def multiply(vector: jax.Array) -> jax.Array:
        t, z = unravel(vector)
        return ravel_pytree((t, z - jax.jvp(folded.plain_outputs, primals, t)[1]))[0]

    def solve(_: Any, vector: jax.Array) -> jax.Array:
        t, z = unravel(vector)
        pushed = lanes.merging_batches(folded.push_forward)(primals, states, t)
        return ravel_pytree((t, z + pushed))[0]

    def solve_transposed(_: Any, vector: jax.Array) -> jax.Array:
        t, z = unravel(vector)
        pulled = lanes.merging_batches(folded.pull_back)(primals, states, z)
        return ravel_pytree((jax.tree.map(jnp.add, t, pulled), z))[0]

    solution = jax.lax.custom_linear_solve(multiply, flat, solve, solve_transposed)
    return outputs, unravel(solution)[1]
