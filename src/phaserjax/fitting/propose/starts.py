"""The first moves on a take: every core searches it, and its guesses become proposals."""

import concurrent.futures
import functools
from collections.abc import Iterator

from phaserjax import registry
from phaserjax.config import Config
from phaserjax.fitting.refine.candidate import FALLBACK_BOUND, Candidate, bound_behind, fresh_start
from phaserjax.fitting.refine.refiner import Refiner
from phaserjax.fitting.refine.strategy import Guess, Search, Strategy
from phaserjax.fitting.select.penalties import ERROR_FLOOR
from phaserjax.fitting.select.selection import Diagnostic, Move, Selection
from phaserjax.fitting.sources import explain
from phaserjax.fitting.sources.envelope import EnvelopeSource
from phaserjax.fitting.sources.free import FreeSweep

_SEARCH_RENDERS = 400  # About the work of all the searches, which render nothing.
_EXPLAINING_RENDERS = 100  # The same for each explanation of a track.
_MOST_GUESSES = 3
# A search knows few circuits and no filters. So a core that leaves only this much more unexplained
# than the best, and at most twice as much, may well be the true one. It has a trial before any
# model is grown.
_CONTENDING_MISFIT = 0.1
_FAINTEST_BOUND = 0.025  # A fast sweep blinds every search, so none rules its core out for good.


def strategies(cfg: Config) -> dict[str, Strategy]:
    """Returns the strategies of the cores that the settings allow."""
    effect = "phaser" if cfg.stages else cfg.effect
    return {core: registry.strategy(core) for core in registry.cores_of(effect)}


class Starter:
    """Runs each core's search on a take, and gives the moves that start from what they found."""

    def __init__(self, refiner: Refiner) -> None:
        refiner.job.report("search")
        refiner.ledger.spent += _SEARCH_RENDERS
        with concurrent.futures.ThreadPoolExecutor(2) as pool:
            futures = [
                pool.submit(strategy.search, refiner.replace(name=f"{refiner.name}.{core}"))
                for core, strategy in strategies(refiner.cfg).items()
            ]
        self._searches = [found for future in futures if (found := future.result())]
        self._least = min(found.unexplained for found in self._searches)

    def first_moves(self) -> list[Move]:
        return [
            move
            for found in self._searches
            for move in _moves(found, _bound(found.unexplained, self._least))
        ]

    def free_moves(self) -> list[Move]:
        """Returns only the first moves that have a free sweep."""
        return [
            _free_start(found, i, _bound(found.unexplained, self._least) + i * FALLBACK_BOUND)
            for found in self._searches
            for i in range(min(len(found.guesses), _MOST_GUESSES))
        ]

    def propose(self, candidate: Candidate) -> Iterator[Move]:
        """Once one core has needed a free sweep, that is no longer a second-best guess for any. Nor
        is an envelope alone, for a core that contends."""
        if list(map(type, candidate.estimate.sources)) == [EnvelopeSource]:
            yield from self._envelope_starts(candidate)
        for found in self._searches if candidate.estimate.is_free else ():
            if found.guesses:
                yield _free_start(found, 0, _bound(found.unexplained, self._least) + candidate.esr)

    def _envelope_starts(self, candidate: Candidate) -> Iterator[Move]:
        for found in self._searches:
            bound, refiner = _bound(found.unexplained, self._least), found.refiner
            for guess in found.guesses[:1] if bound <= ERROR_FLOOR else ():
                if type(guess.core) is not type(candidate.estimate.core):
                    test = functools.partial(_enveloped, guess, refiner)
                    parts = refiner.parts(guess.driven_by(candidate.estimate.sources))
                    label = f"guess 1, {guess.label}, envelope"
                    yield Diagnostic(label, bound, parts, test, line=f"{refiner.name}, envelope")


def search(refiner: Refiner) -> list[Move]:
    return Starter(refiner).first_moves()


def _bound(unexplained: float, least: float) -> float:
    if unexplained <= least + min(least, _CONTENDING_MISFIT):
        # Next to nothing, which keeps their order.
        return ERROR_FLOOR * (unexplained - least) / _CONTENDING_MISFIT
    bound = bound_behind(unexplained, least)
    return bound / (1 + bound / _FAINTEST_BOUND)


def best_start(refiner: Refiner) -> Candidate:
    """The best of the cores' guesses once refined, with nothing proposed beyond them."""
    selection: Selection[Candidate] = Selection(
        lambda _: (), refiner.ledger, refiner.job.should_stop
    )
    return selection.run(search(refiner))[0]


def core_moves(candidate: Candidate) -> Iterator[Move]:
    for strategy in strategies(candidate.refiner.cfg).values():
        yield from strategy.propose(candidate)


def _moves(found: Search, bound: float) -> Iterator[Move]:
    refiner = found.refiner
    if found.starts:
        yield from found.starts(bound)
    for i, guess in enumerate(found.guesses[:_MOST_GUESSES]):
        label, parts = f"guess {i + 1}, {guess.label}", refiner.parts(guess.driven_by(()))
        if not found.starts:
            own_bound = bound + i * FALLBACK_BOUND
            test = functools.partial(_explained, guess, own_bound, refiner)
            yield Diagnostic(label, own_bound, parts, test, line=refiner.name)
        # A free sweep gets the circuit right and gives an exact track, in which an LFO or an
        # envelope is then easy to see. So it is a way to a model without its own penalty.
        fallback = FALLBACK_BOUND * (i + 1) * (1.5 if found.seems_periodic else 0.75)
        yield _free_start(found, i, bound + fallback)


def _free_start(found: Search, i: int, bound: float) -> Diagnostic:
    guess, refiner = found.guesses[i], found.refiner
    test, parts = functools.partial(_freely, guess, refiner), refiner.parts(guess.driven_by(()))
    label = f"guess {i + 1}, {guess.label}, free sweep"
    return Diagnostic(label, bound, parts, test, line=f"{refiner.name}, free")


def _explained(guess: Guess, bound: float, refiner: Refiner) -> Iterator[Move]:
    """The guess, with each set of sources that could have made its track."""
    window = refiner.window()
    explanations = explain.explain(guess.track, window)
    refiner.ledger.spent += _EXPLAINING_RENDERS * len(explanations)
    for i, (misfit, sources) in enumerate(explanations):
        label = f"{guess.label}, {' + '.join(source.KIND for source in sources)}"
        behind = bound_behind(misfit, explanations[0].misfit) + 2 * i * FALLBACK_BOUND
        yield fresh_start(label, guess.driven_by(sources), bound + behind, refiner)


def _enveloped(guess: Guess, refiner: Refiner) -> Iterator[Move]:
    refiner.ledger.spent += _EXPLAINING_RENDERS
    sources = explain.by_envelope(guess.track, refiner.window()).sources
    yield fresh_start(f"{guess.label}, envelope", guess.driven_by(sources), 0.0, refiner)


def _freely(guess: Guess, refiner: Refiner) -> Iterator[Move]:
    start = guess.driven_by((FreeSweep.along(guess.track, refiner.window()),))
    yield fresh_start(f"{guess.label}, free sweep", start, 0.0, refiner)._replace(bound=0.0)
