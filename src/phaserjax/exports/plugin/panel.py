"""The controls that a host or a page draws, and what each one does to a model."""

import collections
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from phaserjax import limits
from phaserjax.arrays import Array
from phaserjax.errors import PhaserError
from phaserjax.model.controls import knobs
from phaserjax.model.controls.pots import KNOB_PREFIX, RATE, Dial
from phaserjax.model.graph import node, panel
from phaserjax.model.graph.block import Block
from phaserjax.model.graph.signal_sources import Curve, Knob, Lfo
from phaserjax.model.graph.wiring import Foot
from phaserjax.model.pedal import Pedal

NOTES = "4/1 2/1 1/1 1/2d 1/2 1/2t 1/4d 1/4 1/4t 1/8d 1/8 1/8t 1/16d 1/16 1/16t".split()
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
        knob: That part's own name for it; "" for the part's fade, and for a `Knob`.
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


def controls_of(model: Block) -> list[Control]:
    """The parts' in turn, and then the whole model's. The last is the bypass."""
    controls = list(_part_controls(model))
    moves = bool(model.lfos() or node.find(model, Curve))
    controls += _graph_controls(model, [control.name for control in controls])
    controls.append(knob_control("level_db", 0.0, limits.KNOBS["level_db"]))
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


def with_pots(model: Any, settings: Mapping[str, Array], bpm: Array) -> Any:
    """With all its pots turned, by their controls' names. A rate pot follows the tempo."""
    pots = {
        name: settings[name]
        for name, own in panel.entries_of(model).items()
        if panel.is_pot(own.own)
    }
    for name in pots:
        if name.endswith(_RATE_POT):
            pots[name] = synced(pots[name], settings[name.removesuffix(_RATE_POT) + "sync"], bpm)
    return model.with_knobs(**pots)


def turned(
    model: Any, controls: Sequence[Control], settings: Mapping[str, Array], bpm: Array, side: Array
) -> Any:
    """With its knobs set, once its pots have been. They are not clipped to their usual ranges,
    which a fit may have left."""
    knobs = [name for name, own in panel.entries_of(model).items() if not panel.is_pot(own.own)]
    for name in knobs:
        value, trim, now = settings.get(name), settings.get(f"{name}_trim"), model.knob(name)
        if trim is not None and value is None:
            low, high = model.knob_range(name)
            value = now * trim if name.endswith(_MULTIPLIED) else now + trim
            value = jnp.clip(value, jnp.minimum(low, now), jnp.maximum(high, now))
        if panel.entry(model, name).own == "stereo_phase":  # That field cannot be traced.
            name = name.removesuffix("stereo_phase") + "phase"
            value = model.knob(name) + side * (value - now)
        if value is not None and name != panel.LEVEL:
            model = panel.turned(model, {name: value})
    for control in controls:
        if control.knob == "sync" and control.part:
            part = panel.parts_of(model)[control.part].block
            rate_hz = synced(part.rate_hz, settings[control.name], bpm)
            model = node.with_changes(model, {id(part): {RATE: rate_hz}})
    return _with_rates(
        model, {own.knob: settings[own.name] for own in controls if not own.part}, bpm
    )


def _with_rates(model: Block, settings: Mapping[str, Array], bpm: Array) -> Block:
    """The tempo sets the first of the LFOs that are no pedal's."""
    changes: dict[int, dict[str, Array]] = {}
    for number, lfo in enumerate(_steady_lfos(model), 1):
        owner, field = (lfo.rate_hz, "value") if isinstance(lfo.rate_hz, Knob) else (lfo, RATE)
        rate_hz = settings.get(f"rate{number}_hz", vars(owner)[field])
        if number == 1 and "sync" in settings:
            rate_hz = synced(rate_hz, settings["sync"], bpm)
        changes.setdefault(id(owner), {field: rate_hz})
    return node.with_changes(model, changes)


def feet(
    model: Block, controls: Sequence[Control], settings: Mapping[str, Array]
) -> dict[int, Foot]:
    """By the `id` of each pedal that has one. Its position goes from one end of the sweep to the
    other."""
    found = {}
    for control in controls:
        if control.knob == "manual":
            part = panel.parts_of(model)[control.part].block
            moving = part.modulation()
            terms = [*moving.tables, *([] if moving.curve is None else [moving.curve])]
            heel, toe = (sum(map(end, terms)) for end in (jnp.min, jnp.max))
            share = settings[control.name.removesuffix("manual") + "position"]
            found[id(part)] = Foot(
                part.control_at(heel + share * (toe - heel)), settings[control.name]
            )
    return found


