"""The controls that a host or a page draws, and what each one does to a pedal."""

import collections
import dataclasses
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from phaserjax import limits
from phaserjax.arrays import Array
from phaserjax.model.controls import knobs
from phaserjax.model.controls.pots import KNOB_PREFIX, RATE, Dial
from phaserjax.model.graph import node
from phaserjax.model.graph.block import Block
from phaserjax.model.graph.signal_sources import Curve, Lfo
from phaserjax.model.pedal import Pedal

NOTES = "4/1 2/1 1/1 1/2d 1/2 1/2t 1/4d 1/4 1/4t 1/8d 1/8 1/8t 1/16d 1/16 1/16t".split()
AMOUNT = ""  # As a part's own name for the knob that switches it on.
_UNITS = {"hz": "Hz", "ms": "ms", "seconds": "s", "db": "dB"}
_OFF_ON = ("off", "on")
_LOG_SPAN = 20  # A range whose top is this many times its bottom gets a log taper.
_CUBIC_TOP = 10  # One from 0 to this or more is played mostly near its bottom.
# What a captured pedal's pots set too. Each such knob is a trim on what they give.
_ADDED_TRIMS = ("feedback", "mix")
_SCALING_TRIMS = (
    *("rate_hz", "centre_hz", "centre_ms", "resonance", "drive"),
    *("second_rate_hz", "attack_seconds", "release_seconds"),
)
_TRIM_FACTOR = 4.0  # Two octaves each way.


class Control(NamedTuple):
    """
    Attributes:
        name: For code. A knob has the name that `with_knobs` takes.
        label: For people.
        taper: How a slider's travel t, from 0 to 1, gives the value: "linear", "log", or "cubic",
            which is linear in t³.
        positions: A switch's names. Its value is the number of one, from 0.
        part: The name of the board's part that it belongs to, or "" if it is the whole model's.
        knob: That part's own name for it.
    """

    name: str
    label: str
    unit: str
    low: float
    high: float
    default: float
    taper: str = "linear"
    positions: tuple[str, ...] = ()
    part: str = ""
    knob: str = ""


def controls_of(model: Pedal | Block) -> list[Control]:
    """The parts' in turn, and then the whole model's. The last is the bypass."""
    if isinstance(model, Block):
        controls = list(_graph_controls(model))
        moves = bool(node.find(model, Lfo | Curve))
    else:
        controls = list(_board_controls(model))
        moves = any(control.knob.endswith("phase") for control in controls)
    controls.append(_knob("level_db", 0.0, limits.KNOBS["level_db"]))
    controls += [_switch("restart", _OFF_ON)] if moves else []
    controls.append(_switch("bypass", _OFF_ON))
    # A host tells controls apart by their labels, and a pot may be named as a knob is.
    uses = collections.Counter(control.label.casefold() for control in controls)
    return [
        control._replace(label=f"{control.label} pot")
        if uses[control.label.casefold()] > 1 and control.knob.startswith(KNOB_PREFIX)
        else control
        for control in controls
    ]


def turned(model: Any, settings: Mapping[str, Array], bpm: Array) -> Any:
    """A pedal that has no board, with its controls set. `stereo_phase` and the foot control are
    not fields that can be traced, and are left to the caller."""
    rate_pot, pots = KNOB_PREFIX + RATE, {k: settings[k] for k in model.knobs if _is_pot(k)}
    if rate_pot in pots:
        pots[rate_pot] = synced(pots[rate_pot], settings["sync"], bpm)
    model = model.with_knobs(**pots)
    for name in model.knobs:
        # `with_knobs` would clip a value to the usual range, which a fit may have left.
        if name in settings and name not in (*pots, "stereo_phase"):
            model = model._with_knob(name, settings[name])
        elif (trim := settings.get(f"{name}_trim")) is not None and name in _ADDED_TRIMS:
            model = model._with_knob(name, jnp.clip(model.knob(name) + trim, *limits.KNOBS[name]))
        elif trim is not None:
            model = model._with_knob(name, model.knob(name) * trim)
    if "sync" in settings:  # A tempo may be beyond the range over which a rate pot was recorded.
        model = dataclasses.replace(model, rate_hz=synced(model.rate_hz, settings["sync"], bpm))
    return model


