"""The model that a fit returns: one network and one modulation, around a subclass's core."""

import abc
import dataclasses
import functools
import math
import warnings
from collections.abc import Mapping, Sequence
from typing import Any, ClassVar, Self, TypeVar

import jax
import numpy as np

from phaserjax import limits
from phaserjax.arrays import Array, is_traced, namespace, on_host, with_usual_promotion
from phaserjax.errors import PhaserError, PhaserWarning, check_integer
from phaserjax.model import description, filters, kernel, modulation, network, oversampling
from phaserjax.model.chain import Chain
from phaserjax.model.controls import field_laws, knobs, turning
from phaserjax.model.controls.board import Board
from phaserjax.model.controls.pots import KNOB_PREFIX, RATE, Pots
from phaserjax.model.filters import Filter
from phaserjax.model.graph import pedal_graph
from phaserjax.model.graph.block import Block
from phaserjax.model.graph.signal_sources import Signal
from phaserjax.model.graph.space_blocks import Echo, Room
from phaserjax.model.kernel import Kernel
from phaserjax.model.modulation import Envelope, Modulation, Oscillator
from phaserjax.model.network import Network

T = TypeVar("T", bound=type)
_NUMBERS = (int, float, np.generic, np.ndarray, jax.Array)  # Tools put stand-ins in their place.
_HIGHEST_POSITION = 40.0  # Far beyond any frequency, and short of overflow.
_ENVELOPE_KNOBS = ("sensitivity", "attack_seconds", "release_seconds")


def static(**kwargs: Any) -> Any:
    """A field that is part of the pytree's structure, and not a leaf."""
    return dataclasses.field(metadata={"static": True}, **kwargs)


def register(cls: T) -> T:
    """Makes a subclass a pytree, whose leaves are the rate, the core's own, and then the rest."""
    shared = {field.name for field in dataclasses.fields(Pedal)} - {"rate_hz"}
    fields = sorted(dataclasses.fields(cls), key=lambda field: field.name in shared)
    statics = [field.name for field in fields if field.metadata.get("static")]
    leaves = [field.name for field in fields if field.name not in statics]
    return jax.tree_util.register_dataclass(cls, leaves, statics)


