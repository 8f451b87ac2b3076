"""The model that a fit returns: one network and one modulation, around a subclass's core."""

import abc
import dataclasses
import fnmatch
import functools
import warnings
from collections.abc import Callable, Mapping
from typing import Any, ClassVar, Self

import jax
import numpy as np

from phaserjax import limits
from phaserjax.arrays import Array, is_traced, namespace, on_host
from phaserjax.errors import PhaserError, PhaserWarning
from phaserjax.model import (
    description,
    filters,
    kernel,
    modulation,
    network,
    oversampling,
    pedal_wiring,
)
from phaserjax.model.chain import Chain
from phaserjax.model.controls import field_laws, knobs, turning
from phaserjax.model.controls.pots import Pots
from phaserjax.model.filters import Filter
from phaserjax.model.graph import node, panel, pedal_graph
from phaserjax.model.graph.block import Block
from phaserjax.model.graph.node import Scale
from phaserjax.model.graph.signals import Signal
from phaserjax.model.graph.wiring import Wiring
from phaserjax.model.kernel import Kernel
from phaserjax.model.modulation import Drift, EnvelopeCurve, Modulation, Oscillator, Pull
from phaserjax.model.network import FILTERS, Network

_NUMBERS = (int, float, np.generic, np.ndarray, jax.Array)  # Tools put stand-ins in their place.
_HIGHEST_POSITION = 40.0  # Far beyond any frequency, and short of overflow.
_ENVELOPE_KNOBS = ("sensitivity", "attack_seconds", "release_seconds")
_LOOP = ("feedback", "loop_delay_samples", "loop")
# Those of the numbers that every pedal has. The first pattern that matches counts.
_SCALES = {
    "pots.*": Scale(role="fixed"),
    "drift.amount": Scale(*limits.KNOBS["drift"], role="fixed"),
    "drift.*": Scale(0.0, 1e6, role="fixed"),
    "*pull.*": Scale(-1.0, 1.0),
    "*rate_hz": Scale(0.0, 1e4, role="timing"),  # A paper fit that found no LFO may have any.
    "*phase": Scale(*limits.KNOBS["phase"], role="timing"),
    "mix": Scale(*limits.KNOBS["mix"]),
    "feedback": Scale(*limits.KNOBS["feedback"]),
    "loop_delay_samples": Scale(0.0, 1e3),
    "*.frequency_hz": Scale(is_log=True),
    "*.damping": Scale(is_log=True),
    "second_lfo.offsets": Scale(-1e6, 1e6, role="cycle"),
    "envelope.*_seconds": Scale(0.0, 100.0, is_log=True),
    "envelope.power": Scale(0.25, 4.0),
    "envelope.full_level": Scale(1e-9, 1e12, is_log=True),
    "envelope.curve": Scale(-1e6, 1e6, role="curve"),
    "envelope.sensitivity": Scale(*limits.KNOBS["sensitivity"], role="fixed"),
    "chain.*.amount": Scale(0.0, 1.0, role="fixed"),
    "chain.*.gain": Scale(1e-12, 1e12, is_log=True),
    "chain.*.hardness": Scale(0.1, 100.0, is_log=True),
    "chain.*.clean": Scale(0.0, 1.0),
    "chain.tremolo.levels": Scale(role="cycle"),
}


def static(**kwargs: Any) -> Any:
    """A field that is part of the pytree's structure, and not a leaf."""
    return dataclasses.field(metadata={"static": True}, **kwargs)


