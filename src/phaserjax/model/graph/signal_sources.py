"""Sources: what can stand in for a parameter, and so move it over time.

Each one is `wired` into the few plain kinds in `signals.py`, which are all that an engine knows.
"""

import dataclasses
import itertools
import re
from typing import Any

import numpy as np

from phaserjax import limits
from phaserjax.arrays import Array, is_traced
from phaserjax.errors import PhaserError, check_choice, check_number
from phaserjax.model.graph import node, signals
from phaserjax.model.graph.node import Scale, parameter, static
from phaserjax.model.graph.signals import SHAPES, Shaped, Source

_SMALLEST = 1e-12
# A knob is a keyword of `render`, which has these of its own.
_RESERVED = "model x self sample_rate engine window_seconds control pots level_db bypass restart"


class Knob(Source):
    """A number that a player sets by its name: in `with_knobs` or `render`, as a curve, in a stream
    or a layer, and in an export.

    Args:
        name: Letters, digits and _. An ending of _hz, _ms, _seconds or _db gives it that unit.
        value: Where it stands.
        low, high: Its range.

    Examples:
        >>> tremolo = blocks.Gain(blocks.Lfo(5, low=1 - blocks.Knob("depth", 0.5), high=1))
        >>> tremolo.knobs, tremolo.with_knobs(depth=0.8).knob("depth")
        (('depth',), 0.8)
    """

    name: str = static()
    value: Array = dataclasses.field()
    low: float = static(0.0)
    high: float = static(1.0)

    def __post_init__(self) -> None:
        super().__post_init__()
        is_name = isinstance(self.name, str) and re.fullmatch(r"(?!\d|pot_)\w{1,60}", self.name)
        if not is_name or self.name in _RESERVED.split():
            raise PhaserError(
                f"A knob is named {self.name!r:.60}. Use letters, digits and _, with no digit or "
                f"pot_ first, and none of: {_RESERVED.replace(' ', ', ')}."
            )
        low, high = (
            check_number(f"{self.name}'s {k}", vars(self)[k], -1e12, 1e12) for k in ("low", "high")
        )
        if low >= high:
            raise PhaserError(f"The knob {self.name} has no range. Give it a low under its high.")
        vars(self).update(low=low, high=high)
        if not is_traced(self.value):
            check_number(self.name, self.value, low, high)

    def scale(self, field: str) -> Scale:
        return Scale(self.low, self.high, is_log=self.low > 0)

    def span(self) -> tuple[float, float]:
        return self.low, self.high

    def own_knobs(self) -> tuple[str, ...]:
        return ("value",)

    def wired(self, wiring: Any) -> Any:
        return self.value


class Swing(Source):
    """A source that swings from `low` to `high`."""

    def shaped(self, place: Any, shape: str) -> Shaped:
        own = vars(self)
        return Shaped(place, own["low"], own["high"], own["table"], None, shape, own["geometric"])

    def span(self) -> tuple[float, float]:
        ends = (signals.span_of(vars(self)[name]) for name in ("low", "high"))
        table = vars(self)["table"]
        heights = np.array([0.0, 1.0] if table is None else signals.span_of(table))
        with np.errstate(all="ignore"):
            values = [
                Shaped(
                    np.arange(2), low, high, heights, None, "ramp", vars(self)["geometric"]
                ).value()
                for low, high in itertools.product(*ends)
            ]
        return (np.min(values), np.max(values)) if np.isfinite(values).all() else super().span()

    def scale(self, field: str) -> Scale:
        if field == "table":
            return Scale(role="cycle" if isinstance(self, Lfo) else "curve")
        is_positive = field in ("low", "high") and vars(self)["geometric"]
        return Scale(_SMALLEST, is_log=True) if is_positive else super().scale(field)


