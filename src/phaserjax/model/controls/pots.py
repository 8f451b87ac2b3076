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
import math
import numbers
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from phaserjax.arrays import Array, as_numpy, is_traced, namespace
from phaserjax.errors import PhaserError
from phaserjax.model.controls import markings
from phaserjax.model.parameters import GAINS, NetworkParams

RATE = "rate_hz"  # The pot that is the LFO's measured rate, on a log scale.
KNOB_PREFIX = "pot_"
_ROUNDING = 0.01  # A measured rate's range is printed rounded, and its ends must still be allowed.


class Dial(NamedTuple):
    """A pot that was recorded from `low` to `high`, or a switch, whose `positions` have names.

    A switch's value is the number of its position, from 0. A pot's `unit` is that of its markings.
    """

    name: str
    low: float
    high: float
    positions: tuple[str, ...] = ()
    unit: str = ""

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
        """Returns this dial's factor in one term. For a switch, `power` is the position at which
        the term is on."""
        if self.positions:
            return namespace(value).maximum(1 - abs(value - power), 0)
        return self.place(value) ** power

    def number(self, value: Any) -> Any:
        """A value as a user gave it, on this dial's scale. Text is a switch's position by its name
        or its number, or a pot's marking."""
        if not isinstance(value, str):
            if self.unit != markings.CLOCK:
                return value
            hours = value if is_traced(value) else as_numpy(value)
            return markings.in_turning_order(hours) if hours.dtype.kind in "iuf" else value
        names = [name.casefold() for name in self.positions]
        if value.casefold() in names:
            return float(names.index(value.casefold()))
        marking = markings.read(value)
        unit = "Hz" if self.name == RATE else self.unit
        if marking and (number := marking.on_scale(unit)) is not None:
            return number
        if self.positions:
            raise PhaserError(
                f"The switch {self.name} was not recorded at {value!r:.40}. "
                f"Its positions are: {', '.join(self.positions)}."
            )
        raise self._not_a_setting(value)

    def within_range(self, value: Any) -> float:
        """Raises unless `value` is a number in the range that was recorded."""
        value = value.item() if getattr(value, "shape", None) == () else value
        if isinstance(value, bool) or not (
            isinstance(value, numbers.Real) and math.isfinite(value)
        ):
            raise self._not_a_setting(value)
        number, low, high = float(value), self.low, self.high
        if not low - _ROUNDING * abs(low) <= number <= high + _ROUNDING * abs(high):
            raise PhaserError(
                f"{self.name} is {markings.spelled(number, self.unit)}, and the pedal was recorded "
                f"only {self._where()}. Stay within that, or record a take beyond it and capture "
                "again."
            )
        return min(max(number, low), high)

    def spelled(self, value: float) -> str:
        """Spells a value as `number` reads it."""
        return (
            self.positions[round(value)] if self.positions else markings.spelled(value, self.unit)
        )

    def recorded(self) -> str:
        """Spells the range that was recorded, or a switch's positions."""
        return (
            " or ".join(self.positions) or f"{self.spelled(self.low)} to {self.spelled(self.high)}"
        )

    def _where(self) -> str:
        return f"{'at' if self.positions else 'from'} {self.recorded()}"

    def _not_a_setting(self, value: Any) -> PhaserError:
        return PhaserError(f"{self.name} is {value!r:.40}. Give a setting {self._where()}.")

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


def _weighed(weights: Array, rows: Array) -> Array:
    """The sum of the rows. JAX's product of matrices may be rounded on an accelerator."""
    return weights @ rows if namespace(weights, rows) is np else (weights[:, None] * rows).sum(0)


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

    def knob(self, name: str) -> Array:
        return self.setting[self.knobs.index(name)]

    def knob_range(self, name: str) -> tuple[float, float]:
        return self.dials[self.knobs.index(name)][1:3]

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
        values: dict[tuple, Array] = {}  # Most laws have the same terms.
        for name, powers, is_log in self.forms:
            if powers not in values:
                values[powers] = xp.asarray(terms(self.dials, powers, self.setting))
            total = _weighed(values[powers], self.coefficients[name])
            found[name] = xp.exp(total) if is_log else total
        if RATE in (names := [dial.name for dial in self.dials]):
            found["rate1"] = xp.reshape(self.setting[names.index(RATE)], (1,))
        return found

    def describe(self) -> dict[str, str]:
        return {
            f"{'switch' if dial.positions else 'pot'} {dial.name}": (
                f"{dial.spelled(float(value))} ({dial.recorded()})"
            )
            for dial, value in zip(self.dials, self.setting)
        }

    def spelled(self, setting: Mapping[str, Any] | None = None) -> str:
        """A setting by the dials' names, or else the present one, as the flag --pots takes it."""
        pairs = [(self.dial(name), value) for name, value in (setting or self.values()).items()]
        return ",".join(f"{d.name}={d.spelled(float(d.number(value)))}" for d, value in pairs)
