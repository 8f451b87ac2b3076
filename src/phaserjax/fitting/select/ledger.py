"""What a fit has spent of its budget, and the log of what it decided."""

import contextlib
import math
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

from phaserjax.wording import percent

_REWARD_SHARE = 0.25  # Of the first budget: enough for a few more trials.


class Decision(NamedTuple):
    """One proposal, and what became of it.

    Attributes:
        proposal: What was proposed, in words.
        outcome: "kept" if it was the best so far; "rival" if it was the best of its kind and close
            behind; "rejected"; or "cut" if it was promising, but the budget was spent.
        esr: Its ESR once refined, on the audio that the fit was looking at or, for a finalist, on
            the audio held out; None if it was cut.
        score: The log of its error plus its penalties, where lower is better; None if it was cut.
        best_score: The score to beat at the time; None for the first on its audio.
        renders: How much of the budget had been spent by then.
    """

    proposal: str
    outcome: str
    esr: float | None
    score: float | None
    best_score: float | None
    renders: int

    def describe(self) -> str:
        if self.esr is None or self.score is None:
            reason = "the budget was spent" if self.outcome == "cut" else "it came to nothing"
            return f"{self.outcome:<9}{self.proposal}: {reason}"
        against = "" if self.best_score is None else f" against {self.best_score:.2f}"
        figures = f"ESR {percent(self.esr)}, score {self.score:.2f}{against}"
        return f"{self.outcome:<9}{self.proposal}: {figures}"


class Ledger:
    """The budget is counted in renders, so that a result does not depend on the machine.

    Attributes:
        spent: How many renders' work has been done.
        decisions: In the order in which they were made.
    """

    def __init__(
        self, budget: float = math.inf, announce: Callable[[Decision], Any] | None = None
    ) -> None:
        self._budget, self._announce = budget, announce
        self._reward = _REWARD_SHARE * budget
        self.spent = 0.0
        self.decisions: list[Decision] = []

    @property
    def is_spent(self) -> bool:
        return self.spent >= self._budget

    def reserve(self, renders: float) -> None:
        """Raises the budget, if need be, so that this much of it is left."""
        self._budget = max(self._budget, self.spent + renders)

    @contextlib.contextmanager
    def aside(self, renders: float) -> Iterator[None]:
        """Gives some work a budget of its own, after which as much is left as before."""
        left, self._budget = self._budget - self.spent, self.spent + renders
        yield
        self._budget = self.spent + left

    def reward(self) -> None:
        """Adds to the budget for a search that has just gained much, and so should not be cut
        short."""
        self.reserve(self._reward)

    def note(
        self,
        proposal: str,
        outcome: str,
        esr: float = math.inf,
        score: float = math.inf,
        best_score: float = math.inf,
    ) -> None:
        """Records a `Decision` that was made just now."""
        figures = [float(x) if math.isfinite(x) else None for x in (esr, score, best_score)]
        self.record(Decision._make([proposal, outcome, *figures, round(self.spent)]))

    def record(self, decision: Decision) -> None:
        self.decisions.append(decision)
        if self._announce:
            self._announce(decision)
