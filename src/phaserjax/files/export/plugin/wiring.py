"""Builds the graph that one channel of a program plays, from a model and its traced controls."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from phaserjax.arrays import Array
from phaserjax.engines import patch, samples
from phaserjax.files.export.plugin import live_blocks, panel
from phaserjax.files.export.plugin.live_blocks import Driven, Faded, Network, Phase
from phaserjax.files.export.plugin.panel import Control
from phaserjax.model import pedal
from phaserjax.model.controls import field_laws, pots
from phaserjax.model.graph import checking, node, pedal_graph
from phaserjax.model.graph.basic_blocks import Gain
from phaserjax.model.graph.block import Block
from phaserjax.model.graph.joins import Parallel, Series, Unit
from phaserjax.model.graph.ring_blocks import Delay, Fir
from phaserjax.model.graph.signal_sources import Lfo
from phaserjax.model.graph.space_blocks import Room
from phaserjax.model.modulation import Follower
from phaserjax.model.pedal import Pedal

_CABINET_TAPS = "chain.cabinet.taps"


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
    model: Pedal | Block, controls: Sequence[Control], values: Sequence[Array], host: Host
) -> Block:
    """From the input to the output, with the bypass."""

    def settings(part: str) -> dict[str, Array]:
        return {own.knob: value for own, value in zip(controls, values) if own.part == part}

    whole, gain = settings(""), 1.0
    if isinstance(model, Block):
        parts = [_for_any_rate(_with_rates(model, whole, host.bpm), host)]
    else:
        names = list(model.parts())
        model, changes = _with_pots(model, settings(names[0]), host)
        parts = []
        for place, (name, part) in enumerate(model.parts().items()):
            prefix = f"board.parts.{place - 1}." if place else ""
            own = [changes.get(prefix + field, []) for field in ("taps", _CABINET_TAPS)]
            if place and isinstance(part, Pedal):
                part, later = _with_pots(part, settings(name), host)
                own.append(later.get(_CABINET_TAPS, []))
            parts.append(_part(part, settings(name), [x for each in own for x in each], host))
        gain = model.board.gain if model.board else gain
    body = Unit(Series(*parts, Gain(gain * 10 ** (whole["level_db"] / 20))))
    return Series(live_blocks.Guard(), Faded(body, 1 - whole["bypass"]))


def depends_on_its_rate(model: Pedal | Block) -> bool:
    """Whether a user's block in it prepares itself for one sample rate, or sizes its state so."""
    for part in node.find(model, Block) if isinstance(model, Block) else ():
        if not checking.is_ours(part):
            low, high = (jax.tree.leaves(part.rest(rate)) for rate in (44_100, 96_000))
            is_same = len(low) == len(high) and all(map(np.array_equal, low, high))
            if not is_same or type(part).at_rate is not Block.at_rate:
                return True
    return False


def _with_pots(
    model: Pedal, settings: Mapping[str, Array], host: Host
) -> tuple[Pedal, dict[str, list[_Change]]]:
    """Its own pots turned. Taps cannot change while they play, so they stay as they are, and the
    terms that a law would add to them are given by their field's name."""
    turned, changes = model.with_knobs(**panel.pot_knobs(model, settings, host.bpm)), {}
    if not (model.pots and turned.pots and field_laws.are_used(model.pots)):
        return turned, {}
    for quantity, powers, _ in model.pots.forms:
        if quantity.endswith("taps"):
            old, new = (
                pots.terms(own.dials, powers, own.setting) for own in (model.pots, turned.pots)
            )
            terms = zip(powers, model.pots.coefficients[quantity], old, new)
            name = quantity.removeprefix(field_laws.PREFIX)
            changes[name] = [_Change(row, b - a) for term, row, a, b in terms if any(term)]
    fields = field_laws.fields_of(model)
    return field_laws.with_fields(turned, {name: fields[name] for name in changes}), changes


def _with_changes(fir: Fir, changes: Sequence[_Change], host: Host) -> Block:
    added = (Series(Fir(own.taps, fir.sample_rate), Gain(own.weight)) for own in changes)
    return _for_any_rate(Parallel(fir, *added), host)


