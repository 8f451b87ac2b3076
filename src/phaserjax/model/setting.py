"""What a setting of the console's controls does to a model.

An export traces these functions from its controls, and `with_knobs` calls them with numbers. So a
setting has one sound wherever it is made. A setting is a number for each of some controls, by name.
"""

import re
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from phaserjax import limits
from phaserjax.arrays import Array, is_traced, namespace, on_host
from phaserjax.errors import PhaserError, check_number
from phaserjax.model import console
from phaserjax.model.console import BPM, NOTES, RATE_POT, USUAL_BPM, Control
from phaserjax.model.controls import knobs
from phaserjax.model.controls.pots import RATE
from phaserjax.model.graph import node, panel
from phaserjax.model.graph.block import Block
from phaserjax.model.graph.signal_sources import Knob
from phaserjax.model.graph.wiring import Foot

Setting = Mapping[str, Array]
_LIVE = ("bypass", "restart")


def read(model: Block, given: Mapping[str, Any]) -> tuple[dict[str, float], dict[str, Any]]:
    """The setting of the controls that a user gave, checked; and any other knobs.

    A control may go by its label too, and a switch's position by its name.
    """
    controls, entries = console.controls_of(model), panel.entries_of(model)
    by_name = {_key(own.label): own for own in controls} | {_key(own.name): own for own in controls}
    by_name |= {own.name: own for own in controls}
    has_sync = any(own.knob == "sync" for own in controls)
    setting, others = dict[str, float](), dict[str, Any]()
    for name, value in given.items():
        control = by_name.get(name if name in entries else _key(name))
        if control and control.name in setting:
            raise PhaserError(f"{control.name} is set twice, once as {name}. Drop one.")
        if control:
            setting[control.name] = _number(model, control, value)
        elif name in entries:
            others[name] = value
        elif name == BPM and has_sync:
            setting[BPM] = check_number(BPM, value, *limits.TEMPO_BPM)
        else:
            more = [own.name for own in controls if own.name not in (*entries, *_LIVE)]
            raise panel.unknown(model, name, entries, more + [BPM] * has_sync)
    return setting, others


def with_setting(model: Block, given: Mapping[str, Any]) -> Any:
    """The model that sounds as its export does with these controls and knobs."""
    if is_traced(model, given):
        odd = next(
            name for name in given if name not in model.knobs or isinstance(given[name], str)
        )
        if is_traced(model):
            raise panel.unknown(model, odd, panel.entries_of(model))
        raise PhaserError(f"{odd} cannot be set together with a traced value. Set it before jit.")
    setting, others = read(model, given)
    controls = [own for own in console.controls_of(model) if own.name in setting]
    if live := [own.name for own in controls if own.name in _LIVE and setting[own.name]]:
        raise PhaserError(f"{live[0]} is for playing live, and is no part of a model. Drop it.")
    if BPM in setting and not any(own.knob == "sync" for own in controls):
        raise PhaserError('bpm is the tempo of sync. Give a note too, as in sync="1/4".')
    setting, bpm = panel.checked(model, others) | setting, setting.get(BPM, USUAL_BPM)
    model = turned(with_pots(model, setting, bpm), controls, setting, bpm)
    model = _held_still(model, controls, setting)
    level_db = setting.get(panel.LEVEL, 0.0)
    return on_host(model.scaled(10 ** (level_db / 20)) if level_db else model)


def with_pots(model: Any, setting: Setting, bpm: Array) -> Any:
    """Returns the model with its pots turned. A rate pot follows the tempo."""
    pots = {}
    for name, own in panel.entries_of(model).items():
        note = setting.get(name.removesuffix(RATE_POT) + "sync") if own.own == RATE_POT else None
        if note is not None:
            rate_hz = synced(setting.get(name, model.knob(name)), note, bpm)
            pots[name] = namespace(rate_hz).clip(rate_hz, *model.knob_range(name))
        elif panel.is_pot(own.own) and name in setting:
            pots[name] = setting[name]
    return model.with_knobs(**pots)


