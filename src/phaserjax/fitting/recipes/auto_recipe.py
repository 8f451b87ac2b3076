"""The auto recipe: the selection loop, run with one set of proposals after another.

1. On a part of the take, every core's guesses compete and grow, and the take is repaired.
2. Those that end close together are told apart on audio that they were not fitted to.
3. The winner is carried to the whole take.
4. It is pruned. That comes last, for no part seems of any use while a larger error is left.
5. If much is still left, `board_recipe` tries other parts in series with it. It has a first
   try when step 1 stalls.
"""

from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any

import numpy as np

from phaserjax import registry
from phaserjax.config import Config
from phaserjax.fitting.outcome.result import Fitted
from phaserjax.fitting.propose import chains, extension, pruning, repairing, starts, sweeps
from phaserjax.fitting.recipes import deciding, swap
from phaserjax.fitting.refine.candidate import Candidate
from phaserjax.fitting.refine.estimate import Estimate
from phaserjax.fitting.refine.refiner import Refiner
from phaserjax.fitting.running.job import Job
from phaserjax.fitting.select.ledger import Decision, Ledger
from phaserjax.fitting.select.selection import Move, Selection
from phaserjax.fitting.take.clock import Take

# In renders. A plain phaser needs about 1,000.
BUDGET = 8_000
_LONE_PEDAL_ESR = 4e-3  # A real pedal by itself may leave this much, and so tries no board.
_STALLED_RENDERS = 1_500  # After so many that do not halve the error, a board is as likely.
_FINISHING_SHARE = 0.1  # Of it. Each later pass gets this much, however much the first one spent.


def fit(take: Take, length: int, cfg: Config, job: Job, *, finds_boards: bool = True) -> Fitted:
    """Fits the first `length` samples."""
    recorded = Refiner(take, (0, length), cfg, job, Ledger(BUDGET, job.announce))
    repairer = repairing.Repairer(recorded)
    selection, moves = _structures(recorded, repairer)

    def is_stalled(_: Move | None = None) -> bool:
        if not finds_boards or selection.stalled < _STALLED_RENDERS:
            return False
        best = selection.ranking[0]  # The rest of a long take may yet need repairs.
        return best.error > _LONE_PEDAL_ESR and best.refiner.span == recorded.span

    rivals, boards = selection.run(moves, waits=is_stalled), None
    if is_stalled() and not job.should_stop():
        boards = _boards().BoardSearch()
        if rig := boards.early(rivals[0], rivals):
            single = _single(_with_beaten_seeds(rivals[0], rivals), length)
            return _with_grown_seeds(_boards().fitted(rig, single, length), rivals, cfg)
    rivals = selection.run()

    best, close_effects, is_clear = _decided(recorded, rivals, selection.forerunners)
    is_swapped = swap.is_swapped(best)
    best = _prune(_carry_to_whole(best, recorded, repairer))
    is_clear = is_clear and len(starts.strategies(cfg)) > 1
    fitted = _single(best, length)._replace(
        is_swapped=is_swapped, close_effects=close_effects, is_clear=is_clear
    )
    if finds_boards and best.error > _LONE_PEDAL_ESR and not job.should_stop():
        rig = (boards or _boards().BoardSearch()).last(best, rivals)
        fitted = _boards().fitted(rig, fitted, length) if rig else fitted
        fitted = fitted._replace(decisions=tuple(recorded.ledger.decisions))
    return _with_grown_seeds(fitted, rivals, cfg)


def _boards() -> Any:
    from phaserjax.fitting.recipes import board_recipe  # It imports SciPy, which is slow.

    return board_recipe


def _single(best: Candidate, length: int) -> Fitted:
    estimate, refiner = best.estimate, best.refiner
    heard = refiner.whole_band or refiner.take
    return Fitted(
        estimate.model(heard.sample_rate, refiner.cfg.effect),
        heard._replace(wet_live=refiner.take.wet_live, clock=estimate.clock),
        best.seeds,
        wander=extension.wander(estimate, length),
        repairs=refiner.repairs,
        is_free=estimate.is_free,
        estimate=estimate,
        decisions=tuple(refiner.ledger.decisions),
    )


