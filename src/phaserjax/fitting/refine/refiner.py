"""What every stage of the auto recipe works with, and what a core's search hands to them."""

import dataclasses
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np

from phaserjax.config import Config
from phaserjax.fitting.refine.descent import FINE, ROUGH, Descent
from phaserjax.fitting.refine.estimate import CoreFit, Estimate
from phaserjax.fitting.running.job import Job
from phaserjax.fitting.running.train import Seed, seeds_of
from phaserjax.fitting.search import spectra
from phaserjax.fitting.sources import explain
from phaserjax.fitting.sources.source import Source, Track, Window
from phaserjax.fitting.take.clock import Clock, Take
from phaserjax.model.parameters import NetworkParams

POOR_ESR = 0.015  # Above it the fit goes on looking, and in the end warns.
SMALL_ESR = 1e-5  # A smaller gain than this pays for nothing.
_SEARCH_SECONDS = 24.0  # Holds two cycles of all but the slowest sweeps.
_NEAR_LIMIT = 1.1  # A rough descent that ends this near its limit may yet pass it.
_CLOSE_MISFIT = 1.3  # An explanation of a track that is this near the best is worth refining too.


@dataclasses.dataclass(frozen=True, eq=False)
class Refiner:
    """A take, the samples of it that are being fitted, the settings and the job.

    `name` prefixes what the job keeps, so that each stage and each version of a take has its own.
    """

    take: Take
    span: tuple[int, int]
    cfg: Config
    job: Job
    name: str

    def replace(self, **fields: Any) -> "Refiner":
        return dataclasses.replace(self, **fields)

    def under(self, name: str) -> "Refiner":
        """For a stage within this one."""
        return self.replace(name=f"{self.name}.{name}")

    def narrowed(self, seconds: float = _SEARCH_SECONDS) -> "Refiner":
        """On the part of the span, about so long, that has the most playing."""
        start, stop = spectra.richest_part(self.take.part(*self.span), seconds)
        return self.replace(span=(self.span[0] + start, self.span[0] + stop))

    def window(self) -> Window:
        return Window(self.take.dry, self.take.sample_rate, *self.span)

    def start(self, estimate: Estimate) -> Descent:
        return Descent(self.take, self.span, estimate, self.job)

    def roughly(self, estimate: Estimate, rival: float = np.inf) -> Estimate:
        return self.start(estimate).run(ROUGH, rival).estimate

    def finely(self, estimate: Estimate) -> Estimate:
        return self.start(estimate).run(FINE).estimate

    def if_under(self, limit: float, estimate: Estimate) -> Estimate | None:
        """The estimate refined, if that brings its ESR under `limit`."""
        if limit <= 0 or self.job.should_stop():
            return None
        descent = self.start(estimate).run(ROUGH, limit)
        if descent.esr < _NEAR_LIMIT * limit + SMALL_ESR:
            descent.run(FINE)
        return descent.estimate if descent.esr < limit else None

    def once(self, stage: str, compute: Callable[[], Estimate]) -> Estimate:
        """`compute()`, or its result from before a restart."""
        return Estimate.from_json(
            self.job.once(f"{self.name}.{stage}", lambda: compute().to_json())
        )


class Guess(NamedTuple):
    """A circuit, and the track that its control seems to take."""

    label: str
    core: CoreFit
    network: NetworkParams
    gain: float
    clock: Clock
    track: Track

    def driven_by(self, sources: tuple[Source, ...]) -> Estimate:
        return Estimate(self.core, self.network, sources, self.gain, self.clock)


class Rough(NamedTuple):
    """An estimate from the samples in `span`, and the starting points that it beat."""

    estimate: Estimate
    span: tuple[int, int]
    seeds: tuple[Seed, ...]


@dataclasses.dataclass
class Search:
    """What one core made of the samples in `refiner.span`, with its control free at each moment.

    Attributes:
        doubt: The share of the wet side, whitened, that the best guess leaves unexplained.
        guesses: The likeliest first.
        seems_periodic: False if the track is known to be no LFO's.
    """

    refiner: Refiner
    doubt: float
    guesses: list[Guess]
    seems_periodic: bool = True

    def looked_closer(self) -> "Search":
        """With whatever else the core can try that is worth it only when no core has a lead."""
        return self

    def attempts(self) -> Iterator[Rough]:
        """Rough estimates, the likeliest first. Later ones are made only if asked for."""
        for i, guess in enumerate(self.guesses):
            explanations = explain.explain(guess.track, self.refiner.window())
            for j, (misfit, sources) in enumerate(explanations):
                if misfit > _CLOSE_MISFIT * explanations[0].misfit:
                    break
                label = f"{guess.label}, {' + '.join(source.KIND for source in sources)}"
                yield self._refine(f"guess{i}.{j}", label, guess.driven_by(sources))

    def _refine(self, stage: str, label: str, start: Estimate) -> Rough:
        refiner = self.refiner

        def descend() -> dict[str, Any]:
            descent = refiner.start(start).run(ROUGH)
            return {"estimate": descent.estimate.to_json(), "history": descent.history}

        kept = refiner.job.once(f"{refiner.name}.{stage}", descend)
        estimate = Estimate.from_json(kept["estimate"])
        seeds = seeds_of([label], np.array([kept["history"]]), np.array([estimate.esr]), 0)
        return Rough(estimate, refiner.span, seeds)
