"""Which of a known model's numbers a fit may move, and on what scale.

They are its parameters, each on its own `Scale`. A table moves as a smooth wave that is
added to it, so that its hundreds of points are a few numbers. The LFOs' rates and phases are left
to the lock.
"""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from numpy.polynomial import chebyshev

from phaserjax.arrays import Array, held_within, namespace
from phaserjax.errors import PhaserError
from phaserjax.fitting.locking import constraints
from phaserjax.model import checking, filters, modulation, stability, waves
from phaserjax.model.graph import node
from phaserjax.model.graph.block import Block
from phaserjax.model.graph.node import Leaf, Scale
from phaserjax.model.graph.training import LEAST_UNIT
from phaserjax.model.network import FILTERS
from phaserjax.model.parameters import Parameter
from phaserjax.model.pedal import Pedal

# Each number costs one playing of the take at each step. A longer list, such as a cabinet, is held.
MOST_NUMBERS = 200
_CURVE_TERMS, SMOOTH_HARMONICS = 8, 5
_FIRST_HARMONIC = 4  # A usual wave's terms already hold the lower ones.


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
        ranges: Narrower bounds, by full name.
        harmonics: So many of an LFO's table move too, beside the few terms of a usual wave.
        with_timing: Whether the LFOs' rates and phases move too, where no lock moves them.
        keeps_levels: Whether a pedal's filters keep their levels, so that they cannot take the
            place of its mix or its gain.

    Attributes:
        size: How many numbers there are. All are 0 at the model that was given.
    """

    def __init__(
        self,
        model: Block,
        hold: Sequence[str],
        ranges: Mapping[str, tuple[float, float]] | None = None,
        *,
        harmonics: int = 0,
        with_timing: bool = False,
        keeps_levels: bool = False,
    ) -> None:
        self._start = jax.tree.leaves(model)
        self._levelled = model if keeps_levels else None
        names = list(model.parameters())
        held = node.matching(names, hold)
        leaves, timing = node.leaves_of(model), constraints.timing_names(model)
        found = [
            _Freedom(name, i, *own)
            for i, name in enumerate(names)
            if name not in held and (with_timing or name not in timing)
            if (own := _freedom(leaves[i], (ranges or {}).get(name), harmonics))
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
        """Returns what the solver moves, with bounds wherever a number moves one value alone.
        Others are clipped by `moved`."""
        ends = [np.zeros((2, 0))]
        for own in self._all:
            value, (low, high, is_log, *_) = self._start[own.leaf], own.scale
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
            start, (low, high, is_log, *_) = self._start[own.leaf], own.scale
            change = (own.basis * numbers).sum(-1).reshape(np.shape(start))
            value = start * xp.exp(change.clip(-50, 50)) if is_log else start + change
            value = held_within(value, np.minimum(low, start), np.maximum(high, start))
            leaves[own.leaf] = value if xp is not np or np.ndim(value) else float(value)
        model = jax.tree.unflatten(structure, leaves)
        return _at_levels_of(self._levelled, model) if self._levelled else model


def _at_levels_of(start: Block, model: Block) -> Block:
    """A core that is not linear hears the level of `pre`, which so is a freedom of its own."""
    changes: dict[int, dict[str, Any]] = {}
    for old, new in zip(node.find(start, Pedal), node.find(model, Pedal)):
        fs, own = old.sample_rate, changes.setdefault(id(new), {})
        for name in ("pre", "wet", "post") if old.kernel(fs).is_linear else ("wet", "post"):
            before, now = (filters.level(getattr(each, name), fs) for each in (old, new))
            own[name] = getattr(new, name).scaled(before / now)
    return node.with_changes(model, changes)


def unfitted(model: Block) -> list[str]:
    """What a fit of its pedals has done without, as patterns to hold: their flat filters, a loop's
    delay of whole samples, and the numbers of a core that are at their defaults."""
    held = []
    for whole, part in node.walk(model):
        if isinstance(part, Pedal):
            own = [name for name in FILTERS if np.ptp(getattr(part, name)[2:]) < 1e-9]
            own += ["loop_delay_samples"] * (part.loop_delay_samples in (0, 1))
            own += _at_their_defaults(part)
            held += [f"{whole}.{name}" if whole else name for name in own]
    return held


def _at_their_defaults(model: Pedal) -> list[str]:
    """A core's flat filter is not among them, for a slight tilt there moves feedback and mix."""
    numbers = {name: x for name, x in model.core_fields().items() if isinstance(x, float)}
    fields = (field for field in dataclasses.fields(model) if not field.metadata.get("static"))
    return [f.name for f in fields if f.name in numbers and numbers[f.name] == f.default]


def is_playable(model: Block, sample_rate: int) -> bool:
    if any(stability.instability(part) or part.inconsistency() for part in node.find(model, Pedal)):
        return False
    try:
        checking.check(model, sample_rate, warns=False)
    except PhaserError:
        return False
    return True


def _freedom(
    leaf: Leaf, span: tuple[float, float] | None, harmonics: int
) -> tuple[Scale, np.ndarray] | None:
    """Returns a leaf's scale and its basis, (values, numbers); None if it cannot move."""
    scale, value = leaf.scale, np.asarray(leaf.value)
    scale = scale._replace(low=span[0], high=span[1]) if span else scale
    is_cycle, is_curve = scale.role == "cycle", scale.role == "curve"
    if scale.role == "fixed" or (leaf.field == "stage_ratios" and not np.ptp(value)):
        return None  # Equal stages are part of the structure.
    if scale.role == "smooth cycle":
        terms = modulation.harmonics(np.arange(value.size) / value.size, SMOOTH_HARMONICS)
        unit = 1.0 if scale.is_log else float(np.abs(value).max())
        return scale, unit * np.c_[np.ones(value.size), terms]
    if value.size > MOST_NUMBERS and not (is_cycle or is_curve):
        return None
    if scale.is_log and not np.all(value > 0):
        return None  # Such a part is switched off.
    unit = 1.0 if scale.is_log else max(float(np.abs(value).max()), LEAST_UNIT)
    if is_cycle and value.size > len(waves.ORDERS):
        # The wave's terms are even about its turns, so it starts at the table's lowest point.
        cycles = (np.arange(value.size) - value.argmin()) / value.size
        skew = float(np.clip(cycles[value.argmax()] % 1, *waves.SKEW))
        orders = np.arange(_FIRST_HARMONIC, 1 + harmonics)
        angles, usual = 2 * np.pi * cycles[:, None] * orders, waves.Wave(skew, None).basis(cycles)
        return scale, unit * np.c_[usual, np.cos(angles) / orders, np.sin(angles) / orders]
    if is_curve and value.size > _CURVE_TERMS:
        return scale, unit * chebyshev.chebvander(np.linspace(-1, 1, value.size), _CURVE_TERMS - 1)
    return scale, unit * np.eye(value.size)
