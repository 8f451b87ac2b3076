"""What the auto recipe makes of an LFO's wander, which a saved model would otherwise lack.

If it repeats with a slower LFO, it is that one's pull, which is part of the circuit. What is left
is chance: its size and its speed are kept, for the knob `drift`.
"""

import dataclasses
from collections.abc import Sequence
from typing import Any

import numpy as np

from phaserjax.engines.host import playing
from phaserjax.fitting.locking import relock
from phaserjax.fitting.locking.freedoms import Freedoms
from phaserjax.fitting.locking.lock_problem import Lock
from phaserjax.fitting.outcome.result import Fitted
from phaserjax.fitting.running.job import Job
from phaserjax.fitting.search import spectra
from phaserjax.fitting.select import penalties
from phaserjax.fitting.select.ledger import Decision
from phaserjax.fitting.sources import pulling
from phaserjax.fitting.sources.pulling import Sweep
from phaserjax.model.modulation import Drift, Pull
from phaserjax.model.pedal import Pedal

_WANDER_FACTOR, _LEAST_ESR = 1.5, 3e-4  # Wander that costs the saved model less is left at that.
_SLOWER_FACTOR, _LEAST_CYCLES = 3.0, 1.1  # For an LFO to be seen to pull.
_FITTED_SHARE = 0.8  # Of the playing.
_POINT_SECONDS, _FAINT = 0.01, 0.1
_MOST_SECONDS, _MOST_STEPS = 30.0, 8  # Of the refinement on the waveform.
_KNOT_SAMPLES = 512


def improve(fitted: Fitted, length: int, job: Job) -> Fitted:
    if fitted.wander is None or fitted.is_free:
        return fitted
    knots = np.r_[0:length:_KNOT_SAMPLES, length - 1]
    wanders = tuple((knots, own[knots]) for own in fitted.wander)
    given = Lock(fitted.model, fitted.take.part(0, length), wanders)
    (now,), decisions = explained([given], job)
    spent = fitted.decisions[-1].renders
    decisions = (*fitted.decisions, *(own._replace(renders=spent) for own in decisions))
    fitted = fitted._replace(model=now.model, decisions=decisions)
    if now.wanders is given.wanders:
        return fitted
    return fitted._replace(take=fitted.take._replace(clock=now.take.clock), wander=now.wander())


def explained(locks: Sequence[Lock], job: Job) -> tuple[list[Lock], tuple[Decision, ...]]:
    """Locks of one model, with any pull and any drift in it; and what was decided."""
    model, decisions = locks[0].model, list[Decision]()
    if not (isinstance(model, Pedal) and model.HAS_ONE_CONTROL and model.has_lfo):
        return list(locks), ()
    if _wanders(locks) and _may_pull(locks) and not job.should_stop():
        kept = job.once("pull", lambda: _tried(locks, job))
        decisions.append(Decision(*kept["decision"]))
        if job.announce:
            job.announce(decisions[-1])
        if kept["locks"]:
            field = "second_pull" if np.argmax(model.modulation().rates_hz) else "pull"
            pulls: dict[str, Any] = {"pull": None, "second_pull": None, field: Pull(0, 0, 0)}
            like = dataclasses.replace(model, **pulls)
            locks = [Lock(like, own.take).from_json(x) for own, x in zip(locks, kept["locks"])]
    drift = _drift_of(locks) if _wanders(locks) else None
    locks = [own._replace(model=dataclasses.replace(own.model, drift=drift)) for own in locks]
    return list(locks), tuple(decisions)


def _errors(locks: Sequence[Lock]) -> tuple[float, float]:
    """Their mean ESR with the wander followed, and with steady LFOs."""
    each = [(own.esr(), own._replace(wanders=()).esr()) for own in locks]
    followed, steady = np.mean(each, 0).tolist()
    return followed, steady


def _wanders(locks: Sequence[Lock]) -> bool:
    if not any(wander.any() for own in locks for _, wander in own.wanders):
        return False
    followed, steady = _errors(locks)
    return steady > max(_WANDER_FACTOR * followed, _LEAST_ESR)


def _may_pull(locks: Sequence[Lock]) -> bool:
    model = locks[0].model
    if not model.second_lfo or model.envelope:
        return False
    slow_hz, fast_hz = sorted(model.modulation().rates_hz)
    cycles = slow_hz * sum(own.take.seconds for own in locks)
    return fast_hz > _SLOWER_FACTOR * slow_hz and cycles > _LEAST_CYCLES


