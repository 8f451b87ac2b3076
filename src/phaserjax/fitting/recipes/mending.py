"""Finds a take's faults against a rough model, and fits again without them if they misled it."""

import numpy as np

from phaserjax.fitting.faults import dropouts, hum, stretches, treble
from phaserjax.fitting.faults.mends import Mends
from phaserjax.fitting.recipes import extension
from phaserjax.fitting.recipes.candidates import Contest
from phaserjax.fitting.refine.estimate import Estimate
from phaserjax.fitting.refine.refiner import Refiner, Rough
from phaserjax.fitting.sources.lfo import Lfo
from phaserjax.fitting.take.clock import Take

_ROUNDS = ("second", "third", "fourth")  # Each with a better model to find the faults against.
_MEND_PRICE = 2.0  # The factor by which leaving audio out, or splicing it, must cut the ESR.
_FLAWLESS_ESR = 2e-5  # A take with less than this left has no fault that matters.
_JUNK_ESR, _HOPELESS_ESR = 0.1, 0.9  # Past the first a model may mislead; past the second it must.


def contest_on_mended(refiner: Refiner) -> tuple[Contest, Mends]:
    """The cores' first attempts, on the take with its faults mended."""
    contest, mends, original = Contest(refiner), Mends(), refiner.take
    for name in _ROUNDS:
        rough = contest.best
        is_whole = rough.span == refiner.span
        steady = _without_slow_source(rough, contest.refiner)
        if refiner.job.should_stop() or (is_whole and steady.estimate.esr < _FLAWLESS_ESR):
            break
        take, found = _find(original, steady, contest.refiner, mends)
        # Hum bent the first model, by which it was measured, so it is measured once more.
        is_hum = found.hum_hz is not None and name in _ROUNDS[:2]
        if found.is_like(mends, original.sample_rate) and not is_hum:
            break
        again = Contest(refiner.replace(take=take, name=name))
        # A fault may lie outside the part that the estimate is from. Hum is certain.
        pays = _MEND_PRICE * again.best.estimate.esr < steady.estimate.esr
        is_no_worse = again.best.estimate.esr < _MEND_PRICE * rough.estimate.esr
        if not ((pays and is_no_worse) or is_hum or (is_no_worse and not is_whole)):
            break
        contest, mends = again, found
    return contest, mends


def contest_without_ruined_treble(contest: Contest) -> Contest:
    """Starts again on the lower band, if the rest is mostly noise. Score the whole band even so."""
    refiner = contest.refiner
    _, wet, output = extension.sides(contest.best, refiner)
    if refiner.job.should_stop() or not treble.is_ruined(wet, output, refiner.take.sample_rate):
        return contest
    return Contest(refiner.under("low").replace(take=treble.remove(refiner.take)))


def mend_finally(
    whole: Refiner, estimate: Estimate, mends: Mends
) -> tuple[Refiner, Estimate, Mends]:
    """Leaves out what even the finished model misses, in a few places only."""
    if whole.job.should_stop() or not _FLAWLESS_ESR < estimate.esr < _HOPELESS_ESR:
        return whole, estimate, mends
    take = whole.take._replace(clock=estimate.clock)
    output = extension.play(estimate, take.sample_rate, take.dry[: whole.span[1]])
    # Where a free sweep misses for no known cause, it has lost the track and the take is sound.
    found = stretches.find(take, output, unexplained=not estimate.is_free)
    new = mends.beyond(found, take.sample_rate)
    if not new:
        return whole, estimate, mends
    mended = whole.under("mended").replace(take=stretches.leave_out(take, new))
    estimate = mended.once("fine", lambda: mended.finely(estimate))
    return mended, estimate, mends._replace(stretches=tuple(sorted(mends.stretches + new)))


def _without_slow_source(rough: Rough, refiner: Refiner) -> Rough:
    """A second LFO that never comes round can imitate a fade or a dropout, and so would hide it."""
    estimate, part = rough.estimate, refiner.replace(span=rough.span)
    window, seconds = part.window(), np.ptp(rough.span) / part.take.sample_rate
    slow = [s for s in estimate.sources if isinstance(s, Lfo) and s.rate_hz * seconds < 1]
    if len(slow) != 1 or len(estimate.sources) == 1:
        return rough
    usual = float(np.median(slow[0].position(np.linspace(*rough.span, 200), window)))
    rest = [s.shifted(usual, 0, window.sample_rate) for s in estimate.sources if s is not slow[0]]
    return rough._replace(estimate=part.start(estimate.replace(sources=tuple(rest))).estimate)


def _find(original: Take, rough: Rough, refiner: Refiner, known: Mends) -> tuple[Take, Mends]:
    """All faults of the take as it was recorded, and that take mended.

    `refiner` has the take as the estimate saw it, with the `known` mends.
    """
    estimate, fs, length = rough.estimate, original.sample_rate, refiner.span[1]

    def play(audio: np.ndarray, start: int = 0) -> np.ndarray:
        return extension.play(estimate, fs, audio, start)

    is_junk = estimate.esr > _JUNK_ESR and not known.splices
    if is_junk and (splices := dropouts.find_without_model(original, length)):
        return splices.apply(original), Mends(splices)
    if estimate.esr > _HOPELESS_ESR:
        return refiner.take, known
    output = play(original.dry[:length])
    take = original._replace(clock=estimate.clock)
    if splices := dropouts.find(take, output):
        take = splices.apply(original)
        estimate = estimate.replace(clock=take.clock)
    if rough.span != refiner.span:
        seen = take if splices else original
        estimate = extension.extend(estimate, refiner.replace(take=seen))
        take, output = take._replace(clock=estimate.clock), play(original.dry[:length])
    found = Mends(splices).beyond(stretches.find(take, output, unexplained=False), fs)
    take, hum_hz = hum.remove(stretches.leave_out(take, found), play)
    if not splices:
        take = take._replace(clock=original.clock)
    return take, Mends(splices, found, hum_hz or known.hum_hz)
