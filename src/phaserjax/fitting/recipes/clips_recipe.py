"""A fit to several clips of one setting, each of which has its own LFO phase and latency.

One clip gives the structure, and all are then locked to that model and refine it together. A clip
of less than a cycle or so cannot tell the LFO, and then all are fitted end to end with a free
sweep. That gives the circuit, and tracks in which one LFO is looked for.
"""

import dataclasses
from collections.abc import Sequence
from typing import Any

import numpy as np

from phaserjax.config import Config
from phaserjax.errors import PhaserError
from phaserjax.fitting.locking import freedoms, lock, relock
from phaserjax.fitting.locking.freedoms import Freedoms
from phaserjax.fitting.locking.lock_problem import Lock
from phaserjax.fitting.outcome import verdict
from phaserjax.fitting.outcome.result import Clip, Fitted, Result, first_lfo
from phaserjax.fitting.propose import starts
from phaserjax.fitting.recipes import auto_recipe, pipeline, wander_recipe
from phaserjax.fitting.refine.candidate import Candidate
from phaserjax.fitting.refine.refiner import Refiner
from phaserjax.fitting.refine.target import settling_samples
from phaserjax.fitting.running.job import Job
from phaserjax.fitting.select.ledger import Ledger
from phaserjax.fitting.select.selection import Selection
from phaserjax.fitting.sources import fragments
from phaserjax.fitting.take import intake
from phaserjax.fitting.take.clock import Clock, Take
from phaserjax.model import pedal
from phaserjax.model.pedal import Pedal
from phaserjax.wording import percent

_ENOUGH_CYCLES = 1.2  # A clip with so many shows both turns of the LFO, and tells its rate.
_MOST_JOINED_SECONDS = 24.0
_FREE_RENDERS = 4_000
_SAME_LAG_SECONDS = 0.05  # The aligner may be off by a whole delay line.
_MOST_REFINED_SECONDS = 60.0  # Any further clips are only locked and scored.
_ODD_FACTOR = 10.0  # A clip whose ESR is so many times the median is from another setting.
_TELLING_CYCLES = 2.0
_ODD_RATE_FACTOR = 1.08  # An analog LFO's rate drifts by about 2% from one clip to the next.


def fit(
    clips: Sequence[tuple[Any, Any]], cfg: Config, job: Job, names: Sequence[str] = ()
) -> Result:
    """Sentences call each clip by its name, or else by its number from 1."""
    if cfg.recipe != "auto" or cfg.start_seconds or cfg.duration_seconds or cfg.holdout_seconds:
        raise PhaserError(
            "Clips are fitted whole, by the auto recipe. Drop recipe, start_seconds, "
            "duration_seconds and holdout_seconds, and keep a clip back to evaluate on."
        )
    names = names or [str(number + 1) for number in range(len(clips))]
    prepared = [_prepared(name, x, y, cfg) for name, (x, y) in zip(names, clips)]
    takes = [own.take for own in prepared]
    job.begin(pipeline.fingerprint(takes, cfg))
    longest = max(takes, key=lambda take: take.valid().sum())
    alone = auto_recipe.fit(longest, len(longest.dry), cfg, job)

    takes = [_settled(take) for take in takes]
    short = None if _tells_its_lfo(alone) else _from_fragments(takes, cfg, job)
    model = short[0].model if short else alone.model
    kept = job.once("clips", lambda: [own.to_json() for own in _refined(model, short, takes, job)])
    locks = [Lock(model, take).from_json(own) for own, take in zip(kept, takes)]
    used = [i for i, oddity in enumerate(_oddities(locks)) if not oddity]
    explained, decisions = wander_recipe.explained([locks[i] for i in used], job)
    for i, own in enumerate(locks):
        locks[i] = explained[used.index(i)] if i in used else own.with_model(explained[0].model)
    alone = alone._replace(decisions=(*alone.decisions, *decisions))
    is_finished = job.finish()
    locks = [
        own._replace(model=dataclasses.replace(pedal.normalised(own.model), finished=is_finished))
        for own in locks
    ]
    result = _result(alone, locks, dict(zip(names, prepared)), cfg, shares_rate=bool(short))
    return dataclasses.replace(result, _identity=job.identity)


