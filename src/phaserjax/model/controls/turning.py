"""Works out a captured pedal's fields from the laws of its pots.

It takes any `Pedal`, and is below that class so that the class can call it.
"""

import dataclasses
import functools
import weakref
from typing import Any

import jax
import numpy as np

from phaserjax import limits
from phaserjax.arrays import Array, is_traced, namespace
from phaserjax.model import network
from phaserjax.model.controls import pots
from phaserjax.model.controls.pots import Pots

_LEAST_CONTROL = 1e-6
_LEAST_RATE_HZ = 1e-4
# The knobs that set a value which a law gives too. The depths and the level are factors instead.
_SETTING_KNOBS = (
    *("rate_hz", "centre_hz", "centre_ms", "resonance", "feedback", "mix"),
    *("second_rate_hz", "attack_seconds", "release_seconds"),
)
_TABLES = ("positions", "second_lfo.offsets", "envelope.curve")
# Numbers are the same if they differ by such a share of their size: in float32, and on the host.
_SAME_SHARE, _EXACT_SHARE = 1e-4, 1e-9
_SMALL = 0.01  # It is added to that size, so that zeros can be compared.
# A delay's centre knob scales its reference, on which its laws depend a little.
_CENTRING_ROUNDS = 3
# The models that `turn` has made from the laws alone. While a pot turns, each is the next's start.
_AS_CAPTURED: weakref.WeakSet = weakref.WeakSet()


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


# By the laws' identity. A turn needs the present setting's several times.
_remembered = functools.lru_cache(4)(_evaluate)


def with_fields(model: Any, fields: dict[str, Any]) -> Any:
    """The model with those fields, each held to the range in which it is stable."""
    xp, fields = namespace(fields), dict(fields)
    sweep = xp.clip(model.control_at(fields.pop("positions")), *model.sweep_range)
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
    return dataclasses.replace(model, **fields | {model.SWEEP: sweep})


def as_captured(model: Any) -> Any:
    """The model as its laws give it, at its pots' present setting."""
    return with_fields(model, fields_at(model, model.pots))


def quantity_sizes(model: Any) -> tuple[dict[str, int], dict[str, int]]:
    """The size of each quantity that the model needs a law for, and of those that it may have."""
    needed = dict.fromkeys(network.FILTERS, 5) | dict.fromkeys(("dry", "delay", "level"), 1)
    needed["feedback"], optional = 1, {"rate1": 1}
    if model.has_lfo:
        needed |= {"centre": 1, "width1": 1, "wave1": len(model.sweep)}
        needed |= {} if pots.KNOB_PREFIX + pots.RATE in model.knobs else optional
    if model.second_lfo:
        needed |= {"rate2": 1, "width2": 1, "wave2": len(model.second_lfo.offsets)}
    if model.envelope:
        needed |= {"timing": 4, "curve": len(model.envelope.curve)}
    return needed, optional | dict.fromkeys(model._core_knobs(), 1)


def knobs_against(model: Any, captured: Any) -> dict[str, Array]:
    """Where each knob that the laws overlap stands in `model`, as `captured` would be set to it."""
    xp = namespace(model)
    found = {name: model.knob(name) for name in _SETTING_KNOBS if name in model.knobs}
    found["depth"] = _widening(*(_field(m, "positions") for m in (model, captured)))
    found["level_db"] = 20 * xp.log10(abs(_ratio(model.gain, captured.gain)) + 1e-30)
    return found


def turn(model: Any, knobs: dict[str, Array]) -> Any:
    """The model with its pots turned, as if that had been done before any of its knobs were.

    What the pots' move changes is added to each field, so that training stays. A knob that was
    turned shows as a field that is not its law's, in a model whose filters are: training moves
    those too, and no knob does. The one exception to the order is the rate: the knob, the pot and
    a tempo all set it, and the last of them counts.
    """
    turned = model.pots.turned(knobs)
    if not is_traced(knobs) and _is_as_captured(model):
        _AS_CAPTURED.add(model := with_fields(model, fields_at(model, turned) | {"pots": turned}))
        return model

    before = fields_at(model, model.pots)
    now = {name: _field(model, name) for name in before}
    filters = [name for name in network.FILTERS if name in before]
    is_untrained = _are_same({n: now[n] for n in filters}, {n: before[n] for n in filters})
    xp, captured = namespace(model, knobs), with_fields(model, before)
    names = [name for name in _SETTING_KNOBS if name in model.knobs]
    if pots.KNOB_PREFIX + pots.RATE in knobs:
        names.remove("rate_hz")
    wanted = {name: model.knob(name) for name in names}
    is_set = {k: is_untrained & ~_are_same(wanted[k], captured.knob(k)) for k in names}

    def put(model: Any, name: str, value: Array) -> Any:
        """Returns the model with a knob at `value`, if it is one that was set."""
        if not is_traced(is_set[name]):
            return model._with_knob(name, value) if is_set[name] else model
        return model._with_knob(name, xp.where(is_set[name], value, model.knob(name)))

    for name in ["centre_ms"] * _CENTRING_ROUNDS if "centre_ms" in names else ():
        model = put(model, name, as_captured(model).knob(name))
    before, after = fields_at(model, model.pots), fields_at(model, turned)
    moved = {name: _moved(model, name, before[name], after[name], is_untrained) for name in after}
    if pots.KNOB_PREFIX + pots.RATE in knobs:
        moved["rate_hz"] = after["rate_hz"]
    model = with_fields(model, moved)
    for name, value in wanted.items():
        model = put(model, name, value)
    return dataclasses.replace(model, pots=turned)


def _is_as_captured(model: Any) -> bool:
    """Whether every field is what its law gives, so that no knob or training need be kept."""
    if model in _AS_CAPTURED or is_traced(model):
        return model in _AS_CAPTURED
    lawful = fields_at(model, model.pots)
    return _are_same({name: _field(model, name) for name in lawful}, lawful, _EXACT_SHARE)


def _moved(model: Any, name: str, before: Any, after: Any, is_untrained: Array) -> Any:
    """One field, with the change in its law. A level and a depth scale that change."""
    now = _field(model, name)
    if name == "gain":
        return after * _ratio(now, before)
    moved = jax.tree.map(lambda x, a, b: b + (x - a), now, before, after)
    if name not in _TABLES:
        return moved
    depth = _widening(now, before)
    extra = namespace(depth).where(is_untrained & ~_are_same(depth, 1.0), depth - 1, 0.0)
    still = model.pivot(after) - model.pivot(before) if name == "positions" else 0.0
    return moved + extra * (after - before - still)


def _field(model: Any, name: str) -> Any:
    """Returns a field by its name in `fields_at`."""
    if name == "positions":
        return model.position_of(model.sweep)
    whole, _, part = name.partition(".")
    return getattr(getattr(model, whole), part) if part else getattr(model, whole)


def _widening(table: Array, captured: Array) -> Array:
    return _ratio(table.max() - table.min(), captured.max() - captured.min())


def _ratio(top: Array, bottom: Array) -> Array:
    """1 where `bottom` is 0."""
    xp = namespace(top, bottom)
    return xp.where(bottom == 0, 1.0, top / xp.where(bottom == 0, 1.0, bottom))


def _are_same(ours: Any, theirs: Any, share: float = _SAME_SHARE) -> Array:
    xp = namespace(ours, theirs)
    a, b = (xp.hstack(jax.tree.leaves(tree)) for tree in (ours, theirs))
    return xp.all(abs(a - b) <= share * (abs(b) + _SMALL))
