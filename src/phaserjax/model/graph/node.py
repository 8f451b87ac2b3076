"""What blocks and sources have in common: each is a frozen dataclass and a JAX pytree.

One object may stand in several places of a graph, as an LFO does that sweeps four stages. Its
numbers are then leaves only once, and it is still one object after `jit`, `vmap` or `tree.map`. So
a node flattens everything below it in one go, and remembers which parts were the same.
"""

import dataclasses
import fnmatch
import math
from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import Any, ClassVar, NamedTuple, Self, dataclass_transform

import jax
import numpy as np

from phaserjax import limits
from phaserjax.arrays import Array, as_numpy
from phaserjax.errors import PhaserError

_POSITIVE_UNITS = ("_hz", "_ms", "_seconds")


class Scale(NamedTuple):
    """A parameter's bounds, and how a fit or a layer moves it.

    Attributes:
        is_log: Whether it moves in its log.
        role: "" for a plain number; "cycle", "smooth cycle" or "curve" for a table, which moves as
            a few terms are added to it; "timing" for an LFO's rate or phase, which a lock
            finds; "count" for a whole number; or "fixed".
        usual: The range over which a fit looks for it; None if it is only refined.
    """

    low: float = -math.inf
    high: float = math.inf
    is_log: bool = False
    role: str = ""
    usual: tuple[float, float] | None = None


def parameter(
    default: Any = dataclasses.MISSING,
    *,
    low: float = -math.inf,
    high: float = math.inf,
    log: bool = False,
    usual: tuple[float, float] | None = None,
) -> Any:
    """Declares a parameter's range. A plain annotation is a parameter too, with no bounds.

    Args:
        default: Its value if none is given.
        low, high: A value outside these is refused, and a fit or a layer keeps within them.
        log: Whether a fit or a layer moves its log, as suits a frequency.
        usual: The range over which a fit looks for it, if that is narrower than its bounds.

    Returns:
        A dataclass field.

    Examples:
        >>> class Tone(blocks.Block):
        ...     corner: float = blocks.parameter(800.0, low=20, high=20_000, log=True)
        >>> Tone().scale("corner").is_log
        True
    """
    return dataclasses.field(default=default, metadata={"scale": Scale(low, high, log, "", usual)})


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
    """One parameter of a graph: its full name, its value, and the node that holds it, with that
    node's own name for it."""

    name: str
    value: Array
    owner: "Node"
    field: str

    @property
    def scale(self) -> Scale:
        return self.owner.scale(self.field)


class _Plan(NamedTuple):
    """How to build a node from leaves. Each of the `slots` in the `structure` of its fields is None
    for a leaf, a plan for another node, or the number of a node that has been built already."""

    kind: Any
    statics: tuple
    structure: Any
    slots: tuple