@dataclasses.dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class Pedal(abc.ABC):
    """Any pedal in physical units, and a JAX pytree. docs/model.md gives the equations.

    Attributes:
        rate_hz: The LFO rate.
        phase: The LFO phase at the first sample, in cycles.
        gain: The output gain; negative if the pedal inverts.
        mix: 0 is dry only and 1 is wet only.
        feedback: The loop gain at the frequency where it is largest, with its sign.
        loop_delay_samples: The delay in the feedback path, at `sample_rate`.
        pre, wet, loop, post: Filters on the input, the wet path, the feedback path, the output.
        second_lfo, envelope: What else moves the control, if anything.
        chain: What was before and after the pedal in the recording, if anything.
        pots: The real pedal's own controls, if it was captured at several settings.
        board: Other pedals, an echo or a room that follow it, if any: see `parts`.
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

    CORE: ClassVar[str]  # Its name in the registry.
    SWEEP: ClassVar[str]  # The field that holds one LFO cycle of the control.
    CONTROL: ClassVar[str]  # The control's name and unit, as people read them.
    UNIT: ClassVar[str]
    RANGES: ClassVar[dict[str, tuple[float, float]]]  # Of each number of the core's, in a file.
    LENGTHS: ClassVar[dict[str, tuple[int, int]]] = {}  # Of each list of the core's but the sweep.
    SINCE_VERSION: ClassVar[int] = 2  # The first version of the file that could hold this class.
    ADDED: ClassVar[dict[str, int]] = {}  # The version of each later field, which needs a default.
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
    envelope: Envelope | None = None
    chain: Chain | None = None
    pots: Pots | None = None
    board: Board | None = None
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
        return dataclasses.replace(self, **{name: value})

    def pivot(self, positions: Array) -> Array:
        """The position that the depth knob leaves in place."""
        return (positions.min() + positions.max()) / 2

    def describe_core(self) -> dict[str, str]:
        """The sweep and the core's parameters, as people read them."""
        low, high = self.control_range()
        sweep = f"{low:.4g} to {high:.4g} {self.UNIT}"
        return {"sweep": sweep} | {name: f"{x:.4g}" for name, x in self.core_fields().items()}

    @property
    def engines(self) -> tuple[str, ...]:
        """The engines that can play this model."""
        return ("samples",)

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

    # What every pedal shares.

    def graph(self) -> Block:
        """The same sound as a graph of `phaserjax.blocks`, to edit or to put on a board.

        Knobs and pots stay where they stand. Filters that do nothing are left out. A graph is mono,
        so of a stereo pedal this is the left channel.

        Returns:
            A `blocks.Unit`.

        Examples:
            >>> len(phaserjax.load("small-stone").graph()["mix.wet.core.forward"].blocks)
            4
        """
        if self.is_stereo:
            message = f"A graph is mono, so it has only this {self.effect}'s left channel."
            warnings.warn(message, PhaserWarning, stacklevel=2)
        model = self if is_traced(self) else on_host(self)
        if not model.board:
            return model._own_graph()
        parts = [part if isinstance(part, Block) else part._own_graph() for part in _parts(model)]
        return pedal_graph.board(parts, model.board, model.sample_rate)

    def _own_graph(self) -> Block:
        return pedal_graph.around(
            self.core_graph(), network_of(self), self.chain, self.sample_rate, self.is_oversampled
        )

    def parts(self) -> dict[str, Any]:
        """Each part of its board by name, in the order in which they play, as a model of its own.

        The first is this pedal alone. An echo is a `blocks.Echo`, and a room a `blocks.Room`. The
        knob of a part's name switches it off at 0, and its own knobs have that name before theirs.
        """
        return dict(zip(self.board.names if self.board else [self.effect], _parts(self)))

    def then(self, *parts: Any) -> Self:
        """A board, with these after it: pedals, a `blocks.Echo` or a `blocks.Room`.

        Unlike a `blocks.Series`, it keeps each part's knobs, and its stereo.

        Args:
            parts: In the order in which they play.

        Returns:
            This pedal, with a `board`.

        Examples:
            >>> board = phaserjax.load("small-stone").then(phaserjax.load("bf-2"))
            >>> list(board.parts())
            ['phaser', 'flanger']
        """
        models = [own for item in (self, *parts) for own in _members(item)]
        if len(models) > limits.BOARD_PARTS + 1:
            raise PhaserError(
                f"A board holds {limits.BOARD_PARTS + 1} parts. Join more in a blocks.Series."
            )
        boards = [getattr(item, "board", None) for item in (self, *parts)]
        amounts = tuple(x for own in boards for x in (own.amounts if own else (1.0,)))
        gain = math.prod(own.gain for own in boards if own)
        board = dataclasses.replace(Board.after(models[0], models[1:], gain), amounts=amounts)
        return dataclasses.replace(self, board=board, recipe="auto") if parts else self

    def position_source(self) -> Any:
        """The sum of the LFOs and the envelope, as a source; a number if nothing moves."""
        terms = [pedal_graph.lfo(self.rate_hz, self.phase, self.position_of(self.sweep))]
        terms += [pedal_graph.lfo(*self.second_lfo)] if self.second_lfo else []
        terms += [pedal_graph.envelope(self.envelope)] if self.envelope else []
        return pedal_graph.total(terms)

    def control_source(self) -> Any:
        """The control as a source, for a core whose position is the control's log."""
        if self.second_lfo or self.envelope:
            return pedal_graph.exp(self.position_source())
        return pedal_graph.lfo(self.rate_hz, self.phase, self.sweep, geometric=True)

    def lfos(self) -> list[tuple[float, float]]:
        """Each LFO's rate in Hz and its phase: those of the `modulation`, of each pedal on its
        board in turn, and then those of their chains."""
        if self.board:
            parts = _parts(self)
            return [parts[place].lfos()[own] for place, own in _lfo_places(parts)]
        own = zip(*self.modulation()[:2]) if self.has_lfo else ()
        return [*own, *([self.chain.tremolo[:2]] if self.chain and self.chain.tremolo else [])]

    def modulation(self) -> Modulation:
        """The LFOs and the envelope's curve, on the scale of positions."""
        first = Oscillator(self.rate_hz, self.phase, self.position_of(self.sweep))
        rates_hz, phases, tables = zip(first, *([self.second_lfo] if self.second_lfo else []))
        curve = self.envelope.curve if self.envelope else None
        return Modulation(rates_hz, [p % 1 for p in phases], tables, (0,) * len(tables), curve)

    def with_lfo(self, number: int, rate_hz: float, phase: float) -> Self:
        """With one of its `lfos` set so, as far as its range allows, and the others as they are."""
        if self.board:
            place, own = _lfo_places(parts := _parts(self))[number]
            part = parts[place].with_lfo(own, rate_hz, phase)
            if place:
                return dataclasses.replace(self, board=self.board.with_part(place - 1, part))
            return dataclasses.replace(part, board=self.board, pots=self.pots)
        if self.chain and self.chain.tremolo and number == len(self.lfos()) - 1:
            rate_hz = float(np.clip(rate_hz, *self.knob_range("tremolo_rate_hz")))
            return self.with_knobs(tremolo_rate_hz=rate_hz, tremolo_phase=float(phase % 1))
        rate_hz = float(np.clip(rate_hz, *self.knob_range("rate_hz")))
        return self._with_own_lfo(number, rate_hz, float(phase % 1))

    def _with_own_lfo(self, number: int, rate_hz: float, phase: float) -> Self:
        prefix = "second_" if number else ""
        return self.with_knobs(**{f"{prefix}rate_hz": rate_hz, f"{prefix}phase": phase})

    def for_channel(self, channel: int) -> Self:
        """The model that plays one channel, counted from 0, as its own first."""
        if channel % 2 == 0 or not self.is_stereo:
            return self
        wet, board = self.wet.scaled(-1.0) if self.stereo_inverted else self.wet, self.board
        for number, part in board.pedals() if board else ():
            board = board and board.with_part(number, part.for_channel(channel))
        return dataclasses.replace(self, phase=self.phase + self.stereo_phase, wet=wet, board=board)

    @property
    def responds_to_level(self) -> bool:
        """Whether louder playing does more than make the output louder."""
        is_driven = self.chain and (self.chain.drive_before or self.chain.drive_after)
        is_later = any(part.responds_to_level for part in _later(self))
        return (
            bool(self.envelope or is_driven or is_later)
            or not self.kernel(self.sample_rate).is_linear
        )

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
    def is_stereo(self) -> bool:
        """Whether every second channel differs, so that mono input comes out stereo."""
        is_later = any(getattr(part, "is_stereo", False) for part in _later(self))
        return bool(self.stereo_phase) or self.stereo_inverted or is_later

    @property
    def knobs(self) -> tuple[str, ...]:
        """The names that `with_knobs` takes."""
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
            *(self.chain.knobs if self.chain else ()),
            "level_db",
            *(self.board.knobs if self.board else ()),
        )

    @with_usual_promotion
    def with_knobs(self, **settings: Array | None) -> Self:
        """A new model with the given knobs turned; the rest, and any that are None, stay.

        `depth` and `second_depth` multiply a sweep's width, so 1 changes nothing and 0 stops it.
        `level_db` adds to the output's level. The other knobs set the value of their name.
        docs/model.md lists them. A traced value cannot be checked, and is clipped to its range.

        Args:
            settings: Each by its name among `knobs`, in the unit that the name ends with.

        Returns:
            A model of the same class.

        Examples:
            >>> phaserjax.load("small-stone").with_knobs(rate_hz=2.0, mix=0.4).rate_hz
            2.0
        """
        given = {name: value for name, value in settings.items() if value is not None}
        for name in given:
            self.check_knob(name)
        if is_traced(given.get("stereo_phase")):
            raise PhaserError("stereo_phase sets the output's shape, so pass it a plain number.")
        dials = dict(zip(self.pots.knobs, self.pots.dials)) if self.pots else {}
        given = {
            name: knobs.checked_value(name, given[name], self.knob_range(name), dials.get(name))
            for name in self.knobs
            if name in given
        }
        # The pots go first, for a knob then sets what they would have.
        turned = {name: given.pop(name) for name in list(given) if name.startswith(KNOB_PREFIX)}
        turn = field_laws.turn if field_laws.are_used(self.pots) else turning.turn
        model = turn(self, turned) if turned else self
        if model.board and (later := {k: given.pop(k) for k in model.board.knobs if k in given}):
            model = dataclasses.replace(model, board=model.board.with_knobs(later))
        for name, value in given.items():
            model = model._with_knob(name, value)
        return model

    def with_pots(self, **settings: Array | str) -> Self:
        """A new model with a captured pedal's own pots turned; the rest stay.

        A switch takes the name of a position, or its number from 0. A pot takes a number, or a
        marking such as "10:30" or "-3 dB". A value outside the range that was recorded is refused
        or, if it is traced, clipped. A knob that was turned before stays where it was put.

        Args:
            settings: Each by the pot's name, on the scale on which it was recorded.

        Returns:
            A model of the same class.

        Examples:
            >>> model = phaserjax.load("small-stone-full").with_pots(colour="on", rate_hz=0.5)
            >>> model.pots.values()["colour"]
            'on'
        """
        return self.with_knobs(**self.pot_knobs(settings))

    def pot_knobs(self, settings: Mapping[str, Any] | None) -> dict[str, Array]:
        """Settings of the pots, by the names that they have among the `knobs`."""
        if not settings:
            return {}
        if not self.pots:
            raise PhaserError(
                f"This {self.effect} is from one setting, so it has no pots. Turn its knobs, or "
                "capture the pedal at several settings."
            )
        return {
            KNOB_PREFIX + name: self.pots.dial(name).number(value)
            for name, value in settings.items()
        }

    def with_tempo(self, bpm: Array, note: str = "1/4") -> Self:
        """A new model whose LFO takes one `note` for a cycle, at `bpm` quarter notes a minute.

        `note` is a fraction of a whole note: "1/8", "2/1", dotted "1/8d" or triplet "1/8t".

        Args:
            bpm: The tempo.
            note: The length of one cycle.

        Returns:
            A model of the same class.

        Examples:
            >>> phaserjax.load("small-stone").with_tempo(120, "1/2").rate_hz
            1.0
        """
        name = KNOB_PREFIX + RATE if KNOB_PREFIX + RATE in self.knobs else RATE
        return self.with_knobs(**{name: knobs.tempo_rate_hz(bpm, note)})

    def knob_range(self, name: str) -> tuple[float, float]:
        """The least and the most that one of `knobs` may be set to."""
        if self.pots and name in self.pots.knobs:
            return self.pots.dials[self.pots.knobs.index(name)][1:3]
        if self.board and name in self.board.knobs:
            return self.board.knob_range(name)
        return limits.KNOBS[name]

    def check_knob(self, name: str) -> None:
        if name not in self.knobs:
            names = ", ".join(self.knobs)
            raise PhaserError(f"This {self.effect} has no knob {name}. Its knobs are: {names}.")

    def checked_control(self, control: Any) -> Array:
        """A user's control signal, of any shape, within the core's range."""
        if not self.HAS_ONE_CONTROL:
            raise PhaserError(
                f"This {self.effect} has many controls, so no one signal can drive it. Give "
                "rate_hz, phase or depth a curve over time instead."
            )
        unit = f", in {self.UNIT}" if self.UNIT else ""
        meaning = f"It is this {self.effect}'s {self.CONTROL}{unit}. "
        control = knobs.checked_array("control", control, self.RANGES[self.SWEEP], meaning)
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

    def knob(self, name: str) -> Array:
        """Where one of `knobs` stands. The depths and the level are relative: always 1 and 0."""
        self.check_knob(name)
        if name == "level_db":
            return 0.0
        if self.pots and name in self.pots.knobs:
            return self.pots.setting[self.pots.knobs.index(name)]
        if self.chain and name in self.chain.knobs:
            return self.chain.knob(name)
        if self.board and name in self.board.knobs:
            return self.board.knob(name)
        if name.endswith("depth"):
            return 1.0
        part: Any = self.second_lfo if name.startswith("second_") else self
        part = self.envelope if name in _ENVELOPE_KNOBS else part
        return getattr(part, name.removeprefix("second_"))

    def scaled(self, factor: Array) -> Self:
        """With its output multiplied, and nothing driven any harder."""
        if self.board:
            board = dataclasses.replace(self.board, gain=self.board.gain * factor)
            return dataclasses.replace(self, board=board)
        chain = self.chain and self.chain.after_gain(factor)
        return dataclasses.replace(self, gain=self.gain * factor, chain=chain)

    def with_sweep(self, sweep: Array) -> Self:
        return dataclasses.replace(self, **{self.SWEEP: sweep})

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

    def response(self, frequency_hz: Array, cycles: Array) -> Array:
        """The complex gain with the LFO held still, of shape cycles.shape + frequency_hz.shape.

        Args:
            frequency_hz: Any shape.
            cycles: The LFO's phases, of any shape.

        Examples:
            >>> model = phaserjax.load("small-stone")
            >>> model.response(np.array([100.0, 1e3, 1e4]), np.zeros(2)).shape
            (2, 3)
        """
        hz = namespace(frequency_hz).asarray(frequency_hz)
        if self.board:
            return _board_response(self, hz, cycles)
        gains = transfer(self, hz.ravel(), self.control(cycles), self.sample_rate)
        return gains.reshape(gains.shape[:-1] + hz.shape)

    def __repr__(self) -> str:
        kind = type(self).__name__
        has_numbers = all(isinstance(x, _NUMBERS) for x in jax.tree.leaves(self))
        if not has_numbers or self.rate_hz is None:
            return f"{kind}(abstract, sample_rate={self.sample_rate})"
        if is_traced(self) or not all(np.ndim(x) == 0 for x in (self.rate_hz, *self.pre)):
            return f"{kind}(traced or batched, sample_rate={self.sample_rate})"
        if np.min(self.sweep) < self.RANGES[self.SWEEP][0]:
            return f"{kind}(not physical, as a gradient is; sample_rate={self.sample_rate})"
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
        if second and name.startswith("second_"):
            if name == "second_depth":
                name, value = "offsets", value * second.offsets
            second = second._replace(**{name.removeprefix("second_"): value})
            return dataclasses.replace(self, second_lfo=second)
        if envelope and name in _ENVELOPE_KNOBS:
            return dataclasses.replace(self, envelope=envelope._replace(**{name: value}))
        return self._turn(name, value)