def synced(rate_hz: Array, note: Array, bpm: Array) -> Array:
    """The rate of the note that the switch `sync` is at, or `rate_hz` if it is off."""
    at_60_bpm = jnp.array([0.0, *(knobs.tempo_rate_hz(60, name) for name in NOTES)])
    by_tempo = jnp.minimum(at_60_bpm[jnp.int32(note)] * bpm / 60, limits.KNOBS[RATE][1])
    return jnp.where(note > 0, by_tempo, rate_hz)


def _graph_controls(graph: Block) -> Iterator[Control]:
    for number, (rate_hz, _) in enumerate(graph.lfos(), 1):
        yield _knob(f"rate{number}_hz", rate_hz, limits.KNOBS[RATE])
    if graph.lfos():
        yield _switch("sync", ("off", *NOTES))


def _board_controls(model: Pedal) -> Iterator[Control]:
    for place, (name, part) in enumerate(model.parts().items()):
        if model.board:
            amount = float(model.board.amounts[place])
            yield Control(name, f"{name} on", "", 0.0, 1.0, amount, part=name, knob=AMOUNT)
        if isinstance(part, Pedal):
            own = list(_pedal_controls(part))
        else:
            own = [_knob(k, getattr(part, k), part.scale(k)[:2]) for k in part.KNOBS]
        for control in own:
            named = control._replace(name=f"{name}_{control.name}", label=f"{name} {control.label}")
            yield (named if place else control)._replace(part=name)


def _pedal_controls(model: Pedal) -> Iterator[Control]:
    for name in model.knobs:
        label = _label_and_unit(name)[0]
        trim = Control(f"{name}_trim", f"{label} trim", "", -1.0, 1.0, 0.0, knob=f"{name}_trim")
        if name == "level_db" or (name == RATE and KNOB_PREFIX + RATE in model.knobs):
            continue
        if model.pots and _is_pot(name):
            yield _pot(model.pots.dial(name.removeprefix(KNOB_PREFIX)), float(model.knob(name)))
        elif model.pots and name in _ADDED_TRIMS:
            yield trim
        elif model.pots and name in _SCALING_TRIMS:
            ends = {"low": 1 / _TRIM_FACTOR, "high": _TRIM_FACTOR}
            yield trim._replace(unit="×", default=1.0, taper="log", **ends)  # type: ignore[arg-type]
        elif name.endswith("phase") and name != "stereo_phase":
            yield _knob(name, model.knob(name) % 1, (0.0, 1.0))
        else:
            yield _knob(name, model.knob(name), model.knob_range(name))
    if model.has_lfo:
        yield _switch("sync", ("off", *NOTES))
    if model.HAS_ONE_CONTROL:
        yield _switch("manual", _OFF_ON)
        yield _knob("position", 0.5, (0.0, 1.0))


def _knob(name: str, value: Array, ends: tuple[float, float]) -> Control:
    (label, unit), taper = _label_and_unit(name), "linear"
    low, high = float(np.minimum(ends[0], value)), float(np.maximum(ends[1], value))
    if low > 0 and high >= _LOG_SPAN * low:
        taper = "log"
    elif low == 0 and (high >= _CUBIC_TOP or unit == "s"):
        taper = "cubic"
    return Control(name, label, unit, low, high, float(value), taper, knob=name)


def _pot(dial: Dial, value: float) -> Control:
    name = KNOB_PREFIX + dial.name
    label, unit, taper = dial.name.replace("_", " "), dial.unit, "linear"
    if dial.name == RATE:
        label, unit, taper = "rate", "Hz", "log"
    ends = float(dial.low), float(dial.high)
    return Control(name, label, unit, *ends, value, taper, dial.positions, knob=name)


def _switch(name: str, positions: tuple[str, ...]) -> Control:
    return Control(name, name, "", 0.0, len(positions) - 1.0, 0.0, positions=positions, knob=name)


def _label_and_unit(knob: str) -> tuple[str, str]:
    stem, _, suffix = knob.rpartition("_")
    if suffix in _UNITS:
        return stem.replace("_", " "), _UNITS[suffix]
    return knob.replace("_", " "), "cycles" if suffix == "phase" else ""


def _is_pot(knob: str) -> bool:
    return knob.startswith(KNOB_PREFIX)