class Lfo(Swing):
    """A low-frequency oscillator. Its rate, its phase and its ends may be sources too.

    Args:
        rate_hz: Its cycles in a second.
        low, high: Its ends, in the unit of the parameter that it stands in for.
        shape: "sine", "triangle", "square" or "saw". Each is at `low` at phase 0.
        phase: At the first sample, in cycles.
        geometric: Whether it moves evenly in the log of its value, as suits a frequency.
        table: In place of `shape`, evenly spaced points of one cycle: 0 is `low`, and 1 is `high`.

    Examples:
        >>> round(float(blocks.Lfo(2, 100, 400, "triangle", geometric=True).at(0.25)))
        200
    """

    rate_hz: Array = parameter(low=0.0, high=limits.FAST_RATE_HZ, log=True)
    low: Array = 0.0
    high: Array = 1.0
    shape: str = static("sine")
    phase: Array = 0.0
    geometric: bool = static(False)
    table: Array = None

    def __post_init__(self) -> None:
        super().__post_init__()
        check_choice("shape", self.shape, SHAPES)

    def at(self, cycles: Array) -> Array:
        """Returns its value at phases in cycles, if its ends are numbers. `phase` is not added."""
        return self.shaped(cycles, self.shape).value()

    def shifted(self, cycles: Any) -> "Shifted":
        """The same LFO at another phase. The two share their rate, their ends and their shape.

        Args:
            cycles: How far it is ahead: a number or a source.

        Examples:
            >>> sweep = blocks.Lfo(0.5, low=2, high=5)
            >>> len(blocks.Stereo(blocks.Delay(sweep), blocks.Delay(sweep.shifted(0.5))).lfos())
            1
        """
        return Shifted(self, cycles)

    def scale(self, field: str) -> Scale:
        is_locked = field in ("rate_hz", "phase") and self.own_lfos()
        return super().scale(field)._replace(role="timing") if is_locked else super().scale(field)

    def own_lfos(self) -> list[tuple[Array, Array]]:
        rate_hz, phase = (x.value if isinstance(x, Knob) else x for x in (self.rate_hz, self.phase))
        return (
            [] if isinstance(rate_hz, Source) or isinstance(phase, Source) else [(rate_hz, phase)]
        )

    def retimed(self, number: int, rate_hz: float, phase: float) -> dict[int, dict[str, Any]]:
        changes: dict[int, dict[str, Any]] = {id(self): {}}
        for name, value in (("rate_hz", rate_hz), ("phase", phase % 1)):
            if isinstance(knob := vars(self)[name], Knob):
                changes[id(knob)] = {"value": float(np.clip(value, *knob.span()))}
            else:
                changes[id(self)][name] = float(np.clip(value, *self.scale(name)[:2]))
        return changes

    def wired(self, wiring: Any) -> Any:
        if wiring.lfos:
            return self.shaped(
                signals.Phase(self.rate_hz, self.phase % 1, wiring.lfos[0]), self.shape
            )
        return self.shaped(signals.Turns(self.rate_hz) + self.phase, self.shape)


class Shifted(Source):
    """An LFO, so many `cycles` ahead."""

    lfo: Any
    cycles: Array = parameter(usual=(0.0, 1.0))

    def shifted(self, cycles: Any) -> "Shifted":
        return Shifted(self.lfo, self.cycles + cycles)

    def label(self, field: str, path: tuple) -> str:
        return "" if field == "lfo" else field

    def span(self) -> tuple[float, float]:
        return self.lfo.span()

    def wired(self, wiring: Any) -> Any:
        return node.with_fields(self.lfo, place=self.lfo.place + self.cycles)


class Envelope(Swing):
    """A follower of the level at the graph's input, or at that of the `Unit` that it is in.

    Args:
        low, high: Its value in silence, and at `full_level` or above. In between it goes as the
            square root of the level.
        attack_seconds, release_seconds: Its time constants, rising and falling.
        full_level: An amplitude, where 1 is full scale.
        geometric: As for an `Lfo`.
        smoothing_seconds: The time constant of a low-pass after the follower.
        power: It follows |x| to this power: 1 is a peak detector and 2 an RMS one.
        table: A curve from `low` at 0 to `high` at 1, at evenly spaced roots of the level.

    Examples:
        >>> auto_wah = blocks.Section(blocks.Envelope(300, 2_000), 0.1, low=0, high=0)
        >>> auto_wah.responds_to_level
        True
    """

    low: Array = 0.0
    high: Array = 1.0
    attack_seconds: Array = parameter(0.005, low=0.0, high=100.0, log=True, usual=(5e-4, 0.08))
    release_seconds: Array = parameter(0.1, low=0.0, high=100.0, log=True, usual=(0.01, 1.0))
    full_level: Array = parameter(0.5, low=_SMALLEST, log=True, usual=(0.01, 2.0))
    geometric: bool = static(False)
    smoothing_seconds: Array = parameter(0.0, low=0.0, high=100.0, log=True)
    power: Array = parameter(1.0, low=0.25, high=4.0)
    table: Array = None

    def wired(self, wiring: Any) -> Any:
        timing = self.attack_seconds, self.release_seconds, self.smoothing_seconds
        return self.shaped(signals.Level(*timing, self.power, 1 / self.full_level), "ramp")


class Curve(Source):
    """A path that you draw.

    Args:
        values: Evenly spaced points, joined by straight lines. The last one holds.
        seconds: When the last one comes.

    Examples:
        >>> fade = blocks.Gain(blocks.Curve([1, 0], seconds=0.5))
        >>> round(float(phaserjax.render(fade, np.ones(8_000), 8_000)[2_000]), 2)
        0.5
    """

    values: Array
    seconds: float = static()

    def __post_init__(self) -> None:
        super().__post_init__()
        if not 0 < self.seconds < np.inf:
            raise PhaserError(f"A curve's seconds is {self.seconds}; use a time above 0.")

    def span(self) -> tuple[float, float]:
        return signals.span_of(self.values)

    def wired(self, wiring: Any) -> Any:
        return Shaped(signals.Elapsed(self.seconds), table=self.values, shape="ramp")
