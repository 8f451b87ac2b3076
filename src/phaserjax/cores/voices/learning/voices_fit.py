"""The voices' part in an estimate, and the model that they make."""

import dataclasses
from collections.abc import Iterator, Sequence
from typing import Any, ClassVar, Self

import numpy as np

from phaserjax import limits
from phaserjax.arrays import Array, namespace
from phaserjax.cores.voices import naming
from phaserjax.cores.voices.learning.voice_params import SweepParams, VoiceParams
from phaserjax.cores.voices.voices import Voice, Voices, extremes
from phaserjax.fitting.refine.core_fit import ManyControlsFit, Option
from phaserjax.fitting.select.penalties import ERROR_FLOOR
from phaserjax.fitting.sources.lfo import LfoSource
from phaserjax.fitting.sources.source import FitSource, Window
from phaserjax.model import bank, filters, waves
from phaserjax.model.parameters import Parameter

_LEAST_DELAY_SAMPLES = 1.0  # The model reads a shorter delay less exactly, unless it is none.
_SAME_LFO_CYCLES = 0.08  # Rates that part by less than this in half of the take are one LFO's.
# A voice may be held back to the direct path if, at about the frequency that has most of a guitar's
# energy, that adds under this share to the error.
_USUAL_HZ, _CAUSAL_SHARE = 500.0, 0.1
_MIDBAND_HZ = np.geomspace(100, 3_000, 32)
_SPARE_MS = 1.0  # The lines hold this much more than the depth knob can ask for.
# What a change of 1 in a Flax layer's parameter does: to a table, and to a rate in nepers.
_TABLE_SCALES, _RATIO_SCALE, _MOST_CHANGE = {"delay_ms": 0.2, "level": 1.0}, 0.1, 20.0
# A sweep with a larger standard deviation than this is surely needed.
_FAINT_SWEEPS = {"level": ("level", 0.1), "delay_ms": ("delay", 0.05)}
_FILTER_STEPS = 2  # A filter may hold some of its voice's delay, which takes steps to hand back.


