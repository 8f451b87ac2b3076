"""Builds the graph that one channel of a program plays, from a model and its traced controls."""

import itertools
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from phaserjax.arrays import Array
from phaserjax.exports.plugin import live_blocks
from phaserjax.model import checking, setting
from phaserjax.model.console import Control
from phaserjax.model.controls import field_laws, pots
from phaserjax.model.graph import node, stereo, wiring
from phaserjax.model.graph.basic_blocks import Gain
from phaserjax.model.graph.block import Block
from phaserjax.model.graph.joins import Faded, Parallel, Series
from phaserjax.model.graph.ring_blocks import Fir
from phaserjax.model.graph.signals import Phase
from phaserjax.model.graph.wiring import Rates, Wirer, Wiring


class _Change(NamedTuple):
    """Taps that a pot adds to a `Fir`, and how much of them."""

    taps: np.ndarray
    weight: Array


class Host(NamedTuple):
    """What a program is told. `side` is 0 in the left channel and 1 in the right."""

    sample_rate: Any
    highest_rate: int
    bpm: Array
    side: Array


def graph_of(
    model: Block, controls: Sequence[Control], values: Sequence[Array], host: Host
) -> Block:
    """Builds the graph from the input to the output, with the bypass. Each `Phase` in it has a
    number of its own."""
    settings = {control.name: value for control, value in zip(controls, values)}
    model, changes = _with_pots(model, settings, host)
    model = setting.turned(model, controls, settings, host.bpm, host.side)
    own = Wiring(
        Rates(host.sample_rate, host.sample_rate, host.highest_rate), host.side, resamples=False
    )
    wirer = Wirer(model, own, wiring.idle_parts(model), setting.feet(model, controls, settings))
    numbers = itertools.count()

    def change(_: Any, part: Any) -> Any:
        if isinstance(part, Phase):
            return node.with_fields(part, number=next(numbers))
        if not isinstance(part, Fir):
            return part
        added = [
            Series(_convolver(taps, part.sample_rate), Gain(weight))
            for taps, weight in changes.get(id(part.taps), [])
        ]
        return Parallel(_convolver(part.taps, part.sample_rate), *added)

    body = node.rebuilt(stereo.one_channel(model, wirer, host.side), change)
    body = Series(body, Gain(10 ** (settings["level_db"] / 20)))
    return Series(live_blocks.Guard(), Faded(body, 1 - settings["bypass"]))


def depends_on_its_rate(model: Block) -> bool:
    """Whether a user's block in it prepares itself for one sample rate, or sizes its state so."""
    for part in node.find(model, Block):
        if not checking.is_ours(part):
            low, high = (jax.tree.leaves(part.rest(rate)) for rate in (44_100, 96_000))
            is_same = len(low) == len(high) and all(map(np.array_equal, low, high))
            if not is_same or type(part).at_rate is not Block.at_rate:
                return True
    return False


def _with_pots(
    model: Block, settings: Mapping[str, Array], host: Host
) -> tuple[Block, dict[int, list[_Change]]]:
    """Returns the model with its pots turned. Taps cannot change while they play, so they stay as
    they are, and the terms that laws would add to them are given by the `id` of their array."""
    turned, changes = setting.with_pots(model, settings, host.bpm), dict[int, list[_Change]]()
    for old, new in zip(node.find(model), node.find(turned)):
        if not (checking.is_ours(old) and field_laws.are_used(vars(old).get("pots"))):
            continue
        for quantity, powers, _ in old.pots.forms:
            if quantity.endswith("taps"):
                before, after = (
                    pots.terms(own.dials, powers, own.setting) for own in (old.pots, new.pots)
                )
                terms = zip(powers, old.pots.coefficients[quantity], before, after)
                taps = old.parameters()[quantity.removeprefix(field_laws.PREFIX)]
                changes[id(taps)] = [_Change(row, b - a) for term, row, a, b in terms if any(term)]
    pairs = zip(jax.tree.leaves(model), jax.tree.leaves(turned))
    leaves = [old if id(old) in changes else new for old, new in pairs]
    return jax.tree.unflatten(jax.tree.structure(turned), leaves), changes


def _convolver(taps: np.ndarray, sample_rate: int | None) -> Block:
    return live_blocks.Convolver(
        0.0, live_blocks.Taps(np.asarray(taps, np.float32).tobytes(), sample_rate)
    )
