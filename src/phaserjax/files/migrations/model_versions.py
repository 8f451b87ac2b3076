"""Turns a model.json of an earlier version into one of version 6. docs/model-file.md lists them.

Anything malformed is passed on as it is, for the reader to refuse in its own words.
"""

from typing import Any

from phaserjax.errors import PhaserError, check_choice
from phaserjax.files import fields
from phaserjax.files.migrations import board_names
from phaserjax.model.graph import panel

_CORES_OF_2 = {"phaser": "all_pass", "flanger": "delay", "chorus": "delay", "vibrato": "delay"}
_CORES_OF_2 |= {"tremolo": "gain", "wah": "resonator"}
_LABELS = dict.fromkeys(fields.LABELS, "")
# The fields that each version added, with what their absence meant: every core's, and one core's.
_ADDED: dict[int, dict[str, Any]] = {
    2: {"effect": "phaser", "stereo_inverted": False, "second_lfo": None, "envelope": None},
    3: {"pots": None, "chain": None},
    5: {"board": None, **_LABELS},
}
_ADDED_TO_CORE: dict[tuple[int, str], dict[str, Any]] = {
    (2, "all_pass"): {"bend": None},
    (3, "all_pass"): {"analog": False},
    (3, "gain"): {"tube": None},
}


def migrated(document: dict[str, Any], version: int) -> dict[str, Any]:
    """Returns the document as version 6 has it, without its heading of format and version."""
    document = {name: x for name, x in document.items() if name not in ("format", "version")}
    if version >= 4 and document.get("core") == "graph":
        return document
    if version < 3:
        effect = document.get("effect") if version == 2 else "phaser"
        document = _with(
            document, core=_CORES_OF_2[check_choice("effect", effect, list(_CORES_OF_2))]
        )
    for later in range(version + 1, 6):
        own = _ADDED_TO_CORE.get((later, str(document.get("core"))), {})
        document = _with(document, **_ADDED.get(later, {}), **own)
    if version < 4:
        for dial in _listed(document.get("pots"), "dials"):
            dial.setdefault("unit", "")
    if "board" not in document:
        raise PhaserError('the model is missing the field "board". Put it back, or fit again.')
    board = document.pop("board")
    return document if board is None else {"core": "graph", "graph": _board(document, board)}


def _with(document: dict[str, Any], **added: Any) -> dict[str, Any]:
    if early := sorted(added.keys() & document.keys()):
        raise PhaserError(
            f"the model has an unknown field, {early[0]!r}, for its version. Remove it."
        )
    return document | added


def _listed(document: Any, name: str) -> list[dict[str, Any]]:
    items = document.get(name) if isinstance(document, dict) else None
    return [item for item in items if isinstance(item, dict)] if isinstance(items, list) else []


def _board(first: dict[str, Any], board: Any) -> dict[str, Any]:
    """In version 5 a board was a field of its first pedal, whose pots could reach all of it."""
    fields.check_names(board, ["names", "amounts", "gain", "parts"], "board")
    parts = [{"type": "Pedal"} | first]
    for i, part in enumerate(fields.items("board.parts", board["parts"], (1, 64))):
        version = part.get("version", 0) if isinstance(part, dict) else 0
        if version not in range(1, 6) or part.get("format") != "phaserjax-model":
            raise PhaserError(f"board.parts[{i}] is no model. Restore the file from a copy.")
        own = migrated(part, version)
        if "graph" in own:
            fields.check_names(own, ["core", "graph"], f"board.parts[{i}]")
            check_choice(f"board.parts[{i}].core", own["core"], ["graph"])
        parts.append(
            own["graph"] if isinstance(own.get("graph"), dict) else {"type": "Pedal"} | own
        )
    usual: list[str] = []
    for part in parts:
        usual.append(panel.free_name(str(part.get("effect", part.get("type"))).lower(), usual))
    names = list(map(str, range(len(parts)))) if board["names"] == usual else board["names"]
    names = fields.items("board.names", names, (len(parts), len(parts)))
    pots, laws = None, _listed(first.get("pots"), "laws")
    if any(str(law.get("quantity")).startswith("field:") for law in laws):
        pots, parts[0]["pots"] = first["pots"], None
        for law in laws:
            name = str(law.get("quantity")).removeprefix("field:")
            law["quantity"] = f"field:{board_names.present(name, names)}"
    labels = {name: first.get(name) for name in ("finished", *fields.LABELS)}
    own = {"names": names, "amounts": board["amounts"], "gain": board["gain"], "pots": pots}
    return {"type": "Board", **labels, **own, "blocks": parts}
