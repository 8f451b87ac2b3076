"""A refined estimate as the selection loop sees it, and the proposals that are made from one."""

import dataclasses
import functools
from collections.abc import Callable, Hashable, Iterable, Sequence

import numpy as np

from phaserjax.fitting.refine.descent import Descent
from phaserjax.fitting.refine.estimate import Estimate
from phaserjax.fitting.refine.problem import Problem
from phaserjax.fitting.refine.refiner import Refiner
from phaserjax.fitting.running.train import Seed, seeds_of
from phaserjax.fitting.search import evidence
from phaserjax.fitting.select import penalties
from phaserjax.fitting.select.penalties import CREEPING_LFO, FOLDED_WAVE
from phaserjax.fitting.select.selection import Diagnostic, Move, Proposal
from phaserjax.fitting.sources.source import Track

# The bounds that proposals share. Each is what the ESR might fall to.
UNTESTED_SHARE = 0.5  # Of the present ESR, for a part that only a trial can tell the use of.
DIAGNOSTIC_SHARE = 0.01  # Of the present ESR, before the evidence has been looked at.
FALLBACK_BOUND = 0.01  # For a second-best guess: if the first does this well, it was right.
# Evidence is a linear estimate, and a refinement moves all else too. If it says that a share s of
# the error would go, then (1 − s) to this power may be left.
_EVIDENCE_POWER = 4

Descend = Callable[[Estimate, float], Descent]  # Refines a start, given the ESR to beat.


@dataclasses.dataclass(frozen=True, eq=False)
class Candidate:
    """
    Attributes:
        refiner: Has the audio that the estimate's ESR is from.
        seeds: The starting points that its first ancestor beat.
        resumed: The descent that ended at the estimate, if that is to be carried on.
    """

    estimate: Estimate
    refiner: Refiner
    seeds: tuple[Seed, ...] = ()
    resumed: Descent | None = None

    @property
    def family(self) -> Hashable:
        return self.refiner.family(self.estimate)

    @property
    def esr(self) -> float:
        return self.estimate.esr

    @property
    def error(self) -> float:
        return penalties.error_of(self.esr, self.estimate.steady_esr)

    @property
    def expected_error(self) -> float:
        is_partial = self.refiner.whole_band and not self.refiner.has_structure
        unheard = penalties.LOW_BAND_ERROR if is_partial else 0.0
        return self.refiner.expected_error(self.estimate, self.error) + unheard

    @functools.cached_property
    def parts(self) -> tuple[str, ...]:
        return self.refiner.parts(self.estimate)

    @functools.cached_property
    def descent(self) -> Descent:
        """One that stands at the estimate, for its residual. Do not run it."""
        return self.resumed or self.refiner.start(self.estimate)

    @functools.cached_property
    def tracks(self) -> tuple[Track, Track]:
        """The control's position, and its error: see `Problem.position_errors`."""
        assert isinstance(self.descent.problem, Problem)
        return self.descent.problem.position_errors(self.descent.outcome)

    @functools.cached_property
    def swept_share(self) -> float:
        """The share of the error that a better linear filter, on the same sweep, would remove."""
        outcome, (start, stop) = self.descent.outcome, self.refiner.span
        residual = outcome.residual.ravel()[: stop - start]
        dry = self.refiner.take.dry[start:stop] * (residual != 0)
        position = outcome.position[:, :-1].ravel()
        return evidence.filter_share(
            dry, residual, position[: len(position) * len(dry) // outcome.residual.size]
        )

    def bound_from(self, share: float) -> float:
        """The bound for a part that, by the evidence, would remove this share of the error."""
        return self.esr * float(np.clip(1 - share, 0, 1)) ** _EVIDENCE_POWER

    def propose(
        self,
        label: str,
        start: Estimate,
        bound: float,
        *,
        refiner: Refiner | None = None,
        descend: Descend | None = None,
    ) -> Proposal:
        """A change to this candidate.

        Args:
            start: The changed estimate.
            bound: The ESR that it might reach.
            refiner: Has the audio to refine it on, if that changes too.
            descend: How to refine it, if not in the usual way.
        """
        refiner = refiner or self.refiner
        proposal = fresh_start(label, start, bound, refiner, self.seeds, descend)
        if all(source.steadied() is source for source in start.sources):
            return proposal
        wander_esr = max(self.estimate.steady_esr - self.esr, 0)
        error = penalties.error_of(bound, bound + wander_esr)
        return proposal._replace(bound=refiner.expected_error(start, error))

    def diagnostic(
        self,
        label: str,
        test: Callable[[], Iterable[Move]],
        adds: Sequence[str] = (),
        bound: float | None = None,
    ) -> Diagnostic:
        """A test of this candidate's residual, for a change that `adds` these parts."""
        bound = DIAGNOSTIC_SHARE * self.esr if bound is None else bound
        return Diagnostic(label, bound, (*self.parts, *adds), test)


def fresh_start(
    label: str,
    start: Estimate,
    bound: float,
    refiner: Refiner,
    seeds: tuple[Seed, ...] = (),
    descend: Descend | None = None,
) -> Proposal:
    """A proposal to refine `start`, which might reach an ESR of `bound`. With no `seeds`, its own
    descent is its seed."""

    def attempt(limit: float) -> Candidate:
        estimate, history = refiner.once(label, lambda: (descend or refiner.refine)(start, limit))
        own = seeds_of([label], np.array([history]), np.array([estimate.esr]), 0)
        return Candidate(estimate, refiner, seeds or own)

    # A start's wave and rate are rough, so what they lack is held only against the result.
    parts = tuple(part for part in refiner.parts(start) if part not in (FOLDED_WAVE, CREEPING_LFO))
    family = refiner.family(start)
    return Proposal(label, refiner.expected_error(start, bound), parts, family, attempt)


def bound_behind(misfit: float, least_misfit: float) -> float:
    """The bound for a guess whose search left more of the take unexplained than the best guess's.

    Most of what a search leaves is the blur of its frames, which all guesses share. The square of
    the excess rules a guess out quickly while it is small, if another one is nearly exact.
    """
    return (misfit - least_misfit) ** 2
