"""A model's knobs, which are those of all its nodes, under names that tell them apart.

- A `Knob` has its own name. If another has taken that, the keyword of the part that it is in comes
  before it, or else a number after it.
- The first pedal's knobs have their plain names. Any other part's have the part's name first.
- A part's name is its keyword in a join, or else its kind, with a number if that is taken.
- On a board, a part's name is itself a knob, which fades it out.
"""

import itertools
from collections.abc import Collection, Iterable, Mapping
from typing import Any, NamedTuple

from phaserjax import limits
from phaserjax.arrays import Array, is_traced
from phaserjax.errors import PhaserError
from phaserjax.model.controls import knobs
from phaserjax.model.controls.pots import KNOB_PREFIX
from phaserjax.model.graph import node
from phaserjax.model.graph.node import Node
from phaserjax.model.graph.signal_sources import Knob

LEVEL = "level_db"  # Only the whole model has this knob.
AMOUNT = "amount "  # A board's own name for the knob of a part begins so, and ends in its place.


class Part(NamedTuple):
    """A block with knobs of its own, or one on a `board`, where it has this `place`."""

    block: Any
    board: Any = None
    place: int = 0


class KnobEntry(NamedTuple):
    """One knob: the node that has it, that node's name for it, and the name of its part, if any."""

    owner: Any
    own: str
    part: str = ""


def parts_of(model: Node) -> dict[str, Part]:
    """Returns a model's parts by name, in the order of their first use. A board on a board gives
    its own parts."""
    return _Survey(model).parts


def entries_of(model: Any) -> dict[str, KnobEntry]:
    if model.IS_CLOSED:
        kind = model.kind
        return {name: KnobEntry(model, name, kind) for name in model.own_knobs()}
    return _Survey(model).entries()


def entry(model: Any, name: str) -> KnobEntry:
    return _looked_up(model, entries_of(model), name)


def checked(model: Any, settings: Mapping[str, Any]) -> dict[str, Array]:
    """Checks the settings, and returns those that are not None. A traced value cannot be checked,
    and is clipped to its range."""
    entries, values = entries_of(model), {}
    for name, value in settings.items():
        if value is None:
            continue
        owner, own, _ = _looked_up(model, entries, name)
        if own == "stereo_phase" and is_traced(value):
            raise PhaserError(f"{name} sets the output's shape, so pass it a plain number.")
        dial = owner.pots.dial(own.removeprefix(KNOB_PREFIX)) if is_pot(own) else None
        values[name] = knobs.checked_value(name, value, owner.own_range(own), dial)
    return values


def turned(model: Any, settings: Mapping[str, Array]) -> Any:
    """The pots go first, for a knob then sets what they would have."""
    if model.IS_CLOSED:
        return model.turned(settings)
    for wants_pots in (True, False):
        entries, by_owner = entries_of(model), dict[int, dict[str, Array]]()
        for name, value in settings.items():
            if is_pot(entries[name].own) == wants_pots:
                by_owner.setdefault(id(entries[name].owner), {})[entries[name].own] = value
        model = _with_turns(model, by_owner) if by_owner else model
    return model


def is_pot(own_name: str) -> bool:
    return own_name.startswith(KNOB_PREFIX)


def _with_turns(model: Node, by_owner: dict[int, dict[str, Array]]) -> Any:
    def change(old: Node, copy: Node) -> Node:
        return copy.turned(by_owner[id(old)]) if id(old) in by_owner else copy

    return node.rebuilt(model, change)


def unknown(model: Any, name: str, own: Collection[str], more: Collection[str] = ()) -> PhaserError:
    """Returns the error for a name that is none of its `own` knobs, and none of any `more`
    controls."""
    known = f"Its knobs are: {', '.join(own)}."
    remedy = known if own else "Put a blocks.Knob in the place of a parameter to give it one."
    also = f" It also takes: {', '.join(more)}." if more else ""
    return PhaserError(f"This {model.kind} has no knob {name}. {remedy}{also}")


def _looked_up(model: Any, entries: dict[str, KnobEntry], name: str) -> KnobEntry:
    if name not in entries:
        raise unknown(model, name, entries)
    return entries[name]


class _Survey:
    """One walk through a model, which names its parts and notes where each `Knob` is."""

    def __init__(self, model: Any) -> None:
        self._model, self._seen = model, set[int]()
        self.parts: dict[str, Part] = {}
        self._knobs: list[tuple[Knob, str]] = []
        self._boards: list[tuple[Any, int]] = []  # With the number of each one's first part.
        self._visit(model)

    def entries(self) -> dict[str, KnobEntry]:
        names = list(self.parts)
        first = next((k for k, part in self.parts.items() if part.block.lead is part.block), None)
        found: dict[str, KnobEntry] = {}

        def offer(owner: Node, part: str, own_names: Iterable[str]) -> None:
            is_plain = part == first or owner is self._model
            for own in own_names:
                if own != LEVEL or owner is self._model:
                    found.setdefault(
                        own if is_plain else f"{part}_{own}", KnobEntry(owner, own, part)
                    )

        for board, number in self._boards:
            offer(board, names[number], filter(is_pot, board.own_knobs()))
        for name, (block, board, place) in self.parts.items():
            offer(block, name, block.own_knobs())
            if board is not None:
                found[name] = KnobEntry(board, f"{AMOUNT}{place}", name)
        if LEVEL in self._model.own_knobs():
            found[LEVEL] = KnobEntry(self._model, LEVEL)
        for knob, keyword in self._knobs:
            options = [knob.name, *[f"{keyword}_{knob.name}"] * bool(keyword)]
            numbered = (f"{knob.name}{number}" for number in itertools.count(2))
            name = next(k for k in itertools.chain(options, numbered) if k not in found)
            found[name] = KnobEntry(knob, "value")
        return found

    def _visit(
        self, item: Any, keywords: tuple[str, str] = ("", ""), board: Any = None, place: int = 0
    ) -> None:
        """`keywords` are its own, and that of the nearest part around it that has one."""
        keyword = keywords[0] or keywords[1]
        if id(item) in self._seen and board is None:
            return
        self._seen.add(id(item))
        if isinstance(item, Knob):
            self._knobs.append((item, keyword))
            return
        is_board = getattr(item, "IS_BOARD", False)
        if is_board:
            self._boards.append((item, len(self.parts)))
        elif board is not None or item.own_knobs():
            name = (
                item.kind
                if item is self._model
                else free_name(keywords[0] or item.kind, self.parts)
            )
            self.parts[name] = Part(item, board, place)
        labels = item.keywords() if hasattr(item, "keywords") else itertools.repeat("")
        for number, (own, part) in enumerate(zip(labels, node.parts_of(item))):
            self._visit(part, (own, keyword), item if is_board else None, number)


def free_name(wanted: str, taken: Collection[str]) -> str:
    """Returns a name for a part. It is not that of any pedal's knob."""
    wanted = wanted.replace("-", "_")
    numbered = (f"{wanted}{n}" for n in itertools.count(2 if wanted in taken else 1))
    options = itertools.chain([wanted], numbered)
    return next(name for name in options if name not in taken and name not in limits.KNOBS)
