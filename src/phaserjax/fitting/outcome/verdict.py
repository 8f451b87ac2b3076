"""Says why a model may be poor. docs/recording.md explains each warning."""

import numpy as np

from phaserjax.fitting.outcome.result import Result
from phaserjax.fitting.search import spectra
from phaserjax.fitting.take.clock import Clock, Take
from phaserjax.model import stability
from phaserjax.model.phaser import Phaser

_POOR_ESR = {"auto": 0.015, "paper": 0.05}
_UNRELATED_CONFIDENCE = 9.0
_NARROW_HZ = 60.0
_UNRELATED = (
    "The dry and wet sides seem unrelated: no alignment stands out. Check that both are from the "
    "same take."
)


def headline(result: Result) -> str:
    if result.warnings:
        return (
            "A poor match"
            if result.esr > _POOR_ESR[result.model.recipe]
            else "A match, with doubts"
        )
    return "A close match" if result.esr < 0.01 else "A fair match"


def of_fit(result: Result, confidence: float, swapped: bool) -> list[str]:
    model, audio, fs = result.model, result.audio, result.model.sample_rate
    if not result.finished:
        return [
            "The fit was interrupted, so this is only the best model so far. Resume it to finish."
        ]
    if result.esr > 0.5 and confidence < _UNRELATED_CONFIDENCE:
        return [_UNRELATED]

    valid = (audio.dry != 0) | (audio.wet != 0)
    take = Take(audio.dry, audio.wet, np.ones_like(valid), np.ones_like(valid), fs, Clock())
    evidence = spectra.of(take, 0.186 if take.seconds > 1 else 0.046, 256)
    warnings, poor = [], _POOR_ESR[model.recipe]
    if swapped:
        warnings.append(
            "The dry and wet sides seem to be swapped: a phaser turns the wet one into the dry "
            "one at least as well. Give the recording from before the pedal as dry."
        )
    elif _sweep_share(model, evidence) < max(1e-3, 0.3 * result.esr) and result.esr < poor:
        warnings.append(
            "No sweep was found: the effect seems to be a fixed filter, not a phaser, and the rate "
            "means nothing. Check that the pedal was on and its depth up."
        )
    elif result.esr > poor:
        remedy = "Try the auto recipe, and check" if model.recipe == "paper" else "Check"
        warnings.append(
            f"The model leaves {100 * result.esr:.1f}% of the wet side unexplained: the effect may "
            f"not be a phaser. {remedy} that there is no fuzz, reverb, flanger or loud noise in "
            "the chain, that no knob moved, and that dry and wet are from one take and "
            "not swapped."
        )
    elif (cycles := model.rate_hz * valid.sum() / fs) < 1:
        warnings.append(
            f"The take holds less than one LFO cycle (about {cycles:.2f}), so the rate and part of "
            "the sweep are guesses. Record at least two cycles."
        )
    elif (result.holdout_esr or 0) > max(0.05, 4 * result.esr):
        warnings.append(
            "The model does much worse on the held-out audio. The LFO may have wandered or the "
            "playing changed; `evaluate` re-locks the LFO and tells which."
        )
    if _bandwidth_hz(audio.dry, fs) < _NARROW_HZ:
        warnings.append(
            "The dry signal is too narrow to tell much, like a single note, so the model may fail "
            "on other playing. Play chords across the neck, or the test signal."
        )
    if reason := stability.instability(model):
        warnings.append(
            f"In this model {reason}. The frames engine plays it as it is; the samples engine and "
            "the export play the nearest stable one."
        )
    return warnings


def of_evaluation(
    model: Phaser, wet: np.ndarray, estimate: np.ndarray, confidence: float
) -> list[str]:
    warnings = [] if model.finished else ["The model is from a fit that was interrupted."]
    wet, estimate = wet.astype(float), estimate.astype(float)
    gain = wet @ estimate / (estimate @ estimate + 1e-300)
    error, at_best_gain = (np.sum((wet - g * estimate) ** 2) / (wet @ wet) for g in (1, gain))
    if error > 0.5 and confidence < _UNRELATED_CONFIDENCE:
        warnings.append(_UNRELATED)
    elif error > 2 * at_best_gain + 1e-3:
        warnings.append(
            f"The take's gain is {gain:.3g} times the model's, and gain is not re-locked. With "
            f"that matched the ESR would be {100 * at_best_gain:.3g}%."
        )
    elif error > 0.05:
        warnings.append(
            "The model does not match this take. Check that it is the same pedal and setting, at "
            "the same polarity; on a long take the LFO may have wandered."
        )
    return warnings


def _sweep_share(model: Phaser, evidence: spectra.Spectra) -> float:
    """How much of the model's response, where the dry side has energy, moves with the LFO."""
    turned = model.phase + model.rate_hz * evidence.seconds[:: len(evidence.seconds) // 64 + 1]
    response, power = model.response(evidence.hz, turned), np.mean(np.abs(evidence.dry) ** 2, 0)
    return float(response.var(0) @ power / (np.mean(np.abs(response) ** 2, 0) @ power + 1e-300))


def _bandwidth_hz(dry: np.ndarray, sample_rate: int) -> float:
    """The width of a flat spectrum with the same entropy."""
    size = min(sample_rate // 5, len(dry))
    starts = np.linspace(0, len(dry) - size, min(256, 2 * len(dry) // size)).astype(int)
    frames = np.array([dry[s : s + size] for s in starts], float) * np.hanning(size)
    share = np.mean(np.abs(np.fft.rfft(frames)) ** 2, axis=0) + 1e-300
    share /= share.sum()
    return float(np.exp(-share @ np.log(share)) * sample_rate / size)
