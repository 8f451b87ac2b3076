"""The controls that a host or a page draws, and what each one does to a pedal."""

import collections
import dataclasses
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from phaserjax import limits
from phaserjax.arrays import Array
from phaserjax.model.controls import knobs
from phaserjax.model.controls.pots import KNOB_PREFIX, RATE, Dial, Pots
from phaserjax.model.graph import node
from phaserjax.model.graph.block import Block
from phaserjax.model.graph.signal_sources import Curve, Lfo
from phaserjax.model.pedal import Pedal

NOTES = "4/1 2/1 1/1 1/2d 1/2 1/2t 1/4d 1/4 1/4t 1/8d 1/8 1/8t 1/16d 1/16 1/16t".split()
AMOUNT = ""  # As a part's own name for the knob that switches it on.
_RATE_POT = KNOB_PREFIX + RATE
_UNITS = {"hz": "Hz", "ms": "ms", "seconds": "s", "db": "dB"}
_OFF_ON = ("off", "on")
_LOG_SPAN = 20  # A range whose top is this many times its bottom gets a log taper.
_CUBIC_TOP = 10  # One from 0 to this or more is played mostly near its bottom.
# A knob that a captured pedal's pots move too is a trim on what they give. Whether they do is tried
# at so many random settings. A smaller change than this share of the knob's size is only rounding.
_SETTINGS_TRIED, _STILL_SHARE = 12, 1e-5
_MULTIPLIED = ("_hz", "_ms", "_seconds", "resonance", "drive", "sensitivity")  # The rest are added.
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


def pot_knobs(model: Pedal, settings: Mapping[str, Array], bpm: Array) -> dict[str, Array]:
    """Where its own pots stand. A rate pot follows the tempo."""
    pots = {name: settings[name] for name in model.knobs if _is_pot(name)}
    if _RATE_POT in pots:
        pots[_RATE_POT] = synced(pots[_RATE_POT], settings["sync"], bpm)
    return pots


def turned(model: Any, settings: Mapping[str, Array], bpm: Array) -> Any:
    """One part of a board with its knobs set, once its pots have been. `stereo_phase` and the foot
    control are not fields that can be traced, and are left to the caller."""
    for name in _knobs_of(model):
        value, trim = settings.get(name), settings.get(f"{name}_trim")
        if trim is not None:
            now, (low, high) = _value_of(model, name), _range_of(model, name)
            value = now * trim if name.endswith(_MULTIPLIED) else now + trim
            value = jnp.clip(value, jnp.minimum(low, now), jnp.maximum(high, now))
        if value is None or name == "stereo_phase":
            continue
        if isinstance(model, Block):
            model = node.with_fields(model, **{name: value})
        else:  # `with_knobs` would clip the value to the usual range, which a fit may have left.
            model = model._with_knob(name, value)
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
    elsewhere = [own.parts() for own in _at_other_settings(model)]
    for place, (name, part) in enumerate(model.parts().items()):
        if model.board:
            amount = float(model.board.amounts[place])
            yield Control(name, f"{name} on", "", 0.0, 1.0, amount, part=name, knob=AMOUNT)
        pots = vars(part if place else model).get("pots")
        for control in _part_controls(part, pots, [own[name] for own in elsewhere]):
            named = control._replace(name=f"{name}_{control.name}", label=f"{name} {control.label}")
            yield (named if place else control)._replace(part=name)


def _at_other_settings(model: Pedal) -> Iterator[Pedal]:
    """With all the pots on its board at random, and the same each time."""
    pots = [name for name in model.knobs if _is_pot(name) or _is_pot(name.partition("_")[2])]
    rng = np.random.default_rng(0)
    for _ in range(_SETTINGS_TRIED if pots else 0):
        yield model.with_knobs(**{name: rng.uniform(*model.knob_range(name)) for name in pots})


def _part_controls(part: Any, pots: Pots | None, elsewhere: Sequence[Any]) -> Iterator[Control]:
    """`elsewhere` is the same part at other settings of the pots."""
    yield from map(_pot, pots.dials, map(float, pots.setting)) if pots else ()
    for name in _knobs_of(part):
        value = _value_of(part, name)
        if name == RATE and pots and _RATE_POT in pots.knobs:
            continue
        if not np.allclose([_value_of(own, name) for own in elsewhere], value, _STILL_SHARE):
            yield _trim(name)
        elif name.endswith("phase") and name != "stereo_phase":
            yield _knob(name, value % 1, (0.0, 1.0))
        else:
            yield _knob(name, value, _range_of(part, name))
    if isinstance(part, Pedal) and part.has_lfo:
        yield _switch("sync", ("off", *NOTES))
    if isinstance(part, Pedal) and part.HAS_ONE_CONTROL:
        yield _switch("manual", _OFF_ON)
        yield _knob("position", 0.5, (0.0, 1.0))


def _knobs_of(part: Any) -> list[str]:
    """Those of a pedal, an echo or a room, less any pots and the level."""
    names = part.knobs if isinstance(part, Pedal) else part.KNOBS
    return [name for name in names if not _is_pot(name) and name != "level_db"]


def _value_of(part: Any, knob: str) -> Array:
    return getattr(part, knob) if isinstance(part, Block) else part.knob(knob)


def _range_of(part: Any, knob: str) -> tuple[float, float]:
    return part.scale(knob)[:2] if isinstance(part, Block) else part.knob_range(knob)


def _trim(knob: str) -> Control:
    name, label = f"{knob}_trim", f"{_label_and_unit(knob)[0]} trim"
    if knob.endswith(_MULTIPLIED):
        return Control(name, label, "×", 1 / _TRIM_FACTOR, _TRIM_FACTOR, 1.0, "log", knob=name)
    return Control(name, label, "", -1.0, 1.0, 0.0, knob=name)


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
