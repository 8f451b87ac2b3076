"""Says how far a model can be trusted, and why not. docs/recording.md explains each warning."""

from typing import NamedTuple

import numpy as np

from phaserjax import registry
from phaserjax.fitting.outcome import diagnosis, graph_causes
from phaserjax.fitting.outcome.diagnosis import Cause
from phaserjax.fitting.outcome.result import Fitted, Result, is_finished
from phaserjax.fitting.refine.target import settling_samples
from phaserjax.fitting.search import fixed, spectra
from phaserjax.fitting.take.clock import Clock, Take
from phaserjax.metrics import esr as esr_of
from phaserjax.model import filters, modulation, pedal, stability
from phaserjax.model.graph.block import Block, checked_rate
from phaserjax.model.pedal import Pedal
from phaserjax.wording import percent

POOR_ESR = 0.015  # A fit that leaves more gets a warning.
_POOR_ESR = {"auto": POOR_ESR, "paper": 0.05}
_CLOSE_ESR = 0.01
_SURE_ESR = 1e-3  # No wrong answer of a search leaves so little.
_UNRELATED_ESR = 0.5
_FAR_WORSE = 3.0  # The factor by which other audio, or a steady LFO, counts as a different result.
_MISMATCH_ESR, _HOLDOUT_FACTOR = 0.05, 4.0
_GAIN_FACTOR, _GAIN_ESR = 2.0, 1e-3  # When a wrong gain is most of an evaluation's error.
# A sweep that moves less of the response than this, or than this share of the error, is none.
_LEAST_SWEEP_SHARE, _SWEEP_AGAINST_ERROR = 1e-3, 0.3
# A poor fit is named only if its sweep moves so many times as much as it leaves, and what it leaves
# is not a sign of another kind of pedal.
_CLEAR_SWEEP_FACTOR = 2.5
_CAUSES_IN_THE_PEDAL = ("unrelated", "swapped", "flutter", "voices", "fast sweep", "feedback")
_CONFIRMING_CYCLES = 2.0  # Of a wave that has several peaks.
_HEARD_TONE_DB = 1.0
_NARROW_HZ = 60.0
# A period is looked for in so much audio, and in whole samples, which alone leaves about this ESR.
_SAME_ESR = 0.003  # A dry side that differs from itself by less repeats, however exact the fit.
_FINE_WINDOW_SECONDS, _SHORT_WINDOW_SECONDS = 0.186, 0.046
# An analog LFO's rate wanders smoothly, by up to 2%. A knob makes a larger step, in one place.
_LEAST_RATE_STEP, _STEP_SHARE, _LEAST_STRETCH = 0.025, 0.9, 0.1
# A sweep's jumps are to blame if a fifth of the time, in such blocks, holds this much of the error.
_JUMP_SECONDS, _JUMP_TIME_SHARE, _JUMP_ERROR_SHARE = 0.02, 0.2, 0.65

_SAVED = "The saved model's LFO"
_SWAPPED = (
    "The dry and wet sides seem to be swapped: the moving notches are in the dry one, and a pedal "
    "turns the wet one into it. Give the recording from before the pedal as dry."
)
_UNRELATED = (
    "The dry and wet sides seem unrelated: no alignment stands out. Check that both are from the "
    "same take."
)


class _RateChange(NamedTuple):
    seconds: float
    before_hz: float
    after_hz: float


def headline(result: Result) -> str:
    """Returns the verdict on the saved model, on the audio fitted and on any that was held out."""
    if result.cause:
        return "A poor match"
    if (result.holdout_esr or 0) > _MISMATCH_ESR and result.steady_esr < _MISMATCH_ESR:
        return "A match only on the audio fitted"
    if renders_far_worse(result):
        return "A match only while the LFO's wander is followed"
    if result.warnings:
        return "A match, with doubts"
    is_close = max(result.steady_esr, result.holdout_esr or 0) < _CLOSE_ESR
    return "A close match" if is_close else "A fair match"


