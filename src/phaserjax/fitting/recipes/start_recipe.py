"""A fit from the user's own model, which may be any model. Its structure stays as it is.

1. Its LFOs are locked to the take, and if it is then near, all of it is refined.
2. Unless that is good, its numbers are searched for.
3. Its waves are learned, any wander is followed, and it is locked to the rest of the take.
"""

import dataclasses
import hashlib
import inspect
import re
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from phaserjax import limits
from phaserjax.arrays import is_traced, on_host
from phaserjax.config import Config
from phaserjax.errors import PhaserError
from phaserjax.fitting.locking import by_playing, relock
from phaserjax.fitting.locking.constraints import Constraints
from phaserjax.fitting.locking.freedoms import Freedoms
from phaserjax.fitting.locking.lock_problem import Lock
from phaserjax.fitting.outcome.result import Fitted
from phaserjax.fitting.running.job import Job
from phaserjax.fitting.running.train import Seed
from phaserjax.fitting.search import spectra
from phaserjax.fitting.seeking import evolution, space
from phaserjax.fitting.seeking.evolution import Search
from phaserjax.fitting.seeking.polishing import Polisher
from phaserjax.fitting.seeking.seeker import GOOD_ESR, Seeker
from phaserjax.fitting.take.clock import Clock, Take
from phaserjax.model import checking, pedal
from phaserjax.model.graph import block, node
from phaserjax.model.graph.block import Block, checked_rate
from phaserjax.model.graph.joins import Unit
from phaserjax.model.graph.signal_sources import Lfo
from phaserjax.model.graph.signals import Phase
from phaserjax.model.graph.stereo import Cross
from phaserjax.model.pedal import Pedal

_REFINED_SECONDS, _REFINED_CYCLES = 8.0, 1.5  # Of the slowest LFO. The rest is only locked.
_NEAR_ESR = 0.2  # A start that leaves more is refined only if the search finds nothing better.
_TRIAL_STEPS = 8
_POTS_LOST = (
    "The start's pots are gone, for their laws do not hold for other numbers. To keep pots, add "
    "this take to its capture."
)


class Start(NamedTuple):
    """A model to start from, the user's patterns of what to `hold`, and what those and the ranges
    come to. `warnings` tell what a fit from it loses."""

    model: Block
    hold: tuple[str, ...]
    limits: Constraints
    warnings: tuple[str, ...] = ()

    @classmethod
    def checked(cls, model: Any, hold: Any, ranges: Any, cfg: Config) -> "Start | None":
        """None for no model."""
        if model is None:
            if hold or ranges:
                raise PhaserError("hold and ranges name parameters of a start. Give start too.")
            return None
        checked_rate(model, None)
        if is_traced(model):
            raise PhaserError(
                "A fit cannot start from a traced model. Call it outside jit and grad."
            )
        if (cfg.recipe, cfg.effect, cfg.stages) != ("auto", "auto", None):
            raise PhaserError("start gives the structure, so drop recipe, effect and stages.")
        captured = [
            part
            for part in node.find(model, Block)
            if checking.is_ours(part) and vars(part).get("pots")
        ]
        warnings = (_POTS_LOST,) if captured else ()
        model = node.with_changes(model, {id(part): {"pots": None} for part in captured})
        model = checking.playable(model, cfg.sample_rate)
        model = pedal.with_pedals(model, lambda own: dataclasses.replace(own, recipe="auto"))
        model, hold = on_host(model), (hold,) if isinstance(hold, str) else tuple(hold)
        limits = Constraints.of(model, hold, ranges)
        start = cls(limits.applied(model), hold, limits, warnings)
        Freedoms(start.model, start.held)  # It checks their number.
        return start

    @property
    def held(self) -> tuple[str, ...]:
        """The full names of the parameters that stay, apart from any rates."""
        return self.limits.numbers_held(self.model)

    def digest(self) -> str:
        numbers = np.concatenate([np.zeros(0), *map(np.ravel, jax.tree.leaves(self.model))])
        names, ranges = list(self.model.parameters()), sorted(self.limits.ranges.items())
        text = repr([names, sorted(self.hold), *ranges]).encode()
        return hashlib.sha256(text + numbers.tobytes()).hexdigest()[:12]

    def structure_digest(self) -> str:
        """Returns a digest of all that is no number: each class, its static fields, and a user's
        own code."""
        parts = node.find(self.model, Block)
        methods = [
            x for own in parts if not checking.is_ours(own) for x in vars(type(own)).values()
        ]
        codes = [x.__code__ for x in methods if inspect.isfunction(x)]
        text = repr([jax.tree.structure(self.model), *((c.co_code, c.co_consts) for c in codes)])
        return hashlib.sha256(re.sub(r" at 0x[^>]+", "", text).encode()).hexdigest()[:12]


