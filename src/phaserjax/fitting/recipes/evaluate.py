"""Scores a model on another take, re-locking only the latency and the LFO's rate and phase."""

import dataclasses
from typing import Any

import numpy as np

from phaserjax import limits
from phaserjax.engines.render import choose, render
from phaserjax.errors import check_integer
from phaserjax.fitting.outcome import verdict
from phaserjax.fitting.refine import lock
from phaserjax.fitting.search import templates
from phaserjax.fitting.take import clock, intake
from phaserjax.fitting.take.clock import Clock, Take
from phaserjax.metrics import esr
from phaserjax.model.phaser import Phaser

_LAGS = np.array([0.0, 1.0, -1.0, 2.0, 3.0])  # In samples at 44.1 kHz.
_NEAR = 0.1  # Rates this close to the model's win a near tie.
_NUDGE_CYCLES = 1e-4


@dataclasses.dataclass(frozen=True, kw_only=True)
class Evaluation:
    """`render(model.with_knobs(rate_hz=rate_hz, phase=phase), x)` is the audio that was scored.

    Attributes:
        esr: A fraction, with a steady LFO, wherever both sides have audio.
        rate_hz, phase: The take's LFO. The phase is in cycles, at the first dry sample.
        latency_samples, drift_ppm, warnings, corrections: As in `Result`.
    """

    esr: float
    rate_hz: float
    phase: float
    latency_samples: float
    drift_ppm: float
    warnings: tuple[str, ...]
    corrections: tuple[str, ...]


def evaluate(
    model: Phaser,
    x: Any,
    y: Any,
    sample_rate: int | None = None,
    *,
    wet_sample_rate: int | None = None,
    dry_channel: int | None = None,
    wet_channel: int | None = None,
    engine: str | None = None,
) -> Evaluation:
    """Scores `model` on the dry and wet recordings `x` and `y`, taken as `fit` takes them.

    Gain is not re-locked: a take made at another level scores badly, with a warning.
    """
    sample_rate = choose(model, sample_rate, engine, None)[0]
    if wet_sample_rate is not None:
        wet_sample_rate = check_integer("wet_sample_rate", wet_sample_rate, *limits.SAMPLE_RATE_HZ)
    prepared = intake.prepare(x, y, sample_rate, wet_sample_rate, dry_channel, wet_channel)
    intake.check_usable(prepared.take, "this take")
    model, take = _roughly_locked(dataclasses.replace(model, stereo_phase=0.0), prepared.take)
    model, take = _locked(model, take, engine)

    valid = take.valid()
    wet, estimate = (
        take.aligned() * valid,
        render(model, take.dry, take.sample_rate, engine=engine) * valid,
    )
    found = Clock(take.clock.latency * sample_rate / take.sample_rate, take.clock.drift)
    return Evaluation(
        esr=esr(wet, estimate),
        rate_hz=model.rate_hz,
        phase=model.phase,
        latency_samples=found.latency,
        drift_ppm=1e6 * found.drift,
        warnings=(
            *verdict.of_evaluation(model, wet, estimate, prepared.confidence),
            *prepared.warnings,
        ),
        corrections=(*prepared.corrections, *found.corrections()),
    )


def _roughly_locked(model: Phaser, take: Take) -> tuple[Phaser, Take]:
    """Any rate on a part of the take, for the knob may have been turned; then the whole take."""
    seconds = np.clip(3 / max(model.rate_hz, 1e-3), 12, 100)
    part = take.part(*templates.richest_part(take, seconds))
    lags, own_hz = _LAGS * take.sample_rate / 44_100, min(model.rate_hz, limits.SEARCH_RATE_HZ[1])
    tables = lock.tables(model, part, tuple(lags))
    lines = [lock.best_line(table, (1 - _NEAR) * own_hz, (1 + _NEAR) * own_hz) for table in tables]
    others = [lock.best_line(table, *limits.SEARCH_RATE_HZ) for table in tables]
    if max(others).agreement > max(lines).agreement + 0.005:
        lines = others
    line = max(lines)
    take = take._replace(clock=take.clock.moved(lags[lines.index(line)]))
    if len(part.dry) < len(take.dry):
        line = lock.best_line(lock.tables(model, take)[0], 0.98 * line.rate_hz, 1.02 * line.rate_hz)
    return model.with_knobs(rate_hz=line.rate_hz, phase=line.phase % 1), take


def _locked(model: Phaser, take: Take, engine: str | None) -> tuple[Phaser, Take]:
    """Gauss–Newton on phase, rate and latency, and on drift where the aligner found some."""
    fs, valid = take.sample_rate, take.valid()
    half = len(valid) / 2
    line = np.linspace(-1, 1, len(valid), dtype=np.float32)

    def play(model: Phaser) -> np.ndarray:
        return render(model, take.dry, fs, engine=engine) * valid

    def moved(step: np.ndarray) -> tuple[Phaser, Take]:
        phase, cycles, lag, slip = step.tolist()
        rate_hz = float(np.clip(model.rate_hz + cycles * fs / half, *limits.KNOBS["rate_hz"]))
        turned = model.with_knobs(rate_hz=rate_hz, phase=(model.phase + phase - cycles) % 1)
        return turned, take._replace(
            clock=Clock(take.clock.latency + lag - slip, take.clock.drift + slip / half)
        )

    def error(model: Phaser, take: Take) -> tuple[float, np.ndarray, np.ndarray]:
        estimate = play(model)
        residual = take.aligned() * valid - estimate
        return float(np.sum(residual**2, dtype=float)), estimate, residual

    loss, estimate, residual = error(model, take)
    for _ in range(12):
        by_phase = (
            play(model.with_knobs(phase=model.phase + _NUDGE_CYCLES)) - estimate
        ) / _NUDGE_CYCLES
        by_lag = -clock.derivative(estimate) * valid
        columns = np.stack(
            [by_phase, by_phase * line, by_lag, by_lag * line * bool(take.clock.drift)]
        )
        step = np.linalg.lstsq((columns @ columns.T).astype(float), columns @ residual, 1e-9)[0]
        step[3] *= bool(take.clock.drift)
        trials = ((candidate, error(*candidate)) for candidate in map(moved, (step, step / 4)))
        better = next((trial for trial in trials if trial[1][0] < loss), None)
        if better is None:
            break
        before, ((model, take), (loss, estimate, residual)) = loss, better
        if loss > 0.999 * before:
            break

    whole = take._replace(clock=Clock(float(round(take.clock.latency))))
    is_near = not take.clock.drift and abs(whole.clock.latency - take.clock.latency) < 0.1
    if is_near and error(model, whole)[0] < 1.03 * loss + 1e-7 * np.sum(estimate**2):
        return model, whole
    return model, take