class Pedal(Block, abc.ABC, kw_only=True):
    """Any pedal in physical units: a block with named fields and knobs, which is played as a
    circuit round its core. docs/model.md gives the equations.

    Attributes:
        rate_hz: The LFO rate.
        phase: The LFO phase at the first sample, in cycles.
        gain: The output gain; negative if the pedal inverts.
        mix: 0 is dry only and 1 is wet only.
        feedback: The loop gain at the frequency where it is largest, with its sign.
        loop_delay_samples: The delay in the feedback path, at `sample_rate`.
        pre, wet, loop, post: Filters on the input, the wet path, the feedback path, the output.
        second_lfo, envelope: What else moves the control, if anything.
        pull, second_pull: How the second LFO moves the first, and how the first moves the second.
        drift: How the first LFO strayed by chance, which the knob `drift` brings back.
        chain: What was before and after the pedal in the recording, if anything.
        pots: The real pedal's own controls, if it was captured at several settings.
        effect: What a musician would call it.
        sample_rate: The rate of the fit, in Hz. The model plays at any rate.
        stereo_phase: How far the LFO of every second channel is ahead, in cycles.
        stereo_inverted: Whether the wet path of every second channel is inverted.
        recipe: "auto" plays on the `samples` engine by default, and "paper" on `frames`.
        window_seconds, dft_factor: The `frames` engine's settings; see `Config`.
        finished: False if the fit was interrupted.
        name, author, note: Text that a plug-in or a page shows.

    Examples:
        >>> model = phaserjax.load("small-stone")
        >>> isinstance(model, phaserjax.Pedal), model.effect, model.knobs[:3]
        (True, 'phaser', ('rate_hz', 'phase', 'depth'))
    """

    IS_CLOSED: ClassVar = True
    CORE: ClassVar[str]  # Its name in the registry.
    SWEEP: ClassVar[str]  # The field that holds one LFO cycle of the control.
    CONTROL: ClassVar[str]  # The control's name and unit, as people read them.
    UNIT: ClassVar[str]
    SCALES: ClassVar[dict[str, Scale]]  # Of the core's own numbers, by patterns of their names.
    LENGTHS: ClassVar[dict[str, tuple[int, int]]] = {}  # Of each list of the core's but the sweep.
    CONTROL_SAMPLES: ClassVar[int] = 16  # A fit computes the control this often.
    HAS_FEEDBACK: ClassVar[bool] = True
    HAS_ONE_CONTROL: ClassVar[bool] = True  # If not, no signal can take the modulation's place.
    CONTROL_IS_FREQUENCY: ClassVar[bool] = False  # If so, it can be drawn over a spectrogram.

    rate_hz: Array
    phase: Array = 0.0
    gain: Array = 1.0
    mix: Array = 0.5
    feedback: Array = 0.0
    loop_delay_samples: Array = 0.0
    pre: Filter = dataclasses.field(default_factory=Filter)
    wet: Filter = dataclasses.field(default_factory=Filter)
    loop: Filter = dataclasses.field(default_factory=Filter)
    post: Filter = dataclasses.field(default_factory=Filter)
    second_lfo: Oscillator | None = None
    envelope: EnvelopeCurve | None = None
    pull: Pull | None = None
    second_pull: Pull | None = None
    drift: Drift | None = None
    chain: Chain | None = None
    pots: Pots | None = None
    effect: str = static()
    sample_rate: int = static()
    stereo_phase: float = static(default=0.0)
    stereo_inverted: bool = static(default=False)
    recipe: str = static(default="auto")
    window_seconds: float = static(default=0.04)
    dft_factor: int = static(default=1)
    finished: bool = static(default=True)
    name: str = static(default="")
    author: str = static(default="")
    note: str = static(default="")

    # What a core supplies.

    @classmethod
    @abc.abstractmethod
    def typical(cls, effect: str, sample_rate: int) -> Self:
        """A plain example of an effect, to start training from or to show."""

    @abc.abstractmethod
    def core(self, *controls: Any) -> Block:
        """The core as a graph of blocks. It is the core's one definition: its step, its response
        and its part of `graph` all follow from this.

        It may read the subclass's own fields, but for the sweep. Any of those may be traced, and a
        list may come as a tuple of scalars.

        Args:
            controls: The control, in its `UNIT`, as a source or a number.
        """

    def core_fields(self) -> dict[str, Any]:
        """The fields that `core` reads."""
        return {name: getattr(self, name) for name in own_fields(type(self))}

    def fused(self, core: Block) -> Block:
        """A rewrite of the tuned core that has the same sound, and is faster."""
        return core

    @property
    def is_oversampled(self) -> bool:
        """Whether the core and its feedback loop take two steps for each sample."""
        return False

    def position_of(self, control: Array) -> Array:
        """The control on the scale on which the modulation adds up."""
        return namespace(control).log(control)

    def control_at(self, position: Array) -> Array:
        """The inverse of `position_of`."""
        xp = namespace(position)
        return xp.exp(xp.minimum(position, _HIGHEST_POSITION))

    def controls_at(self, control: Array) -> list[Array]:
        """What `core` takes, given the one number that stands for it in `response`."""
        return [control]

    def control_sources(self) -> list[Any]:
        """What `core` takes in a graph."""
        return [self.control_source()]

    def core_peak(self) -> Array:
        """A bound on the core's gain, at any frequency and control. `feedback` allows for it."""
        return 1.0

    def _core_knobs(self) -> tuple[str, ...]:
        """The core's own knobs. `_turn` turns them."""
        return ()

    def _turn(self, name: str, value: Array) -> Self:
        return node.with_fields(self, **{name: value})

    def pivot(self, positions: Array) -> Array:
        """The position that the depth knob leaves in place."""
        return (positions.min() + positions.max()) / 2

    def describe_core(self) -> dict[str, str]:
        """The sweep and the core's parameters, as people read them."""
        low, high = self.control_range()
        sweep = f"{low:.4g} to {high:.4g} {self.UNIT}"
        return {"sweep": sweep} | {name: f"{x:.4g}" for name, x in self.core_fields().items()}

    @property
    def is_comb(self) -> bool:
        """Whether the response has notches at even steps of frequency."""
        return False

    def control_names(self) -> list[tuple[str, str]]:
        """Unless it `HAS_ONE_CONTROL`: whose each control is, and what, with its unit."""
        return []

    def inconsistency(self) -> str | None:
        """How fields that are each within range contradict each other, and the remedy."""
        return None

    # What follows from the core.

    def core_graph(self) -> Block:
        """The core with its sources."""
        return self.core(*self.control_sources())

    def kernel(self, sample_rate: int) -> Kernel:
        """The core as the engines compile it."""
        controls = len(self.control_names()) or 1
        return kernel.of(type(self), self.core_fields(), controls, sample_rate)

    def constants(self, sample_rate: int) -> tuple:
        """The scalars that the kernel takes: the native and the playing rate, and the fields."""
        steps, own = 1 + self.is_oversampled, kernel.scalars(type(self), self.core_fields())
        return steps * self.sample_rate, steps * sample_rate, *own

    def core_response(self, control: Array, frequency_hz: Array, warped: Array) -> Array:
        """The core's complex gain, of shape control.shape + (bins,)."""
        core = self.core(*(Signal(own[..., None]) for own in self.controls_at(control)))
        steps = 1 + self.is_oversampled
        return kernel.response(core, frequency_hz, warped / steps, steps * self.sample_rate)

    # What makes it a block.

    def __post_init__(self) -> None:
        """Its fields are taken as they are."""

    @classmethod
    def leaf_fields(cls) -> tuple[str, ...]:
        """The rate, the core's own, and then the rest."""
        rate, *others = (f.name for f in dataclasses.fields(cls) if not f.metadata.get("static"))
        shared = others[: others.index("pots") + 1]
        return rate, *others[len(shared) :], *shared

    @classmethod
    def scale_of(cls, field: str) -> Scale:
        if field.partition(".")[0] in _LOOP and not cls.HAS_FEEDBACK:
            return Scale(role="fixed")
        scales = (*cls.SCALES.items(), *_SCALES.items())
        return next(
            (own for pattern, own in scales if fnmatch.fnmatchcase(field, pattern)), Scale()
        )

    def scale(self, field: str) -> Scale:
        """A take holds few cycles of an LFO that is slow enough to pull, so its wave is smooth."""
        slow = {"second_lfo.offsets": self.pull, self.SWEEP: self.second_pull}
        own = self.scale_of(field)
        return own._replace(role="smooth cycle") if slow.get(field) else own

    @property
    def sweep_range(self) -> tuple[float, float]:
        """The least and the most that its control may be."""
        return self.SCALES[self.SWEEP][:2]

    @property
    def kind(self) -> str:
        return self.effect

    @property
    def lead(self) -> Self:
        return self

    @property
    def IS_LINEAR(self) -> bool:  # type: ignore[override]
        is_driven = self.chain and (self.chain.drive_before or self.chain.drive_after)
        return not (self.envelope or is_driven) and self.kernel(self.sample_rate).is_linear

    def usual_sample_rate(self) -> int:
        return self.sample_rate

    def idle(self) -> frozenset:
        """Names its flat filters, and a drift, a loop or its delay of 0. A traced one may not be
        so."""
        idle = {name for name in FILTERS if _are_equal(*getattr(self, name)[2:])}
        if self.drift and _are_equal(self.drift.amount, 0):
            idle.add("drift")
        if _are_equal(self.loop_delay_samples, 0):
            idle.add("delay")
        if not self.HAS_FEEDBACK or _are_equal(self.feedback, 0):
            idle |= {"feedback", "loop", "delay"}
        return frozenset(idle)

    def wired(self, own: Wiring) -> Block:
        model = self.at_side(own.side)
        return pedal_wiring.wired(model, network_of(model), own)

    # What every pedal shares.

    def graph(self) -> Block:
        """The same sound as a graph of plain blocks, to edit.

        Knobs and pots stay where they stand. Filters that do nothing are left out. Of a stereo
        pedal it is the left channel.

        Returns:
            A `blocks.Unit`.

        Examples:
            >>> len(phaserjax.load("small-stone").graph()["mix.wet.core.forward"].blocks)
            4
        """
        if self.is_stereo:
            message = f"This graph is mono: it has only the {self.effect}'s left channel."
            warnings.warn(message, PhaserWarning, stacklevel=2)
        model = self if is_traced(self) else on_host(self)
        return pedal_graph.around(
            model.core_graph(),
            network_of(model),
            model.chain,
            model.sample_rate,
            model.is_oversampled,
        )

    def position_source(self) -> Any:
        """The sum of the LFOs and the envelope, as a source; a number if nothing moves."""
        terms = pedal_graph.lfos(self.modulation(), self.drifts)
        terms += [pedal_graph.envelope(self.envelope)] if self.envelope else []
        return pedal_graph.total(terms)

    def control_source(self) -> Any:
        """The control as a source, for a core whose position is the control's log."""
        if not self.has_plain_sweep:
            return pedal_graph.exp(self.position_source())
        return pedal_graph.lfo(self.rate_hz, self.phase, self.sweep, geometric=True)

    def own_lfos(self) -> list[tuple[Array, Array]]:
        """Returns the LFOs of its `modulation`, and then its chain's tremolo."""
        chained = [self.chain.tremolo[:2]] if self.chain and self.chain.tremolo else []
        return [*(self.timing() if self.has_lfo else ()), *chained]

    def timing(self) -> list[tuple[Array, Array]]:
        """The rate and the phase of each LFO of its `modulation`."""
        lfos = [(self.rate_hz, self.phase), *([self.second_lfo[:2]] if self.second_lfo else [])]
        return [(rate_hz, phase % 1) for rate_hz, phase in lfos]

    def modulation(self) -> Modulation:
        """The LFOs and the envelope's curve, on the scale of positions."""
        first = Oscillator(self.rate_hz, self.phase, self.position_of(self.sweep))
        rates_hz, phases, tables = zip(first, *([self.second_lfo] if self.second_lfo else []))
        curve = self.envelope.curve if self.envelope else None
        own = rates_hz, [p % 1 for p in phases], tables, (0,) * len(tables), curve
        return Modulation(*own, pulls=(self.pull, self.second_pull), drift=self.drift)

    def retimed(self, number: int, rate_hz: float, phase: float) -> dict[int, dict[str, Any]]:
        if self.chain and self.chain.tremolo and number == len(self.own_lfos()) - 1:
            rate_hz = float(np.clip(rate_hz, *self.own_range("tremolo_rate_hz")))
            model = self.turned({"tremolo_rate_hz": rate_hz, "tremolo_phase": float(phase % 1)})
        else:
            rate_hz = float(np.clip(rate_hz, *self.own_range("rate_hz")))
            model = self._with_own_lfo(number, rate_hz, float(phase % 1))
        return {id(self): vars(model)}

    def _with_own_lfo(self, number: int, rate_hz: float, phase: float) -> Self:
        prefix = "second_" if number else ""
        return self.turned({f"{prefix}rate_hz": rate_hz, f"{prefix}phase": phase})

    def at_side(self, side: Array) -> Self:
        """The pedal whose left channel is this one's left at 0, and its right at 1."""
        wet = self.wet.scaled(1 - 2 * side) if self.stereo_inverted else self.wet
        return dataclasses.replace(self, phase=self.phase + side * self.stereo_phase, wet=wet)

    @property
    def has_dry_path(self) -> bool:
        return bool(self.mix < 1)

    @property
    def sweep(self) -> Array:
        """The control at evenly spaced points of one LFO cycle; one point if there is no LFO."""
        return getattr(self, self.SWEEP)

    @property
    def has_lfo(self) -> bool:
        return np.shape(self.sweep)[-1] > 1

    @property
    def drifts(self) -> bool:
        """Whether its knob `drift` may be above 0."""
        return bool(self.drift) and "drift" not in self.idle()

    @property
    def has_plain_sweep(self) -> bool:
        """Whether one steady LFO is all that moves it."""
        return not (self.second_lfo or self.envelope or self.drifts)

    @property
    def is_stereo(self) -> bool:
        return bool(self.stereo_phase) or self.stereo_inverted

    def own_knobs(self) -> tuple[str, ...]:
        return (
            *(self.pots.knobs if self.pots else ()),
            *(("rate_hz", "phase") if self.has_lfo else ()),
            "depth",
            *self._core_knobs(),
            *(("feedback",) if self.HAS_FEEDBACK else ()),
            "mix",
            *(("stereo_phase",) if self.has_lfo else ()),
            *(("second_rate_hz", "second_phase", "second_depth") if self.second_lfo else ()),
            *(_ENVELOPE_KNOBS if self.envelope else ()),
            *(("drift", "drift_seed") if self.drift else ()),
            *(self.chain.knobs if self.chain else ()),
            panel.LEVEL,
        )

    def turned(self, settings: Mapping[str, Array]) -> Self:
        """The pots go first, for a knob then sets what they would have."""
        pots = {name: value for name, value in settings.items() if panel.is_pot(name)}
        turn = field_laws.turn if field_laws.are_used(self.pots) else turning.turn
        model = turn(self, pots) if pots else self
        for name in self.own_knobs():
            if name in settings and name not in pots:
                model = model._with_knob(name, settings[name])
        return model

    def own_range(self, name: str) -> tuple[float, float]:
        return (
            self.pots.knob_range(name) if self.pots and panel.is_pot(name) else limits.KNOBS[name]
        )

    def checked_control(self, control: Any) -> Array:
        """A user's control signal, of any shape, within the core's range."""
        if not self.HAS_ONE_CONTROL:
            raise PhaserError(
                f"This {self.effect} has many controls, so no one signal can drive it. Give "
                "rate_hz, phase or depth a curve over time instead."
            )
        unit = f", in {self.UNIT}" if self.UNIT else ""
        meaning = f"It is this {self.effect}'s {self.CONTROL}{unit}. "
        control = knobs.checked_array("control", control, self.sweep_range, meaning)
        if self.CONTROL_IS_FREQUENCY and not is_traced(control) and control.size:
            lowest, highest = limits.BREAK_HZ, limits.BREAK_FRACTION * self.sample_rate
            if control.max() < lowest or control.min() > highest:
                warnings.warn(
                    f"The control is outside {lowest:g} to {highest:.0f} Hz, to which a sweep is "
                    f"held, so it moves nothing. {meaning}For a pedal's travel t from 0 to 1, pass "
                    "low * (high / low) ** t, where low, high = model.control_range().",
                    PhaserWarning,
                    stacklevel=3,
                )
        return control

    def own_knob(self, name: str) -> Array:
        if name == panel.LEVEL:
            return 0.0
        if self.pots and panel.is_pot(name):
            return self.pots.knob(name)
        if self.chain and name in self.chain.knobs:
            return self.chain.knob(name)
        if self.drift and name.startswith("drift"):
            return self.drift.amount if name == "drift" else self.drift.seed
        if name.endswith("depth"):
            return 1.0
        part: Any = self.second_lfo if name.startswith("second_") else self
        part = self.envelope if name in _ENVELOPE_KNOBS else part
        return getattr(part, name.removeprefix("second_"))

    def scaled(self, factor: Array) -> Self:
        chain = self.chain and self.chain.after_gain(factor)
        return dataclasses.replace(self, gain=self.gain * factor, chain=chain)

    def with_sweep(self, sweep: Array) -> Self:
        return node.with_fields(self, **{self.SWEEP: sweep})

    def control(self, cycles: Array) -> Array:
        """The control at LFO phases in cycles, with any second LFO or envelope left out."""
        return self.control_at(modulation.read_cycle(self.position_of(self.sweep), cycles))

    def control_range(self) -> tuple[float, float]:
        """The least and the most that the whole modulation can make the control."""
        moving = self.modulation()
        tables = [table for table, route in zip(moving.tables, moving.routes) if route == 0]
        tables += [] if moving.curve is None else [moving.curve]
        low, high = (self.control_at(sum(map(end, tables))) for end in (np.min, np.max))
        return float(low), float(high)

    def response(self, frequency_hz: Array, cycles: Array = 0.0, sample_rate: Any = None) -> Array:
        """The complex gain with the LFO held still, of shape cycles.shape + frequency_hz.shape.

        Args:
            frequency_hz: Any shape.
            cycles: The LFO's phases, of any shape.
            sample_rate: By default its own.

        Examples:
            >>> model = phaserjax.load("small-stone")
            >>> model.response(np.array([100.0, 1e3, 1e4]), np.zeros(2)).shape
            (2, 3)
        """
        hz = namespace(frequency_hz).asarray(frequency_hz)
        control = self.control(namespace(cycles).asarray(cycles))
        gains = transfer(self, hz.ravel(), control, sample_rate or self.sample_rate)
        return gains.reshape(gains.shape[:-1] + hz.shape)

    @property
    def is_physical(self) -> bool:
        """Whether it holds one pedal's numbers, and is no batch, gradient or stand-in."""
        return not self._oddity()

    def _oddity(self) -> str:
        if self.rate_hz is None or not all(isinstance(x, _NUMBERS) for x in jax.tree.leaves(self)):
            return "abstract,"
        if is_traced(self) or not all(np.ndim(x) == 0 for x in (self.rate_hz, *self.pre)):
            return "traced or batched,"
        return "not physical, as a gradient is;" * bool(np.min(self.sweep) < self.sweep_range[0])

    def __repr__(self) -> str:
        if oddity := self._oddity():
            return f"{type(self).__name__}({oddity} sample_rate={self.sample_rate})"
        return description.text(self, description.describe(self))

    def _with_knob(self, name: str, value: Array) -> Self:
        second, envelope = self.second_lfo, self.envelope
        if name == "level_db":
            return self.scaled(10 ** (value / 20))
        if self.chain and name in self.chain.knobs:
            return dataclasses.replace(self, chain=self.chain.with_knob(name, value))
        if name == "depth":
            positions = self.position_of(self.sweep)
            pivot = self.pivot(positions)
            return dataclasses.replace(
                self.with_sweep(self.control_at(pivot + value * (positions - pivot))),
                second_lfo=second and second._replace(offsets=value * second.offsets),
                envelope=envelope and envelope._replace(curve=value * envelope.curve),
            )
        if second and name == "second_depth":
            second = second._replace(offsets=value * second.offsets)
            pull = jax.tree.map(lambda own: value * own, self.pull)
            return dataclasses.replace(self, second_lfo=second, pull=pull)
        if second and name.startswith("second_"):
            second = second._replace(**{name.removeprefix("second_"): value})
            return dataclasses.replace(self, second_lfo=second)
        if self.drift and name.startswith("drift"):
            drift = self.drift._replace(**{"amount" if name == "drift" else "seed": value})
            return dataclasses.replace(self, drift=drift)
        if envelope and name in _ENVELOPE_KNOBS:
            return dataclasses.replace(self, envelope=envelope._replace(**{name: value}))
        return self._turn(name, value)


