"""How a Flax layer keeps the model that it was made from: as plain arrays, in a fixed layout.

Orbax restores only into a tree with the very keys that were saved. So the arrays are nested by the
model's own field names, as they have been since 0.2.0, and there is no room for another.
"""

import functools
import math
import operator
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from flax import nnx

from phaserjax.arrays import Array, as_float32, is_traced, namespace
from phaserjax.errors import PhaserError
from phaserjax.files.migrations import board_names
from phaserjax.model.filters import Filter
from phaserjax.model.graph import node
from phaserjax.model.graph.block import Block

# 0.2.0 saved these parts as None where a model lacked them. Any newer part then has no key at all.
_KEPT_IF_ABSENT = ("bend", "envelope", "second_lfo")
_SAME_SETTING = 0.01  # Wide enough for a state that has been through bfloat16.


class Captured(nnx.Variable):
    """What a `Layer` keeps of the model that it was made from. It is not trained."""


class Stamp(NamedTuple):
    """The static settings of a layer, on which the meaning of its arrays depends.

    They are saved in the place of the model's `post` filter, which a layer rebuilds from its
    parameters. The rate is negated there, to tell a stamp from the filter in a state of 0.2.0.
    """

    sample_rate: Array
    stereo_phase: Array
    stereo_inverted: Array
    sweep_scale: Array

    def as_filter(self) -> Filter:
        return Filter(-self.sample_rate, *self[1:], 0.0)

    def found_in(self, post: Filter) -> "Stamp":
        """The stamp in a state, or else this one."""
        xp, saved = namespace(post), (-post.frequency_hz, *post[1:])
        return Stamp(*(xp.where(post.frequency_hz < 0, a, b) for a, b in zip(saved, self)))

    def admits(self, other: "Stamp") -> Array:
        """Whether a layer with this stamp can play a state with the other."""
        xp = namespace(other)
        pairs = zip(other[:3], self[:3])
        return xp.all(xp.stack([xp.isclose(a, b, _SAME_SETTING) for a, b in pairs]))

    def check(self, post: Filter) -> None:
        saved = self.found_in(Filter(*map(np.asarray, post)))
        if not self.admits(saved):
            raise PhaserError(
                f"This state was saved from a layer {saved._describe()}, and is restored into one "
                f"{self._describe()}. Build the layer as the saved one was built. To play at "
                "another rate, call it with sample_rate."
            )

    def _describe(self) -> str:
        rate, phase, inverted = (float(np.ravel(x)[0]) for x in self[:3])
        stereo = f"stereo_phase {phase:g}" + (", inverted" if inverted else "")
        return f"at {rate:g} Hz" + (f" with {stereo}" if phase or inverted else "")


class Origin(Captured):
    """A model's arrays, nested by field name.

    Flax's pure dictionaries hold one array for each variable, so to them it is one vector.
    """

    @classmethod
    def of(cls, model: Block, stamp: Stamp) -> Self:
        stamped = node.with_changes(model, {id(model.lead): {"post": stamp.as_filter()}})
        return cls(_nested(as_float32(stamped)), stamp=stamp)

    def model(self, structure: Any) -> Any:
        """The model, given its pytree's structure. Its first pedal's `post` holds the stamp."""
        paths = _paths(structure.unflatten([0] * structure.num_leaves))
        arrays = self.get_raw_value()
        return structure.unflatten(
            [functools.reduce(operator.getitem, own, arrays) for own in paths]
        )

    def get_value(self, **index: Any) -> Any:
        leaves = jax.tree.leaves(self.get_raw_value())
        if leaves and all(isinstance(x, jax.ShapeDtypeStruct) for x in leaves):
            return jax.ShapeDtypeStruct((sum(x.size for x in leaves),), leaves[0].dtype)
        if leaves and all(isinstance(x, np.ndarray | jax.Array) for x in leaves):
            vector = namespace(leaves).concatenate([x.ravel() for x in leaves])
            return vector[index["index"]] if index else vector
        return super().get_value(**index)  # Stand-ins, such as those that Flax prints.

    def replace(self, *value: Any, **updates: Any) -> Any:
        return super().replace(*map(self._unravelled, value), **updates)

    def set_raw_value(self, value: Any, **options: Any) -> None:
        super().set_raw_value(self._unravelled(value), **options)

    def update_from_state(self, variable_state: Any) -> None:
        """Refuses the state of another kind of layer. `nnx.jit` comes here after every step, so
        it never waits for a value."""
        arrays = variable_state.get_raw_value()
        post = arrays.get("post") if isinstance(arrays, dict) else None
        if post and not is_traced(post) and all(map(_is_ready, post.values())):
            self.stamp.check(Filter(**post))
        super().update_from_state(variable_state)

    def _unravelled(self, value: Any) -> Any:
        if not isinstance(value, np.ndarray | jax.Array):
            return value
        leaves, structure = jax.tree.flatten(self.get_raw_value())
        edges = np.cumsum([math.prod(x.shape) for x in leaves])
        if value.shape != (edges[-1],):
            raise PhaserError(
                "This state was saved from a layer of another pedal, with tables of other sizes. "
                "Build the layer as the saved one was built."
            )
        parts = namespace(value).split(value, edges[:-1])
        return jax.tree.unflatten(
            structure, [jnp.reshape(p, x.shape) for p, x in zip(parts, leaves)]
        )


def _is_ready(x: Any) -> bool:
    if isinstance(x, jax.Array):
        array: Any = x  # The stub of `jax.Array` lacks `is_ready`.
        return x.is_fully_addressable and not x.is_deleted() and array.is_ready()
    return isinstance(x, np.ndarray | np.generic)


def _paths(model: Block) -> list[list[str]]:
    """Each leaf's keys. A law's name is one key, though it has dots."""
    parted = (name.partition("pots.coefficients.") for name in board_names.stored_names(model))
    return [
        [*(first + law).split(".")[:-1], last] if law else first.split(".")
        for first, law, last in parted
    ]


def _nested(model: Block) -> dict[str, Any]:
    nested: dict[str, Any] = {name: None for name in _KEPT_IF_ABSENT if hasattr(model.lead, name)}
    for (*parents, name), leaf in zip(_paths(model), jax.tree.leaves(model)):
        part = nested
        for parent in parents:
            part[parent] = part.get(parent) or {}
            part = part[parent]
        part[name] = leaf
    return nested
