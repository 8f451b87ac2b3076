"""A board: a `Series` with a pedal in it, each of whose parts can be faded out."""

import math
from collections.abc import Mapping
from typing import Any, ClassVar, Self

from phaserjax import limits
from phaserjax.arrays import Array, is_known, namespace
from phaserjax.model import description
from phaserjax.model.controls import field_laws
from phaserjax.model.controls.pots import Pots
from phaserjax.model.graph import joins, node, panel
from phaserjax.model.graph.basic_blocks import Gain
from phaserjax.model.graph.block import Block
from phaserjax.model.graph.joins import Faded, Parallel, Series, Unit
from phaserjax.model.graph.node import Scale, static
from phaserjax.model.graph.stereo import Cross
from phaserjax.model.graph.wiring import Wiring

_LABELS = ("finished", "name", "author", "note")


class Board(Series):
    """What `Series` and `then` give for pedals. What it lacks itself it reads from its first pedal,
    such as `effect` and `rate_hz`.

    Attributes:
        amounts: Each part's, from a plain wire at 0 to itself at 1.
        gain: After the last part.
        pots: Those of a board that was captured as a whole.
        finished, name, author, note: As a pedal's.
    """

    IS_BOARD: ClassVar = True

    amounts: tuple[Array, ...] = ()
    gain: Array = 1.0
    pots: Pots | None = None
    finished: bool = static(True)
    name: str = static("")
    author: str = static("")
    note: str = static("")

    def __init__(self, /, *blocks: Any, **named: Any) -> None:
        if isinstance(named.get("blocks"), tuple):  # As `dataclasses.replace` calls it.
            vars(self).update(named)
            return
        self._hold(blocks, named)
        first = self.blocks[0] if self.blocks[0].lead else self
        vars(self).update({name: getattr(first, name) for name in _LABELS})
        vars(self).update(_spliced(self.blocks, len(blocks), tuple(named)))

    def __post_init__(self) -> None:
        vars(self)["blocks"] = tuple(map(joins.as_block, self.blocks))

    def __getattr__(self, name: str) -> Any:
        if name.startswith(("_", "with_")) or not ("blocks" in vars(self) and self.lead):
            raise AttributeError(f"A board has no attribute {name!r}")
        return getattr(self.lead, name)

    @property
    def kind(self) -> str:
        return "board"

    @property
    def lead(self) -> Any:
        return self.blocks[0].lead

    def scale(self, field: str) -> Scale:
        return Scale() if field == "gain" else Scale(role="fixed")

    def scaled(self, factor: Array) -> Self:
        return node.with_fields(self, gain=self.gain * factor)

    def own_knobs(self) -> tuple[str, ...]:
        return (*(self.pots.knobs if self.pots else ()), panel.LEVEL)

    def own_knob(self, name: str) -> Array:
        if name.startswith(panel.AMOUNT):
            return self.amounts[int(name.removeprefix(panel.AMOUNT))]
        return self.pots.knob(name) if self.pots and panel.is_pot(name) else 0.0

    def own_range(self, name: str) -> tuple[float, float]:
        if self.pots and panel.is_pot(name):
            return self.pots.knob_range(name)
        return limits.KNOBS[name] if name == panel.LEVEL else (0.0, 1.0)

    def turned(self, settings: Mapping[str, Array]) -> Self:
        pots = {name: value for name, value in settings.items() if panel.is_pot(name)}
        board = field_laws.turn(self, pots) if pots else self
        amounts = (settings.get(f"{panel.AMOUNT}{i}", x) for i, x in enumerate(board.amounts))
        board = node.with_fields(board, amounts=tuple(amounts))
        return (
            board.scaled(10 ** (settings[panel.LEVEL] / 20)) if panel.LEVEL in settings else board
        )

    def idle(self) -> frozenset:
        """The places of the parts that need no fade."""
        return frozenset(i for i, amount in enumerate(self.amounts) if is_known(amount, 1))

    def wired(self, own: Wiring) -> Any:
        parts = [
            part if place in own.idle else Faded(part, amount)
            for place, (part, amount) in enumerate(zip(self.blocks, self.amounts))
        ]
        return joins.in_a_row((*parts, Gain(self.gain)), (*self.names, "gain"))

    def response(self, frequency_hz: Array, cycles: Array = 0.0, sample_rate: Any = None) -> Array:
        """The product of its parts' own, unless its channels meet."""
        if node.find(self, Cross):
            return super().response(frequency_hz, cycles, sample_rate)
        sample_rate, hz = (
            sample_rate or self.usual_sample_rate(),
            namespace(frequency_hz).asarray(frequency_hz),
        )
        gains = (part.response(hz, cycles, sample_rate) for part in self.blocks)
        return self.gain * math.prod(joins.faded(1.0, *own) for own in zip(gains, self.amounts))

    def graph(self) -> Block:
        """Returns the board with each pedal as its own `graph`."""
        faded = {}
        for name, (part, board, place) in panel.parts_of(self).items():
            if board is not None:
                part, x = part.graph() if part.lead else part, board.amounts[place]
                on = Parallel(off=Gain(1 - x), on=Series(part, Gain(x)))
                faded[name] = part if is_known(x, 1) else on
        return Unit(Series(**faded, level=Gain(self.gain)), self.usual_sample_rate())

    def __repr__(self) -> str:
        if not (self.lead and self.lead.is_physical):
            return super().__repr__()
        return description.text(self, description.describe(self))


def _spliced(blocks: tuple, numbered: int, keywords: tuple[str, ...]) -> dict[str, Any]:
    """The fields of a board of these, the first so many of which have no keyword.

    A board among those gives up its parts, and its gain goes to the end, unless something would
    hear the difference or its pots would lose their parts.
    """
    parts, amounts, gain, pots = list[Block](), list[Array](), 1.0, None
    for place, part in enumerate(blocks):
        is_open = isinstance(part, Board) and place < numbered and not any(part.keywords())
        is_heard = any(later.responds_to_level for later in blocks[place + 1 :])
        if is_open and not (part.pots and place) and (is_known(part.gain, 1) or not is_heard):
            parts, amounts = [*parts, *part.blocks], [*amounts, *part.amounts]
            gain, pots = gain * part.gain, part.pots or pots
        else:
            parts, amounts = [*parts, part], [*amounts, 1.0]
    names = (*map(str, range(len(parts) - len(keywords))), *keywords)
    return {
        "blocks": tuple(parts),
        "names": names,
        "amounts": tuple(amounts),
        "gain": gain,
        "pots": pots,
    }
