"""A graph in model.json. A file names its blocks from a fixed list, so reading one runs no code."""

import dataclasses
from typing import Any

import numpy as np

from phaserjax import limits
from phaserjax.arrays import is_traced, on_host
from phaserjax.errors import PhaserError, check_choice, check_integer, check_number
from phaserjax.files import fields
from phaserjax.model.graph import (
    basic_blocks,
    checking,
    joins,
    node,
    ring_blocks,
    signal_sources,
    space_blocks,
)
from phaserjax.model.graph.block import Block
from phaserjax.model.graph.node import Node

CORE, SINCE_VERSION = "graph", 4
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
        (signal_sources, "Curve Envelope Formula Lfo"),
    )
    for name in names.split()
}


def least_version(graph: Block) -> int:
    """Version 5 added echoes, rooms, long taps and labels."""

    def is_newer(part: Node) -> bool:
        has_label = isinstance(part, joins.Unit) and any(vars(part)[k] for k in fields.LABELS)
        is_long = isinstance(part, ring_blocks.Fir) and len(part.taps) > limits.SWEEP_LENGTH[1]
        return has_label or is_long or isinstance(part, space_blocks.Echo | space_blocks.Room)

    return SINCE_VERSION + any(map(is_newer, node.find(graph, Block)))


def to_document(graph: Block) -> dict[str, Any]:
    """A part that is used twice is written once, with an "id", and is then {"same_as": id}."""
    if is_traced(graph):
        raise PhaserError("A traced graph has no numbers to save. Save it outside jit and grad.")
    graph = on_host(graph)
    written: dict[int, dict[str, Any]] = {}
    ids = iter(range(1, limits.GRAPH_PARTS))

    def plain(value: Any) -> Any:
        if isinstance(value, tuple):
            return list(map(plain, value))
        if not isinstance(value, Node):
            return value.tolist() if isinstance(value, np.ndarray | np.generic) else value
        if first := written.get(id(value)):
            return {"same_as": first["id"] if "id" in first else first.setdefault("id", next(ids))}
        if _KINDS.get(kind := type(value).__name__) is not type(value):
            raise PhaserError(
                f"{kind} is a block of your own, and a model file holds no code. Keep "
                "graph.parameters(), and give them to with_parameters on the same graph."
            )
        own = {field.name: plain(getattr(value, field.name)) for field in node.fields_of(value)}
        own = {name: x for name, x in own.items() if x or name not in fields.LABELS}
        return written.setdefault(id(value), {"type": kind} | own)

    return plain(graph)


def from_document(document: Any) -> Block:
    shared: dict[int, Node] = {}

    def read(value: Any, where: str, depth: int) -> Any:
        if not isinstance(value, dict):
            return check_number(where, value, *fields.LARGE)
        if depth > limits.GRAPH_DEPTH:
            raise PhaserError(f"the graph is nested over {limits.GRAPH_DEPTH} deep. Flatten it.")
        if "same_as" in value:
            fields.check_names(value, ["same_as"], where)
            number = check_integer(f"{where}.same_as", value["same_as"], 1, limits.GRAPH_PARTS)
            if number not in shared:
                raise PhaserError(
                    f"{where} is the same as {number}, and no earlier part has that id."
                )
            return shared[number]
        kind = _KINDS[check_choice(f"{where}.type", value.get("type"), list(_KINDS))]
        wanted = [f for f in node.fields_of(kind) if f.name in value or f.name not in fields.LABELS]
        names = [field.name for field in wanted]
        fields.check_names(value, ["type", *names, *({"id"} & value.keys())], where)
        given = {}
        for field in wanted:
            own, place = value[field.name], f"{where}.{field.name}"
            if field.metadata.get("static"):
                given[field.name] = _setting(field, place, own)
            elif field.name in checking.LISTS and (own is not None or field.default is not None):
                given[field.name] = fields.numbers(place, own, checking.LISTS[field.name])
            elif field.name in ("blocks", "operands"):
                items = enumerate(fields.items(place, own, (1, limits.GRAPH_PARTS)))
                given[field.name] = tuple(read(x, f"{place}[{i}]", depth + 1) for i, x in items)
            elif field.name not in checking.LISTS:
                given[field.name] = read(own, place, depth + 1)
        part = _built(kind, given, where)
        if "id" in value:
            number = check_integer(f"{where}.id", value["id"], 1, limits.GRAPH_PARTS)
            if shared.setdefault(number, part) is not part:
                raise PhaserError(f"two parts have the id {number}. Give each its own.")
        node.check_size(part)
        return part

    if not isinstance(graph := read(document, "graph", 0), Block):
        raise PhaserError("graph is no block. Put it in one, such as a Gain.")
    checking.check(graph, graph.usual_sample_rate())
    return graph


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


def _built(kind: Any, given: dict[str, Any], where: str) -> Node:
    try:
        if "names" not in given:
            return kind(**given)
        names, blocks = given["names"], given["blocks"]
        numbered = sum(name == str(i) for i, name in enumerate(names))
        if len(set(names)) != len(names) or len(names) != len(blocks):
            raise PhaserError("Give each of its blocks one name, and no two the same.")
        return kind(*blocks[:numbered], **dict(zip(names[numbered:], blocks[numbered:])))
    except PhaserError as error:
        raise PhaserError(f"in {where}: {error}") from error
