"""Puts takes that were fitted alone on one circuit, in the quantities of `controls.pots`.

Each single fit shares gain and tone out among its filters in its own way, so their parameters
cannot be compared. One take's filters therefore stand for all, and the others keep their levels.
"""

import dataclasses
from collections.abc import Collection
from typing import NamedTuple

import numpy as np

from phaserjax import registry
from phaserjax.fitting.refine.estimate import Estimate
from phaserjax.fitting.refine.problem import Problem
from phaserjax.fitting.sources.envelope import POINTS, EnvelopeSource
from phaserjax.fitting.sources.lfo import LfoSource
from phaserjax.fitting.sources.source import FitSource
from phaserjax.fitting.take.clock import Take
from phaserjax.model import filters, modulation, network, pedal, waves
from phaserjax.model.controls import pots
from phaserjax.model.parameters import GAINS, NetworkParams, Parameter
from phaserjax.model.pedal import Pedal

Quantities = dict[str, np.ndarray]
# What belongs to a take and not to the pedal: its clock, and these parameters of each LFO.
_TIMING = ("phase", "cycles", "wander")
_MIDBAND_HZ = np.geomspace(100, 3_000, 32)
_CYCLE = np.arange(256) / 256
_FAINT = 0.01  # The start of a second LFO that a take lacks, and of a loop that all lack.


class Single(NamedTuple):
    """One take, as repaired, and its fit alone."""

    take: Take
    model: Pedal
    estimate: Estimate
    esr: float


class SweepSplit(NamedTuple):
    """How a sweep is split into a centre and a width. The pots may move either of several splits.

    Attributes:
        anchor: The centre is the bottom of the sweep at −1, its middle at 0, and its top at 1.
        is_relative: Whether the width is a multiple of the centre.
    """

    anchor: int = 0
    is_relative: bool = False

    def wave(self, higher_terms: np.ndarray) -> np.ndarray:
        """The shape of a wave whose first-order term is 1, and which is 0 at the anchor."""
        shape, degrees = np.r_[0.0, 1.0, higher_terms], np.arange(1 + waves.DEGREE)
        top, bottom = (shape[degrees] @ end**degrees for end in (1.0, -1.0))
        shape[0] = -((top + bottom) + self.anchor * (top - bottom)) / 2
        return shape


class Member:
    """One take on the shared circuit.

    Args:
        needless: The options that every take did without when it was fitted alone.

    Attributes:
        problem: Its own least squares.
        private: The places in that problem's vector that are the take's alone.
        moving: Which of that vector's numbers the joint fit needs derivatives by.
    """

    def __init__(self, single: Single, reference: Single, needless: Collection[str]) -> None:
        self.single, fs = single, single.take.sample_rate
        self._core = registry.fitter_class(reference.model.CORE).of(reference.model)
        self._blank = self._core.bare_pedal(fs)
        self.gain = float(reference.model.gain)
        self._network, self._levels = _shared_network(single.model, reference.model)
        sources = _shared_sources(single, reference, self._blank)
        start = Estimate(self._core, self._network, sources, self.gain, single.estimate.clock)
        self.problem = Problem(single.take, (0, len(single.take.dry)), start)
        self._lfos = [str(i) for i, source in enumerate(sources) if isinstance(source, LfoSource)]

        index, free = self.problem.layout.index, self.problem.layout.free
        self.moving = free.copy()
        self.moving[index["network"]["dry"]] = True
        for option in start.options(fs):
            if option.name in needless and option.group in ("network", "core"):
                free[index[option.group][option.parameter][option.index]] = False
        held = single.estimate.held
        own = [index["clock"]["latency"], *([] if "drift" in held else [index["clock"]["slip"]])]
        own += [index[group][name] for group in self._lfos for name in _TIMING]
        places = np.concatenate(list(map(np.ravel, own)))
        self.private = places[free[places]]
        # The parameters that are quantities as they stand, by the quantities' names.
        self._direct = dict(index["network"])
        self._direct |= {self._core.KNOBS.get(k, f"core.{k}"): v for k, v in index["core"].items()}
        for i in map(str, range(len(sources))):
            prefix = f"lfo{i}." if i in self._lfos else ""
            self._direct |= {
                prefix + k: v for k, v in index[i].items() if k not in (*_TIMING, "shape")
            }

    def parameter(self, name: str) -> Parameter:
        """A quantity's bounds and prior, where the take's own problem has them."""
        if name.startswith("wave"):
            return Parameter(0.0, stiffness=waves.ORDERS[2:])
        if name not in self._direct:
            return Parameter(0.0)
        return self.problem.layout.parameter(self._direct[name])

    def first_quantities(self) -> Quantities:
        vector = self.problem.layout.start
        found = {name: np.atleast_1d(vector[place]) for name, place in self._direct.items()}
        found |= {name: np.array([value]) for name, value in self._levels.items()}
        for number, group in enumerate(self._lfos, 1):
            shape = vector[self.problem.layout.index[group]["shape"]]
            found |= {f"width{number}": shape[1:2], f"wave{number}": shape[2:] / (shape[1] or 1.0)}
        if self._lfos:
            shape = vector[self.problem.layout.index["0"]["shape"]]
            middle = shape[0] - shape[1] * SweepSplit().wave(found["wave1"])[0]
            found["centre"] = np.atleast_1d(self._blank.control_at(middle))
        return found

    def resplit(self, q: Quantities, split: SweepSplit) -> Quantities:
        """The same sweep, from the default split to another."""
        offset = SweepSplit().wave(q["wave1"])[0] - split.wave(q["wave1"])[0]
        centre = self._blank.control_at(self._blank.position_of(q["centre"]) + q["width1"] * offset)
        return q | {"centre": centre, "width1": q["width1"] / (centre if split.is_relative else 1)}

    def vector(self, q: Quantities, split: SweepSplit, private: np.ndarray) -> np.ndarray:
        """The problem's vector."""
        layout = self.problem.layout
        vector = layout.start.copy()
        vector[self.private] = private
        for name, place in self._direct.items():
            vector[place] = q[name].reshape(np.shape(place))
        params = pots.network_params(q)
        vector[self._direct["wet"]], vector[self._direct["loop"]] = params.wet, params.loop
        for number, group in enumerate(self._lfos, 1):
            own = split if number == 1 else SweepSplit()
            shape = q[f"width{number}"] * own.wave(q[f"wave{number}"])
            if number == 1:
                centre = np.maximum(q["centre"], 1e-6)
                shape *= centre if split.is_relative else 1
                shape[0] += self._blank.position_of(centre)[0]
            vector[layout.index[group]["shape"]] = shape
        return vector


