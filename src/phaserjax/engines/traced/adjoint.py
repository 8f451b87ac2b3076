"""A recursion with fast derivatives in both directions, for `render` under `grad` and `vmap`.

Its tangent is a linear recursion along the recorded states, and its gradient the same one
backwards, so `folding` solves all three. JAX's own derivatives of a loop would be ten times as slow
on a CPU, and take a launch for each sample on an accelerator.

The three are JAX primitives. `custom_vjp` would forbid forward mode and `custom_vmap` reverse mode,
and a primitive is traced only if a program needs it, once all of its examples are known.

That is the adjoint method, as C.-Y. Yu and others use it for filters in "Differentiable all-pole
filters for time-varying audio systems", DAFx24.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

from phaserjax.arrays import with_usual_promotion
from phaserjax.engines import recurrence
from phaserjax.engines.recurrence import Step
from phaserjax.engines.traced import folding
from phaserjax.engines.traced.folding import BLOCK, Recursion


def run(step: Step, fixed: Any, rest: Any, inputs: Any, most_sweeps: int | None) -> jax.Array:
    """The outputs of `step`, joined up, from the all-zero state `rest`.

    Args:
        step: Takes one item of `inputs` to `BLOCK` samples. Every array has a last axis of lanes.
        fixed, rest: Their leaves are scalars.
        inputs: Leaves of (steps, values).
        most_sweeps: 1 if the step is linear in its state; see `shooting.first_states`.
    """
    leaves, arguments = jax.tree.flatten((fixed, inputs))
    system = _System(step, jax.tree.structure(rest), arguments, most_sweeps)
    one_signal = [jnp.asarray(x, jnp.float32)[None] for x in leaves]
    return _play.bind(*one_signal, system=system, records=False)[0].ravel()


@dataclasses.dataclass(frozen=True)
class _System:
    """The work of the primitives, on flat lists of arrays whose first axis is the signals.

    The primals are the leaves of `(fixed, inputs)`, and `states` is (signals, steps, rows).
    """

    step: Step
    state: Any
    arguments: Any
    most_sweeps: int | None

    def split(self, arrays: Any) -> tuple[Any, Any, Any]:
        """A linear primitive's arguments: the primals, the states, and those it is linear in."""
        count = self.arguments.num_leaves
        return arrays[:count], arrays[count], arrays[count + 1 :]

    def play(self, *primals: jax.Array, records: bool, on_cpu: bool) -> list[jax.Array]:
        """The outputs and, if it `records`, the state before each step."""

        def step(fixed: Any, carry: tuple, item: Any) -> tuple:
            after, output = self.step(fixed, carry[0], item)
            return (after, ()), [output, jnp.stack(jax.tree.leaves(carry[0]))][: 1 + records]

        def advance(fixed: Any, state: Any, item: Any) -> Any:
            return self.step(fixed, state, item)[0]

        sizes = [shape[-1] for shape in self.play_shapes(*primals, records=records)]
        recursion = Recursion(step, advance, self.state, sizes, self.most_sweeps)
        fixed, inputs = self.arguments.unflatten(primals)
        return folding.solve(recursion, fixed, (), inputs, on_cpu)[1]

    def push(self, *arrays: jax.Array, on_cpu: bool) -> list[jax.Array]:
        """The outputs' tangent, from the primals' tangents."""
        primals, states, tangents = self.split(arrays)
        (fixed, inputs), (fixed_moved, inputs_moved) = map(
            self.arguments.unflatten, (primals, tangents)
        )

        def step(fixed: tuple, carry: tuple, items: tuple) -> tuple:
            item_moved, item, rows = items
            at, by = (fixed[0], self._unpack(rows), item), (fixed[1], carry[0], item_moved)
            moved, output = jax.jvp(self.step, at, by)[1]
            return (moved, ()), [output]

        def advance(fixed: tuple, moved: Any, items: tuple) -> Any:
            return step(fixed, (moved, ()), items)[0][0]

        recursion = Recursion(step, advance, self.state, [BLOCK], 1)
        items = inputs_moved, inputs, states
        return folding.solve(recursion, (fixed, fixed_moved), (), items, on_cpu)[1]

    def pull(self, *arrays: jax.Array, on_cpu: bool) -> list[jax.Array]:
        """The gradient in the primals, from that in the outputs."""
        primals, states, (cotangent,) = self.split(arrays)
        fixed, inputs = self.arguments.unflatten(primals)

        def step(fixed: Any, carry: tuple, items: tuple) -> tuple:
            (later, total), (by_output, item, rows) = carry, items
            pull = jax.vjp(self.step, fixed, self._unpack(rows), item)[1]
            by_fixed, by_state, by_item = pull((later, by_output))
            return (by_state, jax.tree.map(jnp.add, total, by_fixed)), by_item

        def advance(fixed: Any, later: Any, items: tuple) -> Any:
            by_output, item, rows = items
            pull = jax.vjp(lambda state: self.step(fixed, state, item), self._unpack(rows))[1]
            return pull((later, by_output))[0]

        sizes = jax.tree.map(lambda x: x.shape[-1], inputs)
        recursion = Recursion(step, advance, self.state, sizes, 1, reverse=True)
        zeros = jax.tree.map(jnp.zeros_like, fixed)
        items = cotangent, inputs, states
        return jax.tree.leaves(folding.solve(recursion, fixed, zeros, items, on_cpu))

    def plain_play(self, *primals: jax.Array) -> list[jax.Array]:
        """`play` by a loop that JAX can differentiate. It runs only for second derivatives."""

        def play(fixed: Any, inputs: Any) -> jax.Array:
            rest = self._unpack(jnp.zeros(self.state.num_leaves, jnp.float32))
            return jax.lax.scan(functools.partial(self.step, fixed), rest, inputs)[1]

        return [jax.vmap(play)(*self.arguments.unflatten(primals))]

    def plain_push(self, *arrays: jax.Array) -> list[jax.Array]:
        primals, _, tangents = self.split(arrays)
        return jax.jvp(self.plain_play, primals, tangents)[1]

    def plain_pull(self, *arrays: jax.Array) -> list[jax.Array]:
        primals, _, cotangents = self.split(arrays)
        return list(jax.vjp(self.plain_play, *primals)[1](list(cotangents)))

    def play_shapes(self, *primals: Any, records: bool) -> list[tuple[int, ...]]:
        by_step = primals[-1].shape[:2]
        return [(*by_step, BLOCK), (*by_step, self.state.num_leaves)][: 1 + records]

    def push_shapes(self, *arrays: Any) -> list[tuple[int, ...]]:
        return self.play_shapes(*self.split(arrays)[0], records=False)

    def pull_shapes(self, *arrays: Any) -> list[tuple[int, ...]]:
        return [x.shape for x in self.split(arrays)[0]]

    def _unpack(self, rows: jax.Array) -> Any:
        return self.state.unflatten(list(rows))


