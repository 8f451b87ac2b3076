"""Proposals to put the pedal in a chain: a drive before or after it, a tremolo, or a cabinet."""

import dataclasses
import functools
from collections.abc import Iterator
from typing import Any

import numpy as np

from phaserjax.fitting.propose import starts
from phaserjax.fitting.refine.candidate import DIAGNOSTIC_SHARE, FALLBACK_BOUND, Candidate
from phaserjax.fitting.refine.chain_fit import DRIVES, ChainFit
from phaserjax.fitting.refine.descent import Descent
from phaserjax.fitting.refine.estimate import Estimate
from phaserjax.fitting.refine.problem import Problem
from phaserjax.fitting.refine.refiner import Refiner
from phaserjax.fitting.refine.target import cut
from phaserjax.fitting.search import evidence
from phaserjax.fitting.select.ledger import Ledger
from phaserjax.fitting.select.selection import Move
from phaserjax.fitting.sources import explain
from phaserjax.fitting.sources.envelope import EnvelopeSource
from phaserjax.fitting.sources.lfo import LfoSource
from phaserjax.fitting.sources.source import Track
from phaserjax.fitting.take.clock import Clock, Take
from phaserjax.model.parameters import NetworkParams

KNEES = (6.0, 2.0, 0.7)  # Where a first drive saturates, in standard deviations of its input.
_CABINET_SECONDS, _MOST_TAPS = 1_024 / 44_100, 4_096
_ONSET_SECONDS = 0.002  # A cabinet's response may begin this long before the peak that aligned it.
# A cabinet does all that these could, and they would only blur where the pedal ends.
_HELD_WITH_CABINET = ("pre filter", "post filter", "latency", "fractional latency")
_LEVEL_BLOCK, _LEVEL_TOLERANCE = 128, 0.05
_CHANCE_SHARE = 0.1  # Of an error that is only noise, a gain for each block seems to remove this.
_SEARCH_RENDERS = 1_200
# Low enough that this search goes before the core spends the budget on imitating more of it.
_LIKELY_CABINET_BOUND = 2e-4
_OFFSET_SHARE = 0.2  # Of a wrong DC offset, the error keeps this much or more.


class Chainer:
    """Proposes the parts of a chain for one take."""

    def __init__(self) -> None:
        self._has_searched_behind_cabinet = False

    def propose(self, candidate: Candidate) -> Iterator[Move]:
        estimate = candidate.estimate
        if estimate.is_free:
            return
        present = _chain(estimate).present()
        if not self._has_searched_behind_cabinet:
            # A core that has spent its parts on a fixed response is evidence of one.
            is_likely = estimate.core.imitates_fixed_response()
            bound = _LIKELY_CABINET_BOUND if is_likely else 2 * FALLBACK_BOUND
            search = functools.partial(self._search_behind_cabinet, candidate, bound)
            adds = [] if "cabinet" in present else ["chain's cabinet"]
            if estimate.sources or is_likely:
                label = "the fixed paths" if is_likely else "the mean response"
                yield candidate.diagnostic(label, search, adds, bound)
        if not estimate.sources:
            return
        tests = {"drive_after": _drive, "cabinet": _cabinet}
        tests |= {} if estimate.core.MOVES_LEVEL else {"tremolo": _tremolo}
        if not any(isinstance(source, EnvelopeSource) for source in estimate.sources):
            tests["drive_before"] = _drive  # A fit's envelope follows the dry side as recorded.
        for name, test in tests.items():
            words = name.replace("_", " ")
            if name not in present:
                weigh = functools.partial(test, candidate, name)
                yield candidate.diagnostic(f"signs of a {words}", weigh, [f"chain's {words}"])
            elif name in DRIVES and present[1:]:  # A later part may have made it needless.
                yield candidate.propose(
                    f"no {words}", _with(estimate, **{name: None}), candidate.esr
                )
        if set(present) & set(DRIVES) and candidate.refiner.take.wet_offset:
            yield candidate.diagnostic(
                "the error's mean", functools.partial(_other_offset, candidate)
            )
        # The chain may have misled the search that found the pedal.
        if present and "cabinet" not in present:
            search = functools.partial(_search_inside, candidate)
            yield candidate.diagnostic("the pedal inside the chain", search, ["new search"])

    def _search_behind_cabinet(self, candidate: Candidate, bound: float) -> Iterator[Move]:
        """A fixed filter nearly commutes with a slow sweep, so for a search it may come first. The
        take's mean response stands for it, which needs no model, and so is tried only once."""
        if self._has_searched_behind_cabinet:
            return
        self._has_searched_behind_cabinet, refiner = True, candidate.refiner

        def descend(start: Estimate, limit: float) -> Descent:
            from phaserjax.fitting.search import regression  # SciPy is slow to import.

            chain, part = (
                _chain(start),
                refiner.take._replace(clock=start.clock).part(*refiner.span),
            )
            assert chain.cabinet is not None
            dry = cut(drive.play(part.dry) if (drive := chain.drive("drive_before")) else part.dry)
            taps = regression.fit(dry, cut(part.aligned()), cut(part.valid()), chain.cabinet)[1]
            filtered = regression.convolve(regression.spectra_of(dry), taps)
            if (found := _search(refiner, filtered, part.aligned())) is None:
                return candidate.descent
            delay, flat = int(np.abs(taps).argmax()), NetworkParams.flat(0, 0, 0)
            found = start.replace(
                core=found.core,
                network=found.network._replace(pre=flat.pre, post=flat.post),
                sources=tuple(s.shifted(0.0, delay, part.sample_rate) for s in found.sources),
                chain=ChainFit(chain.drive_before, cabinet=chain.cabinet),
            )
            return refiner.refine(found, limit)

        label = "a new search behind a cabinet"
        yield candidate.propose(label, _with_cabinet(candidate), bound, descend=descend)