def _shared_network(model: Pedal, reference: Pedal) -> tuple[NetworkParams, dict[str, float]]:
    """The reference's filters, and the levels at which they best give the model's three paths."""
    fs, net = model.sample_rate, pedal.network_of(reference)
    feedback = net.feedback if abs(reference.feedback) > _FAINT else _FAINT
    shared = NetworkParams.of(net._replace(dry=1.0, level=1.0, feedback=feedback))
    own, unit = (
        network.paths(n, filters.warp(_MIDBAND_HZ, fs), _MIDBAND_HZ, fs)
        for n in (pedal.network_of(model), shared.network())
    )
    dry, level, loop = (float(np.vdot(b, a).real / np.vdot(b, b).real) for a, b in zip(own, unit))
    if not model.HAS_FEEDBACK:
        shared.loop[GAINS], loop = 0.0, 0.0
    return shared._replace(dry=dry / reference.gain), {
        "level": level / reference.gain,
        "feedback": loop,
    }


def _shared_sources(single: Single, reference: Single, bare: Pedal) -> tuple[FitSource, ...]:
    """The take's own sweep, on the reference's kinds of wave and the shared core's scale."""
    model, own, sources = single.model, single.estimate.sources, []

    def rescaled(offsets: np.ndarray) -> np.ndarray:
        middle = np.mean(model.position_of(model.sweep))
        return bare.position_of(model.control_at(middle + offsets)) - bare.position_of(
            model.control_at(middle)
        )

    for i, like in enumerate(reference.estimate.sources):
        mine = own[i] if i < len(own) and type(own[i]) is type(like) else None
        source: FitSource
        if isinstance(like, EnvelopeSource):
            assert model.envelope
            places = np.linspace(0, np.sqrt(like.full_level / model.envelope.full_level), POINTS)
            curve = rescaled(modulation.read_curve(model.envelope.curve, places))
            source = dataclasses.replace(
                like, curve=curve + (0 if i else bare.position_of(model.sweep[0]))
            )
        else:
            assert isinstance(like, LfoSource)
            if not isinstance(mine, LfoSource):
                source = dataclasses.replace(like.steadied(), shape=_FAINT * like.shape)
            else:
                table = (
                    rescaled(model.second_lfo.offsets)
                    if i and model.second_lfo
                    else bare.position_of(model.sweep)
                )
                source = _on_wave(like, mine, table)
        sources.append(source)
    return tuple(sources)


def _on_wave(like: LfoSource, own: LfoSource, table: np.ndarray) -> LfoSource:
    """`own`, whose cycle is `table`, with the skew and the edges of `like`."""
    basis = like.wave.basis(_CYCLE).astype(float)
    fitter = np.linalg.solve(basis.T @ basis + 1e-6 * np.diag(waves.ORDERS**2), basis.T)
    offsets = np.arange(-64, 65) / 512  # The turning points are near where they were.
    cycles = modulation.read_cycle(table, _CYCLE[:, None] + offsets)
    shapes = fitter @ cycles
    roughness = 1e-3 * np.sum((waves.ORDERS[:, None] * shapes)[1 + waves.DEGREE :] ** 2, axis=0)
    best = np.argmin(np.mean((basis @ shapes - cycles) ** 2, axis=0) + roughness)
    wave = like.wave._replace(shape=shapes[:, best])._asdict()
    return dataclasses.replace(own, **wave, phase=own.phase - offsets[best])
