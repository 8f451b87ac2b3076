"""Refuses a model that is too large, has a number out of range, or is unstable."""

import itertools
import warnings
import weakref
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np

from phaserjax import limits
from phaserjax.arrays import as_numpy, is_traced, on_host
from phaserjax.errors import PhaserError, PhaserWarning
from phaserjax.model import bank, stability
from phaserjax.model.board import Board
from phaserjax.model.controls import knobs
from phaserjax.model.graph import block, node, signals, stereo
from phaserjax.model.graph.block import Block
from phaserjax.model.graph.joins import Feedback, Join, Oversampled, Unit
from phaserjax.model.graph.node import Leaf, Node
from phaserjax.model.graph.ring_blocks import Delay, Fir
from phaserjax.model.graph.signal_sources import Envelope, Knob
from phaserjax.model.graph.signals import Source
from phaserjax.model.graph.space_blocks import Echo
from phaserjax.model.graph.stereo import PairFeedback
from phaserjax.model.pedal import Pedal

# The fields of our own nodes that are lists, with their least and greatest lengths.
LISTS = {
    "table": (2, limits.SWEEP_LENGTH[1]),
    "taps": (1, limits.FIR_TAPS),
    "values": (2, 2**31),
    "weights": (1, bank.SIZE),
}
# A loop is checked with its sources held at so many phases, and at so many frequencies.
_PHASES, _FREQUENCIES, _LOWEST_HZ = 16, 256, 1.0
_ROUNDING = 1e-5  # A pole is taken to be on the unit circle if it is this near.
# The rates at which a model has been found stable. Finding that takes as long as playing a minute.
_STABLE_AT: weakref.WeakKeyDictionary[Block, set[int]] = weakref.WeakKeyDictionary()


def is_ours(part: Node) -> bool:
    return type(part).__module__.startswith("phaserjax.") or isinstance(part, Pedal)


def playable(model: Block, sample_rate: int, earlier: Block | None = None) -> Any:
    """The model as the host plays it, or an error. One that differs from an `earlier` one only by
    its knobs needs no new look at its graph."""
    if earlier is None or not _is_turned(model, earlier):
        check(model, sample_rate)
    else:
        check_pedals(model)
    return stability.playable(model)


def check(model: Block, sample_rate: int, *, warns: bool = True) -> None:
    """Raises with the reason. Traced numbers cannot be looked at, so then only the structure is."""
    node.check_size(model)
    check_pedals(model)
    if isinstance(model, Pedal):
        return
    for name, part in node.walk(model):
        _check_fields(name, part)
    units = node.find(Unit(model), Unit)
    owners = [id(own) for unit in units for own in node.find(unit.body, Envelope, outside=Unit)]
    if len(owners) > len(set(owners)):
        raise PhaserError("One Envelope is in two Units, and follows one input. Give each its own.")
    for leaf in node.leaves_of(model):
        if not (isinstance(leaf.owner, Pedal) or leaf.field.startswith("pots.")):
            _check_leaf(leaf)
    if not is_traced(model):
        if sample_rate not in _STABLE_AT.get(model, ()):
            _check_stability(on_host(model), sample_rate)
            _STABLE_AT.setdefault(model, set()).add(sample_rate)
        if warns:
            _warn_of_lines(on_host(model))


def warn_of_knobs(model: Block, sample_rate: int) -> None:
    """Warns of any `Knob` at one of whose ends a loop is unstable, for a player may turn it
    there."""
    loops = node.find(model, Feedback)
    for knob in {id(own): own for loop in loops for own in node.find(loop, Knob)}.values():
        for end in knob.span():
            try:
                _check_stability(node.with_changes(model, {id(knob): {"value": end}}), sample_rate)
            except PhaserError as error:
                message = f"With the knob {knob.name} at {end:g}: {error} Narrow the knob's range."
                warnings.warn(message, PhaserWarning, stacklevel=3)


def _is_turned(model: Block, earlier: Block) -> bool:
    """Whether each number that no knob sets is the very one that the earlier model has."""

    def unturned(own: Block) -> list:
        parts = [part for part in node.find(own) if not isinstance(part, Pedal | Board | Knob)]
        fields = [x for part in parts for k, x in vars(part).items() if k not in part.own_knobs()]
        return [x for x in fields if not isinstance(x, Node | tuple)]

    ours, theirs = unturned(model), unturned(earlier)
    return len(ours) == len(theirs) and all(a is b for a, b in zip(ours, theirs))


def check_pedals(model: Block) -> None:
    """The quick part of `check`."""
    names = "rate_hz", "phase", "gain", "mix", "feedback"
    for pedal, name in itertools.product(node.find(model, Pedal), names):
        if not knobs.is_single(value := getattr(pedal, name)):
            raise PhaserError(
                f"The model's {name} is an array. Pass a curve over time to render as a knob, "
                "and use vmap for a batch of models."
            )
        if isinstance(value, Node):
            raise PhaserError(
                f"A pedal's {name} takes a number. Give its knob a curve, or edit its graph()."
            )


def _check_fields(name: str, part: Node) -> None:
    """Only a join holds blocks, and a source moves only single numbers."""
    for field in part.LEAF_FIELDS if is_ours(part) and not part.IS_CLOSED else ():
        if getattr(part, field) is None and field not in ("table", "pots"):
            raise PhaserError(f"{_called(name, part)} has None as its {field}. Give it a number.")
    for label, child in node.children(part) if is_ours(part) else ():
        is_fixed = isinstance(part, Knob) or label in LISTS
        if is_fixed or isinstance(child, Block) != isinstance(part, Join):
            raise PhaserError(
                f"{_called(name, part)} has a {type(child).__name__} as its {label}. "
                "Give it numbers."
            )


