"""Makes a model of a rig: one pedal or a board, each pedal with its chain."""

import dataclasses
from typing import Any

import numpy as np

from phaserjax.fitting.boards import long_response
from phaserjax.fitting.boards.fixed_parts import DrivePart, EchoPart, FixedPart
from phaserjax.fitting.boards.rig import Rig
from phaserjax.fitting.refine import chain_fit
from phaserjax.fitting.refine.estimate import Estimate
from phaserjax.model.chain import Chain
from phaserjax.model.graph import node
from phaserjax.model.graph.space_blocks import Room
from phaserjax.model.pedal import Pedal


def model_of(rig: Rig, effect: str) -> Any:
    fs, parts, gain = rig.refiner.take.sample_rate, list[Any](), 1.0
    before: DrivePart | None = None
    for place, member in enumerate(rig.members):
        if isinstance(member, Estimate):
            own = member.model(fs, effect)
            parts.append(
                _chained(own, drive_before=before.drive).scaled(before.gain) if before else own
            )
            before = None
        elif isinstance(member, DrivePart) and not parts:
            before = member
        elif isinstance(member, DrivePart):
            parts[-1] = _chained(parts[-1], drive_after=member.drive).scaled(member.gain)
        elif isinstance(member, EchoPart):
            parts.append(member.echo)
            gain *= member.gain
        elif member.kind == "room":
            room, level = _room(rig, place, member)
            parts.append(room)
            gain *= level
        else:
            cabinet, level = chain_fit.cabinet_of(member.numbers, fs)
            parts[-1] = _chained(parts[-1], cabinet=cabinet).scaled(level)
    if len(parts) == 1:
        return parts[0]
    # The audio does not tell which part has the gain, unless a later one responds to its level.
    for i, part in enumerate(parts):
        if isinstance(part, Pedal) and not any(p.responds_to_level for p in parts[i + 1 :]):
            parts[i], gain = part.scaled(1 / part.gain), gain * part.gain
    return parts[0].then(*parts[1:]).scaled(gain)


def wander_of(rig: Rig, model: Pedal, length: int) -> np.ndarray | None:
    """Returns the wander of each of the model's LFOs at each sample, or None if they are steady."""
    rows = []
    for estimate, part in zip(rig.pedals.values(), node.find(model, Pedal)):
        swept = estimate.wander(np.arange(length))[: len(part.timing()) * part.has_lfo]
        rows += [swept, np.zeros((len(part.lfos()) - len(swept), length))]  # A chain's is steady.
    wander = np.concatenate(rows)
    return wander if wander.any() else None


def _chained(model: Pedal, **parts: Any) -> Pedal:
    return dataclasses.replace(model, chain=(model.chain or Chain())._replace(**parts))


def _room(rig: Rig, place: int, part: FixedPart) -> tuple[Room, float]:
    """Returns the room, and the direct sound's gain."""
    error = np.sum(rig.residual**2, dtype=float)
    taps = long_response.shortened(part.numbers, rig.signals[place], error)
    direct = float(taps[0]) or 1.0
    return Room(np.r_[0, taps[1:] / direct], part.sample_rate), direct
