"""Works out a captured pedal's fields from the laws of its pots.

It takes any `Pedal`, and is below that class so that the class can call it.
"""

import dataclasses
import functools
from typing import Any

import jax
import numpy as np

from phaserjax import limits
from phaserjax.arrays import Array, namespace
from phaserjax.model import network
from phaserjax.model.controls import pots
from phaserjax.model.controls.pots import Pots

_LEAST_CONTROL = 1e-6
_LEAST_RATE_HZ = 1e-4


def fields_at(model: Any, laws: Pots) -> dict[str, Any]:
    """Each field that the laws govern, at their present setting. The sweep is given as positions,
    and a part of a field is named "field.part"."""
    xp, fs = namespace(laws), model.sample_rate
    q, fields = (_remembered if xp is np else _evaluate)(laws, fs, model.kernel(fs).is_linear)
    fields = fields | {
        "gain": fields["gain"] * laws.gain,
        "feedback": fields["feedback"] * model.core_peak(),
    }
    if not model.HAS_FEEDBACK:
        fields = {
            k: v for k, v in fields.items() if k not in ("loop", "feedback", "loop_delay_samples")
        }
    positions = np.zeros(1)
    if "wave1" in q:
        centre = xp.maximum(q["centre"], _LEAST_CONTROL)
        width = q["width1"] * centre if laws.is_width_relative else q["width1"]
        positions, fields["rate_hz"] = model.position_of(centre) + width * q["wave1"], q["rate1"][0]
    if "wave2" in q:
        fields |= {
            "second_lfo.offsets": q["width2"] * q["wave2"],
            "second_lfo.rate_hz": q["rate2"][0],
        }
    if "curve" in q:
        positions, fields["envelope.curve"] = positions + q["curve"][0], q["curve"] - q["curve"][0]
        names = ("attack_seconds", "release_seconds", "smoothing_seconds")
        fields |= {f"envelope.{name}": xp.exp(q["timing"][i]) for i, name in enumerate(names)}
        fields["envelope.power"] = q["timing"][3]
    knobs = {name: xp.exp(q[name][0]) for name in model.knobs if name in q and name not in fields}
    return fields | knobs | {"positions": positions}


def _evaluate(laws: Pots, sample_rate: int, is_linear: bool) -> tuple[dict, dict]:
    """The quantities, and the network's fields."""
    q = laws.quantities()
    return q, network.to_fields(pots.network_params(q).network(), sample_rate, is_linear)


# By the laws' identity. While a pot turns, each setting is needed again as the next one's start.
_remembered = functools.lru_cache(4)(_evaluate)


def with_fields(model: Any, fields: dict[str, Any]) -> Any:
    """The model with those fields, each held to the range in which it is stable."""
    xp, fields = namespace(fields), dict(fields)
    sweep = xp.clip(model.control_at(fields.pop("positions")), *model.RANGES[model.SWEEP])
    for name in ("mix", "feedback"):
        if name in fields:
            fields[name] = xp.clip(fields[name], *limits.KNOBS[name])
    for name in list(fields):
        whole, _, part = name.partition(".")
        if name.endswith("rate_hz"):
            fields[name] = xp.maximum(fields[name], _LEAST_RATE_HZ)
        if part:
            fields[whole] = fields.get(whole, getattr(model, whole))._replace(
                **{part: fields.pop(name)}
            )
    return dataclasses.replace(model.with_sweep(sweep), **fields)


def turn(model: Any, knobs: dict[str, Array]) -> Any:
    """Adds what the pots' move changes, so that knobs turned and training done before it stay."""
    turned = model.pots.turned(knobs)
    before, after = fields_at(model, model.pots), fields_at(model, turned)

    def now(name: str) -> Any:
        whole, _, part = name.partition(".")
        if name == "positions":
            return model.position_of(model.sweep)
        return getattr(getattr(model, whole), part) if part else getattr(model, whole)

    moved = jax.tree.map(
        lambda x, a, b: b + (x - a), {name: now(name) for name in after}, before, after
    )
    return dataclasses.replace(with_fields(model, moved), pots=turned)