def _result(
    alone: Fitted,
    locks: Sequence[Lock],
    prepared: dict[str, intake.Intake],
    cfg: Config,
    *,
    shares_rate: bool,
) -> Result:
    """The model, its timing and its audio are those of the first clip that was used."""
    oddities = _oddities(locks)
    used = [own for own, oddity in zip(locks, oddities) if not oddity]
    seconds = [own.take.seconds for own in used]
    fitted = Fitted(
        used[0].model,
        used[0].take,
        alone.seeds,
        used[0].wander(),
        decisions=alone.decisions,
        close_effects=() if shares_rate else alone.close_effects,
        is_swapped=alone.is_swapped and not shares_rate,
        is_free=alone.is_free and not shares_rate,
        seconds=sum(seconds) if shares_rate else max(seconds),
    )
    weights = [np.sum((own.take.aligned() * own.take.valid()) ** 2, dtype=float) for own in used]
    steady_esrs = [own._replace(wanders=()).esr() for own in used]
    to_dry = cfg.sample_rate / fitted.take.sample_rate
    result = dataclasses.replace(
        pipeline.score(fitted, len(fitted.take.dry), cfg),
        esr=float(np.average([own.esr() for own in used], weights=weights)),
        steady_esr=float(np.average(steady_esrs, weights=weights)),
        clips=tuple(
            Clip(own.esr(), *first_lfo(own.model), own.take.clock.latency * to_dry) for own in locks
        ),
        wander_cycles=max(
            (float(abs(w).max()) for own in used for _, w in own.wanders), default=0.0
        ),
        _clip_locks=tuple(used),
        _shares_rate=shares_rate,
    )
    first = list(prepared.values())[oddities.index("")]
    result = pipeline.judged(result, fitted, first._replace(warnings=()))
    warnings, corrections = list(result.warnings), []
    for (name, own), locked, oddity in zip(prepared.items(), locks, oddities):
        if oddity:
            warnings.append(f"Clip {name} does not agree with the rest, and was left out: {oddity}")
        warnings += [f"In clip {name}: {sentence}" for sentence in own.warnings]
        repaired = *own.corrections_of(locked.take), *locked.take.clock.corrections()
        corrections += [f"In clip {name}: {sentence}" for sentence in repaired]
    return dataclasses.replace(result, warnings=tuple(warnings), corrections=tuple(corrections))


def _prepared(name: str, x: Any, y: Any, cfg: Config) -> intake.Intake:
    try:
        rates = cfg.sample_rate, cfg.wet_sample_rate
        prepared = intake.prepare(x, y, *rates, cfg.dry_channel, cfg.wet_channel)
        intake.check_usable(prepared.take, "the clip")
    except PhaserError as error:
        raise PhaserError(f"In clip {name}: {error}") from error
    return prepared


def _settled(take: Take) -> Take:
    """Returns the take with its start left unscored. A clip is often cut from a longer take, and
    the pedal then still rings from audio that is not in it."""
    first = settling_samples(len(take.dry), take.sample_rate)
    return take._replace(dry_live=take.dry_live & (np.arange(len(take.dry)) >= first))


def _tells_its_lfo(alone: Fitted) -> bool:
    rates_hz = [rate_hz for rate_hz, _ in alone.model.lfos()]
    cycles = min(rates_hz, default=np.inf) * alone.take.seconds
    is_followed = alone.model.envelope and not rates_hz
    return not alone.is_free and bool(is_followed or _ENOUGH_CYCLES < cycles < np.inf)


def _from_fragments(takes: Sequence[Take], cfg: Config, job: Job) -> list[Lock] | None:
    """Each clip locked to one LFO, from a free sweep through them all; None if there is none."""
    fs = takes[0].sample_rate
    usual = float(np.round(np.median([take.clock.latency for take in takes])))
    takes = [
        take._replace(clock=Clock(usual))
        if abs(take.clock.latency - usual) < _SAME_LAG_SECONDS * fs
        else take
        for take in takes
    ]
    edges = np.cumsum([0, *(len(take.dry) for take in takes)])
    count = max(int(np.searchsorted(edges, _MOST_JOINED_SECONDS * fs, "right")) - 1, 1)
    sides = [(t.dry, t.aligned(), t.valid()) for t in takes]
    dry, wet, valid = (np.concatenate(side[:count]) for side in zip(*sides))
    joined = Take(dry, wet, np.ones(len(dry), bool), valid, fs, Clock())
    refiner = Refiner(joined, (0, len(dry)), cfg, job.part("joined"), Ledger(_FREE_RENDERS))
    refiner.job.begin({})
    selection: Selection[Candidate] = Selection(starts.core_moves, refiner.ledger, job.should_stop)
    incumbents = selection.run(starts.Starter(refiner).free_moves())
    if not (free := [incumbent for incumbent in incumbents if incumbent.estimate.is_free]):
        return None
    estimate = free[0].estimate
    model = estimate.model(fs, cfg.effect)
    lag = float(estimate.clock.lag(len(dry) / 2))
    tracks = [
        fragments.Fragment.of(
            model, takes[i].dry * valid[edges[i] : edges[i + 1]], edges[i] / fs, fs
        )
        for i in range(count)
    ]
    rate_hz, phases, table = fragments.one_lfo(tracks)
    model = model.with_sweep(np.clip(model.control_at(table), *model.sweep_range))
    model = dataclasses.replace(model, rate_hz=rate_hz)
    takes = [take._replace(clock=take.clock.moved(lag)) for take in takes]
    locks = [Lock(model.with_lfo(0, rate_hz, phase), take) for phase, take in zip(phases, takes)]
    return locks + [_at_best_phase(model, take) for take in takes[count:]]