@functools.cache
def own_fields(kind: Any) -> tuple[str, ...]:
    """Returns the fields that a subclass adds, but for its sweep."""
    shared = {field.name for field in dataclasses.fields(Pedal)} | {kind.SWEEP}
    return tuple(field.name for field in dataclasses.fields(kind) if field.name not in shared)


def _are_equal(*numbers: Array) -> bool:
    return not is_traced(*numbers) and all(np.equal(x, numbers[0]) for x in numbers)


def sine(low: float, high: float) -> np.ndarray:
    """One cycle that rises from `low` to `high` and falls back."""
    return low + (high - low) * np.sin(np.pi * np.arange(256) / 256) ** 2


def loop_peak(model: Pedal) -> Array:
    """The gain round the feedback loop that `model.feedback` is measured against."""
    return filters.peak_gain(model.loop) * model.core_peak()


def network_of(model: Pedal) -> Network:
    """The model's fixed part, as the engines take it."""
    return Network(
        model.pre,
        model.wet,
        model.loop,
        model.post,
        dry=model.gain * (1 - model.mix),
        level=model.gain * model.mix,
        feedback=model.feedback / loop_peak(model) if model.HAS_FEEDBACK else 0.0,
        delay_samples=model.loop_delay_samples,
    )


def with_pedals(model: Block, change: Callable[[Any], Block]) -> Any:
    """Any model, with each pedal in it changed."""
    return node.rebuilt(model, lambda _, part: change(part) if isinstance(part, Pedal) else part)


