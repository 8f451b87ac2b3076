"""Proposals to repair the take. Its faults are found against a candidate's output."""

import functools
from collections.abc import Iterator

import numpy as np

from phaserjax.fitting.faults import dropouts, hum, stretches, treble
from phaserjax.fitting.faults.repairs import Repairs
from phaserjax.fitting.propose import extension, starts
from phaserjax.fitting.refine.candidate import Candidate
from phaserjax.fitting.refine.estimate import Estimate
from phaserjax.fitting.refine.refiner import Refiner
from phaserjax.fitting.select.penalties import LOW_BAND_ERROR, PENALTIES
from phaserjax.fitting.select.selection import RETRY_FACTOR, Diagnostic, Move
from phaserjax.fitting.take.clock import Take
from phaserjax.model.parameters import GAINS, NetworkParams

_NOTCH = 0.5  # A filter whose band gain is under this share of both others is a notch.
_JUNK_ESR = 0.1  # A model that leaves more may mislead the search for dropouts.


class Repairer:
    """Proposes repairs to one take.

    Args:
        recorded: Has the take as it was recorded, and all the samples of it that are to be fitted.
    """

    def __init__(self, recorded: Refiner) -> None:
        self._recorded, self._searched = recorded, [Repairs()]
        self._has_searched_low_band = False
        self._tested_at_esr = np.inf

    def propose(self, candidate: Candidate) -> Iterator[Move]:
        refiner = candidate.refiner
        if refiner.whole_band:
            whole = refiner.replace(take=refiner.whole_band, whole_band=None)
            yield candidate.propose(
                "the treble back in", candidate.estimate, candidate.esr, refiner=whole
            )
            return
        # Faults mislead every core alike, so this goes first, and again only with a better model.
        is_first_usable = candidate.esr < _JUNK_ESR < self._tested_at_esr
        if is_first_usable or RETRY_FACTOR * candidate.esr < self._tested_at_esr:
            test = functools.partial(self._faults, candidate)
            label = "faults against the model" if is_first_usable else "faults in the take"
            yield candidate.diagnostic(label, test, ["splices"], bound=0.0)
        if candidate.esr > PENALTIES["treble left out"] * LOW_BAND_ERROR:  # Else it cannot win.
            test = functools.partial(self._low_band, candidate)
            yield candidate.diagnostic("a ruined treble", test, ["treble left out"])

    def extend(self, candidate: Candidate) -> Iterator[Move]:
        """Proposes to go from a part of the take to all of it, with any faults that lie outside the
        part."""
        refiner = candidate.refiner.replace(span=self._recorded.span)
        if not refiner.whole_band:
            take, found = self._find(candidate, refiner.span[1])
            if not found.is_like(refiner.repairs, take.sample_rate):
                repaired = refiner.replace(take=take, repairs=found)
                move = extension.on_whole(
                    _on_clock(candidate, repaired), repaired, f"the whole take, {found.summary()}"
                )
                yield move._replace(bound=0.0)
        yield extension.on_whole(candidate, refiner, "the whole take")

    def _faults(self, candidate: Candidate) -> Iterator[Move]:
        known, self._tested_at_esr = candidate.refiner.repairs, candidate.esr
        take, found = self._find(candidate, self._recorded.span[1])
        repaired = candidate.refiner.replace(take=take, repairs=found)
        # Hum bends the model by which it is measured, so a better model measures it again.
        if not found.is_like(known, take.sample_rate) or found.hum_hz:
            start = _on_clock(candidate, repaired).estimate
            start = _without_notch(start) if found.hum_hz else start
            yield candidate.propose(found.summary(), start, 0.0, refiner=repaired)
        if not any(found.is_like(other, take.sample_rate) for other in self._searched):
            self._searched.append(found)  # The faults may have misled the first search.
            again = repaired.replace(span=self._recorded.span, name=f"search{len(self._searched)}")
            yield _search_again(again, f"a new search, {found.summary()}", candidate)

    def _low_band(self, candidate: Candidate) -> Iterator[Move]:
        """A search without the treble, if that holds most of the error."""
        _, wet, output = extension.sides(candidate)
        take = candidate.refiner.take
        if not self._has_searched_low_band and treble.is_ruined(wet, output, take.sample_rate):
            self._has_searched_low_band = True
            low = candidate.refiner.replace(
                take=treble.remove(take), whole_band=take, span=self._recorded.span, name="low"
            )
            yield _search_again(low, "a new search without the treble", candidate)

    def _find(self, candidate: Candidate, length: int) -> tuple[Take, Repairs]:
        """All faults in the first `length` samples as they were recorded, and the take repaired."""
        refiner, original = candidate.refiner, self._recorded.take
        estimate, known, fs = _without_slow_source(candidate), refiner.repairs, original.sample_rate
        is_junk = estimate.esr > _JUNK_ESR and not known.splices
        if is_junk and (splices := dropouts.find_without_model(original, length)):
            return splices.apply(original), Repairs(splices)
        dry = original.dry[:length]
        output = extension.play(estimate, fs, dry)
        take = original._replace(clock=estimate.clock)
        if splices := dropouts.find(take, output):
            take = splices.apply(original)
            estimate = estimate.replace(clock=take.clock)
        if refiner.span != (0, length):
            seen = refiner.replace(take=take if splices else original, span=(0, length))
            estimate = extension.extend(estimate, seen)
            take, output = take._replace(clock=estimate.clock), extension.play(estimate, fs, dry)
        found = Repairs(splices).beyond(stretches.find(take, output, unexplained=False), fs)
        play = functools.partial(extension.play, _without_notch(estimate), fs)
        take, hum_hz = hum.remove(stretches.leave_out(take, found), play)
        if not splices:
            take = take._replace(clock=original.clock)
        return take, Repairs(splices, found, hum_hz)


