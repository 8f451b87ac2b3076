"""Chooses a model's structure by best-first search with branch and bound.

Every proposal comes with a `bound`: an estimate of the lowest error that it could reach. The loop
refines the one whose bound gives the lowest score, and ends when no bound is under the best score
found. So a take that is well explained tries nothing more, and a poor one tries all that it can.
See J. Pearl, "Heuristics", 1984, chapter 2.

The bounds are heuristic, and may be far too low. So a line of search that takes much work and gains
little by it falls back in the queue. The starts from one search are a line, and so are the changes
to a family's incumbent, which is its best model so far.
"""

import collections
import dataclasses
import math
from collections.abc import Callable, Hashable, Iterable
from typing import Any, Generic, NamedTuple, Protocol, TypeVar

from phaserjax.fitting.select import penalties
from phaserjax.fitting.select.ledger import Ledger

# A greedy search can be trapped by its first core, so each family's best stays in the running
# while its error and penalties are within this factor of the best of all.
_RIVAL_FACTOR = 5.0
# What was tried is tried again only once the error has fallen by this factor: it may then show.
RETRY_FACTOR = 2.0
# In renders. For each so many since a line last halved its error, its moves wait as if their bounds
# gave a score that is higher by 1.
_PATIENCE = 800.0
_LEAST_GAIN = 1e-3  # Of the score. Less is a tie.


class Scored(Protocol):
    """A refined model. Those of one `family` replace each other, by their `error` on the audio
    fitted. Those of two are rivals, by their `expected_error` on other audio."""

    @property
    def family(self) -> Hashable: ...

    @property
    def esr(self) -> float: ...

    @property
    def error(self) -> float: ...

    @property
    def expected_error(self) -> float: ...

    @property
    def parts(self) -> tuple[str, ...]: ...


Model = TypeVar("Model", bound=Scored)


class Proposal(NamedTuple):
    """A start for another structure.

    Attributes:
        bound: An estimate of the lowest expected error that it could reach.
        parts: Its parts, by their names in the table of penalties.
        family: The family of the model that it gives.
        attempt: Refines it. It is given the error to beat, so that it can give up early.
    """

    label: str
    bound: float
    parts: tuple[str, ...]
    family: Hashable
    attempt: Callable[[float], Any]


class Diagnostic(NamedTuple):
    """A test of the evidence, which takes work, and may lead to proposals or to further tests.

    `bound` and `parts` are those of the best proposal that it could lead to. If it names a `line`
    of search, those start anew: they outlive any model that prompted the test, which runs once.
    It is left out while some model's expected error is below `needless_under`.
    """

    label: str
    bound: float
    parts: tuple[str, ...]
    test: Callable[[], Iterable["Proposal | Diagnostic"]]
    line: str = ""
    needless_under: float = 0.0


Move = Proposal | Diagnostic


@dataclasses.dataclass(eq=False)
class _Entry:
    """A move in the queue. `parent` is the model that it would change, or None for a fresh start.
    `lineage` is the labels of the diagnostics that led to it."""

    move: Move
    parent: Scored | None
    line: Hashable = None
    lineage: tuple[str, ...] = ()

    def __post_init__(self) -> None:
        self.score_bound = penalties.score(self.move.bound, self.move.parts)


@dataclasses.dataclass
class _Progress:
    """One line's error when it was last halved, and the work that it has taken since."""

    error: float = 1.0
    stalled: float = 0.0

    def note(self, renders: float, error: float) -> None:
        has_halved = RETRY_FACTOR * error < self.error
        self.stalled = 0.0 if has_halved else self.stalled + renders
        self.error = error if has_halved else self.error


def score_of(model: Scored) -> float:
    """Against models of any family. Lower is better."""
    return penalties.score(model.expected_error, model.parts)


def _fitted_score(model: Scored) -> float:
    return penalties.score(model.error, model.parts)