def _warn_of_lines(model: Block) -> None:
    for part in node.find(model, Delay):
        if part.longest_ms < part.top_ms() < np.inf:
            warnings.warn(
                f"A Delay may be swept to {part.top_ms():.4g} ms, and its line stops "
                f"at {part.longest_ms:g}. Raise its longest_ms, or clip the sweep.",
                PhaserWarning,
                stacklevel=5,
            )


def _check_leaf(leaf: Leaf) -> None:
    values = leaf.value if is_traced(leaf.value) else as_numpy(leaf.value)
    if values.dtype.kind not in "iuf":
        raise PhaserError(
            f"{leaf.name} is {leaf.value!r:.60}. Give it a number or a source, or declare the "
            "field with blocks.static."
        )
    lengths = LISTS.get(leaf.field)
    if is_ours(leaf.owner) and not lengths and values.ndim:
        raise PhaserError(f"{leaf.name} is an array. For a path over time, use blocks.Curve.")
    is_list = lengths and values.ndim == 1 and lengths[0] <= len(values) <= lengths[1]
    if is_ours(leaf.owner) and lengths and not is_list:
        raise PhaserError(
            f"{leaf.name} has shape {values.shape}; use a list of {lengths[0]} to {lengths[1]} "
            "numbers."
        )
    if not is_traced(values):
        low, high = leaf.scale[:2]
        if not (np.isfinite(values) & (values >= low) & (values <= high)).all():
            bounds = [
                f"{word} {x:g}" for word, x in (("from", low), ("up to", high)) if np.isfinite(x)
            ]
            shown = f"is {values:g}" if not values.ndim else "is out of range"
            raise PhaserError(f"{leaf.name} {shown}; use {' '.join(['a finite number', *bounds])}.")


def _check_stability(model: Block, sample_rate: int) -> None:
    """A board's pedals, echoes and rooms are stable by their bounds."""
    parts = node.find(model)
    if all(isinstance(part, Pedal | Board | Echo | Fir) for part in parts):
        return
    for side in range(1 + model.is_stereo):
        for still in _settings(block.wired(model, sample_rate, side)):
            with jax.core.eval_context():  # A caller's `jit` may be tracing the audio.
                _check_still(still, "", sample_rate)


def _settings(graph: Block) -> Iterator[Block]:
    """A wired graph held still along its sources' paths."""
    count = _PHASES if node.find(graph, Source) else 1
    for i in range(count):
        with np.errstate(all="ignore"):
            yield signals.held_still(graph, np.float64(i / count), i / max(count - 1, 1))


def _check_still(part: Block, name: str, sample_rate: int) -> None:
    inner_rate = 2 * sample_rate if isinstance(part, Oversampled) else sample_rate
    for label, child in node.children(part):
        if isinstance(child, Block):
            _check_still(child, ".".join(filter(None, (name, label))), inner_rate)
    if not isinstance(part, Join) and not all(np.isfinite(x).all() for x in jax.tree.leaves(part)):
        raise PhaserError(f"A source takes {_called(name, part)} to infinity. Clip that source.")
    if isinstance(part, Feedback):
        _check_loop(part, name, sample_rate)
    elif not (is_ours(part) or part.HAS_LONG_MEMORY) and (radius := _radius(part, sample_rate)) > 1:
        raise PhaserError(
            f"{_called(name, part)} is unstable: its state grows {radius:.4g} times in a sample. "
            "Check its step and its parameters."
        )


def _check_loop(loop: Feedback, name: str, sample_rate: int) -> None:
    """A loop whose gain is under 1 at every frequency is stable, and others may be."""
    hz = np.r_[0, np.geomspace(_LOWEST_HZ, sample_rate / 2, _FREQUENCIES)]
    if is_pair := isinstance(loop, PairFeedback):
        forward, back = (
            stereo.transfers(own, hz, sample_rate) for own in (loop.forward, loop.back)
        )
        gains = np.linalg.eigvals(forward @ back)
    else:
        gains = loop.forward.transfer(hz, sample_rate) * loop.back.transfer(hz, sample_rate)
    if (peak := float(np.max(np.abs(gains)))) < 1:
        return
    is_long = any(part.HAS_LONG_MEMORY for part in node.find(loop, Block))
    if (
        is_long
        or is_pair
        or _radius(loop, sample_rate) > 1 - 2 * _ROUNDING
        or _is_unsolvable(loop, sample_rate)
    ):
        raise PhaserError(
            f"{_called(name, loop)} is unstable: the gain round it reaches {peak:.3g}. Keep that "
            "under 1."
        )


def _is_unsolvable(loop: Feedback, sample_rate: int) -> bool:
    """Whether one trip round it within a sample already returns as much as went in."""
    ahead, back = (
        block.state_space(part, sample_rate)[-1, -1] for part in (loop.forward, loop.back)
    )
    return bool(ahead * back >= 1)


def _radius(part: Block, sample_rate: int) -> float:
    """The size of its largest pole."""
    try:
        matrix = np.asarray(block.state_space(part, sample_rate), float)[:-1, :-1]
    except jax.errors.JAXTypeError as error:
        raise PhaserError(
            f"The step of {type(part).__name__} reads a number that JAX is tracing, as a Python if "
            "or a NumPy function does. Use jnp.where and jax.numpy, or declare that field with "
            "blocks.static."
        ) from error
    if not np.isfinite(matrix).all():
        return np.inf
    return float(np.abs(np.linalg.eigvals(matrix)).max(initial=0)) - _ROUNDING


def _called(name: str, part: Node) -> str:
    return f"The {type(part).__name__}" + (f" at {name}" if name else "")
