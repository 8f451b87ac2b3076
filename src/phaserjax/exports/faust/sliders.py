"""The names and the order of a Faust program's sliders, and what each one sets.

Faust sorts labels as text, and LV2 names each port by its place, so both are part of the API.
"""

import re
from typing import Any, NamedTuple

from phaserjax import limits
from phaserjax.model import console
from phaserjax.model.console import Control
from phaserjax.model.controls.pots import KNOB_PREFIX, RATE
from phaserjax.model.graph.block import Block
from phaserjax.model.pedal import Pedal

_UNITS = {"hz": "Hz", "ms": "ms", "seconds": "s", "db": "dB"}
# The knobs that keep a slider beside a captured pedal's pots.
_BESIDE_POTS = ("phase", "second_phase", "stereo_phase", "sensitivity", "drive", "level_db")
_NOT_IN_A_LABEL = re.compile(r"[^\w .+-]", re.ASCII)  # Faust reads the rest as paths or metadata.
_STEPS = 10_000  # Along a slider.


class Sliders(NamedTuple):
    """
    Attributes:
        settings: Each control, and its value as an expression.
        widgets: The definitions of "bpm", "beats" and "restart".
    """

    settings: list[tuple[Control, str]]
    widgets: dict[str, str]


def panel_of(model: Block) -> Sliders:
    controls = console.controls_of(model)
    found = _of_pedal(model, controls) if isinstance(model, Pedal) else _of_any(controls)
    return found._replace(settings=[*found.settings, (controls[-1], "0.0")])  # It has no bypass.


def _of_pedal(model: Pedal, controls: list[Control]) -> Sliders:
    """Lays out a pedal's sliders: its knobs in their order, and then the foot, the tempo and the
    restart. Its own knobs have plain numbers, as all of a captured pedal's do. The rest start with
    a letter, which sorts after any number."""
    by_name = {control.name: control for control in controls}
    names = [
        k for k in model.knobs if not model.pots or k.startswith(KNOB_PREFIX) or k in _BESIDE_POTS
    ]
    own = len(model.knobs) - len(model.chain.knobs if model.chain else ()) - 1  # Less the level.
    ranks = [str(i) if model.pots or i < own else f"x{i:02}" for i in range(len(names) + 5)]
    sliders = [
        by_name.get(k) or console.knob_control(k, model.knob(k), model.knob_range(k)) for k in names
    ]
    settings = [(own, _slider(rank, _name(own.name), own)) for rank, own in zip(ranks, sliders)]
    manual, position, bpm, beats, restart = ranks[-5:]
    widgets = {"bpm": "0.0", "beats": "1.0", "restart": "0"}
    if "manual" in by_name:
        settings.append((by_name["manual"], f'checkbox("[{manual}] manual")'))
        settings.append((by_name["position"], _slider(position, "position", by_name["position"])))
    if "sync" in by_name:
        settings.append(
            (by_name["sync"], f"(tempo > 0) * {by_name['sync'].positions.index('1/4')}.0")
        )
        widgets["bpm"] = f'hslider("[{bpm}] bpm", 0.0, 0.0, {limits.TEMPO_BPM[1]}, 0.01)'
        widgets["beats"] = f'hslider("[{beats}] beats [scale:log]", 1.0, 0.0625, 32.0, 0.0001)'
    if model.has_lfo or model.second_lfo:
        widgets["restart"] = f'button("[{restart}] restart")'
    return Sliders(settings, widgets)


def _of_any(controls: list[Control]) -> Sliders:
    """The LFOs' rates by number, the level, and then the rest of the plug-in's controls."""
    settings, rates = [], 0
    for number, control in enumerate(controls[:-1]):
        if re.search(r"rate\d*_hz$", control.knob):
            rates += 1
            settings.append((control, _slider(f"{rates:03}", f"rate{rates}", control)))
        elif control.knob in ("sync", "restart"):
            settings.append((control, "0.0"))
        else:
            rank = "x" if control.knob == "level_db" else f"y{number:03}"
            settings.append((control, _slider(rank, _name(control.name), control)))
    return Sliders(settings, {"bpm": "0.0", "beats": "1.0", "restart": "0"})


def _name(knob: str) -> str:
    """A slider has its unit apart, but for a pot's."""
    name, _, suffix = knob.rpartition("_")
    has_suffix = suffix in _UNITS or knob.endswith("stereo_phase")
    return name if has_suffix and KNOB_PREFIX not in knob else knob


def _slider(rank: str, name: str, control: Control) -> str:
    label, ends = f"[{rank}] {_text(name)}", [control.default, control.low, control.high]
    if control.positions:
        menu = ";".join(f"'{_text(word)}':{i}" for i, word in enumerate(control.positions))
        return f'nentry("{label} [style:menu{{{menu}}}]", {_numbers([*ends, 1])})'
    label += f" [unit:{control.unit}]" if control.unit in _UNITS.values() else ""
    label += " [scale:log]" if name.endswith("centre") or control.knob == KNOB_PREFIX + RATE else ""
    return f'hslider("{label}", {_numbers([*ends, (control.high - control.low) / _STEPS])})'


def _text(words: str) -> str:
    return _NOT_IN_A_LABEL.sub("_", words)


def _numbers(values: Any) -> str:
    """Spells numbers as floating-point literals, for Faust would take 1 as an integer."""
    return ", ".join(repr(float(f"{x:.9g}")) for x in values)