def renders_far_worse(result: Result) -> bool:
    """Whether the saved model, whose LFO is steady, misses its own take by far more than `esr`."""
    return is_far_worse(result.steady_esr, result.esr)


def is_far_worse(steady_esr: float, followed_esr: float) -> bool:
    return steady_esr > max(_CLOSE_ESR, _FAR_WORSE * followed_esr)


def cause_of(result: Result, fitted: Fitted, is_related: bool) -> Cause | None:
    """Why a fit is poor; None if it is not, or if it did not finish."""
    model, audio = result.model, result.audio
    if result.esr > _UNRELATED_ESR and not is_related:
        return Cause("unrelated", _UNRELATED)
    if fitted.is_swapped:
        return Cause("swapped", _SWAPPED)
    starts_badly = _only_starts_badly(result) and not fitted.is_free  # That may be flutter.
    if result.esr <= _poor_esr(model) or starts_badly or not result.finished:
        return None
    if not model.lead:
        return graph_causes.find(result, fitted)
    cause = diagnosis.find_cause(model, audio.dry, audio.wet, audio.estimate)
    if cause.name == "unknown" and (doubt := graph_causes.of_search(result)):
        return Cause("unsure", doubt)
    if cause.name == "unknown" and fitted.is_free and _errs_at_jumps(result):
        return Cause(
            "fast sweep", "The error is where the sweep moves faster than a free one can follow."
        )
    return cause


def is_clear(result: Result, fitted: Fitted, cause: Cause) -> bool:
    """Whether a poor fit is of the right pedal all the same, on a rig that is rough."""
    if not fitted.is_clear or cause.name in _CAUSES_IN_THE_PEDAL or _doubts_of_parts(result.model):
        return False
    return _sweep_share(result) > _CLEAR_SWEEP_FACTOR * max(result.esr, result.holdout_esr or 0)


def _only_starts_badly(result: Result) -> bool:
    """Whether a take is fitted poorly only while the pedal rings on from audio before it."""
    audio, limit = result.audio, _poor_esr(result.model)
    first = settling_samples(len(audio.wet), checked_rate(result.model, None))
    if result.esr <= limit or result.clips or not audio.wet[first:].any():
        return False
    return _FAR_WORSE * esr_of(audio.wet[first:], audio.estimate[first:]) < min(
        result.esr, _FAR_WORSE * limit
    )


def _unexplained(result: Result) -> str:
    return f"The model leaves {100 * result.steady_esr:.1f}% of the wet side unexplained. "


def _poor_esr(model: Block) -> float:
    return _POOR_ESR[model.lead.recipe] if model.lead else POOR_ESR