def synced(rate_hz: Array, note: Array, bpm: Array) -> Array:
    """The rate of the note that the switch `sync` is at, or `rate_hz` if it is off."""
    at_60_bpm = jnp.array([0.0, *(knobs.tempo_rate_hz(60, name) for name in NOTES)])
    by_tempo = jnp.minimum(at_60_bpm[jnp.int32(note)] * bpm / 60, limits.KNOBS[RATE][1])
    return jnp.where(note > 0, by_tempo, rate_hz)


def _steady_lfos(model: Block) -> list[Lfo]:
    return [lfo for lfo in node.find(model, Lfo) if lfo.own_lfos()]


def _graph_controls(model: Block, taken: list[str]) -> list[Control]:
    """The rates of the LFOs that are no pedal's and have no knob, and then every `Knob`."""
    lfos, entries = _steady_lfos(model), panel.entries_of(model)
    own = [
        knob_control(f"rate{number}_hz", lfo.rate_hz, limits.KNOBS[RATE])
        for number, lfo in enumerate(lfos, 1)
        if not isinstance(lfo.rate_hz, Knob)
    ]
    own += [_switch("sync", ("off", *NOTES))] if lfos else []
    knobs = [
        knob_control(name, knob.value, knob.span())._replace(knob="")
        for name, (knob, _, _) in entries.items()
        if isinstance(knob, Knob)
    ]
    if clash := [control.name for control in knobs if control.name in taken]:
        raise PhaserError(f"A pedal's export has a control named {clash[0]}. Rename that Knob.")
    return [control for control in own if control.name not in (*taken, *entries)] + knobs


def _part_controls(model: Block) -> Iterator[Control]:
    """For each part: its fade, its pots, its knobs, and a pedal's tempo and foot."""
    entries, elsewhere = panel.entries_of(model), list(_at_other_settings(model))
    for part, (block, board, _) in panel.parts_of(model).items():
        own = {name: entry for name, entry in entries.items() if entry.part == part}
        if board is not None and (fade := own.pop(part)):
            yield Control(
                part, f"{part} on", "", 0.0, 1.0, float(fade.owner.own_knob(fade.own)), part=part
            )
        own = {name: entry for name, entry in own.items() if entry.own != panel.LEVEL}
        prefix = next((name.removesuffix(entry.own) for name, entry in own.items()), "")
        if prefix + _RATE_POT in own:
            del own[prefix + RATE]
        controls = [_control(model, name, entry, elsewhere) for name, entry in own.items()]
        if isinstance(block, Pedal) and block.has_lfo:
            controls.append(_switch("sync", ("off", *NOTES)))
        if isinstance(block, Pedal) and block.HAS_ONE_CONTROL:
            controls += [_switch("manual", _OFF_ON), knob_control("position", 0.5, (0.0, 1.0))]
        for control in controls:
            label = f"{part} {control.label}" if prefix else control.label
            yield control._replace(name=prefix + control.name, label=label, part=part)


def _at_other_settings(model: Block) -> Iterator[Block]:
    """With all its pots at random, and the same each time."""
    pots = [name for name, entry in panel.entries_of(model).items() if panel.is_pot(entry.own)]
    rng = np.random.default_rng(0)
    for _ in range(_SETTINGS_TRIED if pots else 0):
        yield model.with_knobs(**{name: rng.uniform(*model.knob_range(name)) for name in pots})


def _control(
    model: Block, name: str, entry: panel.KnobEntry, elsewhere: Sequence[Block]
) -> Control:
    """By its part's own name for it. `elsewhere` is the model at other settings of the pots."""
    value, knob = model.knob(name), entry.own
    if panel.is_pot(knob):
        return _pot(entry.owner.pots.dial(knob.removeprefix(KNOB_PREFIX)), float(value))
    if not np.allclose([own.knob(name) for own in elsewhere], value, _STILL_SHARE):
        return _trim(knob)
    if knob.endswith("phase") and knob != "stereo_phase":
        return knob_control(knob, value % 1, (0.0, 1.0))
    return knob_control(knob, value, model.knob_range(name))


def _trim(knob: str) -> Control:
    name, label = f"{knob}_trim", f"{_label_and_unit(knob)[0]} trim"
    if knob.endswith(_MULTIPLIED):
        return Control(name, label, "×", 1 / _TRIM_FACTOR, _TRIM_FACTOR, 1.0, "log", knob=name)
    return Control(name, label, "", -1.0, 1.0, 0.0, knob=name)


def knob_control(name: str, value: Array, ends: tuple[float, float]) -> Control:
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
