"""Joins takes of any model, by laws on its own fields: for voices, chains and boards, and for takes
whose own fits chose different structures.

1. One take's model is the structure for all. It is locked to each take and refined there, with its
   filters held unless that take needs others.
2. Every field gets a polynomial in the pots through the takes' values. The terms are chosen by the
   usual score, on the audio.
3. Each pot is then taken out of each field's law that can do without it.
"""

import dataclasses
import re
from collections.abc import Sequence
from typing import Any

import numpy as np

from phaserjax.arrays import on_host
from phaserjax.fitting.capture import tapers
from phaserjax.fitting.capture.joining import RATE_TOLERANCE, Joined
from phaserjax.fitting.capture.joint import FLOOR, Law
from phaserjax.fitting.capture.quantities import Single
from phaserjax.fitting.capture.tapers import Powers, Recorded
from phaserjax.fitting.locking import freedoms, lock, relock
from phaserjax.fitting.locking.freedoms import Freedoms
from phaserjax.fitting.locking.lock_problem import Lock
from phaserjax.fitting.running.job import Job
from phaserjax.fitting.select import penalties
from phaserjax.fitting.select.ledger import Decision, Ledger
from phaserjax.model import modulation, pedal
from phaserjax.model.controls import field_laws
from phaserjax.model.controls.pots import RATE, Form, Pots
from phaserjax.model.graph import node
from phaserjax.model.pedal import Pedal

_FILTER = re.compile(r"(.*\.)?((pre|wet|loop|post|tone)\.\w+|weights|taps)")
_RATE = re.compile(r"(.*\.)?(rate_hz|rate_ratios\.\d+)")
_PHASE = re.compile(r"(.*\.)?(phase|phase_offsets\.\d+)")
_GAIN = re.compile(r"(.*\.)?gain")  # Each fit shares these out in its own way.
_CLOSE_FACTOR = 2.0  # A take that ends within this of its own fit needs no filters of its own.
_NEGLIGIBLE_ESR = FLOOR / 10  # A start that is so near to the take's own fit is not refined.
_LEAST_TABLE = 16  # A longer list is a wave or a response.
_ALIGNING_POINTS = 2**16  # Of a cycle, among which the lead of one wave on another is picked.
_MOST_DEGREE, _MOST_TERM_SETS = 3, 24


def fit_each(
    singles: Sequence[Single], reference: int, settings: np.ndarray, job: Job
) -> list[Lock]:
    """The model of take number `reference` on each take.

    Args:
        settings: The takes' places on each pot, and a column for each position of a switch.
    """
    model = _with_longest_lines(singles[reference].model, [single.model for single in singles])

    def compute() -> list[dict[str, Any]]:
        locks = []
        for i, single in enumerate(singles):
            job.report("one structure", i, len(singles))
            locks.append(_fit(single, model if i == reference else _like(single.model, model), job))
        # A take's own fit may have been no guide. Then the others tell where it lies.
        close = [i for i, own in enumerate(locks) if i == reference or is_close(singles[i], own)]
        for i in sorted(set(range(len(singles))) - set(close)):
            start = _foreseen([locks[k].model for k in close], settings[[*close, i]])
            locks[i] = min(locks[i], _fit(singles[i], start, job), key=Lock.esr)
            if not is_close(singles[i], locks[i]):
                locks[i] = _refined(singles[i], locks[i], freedoms.unfitted(model), job)
        return [own.to_json() for own in locks]

    kept = job.once(f"shared{reference}", compute)
    return [Lock(model, single.take).from_json(own) for single, own in zip(singles, kept)]


def shapes_of(model: Pedal) -> tuple:
    """What two models share if they have one structure: each field's name, and whether it moves."""
    fields = model.parameters().items()
    return tuple(
        (name, np.size(x) > _LEAST_TABLE) for name, x in fields if not _FILTER.fullmatch(name)
    )


def is_close(single: Single, lock: Lock) -> bool:
    """Whether it is about as good on the take as the take's own fit."""
    return lock.esr() < _CLOSE_FACTOR * single.esr + FLOOR


def _with_longest_lines(model: Pedal, others: Sequence[Pedal]) -> Pedal:
    """Each of its pedals with delay lines that hold any take's sweep, if it sizes its own."""
    parts = [part for own in others for part in node.find(own, Pedal)]
    longest_ms = max(part.core_fields().get("longest_ms", 0.0) for part in parts)

    def lengthened(part: Any) -> Any:
        is_sized = "longest_ms" in part.core_fields()
        return dataclasses.replace(part, longest_ms=longest_ms) if is_sized else part

    return pedal.with_pedals(model, lengthened)


def _fit(single: Single, start: Pedal, job: Job) -> Lock:
    """Refines a model on one take, with its filters held."""
    now = lock.locked(start, single.take)._replace(input_gain=1.0)
    now = now._replace(model=now.model.scaled(relock.best_gain(now, "samples")))
    return _refined(single, now, list(filter(_FILTER.fullmatch, start.parameters())), job)


