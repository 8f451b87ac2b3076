"""What blocks and sources have in common: each is a frozen dataclass and a JAX pytree.

One object may stand in several places of a graph, as an LFO does that sweeps four stages. Its
numbers are then leaves only once, and it is still one object after `jit`, `vmap` or `tree.map`. So
a node flattens everything below it in one go, and remembers which parts were the same.
"""

import dataclasses
import fnmatch
import math
from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import Any, NamedTuple, Self, dataclass_transform

import jax
import numpy as np

from phaserjax import limits
from phaserjax.arrays import Array, as_numpy
from phaserjax.errors import PhaserError

_POSITIVE_UNITS = ("_hz", "_ms", "_seconds")


class Scale(NamedTuple):
    """A parameter's bounds, and whether a fit or a layer moves its log."""

    low: float = -math.inf
    high: float = math.inf
    is_log: bool = False


def parameter(
    default: Any = dataclasses.MISSING,
    *,
    low: float = -math.inf,
    high: float = math.inf,
    log: bool = False,
) -> Any:
    """Declares a parameter's range. A plain annotation is a parameter too, with no bounds.

    Args:
        default: Its value if none is given.
        low, high: A value outside these is refused, and a fit or a layer keeps within them.
        log: Whether a fit or a layer moves its log, as suits a frequency.

    Returns:
        A dataclass field.

    Examples:
        >>> class Tone(blocks.Block):
        ...     corner: float = blocks.parameter(800.0, low=20, high=20_000, log=True)
        >>> Tone().scale("corner").is_log
        True
    """
    return dataclasses.field(default=default, metadata={"scale": Scale(low, high, log)})


def static(default: Any = dataclasses.MISSING) -> Any:
    """Declares a field that is part of the structure, and no parameter. It must be hashable.

    Args:
        default: Its value if none is given.

    Returns:
        A dataclass field.

    Examples:
        >>> class Stack(blocks.Block):
        ...     count: int = blocks.static(4)
        ...     gain: float = 1.0
        >>> Stack().parameters()
        {'gain': 1.0}
    """
    return dataclasses.field(default=default, metadata={"static": True})


class Leaf(NamedTuple):
    """One parameter of a graph: its full name, its value, and the node and field that hold it."""

    name: str
    value: Array
    owner: "Node"
    field: str


class _Plan(NamedTuple):
    """How to build a node from leaves. A field's slots are None for a leaf, a plan for another
    node, or the number of a node that has been built already."""

    kind: type
    statics: tuple[tuple[str, Any], ...]
    fields: tuple[tuple[str, Any, tuple], ...]


@dataclass_transform(frozen_default=True, field_specifiers=())
class Node:
    """A part of a graph."""

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        dataclasses.dataclass(frozen=True, eq=False, repr=False)(cls)
        jax.tree_util.register_pytree_with_keys(cls, _flatten_with_keys, _unflatten, _flatten)

    def __post_init__(self) -> None:
        for name in parameter_fields(type(self)):
            object.__setattr__(self, name, self._taken(getattr(self, name)))

    def _taken(self, value: Any) -> Any:
        """A field as it is kept."""
        return _as_leaf(value)

    def scale(self, field: str) -> Scale:
        """That of one of its own parameters."""
        declared = next(f for f in fields_of(type(self)) if f.name == field).metadata.get("scale")
        return declared or (Scale(0.0, is_log=True) if field.endswith(_POSITIVE_UNITS) else Scale())

    def label(self, field: str, path: tuple) -> str:
        """What a part of one of its fields adds to a parameter's name."""
        return _joined(field, jax.tree_util.keystr(path, simple=True, separator="."))

    def parameters(self) -> dict[str, Array]:
        """Every parameter by its full name. One that is shared has the name of its first use."""
        return {leaf.name: leaf.value for leaf in leaves_of(self)}

    def with_parameters(self, values: Mapping[str, Array]) -> Self:
        """A new graph with other values for some of its `parameters`.

        Args:
            values: By full name. To put a source in a number's place, use `replaced`.
        """
        own = self.parameters()
        for name, value in values.items():
            if name not in own:
                raise PhaserError(_unknown("parameter", name, own))
            if isinstance(value, Node):
                raise PhaserError(f"{name} takes a number here. To sweep it, use replaced.")
        leaves = [_as_leaf(values[name]) if name in values else own[name] for name in own]
        return jax.tree.unflatten(jax.tree.structure(self), leaves)

    def __getitem__(self, name: str | int) -> Any:
        """The block, source or number that has this full name, as in graph["loop.back"]."""
        found = dict(walk(self)) | self.parameters()
        if str(name) not in found:
            raise PhaserError(_unknown("part", str(name), filter(None, found)))
        return found[str(name)]

    def replaced(self, name: str, new: Any) -> Self:
        """A new graph with another block, source or number wherever the named one is used.

        Args:
            name: Its full name, as `print` shows it.
            new: What takes its place.
        """
        old = self[name]
        if isinstance(old, Node):
            return rebuilt(self, lambda node, copy: new if node is old else copy, checked=True)
        leaves = [_as_leaf(new) if leaf.name == name else leaf.value for leaf in leaves_of(self)]
        return jax.tree.unflatten(jax.tree.structure(self), leaves)


def fields_of(kind: Any) -> tuple[dataclasses.Field, ...]:
    return dataclasses.fields(kind)


def parameter_fields(kind: type) -> list[str]:
    """The fields that are not static. Each holds numbers, nodes, or any pytree of those."""
    return [field.name for field in fields_of(kind) if not field.metadata.get("static")]


