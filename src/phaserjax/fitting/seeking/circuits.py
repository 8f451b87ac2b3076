"""The circuits that the auto recipe tries when no kind of pedal fits. Each is a graph with ranges,
and needs no search of its own; docs/contributing.md shows how to add one."""

from typing import Any, NamedTuple

from phaserjax.fitting.seeking.repeats import Pairs
from phaserjax.model.graph.basic_blocks import AllPass, Gain, Section
from phaserjax.model.graph.block import Block
from phaserjax.model.graph.joins import Feedback, Parallel, Series
from phaserjax.model.graph.ring_blocks import Delay
from phaserjax.model.graph.signal_sources import Knob, Lfo


class Circuit(NamedTuple):
    """
    Attributes:
        graph: A `Knob`'s range is that of its search, and it is a knob of the result.
        unit: That of the control of the pedals which come nearest to it, "Hz" or "ms".
        hold: Patterns of the numbers that are part of its structure.
    """

    name: str
    graph: Block
    unit: str
    hold: tuple[str, ...] = ("*dry.gain",)


def mixed(**paths: Block) -> Block:
    """The dry side and each path, whose level is a knob with the path's name."""
    levels = {name: Gain(Knob(name, 1.0, -3.0, 3.0)) for name in paths}
    wet = {name: Series(path=path, level=levels[name]) for name, path in paths.items()}
    return Parallel(dry=Gain(1.0), **wet)


def toned(**parts: Block) -> Block:
    """The parts in series, and then a fixed tone and a gain."""
    return Series(**parts, tone=Section(200.0), out=Gain(1.0))


def sweep(low: float, high: float, prefix: str = "", *, geometric: bool = False) -> Lfo:
    return Lfo(Knob(f"{prefix}rate_hz", 1.0, 0.0, 20.0), low, high, geometric=geometric)


def feedback(prefix: str = "") -> Block:
    return Gain(Knob(f"{prefix}feedback", 0.0, -0.95, 0.95))


def _phaser(break_hz: Any, prefix: str = "") -> Block:
    return Feedback(Pairs(AllPass(break_hz)), feedback(prefix))


def _line(delay_ms: Any, **back: Block) -> Block:
    """A delay line, with any paths from taps along it back to its input."""
    return Series(loop=Feedback(Gain(1.0), Parallel(**back)), line=Delay(delay_ms))


def _tap(delay_ms: Any, prefix: str = "") -> Block:
    return Series(line=Delay(delay_ms), amount=feedback(prefix))


def _two_phasers(second_hz: Any, first_hz: Any) -> Block:
    return toned(mix=mixed(wet=_phaser(first_hz), second_wet=_phaser(second_hz, "second_")))


def _built() -> list[Circuit]:
    hz, ms = sweep(400.0, 1_500.0, geometric=True), sweep(2.0, 6.0)
    follower = hz.shifted(Knob("second_phase", 0.0, 0.0, 1.0)) * Knob("second_ratio", 1.0, 0.1, 1.0)
    inner = ms * Knob("tap", 0.5, 0.1, 2.0)
    tapped = mixed(wet=_line(ms, end=_tap(ms), tap=_tap(inner, "tap_")))
    second = Feedback(Delay(ms * Knob("second_ratio", 1.0, 0.25, 4.0)), feedback("second_"))
    combs = toned(first=mixed(wet=_line(ms, tap=_tap(inner))), second=mixed(second_wet=second))
    wires = "*dry.gain", "*loop.forward.gain"
    return [
        Circuit("two phasers under one LFO", _two_phasers(follower, hz), "Hz"),
        Circuit(
            "two phasers under two LFOs",
            _two_phasers(sweep(400.0, 1_500.0, "second_", geometric=True), hz),
            "Hz",
        ),
        Circuit("a flanger with two feedback taps", toned(mix=tapped), "ms", wires),
        Circuit("two combs in a row", combs, "ms", wires),
    ]


CIRCUITS = _built()
