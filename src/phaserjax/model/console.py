"""The controls that a host or a page draws: a model's knobs, and those for playing it live.

`setting.py` has what each one does.
"""

import collections
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from phaserjax import limits
from phaserjax.arrays import Array
from phaserjax.errors import PhaserError
from phaserjax.model.controls.pots import KNOB_PREFIX, RATE, Dial
from phaserjax.model.graph import node, panel
from phaserjax.model.graph.block import Block
from phaserjax.model.graph.signal_sources import Curve, Knob, Lfo
from phaserjax.model.pedal import Pedal

NOTES = "4/1 2/1 1/1 1/2d 1/2 1/2t 1/4d 1/4 1/4t 1/8d 1/8 1/8t 1/16d 1/16 1/16t".split()
RATE_POT = KNOB_PREFIX + RATE
BPM, USUAL_BPM = "bpm", 120.0  # The tempo is no control, for a host has its own.
MIDDLE = 0.5  # Where `position` starts.
# What moves a pedal's sweep, and so does nothing while a foot holds it.
_MOVING = (
    *(RATE_POT, RATE, "phase", "sync", "stereo_phase", "second_rate_hz", "second_phase"),
    *("drift", "drift_seed", "sensitivity", "attack_seconds", "release_seconds"),
)
_UNITS = {"hz": "Hz", "ms": "ms", "seconds": "s", "db": "dB"}
_OFF_ON = ("off", "on")
_LOG_SPAN = 20  # A range whose top is this many times its bottom gets a log taper.
_CUBIC_TOP = 10  # One from 0 to this or more is played mostly near its bottom.
# A knob that a captured pedal's pots move too is a trim on what they give. Whether they do is tried
# at so many random settings. A smaller change than this share of the knob's size is only rounding.
_SETTINGS_TRIED, _STILL_SHARE = 12, 1e-5
MULTIPLIED = ("_hz", "_ms", "_seconds", "resonance", "drive", "sensitivity")  # The rest are added.
_TRIM_FACTOR = 4.0  # Two octaves each way.


class Control(NamedTuple):
    """
    Attributes:
        name: For code. `with_knobs` takes it, and so do the flags.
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


def synced_rates(model: Block, controls: Sequence[Control]) -> dict[str, str]:
    """Returns, for each switch `sync`, the name of the control whose place it takes, if there is
    one."""
    found = dict[str, str]()
    for sync in (own for own in controls if own.knob == "sync"):
        names = [sync.name.removesuffix("sync") + own for own in (RATE_POT, RATE)]
        if not sync.part:
            entries, rate_hz = panel.entries_of(model).items(), steady_lfos(model)[0].rate_hz
            names = [*(name for name, own in entries if own.owner is rate_hz), "rate1_hz"]
        for name in {own.name for own in controls}.intersection(names):
            found[sync.name] = name
    return found


def idle_when(control: Control, controls: Sequence[Control]) -> list[tuple[str, bool]]:
    """The other controls that can leave it with no effect, each with whether it is then on."""
    siblings = {own.knob: own.name for own in controls if own.part == control.part}
    reasons = [("", False)] if control.part and control.knob else []  # Its part is faded out.
    reasons += [("manual", True)] if control.knob.removesuffix("_trim") in _MOVING else []
    reasons += {"position": [("manual", False)], "drift_seed": [("drift", False)]}.get(
        control.knob, []
    )
    return [(siblings[knob], is_on) for knob, is_on in reasons if knob in siblings]


def steady_lfos(model: Block) -> list[Lfo]:
    return [lfo for lfo in node.find(model, Lfo) if lfo.own_lfos()]


def _graph_controls(model: Block, taken: list[str]) -> list[Control]:
    """The rates of the LFOs that are no pedal's and have no knob, and then every `Knob`."""
    lfos, entries = steady_lfos(model), panel.entries_of(model)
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
    """Yields, for each part: its fade, its pots, its knobs, and a pedal's tempo and foot."""
    entries, elsewhere = panel.entries_of(model), list(_at_other_settings(model))
    for part, (block, board, _) in panel.parts_of(model).items():
        own = {name: entry for name, entry in entries.items() if entry.part == part}
        if board is not None and (fade := own.pop(part)):
            yield Control(
                part, f"{part} on", "", 0.0, 1.0, float(fade.owner.own_knob(fade.own)), part=part
            )
        own = {name: entry for name, entry in own.items() if entry.own != panel.LEVEL}
        prefix = next((name.removesuffix(entry.own) for name, entry in own.items()), "")
        if prefix + RATE_POT in own:
            del own[prefix + RATE]
        controls = [_control(model, name, entry, elsewhere) for name, entry in own.items()]
        if isinstance(block, Pedal) and block.has_lfo:
            controls.append(_switch("sync", ("off", *NOTES)))
        if isinstance(block, Pedal) and block.HAS_ONE_CONTROL:
            controls += [_switch("manual", _OFF_ON), knob_control("position", MIDDLE, (0.0, 1.0))]
        for control in controls:
            label = f"{part} {control.label}" if prefix else control.label
            yield control._replace(name=prefix + control.name, label=label, part=part)


def _at_other_settings(model: Block) -> Iterator[Block]:
    """Yields the model with all its pots at random, and the same each time."""
    pots = [name for name, entry in panel.entries_of(model).items() if panel.is_pot(entry.own)]
    rng = np.random.default_rng(0)
    for _ in range(_SETTINGS_TRIED if pots else 0):
        yield model.with_knobs(**{name: rng.uniform(*model.knob_range(name)) for name in pots})


def _control(
    model: Block, name: str, entry: panel.KnobEntry, elsewhere: Sequence[Block]
) -> Control:
    """Returns a knob's control, by its part's own name for it. `elsewhere` is the model at other
    settings of the pots."""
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
    if knob.endswith(MULTIPLIED):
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