def turned(
    model: Any, controls: Sequence[Control], setting: Setting, bpm: Array, side: Array = None
) -> Any:
    """Returns the model with its knobs set but the level, once its pots have been. They are not
    clipped to their usual ranges, which a fit may have left. Given a `side`, it is right for that
    channel alone."""
    names = [name for name, own in panel.entries_of(model).items() if not panel.is_pot(own.own)]
    for name in names:
        value, trim, now = setting.get(name), setting.get(f"{name}_trim"), model.knob(name)
        if trim is not None and value is None:
            (low, high), xp = model.knob_range(name), namespace(now, trim)
            value = now * trim if name.endswith(console.MULTIPLIED) else now + trim
            value = xp.clip(value, xp.minimum(low, now), xp.maximum(high, now))
        if side is not None and panel.entry(model, name).own == "stereo_phase":
            name = name.removesuffix("stereo_phase") + "phase"  # The field cannot be traced.
            value = model.knob(name) + side * (value - now)
        if value is not None and name != panel.LEVEL:
            model = panel.turned(model, {name: value})
    for control in controls:
        if control.knob == "sync" and control.part:
            part = panel.parts_of(model)[control.part].block
            rate_hz = synced(part.rate_hz, setting[control.name], bpm)
            model = node.with_changes(model, {id(part): {RATE: rate_hz}})
    return _with_rates(model, {c.knob: setting[c.name] for c in controls if not c.part}, bpm)


def feet(model: Block, controls: Sequence[Control], setting: Setting) -> dict[int, Foot]:
    """Returns each pedal's foot control, by the pedal's `id`. Its position goes from one end of the
    sweep to the other."""
    found = {}
    for control in controls:
        if control.knob == "manual":
            part = panel.parts_of(model)[control.part].block
            moving = part.modulation()
            terms = [*moving.tables, *([] if moving.curve is None else [moving.curve])]
            heel, toe = sum(own.min() for own in terms), sum(own.max() for own in terms)
            share = setting.get(control.name.removesuffix("manual") + "position", console.MIDDLE)
            found[id(part)] = Foot(
                part.control_at(heel + share * (toe - heel)), setting[control.name]
            )
    return found


def synced(rate_hz: Array, note: Array, bpm: Array) -> Array:
    """The rate of the note that the switch `sync` is at, or `rate_hz` if it is off."""
    xp = namespace(rate_hz, note, bpm)
    at_60_bpm = xp.array([0.0, *(knobs.tempo_rate_hz(60, name) for name in NOTES)])
    by_tempo = xp.minimum(at_60_bpm[xp.int32(note)] * bpm / 60, limits.KNOBS[RATE][1])
    return xp.where(note > 0, by_tempo, rate_hz)


def _with_rates(model: Block, setting: Setting, bpm: Array) -> Block:
    """The tempo sets the first of the LFOs that are no pedal's."""
    changes: dict[int, dict[str, Array]] = {}
    for number, lfo in enumerate(console.steady_lfos(model), 1):
        owner, field = (lfo.rate_hz, "value") if isinstance(lfo.rate_hz, Knob) else (lfo, RATE)
        rate_hz = setting.get(f"rate{number}_hz", vars(owner)[field])
        if number == 1 and "sync" in setting:
            rate_hz = synced(rate_hz, setting["sync"], bpm)
        changes.setdefault(id(owner), {field: rate_hz})
    return node.with_changes(model, changes)


def _held_still(model: Block, controls: Sequence[Control], setting: Setting) -> Block:
    """Returns the model with each pedal whose `manual` is on at its `position`. Its tables keep
    their sizes."""
    held = {key: foot for key, foot in feet(model, controls, setting).items() if foot[1]}

    def change(old: Any, pedal: Any) -> Any:
        if id(old) not in held:
            return pedal
        still = pedal.turned({"depth": 0.0})
        return still.with_sweep(np.full(np.shape(still.sweep), held[id(old)][0]))

    return node.rebuilt(model, change) if held else model


def _number(model: Block, control: Control, value: Any) -> float:
    if not knobs.is_single(value):
        raise PhaserError(f"{control.name} takes one number here, and not a curve.")
    if panel.is_pot(control.knob):
        owner, own, _ = panel.entry(model, control.name)
        dial = owner.pots.dial(own.removeprefix(console.KNOB_PREFIX))
        return dial.within_range(dial.number(value))
    if control.positions:
        is_name = isinstance(value, str) and value.casefold() in control.positions
        if not is_name and value not in range(len(control.positions)):
            raise PhaserError(
                f"{control.name} is {value!r:.40}. Choose one of: {', '.join(control.positions)}."
            )
        return float(control.positions.index(value.casefold()) if is_name else value)
    if control.unit == "cycles" and not control.knob.endswith("stereo_phase"):
        return check_number(control.name, value, *limits.KNOBS["phase"]) % 1
    return check_number(control.name, value, control.low, control.high)


def _key(name: str) -> str:
    return re.sub(r"[\s_-]+", "_", name.strip().casefold())