def _search_inside(candidate: Candidate) -> Iterator[Move]:
    """Searches between the pedal's own input and its output, as far as the chain is known."""
    refiner, outcome = candidate.refiner, candidate.descent.outcome

    def descend(start: Estimate, limit: float) -> Descent:
        found = _search(refiner, outcome.dry, outcome.output - outcome.residual)
        if found is None:
            return refiner.start(start)
        # The later drive must hear the level that it heard before.
        network = found.network.scaled(found.gain)
        clock = start.clock.moved(float(found.clock.lag(sum(refiner.span) / 2)))
        return refiner.refine(
            start.replace(core=found.core, network=network, sources=found.sources, clock=clock),
            limit,
        )

    # Every core gets another search, so the present one's error tells little of the outcome.
    bound = DIAGNOSTIC_SHARE * candidate.bound_from(candidate.swept_share)
    move = candidate.propose(
        "a new search inside the chain", candidate.estimate, bound, descend=descend
    )
    yield move._replace(parts=(*move.parts, "new search"))


def _search(refiner: Refiner, dry: np.ndarray, wet: np.ndarray) -> Estimate | None:
    """The best first guess for aligned sides that cover the refiner's span, if it has LFOs."""
    take, span = refiner.take, slice(*refiner.span)
    sides = np.zeros((2, len(take.dry)), np.float32)
    sides[:, span] = [side.ravel()[: span.stop - span.start] for side in (dry, wet)]
    made = Take(sides[0], sides[1], take.dry_live, take.valid(), take.sample_rate, Clock())
    inner = refiner.replace(take=made, job=refiner.job.unrecorded(), ledger=Ledger(_SEARCH_RENDERS))
    found = starts.best_start(inner).estimate
    refiner.ledger.spent += inner.ledger.spent
    return found if found.sources and all(isinstance(s, LfoSource) for s in found.sources) else None


def _chain(estimate: Estimate) -> ChainFit:
    return estimate.chain or ChainFit()


def _with(estimate: Estimate, **parts: Any) -> Estimate:
    chain = dataclasses.replace(_chain(estimate), **parts)
    return estimate.replace(chain=chain if chain.present() else None)


def _drive(candidate: Candidate, name: str) -> Iterator[Move]:
    """The evidence is how much of the residual lies along the changes that a few drives make."""
    outcome, problem = candidate.descent.outcome, candidate.descent.problem
    assert isinstance(problem, Problem)
    signal = outcome.dry if name == "drive_before" else outcome.output
    gains = 1 / (np.array(KNEES) * signal.std() + 1e-30)
    driven = [np.tanh(np.float32(g) * signal) / np.float32(g) for g in gains]
    # An asymmetric drive adds even harmonics too.
    driven.append(np.tanh(np.float32(gains[1]) * signal) ** 2 / np.float32(gains[1]))
    if name == "drive_before":
        driven = [problem.output_for(outcome, x) for x in driven]
    is_scored = outcome.residual != 0
    basis = np.array([(y * is_scored).ravel() for y in (outcome.output, *driven)], float)
    residual = outcome.residual.ravel().astype(float)
    normal, moments = basis @ basis.T, basis @ residual

    def share(*rows: int) -> float:
        weights = np.linalg.lstsq(normal[np.ix_(rows, rows)], moments[list(rows)])[0]
        return float(weights @ moments[list(rows)] / (residual @ residual + 1e-300))

    # The likeliest is the one nearest to the target on its own, at its best level.
    along = normal[0] - moments
    best = int(np.argmax(along[1:-1] ** 2 / (np.diag(normal)[1:-1] + 1e-300)))
    start = _with(candidate.estimate, **{name: np.array([np.log(gains[best]), 0.0, 0.0, 0.02])})
    level = along[1 + best] / (normal[1 + best, 1 + best] + 1e-300)
    if level > 0 and not (name == "drive_before" and _chain(start).drive_after is not None):
        start = start.replace(gain=start.gain * level)
    bound = candidate.bound_from(share(*range(len(basis))) - share(0))
    # A DC offset that was taken out of the wet side may be this drive's own.
    refiner, take = candidate.refiner, candidate.refiner.take
    if not candidate.estimate.chain and 0 < take.wet_offset**2 < candidate.esr * take.wet.var():
        refiner = refiner.replace(take=take.with_offset_toggled())
    yield candidate.propose(f"a {name.replace('_', ' ')} the pedal", start, bound, refiner=refiner)


