"""Which of a known model's numbers a fit may move, and on what scale.

A graph's are its parameters, and a pedal's are its leaves. A table moves as a smooth wave that is
added to it, so that its hundreds of points are a few numbers. The LFOs' rates and phases are left
to the lock.
"""

import dataclasses
import re
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from numpy.polynomial import chebyshev

from phaserjax.arrays import Array, held_within, namespace
from phaserjax.errors import PhaserError
from phaserjax.model import filters, stability, waves
from phaserjax.model.controls import field_laws
from phaserjax.model.graph import checking, node
from phaserjax.model.graph.block import Block
from phaserjax.model.graph.node import Leaf, Scale
from phaserjax.model.graph.signal_sources import Lfo
from phaserjax.model.graph.training import LEAST_UNIT
from phaserjax.model.network import FILTERS
from phaserjax.model.parameters import Parameter
from phaserjax.model.pedal import Pedal

# Each number costs one playing of the take at each step. A longer list, such as a cabinet, is held.
MOST_NUMBERS = 200
_CURVE_TERMS = 8
_TIMING = re.compile(r"(.*\.)?(rate_hz|phase|rate_ratios.*|phase_offsets.*)")
# Of a pedal's leaves: those that only repeat another or pick a form, and those that are positive.
_NO_FREEDOM = re.compile(
    r"pots\..*|board\.amounts.*|reference_\w+|.*\.(amount|drive|sensitivity|polarity)"
)
_POSITIVE = re.compile(
    r".*(frequency_hz|damping|_seconds|ratios?|resonance|full_level|hardness|floor_hz|ota)"
    r"|(chain\.\w+|tube)\.gain"
)
_CYCLE = re.compile(r"sweep_\w+|.*\.(offsets|levels)|voices\.\d+\.(delay_ms|level)\.\d+")


class _Freedom(NamedTuple):
    """Leaf number `leaf` moves by `basis` @ its numbers, in its log if its scale says so."""

    name: str
    leaf: int
    scale: Scale
    basis: np.ndarray


class Freedoms:
    """
    Args:
        hold: Patterns of the names that must not move; see `node.matching`.
        with_timing: Whether the LFOs' rates and phases move too, where no lock moves them.
        keeps_levels: Whether a pedal's filters keep their levels, so that they cannot take the
            place of its mix or its gain.

    Attributes:
        size: How many numbers there are. All are 0 at the model that was given.
    """

    def __init__(
        self,
        model: Pedal | Block,
        hold: Sequence[str],
        *,
        with_timing: bool = False,
        keeps_levels: bool = False,
    ) -> None:
        self._start = jax.tree.leaves(model)
        self._levelled = model if keeps_levels and isinstance(model, Pedal) else None
        names = list(field_laws.fields_of(model))
        held = node.matching(names, hold)
        leaves = dict(enumerate(node.leaves_of(model))) if isinstance(model, Block) else {}
        for name in set(hold) & held:
            if _is_timing(leaves.get(names.index(name)), name):
                raise PhaserError(
                    f"{name} cannot be held, for every LFO is locked to the take. Leave it out, "
                    "and set it on the result."
                )
        found = [
            _Freedom(name, i, *own)
            for i, name in enumerate(names)
            if name not in held and (with_timing or not _is_timing(leaves.get(i), name))
            if (own := _freedom(model, leaves.get(i), name, np.asarray(self._start[i])))
        ]
        self._all = found
        self.size = sum(own.basis.shape[-1] for own in self._all)
        if self.size > MOST_NUMBERS:
            raise PhaserError(
                f"This model has {self.size} numbers to fit, and a fit takes {MOST_NUMBERS}. Hold "
                "some, or train it as a phaserjax.nn.Layer."
            )

    def moves(self, name: str) -> bool:
        return any(own.name == name for own in self._all)

    def parameter(self) -> Parameter:
        """With bounds wherever a number moves one value alone. Others are clipped by `moved`."""
        ends = [np.zeros((2, 0))]
        for own in self._all:
            value, (low, high, is_log) = self._start[own.leaf], own.scale
            span = np.full((2, own.basis.shape[-1]), [[-np.inf], [np.inf]])
            if not np.ndim(value):
                with np.errstate(divide="ignore"):
                    bounds = np.array([low, high])
                    room = np.log(bounds.clip(0) / value) if is_log else bounds - value
                span = np.sort(np.r_[room / own.basis.item(), 0])[[0, -1], None]
            ends.append(span)
        lowest, highest = np.concatenate(ends, axis=1)
        return Parameter(np.zeros(self.size), lowest, highest, stiffness=1.0)

    def moved(self, model: Any, vector: Array) -> Any:
        """`model`, whose other leaves stay, with these at `vector`, which may be traced."""
        xp, (leaves, structure) = namespace(vector), jax.tree.flatten(model)
        for own in self._all:
            numbers, vector = vector[: own.basis.shape[-1]], vector[own.basis.shape[-1] :]
            start, (low, high, is_log) = self._start[own.leaf], own.scale
            change = (own.basis * numbers).sum(-1).reshape(np.shape(start))
            value = start * xp.exp(change.clip(-50, 50)) if is_log else start + change
            value = held_within(value, np.minimum(low, start), np.maximum(high, start))
            leaves[own.leaf] = value if xp is not np or np.ndim(value) else float(value)
        model = jax.tree.unflatten(structure, leaves)
        return _at_levels_of(self._levelled, model) if self._levelled else model


