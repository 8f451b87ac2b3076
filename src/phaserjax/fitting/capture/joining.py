"""Joins takes that were fitted alone into one model with pots.

1. All takes share one circuit, and each keeps its own sweep and levels.
2. A filter follows a pot where that lowers the score.
3. The levels and the LFO's shape are replaced by laws, and any term that is wanting is added.
4. So are the sweep's centre and width. While the shape was free, it could make up for wrong ones.

The score is the usual one, with the product of the takes' errors for the error.
"""

import copy
import dataclasses
import hashlib
import itertools
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from phaserjax.arrays import on_host
from phaserjax.fitting.capture import joint, tapers
from phaserjax.fitting.capture.joint import FLOOR, JointState, Law
from phaserjax.fitting.capture.quantities import Member, Single, SweepSplit
from phaserjax.fitting.capture.tapers import Recorded
from phaserjax.fitting.locking.lock_problem import Lock
from phaserjax.fitting.refine.descent import PRIOR
from phaserjax.fitting.refine.estimate import Estimate
from phaserjax.fitting.running.job import Job
from phaserjax.fitting.select.ledger import Decision, Ledger
from phaserjax.fitting.select.selection import Move, Proposal, Selection
from phaserjax.fitting.solve.layout import Layout
from phaserjax.fitting.solve.solver import Solver
from phaserjax.fitting.sources.lfo import LfoSource
from phaserjax.fitting.take.clock import Take
from phaserjax.model.controls import turning
from phaserjax.model.controls.pots import RATE, Form, Pots
from phaserjax.model.network import FILTERS
from phaserjax.model.pedal import Pedal

WORDS = {
    "centre": "the sweep's centre",
    "width1": "the sweep's width",
    "wave1": "the LFO's shape",
    "rate1": "the LFO's rate",
    "width2": "the second LFO's width",
    "wave2": "the second LFO's shape",
    "rate2": "the second LFO's rate",
    "curve": "the envelope's curve",
    "timing": "the envelope's timing",
    "dry": "the dry level",
    "level": "the wet level",
    "feedback": "the feedback",
    "resonance": "the resonance",
} | {name: f"the {name} filter" for name in FILTERS}
_SHARED_AT_FIRST = (*FILTERS, "timing")
_MOST_TRIALS = 24  # The budget, in joint refinements: each takes time in proportion to the takes.
RATE_TOLERANCE = 0.01  # An analog LFO's rate holds to about this from one take to the next.
_RELOCKING_STEPS, _RELOCKING_SECONDS = 3, 8.0
_WANDER_SAMPLES = 256  # Far closer than its own knots.


class Joined(NamedTuple):
    """
    Attributes:
        esrs, left_out_esrs: Each take's, with its own timing and wander: under the laws, and under
            the laws that the other takes alone would give.
        rates_hz: Each take's first LFO's, as measured.
        locks: Each take under the laws, with its own timing and wander.
    """

    model: Pedal
    esrs: np.ndarray
    left_out_esrs: np.ndarray
    rates_hz: np.ndarray
    decisions: tuple[Decision, ...]
    locks: list[Lock]


@dataclasses.dataclass(frozen=True, eq=False)
class _Candidate:
    state: JointState
    recorded: Recorded
    family = "joint"

    @property
    def esr(self) -> float:
        return float(self.state.esrs.mean())

    @property
    def error(self) -> float:
        return _error(self.state, self.state.esrs)

    @property
    def expected_error(self) -> float:
        return self.error

    @property
    def parts(self) -> tuple[str, ...]:
        return _parts(self.state.laws, self.recorded)


def join(singles: Sequence[Single], reference: Single, recorded: Recorded, job: Job) -> Joined:
    """`reference` is the take whose circuit and filters the rest start from."""
    ledger = Ledger(_MOST_TRIALS, job.announce)
    state = _refined("first", _first_state(singles, reference, recorded), job)
    state = _add_terms(state, recorded, ledger, job)
    for sweep_too in (False, True):
        state = _refined("laws", _with_laws(state, recorded, sweep_too=sweep_too), job)
        state = _add_terms(state, recorded, ledger, job)
    estimates = [m.problem.estimate(outcome) for m, outcome in zip(state.members, state.outcomes)]
    rates_hz = np.array(
        [[s.rate_hz for s in e.sources if isinstance(s, LfoSource)] for e in estimates]
    )
    model = _model(state, reference, recorded, rates_hz)
    left_out = job.once("left_out", lambda: [_left_out(state, i, job) for i in range(len(singles))])
    locks = [_lock(single.take, estimate) for single, estimate in zip(singles, estimates)]
    errors, first_hz = (state.esrs, np.array(left_out)), rates_hz[:, :1].ravel()
    return Joined(model, *errors, first_hz, tuple(ledger.decisions), locks)


