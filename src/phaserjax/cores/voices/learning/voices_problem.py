"""Voices as a least-squares problem, with its Jacobian in closed form.

A voice is level(t)·f(t − delay(t)), where f is the dry side through its filter. So the derivative
by a parameter of its level is f there, and by one of its delay is −level·f′, each times a slow
function of time. The derivative by a weight is that output of the bank, read in the same way.
"""

import dataclasses
import functools
from collections.abc import Callable, Iterable, Iterator
from typing import Any, NamedTuple

import numpy as np

from phaserjax import limits
from phaserjax.cores.voices.learning import excerpt
from phaserjax.cores.voices.learning.excerpt import Excerpt, ExcerptTaps, Points
from phaserjax.cores.voices.learning.voice_params import SweepParams, VoiceParams
from phaserjax.cores.voices.learning.voices_fit import VoicesFit
from phaserjax.fitting.refine.estimate import Estimate
from phaserjax.fitting.search import spectra
from phaserjax.fitting.solve import normal_equations
from phaserjax.fitting.solve.layout import Layout
from phaserjax.fitting.solve.solver import Linearisation
from phaserjax.fitting.sources.lfo import LfoSource
from phaserjax.fitting.sources.source import Window
from phaserjax.fitting.take import clock
from phaserjax.fitting.take.clock import Clock, Take
from phaserjax.model import bank, filters, modulation, waves
from phaserjax.model.parameters import Parameter

SEARCH_SECONDS = 20.0  # Two cycles of the slowest LFO that the search for voices tries.
_TABLE_POINTS = 4_096  # A wave is read from a table this long, which is exact to float32.
_LEAST_HELD_LEVEL = 0.5
_HEARD_STEP = 64  # Every so many points are enough to find the trend in an LFO's wander.
# The work of an evaluation and of a Jacobian, as the budget counts it.
_RENDERS_A_VOICE, _RENDERS_A_PARAMETER = 1.0, 0.1
_ROUGHNESS_HZ = np.geomspace(20, 20_000, 40)
_ROUGHNESS_STIFFNESS = 3.0
_DELAY_STIFFNESS = 0.2  # For each millisecond of a wave's term.


class Played(NamedTuple):
    """One voice at some samples: `level` times `filtered`, which `taps` has read as `delayed`."""

    filtered: np.ndarray
    taps: ExcerptTaps
    delayed: np.ndarray
    level: np.ndarray


class VoicesOutcome(NamedTuple):
    """A vector's ESR, its residual at the points, and how that came about."""

    vector: np.ndarray
    error: float
    residual: np.ndarray
    core: VoicesFit
    cycles: list[np.ndarray]
    played: list[Played]


