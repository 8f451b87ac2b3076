"""A run of equal stages whose number the search finds too."""

from typing import Any, ClassVar

from phaserjax.arrays import Array, namespace
from phaserjax.model.graph import node
from phaserjax.model.graph.block import Block
from phaserjax.model.graph.joins import Join, Series
from phaserjax.model.graph.node import Scale

_BITS = 3  # Of the number of pairs.


class Pairs(Join):
    """Twice `count` of one `stage` in series. It has a response, and is played once `expanded`."""

    MOST: ClassVar = 6

    stage: Block
    count: Array = 2.0

    def _taken(self, value: Any) -> Any:
        return value

    def scale(self, field: str) -> Scale:
        return Scale(role="count", usual=(0.501, self.MOST + 0.499))

    def transfer(self, frequency_hz: Array, sample_rate: int) -> Array:
        """Raises one pair's gain to the count by squaring, with no branch, for each seed has a
        count of its own."""
        xp, gain = namespace(self.count), 1.0
        power, left = self.stage.transfer(frequency_hz, sample_rate), xp.floor(self.count + 0.5)
        for _ in range(_BITS):
            power, half = power * power, xp.floor(left / 2)
            gain, left = gain * (1 + (left - 2 * half) * (power - 1)), half
        return gain


def expanded(model: Block) -> Any:
    """Returns the model with a `Series` for each `Pairs`."""

    def change(_: Any, part: Any) -> Any:
        return Series(*[part.stage] * 2 * round(part.count)) if isinstance(part, Pairs) else part

    return node.rebuilt(model, change)