def _lock(take: Take, estimate: Estimate) -> Lock:
    knots = np.arange(0, len(take.dry) + _WANDER_SAMPLES, _WANDER_SAMPLES, dtype=float)
    wanders = (
        tuple((knots, own) for own in wander) if (wander := estimate.wander(knots)).any() else ()
    )
    return Lock(estimate.model(take.sample_rate), take._replace(clock=estimate.clock), wanders)


def _error(state: JointState, esrs: np.ndarray) -> float:
    """The product of the takes' errors, each against its single fit's."""
    alone = np.array([member.single.esr for member in state.members])
    return float(np.exp(min(np.sum(np.log((esrs + FLOOR) / (alone + FLOOR))), 700)))


def _parts(laws: dict[str, Law], recorded: Recorded) -> tuple[str, ...]:
    return tuple(part for law in laws.values() if law.powers for part in recorded.parts(law.powers))


def _first_state(singles: Sequence[Single], reference: Single, recorded: Recorded) -> JointState:
    needless = set.intersection(*(set(single.estimate.held) for single in singles))
    members = [Member(single, reference, needless) for single in singles]
    each, laws = [member.first_quantities() for member in members], {}
    own = each[[single is reference for single in singles].index(True)]
    # A level that moves is already a wet level, and the two could not be told apart.
    shared = (*_SHARED_AT_FIRST, *(("level",) if reference.estimate.core.MOVES_LEVEL else ()))
    for name in own:
        if name in WORDS and name not in shared:
            laws[name] = Law.private(np.array([q[name] for q in each]))
        else:
            laws[name] = Law(recorded.constant, np.ones((len(singles), 1)), own[name][None])
    if "level" in shared:
        for name in {"centre", "width1", "curve"} & laws.keys():
            ratios = np.array([q["level"] / own["level"] for q in each])
            laws[name] = Law.private(laws[name].coefficients * ratios)
    return JointState(members, laws, [m.problem.layout.start[m.private] for m in members])


def _refined(label: str, start: JointState, job: Job) -> JointState:
    """`joint.refine`, or its result from before a restart."""
    ends = []

    def compute() -> dict[str, Any]:
        ends.append(end := joint.refine(start, job))
        laws = {name: law.coefficients.tolist() for name, law in end.laws.items()}
        return {"laws": laws, "private": [own.tolist() for own in end.private]}

    structure = repr([label, *((name, law.powers, law.is_log) for name, law in start.laws.items())])
    kept = job.once(f"joint.{hashlib.sha256(structure.encode()).hexdigest()[:16]}", compute)
    laws = {
        k: law._replace(coefficients=np.array(kept["laws"][k])) for k, law in start.laws.items()
    }
    return (
        ends[0] if ends else start.replace(laws=laws, private=list(map(np.array, kept["private"])))
    )


def _add_terms(state: JointState, recorded: Recorded, ledger: Ledger, job: Job) -> JointState:
    def propose(candidate: _Candidate) -> Iterator[Move]:
        now = candidate.state
        for name, law in now.laws.items():
            for words, terms in (
                tapers.further_terms(recorded, law) if law.powers and name in WORDS else ()
            ):
                assert law.powers
                powers = law.powers + terms
                if tapers.is_determined(design := recorded.design(powers)):
                    rows = np.pad(law.coefficients, ((0, len(terms)), (0, 0)))
                    laws = now.laws | {name: Law(powers, design, rows, law.is_log)}
                    yield proposal(f"{WORDS[name]} follows {words}", now, laws)

    def proposal(label: str, now: JointState, laws: dict[str, Law]) -> Proposal:
        def attempt(limit: float) -> _Candidate:
            ledger.spent += 1
            return _Candidate(_refined("term", now.replace(laws=laws), job), recorded)

        # Only what the new term adds counts, and not what the old ones have still to gain.
        weights = 1 / (now.esrs + FLOOR)
        with_term, without = (
            _error(now, joint.predict(now, x, weights)[1]) for x in (laws, now.laws)
        )
        bound = _error(now, now.esrs) * with_term / without
        return Proposal(label, bound, _parts(laws, recorded), _Candidate.family, attempt)

    selection = Selection(propose, ledger, job.should_stop)
    return selection.run(incumbent=_Candidate(state, recorded))[0].state