def _at_best_phase(model: Pedal, take: Take) -> Lock:
    tried = (Lock(model.with_lfo(0, model.rate_hz, p), take) for p in fragments.PHASES[::2])
    return min(tried, key=lambda own: relock.error_of(own, "samples"))


def _refined(model: Pedal, short: list[Lock] | None, takes: Sequence[Take], job: Job) -> list[Lock]:
    """`short` is the clips' locks if they share one rate. Otherwise each is locked here."""

    def goes_on(esr: float) -> bool:
        job.report("join", 0, 0, esr)
        return not job.should_stop()

    locks = list(short or ())
    for number, take in enumerate(() if short else takes):
        job.report("lock", number, len(takes))
        locks.append(relock.if_it_wanders(lock.locked(model, take)._replace(input_gain=1.0)))
    for _ in range(2):  # Which clips are odd is surer once the model is refined.
        is_used = np.array([not own for own in _oddities(locks)])
        earlier = np.cumsum([0, *(own.take.seconds * used for own, used in zip(locks, is_used))])
        used = np.flatnonzero(is_used & (earlier[:-1] < _MOST_REFINED_SECONDS)).tolist()
        free = Freedoms(locks[used[0]].model, freedoms.unfitted(model))
        chosen = [locks[i] for i in used]
        joined = relock.refine_together(
            chosen, "samples", free, goes_on, has_free_gain=False, shares_rate=bool(short)
        )
        model = joined[0].model
        for i, own in enumerate(locks):
            if i in used:
                locks[i] = joined[used.index(i)]
            else:
                own = _at_best_phase(model, own.take) if short else own.with_model(model)
                locks[i] = relock.refine(own, "samples")._replace(input_gain=1.0)
        if np.array_equal(is_used, [not own for own in _oddities(locks)]):
            break
    return list(map(relock.at_best_steady, locks))


def _oddities(locks: Sequence[Lock]) -> list[str]:
    """Why each clip is from another setting than most, with the remedy; "" if it is not."""
    esrs = np.array([own.esr() for own in locks])
    fits = esrs <= max(verdict.POOR_ESR, _ODD_FACTOR * np.quantile(esrs, 0.5, method="lower"))
    rates_hz = np.array([[hz for hz, _ in own.model.lfos()] for own in locks]) + 1e-9
    differs = np.abs(np.log(rates_hz[:, None] / rates_hz)) > np.log(_ODD_RATE_FACTOR)
    # A slower LFO of which a clip holds few cycles tells its rate too roughly for that.
    cycles = rates_hz * np.array([[own.take.seconds] for own in locks])
    differs &= (cycles.min(0) > _TELLING_CYCLES) | (rates_hz[0] == rates_hz[0].max(initial=0))
    usual = int(np.argmax(fits * (~differs.any(2) & fits).sum(1)))

    def oddity(clip: int) -> str:
        if not fits[clip]:
            remedy = "Check that it is the same pedal, setting and level."
            return f"it leaves {percent(esrs[clip])}. {remedy}"
        for lfo in np.flatnonzero(differs[usual, clip]):
            own, theirs = rates_hz[[clip, usual], lfo]
            return f"its LFO runs at {own:.3g} Hz, and theirs at {theirs:.3g}. Check the rate knob."
        return ""

    return list(map(oddity, range(len(locks))))
