"""A graph as people read it: a line for each block, and one for each source."""

from collections.abc import Iterator
from typing import Any

import jax
import numpy as np

from phaserjax.arrays import is_traced
from phaserjax.model.graph import node
from phaserjax.model.graph.node import Node
from phaserjax.model.graph.signal_sources import Knob
from phaserjax.model.graph.signals import Formula, Source

_LONGEST_LIST = 4  # A longer one is told by its length.


def text(graph: Node) -> str:
    """Each line starts with the part's name within the one above it."""
    sources = [s for s in node.find(graph, Source) if not isinstance(s, Formula)]
    kinds = [type(s).__name__.lower() for s in sources]
    words = {id(s): f"{kinds[i]}{kinds[: i + 1].count(kinds[i])}" for i, s in enumerate(sources)}
    names = [s.name for s in sources if isinstance(s, Knob)]
    words |= {id(s): s.name for s in sources if isinstance(s, Knob) and names.count(s.name) == 1}
    first_uses = {id(part): name for name, part in reversed(list(node.walk(graph)))}

    def shown(value: Any) -> str:
        if isinstance(value, Formula):
            operands = [*map(shown, value.operands), *map(shown, value.limits)]
            if value.operation.isalpha():
                return f"{value.operation}({', '.join(operands)})"
            return f"({f' {value.operation} '.join(operands)})"
        return words[id(value)] if isinstance(value, Source) else _number(value)

    def line(part: Any) -> str:
        if part.IS_CLOSED:
            return f"{type(part).__name__}(a {part.kind})"
        values = {
            field.name: value
            for field in node.fields_of(part)
            if (value := getattr(part, field.name)) is not None and not _holds_blocks(value)
            if not field.metadata.get("static")
            or (value != field.default and field.name != "names")
        }
        settings = ", ".join(f"{name}={shown(value)}" for name, value in values.items())
        return type(part).__name__ + (f"({settings})" if settings else "")

    def lines(label: str, part: Node, depth: int) -> Iterator[str]:
        yield "  " * depth + f"{label}: " * bool(label) + line(part)
        for own, child in node.children(part):
            if not isinstance(child, Source):
                yield from lines(own, child, depth + 1)

    legend = [f"{words[id(s)]}, at {first_uses[id(s)]}: {line(s)}" for s in sources]
    return "\n".join([*lines("", graph, 0), *legend])


def _holds_blocks(value: Any) -> bool:
    items = jax.tree.leaves(value, lambda item: isinstance(item, Node))
    return any(isinstance(item, Node) and not isinstance(item, Source) for item in items)


def _number(value: Any) -> str:
    if isinstance(value, tuple) and not hasattr(value, "_fields"):
        return f"({', '.join(map(_number, value))})"
    if isinstance(value, bool | int | str):
        return repr(value)
    if is_traced(value) or not isinstance(value, float | np.generic | np.ndarray | jax.Array):
        return f"<{type(value).__name__}>"
    if np.size(value) > _LONGEST_LIST:
        return f"<{np.size(value)} numbers>"
    numbers = ", ".join(f"{x:.5g}" for x in np.ravel(value))
    return f"[{numbers}]" if np.ndim(value) else numbers
