"""Pots whose laws give a model's own fields. They suit any model: voices, a chain or a board.

A law's quantity is `PREFIX` and then a field's name, such as "field:voices.0.delay_ms.0". This is
below `Pedal`, so that the class can call it.
"""

import re
from typing import Any

import jax
import numpy as np

from phaserjax.arrays import Array, namespace
from phaserjax.model.controls.pots import KNOB_PREFIX, RATE, Pots
from phaserjax.model.graph import node

PREFIX = "field:"


def are_used(pots: Pots | None) -> bool:
    """Whether its laws are of this kind."""
    return pots is not None and pots.forms[0].quantity.startswith(PREFIX)


def with_fields(model: Any, fields: dict[str, Array]) -> Any:
    return jax.tree.unflatten(jax.tree.structure(model), (model.parameters() | fields).values())


def bounds(model: Any) -> dict[str, tuple[float, float]]:
    """The range of each of a model's fields, by its name."""
    return {leaf.name: leaf.scale[:2] for leaf in node.leaves_of(model)}


def rate_field(model: Any) -> str:
    """The name of the first pedal's rate."""
    return next(k.name for k in node.leaves_of(model) if k.owner is model.lead and k.field == RATE)


def as_captured(model: Any) -> Any:
    """The model as its laws give it, at its pots' present setting."""
    now, laws, ranges = model.parameters(), model.pots.quantities(), bounds(model)
    fields = {rate_field(model): laws.pop("rate1")[0]} if "rate1" in laws else {}
    for quantity, values in laws.items():
        name = quantity.removeprefix(PREFIX)
        fields[name] = np.clip(values, *ranges[name]).reshape(np.shape(now[name]))
    return with_fields(model, fields)


def turn(model: Any, knobs: dict[str, Array]) -> Any:
    """The model with its pots turned. Each field moves as its law does, so that whatever a knob or
    training has done to it stays."""
    turned, now, fields = model.pots.turned(knobs), model.parameters(), {}
    before, after, ranges = model.pots.quantities(), turned.quantities(), bounds(model)
    for quantity, _, is_log in model.pots.forms:
        name = quantity.removeprefix(PREFIX)
        old, new = (law[quantity].reshape(np.shape(now[name])) for law in (before, after))
        value = now[name] * (new / old) if is_log else now[name] + (new - old)
        fields[name] = namespace(value).clip(value, *ranges[name])
    if KNOB_PREFIX + RATE in knobs:
        fields[rate_field(model)] = knobs[KNOB_PREFIX + RATE]
    return node.with_fields(with_fields(model, fields), pots=turned)


def words(model: Any, quantity: str) -> str:
    """A field as people call it."""
    leaf = next(own for own in node.leaves_of(model) if PREFIX + own.name == quantity)
    later = [
        k for k, part in model.parts().items() if part is leaf.owner and part is not model.lead
    ]
    name, whose = leaf.field, f"the {later[0]}'s " if later else "the "
    if voice := re.fullmatch(r"voices\.(\d+)\.([a-z]+).*", name):
        own = "filter" if voice[2] == "weights" else voice[2]
        return f"{whose.removesuffix('the ')}voice {int(voice[1]) + 1}'s {own}"
    if name.startswith("rate"):
        return f"{whose}LFO's rate"
    first = name.removeprefix("chain.").partition(".")[0]
    filter_word = " filter" if first in ("pre", "wet", "loop", "post", "tone") else ""
    return whose + re.sub(r"_(hz|ms|level|samples)$", "", first).replace("_", " ") + filter_word
