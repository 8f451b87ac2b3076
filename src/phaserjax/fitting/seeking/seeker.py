"""Finds a model's numbers on a take that has both sides, wherever they start.

The frozen response is only nearly right, above all for a delay loop that rings while it moves. So
the teams' answers are finalists, which the waveform decides among.
"""

import math
from typing import Any, NamedTuple

from phaserjax.config import Config
from phaserjax.fitting.locking import freedoms
from phaserjax.fitting.locking.lock_problem import Lock
from phaserjax.fitting.seeking import evolution, repeats
from phaserjax.fitting.seeking.evidence import BothSides
from phaserjax.fitting.seeking.evolution import Evolution, Search, Team
from phaserjax.fitting.seeking.polishing import Polisher
from phaserjax.fitting.seeking.space import Space
from phaserjax.fitting.take.clock import Take
from phaserjax.model.graph import node

GOOD_ESR = 1e-3  # A model that leaves less needs no search, or no more of one.
_WAVE_TEAMS, _MOST_WAVES = 8, 4
_FINALISTS, _TRIAL_STEPS = 3, 6
_FINALIST_FACTOR = 1.6  # On the best team's cost. The frozen response misleads by less.
_SAME_FACTOR = 1.1  # Finalists that leave so nearly the same are one answer.


class Finalist(NamedTuple):
    """A team's answer after a few steps on the waveform."""

    team: Team
    lock: Lock
    error: float


class Seeker:
    """The search for one model on one take, which is wanted with a lag that does not drift."""

    def __init__(self, model: Any, take: Take, polisher: Polisher, cfg: Config, name: str) -> None:
        self._take, self._polisher, self._cfg, self._name = take, polisher, cfg, name
        self._space = Space(model, polisher.limits, take.sample_rate, take.seconds)
        right = polisher.right and polisher.right._replace(clock=take.clock)
        self._evidence = BothSides([take, right] if right else [take], self._space)
        self._evolution = Evolution(self._space, self._evidence, cfg, polisher.job)
        self._teams: list[Team] = []
        self._finalists: list[Finalist] = []

    def search(
        self, most_error: float = math.inf, hopeful: float = math.inf, waves: int = _MOST_WAVES
    ) -> Lock | None:
        """The best finalist, if any can be played. Without `cfg.seeds`, waves of teams go on until
        one is good or enough of them agree.

        Args:
            most_error: An answer that leaves more as it is found is not refined. If all do, the
                search ends.
            hopeful: It ends too if the best finalist leaves more than this.
        """
        seeds, job = self._cfg.seeds, self._polisher.job
        count, size = evolution.teams_of(seeds) if seeds else (_WAVE_TEAMS, evolution.TEAM)
        for _ in range(0 if self._evidence.is_empty else 1 if seeds else waves):
            self._teams += self._evolution.run(self._name, len(self._teams), count, size)
            self._try_finalists(most_error)
            is_done = most_error < math.inf
            if self._finalists:
                is_done = not GOOD_ESR <= self._best().error <= hopeful or self.outcome().is_sure
            if evolution.any_process(is_done) or job.stop_together():
                break
        return self._best().lock if self._finalists else None

    def outcome(self) -> Search:
        agreed = []
        if self._finalists:
            least = self._best().error
            best = [own.team for own in self._finalists if own.error < _SAME_FACTOR * least]
            agreed = [own for own in self._teams if any(own.agrees_with(x) for x in best)]
        return Search(sum(own.size for own in self._teams), len(self._teams), len(agreed))

    def counts(self) -> list[float]:
        """Returns the count of each of the model's `Pairs`, in the best finalist."""
        model = self._space.model_at(self._best().team.vector.astype(float))
        return [own.count for own in node.find(model, repeats.Pairs)]

    def _best(self) -> Finalist:
        return min(self._finalists, key=lambda own: own.error)

    def _try_finalists(self, most_error: float) -> None:
        """The best few answers that differ, as far as they have not been tried."""
        answers, most_cost = list[Team](), math.inf
        for team in sorted(self._teams, key=lambda own: own.cost):
            is_good = self._finalists and self._best().error < GOOD_ESR
            if is_good or len(answers) == _FINALISTS or team.cost >= most_cost:
                break
            lock = self._lock_of(team)
            is_new = not any(map(team.agrees_with, answers))
            if is_new and freedoms.is_playable(lock.model, lock.take.sample_rate):
                answers.append(team)
                most_cost = min(most_cost, _FINALIST_FACTOR * team.cost)
                is_tried = any(team.agrees_with(own.team) for own in self._finalists)
                if not is_tried and self._polisher.error(lock) < most_error:
                    lock = self._polisher.refined(lock, _TRIAL_STEPS)
                    self._finalists.append(Finalist(team, lock, self._polisher.error(lock)))

    def _lock_of(self, team: Team) -> Lock:
        take, lag = self._take, team.vector[self._space.lag] * self._take.sample_rate / 1_000
        model = repeats.expanded(self._space.model_at(team.vector.astype(float)))
        take = take._replace(clock=take.clock.moved(float(lag)))
        return Lock(model, take, rates=self._polisher.limits.rates)