@dataclass_transform(frozen_default=True, field_specifiers=())
class Node:
    """A part of a graph.

    Attributes:
        IS_CLOSED: Whether its fields hold only numbers, so that no walk need look into them.
        BY_KEYWORD: Whether its constructor takes its fields only by name. `kw_only` sets it.
        LEAF_FIELDS: Those that are not static. Each holds numbers, nodes, or any pytree of those.
    """

    IS_CLOSED: ClassVar[bool] = False
    BY_KEYWORD: ClassVar[bool] = False
    LEAF_FIELDS: ClassVar[tuple[str, ...]] = ()
    STATIC_FIELDS: ClassVar[tuple[str, ...]] = ()

    def __init_subclass__(cls, *, kw_only: bool = False, **options: Any) -> None:
        super().__init_subclass__(**options)
        cls.BY_KEYWORD = kw_only or cls.BY_KEYWORD
        dataclasses.dataclass(frozen=True, eq=False, repr=False, kw_only=cls.BY_KEYWORD)(cls)
        cls.LEAF_FIELDS = cls.leaf_fields()
        cls.STATIC_FIELDS = tuple(f.name for f in fields_of(cls) if f.name not in cls.LEAF_FIELDS)
        jax.tree_util.register_pytree_with_keys(cls, _flatten_with_keys, _unflatten, _flatten)

    def __post_init__(self) -> None:
        for name in self.LEAF_FIELDS:
            object.__setattr__(self, name, self._taken(getattr(self, name)))

    def _taken(self, value: Any) -> Any:
        """A field as it is kept."""
        return _as_leaf(value)

    @classmethod
    def leaf_fields(cls) -> tuple[str, ...]:
        """The fields that are not static, in the order of their leaves."""
        return tuple(field.name for field in fields_of(cls) if not field.metadata.get("static"))

    def scale(self, field: str) -> Scale:
        """Returns the scale of one of its own parameters."""
        field = field.partition(".")[0]
        declared = next(f for f in fields_of(type(self)) if f.name == field).metadata.get("scale")
        return declared or (Scale(0.0, is_log=True) if field.endswith(_POSITIVE_UNITS) else Scale())

    def label(self, field: str, path: tuple) -> str:
        """What a part of one of its fields adds to a parameter's name."""
        return _joined(field, jax.tree_util.keystr(path, simple=True, separator="."))

    def wired(self, wiring: Any) -> Any:
        """What is played in its place, once its parts are so; see `model/graph/wiring.py`."""
        return self

    def idle(self) -> frozenset:
        """Names those of its own parts that do nothing at its present numbers."""
        return frozenset()

    def own_lfos(self) -> list[tuple[Array, Array]]:
        """The rate in Hz and the phase of each steady LFO that it has itself."""
        return []

    def retimed(self, number: int, rate_hz: float, phase: float) -> dict[int, dict[str, Any]]:
        """The fields that set one of its `own_lfos` so, by the `id` of the node that has them."""
        raise NotImplementedError

    def own_knobs(self) -> tuple[str, ...]:
        """The knobs that it has itself; see `model/graph/panel.py`. A node that has any also
        supplies the next three methods."""
        return ()

    def own_knob(self, name: str) -> Array:
        return getattr(self, name)

    def own_range(self, name: str) -> tuple[float, float]:
        return self.scale(name)[:2]

    def turned(self, settings: Mapping[str, Array]) -> Self:
        """Returns the node with some of its own knobs at values that have been checked."""
        return with_fields(self, **settings)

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


def with_fields(node: Any, **fields: Any) -> Any:
    """A copy that is not checked, so that it may hold tracers or any stand-in."""
    copy = object.__new__(type(node))
    vars(copy).update(vars(node) | fields)
    return copy


def children(node: Node) -> Iterator[tuple[str, Node]]:
    """The nodes in its fields, with their labels."""
    for field in () if node.IS_CLOSED else node.LEAF_FIELDS:
        for path, item in jax.tree.leaves_with_path(getattr(node, field), _is_node):
            if isinstance(item, Node):
                yield node.label(field, path), item


def parts_of(node: Node) -> list[Node]:
    """`children` without their labels, which is several times as quick."""
    if node.IS_CLOSED:
        return []
    fields = [vars(node)[name] for name in node.LEAF_FIELDS]
    return list(filter(_is_node, jax.tree.leaves(fields, _is_node)))


def walk(node: Node, name: str = "") -> Iterator[tuple[str, Node]]:
    """The node, and every use of a node below it, with their full names."""
    yield name, node
    for label, child in children(node):
        yield from walk(child, _joined(name, label))


def check_size(root: Node) -> None:
    """Refuses a graph that is too large. Call it before any walk, which visits each use: a part
    used twice at each level doubles those."""
    level, count = [root], 1
    for _ in range(limits.GRAPH_DEPTH):
        level = [child for node in level for child in parts_of(node)]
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


def find(node: Node, kind: Any = Node, *, outside: Any = ()) -> list:
    """The nodes of a class, each once, in the order of their first use. It does not look into a
    part of the class `outside`."""
    if node.IS_CLOSED:
        return [node] if isinstance(node, kind) else []
    found: dict[int, Node] = {}

    def visit(item: Node) -> None:
        if id(item) not in found:
            found[id(item)] = item
            for part in () if isinstance(item, outside) else parts_of(item):
                visit(part)

    visit(node)
    return [item for item in found.values() if isinstance(item, kind)]


