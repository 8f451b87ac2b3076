"""Refuses a graph that is too large, has a number out of range, or is unstable."""

from collections.abc import Iterator

import jax
import numpy as np

from phaserjax import limits
from phaserjax.arrays import as_numpy, is_traced, on_host
from phaserjax.errors import PhaserError
from phaserjax.model import bank
from phaserjax.model.graph import block, node, signal_sources
from phaserjax.model.graph.block import Block
from phaserjax.model.graph.joins import Feedback, Join, Oversampled, Unit
from phaserjax.model.graph.node import Leaf, Node
from phaserjax.model.graph.signal_sources import Curve, Envelope, Lfo, Source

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


def is_ours(part: Node) -> bool:
    return type(part).__module__.startswith(f"{__package__}.")


def check(graph: Block, sample_rate: int) -> None:
    """Raises with the reason. Traced numbers cannot be looked at, so then only the structure is."""
    node.check_size(graph)
    for name, part in node.walk(graph):
        _check_fields(name, part)
    owners = [id(e) for unit in node.find(Unit(graph), Unit) for e in unit.envelopes()]
    if len(owners) > len(set(owners)):
        raise PhaserError("One Envelope is in two Units, and follows one input. Give each its own.")
    for leaf in node.leaves_of(graph):
        _check_leaf(leaf)
    if not is_traced(graph):
        for still in _settings(on_host(graph)):
            _check_still(still, "", sample_rate)


def _check_fields(name: str, part: Node) -> None:
    """Only a join holds blocks, and a source moves only a block's single numbers."""
    for field in node.parameter_fields(type(part)) if is_ours(part) else ():
        if getattr(part, field) is None and field != "table":
            raise PhaserError(f"{_called(name, part)} has None as its {field}. Give it a number.")
    for label, child in node.children(part) if is_ours(part) else ():
        is_fixed = isinstance(part, Lfo | Envelope | Curve) or label in LISTS
        if is_fixed or isinstance(child, Block) != isinstance(part, Join):
            raise PhaserError(
                f"{_called(name, part)} has a {type(child).__name__} as its {label}. "
                "Give it numbers."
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
        low, high, _ = leaf.owner.scale(leaf.field)
        if not (np.isfinite(values) & (values >= low) & (values <= high)).all():
            bounds = [
                f"{word} {x:g}" for word, x in (("from", low), ("up to", high)) if np.isfinite(x)
            ]
            shown = f"is {values:g}" if not values.ndim else "is out of range"
            raise PhaserError(f"{leaf.name} {shown}; use {' '.join(['a finite number', *bounds])}.")


def _settings(graph: Block) -> Iterator[Block]:
    """The graph held still along its sources' paths."""
    count = _PHASES if node.find(graph, Source) else 1
    for i in range(count):
        with np.errstate(all="ignore"):
            yield signal_sources.held_still(graph, np.float64(i / count), i / max(count - 1, 1))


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
    gains = loop.forward.transfer(hz, sample_rate) * loop.back.transfer(hz, sample_rate)
    if (peak := float(np.max(np.abs(gains)))) < 1:
        return
    is_long = any(part.HAS_LONG_MEMORY for part in node.find(loop, Block))
    if (
        is_long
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