def _refined(single: Single, now: Lock, held: Sequence[str], job: Job) -> Lock:
    if now.esr() < single.esr + _NEGLIGIBLE_ESR:
        return now
    for _ in range(2):  # Once more if the LFOs prove to wander.
        free = Freedoms(now.model, held)
        now = relock.refine(
            now, "samples", free, lambda _: not job.should_stop(), has_free_gain=False
        )
        if now.wanders or is_close(single, now) or not (now := relock.if_it_wanders(now)).wanders:
            break
    return now


def _foreseen(models: Sequence[Pedal], settings: np.ndarray) -> Pedal:
    """The model at the last setting, by straight lines through those at the others."""
    middle = settings[:-1].mean(0)
    shares = 1 / len(models) + (settings[-1] - middle) @ np.linalg.pinv(settings[:-1] - middle)
    each, fields = [model.parameters() for model in models], {}
    bounds, logs = field_laws.bounds(models[0]), _in_logs(models[0])
    for name in each[0]:
        if not (_RATE.fullmatch(name) or _PHASE.fullmatch(name)):
            values = np.array([own[name] for own in each])
            is_log = name in logs and values.min() > 0
            value = np.tensordot(shares, np.log(values) if is_log else values, 1)
            fields[name] = np.clip(np.exp(value) if is_log else value, *bounds[name])
    model = on_host(field_laws.with_fields(models[0], fields))
    return model if freedoms.is_playable(model, model.sample_rate) else models[0]


def _in_logs(model: Pedal) -> set[str]:
    """The fields whose laws give their logs. An echo's pots are taken to be linear."""
    leaves = node.leaves_of(model)
    return {leaf.name for leaf in leaves if leaf.scale.is_log and isinstance(leaf.owner, Pedal)}


def _like(own: Pedal, reference: Pedal) -> Pedal:
    """The reference with what can be taken from a take's own fit, as far as their fields have the
    same names: its single numbers, and its waves."""
    first = field_laws.rate_field(reference).removesuffix(RATE)  # Only one may be a board.
    theirs = own.parameters() | {first + name: x for name, x in own.lead.parameters().items()}
    fields = {}
    for name, value in reference.parameters().items():
        if name not in theirs or _FILTER.fullmatch(name) or _GAIN.fullmatch(name):
            continue
        if np.size(value) == np.size(theirs[name]) == 1:
            fields[name] = theirs[name]
        elif np.size(value) > _LEAST_TABLE and np.ndim(theirs[name]) == 1:
            if name.endswith("curve"):
                fields[name] = modulation.read_curve(theirs[name], np.linspace(0, 1, len(value)))
            else:
                fields[name] = _in_step(theirs[name], value)
    model = field_laws.with_fields(reference, fields)
    return model if freedoms.is_playable(model, model.sample_rate) else reference


def _in_step(wave: np.ndarray, like: np.ndarray) -> np.ndarray:
    """One cycle at the points of another, and turned to line up with it. A law mixes the takes'
    waves, so they must share their phase 0."""
    cycles = np.arange(len(like)) / len(like)
    cross = np.fft.rfft(modulation.read_cycle(wave, cycles)) * np.fft.rfft(like).conj()
    lead = np.fft.irfft(cross, _ALIGNING_POINTS).argmax() / _ALIGNING_POINTS
    return modulation.read_cycle(wave, cycles + lead)


def join(locks: Sequence[Lock], reference: int, recorded: Recorded, job: Job) -> Joined:
    """Joins the takes into one captured pedal, from each take's model of the one structure.
    `reference` is the number of the first."""
    ledger, takes = Ledger(announce=job.announce), _Takes(locks, recorded)

    def choose() -> dict[str, Any]:
        powers = _common_terms(takes, ledger)
        return {"powers": _pruned(takes, powers, job), "decisions": ledger.decisions}

    kept = job.once("field_laws", choose)
    powers = {name: tuple(map(tuple, terms)) for name, terms in kept["powers"].items()}
    laws = takes.laws(powers)
    joined = [takes.relocked(laws, i) for i in range(len(locks))]
    left_out = []
    for i in range(len(locks)):
        left_out.append(takes.relocked(takes.laws(powers, without=i), i).esr())
        job.report("leave out", i + 1, len(locks), left_out[-1])
    rates_hz = np.array([own.model.rate_hz for own in locks if own.model.has_lfo])
    errors = np.array([own.esr() for own in joined]), np.array(left_out)
    decisions = tuple(Decision(*own) for own in kept["decisions"])
    return Joined(_model(takes, laws, reference), *errors, rates_hz, decisions, joined)