def _with_laws(state: JointState, recorded: Recorded, *, sweep_too: bool) -> JointState:
    """Returns the state with a law for each quantity that was each take's own, in the split that
    suits the pots."""
    names = [name for name, law in state.laws.items() if law.powers is None]
    if not names:
        return state
    places = np.concatenate([state.places[name] for name in names])
    covariances = np.array(
        [np.linalg.inv(q.hessian[np.ix_(places, places)]) for q in state.quadratics]
    )
    bare = state.members[0].single.model

    def choose(name: str, values: np.ndarray, scale: Any = 1.0) -> tapers.Choice:
        """While the other quantities are still free to make up for it."""
        own = np.flatnonzero(np.isin(places, state.places[name]))
        precisions = np.linalg.inv(covariances[:, own[:, None], own]) * scale
        is_log = name == "centre" and bool(bare.UNIT)
        return tapers.choose(recorded, values, precisions, state.esrs + FLOOR, prefers_log=is_log)

    laws = {
        name: choose(name, state.laws[name].values()).law
        for name in names
        if name not in ("centre", "width1")
    }
    if "centre" not in names or not sweep_too:
        return state.replace(laws=state.laws | laws)

    def in_split(split: SweepSplit) -> tuple[float, SweepSplit, dict[str, Law]]:
        each = [m.resplit(state.quantities(i), split) for i, m in enumerate(state.members)]
        centres, widths = (np.array([q[name] for q in each]) for name in ("centre", "width1"))
        ratios = (
            state.laws["centre"].values() / centres
            if bare.CONTROL_IS_FREQUENCY
            else np.ones_like(centres)
        )
        centre = choose("centre", centres, ratios[..., None] ** 2)
        width = choose("width1", widths, centres[..., None] ** 2 if split.is_relative else 1.0)
        return centre.score + width.score, split, {"centre": centre.law, "width1": width.law}

    relatives = (False,) if bare.CONTROL_IS_FREQUENCY else (False, True)
    options = [in_split(SweepSplit(*pair)) for pair in itertools.product((0, -1, 1), relatives)]
    _, split, sweep = min(options, key=lambda option: round(option[0], 1))
    return state.replace(laws=state.laws | laws | sweep, split=split)


def _left_out(state: JointState, i: int, job: Job) -> float:
    """Take `i`'s ESR under the laws that the others give, by the quadratic model of those others.
    Terms that they cannot tell apart are dropped, the last first."""
    others, laws = np.arange(len(state.members)) != i, {}
    for name, law in state.laws.items():
        assert law.powers
        kept = [0]
        for k in range(1, len(law.powers)):
            kept += [k] * tapers.is_determined(law.design[others][:, [*kept, k]])
        design = law.design[:, kept]
        laws[name] = Law(
            None, design, np.linalg.lstsq(design[others], law.linked()[others])[0], law.is_log
        )
    laws = joint.predict(state, laws, others / (state.esrs + FLOOR))[0]

    member = state.members[i]
    layout: Layout = copy.copy(member.problem.layout)
    layout.start = member.vector(
        state.replace(laws=laws).quantities(i), state.split, state.private[i]
    )
    layout.free = np.isin(np.arange(len(layout.start)), member.private)
    solver = Solver(layout, member.problem.evaluate, PRIOR)
    seconds = max(_RELOCKING_SECONDS, member.single.take.seconds)
    for step in range(_RELOCKING_STEPS):
        if solver.point.error < FLOOR or job.should_stop():
            break
        solver.step(member.problem.linearise(solver.point, layout.free, seconds, step))
    job.report("leave out", i + 1, len(others), solver.point.error)
    return min(solver.point.error, 1e6)


def _model(state: JointState, reference: Single, recorded: Recorded, rates_hz: np.ndarray) -> Pedal:
    """Builds the captured pedal at the middle of each pot's range, and the first position of each
    switch."""
    member, laws = state.members[0], {k: law for k, law in state.laws.items() if "." not in k}
    estimate = member.problem.estimate(state.outcomes[0])
    for number, lfo in enumerate((s for s in estimate.sources if isinstance(s, LfoSource)), 1):
        tables = reference.model.modulation().tables
        basis = lfo.wave.basis(np.arange(len(tables[number - 1])) / len(tables[number - 1])).astype(
            float
        )
        split, law = state.split if number == 1 else SweepSplit(), laws[f"wave{number}"]
        shapes = np.array([split.wave(row) for row in law.coefficients])
        shapes[1:] -= split.wave(0 * law.coefficients[0])
        laws[f"wave{number}"] = law._replace(coefficients=shapes @ basis.T)
        if number > 1 or RATE not in [dial.name for dial in recorded.dials]:
            rates = rates_hz[:, number - 1, None]
            precisions = (RATE_TOLERANCE * rates[..., None]) ** -2
            laws[f"rate{number}"] = tapers.choose(
                recorded, rates, precisions, np.ones(len(rates)), prefers_log=True
            ).law
    pots = Pots(
        setting=tuple(
            0.0 if dial.positions else float(dial.value_at(0.0)) for dial in recorded.dials
        ),
        coefficients={name: law.coefficients for name, law in laws.items()},
        gain=member.gain,
        dials=tuple(recorded.dials),
        forms=tuple(Form(name, law.powers or (), law.is_log) for name, law in laws.items()),
        is_width_relative=state.split.is_relative,
    )
    bare = estimate.core.bare_pedal(reference.model.sample_rate)
    shared = {field.name for field in dataclasses.fields(Pedal)} | {bare.SWEEP}
    own = {f.name: getattr(bare, f.name) for f in dataclasses.fields(bare) if f.name not in shared}
    model = dataclasses.replace(reference.model, **own, phase=0.0, chain=None, pots=pots)
    return on_host(turning.as_captured(model))