class VoicesProblem:
    """One arrangement of voices, on a span of a take.

    The layout's groups are "clock", "lfo I", "voice J" and "sweep J.K".

    Attributes:
        excerpt: The points that are scored.
        valid: Which of them count.
    """

    def __init__(self, take: Take, span: tuple[int, int], like: Estimate) -> None:
        assert isinstance(like.core, VoicesFit)
        fs, self._core, self.excerpt = take.sample_rate, like.core, excerpt.of(take, span)
        self.window = window = Window(take.dry, fs, *span, like.core.WANDER_KNOTS)
        self._like, self._take = like, take._replace(clock=like.clock)
        self._lfos = [lfo.for_window(window) for lfo in like.core.lfos]
        fitted, self._check = self.excerpt.targets(
            self._take, self.excerpt.fitted, self.excerpt.scored
        )
        wet, self.valid = fitted
        self._wet = wet / np.float32(like.gain)
        self.energy = float(np.sum(self._wet**2, dtype=float)) + 1e-30
        self._per_ms, self.renders = fs / 1_000, 0.0

        # The wet side stays where it was read, and the voices all move to follow the clock.
        self._lag = np.array([like.clock.lag(window.middle), like.clock.drift * window.half])
        latency, slip = self._lag + self._per_ms * np.array([0, self._core.slip_ms])
        most_slip = clock.MOST_DRIFT * window.half
        has_direct = any(voice.is_direct for voice in self._core.voices)
        groups = {
            "clock": {
                "latency": Parameter(latency, free=has_direct and not self._core.direct_ms),
                "slip": Parameter(slip, -most_slip, most_slip),
                "direct_ms": Parameter(
                    self._core.direct_ms, free=has_direct and bool(self._core.direct_ms)
                ),
            }
        }
        for i, lfo in enumerate(self._lfos):
            own = lfo.parameters(window)
            groups[f"lfo {i}"] = {"cycles": own["cycles"]}
            groups[f"lfo {i}"] |= {"wander": own["wander"]} if self._core.wanders else {}
        for j, voice in enumerate(self._core.voices):
            groups[f"voice {j}"] = _voice_parameters(voice, fs)
            groups |= {f"sweep {j}.{k}": _sweep_parameters(s) for k, s in enumerate(voice.sweeps)}
        self.layout = Layout(groups)

    def estimate(self, outcome: VoicesOutcome) -> Estimate:
        """Returns the estimate with the slip, and as much delay as the voices have in common, moved
        into the clock."""
        window, fs, core = self.window, self.window.sample_rate, outcome.core
        latency, slip, direct_ms = self.layout.values(outcome.vector, "clock").values()
        drift = float(slip / window.half)
        found = Clock(float(latency - drift * window.middle), drift)
        core, moved = core.replace(direct_ms=float(direct_ms), slip_ms=0.0).anchored(
            found.latency, outcome.error, fs
        )
        found, old = found.moved(moved), self._like.clock
        heard = self.excerpt.fitted.n[self.valid][::_HEARD_STEP].astype(float)
        lfos = [
            dataclasses.replace(
                lfo.tidied(window, heard).shifted(0.0, found.latency - old.latency, fs),
                rate_hz=lfo.tidied(window, heard).rate_hz * (1 + found.drift - old.drift),
            )
            for lfo in core.lfos
        ]
        esr = steady_esr = self._scored_esr(outcome.core)
        if core.wanders:
            steadied = tuple(lfo.tidied(window, heard).steadied() for lfo in outcome.core.lfos)
            steady_esr = self._scored_esr(outcome.core.replace(lfos=steadied))
        core = core.replace(lfos=tuple(lfos))
        if core.direct_ms + max(v.delay_range_ms()[1] for v in core.voices) > limits.VOICE_DELAY_MS:
            esr = steady_esr = np.inf  # No model could play voices that lie so far apart.
        return self._like.replace(core=core, clock=found, esr=esr, steady_esr=steady_esr)

    def changed(self, core: VoicesFit) -> Estimate:
        """A start from other voices, whose delays count as those of an outcome's core do."""
        return self._like.replace(core=core, held=())

    def evaluate(self, vector: np.ndarray) -> VoicesOutcome:
        core = self._updated(vector)
        cycles, played = self.play(core, self.excerpt.fitted)
        residual = (sum(p.level * p.delayed for p in played) - self._wet) * self.valid
        esr = float(np.sum(residual**2, dtype=float)) / self.energy
        return VoicesOutcome(
            vector, esr if np.isfinite(esr) else np.inf, residual, core, cycles, played
        )

    def linearise(
        self, outcome: VoicesOutcome, free: np.ndarray, seconds: float, turn: int
    ) -> Linearisation:
        """Builds the normal equations from all the points, however many `seconds` are asked for."""
        rows = self.jacobian(outcome)
        self.renders += _RENDERS_A_PARAMETER * len(rows)
        return normal_equations.dense(rows, outcome.residual, self.energy, keeps=True)

    def is_covered_by(self, seconds: float) -> bool:
        return True

    def jacobian(self, outcome: VoicesOutcome) -> np.ndarray:
        """The residual's derivatives, (parameters, points)."""
        rows = np.zeros((len(outcome.vector), len(outcome.residual)), np.float32)
        index, ramp = self.layout.index, self._ramp(self.excerpt.fitted.n)
        by_lfo = np.zeros((len(self._lfos), rows.shape[1]), np.float32)
        for j, (voice, played) in enumerate(zip(outcome.core.voices, outcome.played)):
            by_delay, by_level = self.slopes(played)
            own = index[f"voice {j}"]
            rows[own["delay_ms"]], rows[own["level"]] = by_delay, by_level
            rows[own["weights"]] = self.by_weights(played, len(voice.weights))
            rows[index["clock"]["direct_ms"]] += by_delay
            for k, sweep in enumerate(voice.sweeps):
                own = index[f"sweep {j}.{k}"]
                for name, row in _sweep_rows(sweep, outcome.cycles[sweep.lfo], by_delay, by_level):
                    rows[own[name]] += row
                by_lfo[sweep.lfo] += rows[own["offset"]]
        rows[index["clock"]["latency"]] = rows[index["clock"]["direct_ms"]] / self._per_ms
        rows[index["clock"]["slip"]] = ramp * rows[index["clock"]["latency"]]
        for i, lfo in enumerate(self._lfos):
            own = index[f"lfo {i}"]
            rows[own["cycles"]] = ramp * by_lfo[i]
            if "wander" in own:
                knots = np.arange(len(lfo.knots), dtype=np.float32)
                place = np.interp(self.excerpt.fitted.n, lfo.knots, knots).astype(np.float32)
                rows[own["wander"]] = np.maximum(1 - np.abs(place - knots[:, None]), 0) * by_lfo[i]
        return rows

    def slopes(self, played: Played) -> tuple[np.ndarray, np.ndarray]:
        """The residual's derivatives by a voice's delay in ms, and by its level."""
        by_delay = played.level * played.taps.slope(played.filtered) * np.float32(self._per_ms)
        return by_delay * self.valid, played.delayed * self.valid

    def by_weights(self, played: Played, count: int = bank.SIZE) -> np.ndarray:
        """The residual's derivatives by a voice's first weights, (count, points)."""
        outputs = self.excerpt.outputs if count > 1 else self.excerpt.dry[:, None]
        return played.taps.read(outputs) * (played.level * self.valid)

    def unexplained(self, outcome: VoicesOutcome) -> tuple[int, np.ndarray, np.ndarray]:
        """Consecutive samples for a search: the first one's number, the dry side, and what the
        voices leave of the wet side. A long span's scattered runs are too short to show an LFO."""
        start, stop = self.window.start, self.window.stop
        pieces: Iterable[Excerpt] = [self.excerpt]
        if not self.excerpt.is_whole:
            first, last = spectra.richest_part(self._take.part(start, stop), SEARCH_SECONDS)
            start, stop = start + first, start + last
            pieces = excerpt.covering(self._take, (start, stop))
        outputs = [
            sum(p.level * p.delayed for p in self.play(outcome.core, own.every_point(), own)[1])
            for own in pieces
        ]
        part = self._take.part(start, stop)
        wet, valid = part.aligned() / np.float32(self._like.gain), part.valid()
        return start, part.dry * valid, (wet - np.hstack(outputs)) * valid

    def play(
        self, core: VoicesFit, points: Points, source: Excerpt | None = None
    ) -> tuple[list[np.ndarray], list[Played]]:
        """Each LFO's phase and each voice, at some points of its excerpt or of another."""
        source = source or self.excerpt
        (n, _, rows), outputs = points, source.outputs
        per_sample = 1 / self.window.sample_rate
        self.renders += _RENDERS_A_VOICE * len(core.voices)
        cycles = [
            lfo.phase + lfo.rate_hz * per_sample * n + (lfo.phase_offset(n) if core.wanders else 0)
            for lfo in core.lfos
        ]
        common_ms, played = core.direct_ms + core.slip_ms * self._ramp(n), []
        for voice in core.voices:
            delay_ms, level = common_ms + voice.delay_ms, np.full(len(n), voice.level, np.float32)
            for sweep in voice.sweeps:
                delay_ms += _read(sweep, sweep.delay_ms, cycles[sweep.lfo])
                level += _read(sweep, sweep.level, cycles[sweep.lfo])
            weights = voice.weights.astype(np.float32)
            filtered = outputs @ weights if voice.is_filtered else source.dry * weights
            taps = ExcerptTaps(rows, delay_ms * self._per_ms, len(outputs))
            played.append(Played(filtered, taps, taps.read(filtered), level))
        return cycles, played

    def _ramp(self, n: np.ndarray) -> np.ndarray:
        return (n - self.window.middle) / self.window.half

    def _scored_esr(self, core: VoicesFit) -> float:
        wet, valid = self._check
        output = sum(p.level * p.delayed for p in self.play(core, self.excerpt.scored)[1])
        error = np.sum((self._like.gain * output * valid - wet) ** 2, dtype=float)
        esr = float(error / (np.sum(wet**2, dtype=float) + 1e-300))
        return esr if np.isfinite(esr) else np.inf

    def _updated(self, vector: np.ndarray) -> VoicesFit:
        values: Callable[[str], dict[str, Any]] = functools.partial(self.layout.values, vector)
        voices = [
            voice._replace(
                **values(f"voice {j}"),
                sweeps=tuple(
                    sweep._replace(**values(f"sweep {j}.{k}"))
                    for k, sweep in enumerate(voice.sweeps)
                ),
            )
            for j, voice in enumerate(self._core.voices)
        ]
        latency, slip, direct_ms = values("clock").values()
        later_ms, slip_ms = (np.array([latency, slip]) - self._lag) / self._per_ms
        return self._core.replace(
            voices=tuple(voices),
            lfos=tuple(self._updated_lfos(vector)),
            direct_ms=float(direct_ms + later_ms),
            slip_ms=float(slip_ms),
        )

    def _updated_lfos(self, vector: np.ndarray) -> list[LfoSource]:
        """Each keeps its phase at the window's middle. The sweeps' offsets move instead."""
        lfos, fs = [], self.window.sample_rate
        for i, lfo in enumerate(self._lfos):
            values = self.layout.values(vector, f"lfo {i}")
            rate_hz = float(values["cycles"]) / self.window.half * fs
            phase = lfo.phase - (rate_hz - lfo.rate_hz) * self.window.middle / fs
            wander = values.get("wander", np.zeros(len(lfo.knots)))
            lfos.append(dataclasses.replace(lfo, rate_hz=rate_hz, phase=phase, wander=wander))
        return lfos