class _Takes:
    """Each take's value of each field that differs between them, LFOs' timing aside."""

    def __init__(self, locks: Sequence[Lock], recorded: Recorded) -> None:
        self.locks, self.recorded = locks, recorded
        each = [own.model.parameters() for own in locks]
        values = {name: np.array([np.ravel(own[name]) for own in each]) for name in each[0]}
        self.rates = {
            name: x for name, x in values.items() if _RATE.fullmatch(name) and x.min() > 0
        }
        self.values = {
            name: x
            for name, x in values.items()
            if np.ptp(x, axis=0).any() and not (_RATE.fullmatch(name) or _PHASE.fullmatch(name))
        }
        self._bounds, self._logs = field_laws.bounds(locks[0].model), _in_logs(locks[0].model)
        self._shapes = {name: np.shape(value) for name, value in each[0].items()}

    def laws(self, powers: dict[str, Powers], without: int | None = None) -> dict[str, Law]:
        """Fits the laws by least squares. Without a take, terms that the rest cannot tell are
        dropped."""
        used, laws = np.arange(len(self.locks)) != without, {}
        for name, terms in powers.items():
            design, kept = self.recorded.design(terms), [0]
            for k in range(1, len(terms)):
                kept += [k] * tapers.is_determined(design[used][:, [*kept, k]])
            is_log = name in self._logs and bool(self.values[name].min() > 0)
            linked = np.log(self.values[name]) if is_log else self.values[name]
            coefficients = np.linalg.lstsq(design[used][:, kept], linked[used])[0]
            laws[name] = Law(tuple(terms[k] for k in kept), design[:, kept], coefficients, is_log)
        return laws

    def fields(self, laws: dict[str, Law], i: int) -> dict[str, Any]:
        return {
            name: np.clip(law.values()[i], *self._bounds[name]).reshape(self._shapes[name])
            for name, law in laws.items()
        }

    def under(self, laws: dict[str, Law], i: int) -> Lock:
        model = field_laws.with_fields(self.locks[i].model, self.fields(laws, i))
        return self.locks[i]._replace(model=on_host(model))

    def relocked(self, laws: dict[str, Law], i: int) -> Lock:
        return relock.refine(self.under(laws, i), "samples")._replace(input_gain=1.0)

    def score(self, powers: dict[str, Powers]) -> float:
        """The log of the product of the takes' errors."""
        laws = self.laws(powers)
        return float(sum(np.log(self.under(laws, i).esr() + FLOOR) for i in range(len(self.locks))))


def _common_terms(takes: _Takes, ledger: Ledger) -> dict[str, Powers]:
    recorded, best, least = takes.recorded, takes.recorded.constant, np.inf
    options = [
        terms
        for terms in tapers.term_sets(recorded, _MOST_DEGREE)
        if len(terms) <= len(takes.locks) and tapers.is_determined(recorded.design(terms))
    ]
    options.sort(key=len)
    for terms in (
        options[: _MOST_TERM_SETS // 2] + options[_MOST_TERM_SETS // 2 :][-_MOST_TERM_SETS // 2 :]
    ):
        error = takes.score(dict.fromkeys(takes.values, terms))
        score = error + penalties.penalty(recorded.parts(terms))
        outcome, esr = "kept" if score < least else "rejected", np.exp(error / len(takes.locks))
        ledger.note(f"{len(terms)} term(s) in every law", outcome, esr, score, least)
        best, least = (terms, score) if score < least else (best, least)
    return dict.fromkeys(takes.values, best)


def _pruned(takes: _Takes, powers: dict[str, Powers], job: Job) -> dict[str, Powers]:
    """All the laws together may lose what one pot in one law must gain."""
    limit = takes.score(powers) + penalties.penalty(["pot in a law"])
    for name in powers:
        for k in range(len(takes.recorded.dials)):
            fewer = powers | {name: tuple(term for term in powers[name] if not term[k])}
            if fewer != powers and not job.should_stop() and takes.score(fewer) < limit:
                powers = fewer
    return powers


def _model(takes: _Takes, laws: dict[str, Law], reference: int) -> Pedal:
    """Builds the captured pedal at the middle of each pot's range, and the first position of each
    switch."""
    recorded, laws = takes.recorded, dict(laws)
    has_rate_pot = RATE in [dial.name for dial in recorded.dials]
    rate = field_laws.rate_field(takes.locks[reference].model)
    for name, rates in takes.rates.items():
        if name != rate or not has_rate_pot:
            precisions, errors = (RATE_TOLERANCE * rates[..., None]) ** -2, np.ones(len(rates))
            laws[name] = tapers.choose(recorded, rates, precisions, errors, prefers_log=True).law
    model = field_laws.with_fields(takes.locks[reference].model, takes.fields(laws, reference))
    moving = {name: law for name, law in laws.items() if len(law.coefficients) > 1}
    # A file needs a law even if only the rate pot does anything.
    moving = moving or {
        rate.replace(RATE, "mix"): Law(
            recorded.constant, np.ones((1, 1)), np.full((1, 1), model.mix)
        )
    }
    pots = Pots(
        setting=tuple(recorded.settings[reference]),
        coefficients={field_laws.PREFIX + name: law.coefficients for name, law in moving.items()},
        gain=1.0,
        dials=tuple(recorded.dials),
        forms=tuple(
            Form(field_laws.PREFIX + k, law.powers or (), law.is_log) for k, law in moving.items()
        ),
    )
    middle = {d.name: 0.0 if d.positions else float(d.value_at(0.0)) for d in recorded.dials}
    return on_host(on_host(dataclasses.replace(model, pots=pots)).with_pots(**middle))
