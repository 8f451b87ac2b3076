"""Parallel voices, as a model."""

import dataclasses
from collections.abc import Sequence
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np

from phaserjax import limits
from phaserjax.arrays import Array, namespace
from phaserjax.cores.voices.parallel import SharedVoices
from phaserjax.model import bank, filters, pedal
from phaserjax.model.graph import joins, pedal_graph
from phaserjax.model.graph.basic_blocks import FilterBank, Gain
from phaserjax.model.graph.block import Block
from phaserjax.model.graph.node import Scale
from phaserjax.model.graph.ring_blocks import Delay
from phaserjax.model.modulation import Modulation
from phaserjax.model.pedal import Pedal

_MOST_VOICES = 2 * limits.VOICES + 2  # Each channel's own, and their dry paths.
_SLOWEST_HZ = 1e-6  # The other LFOs' rates are multiples of the first's, which so cannot be 0.
_SPARE_MS = 4.0  # A Flax layer can move a delay this far, and so past the end of its line.
_DESCRIBED_HZ = np.array([100.0, 800.0, 3_000.0])


class Voice(NamedTuple):
    """The input through a filter, a delay and a level.

    Attributes:
        delay_ms, level: One table for each of the model's LFOs, of evenly spaced points of its
            cycle. They add up. A table has one point if that LFO does not move it.
        weights: The filter, as weights on the outputs of a fixed bank. One weight is a flat filter.
        stereo_gains: Its gain in the left channel and in the right; None in a mono model.
    """

    delay_ms: tuple[Array, ...]
    level: tuple[Array, ...]
    weights: Array = np.ones(1)
    stereo_gains: Array | None = None

    def response(self, frequency_hz: Array, sample_rate: int) -> Array:
        """The filter's complex gain."""
        return bank.response(self.weights, filters.warp(frequency_hz, sample_rate), sample_rate)