@functools.cache
def own_fields(kind: Any) -> tuple[str, ...]:
    """Those that a subclass adds, but for its sweep."""
    shared = {field.name for field in dataclasses.fields(Pedal)} | {kind.SWEEP}
    return tuple(field.name for field in dataclasses.fields(kind) if field.name not in shared)


def _later(model: Pedal) -> tuple[Any, ...]:
    return model.board.parts if model.board else ()


def _parts(model: Pedal) -> list[Any]:
    """Laws on fields may reach over the whole board, so its first pedal alone has none."""
    if not model.board:
        return [model]
    pots = None if field_laws.are_used(model.pots) else model.pots
    return [dataclasses.replace(model, board=None, pots=pots), *model.board.parts]


def _members(item: Any) -> list[Any]:
    """What it adds to a board."""
    if isinstance(item, Echo | Room):
        return [item]
    if not isinstance(item, Pedal):
        raise PhaserError(
            f"A board holds pedals, a blocks.Echo and a blocks.Room, and no {type(item).__name__}. "
            "Join any other block to a pedal in a blocks.Series."
        )
    return _parts(item)


def _lfo_places(parts: Sequence[Any]) -> list[tuple[int, int]]:
    """For each of a board's `lfos`, the part that has it and its number there."""
    pedals = [(place, part) for place, part in enumerate(parts) if isinstance(part, Pedal)]
    places = [(place, own) for place, part in pedals for own in range(len(part.lfos()))]
    return sorted(places, key=lambda place: place[1] >= swept_lfos(parts[place[0]]))