def of_fit(result: Result, fitted: Fitted, cause: Cause | None, start_seconds: float) -> list[str]:
    model = result.model
    if not result.finished:
        return [
            "The fit was interrupted, so this is only the best model so far. Resume it to finish."
        ]
    if cause and cause.name in ("unrelated", "swapped"):
        return [cause.sentence]

    if not model.lead:
        main = cause and _unexplained(result) + cause.sentence
    else:
        main = _main_warning(result, fitted, cause, start_seconds)
    warnings, fs = [main] if main else [], fitted.take.sample_rate
    is_said = any(_SAVED in warning for warning in warnings)
    if not cause and _only_starts_badly(result):
        warnings.append(
            "Most of the error is in the take's first 0.1 s, where the pedal still rings from "
            "earlier playing. The model is fitted without that. Start a take in silence."
        )
    elif not (cause or is_said) and result.steady_esr > _poor_esr(model):
        warnings.append(
            f"The LFO wanders by {result.wander_cycles:.2g} cycles, which the fit followed. "
            f"{_SAVED} is steady, and leaves {percent(result.steady_esr)} of this take. If the "
            "pedal was worked by hand or foot, give render your own control."
        )
    if not cause and (result.holdout_esr or 0) > max(_MISMATCH_ESR, _HOLDOUT_FACTOR * result.esr):
        warnings.append(
            f"The model does much worse on the held-out audio, and leaves "
            f"{percent(result.holdout_esr or 0)} of it. The LFO may have wandered or the playing "
            "changed; `evaluate` re-locks the LFO and tells which."
        )
    if not cause and result.esr > _SURE_ESR and (doubt := graph_causes.of_search(result)):
        warnings.append(f"The model leaves {percent(result.esr)} of the wet side. {doubt}")
    if cause and fitted.ran_out_of_patience:
        warnings.append(
            f"patience ended the training after {len(result.seeds[0].history)} steps, and a seed "
            "may still have found a better model. Drop it, to run them all."
        )
    if fitted.is_order_open and result.is_identified:
        first, second = (k for k, part in model.parts().items() if isinstance(part, Pedal))
        warnings.append(
            f"This take does not tell whether the {first} or the {second} comes first: both orders "
            "fit as well. Faster sweeps and a cleaner take would tell."
        )
    if model.lead and len(coloured := _coloured_pedals(model)) > 1:
        warnings.append(
            f"Both the {coloured[0]} and the {coloured[1]} colour the sound, and no take tells "
            "which owns a fixed tone. The board is right, but one pedal taken out of it may have "
            "some of the other's tone."
        )
    if (result.right_esr or 0) > max(POOR_ESR, _FAR_WORSE * result.esr):
        warnings.append(
            f"The right channel is not the left one at another LFO phase, polarity or mix: the "
            f"model leaves {100 * (result.right_esr or 0):.1f}% of it. Fit each alone, with "
            "wet_channel."
        )
    if _bandwidth_hz(result.audio.dry, fs) < _NARROW_HZ:
        warnings.append(
            "The dry signal is too narrow to tell much, like a single note, so the model may fail "
            "on other playing. Play chords across the neck, or the test signal."
        )
    if period_ms := fixed.period_ms(
        result.audio.dry, fs, min(max(result.esr, _SAME_ESR), POOR_ESR)
    ):
        warnings.append(
            f"The dry signal repeats every {period_ms:.3g} ms, as a held note does. So the audio "
            "cannot tell the latency, or a delay, from one that is whole periods longer. The "
            "shortest was taken. Any other playing would settle it."
        )
    if result.close_effects and result.is_identified:
        warnings.append(
            f"This take does not tell {_a(model.effect)} from {_a(result.close_effects[0])}: both "
            "predict it as well. Brighter playing or a wider sweep might; or pass effect."
        )
    if cause and result.config.effect != "auto" and model.recipe == "auto":
        warnings.append(
            f"Only the usual circuit of {_a(result.config.effect)} was tried, as effect asks. "
            "Without that setting, another may fit better."
        )
    if isinstance(model, Pedal) and (reason := stability.instability(model)):
        warnings.append(
            f"In this model {reason}. The frames engine plays it as it is; the samples engine and "
            "the export play the nearest stable one."
        )
    return warnings


def of_evaluation(
    model: Block, esr: float, matched_esr: float, gain: float, is_related: bool
) -> list[str]:
    warnings = [] if is_finished(model) else ["The model is from a fit that was interrupted."]
    if matched_esr > _UNRELATED_ESR and not is_related:
        warnings.append(_UNRELATED)
    elif esr > _GAIN_FACTOR * matched_esr + _GAIN_ESR:
        warnings.append(
            f"The take's gain is {gain:.3g} times the model's, and esr is at the model's own. With "
            f"the level matched it is {percent(matched_esr)}."
        )
    elif esr > _MISMATCH_ESR and model.lead and model.lead.envelope:
        warnings.append(
            "The model does not match this take. Check that it is the same pedal, setting and "
            "input level: an envelope is known only up to the loudest playing that was fitted."
        )
    elif esr > _MISMATCH_ESR:
        warnings.append(
            "The model does not match this take. Check that it is the same pedal and setting; if "
            "the LFO wandered, follow_wander will tell."
        )
    return warnings


