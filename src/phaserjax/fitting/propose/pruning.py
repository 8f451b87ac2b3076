"""Proposals to do without a part, so that what is left can be read and turned."""

from collections.abc import Iterator, Sequence

from phaserjax.fitting.refine.candidate import Candidate
from phaserjax.fitting.refine.core_fit import Option
from phaserjax.fitting.refine.descent import DescentPhase
from phaserjax.fitting.select.selection import Move, Proposal, Selection

_LATENCIES = ("latency", "fractional latency")
_IN_SERIES = ("pre filter", "wet filter", "post filter")
_NEAR_SAMPLES = 0.1  # A loop's delay is rounded to one sample from this near.
# A part's penalty is a few percent, so the descent must end nearer than that to its minimum.
_TIGHT_STEPS = (DescentPhase(jacobian_seconds=8.0, most_steps=16, least_gain=0.01),)
_LAST_STEPS = (DescentPhase(jacobian_seconds=8.0, most_steps=10, least_gain=0.02),)


def pruned(candidate: Candidate) -> Candidate:
    """Converged, and without all that it can do without."""
    refiner = candidate.refiner
    tight = refiner.start(candidate.estimate).run(_TIGHT_STEPS)
    best = Candidate(tight.estimate, refiner, candidate.seeds, tight)
    for moves in (_propose, _round_latency):
        best = Selection(moves, refiner.ledger, refiner.job.should_stop).run(incumbent=best)[0]
    return Candidate(best.descent.run(_LAST_STEPS).estimate, refiner, candidate.seeds)


def _propose(candidate: Candidate) -> Iterator[Move]:
    """Each option alone, and the filters in series together, for one may only undo another."""
    options = _options(candidate)
    if in_series := [options[name] for name in _IN_SERIES if name in options]:
        yield _without(candidate, "flat filters", in_series)
    if abs(candidate.estimate.network.delay - 1) > _NEAR_SAMPLES:
        options.pop("fractional loop delay", None)
    for name, option in options.items():
        if name not in (*_LATENCIES, "pre filter", "post filter"):
            yield _without(candidate, f"no {name}", [option])


def _round_latency(candidate: Candidate) -> Iterator[Move]:
    """It comes after the other parts, or filters would be kept to stand in for a true fraction."""
    options, (latency, drift) = _options(candidate), candidate.estimate.clock
    if drift or "fractional latency" not in options:
        return
    if abs(round(latency)) <= 1:  # Many takes are aligned, and filters can hide a sample.
        yield _without(candidate, "no latency", [options["latency"]])
    if round(latency):
        yield _without(candidate, "a latency of whole samples", [options["fractional latency"]])


def _options(candidate: Candidate) -> dict[str, Option]:
    """Returns the optional parts that a candidate still has."""
    options = candidate.estimate.options(candidate.refiner.take.sample_rate)
    return {o.name: o for o in options if o.name not in candidate.estimate.held}


def _without(candidate: Candidate, label: str, options: Sequence[Option]) -> Proposal:
    estimate, refiner = candidate.estimate, candidate.refiner
    names = tuple(name for option in options for name in (option.name, *option.implies))
    # Without its wander, the model is the one that is saved.
    is_steadied = any(option.parameter == "wander" for option in options)
    bound = candidate.esr if is_steadied else candidate.error

    def attempt(limit: float) -> Candidate:
        descent = candidate.descent.without(options, limit * candidate.esr / (bound + 1e-300))
        return Candidate(descent.estimate, refiner, candidate.seeds, descent)

    parts = refiner.parts(estimate.replace(held=estimate.held + names))
    return Proposal(label, bound, parts, candidate.family, attempt)