class Voices(Pedal, kw_only=True):
    """A `Pedal` whose core is several voices side by side: an ensemble, a rotary speaker, a
    harmonic tremolo, or a flanger that goes through zero.

    It has many controls. Where one number must stand for them, as in `response`, that is how far
    the first LFO has turned, in cycles.

    Attributes:
        rate_ratios, phase_offsets: For each LFO after the first, its rate over `rate_hz`, and how
            many cycles it is ahead of `phase`. So those two knobs move every LFO.
        longest_ms: The longest delay that its lines hold.

    Examples:
        >>> [round(hz, 2) for hz, _ in phaserjax.Voices.typical("rotary", 44_100).lfos()]
        [7.06, 5.96]
    """

    CORE: ClassVar = "voices"
    SWEEP: ClassVar = "voices"
    CONTROL: ClassVar = "LFO phase"
    UNIT: ClassVar = "cycles"
    SCALES: ClassVar = {
        "voices*.delay_ms*": Scale(-limits.VOICE_DELAY_MS, 2 * limits.VOICE_DELAY_MS, role="cycle"),
        "voices*.level*": Scale(role="cycle"),
        "voices": Scale(-1e6, 1e6),
        "rate_ratios*": Scale(0.0, 1e4, is_log=True, role="timing"),
        "phase_offsets*": Scale(*limits.KNOBS["phase"], role="timing"),
        "longest_ms": Scale(0.0, limits.VOICE_DELAY_MS),
    }
    LENGTHS: ClassVar = {
        "voices": (1, _MOST_VOICES),
        "voices.delay_ms": (1, _MOST_VOICES),
        "voices.level": (1, _MOST_VOICES),
        "voices.weights": (1, bank.SIZE),
        "voices.stereo_gains": (2, 2),
        "rate_ratios": (0, _MOST_VOICES),
        "phase_offsets": (0, _MOST_VOICES),
    }
    HAS_FEEDBACK: ClassVar = False
    HAS_ONE_CONTROL: ClassVar = False

    voices: tuple[Voice, ...]
    rate_ratios: tuple[float, ...] = ()
    phase_offsets: tuple[float, ...] = ()
    effect: str = pedal.static(default="ensemble")
    longest_ms: float = pedal.static(default=limits.VOICE_DELAY_MS)

    @classmethod
    def typical(cls, effect: str, sample_rate: int) -> Self:
        one, none = np.ones(1), np.zeros(1)
        if effect == "ensemble":
            sweeps = [np.roll(pedal.sine(ms, ms + 3), 85 * i) for i, ms in enumerate((9, 14, 20))]
            voices = tuple(Voice((sweep,), (one,), np.full(1, 0.58)) for sweep in sweeps)
            return cls(sample_rate=sample_rate, rate_hz=0.8, voices=voices, longest_ms=40.0)
        bass, treble = bank.crossover(800.0, sample_rate)
        model = cls(
            effect=effect, sample_rate=sample_rate, rate_hz=5.0, mix=1.0, voices=(), longest_ms=4.0
        )
        if effect == "rotary":
            horn = Voice((pedal.sine(0.4, 1.5), none), (pedal.sine(1.0, 0.4), none), treble)
            drum = Voice((none, pedal.sine(0.4, 1.7)), (none, pedal.sine(1.0, 0.6)), bass)
            rotors = dataclasses.replace(model, voices=(horn, drum))
            return rotors.with_lfos(np.array([7.06, 5.96]), np.array([0.0, 0.3]))
        bands = (pedal.sine(1.0, 0.2), bass), (pedal.sine(0.2, 1.0), treble)
        voices = tuple(Voice((none,), (level,), weights) for level, weights in bands)
        return dataclasses.replace(model, voices=voices)

    @property
    def sweep(self) -> Array:
        return np.arange(256) / 256

    @property
    def is_stereo(self) -> bool:
        return super().is_stereo or any(voice.stereo_gains is not None for voice in self.voices)

    def inconsistency(self) -> str | None:
        lfos = 1 + len(self.rate_ratios)
        if len(self.phase_offsets) != lfos - 1:
            return "rate_ratios and phase_offsets differ in length. Give each LFO both"
        if any(len(tables) != lfos for v in self.voices for tables in (v.delay_ms, v.level)):
            return f"a voice's delay_ms or level is not {lfos} table(s). Give it one for each LFO"
        if len(set(self.modulation().readers) | {0}) < lfos:
            return "an LFO moves no voice. Take it out, with each voice's tables for it"
        if self.second_lfo or self.envelope or self.drift:
            return "voices have no second_lfo, envelope or drift. Set those to null"
        for j, voice in enumerate(self.voices):
            # The depth knob may take a sweep past the ends of its line, but not its inner half.
            mean_ms = sum(map(np.mean, voice.delay_ms))
            high_ms = (extremes(voice.delay_ms)[1] + mean_ms) / 2
            if high_ms > self.longest_ms + _SPARE_MS or mean_ms < -_SPARE_MS:
                return (
                    f"voices[{j}].delay_ms adds up to about {mean_ms:.3g} ms, and its line holds 0 "
                    f"to {self.longest_ms:g} ms. Change the delay, or longest_ms"
                )
        return None

    def modulation(self) -> Modulation:
        """The controls are each voice's delay and then its level."""
        tables: list[Array] = []
        routes: list[int] = []
        readers: list[int] = []
        controls = [own for voice in self.voices for own in (voice.delay_ms, voice.level)]
        for control, own in enumerate(controls):
            moving = [i for i, table in enumerate(own) if len(table) > 1] or [0]
            steady = sum(table for i, table in enumerate(own) if i not in moving)
            tables += [own[moving[0]] + steady, *(own[i] for i in moving[1:])]
            routes, readers = routes + [control] * len(moving), readers + moving
        rates_hz, phases = map(list, zip(*self.timing()))
        return Modulation(rates_hz, phases, tables, tuple(routes), readers=tuple(readers))

    def timing(self) -> list[tuple[Array, Array]]:
        lfos = zip((1.0, *self.rate_ratios), (0.0, *self.phase_offsets))
        return [(self.rate_hz * ratio, (self.phase + offset) % 1) for ratio, offset in lfos]

    def _with_own_lfo(self, number: int, rate_hz: float, phase: float) -> Self:
        moving = self.modulation()
        rates_hz, phases = np.array(moving.rates_hz), np.array(moving.phases)
        rates_hz[number], phases[number] = rate_hz, phase
        return self.with_lfos(rates_hz, phases)

    def with_lfos(self, rates_hz: np.ndarray, phases: np.ndarray) -> Self:
        """Returns the pedal with every LFO's rate and phase set."""
        rate_hz = max(float(rates_hz[0]), _SLOWEST_HZ)
        return dataclasses.replace(
            self,
            rate_hz=rate_hz,
            phase=float(phases[0] % 1),
            rate_ratios=tuple((rates_hz[1:] / rate_hz).tolist()),
            phase_offsets=tuple(((phases[1:] - phases[0]) % 1).tolist()),
        )

    def at_side(self, side: Array) -> Self:
        def heard(gains: Array) -> Array:
            return None if gains is None else joins.faded(gains, gains[::-1], side)

        voices = tuple(v._replace(stereo_gains=heard(v.stereo_gains)) for v in self.voices)
        return dataclasses.replace(super().at_side(side), voices=voices)

    def core(self, *controls: Any) -> Block:
        """The controls are each voice's delay and then its level."""
        voices = [
            pedal_graph.in_series(
                filter=FilterBank(_heard_weights(voice)),
                line=Delay(
                    pedal_graph.held_within(delay_ms, 0.0, self.longest_ms), self.longest_ms
                ),
                level=Gain(level),
            )
            for voice, delay_ms, level in zip(self.voices, controls[::2], controls[1::2])
        ]
        return joins.Parallel(*voices)

    def core_fields(self) -> dict[str, Any]:
        voices = tuple(Voice((), (), _heard_weights(voice)) for voice in self.voices)
        return {"voices": voices, "longest_ms": self.longest_ms}

    def fused(self, core: Block) -> Block:
        return SharedVoices.of(core)

    def position_of(self, control: Array) -> Array:
        return control

    def control_at(self, position: Array) -> Array:
        return position

    def control(self, cycles: Array) -> Array:
        return namespace(cycles).asarray(cycles) * 1.0

    def control_range(self) -> tuple[float, float]:
        return 0.0, 1.0

    def control_names(self) -> list[tuple[str, str]]:
        return [
            (f"voice {j + 1}", quantity)
            for j in range(len(self.voices))
            for quantity in ("delay (ms)", "level")
        ]

    def controls_at(self, control: Array) -> list[Array]:
        turned = control - self.phase
        others = [self.phase + o + r * turned for r, o in zip(self.rate_ratios, self.phase_offsets)]
        return self.modulation().positions([control, *others])

    def control_sources(self) -> list[Any]:
        """Each table has an LFO of its own in the graph, for a source has one wave."""
        timing = list(zip(*self.modulation()[:2]))

        def source(tables: tuple[Array, ...]) -> Any:
            moving = [i for i, table in enumerate(tables) if len(table) > 1] or [0]
            steady = sum(table for i, table in enumerate(tables) if i not in moving)
            own = [tables[i] + (steady if i == moving[0] else 0) for i in moving]
            return pedal_graph.total([pedal_graph.lfo(*timing[i], t) for i, t in zip(moving, own)])

        return [source(own) for voice in self.voices for own in (voice.delay_ms, voice.level)]

    def describe_core(self) -> dict[str, str]:
        rows = {"sweep": f"{len(self.voices)} voices" if self.voices[1:] else "1 voice"}
        moving = self.modulation()
        for i, (rate_hz, phase) in enumerate(zip(moving.rates_hz[1:], moving.phases[1:])):
            rows[f"LFO {i + 2}"] = f"{rate_hz:.4f} Hz, at {round(phase, 4) % 1:.4f} cycles"
        for j, voice in enumerate(self.voices):
            rows[f"voice {j + 1}"] = _describe(voice, self.sample_rate)
        return rows

    def _with_knob(self, name: str, value: Array) -> Self:
        if name != "depth":
            return super()._with_knob(name, value)

        def widened(tables: tuple[Array, ...]) -> tuple[Array, ...]:
            return tuple(table.mean() + value * (table - table.mean()) for table in tables)

        voices = [
            v._replace(delay_ms=widened(v.delay_ms), level=widened(v.level)) for v in self.voices
        ]
        return dataclasses.replace(self, voices=tuple(voices))