def _with_grown_seeds(fitted: Fitted, rivals: Sequence[Candidate], cfg: Config) -> Fitted:
    """A seed is a first guess. Each one that was refined and grown ends at what it became."""
    fs = fitted.take.sample_rate
    grown = {s.label: c for c in reversed(rivals) for s in c.seeds if s.outcome == "best"}
    seeds, models = [], []
    for seed in fitted.seeds:
        rival = None if seed.outcome == "best" else grown.get(seed.label)
        if rival:
            seed = seed._replace(history=np.r_[seed.history, rival.esr], esr=rival.esr)
        is_grown = rival or seed.outcome == "best"
        seeds.append(
            seed._replace(label=f"{'grown from' if is_grown else 'only guessed'}: {seed.label}")
        )
        models.append(rival.estimate.model(fs, cfg.effect) if rival else None)
    return fitted._replace(seeds=tuple(seeds), seed_models=tuple(models))


def _select(
    refiner: Refiner,
    propose: Callable[[Candidate], Iterable[Move]],
    moves: Iterable[Move] = (),
    incumbent: Candidate | None = None,
) -> list[Candidate]:
    return Selection(propose, refiner.ledger, refiner.job.should_stop).run(moves, incumbent)


def _structures(
    recorded: Refiner, repairer: repairing.Repairer
) -> tuple[Selection[Candidate], list[Move]]:
    """The loop that chooses the structure, and its first moves."""
    starter, chainer = starts.Starter(recorded), chains.Chainer()

    def propose(candidate: Candidate) -> list[Move]:
        proposers = (
            repairer.propose,
            sweeps.propose,
            starts.core_moves,
            chainer.propose,
            starter.propose,
        )
        return [move for proposer in proposers for move in proposer(candidate)]

    return Selection(propose, recorded.ledger, recorded.job.should_stop), starter.first_moves()


def _decided(
    recorded: Refiner, incumbents: list[Candidate], forerunners: list[Candidate]
) -> deciding.Standing:
    # Another core may have been a step towards the one that the user asked for.
    asked_for = tuple(map(registry.fitter_class, starts.strategies(recorded.cfg)))
    allowed, forerunners = (
        [candidate for candidate in group if isinstance(candidate.estimate.core, asked_for)]
        for group in (incumbents, forerunners)
    )
    standing = deciding.decide(allowed or incumbents, forerunners)
    best = _with_beaten_seeds(standing.winner, incumbents)
    strategy = registry.strategy(best.estimate.core.bare_pedal(recorded.take.sample_rate).CORE)
    return standing._replace(winner=strategy.normalise(best))


def _with_beaten_seeds(best: Candidate, incumbents: Sequence[Candidate]) -> Candidate:
    beaten = [
        seed._replace(outcome="beaten")
        for rival in incumbents
        for seed in rival.seeds
        if seed.outcome == "best" and all(seed.label != own.label for own in best.seeds)
    ]
    seeds = *best.seeds, *beaten
    return Candidate(best.estimate, best.refiner.replace(has_structure=True), seeds)


def _carry_to_whole(best: Candidate, recorded: Refiner, repairer: repairing.Repairer) -> Candidate:
    def propose(candidate: Candidate) -> Iterator[Move]:
        yield from sweeps.closer_knots(candidate)
        yield from repairing.leave_out_misses(candidate)
        if candidate.estimate.is_free:  # Its jumps may have hidden the circuit.
            yield from starts.core_moves(candidate)

    recorded.ledger.reserve(_FINISHING_SHARE * BUDGET)
    if best.refiner.span == recorded.span:
        return _select(recorded, propose, incumbent=best)[0]
    return _select(recorded, propose, repairer.extend(best))[0]


def _prune(best: Candidate) -> Candidate:
    """A checkpoint keeps this as a whole, for each trial goes on from the last one's descent."""
    refiner, ledger = best.refiner, best.refiner.ledger
    before = len(ledger.decisions)
    ledger.reserve(_FINISHING_SHARE * BUDGET)

    def prune() -> dict[str, Any]:
        estimate = pruning.pruned(best).estimate
        return {"estimate": estimate.to_json(), "decisions": ledger.decisions[before:]}

    kept = refiner.job.once("pruned", prune)
    for decision in kept["decisions"][len(ledger.decisions) - before :]:
        ledger.record(Decision(*decision))
    return Candidate(Estimate.from_json(kept["estimate"]), refiner, best.seeds)
