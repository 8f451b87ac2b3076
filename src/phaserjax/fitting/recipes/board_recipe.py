"""The auto recipe's search for a take that one pedal does not explain: the selection loop again,
over rigs of several parts in series.

It begins as soon as the search for one pedal stalls, with the moves that have evidence for them. A
board that then explains the take ends the fit. Otherwise it goes on once that search has ended.
"""

import math
from collections.abc import Sequence

from phaserjax.fitting.boards import assembly, rig_moves, tone
from phaserjax.fitting.boards.rig import Rig
from phaserjax.fitting.locking import relock
from phaserjax.fitting.locking.lock_problem import Lock
from phaserjax.fitting.outcome.result import Fitted
from phaserjax.fitting.propose import pruning, sweeps
from phaserjax.fitting.refine.candidate import Candidate
from phaserjax.fitting.select.ledger import Ledger
from phaserjax.fitting.select.selection import RETRY_FACTOR, Move, Selection, score_of
from phaserjax.model.pedal import Pedal

BUDGET = 8_000  # In renders, for both runs.
_LAST_SHARE = 0.4  # Of it. The last run gets this much, however much the early one spent.
_TIE_FACTOR = 1.2  # The two orders of a board's pedals are told apart by more than this.
_PAIR_ESR = 0.1  # One of two swept pedals leaves more. Less is more often another kind of pedal.


class BoardSearch:
    """The search over boards, which can be taken up again. Its methods take the best single pedal
    so far, and the best of each family."""

    def __init__(self) -> None:
        self._begun: tuple[Rig, Selection[Rig]] | None = None
        self._offered: set[tuple] = set()
        self._spent = 0.0

    def early(self, best: Candidate, rivals: Sequence[Candidate]) -> Rig | None:
        """A board that leaves next to nothing, if one is found by the likely moves."""
        rig = self._run(best, rivals, is_early=True)
        return rig if rig.members[1:] and rig.error < rig_moves.BOARD_BOUND else None

    def last(self, best: Candidate, rivals: Sequence[Candidate]) -> Rig | None:
        """The best board, if it is better than the pedal."""
        rig = self._run(best, rivals, is_early=False)
        return rig if rig.members[1:] and score_of(rig) < score_of(_alone(best)) else None

    def _run(self, best: Candidate, rivals: Sequence[Candidate], *, is_early: bool) -> Rig:
        ledger, incumbent = best.refiner.ledger, None
        if not (self._begun and _still_stands(self._begun[0], _alone(best))):
            incumbent = _alone(best)
            selection = Selection(rig_moves.propose, ledger, best.refiner.job.should_stop)
            self._begun, self._offered = (incumbent, selection), set()
        (alone, selection), before = self._begun, ledger.spent
        estimates = [own.estimate for own in rivals]
        moves = dict(rig_moves.first_moves(alone, estimates, only_likely=is_early))
        new = [move for key, move in moves.items() if key not in self._offered]
        self._offered |= moves.keys()

        def waits(move: Move) -> bool:
            if not is_early:
                return False
            leader = selection.ranking[0]
            if move.label == rig_moves.SECOND_PEDAL:
                return leader.error < _PAIR_ESR
            return rig_moves.is_second_search(move) and len(leader.members) == 1

        with ledger.aside(max(BUDGET - self._spent, _LAST_SHARE * BUDGET)):
            rig = selection.run(new, incumbent, waits)[0]
        self._spent += ledger.spent - before
        return rig


def _alone(best: Candidate) -> Rig:
    refiner = best.refiner.narrowed().replace(has_structure=False)
    return Rig((best.estimate,), refiner).with_clock(best.estimate.clock)


def _still_stands(before: Rig, now: Rig) -> bool:
    """Whether what was tried around one pedal need not be tried around the other."""
    old, new = before.refiner, now.refiner
    is_same_audio = old.span == new.span and old.take.wet is new.take.wet
    is_same_audio = is_same_audio and old.repairs.parts() == new.repairs.parts()
    return is_same_audio and RETRY_FACTOR * now.pedals[0].esr > before.pedals[0].esr


def fitted(rig: Rig, single: Fitted, length: int) -> Fitted:
    """The board in place of the `single` pedal."""
    refiner = rig.refiner
    ledger, job = refiner.ledger, refiner.job

    def finish() -> dict:
        pruned = _pruned(tone.simplified(rig.settled()))
        other = rig_moves.swapped(pruned).settled().esr if len(pruned.pedals) == 2 else math.inf
        return {"rig": pruned.to_json(), "is_order_open": other < _TIE_FACTOR * pruned.esr}

    kept = job.once("board", finish)
    rig = rig.from_json(kept["rig"])
    model = assembly.model_of(rig, refiner.cfg.effect)
    take, wander = single.take._replace(clock=rig.refiner.take.clock), None
    if refiner.span == (0, length):
        wander = assembly.wander_of(rig, model, length)
    else:
        locked = _carried_to_whole(model, rig, length)
        model, take, wander = locked.model, take._replace(clock=locked.take.clock), locked.wander()
    return single._replace(
        model=model,
        take=take,
        wander=wander,
        is_swapped=False,
        is_free=any(pedal.is_free for pedal in rig.pedals.values()),
        estimate=next(iter(rig.pedals.values())).replace(clock=take.clock),
        close_effects=(),
        is_clear=False,
        is_order_open=kept["is_order_open"],
        decisions=tuple(ledger.decisions),
    )


def _pruned(rig: Rig) -> Rig:
    for place in rig.pedals:
        refiner, estimate = rig.alone(place)
        side = refiner.replace(has_structure=True, ledger=Ledger(), job=refiner.job.unrecorded())
        plain = Selection(sweeps.simpler, side.ledger).run(incumbent=Candidate(estimate, side))[0]
        rig = rig.with_member(place, pruning.pruned(plain).estimate)
    return rig.settled()


def _carried_to_whole(model: Pedal, rig: Rig, length: int) -> Lock:
    steady = relock.refine(Lock(model, rig.refiner.take.part(0, length)), "samples")
    return relock.if_it_wanders(steady._replace(input_gain=1.0))
