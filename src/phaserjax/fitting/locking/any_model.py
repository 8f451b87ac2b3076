"""Locks any model on to a take, by the quickest way that is sure for it."""

from typing import Any

from phaserjax.fitting.locking import by_playing, lock, relock
from phaserjax.fitting.locking.lock_problem import Lock
from phaserjax.fitting.take.clock import Take
from phaserjax.model.pedal import Pedal

MISSED_ESR = 0.1  # A lock that leaves more than an analog LFO's wander does may be a wrong one.


def locked(model: Any, take: Take, engine: str = "samples") -> Lock:
    """With steady LFOs at the take's rates and phases, and the take at the model's lag."""
    locks = []
    if isinstance(model, Pedal) and not (model.chain or model.board):
        locks.append(relock.refine(Lock(*lock.steady(model, take)), engine))
    # The quick way can miss one of several LFOs.
    may_miss = len(model.lfos()) > 1
    if not locks or (may_miss and relock.error_of(locks[0], engine) > MISSED_ESR):
        locks.append(relock.refine(by_playing.steady(model, take), engine))
    return min(locks, key=lambda own: relock.error_of(own, engine)) if locks[1:] else locks[0]