def with_fields(node: Any, **fields: Any) -> Any:
    """A copy that is not checked, so that it may hold tracers or any stand-in."""
    copy = object.__new__(type(node))
    vars(copy).update(vars(node) | fields)
    return copy


def children(node: Node) -> Iterator[tuple[str, Node]]:
    """The nodes in its fields, with their labels."""
    for field in parameter_fields(type(node)):
        for path, item in jax.tree.leaves_with_path(getattr(node, field), _is_node):
            if isinstance(item, Node):
                yield node.label(field, path), item


def walk(node: Node, name: str = "") -> Iterator[tuple[str, Node]]:
    """The node, and every use of a node below it, with their full names."""
    yield name, node
    for label, child in children(node):
        yield from walk(child, _joined(name, label))


def check_size(root: Node) -> None:
    """Before any walk, which visits each use: a part used twice at each level doubles those."""
    level, count = [root], 1
    for _ in range(limits.GRAPH_DEPTH):
        level = [child for node in level for _, child in children(node)]
        if not level:
            return
        if (count := count + len(level)) > limits.GRAPH_PARTS:
            raise PhaserError(
                f"This graph has over {limits.GRAPH_PARTS} blocks and sources, counting each use. "
                "Split it, and play one part after another."
            )
    raise PhaserError(
        f"This graph is nested over {limits.GRAPH_DEPTH} deep. Give one Series or Parallel many "
        "blocks, in place of one within another."
    )


def find(node: Node, kind: Any) -> list:
    """The nodes of a class, each once, in the order of their first use."""
    return list({id(n): n for _, n in walk(node) if isinstance(n, kind)}.values())


def rebuilt(node: Any, change: Callable[[Any, Any], Any], *, checked: bool = False) -> Any:
    """Builds a graph again from the bottom up, and keeps what is shared so.

    Args:
        change: Takes each node and its copy, whose children are already changed, to what is to
            stand in its place.
        checked: Whether each copy takes its fields as its constructor does.
    """
    done: dict[int, Any] = {}

    def rebuild(item: Any) -> Any:
        if isinstance(item, Node) and id(item) not in done:
            fields = {
                name: jax.tree.map(rebuild, getattr(item, name), is_leaf=_is_node)
                for name in parameter_fields(type(item))
            }
            copy = with_fields(item, **fields)
            if checked:
                copy.__post_init__()
            done[id(item)] = change(item, copy)
        return done[id(item)] if isinstance(item, Node) else item

    return rebuild(node)


def leaves_of(node: Node) -> list[Leaf]:
    """In the order of the pytree's leaves."""
    return _take_apart(node)[0]


def matching(names: Iterable[str], patterns: Iterable[str]) -> set[str]:
    """The parameters that patterns name: in full, by a part that holds them, or with a `*`."""
    names, found = list(names), set()
    for pattern in patterns:
        own = {n for n in names for p in (pattern, f"{pattern}.*") if fnmatch.fnmatchcase(n, p)}
        if not own:
            raise PhaserError(_unknown("parameter", pattern, names))
        found |= own
    return found


def _take_apart(root: Node) -> tuple[list[Leaf], _Plan]:
    leaves: list[Leaf] = []
    numbers: dict[int, int] = {}

    def plan(node: Node, name: str) -> Any:
        if id(node) in numbers:
            return numbers[id(node)]
        moving, fields = parameter_fields(type(node)), []
        for field in moving:
            items, structure = jax.tree.flatten_with_path(getattr(node, field), _is_node)
            slots = []
            for path, item in items:
                own = _joined(name, node.label(field, path))
                if not isinstance(item, Node):
                    leaves.append(Leaf(own, item, node, field))
                slots.append(plan(item, own) if isinstance(item, Node) else None)
            fields.append((field, structure, tuple(slots)))
        fixed = [field.name for field in fields_of(node) if field.name not in moving]
        numbers[id(node)] = len(numbers)
        return _Plan(type(node), tuple((k, getattr(node, k)) for k in fixed), tuple(fields))

    return leaves, plan(root, "")


def _flatten_with_keys(node: Node) -> tuple[list[tuple[Any, Any]], _Plan]:
    leaves, plan = _take_apart(node)
    return [(jax.tree_util.DictKey(leaf.name), leaf.value) for leaf in leaves], plan


def _flatten(node: Node) -> tuple[list[Any], _Plan]:
    leaves, plan = _take_apart(node)
    return [leaf.value for leaf in leaves], plan


def _unflatten(root: Any, leaves: Iterable[Any]) -> Any:
    waiting = iter(leaves)
    built: list[Node] = []

    def build(slot: Any) -> Any:
        if not isinstance(slot, _Plan):
            return next(waiting) if slot is None else built[slot]
        node: Any = object.__new__(slot.kind)
        vars(node).update(slot.statics)
        for field, structure, slots in slot.fields:
            vars(node)[field] = structure.unflatten([build(own) for own in slots])
        built.append(node)
        return node

    return build(root)


def _as_leaf(value: Any) -> Any:
    """Whole numbers would have no gradient, and a list would be many leaves."""
    if isinstance(value, int | np.integer):
        return float(value)
    if isinstance(value, list | np.ndarray) and as_numpy(value).dtype.kind in "iuf":
        return as_numpy(value).astype(float)
    return value


def _is_node(item: Any) -> bool:
    return isinstance(item, Node)


def _joined(*labels: str) -> str:
    return ".".join(filter(None, labels))


def _unknown(what: str, name: str, known: Iterable[str]) -> str:
    return f"This model has no {what} {name!r:.80}. It has: {', '.join(known):.1500}."
