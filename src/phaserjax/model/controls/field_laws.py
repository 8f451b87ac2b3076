"""Pots whose laws give a model's own fields. They suit any model: voices, a chain or a board.

A law's quantity is `PREFIX` and then a field's name, such as "field:voices.0.delay_ms.0". This is
below `Pedal`, so that the class can call it.
"""

import dataclasses
import re
from typing import Any

import jax
import numpy as np

from phaserjax import limits
from phaserjax.arrays import Array, namespace
from phaserjax.model.controls.pots import KNOB_PREFIX, RATE, Pots
from phaserjax.model.graph.block import Block

PREFIX = "field:"
BOARD_PART = re.compile(r"board\.parts\.(\d+)\.(.*)")
_BOUNDS = {
    "mix": limits.KNOBS["mix"],
    "feedback": limits.KNOBS["feedback"],
    "loop_delay_samples": (0.0, 1e3),
    "envelope.power": (0.25, 4.0),
    "chain.drive_before.clean": (0.0, 1.0),
    "chain.drive_after.clean": (0.0, 1.0),
    "chain.drive_before.hardness": (0.1, 100.0),
    "chain.drive_after.hardness": (0.1, 100.0),
}


def are_used(pots: Pots | None) -> bool:
    """Whether its laws are of this kind."""
    return pots is not None and pots.forms[0].quantity.startswith(PREFIX)


def fields_of(model: Any) -> dict[str, Array]:
    """Each leaf of a model by its name, in their order."""
    return {
        jax.tree_util.keystr(path, simple=True, separator="."): leaf
        for path, leaf in jax.tree.leaves_with_path(model)
    }


def with_fields(model: Any, fields: dict[str, Array]) -> Any:
    return jax.tree.unflatten(jax.tree.structure(model), (fields_of(model) | fields).values())


def bounds(model: Any, name: str) -> tuple[float, float]:
    """The range of a pedal's field."""
    if inside := BOARD_PART.fullmatch(name):
        part = model.board.parts[int(inside[1])]
        return part.scale(inside[2])[:2] if isinstance(part, Block) else bounds(part, inside[2])
    return (_BOUNDS | model.RANGES).get(name, (-np.inf, np.inf))


def as_captured(model: Any) -> Any:
    """The model as its laws give it, at its pots' present setting."""
    now, laws = fields_of(model), model.pots.quantities()
    fields = {RATE: laws.pop("rate1")[0]} if "rate1" in laws else {}
    for quantity, values in laws.items():
        name = quantity.removeprefix(PREFIX)
        fields[name] = np.clip(values, *bounds(model, name)).reshape(np.shape(now[name]))
    return with_fields(model, fields)


def turn(model: Any, knobs: dict[str, Array]) -> Any:
    """The model with its pots turned. Each field moves as its law does, so that whatever a knob or
    training has done to it stays."""
    turned, now, fields = model.pots.turned(knobs), fields_of(model), {}
    before, after = model.pots.quantities(), turned.quantities()
    for quantity, _, is_log in model.pots.forms:
        name = quantity.removeprefix(PREFIX)
        old, new = (law[quantity].reshape(np.shape(now[name])) for law in (before, after))
        value = now[name] * (new / old) if is_log else now[name] + (new - old)
        fields[name] = namespace(value).clip(value, *bounds(model, name))
    if KNOB_PREFIX + RATE in knobs:
        fields[RATE] = knobs[KNOB_PREFIX + RATE]
    return dataclasses.replace(with_fields(model, fields), pots=turned)


def words(model: Any, quantity: str) -> str:
    """A field as people call it."""
    name, whose = quantity.removeprefix(PREFIX), "the "
    if inside := BOARD_PART.fullmatch(name):
        name, whose = inside[2], f"the {model.board.names[int(inside[1]) + 1]}'s "
    if voice := re.fullmatch(r"voices\.(\d+)\.([a-z]+).*", name):
        own = "filter" if voice[2] == "weights" else voice[2]
        return f"{whose.removesuffix('the ')}voice {int(voice[1]) + 1}'s {own}"
    if name.startswith("rate"):
        return f"{whose}LFO's rate"
    first = name.removeprefix("chain.").partition(".")[0]
    filter_word = " filter" if first in ("pre", "wet", "loop", "post", "tone") else ""
    return whose + re.sub(r"_(hz|ms|level|samples)$", "", first).replace("_", " ") + filter_word