def _part(model: Any, settings: dict[str, Array], changes: Sequence[_Change], host: Host) -> Block:
    """`changes` are to a room, or to a pedal's cabinet."""
    amount, model = settings.get(panel.AMOUNT, 1.0), panel.turned(model, settings, host.bpm)
    if isinstance(model, Room):
        return Faded(_with_changes(model, changes, host), amount)
    if isinstance(model, Block):
        return Faded(_for_any_rate(model, host), amount)
    ahead = dataclasses.replace(
        model, phase=model.phase + settings.get("stereo_phase", 0.0), stereo_phase=0.0
    )
    left, right = (_network(own, settings, host) for own in (model, ahead.for_channel(1)))
    network = jax.tree.map(lambda a, b: a if a is b else jnp.where(host.side, b, a), left, right)
    return Faded(_in_chain(network, model, changes, host), amount)


def _network(model: Pedal, settings: Mapping[str, Array], host: Host) -> Network:
    kernel, moving = model.kernel(host.highest_rate), model.modulation()
    circuit = samples.circuit(
        kernel,
        pedal.network_of(model),
        model.constants(host.sample_rate),
        model.core_peak(),
        model.sample_rate,
        host.sample_rate,
    )
    terms = [*moving.tables, *([] if moving.curve is None else [moving.curve])]
    heel, toe = (sum(map(end, terms)) for end in (jnp.min, jnp.max))
    return Network(
        circuit.without(patch.idle_parts(model)),
        tuple(Phase(hz, phase=phase) for hz, phase in zip(moving.rates_hz, moving.phases)),
        tuple(moving.tables),
        moving.curve,
        Follower.of(model.envelope, host.sample_rate) if model.envelope else None,
        settings.get("manual", 0.0),
        heel + settings["position"] * (toe - heel) if "position" in settings else 0.0,
        kernel,
        moving.routes,
        moving.readers,
    )


def _in_chain(network: Network, model: Pedal, changes: Sequence[_Change], host: Host) -> Block:
    if not (chain := model.chain):
        return network
    tremolo = cabinet = None
    if own := chain.tremolo:
        levels = Lfo(own.rate_hz, phase=own.phase, table=own.levels)
        tremolo = Faded(Gain(levels), own.amount)
    if chain.cabinet:
        fir = _with_changes(Fir(chain.cabinet.taps, model.sample_rate), changes, host)
        cabinet = Faded(fir, chain.cabinet.amount)
    return pedal_graph.in_series(
        before=chain.drive_before and Driven(chain.drive_before),
        pedal=network,
        tremolo=tremolo,
        after=chain.drive_after and Driven(chain.drive_after),
        cabinet=cabinet,
    )


def _with_rates(graph: Block, settings: Mapping[str, Array], bpm: Array) -> Block:
    """The tempo sets its first LFO."""
    lfos = node.find(graph, Lfo)
    rates = [settings[f"rate{i + 1}_hz"] for i in range(len(lfos))]
    rates[:1] = [panel.synced(rate, settings["sync"], bpm) for rate in rates[:1]]
    by_id = dict(zip(map(id, lfos), rates))

    def change(old: Any, copy: Any) -> Any:
        return node.with_fields(copy, rate_hz=by_id[id(old)]) if id(old) in by_id else copy

    return node.rebuilt(graph, change)


def _for_any_rate(graph: Block, host: Host) -> Block:
    """With each block's `at_rate` done, and no ring whose size needs the sample rate."""

    def change(_: Any, part: Any) -> Any:
        if type(part) in (Fir, Room):
            taps = live_blocks.Taps(np.asarray(part.taps, np.float32).tobytes(), part.sample_rate)
            convolver = live_blocks.Convolver(0.0, taps)
            return Parallel(Gain(1.0), convolver) if isinstance(part, Room) else convolver
        if type(part) is Delay:
            return live_blocks.Line(part.delay_ms, part.longest_ms, host.highest_rate)
        if isinstance(part, Block) and (ready := part.at_rate(host.sample_rate)) is not part:
            return ready if type(ready) is type(part) else _for_any_rate(ready, host)
        return part

    return node.rebuilt(graph, change)
