"""A fit from the user's own model: its LFOs are locked to the take, and then all of it is refined.

The structure stays as it is, so nothing is searched for or repaired. The fit works on the model
itself, which may be any model.
"""

import dataclasses
import hashlib
import inspect
import re
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from phaserjax import limits
from phaserjax.arrays import is_traced, on_host
from phaserjax.config import Config
from phaserjax.errors import PhaserError
from phaserjax.fitting.locking import by_playing, relock
from phaserjax.fitting.locking.freedoms import Freedoms
from phaserjax.fitting.locking.lock_problem import Lock
from phaserjax.fitting.outcome.result import Fitted
from phaserjax.fitting.running.job import Job
from phaserjax.fitting.running.train import Seed
from phaserjax.fitting.search import spectra
from phaserjax.fitting.take.clock import Take
from phaserjax.model import checking, pedal
from phaserjax.model.graph import block, node
from phaserjax.model.graph.block import Block, checked_rate
from phaserjax.model.graph.joins import Unit
from phaserjax.model.graph.signals import Phase
from phaserjax.model.graph.stereo import Cross
from phaserjax.model.pedal import Pedal

_REFINED_SECONDS, _REFINED_CYCLES = 8.0, 1.5  # Of the slowest LFO. The rest is only locked.
_MOST_ROUNDS = 3
# A rough start may lock badly. So a model that has got this much better is locked anew, unless it
# is already good.
_BETTER_FACTOR, _GOOD_ESR = 1.3, 0.01
_POTS_LOST = (
    "The start's pots are gone, for their laws do not hold for other numbers. To keep pots, add "
    "this take to its capture."
)


class Start(NamedTuple):
    """A model to start from, and patterns of the parameters that must stay as they are.
    `warnings` tell what a fit from it loses."""

    model: Block
    hold: tuple[str, ...]
    warnings: tuple[str, ...] = ()

    @classmethod
    def checked(cls, model: Any, hold: Any, cfg: Config) -> "Start | None":
        """None for no model."""
        if model is None:
            if hold:
                raise PhaserError("hold names parameters of a start. Give start too.")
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
        start = cls(on_host(model), (hold,) if isinstance(hold, str) else tuple(hold), warnings)
        Freedoms(start.model, start.hold)  # It checks the patterns.
        return start

    def digest(self) -> str:
        numbers = np.concatenate([np.zeros(0), *map(np.ravel, jax.tree.leaves(self.model))])
        text = repr([list(self.model.parameters()), sorted(self.hold)]).encode()
        return hashlib.sha256(text + numbers.tobytes()).hexdigest()[:12]

    def structure_digest(self) -> str:
        """Of all that is no number: each class, its static fields, and a user's own code."""
        parts = node.find(self.model, Block)
        methods = [
            x for own in parts if not checking.is_ours(own) for x in vars(type(own)).values()
        ]
        codes = [x.__code__ for x in methods if inspect.isfunction(x)]
        text = repr([jax.tree.structure(self.model), *((c.co_code, c.co_consts) for c in codes)])
        return hashlib.sha256(re.sub(r" at 0x[^>]+", "", text).encode()).hexdigest()[:12]


def fit(take: Take, length: int, start: Start, job: Job, right: Take | None = None) -> Fitted:
    """Fits the first `length` samples, of the `right` channel too if it is given."""
    fitted, right = take.part(0, length), right and right.part(0, length)
    start = start._replace(model=at_rate(start.model, take.sample_rate))

    def compute() -> dict[str, Any]:
        history: list[float] = []
        return _fit(fitted, right, start, job, history).to_json() | {"history": history}

    kept = job.once("started", compute)
    now, history = Lock(start.model, fitted).from_json(kept), np.array(kept["history"])
    return Fitted(
        finished(now.model, take.sample_rate, start.hold),
        take._replace(clock=now.take.clock),
        (Seed("the start", history, float(history[-1]), "best"),),
        wander=now.wander(),
    )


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


def _fit(take: Take, right: Take | None, start: Start, job: Job, history: list[float]) -> Lock:
    fs = take.sample_rate

    def goes_on(esr: float) -> bool:
        history.append(esr)
        job.report("refine", len(history), 0, esr)
        return not job.should_stop()

    def refined(now: Lock, *, has_free_gain: bool = True) -> Lock:
        freedoms = Freedoms(now.model, start.hold, keeps_levels=bool(start.hold))
        return relock.refine(now, "samples", freedoms, goes_on, has_free_gain=has_free_gain)

    job.report("lock")
    whole = by_playing.steady(start.model, take)._replace(input_gain=1.0)
    slowest_hz = min((rate_hz for rate_hz, _ in whole.model.lfos()), default=1.0)
    span = spectra.richest_part(
        take, max(_REFINED_SECONDS, _REFINED_CYCLES / max(slowest_hz, 0.03))
    )
    locked = Lock(relock.started_at(whole.model, span[0] / fs), whole.take.part(*span))
    first_lag, now = locked.take.clock.latency, refined(locked)
    for _ in range(_MOST_ROUNDS - 1):
        error = _error(now)
        if error < _GOOD_ESR or _error(locked) < _BETTER_FACTOR * error or job.should_stop():
            break
        locked = by_playing.steady(now.model, now.take)._replace(input_gain=1.0)
        now = min(now, refined(locked), key=_error)
    if now.model.lfos() and not job.should_stop():
        now = relock.if_it_wanders(now, refined)
    now = refined(_at_own_gain(now, start), has_free_gain=False)
    if right and not job.should_stop():
        other = right._replace(clock=whole.take.clock).part(*span)._replace(clock=now.take.clock)
        now = _with_right(now, other, start, goes_on)
    if span == (0, len(take.dry)):
        return relock.at_best_steady(now)

    clock = whole.take.clock.moved(now.take.clock.latency - first_lag)
    steady = Lock(relock.started_at(now.model, -span[0] / fs), take._replace(clock=clock))
    steady = relock.refine(steady, "samples")._replace(input_gain=1.0)
    return relock.if_it_wanders(steady)


def _with_right(left: Lock, right: Take, start: Start, goes_on: Callable[[float], bool]) -> Lock:
    """Refined on both channels. An LFO that the left does not hear is locked on the right."""
    model, fs = left.model, right.sample_rate
    heard = {lfo.number for lfo in node.find(block.wired(model, fs), Phase)}
    if others := [number for number in range(len(model.lfos())) if number not in heard]:
        for number in others:
            model = model.with_lfo(number, *start.model.lfos()[number])
        swapped = by_playing.steady(model.then(Cross(1.0)), right).model
        for number in others:
            model = model.with_lfo(number, *swapped.lfos()[number])
    locks = [left._replace(model=model), left._replace(model=model, take=right, channel=1)]
    freedoms = Freedoms(model, start.hold, keeps_levels=bool(start.hold))
    options = {"has_free_gain": False, "shares_timing": True}
    return relock.refine_together(locks, "samples", freedoms, goes_on, **options)[0]


def _at_own_gain(now: Lock, start: Start) -> Lock:
    """Until here the take's level was free. A pedal takes it up at once, unless its gain is held,
    and a graph's own gains do in the steps that follow."""
    if now.model.lead and Freedoms(now.model, start.hold).moves("gain"):
        return now._replace(model=now.model.scaled(relock.best_gain(now, "samples")))
    return now


def _error(now: Lock) -> float:
    return relock.error_of(now, "samples")
