"""The names under which a board's numbers are stored, from when it was a field of its first pedal.

A Flax layer's state is nested by these names, and a plug-in's ID follows from their order. Neither
can be migrated, for it is Orbax and a host that read them.
"""

import re
from collections.abc import Sequence
from typing import Any

from phaserjax.model.board import Board
from phaserjax.model.controls.field_laws import PREFIX
from phaserjax.model.graph.space_blocks import Echo, Room

_LAW = f"pots.coefficients.{PREFIX}"


def is_of_pedals(model: Any) -> bool:
    """Whether it is a board that starts with a pedal, and has only pedals, echoes and rooms."""
    if not (isinstance(model, Board) and model.lead is model.blocks[0]):
        return False
    return all(part.lead is part or type(part) in (Echo, Room) for part in model.blocks)


def present(name: str, parts: Sequence[str]) -> str:
    """A parameter's name, from its stored one, on a board whose parts have these names."""
    if later := re.fullmatch(r"board\.parts\.(\d)\.(.*)", name):
        return f"{parts[min(int(later[1]) + 1, len(parts) - 1)]}.{later[2]}"
    return name.removeprefix("board.") if name.startswith("board.") else f"{parts[0]}.{name}"


def stored(name: str, parts: Sequence[str]) -> str:
    """The inverse of `present`."""
    first, _, rest = name.partition(".")
    if name.startswith(_LAW):
        return _LAW + stored(name.removeprefix(_LAW), parts)
    if first in parts:
        return f"board.parts.{parts.index(first) - 1}.{rest}" if first != parts[0] else rest
    return name if first == "pots" else f"board.{name}"


def stored_names(model: Any) -> list[str]:
    """Returns the name under which each leaf of a model is stored."""
    names = list(model.parameters())
    return [stored(name, model.names) for name in names] if is_of_pedals(model) else names


def in_stored_order(model: Any) -> list[Any]:
    """Returns a model's leaves: the first pedal's, then the pots' with their laws by name, and then
    the rest."""

    def rank(item: tuple[str, Any]) -> tuple[int, str]:
        name = item[0]
        if name.startswith("pots."):
            return 1 + ["setting", "coefficients", "gain"].index(name.split(".")[1]), name
        return 4 * name.startswith("board."), ""

    leaves = list(zip(stored_names(model), model.parameters().values()))
    return [leaf for _, leaf in (sorted(leaves, key=rank) if is_of_pedals(model) else leaves)]