def fit(
    take: Take, length: int, start: Start, cfg: Config, job: Job, right: Take | None = None
) -> Fitted:
    """Fits the first `length` samples, of the `right` channel too if it is given."""
    fitted, right = take.part(0, length), right and right.part(0, length)
    start = start._replace(model=at_rate(start.model, take.sample_rate))

    def compute() -> dict[str, Any]:
        now, search, history = _fit(fitted, right, start, cfg, job)
        return kept_of(now) | {"history": history, "search": search}

    kept = job.once("started", compute)
    now, history = lock_of(kept, start.model, fitted), np.array(kept["history"])
    return Fitted(
        finished(now.model, take.sample_rate, start.held),
        take._replace(clock=now.take.clock),
        (Seed("the start", history, float(history[-1]), "best"),),
        wander=now.wander(),
        search=Search(*kept["search"]) if kept.get("search") else None,
    )


def kept_of(now: Lock) -> dict[str, Any]:
    """Returns a lock as a checkpoint keeps it. A learned wave is part of the structure."""
    lfos = node.find(now.model, Lfo)
    return now.to_json() | {"waves": [(own.shape, own.table is not None) for own in lfos]}


def lock_of(kept: dict[str, Any], start: Block, take: Take) -> Lock:
    """The inverse of `kept_of`, given the model that it was fitted from."""
    waves = {
        id(lfo): {"shape": shape, "table": 0.0 if has_table else None}
        for lfo, (shape, has_table) in zip(node.find(start, Lfo), kept.get("waves", ()))
    }
    return Lock(node.with_changes(start, waves), take).from_json(kept)


def finished(model: Any, sample_rate: int, hold: Sequence[str]) -> Any:
    """A graph is put in a `Unit`, which keeps the rate that it was fitted at. A pedal is put in its
    usual form, unless that could move what was held."""
    if isinstance(model, Unit):
        return dataclasses.replace(model, sample_rate=sample_rate)
    if not model.lead:
        return Unit(model, sample_rate)
    return model if hold else pedal.normalised(model)


def at_rate(model: Any, sample_rate: int) -> Any:
    """Nearly the same sound, as a model of the take's rate."""
    return pedal.with_pedals(model, lambda own: _pedal_at(own, sample_rate))


def _pedal_at(model: Pedal, sample_rate: int) -> Pedal:
    chain, delay = model.chain, model.loop_delay_samples * sample_rate / model.sample_rate
    if chain and chain.cabinet:
        taps = chain.cabinet.taps_at(model.sample_rate, sample_rate)[: limits.SWEEP_LENGTH[1]]
        chain = chain._replace(cabinet=chain.cabinet._replace(taps=taps))
    return dataclasses.replace(
        model, sample_rate=sample_rate, loop_delay_samples=delay, chain=chain
    )


