"""What follows a pedal on its board: other pedals, an echo and a room, in series.

This is below `Pedal`, so that the class can call it. A part is any model that has knobs.
"""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any, Self

import jax

from phaserjax import limits
from phaserjax.arrays import Array
from phaserjax.model.graph import node
from phaserjax.model.graph.block import Block
from phaserjax.model.graph.space_blocks import Echo, Room

_OWN_KNOBS = ("stereo_phase", "level_db")  # A board has these once, and not for each part.


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class Board:
    """
    Attributes:
        parts: In the order in which they play, after the pedal that has this board.
        amounts: That pedal's and then each part's. Each fades from a plain wire at 0 to itself
            at 1, and is the knob of its name.
        gain: After the last part.
        names: That pedal's and then each part's. A part's knobs have its name before theirs.
    """

    parts: tuple[Any, ...]
    amounts: tuple[Array, ...]
    gain: Array
    names: tuple[str, ...] = dataclasses.field(metadata={"static": True})

    @classmethod
    def after(cls, first: Any, parts: Sequence[Any], gain: Array = 1.0) -> Self:
        """With all switched on. Each is named for its kind, with a number if that name is taken."""
        names: list[str] = []
        for part in (first, *parts):
            kind = type(part).__name__.lower() if isinstance(part, Block) else part.effect
            kind = kind.replace("-", "_")
            options = [kind, *(f"{kind}{i}" for i in range(1, len(parts) + 2))]
            free = [name for name in options if name not in (*names, *limits.KNOBS)]
            names.append(free[1 if kind in names else 0])
        return cls(tuple(parts), (1.0,) * len(names), gain, tuple(names))

    @property
    def knobs(self) -> dict[str, tuple[int, str]]:
        """Each one's place among the `names`, and the part's own name for it, or "" if it is the
        part's amount."""
        found = {self.names[0]: (0, "")}
        for place, (name, part) in enumerate(zip(self.names[1:], self.parts), 1):
            own = part.KNOBS if isinstance(part, Echo | Room) else part.knobs
            found[name] = place, ""
            found |= {f"{name}_{knob}": (place, knob) for knob in own if knob not in _OWN_KNOBS}
        return found

    def knob(self, name: str) -> Array:
        place, own = self.knobs[name]
        if not own:
            return self.amounts[place]
        part = self.parts[place - 1]
        return getattr(part, own) if isinstance(part, Block) else part.knob(own)

    def knob_range(self, name: str) -> tuple[float, float]:
        place, own = self.knobs[name]
        if not own:
            return 0.0, 1.0
        part = self.parts[place - 1]
        return part.scale(own)[:2] if isinstance(part, Block) else part.knob_range(own)

    def with_knobs(self, settings: Mapping[str, Array]) -> Self:
        """The values have been checked."""
        amounts, parts = list(self.amounts), list(self.parts)
        for place, own in enumerate(self.by_part(settings)):
            amounts[place] = own.pop("", amounts[place])
            if own and isinstance(parts[place - 1], Block):
                parts[place - 1] = node.with_fields(parts[place - 1], **own)
            elif own:
                parts[place - 1] = parts[place - 1].with_knobs(**own)
        return dataclasses.replace(self, parts=tuple(parts), amounts=tuple(amounts))

    def by_part(self, settings: Mapping[str, Array]) -> list[dict[str, Array]]:
        """For each of the `names`, its share of some of the `knobs`, by its own names for them."""
        shares: list[dict[str, Array]] = [{} for _ in self.names]
        knobs = self.knobs
        for name, value in settings.items():
            shares[knobs[name][0]][knobs[name][1]] = value
        return shares

    def with_part(self, number: int, part: Any) -> Self:
        parts = (*self.parts[:number], part, *self.parts[number + 1 :])
        return dataclasses.replace(self, parts=parts)

    def pedals(self) -> list[tuple[int, Any]]:
        """The parts that are pedals, with their numbers."""
        return [(i, part) for i, part in enumerate(self.parts) if not isinstance(part, Block)]
