"""The heading of model.json, which tells its version and whether it holds a pedal or a graph."""

from collections.abc import Sequence
from typing import Any

from phaserjax.errors import PhaserError, check_integer
from phaserjax.files import fields, graph_format, pedal_format
from phaserjax.files.migrations import model_versions
from phaserjax.model.graph.block import Block
from phaserjax.model.pedal import Pedal

_FORMAT, _VERSION, _GRAPH = "phaserjax-model", 6, "graph"
KNOBS = "knobs"  # A page cannot work out a model's numbers, so it saves a setting beside them.


def to_document(model: Block) -> dict[str, Any]:
    heading = {"format": _FORMAT, "version": _VERSION}
    if isinstance(model, Pedal):
        return heading | pedal_format.to_document(model)
    return heading | {"core": _GRAPH, _GRAPH: graph_format.to_document(model)}


def from_document(document: Any, blocks: Sequence[type] = ()) -> Any:
    """`blocks` are the classes of the user's own that it may name."""
    if not isinstance(document, dict) or document.get("format") != _FORMAT:
        raise PhaserError(f'this is not a model ("format" is not "{_FORMAT}"). Give a model.json.')
    version = check_integer("version", document.get("version"), 1, 2**31)
    if version > _VERSION:
        raise PhaserError(
            f"the format version is {version}, newer than this release reads ({_VERSION}). "
            "Upgrade phaserjax."
        )
    body = {name: value for name, value in document.items() if name not in ("format", "version")}
    if version < _VERSION:
        return _model(model_versions.migrated(body, version), blocks)
    knobs = body.pop(KNOBS, {})
    if not isinstance(knobs, dict):
        raise PhaserError(f'"{KNOBS}" must give each one by its name, as in {{"mix": 0.4}}.')
    return _model(body, blocks).with_knobs(**knobs)


def _model(body: dict[str, Any], blocks: Sequence[type]) -> Any:
    if body.get("core") != _GRAPH:
        return pedal_format.from_document(body)
    fields.check_names(body, ["core", _GRAPH], "the model")
    return graph_format.from_document(body[_GRAPH], blocks)
