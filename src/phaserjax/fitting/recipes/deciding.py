"""Decides among the models that a search leaves close together, by how well each predicts.

On the audio that it was fitted to, the more flexible model always gains. So each finalist is
converged on the start of one stretch of the take, and played on its end. Only the LFOs' rates and
phases are found again there, for an analog one drifts.

That is hold-out validation: M. Stone, "Cross-validatory choice and assessment of statistical
predictions", Journal of the Royal Statistical Society B 36, 1974.
"""

import collections
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from phaserjax.fitting.outcome import verdict
from phaserjax.fitting.propose import extension
from phaserjax.fitting.refine.candidate import Candidate
from phaserjax.fitting.refine.descent import FINE, DescentPhase
from phaserjax.fitting.refine.estimate import Estimate
from phaserjax.fitting.refine.refiner import Refiner
from phaserjax.fitting.search import spectra
from phaserjax.fitting.select import penalties
from phaserjax.fitting.select.selection import score_of
from phaserjax.fitting.take import clock
from phaserjax.metrics import esr as esr_of

_MOST_FINALISTS = 3
_CLOSE_FACTOR = 3.0  # On the best model's error and penalties. Few gain more by being flexible.
_SIMPLER_FACTOR = 1.05  # A part with a lower penalty is not worth two more fits.
_TIE_FACTOR = 1.2  # Another stretch of the same take moves a finalist by about this much.
_ALIKE_SHARE = 0.5  # Of a model's ESR. Two that are wrong in their own ways differ by twice it.
_HELD_OUT_SHARE = 0.25  # Of the playing.
_MOST_PREDICTED_ESR = 0.25  # A fixed filter leaves about this much, so more is no prediction.
_LEAD_SECONDS = 0.05  # The held-out audio is played from this much earlier, to settle.
_TIMING = ("phase", "offset", "cycles")  # The parameters, by name, that a lock moves.
_LOCKING_STEPS = (DescentPhase(jacobian_seconds=8.0, most_steps=5, least_gain=0.05),)


class Standing(NamedTuple):
    """
    Attributes:
        winner: As the search left it.
        close_effects: The names of other effects that did as well.
        is_clear: Whether it predicted held-out audio, and better than any other circuit.
    """

    winner: Candidate
    close_effects: tuple[str, ...] = ()
    is_clear: bool = False


def decide(incumbents: Sequence[Candidate], forerunners: Sequence[Candidate]) -> Standing:
    """Holds the final, if any model is close to the best, or if that is a poor fit.

    Args:
        incumbents: The best of each family, the best of all first.
        forerunners: Models that were bettered. One competes if it is simpler than the best.
    """
    finalists = _finalists(incumbents, forerunners)
    job, ledger = incumbents[0].refiner.job, incumbents[0].refiner.ledger
    is_poor = incumbents[0].esr > verdict.POOR_ESR
    if not (finalists[1:] or is_poor) or job.should_stop():
        return Standing(incumbents[0])

    start, stop = incumbents[0].refiner.span
    part = incumbents[0].refiner.take.part(start, stop)
    bounds = start, start + spectra.sample_after(part, 1 - _HELD_OUT_SHARE), stop

    def predict() -> tuple[list[tuple[float, float]], float]:
        return [_errors(finalist, *bounds) for finalist in finalists], ledger.spent

    errors, ledger.spent = job.once("predictions", predict)
    scores = [
        penalties.score(penalties.expected_error(*pair), finalist.parts)
        for pair, finalist in zip(errors, finalists)
    ]
    winner = int(np.argmin(scores))
    for i, (finalist, (_, held_out)) in enumerate(zip(finalists, errors)):
        outcome = "kept" if i == winner else "rejected"
        label = f"on held-out audio, {_describe(finalist)}"
        ledger.note(
            label, outcome, held_out, scores[i], min(np.delete(scores, i), default=math.inf)
        )
    tied = [c for c, s in zip(finalists, scores) if s < scores[winner] + math.log(_TIE_FACTOR)]
    effects = dict.fromkeys(_effect(finalist) for finalist in [finalists[winner], *tied])
    best = finalists[winner]
    is_clear = is_poor and errors[winner][1] < _MOST_PREDICTED_ESR
    is_clear = is_clear and all(_effect(c) == _effect(best) or _sound_alike(c, best) for c in tied)
    return Standing(best, tuple(effects)[1:], is_clear)