def rebuilt(
    node: Any, change: Callable[[Any, Any], Any], *, checked: bool = False, outside: Any = ()
) -> Any:
    """Builds a graph again from the bottom up, and keeps what is shared so.

    Args:
        change: Takes each node and its copy, whose children are already changed, to what is to
            stand in its place.
        checked: Whether each copy takes its fields as its constructor does.
        outside: A class whose parts stay as they are.
    """
    done: dict[int, Any] = {}

    def rebuild(item: Any) -> Any:
        if not isinstance(item, Node):
            return item
        if id(item) not in done:
            copy = item if isinstance(item, outside) else with_parts(item, rebuild)
            if checked and copy is not item:
                copy.__post_init__()
            done[id(item)] = change(item, copy)
        return done[id(item)]

    return rebuild(node)


def with_parts(node: Any, change: Callable[[Any], Any]) -> Any:
    """A copy in which each node that it holds itself is changed; or itself, if it holds none."""
    if not parts_of(node):
        return node
    fields = {name: vars(node)[name] for name in node.LEAF_FIELDS}

    def changed(item: Any) -> Any:
        return change(item) if isinstance(item, Node) else item

    return with_fields(
        node, **{name: jax.tree.map(changed, x, is_leaf=_is_node) for name, x in fields.items()}
    )


def with_changes(root: Any, changes: Mapping[int, Mapping[str, Any]]) -> Any:
    """Returns the graph with other fields in some of its nodes, which are told by their `id`."""

    def change(old: Node, copy: Node) -> Node:
        return with_fields(copy, **changes[id(old)]) if id(old) in changes else copy

    return rebuilt(root, change)


def leaves_of(root: Node) -> list[Leaf]:
    """Describes a graph's numbers, in the order of the pytree's leaves."""
    leaves: list[Leaf] = []
    seen: set[int] = set()

    def visit(node: Node, name: str) -> None:
        seen.add(id(node))
        for field in node.LEAF_FIELDS:
            for path, item in jax.tree.leaves_with_path(vars(node)[field], _is_node):
                label = node.label(field, path)
                if not isinstance(item, Node):
                    leaves.append(Leaf(_joined(name, label), item, node, label))
                elif id(item) not in seen:
                    visit(item, _joined(name, label))

    visit(root, "")
    return leaves


def matching(names: Iterable[str], patterns: Iterable[str]) -> set[str]:
    """The parameters that patterns name: in full, by a part that holds them, or with a `*`."""
    names, found = list(names), set()
    for pattern in patterns:
        own = {n for n in names for p in (pattern, f"{pattern}.*") if fnmatch.fnmatchcase(n, p)}
        if not own:
            raise PhaserError(_unknown("parameter", pattern, names))
        found |= own
    return found


def _flatten(root: Node) -> tuple[list[Any], _Plan]:
    """A stream does this whenever a knob turns, so it works out no names."""
    leaves: list[Any] = []
    numbers: dict[int, int] = {}

    def plan(node: Node) -> Any:
        if id(node) in numbers:
            return numbers[id(node)]
        kind, own = type(node), vars(node)
        fields = [own[name] for name in kind.LEAF_FIELDS]
        items, structure = jax.tree.flatten(fields, None if node.IS_CLOSED else _is_node)
        slots: list[Any] = []
        for item in items:
            if isinstance(item, Node):
                slots.append(plan(item))
            else:
                slots.append(None)
                leaves.append(item)
        numbers[id(node)] = len(numbers)
        statics = tuple([own[name] for name in kind.STATIC_FIELDS])
        return _Plan(kind, statics, structure, tuple(slots))

    return leaves, plan(root)


def _flatten_with_keys(node: Node) -> tuple[list[tuple[Any, Any]], _Plan]:
    keyed = [(jax.tree_util.DictKey(leaf.name), leaf.value) for leaf in leaves_of(node)]
    return keyed, _flatten(node)[1]


def _unflatten(root: Any, leaves: Iterable[Any]) -> Any:
    waiting = iter(leaves)
    built: list[Node] = []

    def build(slot: Any) -> Any:
        if not isinstance(slot, _Plan):
            return next(waiting) if slot is None else built[slot]
        node: Any = object.__new__(slot.kind)
        fields = slot.structure.unflatten([build(own) for own in slot.slots])
        vars(node).update(zip(slot.kind.STATIC_FIELDS, slot.statics))
        vars(node).update(zip(slot.kind.LEAF_FIELDS, fields))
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
