"""Refines a model on the waveform, within what the user holds: its numbers, waves and level."""

import math
from typing import Any

import numpy as np

from phaserjax.errors import PhaserError
from phaserjax.fitting.locking import constraints, relock, wave_error
from phaserjax.fitting.locking.constraints import Constraints
from phaserjax.fitting.locking.freedoms import Freedoms, is_playable
from phaserjax.fitting.locking.lock_problem import Lock
from phaserjax.fitting.running.job import Job
from phaserjax.fitting.seeking import free_waves
from phaserjax.fitting.take.clock import Take
from phaserjax.model.graph import node
from phaserjax.model.graph.basic_blocks import Gain
from phaserjax.model.graph.block import Block
from phaserjax.model.graph.joins import Parallel, Series, Unit
from phaserjax.model.graph.stereo import Stereo

EXACT_ESR = 1e-6  # Less is hardly more than rounding.
_SAME_FACTOR, _SAVED_FACTOR = 1.001, 1.5
_FIRST_STEPS, _HARMONICS = 8, 16
_WAVE_SHARE, _WAVE_FACTOR = 0.08, 1.2  # A table is tried for that share, and must gain this much.


class Polisher:
    """
    Args:
        right: A stereo take's other channel, from the same first sample as the locks' takes.

    Attributes:
        history: The ESR at each step of all its refinements.
    """

    def __init__(self, limits: Constraints, job: Job, right: Take | None = None) -> None:
        self.limits, self.job, self.right = limits, job, right
        self.history: list[float] = []
        self._harmonics = 0

    def error(self, now: Lock) -> float:
        """Returns a lock's ESR at the best gain, or the mean of its channels'."""
        return float(np.mean([relock.error_of(own, "samples") for own in self._channels(now)]))

    def refined(self, now: Lock, steps: float = math.inf, *, has_free_gain: bool = True) -> Lock:
        last = len(self.history) + steps

        def goes_on(esr: float) -> bool:
            self.history.append(esr)
            self.job.report("refine", len(self.history), 0, esr)
            return len(self.history) <= last and not self.job.should_stop()

        freedoms = self._freedoms(now.model, self._harmonics) or self._freedoms(now.model, 0)
        options = {"has_free_gain": has_free_gain, "shares_timing": bool(self.right)}
        locks = self._channels(now._replace(input_gain=1.0))
        return relock.refine_together(locks, "samples", freedoms, goes_on, **options)[0]

    def converged(self, now: Lock) -> Lock:
        """Refined, with each wave that may be learned as a table, and then as a freer one, as far
        as that is clearly better."""
        now = self.refined(now, _FIRST_STEPS)
        for harmonics in 0, _HARMONICS:
            error, model = self.error(now), free_waves.with_tables(now.model, self.limits)
            if error < EXACT_ESR or self.job.should_stop():
                return now
            more = self._freedoms(model, harmonics)
            is_freer = more and more.size > self._freedoms(now.model, 0).size
            if is_freer and wave_error.share(now) > _WAVE_SHARE:
                before, self._harmonics = self._harmonics, harmonics
                free = self.refined(now._replace(model=model), _FIRST_STEPS)
                if _WAVE_FACTOR * self.error(free) < error:
                    now = free
                else:
                    self._harmonics = before
        return now

    def finished(self, now: Lock, start: Block) -> Lock:
        """Returns the lock with any wander followed, and at the take's own level, which was free
        until here."""
        if now.model.lfos() and not self.job.should_stop():
            now = self._with_any_wander(now)
        now = self._with_dry_gains_of(start, now)
        model = _scaled(now.model, relock.best_gain(now, "samples"), self.limits)
        now = self.refined(now._replace(model=model), has_free_gain=False)
        names = constraints.lfo_names(start)
        learned = {names[own] for own in free_waves.learnable(start, self.limits)}
        return now._replace(model=self.limits.applied(free_waves.normalised(now.model, learned)))

    def _with_any_wander(self, steady: Lock) -> Lock:
        """Wander can take the place of a wave that is not right yet, and the saved model would
        then lack it. So the steady model comes first, and must stay about as good."""
        if relock.if_it_wanders(steady) is steady:
            return steady
        steady = self.refined(steady)
        followed = relock.if_it_wanders(steady, self.refined)
        saved = self.error(followed._replace(wanders=()))
        return followed if saved < _SAVED_FACTOR * self.error(steady) else steady

    def _with_dry_gains_of(self, start: Block, now: Lock) -> Lock:
        """Gains in series can make up for each other, and a search leaves them anywhere. So each
        mix's first gain goes back to the user's value, if the sound only changes its level."""
        given, most = start.parameters(), _SAME_FACTOR * self.error(now) + EXACT_ESR
        for place in range(len(node.find(now.model, Parallel))):
            mix, own = node.find(now.model, Parallel)[place], now.model.parameters()
            names = _free_gains(now.model, self.limits)
            first, together = names.get(id(mix.blocks[0])), _levels(mix, names)
            if first in together and given[first] * own[first]:
                factor = given[first] / own[first]
                model = now.model.with_parameters({k: factor * own[k] for k in together})
                is_same = is_playable(model, now.take.sample_rate)
                if is_same and self.error(now._replace(model=model)) < most:
                    now = now._replace(model=model)
        return now

    def _freedoms(self, model: Block, harmonics: int) -> Any:
        """None if they are more than a fit takes."""
        held, ranges = self.limits.numbers_held(model), self.limits.ranges
        try:
            return Freedoms(model, held, ranges, harmonics=harmonics, keeps_levels=bool(held))
        except PhaserError:
            return None

    def _channels(self, left: Lock) -> list[Lock]:
        if not self.right:
            return [left]
        return [left, left._replace(take=self.right._replace(clock=left.take.clock), channel=1)]


def _scaled(model: Any, gain: float, limits: Constraints) -> Any:
    """Returns the model with its output multiplied, if numbers that are free can do that."""
    if model.lead:
        return model if "gain" in limits.held else model.scaled(gain)
    own, names = model.parameters(), _levels(model, _free_gains(model, limits))
    return model.with_parameters({name: gain * own[name] for name in names})


def _free_gains(model: Block, limits: Constraints) -> dict[int, str]:
    """The name of each fixed `Gain`'s number that may take any value, by the block's `id`."""
    bound = limits.held | set(limits.ranges)
    leaves = [leaf for leaf in node.leaves_of(model) if isinstance(leaf.owner, Gain)]
    return {id(leaf.owner): leaf.name for leaf in leaves if leaf.name not in bound}


def _levels(part: Block, names: dict[int, str]) -> set[str]:
    """Returns, of the gains so named, some that together scale a part's output; none if none do."""
    if isinstance(part, Unit):
        return _levels(part.body, names)
    if isinstance(part, Parallel | Stereo):
        each = [_levels(own, names) for own in node.parts_of(part) if isinstance(own, Block)]
        return set().union(*each) if all(each) else set()
    for own in reversed(part.blocks) if isinstance(part, Series) else ():
        if (found := _levels(own, names)) or not own.is_linear:
            return found
    return {names[id(part)]} if id(part) in names else set()