def _other_offset(candidate: Candidate) -> Iterator[Move]:
    """Puts the wet side's DC offset back or takes it out again, as the error's mean suggests."""
    refiner, estimate = candidate.refiner, candidate.estimate
    mean = candidate.descent.outcome.residual.mean(dtype=float) * estimate.gain
    if mean / refiner.take.wet_offset > _OFFSET_SHARE:
        toggled = refiner.replace(take=refiner.take.with_offset_toggled())
        yield candidate.propose("the other DC offset", estimate, 0.0, refiner=toggled)


def _tremolo(candidate: Candidate, name: str) -> Iterator[Move]:
    """The evidence is the gain that each block of the output lacks."""
    outcome, window = candidate.descent.outcome, candidate.refiner.window()
    output, residual = (
        x.reshape(-1, _LEVEL_BLOCK)
        for x in (outcome.output * (outcome.residual != 0), outcome.residual)
    )
    power = np.sum(output**2, axis=1, dtype=float) + 1e-30
    change, weight = (
        -np.sum(output * residual, axis=1) / power,
        power / (np.sum(residual**2, dtype=float) + 1e-30),
    )
    n = window.start + _LEVEL_BLOCK * (np.arange(len(power)) + 0.5)

    def test() -> Iterator[Move]:
        evened = weight / (weight + 0.1 * weight.mean())
        (lfo,) = explain.by_lfo(Track(n, 1 + change, evened, _LEVEL_TOLERANCE), window).sources
        share = weight @ (change**2 - (1 + change - lfo.position(n, window)) ** 2)
        start = _with(candidate.estimate, tremolo=lfo)
        yield candidate.propose("a tremolo after the pedal", start, candidate.bound_from(share))

    bound = candidate.bound_from(weight @ change**2 - _CHANCE_SHARE)
    yield candidate.diagnostic("an LFO in the level", test, ["chain's tremolo"], bound)


def _cabinet(candidate: Candidate, name: str) -> Iterator[Move]:
    outcome = candidate.descent.outcome
    share = evidence.filter_share(
        (outcome.output * (outcome.residual != 0)).ravel(), outcome.residual.ravel()
    )
    yield candidate.propose(
        "a cabinet after the pedal", _with_cabinet(candidate), candidate.bound_from(share)
    )


def blank_cabinet(sample_rate: int) -> tuple[float, np.ndarray]:
    """Returns by how many samples a cabinet's response may begin before its peak, and taps that are
    all 0."""
    taps = np.zeros(min(round(_CABINET_SECONDS * sample_rate), _MOST_TAPS))
    return _ONSET_SECONDS * sample_rate, taps


def _with_cabinet(candidate: Candidate) -> Estimate:
    estimate, fs = candidate.estimate, candidate.refiner.take.sample_rate
    (onset, taps), middle = blank_cabinet(fs), np.mean(candidate.refiner.span)
    latency, drift = estimate.clock
    drift = drift if candidate.refiner.take.clock.drift else 0.0
    latency += (estimate.clock.drift - drift) * middle
    # A take that was aligned stays so: the cabinet's own delay is all of its latency.
    latency = 0.0 if -1 < latency < onset else float(round(latency - onset))
    flat = NetworkParams.flat(0, 0, 0)
    return _with(estimate, cabinet=taps).replace(
        network=estimate.network._replace(pre=flat.pre, post=flat.post),
        clock=Clock(latency, drift),
        held=_HELD_WITH_CABINET,
    )