def _primitive(work: Callable[..., Any], shapes: Callable[..., Any]) -> Primitive:
    """A primitive that does `work`, and under `vmap` takes the examples as further signals."""
    primitive = Primitive(f"phaserjax_{work.__name__}")
    primitive.multiple_results = True

    @with_usual_promotion
    def compute(*arrays: jax.Array, system: _System, **options: Any) -> list[jax.Array]:
        return work(system, *arrays, **options)

    def abstract(*arrays: Any, system: _System, **options: Any) -> list[Any]:
        return [jax.core.ShapedArray(s, jnp.float32) for s in shapes(system, *arrays, **options)]

    def over_examples(arrays: Any, axes: Any, **parameters: Any) -> tuple:
        size = next(x.shape[axis] for x, axis in zip(arrays, axes) if axis is not None)
        each = [batching.bdim_at_front(x, axis, size) for x, axis in zip(arrays, axes)]
        results = primitive.bind(*(jax.lax.collapse(x, 0, 2) for x in each), **parameters)
        return [y.reshape(size, -1, *y.shape[1:]) for y in results], [0] * len(results)

    primitive.def_impl(lambda *x, **named: compute(*x, **named, on_cpu=recurrence.on_cpu()))
    primitive.def_abstract_eval(abstract)
    batching.primitive_batchers[primitive] = over_examples
    for platform in ("cpu", None):  # So only the form that will run is ever traced.
        form = functools.partial(compute, on_cpu=platform == "cpu")
        mlir.register_lowering(primitive, mlir.lower_fun(form), platform)
    return primitive


_play = _primitive(_System.play, _System.play_shapes)
_push = _primitive(_System.push, _System.push_shapes)
_pull = _primitive(_System.pull, _System.pull_shapes)


def _differentiate_play(primals: Any, tangents: Any, *, system: _System, records: bool) -> tuple:
    """The states only speed the other two up, so they need no tangents."""
    outputs, states = _play.bind(*primals, system=system, records=True)
    (moved,) = _push.bind(*primals, states, *map(ad.instantiate_zeros, tangents), system=system)
    return [outputs, states][: 1 + records], [moved, ad.Zero(jax.typeof(states))][: 1 + records]


def _differentiate_plainly(
    plain: Callable[..., Any], primals: Any, tangents: Any, *, system: _System
) -> tuple:
    function = with_usual_promotion(functools.partial(plain, system))
    return jax.jvp(function, tuple(primals), tuple(map(ad.instantiate_zeros, tangents)))


def _transpose(other: Primitive, cotangents: Any, *arrays: Any, system: _System) -> list:
    primals, states, linear = system.split(arrays)
    results = other.bind(*primals, states, *map(ad.instantiate_zeros, cotangents), system=system)
    wanted = [y if ad.is_undefined_primal(x) else None for x, y in zip(linear, results)]
    return [None] * (len(primals) + 1) + wanted


ad.primitive_jvps[_play] = _differentiate_play
ad.primitive_jvps[_push] = functools.partial(_differentiate_plainly, _System.plain_push)
ad.primitive_jvps[_pull] = functools.partial(_differentiate_plainly, _System.plain_pull)
ad.primitive_transposes[_push] = functools.partial(_transpose, _pull)
ad.primitive_transposes[_pull] = functools.partial(_transpose, _push)