def _at_levels_of(start: Pedal, model: Pedal) -> Pedal:
    """A core that is not linear hears the level of `pre`, which so is a freedom of its own."""
    fs, board = start.sample_rate, model.board
    names = ("pre", "wet", "post") if start.kernel(fs).is_linear else ("wet", "post")
    own = {}
    for name in names:
        before, now = (filters.level(getattr(each, name), fs) for each in (start, model))
        own[name] = getattr(model, name).scaled(before / now)
    for number, part in start.board.pedals() if start.board else ():
        board = board and board.with_part(number, _at_levels_of(part, board.parts[number]))
    return dataclasses.replace(model, board=board, **own)


def unfitted(model: Pedal) -> list[str]:
    """What a fit has done without, as patterns to hold: its flat filters, a loop's delay of whole
    samples, and the numbers of its core that are at their defaults."""
    held = []
    for number, part in enumerate(model.parts().values()):
        prefix = f"board.parts.{number - 1}." if number else ""
        if isinstance(part, Pedal):
            own = [name for name in FILTERS if np.ptp(getattr(part, name)[2:]) < 1e-9]
            own += ["loop_delay_samples"] * (part.loop_delay_samples in (0, 1))
            own += _at_their_defaults(part)
            held += [prefix + name for name in own]
    return held


def _at_their_defaults(model: Pedal) -> list[str]:
    """A core's flat filter is not among them, for a slight tilt there moves feedback and mix."""
    numbers = {name: x for name, x in model.core_fields().items() if isinstance(x, float)}
    fields = (field for field in dataclasses.fields(model) if not field.metadata.get("static"))
    return [f.name for f in fields if f.name in numbers and numbers[f.name] == f.default]


def is_positive(name: str) -> bool:
    """Whether a pedal's field is one that moves in its log."""
    return bool(_POSITIVE.fullmatch(name)) or name.rpartition(".")[2] == "sweep_hz"


def is_playable(model: Pedal | Block, sample_rate: int) -> bool:
    if isinstance(model, Pedal):
        pedals = [part for part in model.parts().values() if isinstance(part, Pedal)]
        return not any(stability.instability(part) or part.inconsistency() for part in pedals)
    try:
        checking.check(model, sample_rate)
    except PhaserError:
        return False
    return True


def _is_timing(leaf: Leaf | None, name: str) -> bool:
    """`leaf` is a graph's, or None in a pedal."""
    is_lfo = leaf is None or isinstance(leaf.owner, Lfo)
    return is_lfo and bool(_TIMING.fullmatch(name))


def _freedom(
    model: Any, leaf: Leaf | None, name: str, value: np.ndarray
) -> tuple[Scale, np.ndarray] | None:
    """A leaf's scale and its basis, (values, numbers); None if it cannot move."""
    if leaf is None and (inside := field_laws.BOARD_PART.fullmatch(name)):
        part = model.board.parts[int(inside[1])]
        leaves = node.leaves_of(part) if isinstance(part, Block) else []
        return _freedom(
            part, next((x for x in leaves if x.name == inside[2]), None), inside[2], value
        )
    if leaf is None:
        is_loop = name.startswith(("loop", "feedback"))
        if _NO_FREEDOM.fullmatch(name) or (is_loop and not model.HAS_FEEDBACK):
            return None
        scale = Scale(*field_laws.bounds(model, name), is_positive(name))
        is_cycle, is_curve = bool(_CYCLE.fullmatch(name)), name == "envelope.curve"
        if name == "stage_ratios" and not np.ptp(value):
            return None  # Equal stages are part of the structure.
    else:
        _, _, owner, field = leaf
        scale, is_table = owner.scale(field), field == "table" and checking.is_ours(owner)
        is_cycle, is_curve = is_table and isinstance(owner, Lfo), is_table
    if value.size > MOST_NUMBERS and not (is_cycle or is_curve):
        return None
    if scale.is_log and not np.all(value > 0):
        return None  # Such a part is switched off.
    unit = 1.0 if scale.is_log else max(float(np.abs(value).max()), LEAST_UNIT)
    if is_cycle and value.size > len(waves.ORDERS):
        # The wave's terms are even about its turns, so it starts at the table's lowest point.
        cycles = (np.arange(value.size) - value.argmin()) / value.size
        skew = float(np.clip(cycles[value.argmax()] % 1, *waves.SKEW))
        return scale, unit * waves.Wave(skew, None).basis(cycles).astype(float)
    if is_curve and value.size > _CURVE_TERMS:
        return scale, unit * chebyshev.chebvander(np.linspace(-1, 1, value.size), _CURVE_TERMS - 1)
    return scale, unit * np.eye(value.size)
