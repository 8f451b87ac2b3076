"""Locks any model on to a take: finds each LFO's rate and phase, and the latency.

`lines` finds them roughly, from the cheapest evidence that suits the model, and `relock` then
refines them by least squares. Playing the model suits any, at several times the cost.
"""

from typing import Any

from phaserjax import registry
from phaserjax.fitting.locking import by_frames, by_playing, by_track, lags, relock
from phaserjax.fitting.locking.lock_problem import Lock
from phaserjax.fitting.take.clock import Take
from phaserjax.model.pedal import Pedal

MISSED_ESR = 0.1  # A lock that leaves more than an analog LFO's wander does may be a wrong one.


def locked(model: Any, take: Take, engine: str = "samples", rates: tuple = ()) -> Lock:
    """Locks a model to a take: with steady LFOs at the take's rates and phases, and the take at the
    model's lag. `rates` is as in a `Lock`."""
    locks = []
    if isinstance(model, Pedal) and not (model.chain or rates):
        locks.append(relock.refine(roughly(model, take), engine))
    # The cheaper evidence can miss one of several LFOs.
    may_miss = len(model.lfos()) > 1
    if not locks or (may_miss and relock.error_of(locks[0], engine) > MISSED_ESR):
        locks.append(relock.refine(by_playing.steady(model, take, rates), engine))
    return min(locks, key=lambda own: relock.error_of(own, engine)) if locks[1:] else locks[0]


def roughly(model: Any, take: Take) -> Lock:
    """Locks a model by its first pedal alone, with no chain."""
    if model.lead is not model:
        first = roughly(model.lead, take)
        return first.with_model(model)
    if not model.has_lfo:
        return Lock(model, lags.realign(model, take))
    usual = by_frames.steady if by_frames.suits(model) else by_track.steady
    return Lock(*(registry.strategy(model.CORE).lock or usual)(model, take))
