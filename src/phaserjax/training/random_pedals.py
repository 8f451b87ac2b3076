"""Random pedals with their labels, to make a data set from."""

import dataclasses
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from phaserjax import limits, registry
from phaserjax.arrays import Array, is_traced, on_host, with_usual_promotion
from phaserjax.errors import PhaserError, check_choice, check_integer, check_number
from phaserjax.model.graph.signal_sources import SHAPES, Lfo
from phaserjax.model.pedal import Pedal

Range = float | Sequence[float] | None
_POINTS = 256
_LOG_SCALED = ("rate_hz", "low", "high")


class _Ranges(NamedTuple):
    rate_hz: Any
    low: Any
    high: Any
    feedback: Any = 0.0
    mix: Any = (0.3, 0.6)


_USUAL = {
    "phaser": _Ranges((0.2, 5), (100, 500), (1_000, 5_000), (-0.3, 0.7)),
    "flanger": _Ranges((0.1, 2), (0.3, 2), (3, 10), (-0.8, 0.8)),
    "chorus": _Ranges((0.3, 3), (7, 12), (13, 18)),
    "vibrato": _Ranges((3, 8), (0.2, 0.5), (1, 3), mix=1.0),
    "tremolo": _Ranges((2, 10), (0.05, 0.7), 1.0, mix=1.0),
    "wah": _Ranges((0.5, 4), (250, 500), (1_200, 2_500), mix=(0.7, 1.0)),
}


@with_usual_promotion
def random_pedal(
    key: jax.Array,
    effect: str = "phaser",
    *,
    sample_rate: int = 44_100,
    stages: int | Sequence[int] | None = None,
    shapes: Sequence[str] = ("sine", "triangle"),
    rate_hz: Range = None,
    low: Range = None,
    high: Range = None,
    feedback: Range = None,
    mix: Range = None,
) -> tuple[Pedal, dict[str, Array]]:
    """Draws a pedal at a random phase. It works under `jit` and `vmap`, for one number of stages.

    A range is (least, most), or one number to fix it; None is what is usual for the effect, as
    far as the sample rate can play it. The rate and the sweep's ends are drawn evenly in their
    logs, and the rest evenly.

    Args:
        key: From `jax.random.key`.
        effect: "phaser", "flanger", "chorus", "vibrato", "tremolo" or "wah".
        sample_rate: The model's, in Hz.
        stages: A phaser's: one number, by default 4, or a list of those to draw from.
        shapes: The LFO's, to draw from: "sine", "triangle", "square" or "saw".
        rate_hz: The LFO's rate.
        low, high: The sweep's ends: in Hz for a phaser or a wah, in milliseconds for a delay, and
            as a factor for a tremolo.
        feedback, mix: As the knobs of those names.

    Returns:
        The model, and its labels: those five numbers, "phase" in cycles, "shape" as an index into
        `shapes`, and a phaser's "stages".

    Examples:
        >>> model, labels = random_pedal(jax.random.key(0), "flanger", rate_hz=(0.5, 1), mix=0.5)
        >>> model.effect, 0.5 <= labels["rate_hz"] <= 1, model.mix
        ('flanger', True, 0.5)
    """
    usual = _USUAL[check_choice("effect", effect, list(_USUAL))]
    sample_rate = check_integer("sample_rate", sample_rate, *limits.SAMPLE_RATE_HZ)
    model = registry.model_class(registry.EFFECTS[effect]).typical(effect, sample_rate)
    if not (isinstance(key, jax.Array) and key.shape in ((), (2,))):
        raise PhaserError(f"key is {key!r:.60}. Pass one from jax.random.key; vmap over several.")
    keys, labels = iter(jax.random.split(key, len(usual) + 3)), dict[str, Array]()
    for name, given, default in zip(usual._fields, (rate_hz, low, high, feedback, mix), usual):
        playable = _playable(name, model)
        ends = np.clip(default, *playable).tolist() if given is None else given
        labels[name] = _drawn(next(keys), name, ends, playable)
    names = [shapes] if isinstance(shapes, str) else list(shapes)
    check_integer("The number of shapes", len(names), 1, len(SHAPES))
    waves = [Lfo(1.0, shape=name).at(np.arange(_POINTS) / _POINTS) for name in names]
    labels["phase"] = jax.random.uniform(next(keys), dtype=jnp.float32)
    labels["shape"] = jax.random.randint(next(keys), (), 0, len(names))

    ends = [model.position_of(labels[name]) for name in ("low", "high")]
    height = jnp.asarray(np.array(waves), jnp.float32)[labels["shape"]]
    model = model.with_sweep(model.control_at(ends[0] + (ends[1] - ends[0]) * height))
    fields = {name: labels[name] for name in ("rate_hz", "phase", "feedback", "mix")}
    if count := _stages(next(keys), effect, stages):
        fields["stage_ratios"], labels["stages"] = np.ones(count), count
    model = dataclasses.replace(model, **fields)
    if is_traced(key):
        return model, labels
    return on_host(model), {name: np.asarray(value).item() for name, value in labels.items()}


def _playable(name: str, model: Pedal) -> tuple[float, float]:
    """The values of a label that are played as they are."""
    if name not in ("low", "high"):
        return model.knob_range(name) if name in model.knobs else (0.0, 0.0)
    if model.CONTROL_IS_FREQUENCY:
        return limits.BREAK_HZ, limits.BREAK_FRACTION * model.sample_rate
    return model.sweep_range


def _drawn(key: jax.Array, name: str, given: Any, playable: tuple[float, float]) -> jax.Array:
    ends = list(given) if isinstance(given, Sequence | np.ndarray) else [given, given]
    ends = [check_number(name, end, *playable) for end in ends]
    if len(ends) != 2 or ends[0] > ends[1]:
        raise PhaserError(f"{name} is {given!r:.60}. Give one number, or the least and the most.")
    share = jax.random.uniform(key, dtype=jnp.float32)
    if name in _LOG_SCALED and ends[0] > 0:
        return jnp.minimum(ends[0] * (ends[1] / ends[0]) ** share, ends[1])
    return ends[0] + (ends[1] - ends[0]) * share


def _stages(key: jax.Array, effect: str, stages: Any) -> int | None:
    if effect != "phaser":
        if stages is not None:
            raise PhaserError(f"A {effect} has no stages. Drop them.")
        return None
    given = stages if isinstance(stages, Sequence) else [4 if stages is None else stages]
    counts = [check_integer("stages", count, *limits.STAGES) for count in given]
    if not counts or (counts[1:] and is_traced(key)):
        raise PhaserError(
            "stages sets the model's structure, so under jit or vmap give it one number. Outside "
            "them it may be a list."
        )
    return counts[int(jax.random.randint(key, (), 0, len(counts)))] if counts[1:] else counts[0]