def _main_warning(
    result: Result, fitted: Fitted, cause: Cause | None, start_seconds: float
) -> str | None:
    """The one thing most wrong with the model, if anything is."""
    model, audio = result.model, result.audio
    if cause:
        poor = _unexplained(result) + cause.sentence
        return f"{poor} {_describe_free_sweep(model)}" if fitted.is_free else poor
    if list(model.parts()) == [registry.COMPRESSOR]:
        return (
            "No LFO was found: the gain follows the playing, as a compressor's does. Check that "
            "the right pedal was on."
        )
    if _sweep_share(result) < max(_LEAST_SWEEP_SHARE, _SWEEP_AGAINST_ERROR * result.esr):
        return (
            "No sweep was found: the effect seems to be a fixed filter or delay, not a phaser or "
            "any modulation, and the rate means nothing. Check that the pedal was on and its "
            "depth up."
        )
    if fitted.is_free:
        return (
            f"{_describe_free_sweep(model)} The circuit holds for other audio, and the sweep does "
            "not: give render your own control."
        )
    if doubt := _doubts_of_parts(model):
        return doubt
    if change := _find_rate_change(result):
        return (
            f"The LFO's rate changes from {change.before_hz:.3g} to {change.after_hz:.3g} Hz at "
            f"{start_seconds + change.seconds:.1f} s, as if its knob moved. {_SAVED} "
            f"is steady, and leaves {100 * result.steady_esr:.0f}% of this take. Fit one "
            "side of that moment, with start_seconds or duration_seconds."
        )
    seconds = fitted.seconds or np.sum((audio.dry != 0) | (audio.wet != 0)) / model.sample_rate
    pedals = (part for part in model.parts().values() if isinstance(part, Pedal) and part.has_lfo)
    return next(filter(None, (_doubt_of_rates(part, seconds) for part in pedals)), None)


def _coloured_pedals(model: Pedal) -> list[str]:
    """Names the pedals on a board that have a tone of their own, before or after their cores."""

    def tilt_db(part: Pedal) -> float:
        pre, post = (filters.midband(f, part.sample_rate) for f in (part.pre, part.post))
        return float(np.ptp(20 * np.log10(np.abs(pre * post) + 1e-12)))

    pedals = {name: part for name, part in model.parts().items() if isinstance(part, Pedal)}
    return [name for name, part in pedals.items() if tilt_db(part) > _HEARD_TONE_DB]


def _doubts_of_parts(model: Pedal) -> str | None:
    """The first that any part's core has of its own name."""
    for place, (name, part) in enumerate(model.parts().items()):
        if isinstance(part, Pedal) and (own := registry.fitter_class(part.CORE).warnings(part)):
            return f'Of the part "{name}" after it: {own[0]}' if place else own[0]
    return None


def _doubt_of_rates(model: Pedal, seconds: float) -> str | None:
    """What so many seconds are too few to tell."""
    moving = model.modulation()
    rates_hz, cycles = moving.rates_hz, min(moving.rates_hz) * seconds
    if cycles < 1 and (model.envelope or max(rates_hz) * seconds >= 1):
        return (
            f"Part of the sweep creeps, and was taken for an LFO of {min(rates_hz):.2g} Hz. The "
            "take holds less than one cycle of that, so beyond it the model is a guess. If a knob, "
            "the level or the clock moved, fit a steady part; if not, record for longer."
        )
    if cycles < 1:
        return (
            f"The take holds less than one LFO cycle (about {cycles:.2f}), so the rate and part of "
            "the sweep are guesses. Record at least two cycles."
        )
    # A second LFO is the fainter one, and its wave has the ripple of all that the first leaves.
    is_folded = model.HAS_ONE_CONTROL and modulation.count_peaks(moving.tables[0]) > 1
    if is_folded and rates_hz[0] * seconds < _CONFIRMING_CYCLES:
        return (
            f"The wave of the LFO at {rates_hz[0]:.3g} Hz has several peaks, and the take is too "
            "short to repeat it. The true rate may be higher. Record for longer."
        )
    return None