def _fit(
    take: Take, right: Take | None, start: Start, cfg: Config, job: Job
) -> tuple[Lock, Search | None, list[float]]:
    """Returns the fitted lock, how sure the search was, and the ESR at each step."""
    job.report("lock")
    whole = _locked(start, take, right)
    span = span_for(whole.model, take)
    polisher = Polisher(start.limits, job, right and right.part(*span))
    now, search = part_of(whole, span), None
    if polisher.error(now) < _NEAR_ESR:
        now = polisher.converged(now)
    if evolution.any_process(polisher.error(now) > GOOD_ESR) and not job.stop_together():
        now, search = _searched(now, start.model, take, span, polisher, cfg)
    return carried(polisher.finished(now, start.model), take, span), search, polisher.history


def span_for(model: Block, take: Take) -> tuple[int, int]:
    """The part of a take that is refined. A curve's every point needs its own audio."""
    if not relock.can_start_anywhere(model):
        return 0, len(take.dry)
    slowest_hz = min((rate_hz for rate_hz, _ in model.lfos()), default=1.0)
    seconds = max(_REFINED_SECONDS, _REFINED_CYCLES / max(slowest_hz, 0.03))
    return spectra.richest_part(take, seconds)


def part_of(whole: Lock, span: tuple[int, int]) -> Lock:
    model = relock.started_at(whole.model, span[0] / whole.take.sample_rate)
    return whole._replace(model=model, take=whole.take.part(*span))


def without_drift(take: Take) -> Take:
    """The aligner may have taken a slow sweep for drift, which hardly shows in a short part."""
    return take._replace(clock=Clock(float(take.clock.lag(len(take.dry) / 2))))


def carried(now: Lock, take: Take, span: tuple[int, int]) -> Lock:
    """A lock on a part of a take, carried to all of it."""
    if span == (0, len(take.dry)):
        return relock.at_best_steady(now)
    middle, model = sum(span) / 2, relock.started_at(now.model, -span[0] / take.sample_rate)
    lag = now.take.clock.lag(middle - span[0]) - span[0]
    drifts = dict.fromkeys([now.take.clock.drift, take.clock.drift])
    clocks = (Clock(float(lag - drift * middle), drift) for drift in drifts)
    locks = [Lock(model, take._replace(clock=own), rates=now.rates) for own in clocks]
    steady = relock.refine(min(locks, key=lambda own: relock.error_of(own, "samples")), "samples")
    return relock.if_it_wanders(steady._replace(input_gain=1.0))


def _locked(start: Start, take: Take, right: Take | None) -> Lock:
    """An LFO that the left channel does not hear is locked on the right."""
    left = by_playing.steady(start.model, take, start.limits.rates)._replace(input_gain=1.0)
    model = left.model
    heard = {lfo.number for lfo in node.find(block.wired(model, take.sample_rate), Phase)}
    if right and (others := [number for number in range(len(model.lfos())) if number not in heard]):
        for number in others:
            model = model.with_lfo(number, *start.model.lfos()[number])
        right = right._replace(clock=left.take.clock)
        swapped = by_playing.steady(model.then(Cross(1.0)), right, left.rates).model
        for number in others:
            model = model.with_lfo(number, *swapped.lfos()[number])
    return left._replace(model=model)


def _searched(
    given: Lock, start: Block, take: Take, span: tuple[int, int], polisher: Polisher, cfg: Config
) -> tuple[Lock, Search]:
    """The better of what the search finds and the `given` numbers."""
    found, search, is_refined = None, Search(0, 0, 0), bool(polisher.history)
    if space.can_search(start, take.sample_rate):
        model = given.with_model(start).model
        seeker = Seeker(model, without_drift(take.part(*span)), polisher, cfg, "search")
        found, search = seeker.search(), seeker.outcome()
    if not is_refined and not (found and polisher.error(found) < _NEAR_ESR):
        given = polisher.refined(given, _TRIAL_STEPS)
    best = min(filter(None, (given, found)), key=polisher.error)
    if best is given and is_refined:
        return given, search
    return polisher.converged(best), search