def _sound_alike(rival: Candidate, best: Candidate) -> bool:
    """Whether they are one circuit under two names, as a blunt wah and two stages are."""
    take, (start, stop) = best.refiner.take, best.refiner.span
    outputs = [
        clock.read(
            extension.play(e, take.sample_rate, take.dry[start:stop], start),
            e.clock.inverse(),
            stop - start,
        )
        for e in (best.estimate, rival.estimate)
    ]
    return esr_of(*outputs) < _ALIKE_SHARE * best.esr


def _effect(finalist: Candidate) -> str:
    refiner = finalist.refiner
    return finalist.estimate.model(refiner.take.sample_rate, refiner.cfg.effect).effect


def _finalists(
    incumbents: Sequence[Candidate], forerunners: Sequence[Candidate]
) -> list[Candidate]:
    best = incumbents[0]
    most_penalty = penalties.penalty(best.parts) - math.log(_SIMPLER_FACTOR)
    # Below the floor there is nothing to tell apart, and the penalties have decided.
    simpler = [
        c
        for c in forerunners
        if penalties.penalty(c.parts) < most_penalty and c.error > penalties.ERROR_FLOOR
    ]
    close = score_of(best) + math.log(_CLOSE_FACTOR)
    # A free sweep is already scored as predicting nothing, and the best may prove to do no more.
    unpredicted = penalties.expected_error(best.error, penalties.UNPREDICTED_ESR)
    worst = penalties.score(unpredicted, best.parts)
    by_structure: dict[tuple, Candidate] = {}
    for candidate in sorted([*incumbents, *simpler], key=score_of):
        # Errors on other audio, such as a repaired take's, cannot be compared.
        is_same_audio = candidate.refiner.take is best.refiner.take
        is_close = score_of(candidate) < (worst if candidate.estimate.is_free else close)
        if candidate is best or (is_same_audio and is_close):
            by_structure.setdefault(tuple(sorted(candidate.parts)), candidate)
    # Each family has a place before any has a second.
    ranked = list(by_structure.values())
    firsts = {candidate.family: candidate for candidate in reversed(ranked)}.values()
    return sorted(ranked, key=lambda candidate: candidate not in firsts)[:_MOST_FINALISTS]


def _errors(finalist: Candidate, start: int, split: int, stop: int) -> tuple[float, float]:
    """Returns a finalist's ESR once it is fitted up to `split`, and its ESR from there on."""
    estimate, refiner = finalist.estimate, finalist.refiner
    if estimate.is_free:
        return finalist.esr, penalties.UNPREDICTED_ESR
    if refiner.span != (start, stop):
        estimate = extension.extend(estimate, refiner.replace(span=(start, stop)))
    seen = refiner.replace(span=(start, split)).start(estimate).run(FINE).estimate
    lead = min(round(_LEAD_SECONDS * refiner.take.sample_rate), split - start)
    return seen.esr, _locked_esr(seen, refiner.replace(span=(split - lead, stop)))


def _locked_esr(estimate: Estimate, refiner: Refiner) -> float:
    descent = refiner.start(estimate)
    groups = descent.index.values()
    timing = np.array([group[name] for group in groups for name in _TIMING if name in group])
    esr = (descent.run_only(timing, _LOCKING_STEPS) if len(timing) else descent).esr
    return esr if esr < _MOST_PREDICTED_ESR else penalties.UNPREDICTED_ESR


def _describe(finalist: Candidate) -> str:
    counts = collections.Counter(finalist.parts)
    return ", ".join(part if n == 1 else f"{n} × {part}" for part, n in counts.items())
