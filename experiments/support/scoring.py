"""Scores a fit on the audio that follows what it was trained on, the LFO running free."""

import warnings
from pathlib import Path
from typing import Any

import numpy as np
from scipy import ndimage, signal

import phaserjax
from phaserjax.fitting.take import clock
from support import runner
from support.recordings import Case


def following_esr(result: phaserjax.Result, case: Case, **engine: Any) -> float:
    """The ESR in %, at the latency that the fit found. Nothing is re-locked."""
    lag = clock.Clock(result.latency_samples, 1e-6 * result.drift_ppm)
    # A wet side that is late may end before the dry side does.
    scored = slice(case.split, int(min(len(case.dry), len(case.wet) - lag.latency)) - 16)
    with warnings.catch_warnings(action="ignore", category=phaserjax.PhaserWarning):
        estimate = phaserjax.render(result.model, case.dry, **engine)
    return 100 * phaserjax.esr(clock.read(case.wet, lag, len(case.dry))[scored], estimate[scored])


def esr_at_best_tone(wet: np.ndarray, estimate: np.ndarray) -> float:
    """After the best fixed filter that is smooth over about 100 Hz."""
    target, own = (signal.stft(np.asarray(x, float), nperseg=4_096)[2] for x in (wet, estimate))
    cross, power = (
        ndimage.uniform_filter1d(np.sum(x * own.conj(), 1), 9)[:, None] for x in (target, own)
    )
    left = target - own * cross / (power.real + 1e-30)
    return float(np.sum(np.abs(left) ** 2) / np.sum(np.abs(target) ** 2))


def train(
    name: str, case: Case, window: float | None, folder: Path, init: str = "random", **more: Any
) -> tuple[phaserjax.Result, runner.Row]:
    """The paper recipe at a window in seconds, or the auto recipe if there is none. `more` is
    other fields of `Config`."""
    settings = {"recipe": "paper", "window_seconds": window, "init": init} if window else {}
    if window and init == "search":  # Its seeds start alike, and with the LFO locked.
        settings |= {"seeds": 1, "steps": 1_500}
    result = runner.fit(*case.training, folder, **settings | more)
    return result, {
        "case": name,
        "recipe": result.model.recipe,
        "init": init if window else None,
        "window_ms": window and round(1000 * window, 1),
        "esr_percent": following_esr(result, case),
        "training_esr_percent": 100 * result.esr,
        "rate_hz": result.model.rate_hz,
        "steps": len(result.seeds[0].history),
        "latency_samples": result.latency_samples,
        "training_seconds": round(case.split / result.model.sample_rate, 2),
        "trained_on": case.trained_on,
        "scored_on": case.scored_on,
    }


def noise_peak(model: phaserjax.Pedal, minutes: int = 10) -> float:
    """The output's peak over white noise of peak 1, in units of the model's gain."""
    noise = np.random.default_rng(0).uniform(-1, 1, 60 * model.sample_rate).astype(np.float32)
    state, peak = phaserjax.stream_init(model), 0.0
    for _ in range(1 if runner.QUICK.value else minutes):
        state, output = phaserjax.stream(model, state, noise)
        peak = max(peak, float(np.abs(output).max()))
    return peak / abs(model.gain)