def _read(sweep: SweepParams, shape: np.ndarray, cycles: np.ndarray) -> np.ndarray | float:
    if not len(shape):
        return 0.0
    return modulation.read_cycle(sweep.table(shape, _TABLE_POINTS), cycles)


def _sweep_rows(
    sweep: SweepParams, cycles: np.ndarray, by_delay: np.ndarray, by_level: np.ndarray
) -> Iterator[tuple[str, np.ndarray]]:
    """The derivatives by a sweep's parameters. Those of one name add up."""
    grid = sweep.offset + (np.arange(_TABLE_POINTS) + 0.5) / _TABLE_POINTS
    point = (cycles % 1 * _TABLE_POINTS).astype(int) % _TABLE_POINTS
    terms = waves.Wave(sweep.skew, None).basis(grid).T[1:].take(point, axis=1)
    for name, signal in (("delay_ms", by_delay), ("level", by_level)):
        if len(shape := getattr(sweep, name)):
            slopes = sweep.wave(shape).slopes(grid)
            yield name, terms * signal
            yield "offset", slopes["cycles"][point] * signal
            yield "skew", slopes["skew"][point] * signal


def _voice_parameters(voice: VoiceParams, sample_rate: int) -> dict[str, Parameter]:
    longest = limits.VOICE_DELAY_MS
    stiffness = _roughness(sample_rate) if voice.is_filtered else 0.0
    return {
        "delay_ms": Parameter(voice.delay_ms, -longest, longest, not voice.is_direct),
        # The weights have the gain. Only a level that swings about 0 cannot be scaled to its mean.
        "level": Parameter(voice.level, free=abs(voice.level) < _LEAST_HELD_LEVEL),
        "weights": Parameter(voice.weights, stiffness=stiffness),
    }


def _sweep_parameters(sweep: SweepParams) -> dict[str, Parameter]:
    orders = waves.ORDERS[1:] - 1.0
    return {
        "offset": Parameter(sweep.offset),
        "skew": Parameter(sweep.skew, *waves.SKEW, usual=0.5, stiffness=1.0),
        "delay_ms": Parameter(
            sweep.delay_ms, stiffness=_DELAY_STIFFNESS * orders[: len(sweep.delay_ms)]
        ),
        "level": Parameter(sweep.level, stiffness=orders[: len(sweep.level)]),
    }


@functools.cache
def _roughness(sample_rate: int) -> np.ndarray:
    """The prior on a filter: its response's steps from each frequency to the next. So it stays
    level where the take has no sound, and leaves what is a plain delay to the delay."""
    hz = _ROUGHNESS_HZ[0.49 * sample_rate > _ROUGHNESS_HZ]
    steps = np.diff(bank.responses(filters.warp(hz, sample_rate), sample_rate)).T
    return _ROUGHNESS_STIFFNESS * np.r_[steps.real, steps.imag]
