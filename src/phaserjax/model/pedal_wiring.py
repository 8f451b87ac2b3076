"""Wires a pedal: its sources, its circuit, and its chain as a series round that.

It takes any `Pedal`, and is below that class so that the class can call it.
"""

from typing import Any

import numpy as np

from phaserjax.model import circuit
from phaserjax.model.graph import joins, node, pedal_graph, wiring
from phaserjax.model.graph.basic_blocks import Gain
from phaserjax.model.graph.block import Block
from phaserjax.model.graph.joins import Faded
from phaserjax.model.graph.ring_blocks import Fir
from phaserjax.model.graph.signals import Elapsed, Level, Phase, Shaped
from phaserjax.model.graph.wiring import Wiring
from phaserjax.model.network import Network
from phaserjax.model.network_block import ChainDrive, PedalCircuit


def wired(model: Any, net: Network, own: Wiring) -> Block:
    """A drive before it is outside the scope of its envelope, which so follows the driven audio."""
    phases = [Phase(hz, phase % 1, n) for (hz, phase), n in zip(model.own_lfos(), own.lfos)]
    playing, kernel = own.rates.playing, model.kernel(own.rates.highest)
    constants = model.constants(playing)
    numbers = circuit.circuit(kernel, net, constants, model.core_peak(), model.sample_rate, playing)
    has_feedback = model.HAS_FEEDBACK and "feedback" not in own.idle
    core = PedalCircuit(
        kernel=kernel,
        numbers=numbers.without(own.idle),
        positions=_positions(model, _as_read(model, phases, own.idle)),
        foot=own.foot,
        has_feedback=has_feedback,
    )
    if not (chain := model.chain):
        return joins.scoped(core)
    tremolo = cabinet = None
    if chain.tremolo:
        tremolo = Faded(Gain(Shaped(phases[-1], table=chain.tremolo.levels)), chain.tremolo.amount)
    if chain.cabinet:
        fir = node.with_fields(Fir(np.ones(1), model.sample_rate), taps=chain.cabinet.taps)
        cabinet = Faded(wiring.again(fir, own), chain.cabinet.amount)
    return pedal_graph.in_series(
        drive_before=chain.drive_before and ChainDrive.of(chain.drive_before),
        pedal=joins.scoped(core),
        tremolo=tremolo,
        drive_after=chain.drive_after and ChainDrive.of(chain.drive_after),
        cabinet=cabinet,
    )


def _as_read(model: Any, phases: list[Phase], idle: frozenset) -> list[Any]:
    """`Modulation.phases_at`, as sources."""
    own: list[Any] = list(phases)
    for size, rate_hz, phase in model.drift.sines() if model.drift and "drift" not in idle else ():
        own[0] = own[0] + Shaped(Elapsed(1.0) * rate_hz + phase, -size, size)
    read = list(own)
    for i, pull in enumerate((model.pull, model.second_pull)):
        if pull:
            ahead, skew, dwell = (Shaped(own[1 - i], table=table) for table in pull.tables())
            cosine, sine = (Shaped(own[i] + x, -1.0, 1.0) for x in (0.5, 0.25))
            read[i] = own[i] + ahead + skew * cosine + dwell * sine
    return read


def _positions(model: Any, phases: list[Any]) -> tuple:
    """`Modulation.positions`, as sources."""
    moving = model.modulation()
    terms: list[list] = [[] for _ in range(1 + max(moving.routes))]
    for i, (table, route) in enumerate(zip(moving.tables, moving.routes)):
        is_still = np.shape(table)[-1] == 1 or not model.has_lfo
        terms[route].append(table[0] if is_still else Shaped(phases[moving.reader(i)], table=table))
    if envelope := model.envelope:
        terms[0].append(Shaped(Level.of(envelope), table=envelope.curve, shape="ramp"))
    return tuple(map(pedal_graph.total, terms))