@dataclasses.dataclass(frozen=True, eq=False)
class VoicesFit(ManyControlsFit):
    """
    Attributes:
        lfos: Only their rates, phases and wander count. Each sweep has its own wave.
        direct_ms: The direct path's delay against the clock, from which the voices' count.
        slip_ms: How much later all of them are at the end of the take than at its middle.
        wanders: Whether the LFOs' wander is followed.
    """

    SHOWS_IN_FRAMES: ClassVar = False
    WANDER_KNOTS: ClassVar = 3

    voices: tuple[VoiceParams, ...]
    lfos: tuple[LfoSource, ...] = ()
    direct_ms: float = 0.0
    slip_ms: float = 0.0
    wanders: bool = False

    @classmethod
    def from_json(cls, document: dict[str, Any]) -> Self:
        def arrays(values: Sequence[Any]) -> list[Any]:
            return [np.array(v, float) if isinstance(v, list) else v for v in values]

        def voice(
            delay_ms: float, level: float, weights: list, sweeps: list, is_direct: bool
        ) -> VoiceParams:
            own = tuple(SweepParams(*arrays(sweep)) for sweep in sweeps)
            return VoiceParams(delay_ms, level, np.array(weights), own, is_direct)

        lfos = tuple(
            LfoSource(**dict(zip(lfo, arrays(list(lfo.values()))))) for lfo in document["lfos"]
        )
        voices = tuple(voice(*fields) for fields in document["voices"])
        return cls(**document).replace(voices=voices, lfos=lfos)

    def to_json(self) -> dict[str, Any]:
        def plain(value: Any) -> Any:
            if isinstance(value, LfoSource | VoicesFit):
                return {name: plain(field) for name, field in vars(value).items()}
            return (
                list(map(plain, value)) if isinstance(value, tuple) else np.asarray(value).tolist()
            )

        return plain(self)

    def replace(self, **fields: Any) -> Self:
        return dataclasses.replace(self, **fields)

    def with_voices(self, voices: Sequence[VoiceParams]) -> Self:
        """Returns the core with these voices, and only the LFOs that they use."""
        used = sorted({sweep.lfo for voice in voices for sweep in voice.sweeps})
        voices = [
            v.with_sweeps([s._replace(lfo=used.index(s.lfo)) for s in v.sweeps]) for v in voices
        ]
        return self.replace(voices=tuple(voices), lfos=tuple(self.lfos[i] for i in used))

    def imitates_fixed_response(self) -> bool:
        return any(
            not voice.is_direct and np.ptp(voice.delay_range_ms()) == 0 for voice in self.voices
        )

    def with_own_lfos(self) -> Self:
        """The same sound, with an LFO for each sweep."""
        lfos: list[LfoSource] = []
        voices = []
        for voice in self.voices:
            sweeps = [sweep._replace(lfo=len(lfos) + k) for k, sweep in enumerate(voice.sweeps)]
            lfos += [self.lfos[sweep.lfo] for sweep in voice.sweeps]
            voices.append(voice.with_sweeps(sweeps))
        return self.replace(voices=tuple(voices), lfos=tuple(lfos))

    def with_shared_lfos(self, window: Window) -> Self:
        """Returns the core with each sweep on the first LFO that keeps in step with its own through
        the window."""
        voices = []
        for voice in self.voices:
            sweeps: dict[int, SweepParams] = {}
            for sweep in voice.sweeps:
                lfo = self.lfos[sweep.lfo]
                _, number, offset = self.placed(lfo.rate_hz, lfo.phase + sweep.offset, window)
                if number in sweeps:
                    return self
                sweeps[number] = sweep._replace(lfo=number, offset=offset)
            voices.append(voice.with_sweeps(list(sweeps.values())))
        return self.with_voices(voices)

    def placed(self, rate_hz: float, phase: float, window: Window) -> tuple[Self, int, float]:
        """Returns the core with an LFO at this rate; that LFO's number; and the offset that gives a
        sweep this phase."""
        half_seconds, middle_seconds = np.array([window.half, window.middle]) / window.sample_rate
        for number, lfo in enumerate(self.lfos):
            if abs(faster_hz := rate_hz - lfo.rate_hz) * half_seconds < _SAME_LFO_CYCLES:
                return self, number, phase - lfo.phase + faster_hz * middle_seconds
        lfo = LfoSource(rate_hz, phase, 0.5, np.zeros(len(waves.ORDERS)))
        return self.replace(lfos=(*self.lfos, lfo)), len(self.lfos), 0.0

    def anchored(self, latency: float, esr: float, sample_rate: int) -> tuple[Self, float]:
        """Returns the core with no more delay than the model needs to be causal, and the samples
        taken out.

        The direct path has none, and so can be the dry path, unless another voice comes before it
        by so much that holding that back would add to the error.

        Args:
            latency: The clock's, to which those samples are to be added.
        """
        per_ms, voices = sample_rate / 1_000, tuple(voice.normalised() for voice in self.voices)
        delayed, moved = [v for v in voices if not v.is_direct], self.direct_ms * per_ms
        has_direct = len(delayed) < len(voices)
        warped = filters.warp(np.array(_USUAL_HZ), sample_rate)
        gains = [abs(bank.response(voice.weights, warped, sample_rate)) for voice in delayed]
        early_ms = np.sqrt(sum(g**2 * v.mean_square_lead_ms() for g, v in zip(gains, delayed)))
        if has_direct and (2e-3 * np.pi * _USUAL_HZ * early_ms) ** 2 < _CAUSAL_SHARE * (
            esr + ERROR_FLOOR
        ):
            return self.replace(voices=voices, direct_ms=0.0), moved
        earliest = min([v.delay_range_ms()[0] * per_ms for v in delayed] + [0.0] * has_direct)
        moved = float(np.floor(latency + moved + earliest - _LEAST_DELAY_SAMPLES)) - latency
        return self.replace(voices=voices, direct_ms=self.direct_ms - moved / per_ms), moved

    def parts(self, sources: Sequence[FitSource]) -> tuple[str, ...]:
        wander = ("close wander",) if self.wanders else ()
        return (
            "voices",
            *("voice",) * len(self.voices),
            *("voices' LFO",) * len(self.lfos),
            *("voice's wave" for voice in self.voices for _ in voice.sweeps),
            *wander,
        )

    def options(self) -> list[Option]:
        options = []
        for j, voice in enumerate(self.voices):
            if voice.is_filtered:
                name, shaping = f"filter in voice {j + 1}", slice(1, None)
                part, steps = "voice's filter", _FILTER_STEPS
                options.append(
                    Option(name, f"voice {j}", "weights", shaping, part=part, steps=steps)
                )
            for k, sweep in enumerate(voice.sweeps):
                for field, (word, faint) in _FAINT_SWEEPS.items():
                    if len(shape := getattr(sweep, field)) and np.std(sweep.table(shape)) < faint:
                        name = f"{word} sweep in voice {j + 1} by LFO {sweep.lfo + 1}"
                        place = f"sweep {j}.{k}", field
                        options.append(Option(name, *place, part="voice's sweep"))
        return options

    def wander(self, n: np.ndarray) -> np.ndarray:
        return np.array([lfo.phase_offset(n) for lfo in self._heard_lfos().values()])

    def bare_pedal(self, sample_rate: int) -> Voices:
        """The whole model. What the direct path does not shape becomes its dry path."""
        lfos, dry, voices = self._heard_lfos(), 0.0, []
        is_delayed = any(not voice.is_direct for voice in self.voices)
        for params in self.voices:
            voice = params.to_model(self.direct_ms, list(lfos))
            is_dry = params.is_direct and not (self.direct_ms or params.moves_level)
            if is_dry and is_delayed and not dry:
                gain = voice.response(_MIDBAND_HZ, sample_rate).real.mean() * params.level
                dry += gain
                if len(voice.weights) == 1:
                    continue
                voice = voice._replace(
                    weights=voice.weights - np.eye(len(voice.weights))[0] * gain / params.level
                )
            voices.append(voice)
        voices = _as_cross_fade(voices)
        power = sum(np.mean(np.abs(v.response(_MIDBAND_HZ, sample_rate)) ** 2) for v in voices)
        wet = np.copysign(np.sqrt(power + 1e-30), dry)
        rates_hz, phases = np.array([(lfo.rate_hz, lfo.phase % 1) for lfo in lfos.values()]).T
        return Voices(
            sample_rate=sample_rate,
            rate_hz=0.0,
            gain=dry + wet,
            mix=wet / (dry + wet),
            voices=tuple(v._replace(weights=v.weights / wet) for v in voices),
            longest_ms=line_length_ms(voices),
        ).with_lfos(rates_hz, phases)

    @classmethod
    def trainable(cls, model: Voices) -> dict[str, Parameter]:
        """Each voice's weights, and waves that are added to its tables and start at zero."""
        ratios = np.log(np.maximum(model.rate_ratios, 1e-6)) / _RATIO_SCALE
        parameters = {
            "rate_ratios": Parameter(ratios, ratios - _MOST_CHANGE, ratios + _MOST_CHANGE),
            "phase_offsets": Parameter(np.array(model.phase_offsets)),
        }
        for j, voice in enumerate(model.voices):
            parameters[f"voice{j}_weights"] = Parameter(voice.weights)
            for field in _TABLE_SCALES:
                for i, table in enumerate(getattr(voice, field)):
                    wave = np.zeros(len(waves.ORDERS) if len(table) > 1 else int(i == 0))
                    parameters[f"voice{j}_{field}{i}"] = Parameter(
                        wave, -_MOST_CHANGE, _MOST_CHANGE
                    )
        return {name: parameter for name, parameter in parameters.items() if len(parameter.value)}

    @classmethod
    def trained(cls, model: Voices, values: dict[str, Array]) -> Voices:
        def moved(j: int, field: str) -> Iterator[Array]:
            for i, table in enumerate(getattr(model.voices[j], field)):
                wave = values.get(f"voice{j}_{field}{i}", np.zeros(0))
                terms = waves.Wave(0.5, None).basis(np.arange(len(table)) / len(table))
                yield table + _TABLE_SCALES[field] * (terms[:, : len(wave)] @ wave)

        voices = tuple(
            voice._replace(
                weights=values[f"voice{j}_weights"],
                **{field: tuple(moved(j, field)) for field in _TABLE_SCALES},
            )
            for j, voice in enumerate(model.voices)
        )
        if "rate_ratios" in values:
            ratios = namespace(values).exp(_RATIO_SCALE * values["rate_ratios"])
            model = dataclasses.replace(
                model, rate_ratios=tuple(ratios), phase_offsets=tuple(values["phase_offsets"])
            )
        return dataclasses.replace(model, voices=voices)

    def finish(self, model: Voices, effect: str) -> Voices:
        """Names it as a musician would, unless the user has. Its voices are put in the order of
        their LFOs and then of their delays, so that two fits of one pedal list them alike."""

        def place(voice: Voice) -> tuple:
            moving = [max(map(len, pair)) > 1 for pair in zip(voice.delay_ms, voice.level)]
            return [*moving, True].index(True), sum(map(np.mean, voice.delay_ms))

        model = dataclasses.replace(model, voices=tuple(sorted(model.voices, key=place)))
        return dataclasses.replace(
            model, effect=naming.name(model).effect if effect == "auto" else effect
        )

    @classmethod
    def warnings(cls, model: Voices) -> list[str]:
        name = naming.name(model)
        if name.is_sure:
            return []
        return [
            "The voices are not arranged as in any known effect, and may only imitate another "
            f"kind of pedal. The sound may be close, but the name, {model.effect}, is a guess."
        ]

    @classmethod
    def is_imitation(cls, model: Voices) -> bool:
        return naming.may_be_a_filter(model) and not naming.name(model).is_sure

    def _heard_lfos(self) -> dict[int, LfoSource]:
        """Returns the LFOs that still move something, by number; the fastest first, as a rotary's
        horn is."""
        sweeps = [sweep for voice in self.voices for sweep in voice.sweeps]
        used = {s.lfo: self.lfos[s.lfo] for s in sweeps if s.delay_ms.any() or s.level.any()}
        in_order = sorted(used.items(), key=lambda item: -item[1].rate_hz)
        return dict(in_order) or {-1: LfoSource(1.0, 0.0, 0.5, np.zeros(1))}