def extremes(tables: Sequence[np.ndarray]) -> tuple[float, float]:
    """The least and the most that a voice's tables can add up to."""
    return float(sum(map(np.min, tables))), float(sum(map(np.max, tables)))


def _heard_weights(voice: Voice) -> Array:
    return voice.weights if voice.stereo_gains is None else voice.stereo_gains[0] * voice.weights


def _describe(voice: Voice, sample_rate: int) -> str:
    parts = []
    for name, tables, unit in (("delay", voice.delay_ms, " ms"), ("level", voice.level, "")):
        low, high = np.maximum(extremes(tables), 0 if name == "delay" else -np.inf)
        lfos = " and ".join(str(i + 1) for i, table in enumerate(tables) if len(table) > 1)
        if lfos:
            parts.append(f"{name} {low:.3f} to {high:.3f}{unit} by LFO {lfos}")
        elif name == "delay" or low != 1:
            parts.append(f"{name} {low:.3f}{unit}")
    if len(voice.weights) == 1:
        parts.append(f"gain {voice.weights[0]:.3f}")
    else:
        gains = np.abs(voice.response(_DESCRIBED_HZ, sample_rate))
        parts.append(
            "gain " + ", ".join(f"{g:.2f} at {hz:g} Hz" for g, hz in zip(gains, _DESCRIBED_HZ))
        )
    if voice.stereo_gains is not None:
        parts.append("left {:.3f}, right {:.3f}".format(*voice.stereo_gains))
    return "; ".join(parts)
