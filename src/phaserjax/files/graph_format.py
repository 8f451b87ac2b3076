"""A graph or a board in model.json. A file names its blocks from a fixed list, or from the classes
that its reader is given, so reading one runs no code of the file's."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import numpy as np

from phaserjax import limits
from phaserjax.arrays import is_traced, on_host
from phaserjax.errors import PhaserError, check_choice, check_integer, check_number
from phaserjax.files import fields, own_blocks, pedal_format, pots_format
from phaserjax.model import board, checking
from phaserjax.model.board import Board
from phaserjax.model.controls.pots import Pots
from phaserjax.model.graph import (
    basic_blocks,
    joins,
    node,
    ring_blocks,
    signal_sources,
    signals,
    space_blocks,
    stereo,
)
from phaserjax.model.graph.block import Block
from phaserjax.model.graph.node import Node
from phaserjax.model.pedal import Pedal

_PEDAL = "Pedal"
_KINDS: dict[str, Any] = {
    name: getattr(module, name)
    for module, names in (
        (
            basic_blocks,
            "AllPass BendingAllPass FilterBank Gain OnePole Section ShortDelay Waveshaper",
        ),
        (ring_blocks, "Delay Fir"),
        (space_blocks, "Echo Room"),
        (joins, "Feedback Oversampled Parallel Series Unit"),
        (stereo, "Cross Stereo"),
        (board, "Board"),
        (signal_sources, "Curve Envelope Knob Lfo Shifted"),
        (signals, "Formula"),
    )
    for name in names.split()
}


def to_document(graph: Block) -> dict[str, Any]:
    """A part that is used twice is written once, with an "id", and is then {"same_as": id}."""
    if is_traced(graph):
        raise PhaserError("A traced graph has no numbers to save. Save it outside jit and grad.")
    graph = on_host(graph)
    written: dict[int, dict[str, Any]] = {}
    ids = iter(range(1, limits.GRAPH_PARTS))

    def plain(value: Any) -> Any:
        if isinstance(value, Pots):
            return pots_format.to_document(value)
        if isinstance(value, tuple):
            return list(map(plain, value))
        if not isinstance(value, Node):
            return value.tolist() if isinstance(value, np.ndarray | np.generic) else value
        if first := written.get(id(value)):
            return {"same_as": first["id"] if "id" in first else first.setdefault("id", next(ids))}
        return written.setdefault(id(value), whole(value))

    def whole(part: Node) -> dict[str, Any]:
        if isinstance(part, Pedal):
            return {"type": _PEDAL} | pedal_format.to_document(part)
        if _KINDS.get(kind := type(part).__name__) is not type(part):
            return own_blocks.to_document(part, plain)
        own = {field.name: plain(getattr(part, field.name)) for field in node.fields_of(part)}
        return {"type": kind} | {k: x for k, x in own.items() if x or k not in fields.LABELS}

    return plain(graph)


def from_document(document: Any, blocks: Sequence[type] = ()) -> Block:
    if not isinstance(graph := _GraphReader(blocks).read(document, "graph", 0), Block):
        raise PhaserError("graph is no block. Put it in one, such as a Gain.")
    checking.check(graph, graph.usual_sample_rate())
    return graph


class _GraphReader:
    def __init__(self, blocks: Sequence[type]) -> None:
        self._blocks, self._shared = blocks, dict[int, Node]()

    def read(self, value: Any, where: str, depth: int) -> Any:
        """A number, a source or a block."""
        if not isinstance(value, dict):
            return check_number(where, value, *fields.LARGE)
        if depth > limits.GRAPH_DEPTH:
            raise PhaserError(f"the graph is nested over {limits.GRAPH_DEPTH} deep. Flatten it.")
        if "same_as" in value:
            fields.check_names(value, ["same_as"], where)
            number = check_integer(f"{where}.same_as", value["same_as"], 1, limits.GRAPH_PARTS)
            if number not in self._shared:
                raise PhaserError(
                    f"{where} is the same as {number}, and no earlier part has that id."
                )
            return self._shared[number]
        part = self._part(value, where, depth + 1)
        if "id" in value:
            number = check_integer(f"{where}.id", value["id"], 1, limits.GRAPH_PARTS)
            if self._shared.setdefault(number, part) is not part:
                raise PhaserError(f"two parts have the id {number}. Give each its own.")
        node.check_size(part)
        return part

    def _part(self, value: dict[str, Any], where: str, depth: int) -> Node:
        name = check_choice(f"{where}.type", value.get("type"), [*_KINDS, _PEDAL, own_blocks.TYPE])
        if name == own_blocks.TYPE:
            return own_blocks.from_document(
                value, where, self._blocks, lambda x, place: self.read(x, place, depth)
            )
        if name == _PEDAL:
            own = {key: x for key, x in value.items() if key not in ("type", "id")}
            return _built(pedal_format.from_document, where, own)
        kind = _KINDS[name]
        is_optional = [f.name in fields.LABELS and f.default == "" for f in node.fields_of(kind)]
        wanted = [
            f for f, own in zip(node.fields_of(kind), is_optional) if f.name in value or not own
        ]
        names = [field.name for field in wanted]
        fields.check_names(value, ["type", *names, *({"id"} & value.keys())], where)
        given = {f.name: self._field(f, value[f.name], f"{where}.{f.name}", depth) for f in wanted}
        return _built(
            _join if "names" in given else lambda kind, own: kind(**own), where, kind, given
        )

    def _field(self, field: dataclasses.Field, value: Any, place: str, depth: int) -> Any:
        if field.metadata.get("static"):
            return _setting(field, place, value)
        if value is None and field.default is None:
            return None
        if field.name == "pots":
            return pots_format.from_document(value)
        if field.name in checking.LISTS:
            return fields.numbers(place, value, checking.LISTS[field.name])
        if field.name == "amounts":
            return tuple(fields.numbers(place, value, (1, limits.GRAPH_PARTS), (0, 1)).tolist())
        if field.name in ("blocks", "operands"):
            items = enumerate(fields.items(place, value, (1, limits.GRAPH_PARTS)))
            return tuple(self.read(x, f"{place}[{i}]", depth) for i, x in items)
        return self.read(value, place, depth)


def _setting(field: dataclasses.Field, place: str, value: Any) -> Any:
    """A static field. Its class checks its range."""
    if field.name == "names":
        return tuple(
            fields.word(place, x) for x in fields.items(place, value, (1, limits.GRAPH_PARTS))
        )
    if field.name in fields.LABELS:
        return fields.label(place, value)
    if field.name == "limits":
        return tuple(fields.numbers(place, value, (0, 2)).tolist())
    if field.type is float:
        return check_number(place, value, *fields.LARGE)
    if field.type in (bool, str):
        return (fields.boolean if field.type is bool else fields.word)(place, value)
    return None if value is None else check_integer(place, value, *limits.SAMPLE_RATE_HZ)


def _join(kind: Any, given: dict[str, Any]) -> Node:
    names, blocks = given["names"], given["blocks"]
    numbered = sum(name == str(i) for i, name in enumerate(names))
    if len({len(set(names)), len(names), len(blocks), len(given.get("amounts", names))}) > 1:
        raise PhaserError(
            "Give each of its blocks one name, no two the same, and on a board one amount."
        )
    join = kind(*blocks[:numbered], **dict(zip(names[numbered:], blocks[numbered:])))
    if kind is not Board:
        return join
    # As it was saved, with no board on it opened.
    join = node.with_fields(join, **dict.fromkeys(fields.LABELS, "") | given)
    join.__post_init__()
    pots_format.check(join)
    return pots_format.with_edited_values(join)


def _built(build: Any, where: str, *arguments: Any) -> Node:
    try:
        return build(*arguments)
    except PhaserError as error:
        raise PhaserError(f"in {where}: {error}") from error