def leave_out_misses(candidate: Candidate) -> Iterator[Move]:
    """Leaves out what even the finished model misses, in a few places only."""
    estimate, refiner = candidate.estimate, candidate.refiner

    def test() -> Iterator[Move]:
        take, repairs = refiner.take._replace(clock=estimate.clock), refiner.repairs
        output = extension.play(estimate, take.sample_rate, take.dry[: refiner.span[1]])
        # Where a free sweep misses for no known cause, it has lost the track and the take is sound.
        found = stretches.find(take, output, unexplained=not estimate.is_free)
        if new := repairs.beyond(found, take.sample_rate):
            repairs = repairs._replace(stretches=tuple(sorted(repairs.stretches + new)))
            repaired = refiner.replace(take=stretches.leave_out(take, new), repairs=repairs)
            yield candidate.propose(repairs.summary(), estimate, 0.0, refiner=repaired)

    adds = [] if refiner.repairs.stretches else ["stretches left out"]
    yield candidate.diagnostic("stretches that the model misses", test, adds)


def _search_again(refiner: Refiner, label: str, candidate: Candidate) -> Diagnostic:
    parts = refiner.parts(candidate.estimate.replace(sources=()))
    return Diagnostic(label, 0.0, parts, functools.partial(starts.search, refiner), refiner.name)


def _on_clock(candidate: Candidate, repaired: Refiner) -> Candidate:
    """Returns the candidate with the clock of new splices, if there are any."""
    splices = repaired.repairs.splices
    if not splices:
        return candidate
    return Candidate(candidate.estimate.replace(clock=splices.clock), repaired, candidate.seeds)


def _without_notch(estimate: Estimate) -> Estimate:
    """An input filter that notches the dry side's hum would hide it from being measured."""
    low, band, high = estimate.network.pre[GAINS]
    if band >= _NOTCH * min(low, high):
        return estimate
    return estimate.replace(network=estimate.network._replace(pre=NetworkParams.flat(0, 0, 0).pre))


def _without_slow_source(candidate: Candidate) -> Estimate:
    """A second LFO that never comes round can imitate a fade or a dropout, and so would hide it."""
    estimate, window = candidate.estimate, candidate.refiner.window()
    slow = candidate.refiner.creeping(estimate)
    if len(slow) != 1 or len(estimate.sources) == 1:
        return estimate
    usual = float(np.median(slow[0].position(np.linspace(window.start, window.stop, 200), window)))
    rest = [s.shifted(usual, 0, window.sample_rate) for s in estimate.sources if s is not slow[0]]
    return candidate.refiner.start(estimate.replace(sources=tuple(rest))).estimate