def line_length_ms(voices: Sequence[Voice]) -> float:
    """Enough for the depth knob at its top."""
    ends = [extremes(voice.delay_ms) for voice in voices]
    longest_ms = max(high + (high - low) * (limits.KNOBS["depth"][1] - 1) for low, high in ends)
    return min(float(np.ceil(longest_ms + _SPARE_MS)), limits.VOICE_DELAY_MS)


def _as_cross_fade(voices: list[Voice]) -> list[Voice]:
    """A fixed voice and a pulsing one at one delay are a cross-fade between two filters. That is
    how a harmonic tremolo is built, and it is easier to read. Other voices stay as they are."""
    by_movement = sorted(voices, key=lambda voice: len(voice.level[0]))
    shapes = [[len(table) > 1 for table in (*v.delay_ms, *v.level)] for v in by_movement]
    if shapes != [[False, False], [False, True]] or voices[0].delay_ms[0] != voices[1].delay_ms[0]:
        return voices
    fixed, pulsing = (np.pad(v.weights, (0, bank.SIZE - len(v.weights))) for v in by_movement)
    (level,), (steady,) = by_movement[1].level, by_movement[0].level
    rising = (level - level.min()) / np.ptp(level)
    return [
        voices[0]._replace(level=(share,), weights=steady * fixed + end * pulsing)
        for share, end in ((rising, level.max()), (1 - rising, level.min()))
    ]