def swept_lfos(model: Any) -> int:
    """How many of a part's `lfos` a fit can give wander: all but its chain's."""
    is_swept = isinstance(model, Pedal) and model.has_lfo
    return len(model.modulation().rates_hz) if is_swept else 0


def _board_response(model: Pedal, frequency_hz: Array, cycles: Array) -> Array:
    assert model.board
    gains = model.board.gain
    for part, amount in zip(_parts(model), model.board.amounts):
        if isinstance(part, Block):
            own = part.response(frequency_hz, 0.0, model.sample_rate)
        else:
            own = part.response(frequency_hz, cycles)
        gains = gains * (1 + amount * (own - 1))
    return gains


def sine(low: float, high: float) -> np.ndarray:
    """One cycle that rises from `low` to `high` and falls back."""
    return low + (high - low) * np.sin(np.pi * np.arange(256) / 256) ** 2


def check_model(model: Any) -> None:
    if isinstance(model, Block):
        raise PhaserError("This works on a pedal, and not on a graph of blocks. Pass a pedal.")
    if not isinstance(model, Pedal):
        raise PhaserError(f"The model is a {type(model).__name__}. Pass result.model, or load(…).")
    for name in ("rate_hz", "phase", "gain", "mix", "feedback"):
        if not knobs.is_single(getattr(model, name)):
            raise PhaserError(
                f"The model's {name} is an array. Pass a curve over time to render as a knob, "
                "and use vmap for a batch of models."
            )


def checked_rate(model: Any, sample_rate: int | None) -> int:
    """The rate to play a pedal or a graph at: its own, unless another is given."""
    if not isinstance(model, Block):
        check_model(model)
    if sample_rate is None:
        return model.usual_sample_rate() if isinstance(model, Block) else model.sample_rate
    return check_integer("sample_rate", sample_rate, *limits.SAMPLE_RATE_HZ)


def refuse_controls(settings: Mapping[str, Any]) -> None:
    """Raises if any of a pedal's settings is given for a graph."""
    if given := [name for name, value in settings.items() if value is not None]:
        raise PhaserError(
            f"A graph has parameters, and no {given[0]}. Change them with with_parameters, or move "
            "one with a blocks.Curve; a pedal's knobs are turned before it goes into a graph."
        )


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


def normalised(model: Pedal) -> Pedal:
    """The same sound, with its filters at the levels at which `mix` and `feedback` mean what they
    say."""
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