class Selection(Generic[Model]):
    """One run of the loop, among models that are scored on the same audio.

    Args:
        propose: Gives the moves from a model that has just become the best of its family.
        ledger: Has the budget, and takes the log.
        should_stop: Says whether to end at once, with the best model so far.

    Attributes:
        forerunners: The models that led a family once, and were then bettered within it.
    """

    def __init__(
        self,
        propose: Callable[[Model], Iterable[Move]],
        ledger: Ledger,
        should_stop: Callable[[], bool] = lambda: False,
    ) -> None:
        self._propose, self._ledger, self._should_stop = propose, ledger, should_stop
        self._queue: list[_Entry] = []
        self._incumbents: dict[Hashable, Model] = {}
        self._tried_at: dict[tuple[Hashable, str], float] = {}  # The error, by family and label.
        self._tested: set[tuple[str, str]] = set()  # Diagnostics that start anew.
        self._progress: dict[Hashable, _Progress] = collections.defaultdict(_Progress)
        self._overall = _Progress(math.inf)
        self.forerunners: list[Model] = []

    def run(
        self,
        starts: Iterable[Move] = (),
        incumbent: Model | None = None,
        waits: Callable[[Move], bool] = lambda _: False,
    ) -> list[Model]:
        """Returns the best model of each family, the best of all first. A move that `waits` stays
        in the queue, for a later run."""
        self._offer(starts, None, None, ())
        if incumbent:
            self._make_incumbent(incumbent)
        while promising := [e for e in self._queue if self._is_promising(e) and not waits(e.move)]:
            if self._incumbents and self._should_stop():
                break
            entry = min(promising, key=self._place_in_queue)
            self._queue.remove(entry)
            before, error = self._ledger.spent, math.inf
            if entry.parent:
                self._tried_at[entry.parent.family, entry.move.label] = entry.parent.error
            if not self._is_affordable(entry):
                self._ledger.note(entry.move.label, "cut", best_score=self._best_score)
            elif isinstance(entry.move, Diagnostic):
                self._test(entry, entry.move)
            else:
                error = self._try(entry.move, is_fresh=entry.parent is None).error
            self._progress[entry.line].note(self._ledger.spent - before, error)
            self._overall.note(self._ledger.spent - before, error)
        return self.ranking

    @property
    def ranking(self) -> list[Model]:
        return sorted(self._incumbents.values(), key=score_of)

    @property
    def stalled(self) -> float:
        """How many renders it is since any model halved the error."""
        return self._overall.stalled

    @property
    def _best_score(self) -> float:
        return min(map(score_of, self._incumbents.values()), default=math.inf)

    def _place_in_queue(self, entry: _Entry) -> float:
        return entry.score_bound + self._progress[entry.line].stalled / _PATIENCE

    def _is_promising(self, entry: _Entry) -> bool:
        best = self._best_score
        if entry.parent and _fitted_score(entry.parent) > best + math.log(_RIVAL_FACTOR):
            return False
        if isinstance(entry.move, Diagnostic) and any(
            model.expected_error < entry.move.needless_under for model in self._incumbents.values()
        ):
            return False
        return not self._incumbents or entry.score_bound < best - _LEAST_GAIN

    def _is_affordable(self, entry: _Entry) -> bool:
        """Once the budget is spent, only a first model and simplifications are still made."""
        if not (self._ledger.is_spent and self._incumbents):
            return True
        best = min(self._incumbents.values(), key=score_of)
        is_smaller = collections.Counter(entry.move.parts) < collections.Counter(best.parts)
        return is_smaller and entry.parent is best

    def _test(self, entry: _Entry, diagnostic: Diagnostic) -> None:
        if (diagnostic.line, diagnostic.label) in self._tested:
            return
        if diagnostic.line:
            self._tested.add((diagnostic.line, diagnostic.label))
        self._offer(diagnostic.test(), entry.parent, entry.line, (*entry.lineage, diagnostic.label))

    def _try(self, proposal: Proposal, *, is_fresh: bool) -> Model:
        best = self._best_score
        model: Model = proposal.attempt(
            penalties.error_at(self._score_to_beat(proposal.family), proposal.parts)
        )
        to_beat = self._score_to_beat(model.family) - _LEAST_GAIN
        is_incumbent = not self._incumbents or _fitted_score(model) < to_beat
        outcome = "rejected" if not is_incumbent else "rival" if score_of(model) > best else "kept"
        self._ledger.note(proposal.label, outcome, model.esr, score_of(model), best)
        if self._incumbents and score_of(model) < best - math.log(RETRY_FACTOR):
            self._ledger.reward()
        if is_incumbent:
            if is_fresh:  # Nothing has been tried on this model.
                self._tried_at = {k: v for k, v in self._tried_at.items() if k[0] != model.family}
                self._progress[model.family] = _Progress(model.error)
            self._make_incumbent(model)
        return model

    def _score_to_beat(self, family: Hashable) -> float:
        own = _fitted_score(self._incumbents[family]) if family in self._incumbents else math.inf
        return min(own, self._best_score + math.log(_RIVAL_FACTOR))

    def _make_incumbent(self, model: Model) -> None:
        """Makes it the best of its family, and swaps its forerunner's moves for its own."""
        if model.family in self._incumbents:
            self.forerunners.append(self._incumbents[model.family])
        self._incumbents[model.family] = model
        stale = [e for e in self._queue if e.parent and e.parent.family == model.family]
        for entry in stale:
            self._queue.remove(entry)
            for label in entry.lineage if entry.score_bound < self._best_score else ():
                self._tried_at.pop((model.family, label), None)  # That test is unfinished.
        if not self._should_stop():
            self._offer(self._propose(model), model, model.family, ())

    def _offer(
        self, moves: Iterable[Move], parent: Scored | None, line: Hashable, lineage: tuple[str, ...]
    ) -> None:
        for move in moves:
            if isinstance(move, Diagnostic) and move.line:
                self._queue.append(_Entry(move, None, move.line))
            elif parent is None or RETRY_FACTOR * parent.error <= self._tried_at.get(
                (parent.family, move.label), math.inf
            ):
                self._queue.append(_Entry(move, parent, line, lineage))
