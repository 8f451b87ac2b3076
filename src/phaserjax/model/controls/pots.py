"""A captured pedal's own potentiometers and switches, and the laws by which they move the model.

A law is a polynomial in the pots, each of which runs from −1 to 1 over the range that was recorded.
It gives a quantity, or the log of one. The quantities are:

- `pre`, `wet`, `loop`, `post`, `dry` and `delay`, as in `NetworkParams`, and `level` and
  `feedback`, which multiply the gains of `wet` and of `loop`;
- `rate1`, `width1` and `wave1` for the first LFO, and the same with 2 for a second one: the LFO
  adds width·wave to the position of the control `centre`;
- `curve` and `timing` for an envelope, and any of the core's own knobs.
"""

import dataclasses
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from phaserjax.arrays import Array, namespace
from phaserjax.errors import PhaserError
from phaserjax.model.parameters import GAINS, NetworkParams

RATE = "rate_hz"  # The pot that is the LFO's measured rate, on a log scale.
KNOB_PREFIX = "pot_"


class Dial(NamedTuple):
    """A pot that was recorded from `low` to `high`, or a switch, whose `positions` have names.

    A switch's value is the number of its position, from 0.
    """

    name: str
    low: float
    high: float
    positions: tuple[str, ...] = ()

    def place(self, value: Array) -> Array:
        """A pot's value on the scale from −1 to 1."""
        if self.name == RATE:
            return (
                2 * namespace(value).log(value / self.low) / float(np.log(self.high / self.low)) - 1
            )
        return 2 * (value - self.low) / (self.high - self.low) - 1

    def value_at(self, place: Array) -> Array:
        """The inverse of `place`."""
        share = (place + 1) / 2
        if self.name == RATE:
            return self.low * (self.high / self.low) ** share
        return self.low + share * (self.high - self.low)

    def factor(self, value: Array, power: int) -> Array:
        """Its part in one term. For a switch, `power` is the position at which the term is on."""
        if self.positions:
            return namespace(value).maximum(1 - abs(value - power), 0)
        return self.place(value) ** power

    def number(self, value: Any) -> Any:
        """A value as a user gave it, with a switch's position as its number."""
        if not (self.positions and isinstance(value, str)):
            return value
        names = [name.casefold() for name in self.positions]
        if value.casefold() not in names:
            raise PhaserError(
                f"The switch {self.name} was not recorded at {value!r:.40}. "
                f"Its positions are: {', '.join(self.positions)}."
            )
        return float(names.index(value.casefold()))

    def shown(self, value: float) -> float | str:
        return self.positions[round(value)] if self.positions else float(value)


def terms(
    dials: Sequence[Dial], powers: Sequence[Sequence[int]], setting: Sequence[Array]
) -> list[Array]:
    """The value of each term at a setting. A term has one power for each dial."""
    values = []
    for term in powers:
        value = 1.0
        for dial, turned, power in zip(dials, setting, term):
            value = value * dial.factor(turned, power) if power else value
        values.append(value)
    return values


def network_params(quantities: dict[str, Array]) -> NetworkParams:
    q, xp = quantities, namespace(quantities)
    wet, loop = (
        xp.concatenate([q[row][:2], q[factor] * q[row][GAINS]])
        for row, factor in (("wet", "level"), ("loop", "feedback"))
    )
    return NetworkParams(q["pre"], wet, loop, q["post"], q["dry"][0], q["delay"][0])


class Form(NamedTuple):
    """What a quantity's law is: the powers of each of its terms, and whether it gives the log."""

    quantity: str
    powers: tuple[tuple[int, ...], ...]
    is_log: bool = False


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class Pots:
    """
    Attributes:
        setting: Each dial's present value.
        coefficients: Each law's, (terms, the quantity's size), by quantity.
        gain: Multiplies the network's output.
        is_width_relative: Whether the first LFO's width is multiplied by the control `centre`.
    """

    setting: tuple[Array, ...]
    coefficients: dict[str, Array]
    gain: Array
    dials: tuple[Dial, ...] = dataclasses.field(metadata={"static": True})
    forms: tuple[Form, ...] = dataclasses.field(metadata={"static": True})
    is_width_relative: bool = dataclasses.field(default=False, metadata={"static": True})

    @property
    def knobs(self) -> tuple[str, ...]:
        return tuple(KNOB_PREFIX + dial.name for dial in self.dials)

    def dial(self, name: str) -> Dial:
        for dial in self.dials:
            if dial.name == name:
                return dial
        names = ", ".join(dial.name for dial in self.dials)
        raise PhaserError(f"This pedal has no pot {name!r:.40}. Its pots are: {names}.")

    def values(self) -> dict[str, float | str]:
        """The present setting as a user would give it."""
        return {
            dial.name: dial.shown(float(value)) for dial, value in zip(self.dials, self.setting)
        }

    def turned(self, knobs: dict[str, Array]) -> "Pots":
        setting = tuple(knobs.get(name, now) for name, now in zip(self.knobs, self.setting))
        return dataclasses.replace(self, setting=setting)

    def quantities(self) -> dict[str, Array]:
        """Each of them at the present setting, as a vector."""
        xp, found = namespace(self.setting, self.coefficients), {}
        for name, powers, is_log in self.forms:
            rows = self.coefficients[name]
            total = sum(t * rows[k] for k, t in enumerate(terms(self.dials, powers, self.setting)))
            found[name] = xp.exp(total) if is_log else total
        if RATE in (names := [dial.name for dial in self.dials]):
            found["rate1"] = xp.reshape(self.setting[names.index(RATE)], (1,))
        return found

    def describe(self) -> dict[str, str]:
        rows = {}
        for dial, (name, value) in zip(self.dials, self.values().items()):
            recorded = " or ".join(dial.positions) or f"{dial.low:.4g} to {dial.high:.4g}"
            shown = value if isinstance(value, str) else f"{value:.4g}"
            rows[f"{'switch' if dial.positions else 'pot'} {name}"] = f"{shown} ({recorded})"
        return rows
