"""The auto recipe's last stage, for a take that one pedal does not explain: the selection loop
again, over rigs of several parts in series."""

import math
from collections.abc import Sequence

from phaserjax.fitting.boards import assembly, rig_moves, tone
from phaserjax.fitting.boards.rig import Rig
from phaserjax.fitting.locking import relock
from phaserjax.fitting.locking.lock_problem import Lock
from phaserjax.fitting.outcome.result import Fitted
from phaserjax.fitting.propose import pruning
from phaserjax.fitting.refine.candidate import Candidate
from phaserjax.fitting.refine.estimate import Estimate
from phaserjax.fitting.select.ledger import Ledger
from phaserjax.fitting.select.selection import Selection
from phaserjax.model.pedal import Pedal

BUDGET = 16_000  # In renders.
_TIE_FACTOR = 1.2  # The two orders of a board's pedals are told apart by more than this.


def improve(single: Fitted, best: Candidate, rivals: Sequence[Estimate], length: int) -> Fitted:
    """The board, if one is better than the `single` pedal, whose candidate is `best`."""
    refiner = best.refiner.narrowed().replace(has_structure=False)
    ledger, job = refiner.ledger, refiner.job
    alone = Rig((best.estimate,), refiner).with_clock(best.estimate.clock)
    ledger.reserve(BUDGET)
    selection = Selection(rig_moves.propose, ledger, job.should_stop)
    rig = selection.run(rig_moves.first_moves(alone, rivals), alone)[0]
    if len(rig.members) == 1:
        return single._replace(decisions=tuple(ledger.decisions))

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
        rig = rig.with_member(place, pruning.pruned(Candidate(estimate, side)).estimate)
    return rig.settled()


def _carried_to_whole(model: Pedal, rig: Rig, length: int) -> Lock:
    steady = relock.refine(Lock(model, rig.refiner.take.part(0, length)), "samples")
    return relock.if_it_wanders(steady._replace(input_gain=1.0))