def _describe_free_sweep(model: Pedal) -> str:
    return (
        "No LFO or envelope explains the sweep, so it was fitted freely and the model loops it "
        f"every {1 / model.rate_hz:.1f} s."
    )


def _errs_at_jumps(result: Result) -> bool:
    """Whether most of the error is in the few moments when the control moves farthest."""
    audio, size = result.audio, round(_JUMP_SECONDS * result.model.sample_rate)
    count = len(audio.wet) // size
    error, position = (
        x[: count * size].reshape(count, size)
        for x in (audio.wet - audio.estimate, result.model.position_of(result.control))
    )
    movement, energy = np.ptp(position, axis=1), np.sum(error**2, axis=1, dtype=float)
    is_jump = movement > np.quantile(movement, 1 - _JUMP_TIME_SHARE)
    return bool(energy[is_jump].sum() > _JUMP_ERROR_SHARE * energy.sum())


def _find_rate_change(result: Result) -> _RateChange | None:
    """Fits the LFO's phase with two straight lines that meet."""
    if not renders_far_worse(result):
        return None
    places = np.linspace(0, len(result.audio.cycles) - 1, 200).astype(int)
    seconds, cycles = places / result.model.sample_rate, result.audio.cycles[places]
    straight = np.sum((cycles - np.polyval(np.polyfit(seconds, cycles, 1), seconds)) ** 2)
    fits = []
    for corner in seconds[
        round(_LEAST_STRETCH * len(places)) : -round(_LEAST_STRETCH * len(places))
    ]:
        basis = np.c_[
            np.ones(len(places)), np.minimum(seconds - corner, 0), np.maximum(seconds - corner, 0)
        ]
        weights = np.linalg.lstsq(basis, cycles)[0]
        fits.append((np.sum((cycles - basis @ weights) ** 2), _RateChange(corner, *weights[1:])))
    left, change = min(fits)
    is_step = abs(change.after_hz - change.before_hz) > _LEAST_RATE_STEP * result.model.rate_hz
    return change if is_step and left < (1 - _STEP_SHARE) * straight else None


def _sweep_share(result: Result) -> float:
    """How much of the model's response, where the dry side has energy, moves with the control."""
    audio, fs = result.audio, result.model.sample_rate
    live = np.ones(len(audio.dry), bool)
    window = _FINE_WINDOW_SECONDS if len(live) > fs else _SHORT_WINDOW_SECONDS
    evidence = spectra.of(Take(audio.dry, audio.wet, live, live, fs, Clock()), window, 256)
    controls = np.quantile(result.control[::64], np.linspace(0.02, 0.98, 32))
    response = pedal.transfer(result.model, evidence.hz, controls, fs)
    power = np.mean(np.abs(evidence.dry) ** 2, 0)
    return float(response.var(0) @ power / (np.mean(np.abs(response) ** 2, 0) @ power + 1e-300))


def _a(effect: str) -> str:
    return f"{'an' if effect[0] in 'aeiou' else 'a'} {effect}"


def _bandwidth_hz(dry: np.ndarray, sample_rate: int) -> float:
    """The width of a flat spectrum with the same entropy."""
    size = min(sample_rate // 5, len(dry))
    starts = np.linspace(0, len(dry) - size, min(256, 2 * len(dry) // size)).astype(int)
    frames = np.array([dry[s : s + size] for s in starts], float) * np.hanning(size)
    share = np.mean(np.abs(np.fft.rfft(frames)) ** 2, axis=0) + 1e-300
    share /= share.sum()
    return float(np.exp(-share @ np.log(share)) * sample_rate / size)