def normalised(model: Block) -> Any:
    """The same sound, with each pedal's filters at the levels at which `mix` and `feedback` mean
    what they say."""
    return with_pedals(model, _normalised)


def _normalised(model: Pedal) -> Pedal:
    fs = model.sample_rate
    fields = network.to_fields(network_of(model), fs, model.kernel(fs).is_linear)
    fields["feedback"] = float(
        np.clip(fields["feedback"] * model.core_peak(), *limits.KNOBS["feedback"])
    )
    fields["loop"] = fields["loop"] if model.HAS_FEEDBACK else model.loop
    return dataclasses.replace(model, **fields)


def transfer(model: Pedal, frequency_hz: Array, control: Array, sample_rate: int) -> Array:
    """The frequency response at `sample_rate`, which keeps the model's analog prototype. A chain's
    cabinet is part of it, and its drives and its tremolo are not."""
    gains = _own_transfer(model, frequency_hz, control, sample_rate)
    cabinet = model.chain and model.chain.cabinet
    return gains * cabinet.response(frequency_hz, model.sample_rate) if cabinet else gains


def _own_transfer(model: Pedal, frequency_hz: Array, control: Array, sample_rate: int) -> Array:
    native = model.sample_rate
    warped = filters.warp(frequency_hz, sample_rate) * (sample_rate / native)
    paths = network.paths(network_of(model), warped, frequency_hz, native)
    if not model.is_oversampled:
        return paths.transfer(model.core_response(control, frequency_hz, warped))

    def looped(hz: Array) -> Array:
        warped = filters.warp(hz, 2 * sample_rate) * (2 * sample_rate / native)
        loop = network.paths(network_of(model), warped, hz, native).loop
        core = model.core_response(control, hz, warped)
        return core / (1 - loop * core)

    direct = paths.direct * oversampling.lateness(frequency_hz, sample_rate)
    return direct + paths.forward * oversampling.response(looped, frequency_hz, sample_rate)