def _tried(locks: Sequence[Lock], job: Job) -> dict[str, Any]:
    """Tries a pull, and returns the outcome as a checkpoint keeps it. With a pull and with none,
    the LFOs are locked to each whole take. Their waves and the pull are then fitted to its start
    alone, and scored on its end."""
    model, sweeps = locks[0].model, list(map(_sweep_of, locks))
    splits = [spectra.sample_after(own.take, _FITTED_SHARE) for own in locks]
    starts = [
        own._replace(weight=own.weight * (own.seconds * model.sample_rate < split))
        for own, split in zip(sweeps, splits)
    ]

    wholes = {own: pulling.nearest(model, sweeps, has_pull=own) for own in (True, False)}

    def held_out(has_pull: bool) -> float:
        locked = [a._replace(timing=np.array(b.timing())) for a, b in zip(starts, wholes[has_pull])]
        models = pulling.nearest(model, locked, has_pull=has_pull, keeps_timing=True)
        energies = np.zeros(2)
        for own, now, split in zip(models, locks, splits):
            wet, valid = now.take.aligned(), now.take.valid()
            left = wet - playing.play(own, now.take.dry, now.take.sample_rate)
            energies += [np.sum((x * valid)[split:] ** 2, dtype=float) for x in (left, wet)]
        return float(energies[0] / (energies[1] + 1e-300))

    error, to_beat = held_out(has_pull=True), penalties.score(held_out(has_pull=False), [])
    score, found = penalties.score(error, ["pull"]), []
    if score < to_beat:
        found = _refined(wholes[True], locks, job)
        found = found if _errors(found)[1] < _errors(locks)[1] else []
    label = "on held-out audio, one LFO pulls the other"
    decision = label, "kept" if found else "rejected", error, score, to_beat, 0
    return {"decision": decision, "locks": [own.to_json() for own in found]}


def _sweep_of(now: Lock) -> Sweep:
    """A moment counts by how much the sound then depends on the sweep."""
    model, take, fs = now.model, now.take, now.take.sample_rate
    size = round(_POINT_SECONDS * fs)
    middles = np.arange(len(take.dry) // size) * size + size // 2
    slope = np.diff(take.dry * take.valid(), append=0)[: len(middles) * size]
    power = np.mean(slope.reshape(-1, size) ** 2, 1, dtype=float)
    weight = np.sqrt(power / (power + power.mean() / _FAINT + 1e-300))
    position = playing.position_of(model, take.dry, fs, now.wander())[middles]
    return Sweep(middles / fs, position, weight, np.array(model.timing()))


def _refined(models: Sequence[Any], locks: Sequence[Lock], job: Job) -> list[Lock]:
    """Refines the models on the waveform, with steady LFOs; and then with what wander is left
    followed."""
    steps = iter(range(_MOST_STEPS + 1))

    def goes_on(esr: float) -> bool:
        job.report("pull", 0, 0, esr)
        return next(steps) < _MOST_STEPS and not job.should_stop()

    model, starts = models[0], [Lock(own, now.take) for own, now in zip(models, locks)]
    moved = ("pull.", "second_pull.", "second_lfo.", model.SWEEP)
    free = Freedoms(model, [name for name in model.parameters() if not name.startswith(moved)])
    if sum(own.take.seconds for own in locks) < _MOST_SECONDS:
        starts = relock.refine_together(starts, "samples", free, goes_on, has_free_gain=False)
    return [
        relock.if_it_wanders(relock.refine(own, "samples")._replace(input_gain=1.0))
        for own in starts
    ]


def _drift_of(locks: Sequence[Lock]) -> Drift | None:
    """Measures the drift from the first LFO's wander while there is playing, less its trend, which
    is the rate's."""
    offsets, slopes = [], []
    for now in (own for own in locks if own.wanders):
        first, last = (spectra.sample_after(now.take, share) for share in (0.02, 0.98))
        n = np.linspace(first, last, 200)
        wander = np.interp(n, *now.wanders[0])
        offsets.append(wander - np.polyval(np.polyfit(n - n.mean(), wander, 1), n - n.mean()))
        slopes.append(np.gradient(offsets[-1], n / now.take.sample_rate))
    cycles, speed = (float(np.sqrt(np.mean(np.square(own)))) for own in (offsets, slopes))
    return Drift(cycles, speed / (2 * np.pi * cycles)) if cycles > 1e-6 else None
