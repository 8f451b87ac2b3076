"""A block of the user's own in model.json: its class's name and its fields, and no code."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from phaserjax import limits
from phaserjax.errors import PhaserError, check_number
from phaserjax.files import fields
from phaserjax.model import checking
from phaserjax.model.graph import node
from phaserjax.model.graph.block import Block
from phaserjax.model.graph.node import Node

TYPE = "Own"


def to_document(block: Node, part: Callable[[Node], Any]) -> dict[str, Any]:
    """`part` writes a source or a block that it holds."""
    name = type(block).__name__

    def plain(value: Any) -> Any:
        if isinstance(value, Node):
            return part(value)
        if isinstance(value, np.ndarray | np.generic):
            return value.tolist()
        if type(value) in (tuple, list):
            return {type(value).__name__: list(map(plain, value))}
        if type(value) is dict and all(isinstance(key, str) for key in value):
            return {"dict": {key: plain(item) for key, item in value.items()}}
        if value is None or type(value) in (bool, int, float, str):
            return value
        raise PhaserError(
            f"{name} has a {type(value).__name__} in a field, and a model file holds only numbers, "
            "arrays, text, sources, and plain tuples and dicts of those. Keep that in its code."
        )

    own = {field.name: plain(getattr(block, field.name)) for field in node.fields_of(block)}
    return {"type": TYPE, "class": name, "fields": own}


def from_document(
    document: dict[str, Any], where: str, blocks: Sequence[type], part: Callable[[Any, str], Node]
) -> Node:
    """No constructor runs, for the fields are as that left them."""
    fields.check_names(document, ["type", "class", "fields", *({"id"} & document.keys())], where)
    name = fields.word(f"{where}.class", document["class"])
    kind = next((own for own in blocks if own.__name__ == name), None)
    if kind is None:
        raise PhaserError(
            f"{where} is a block of your own, {name!r:.60}, and a model file holds no code. Give "
            "its class in Python: phaserjax.load(path, blocks=[…])."
        )

    def read(value: Any, place: str, is_static: bool) -> Any:
        if isinstance(value, dict) and value.keys() in ({"tuple"}, {"list"}):
            ((form, given),) = value.items()
            items = enumerate(fields.items(place, given, (0, limits.FIR_TAPS)))
            found = [read(item, f"{place}[{i}]", is_static) for i, item in items]
            return tuple(found) if form == "tuple" or is_static else found
        if isinstance(value, dict) and not is_static:
            if value.keys() == {"dict"} and isinstance(value["dict"], dict):
                return {key: read(x, f"{place}.{key}", False) for key, x in value["dict"].items()}
            return part(value, place)
        if value is None or (is_static and not isinstance(value, list | dict)):
            return value
        return _array(place, value) if not is_static else fields.word(place, value)

    wanted = node.fields_of(kind)
    fields.check_names(
        document["fields"], [field.name for field in wanted], f"the {name} at {where}"
    )
    given = {
        f.name: read(
            document["fields"][f.name], f"{where}.{f.name}", bool(f.metadata.get("static"))
        )
        for f in wanted
    }
    return node.with_fields(object.__new__(kind), **given)


def checked_classes(blocks: Any) -> list[type]:
    classes = list(blocks) if isinstance(blocks, list | tuple | set) else [blocks]
    if odd := [own for own in classes if not (isinstance(own, type) and issubclass(own, Block))]:
        raise PhaserError(f"blocks has {odd[0]!r:.60}. Give your own classes of blocks, uncalled.")
    if len({own.__name__ for own in classes}) < len(set(classes)):
        raise PhaserError("Two classes of your own blocks have one name. Rename one.")
    return classes


def classes_in(model: Block) -> list[type]:
    return checked_classes(
        {type(part) for part in node.find(model, Block) if not checking.is_ours(part)}
    )


def _array(place: str, value: Any) -> Any:
    if not isinstance(value, list):
        return check_number(place, value, *fields.LARGE)
    rows = [_array(f"{place}[{i}]", item) for i, item in enumerate(value)]
    if len(set(map(np.shape, rows))) > 1:
        raise PhaserError(f"The rows of {place} differ in length. Make them the same.")
    return np.array(rows, float)
