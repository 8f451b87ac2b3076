"""Tells the kind of pedal: every core searches, and the likeliest are refined and compared."""

import concurrent.futures
import dataclasses
from collections.abc import Iterator

from phaserjax import registry
from phaserjax.config import Config
from phaserjax.fitting.refine import growth
from phaserjax.fitting.refine.estimate import Estimate
from phaserjax.fitting.refine.refiner import POOR_ESR, SMALL_ESR, Refiner, Rough, Search

# Another core is refined only if its search left about as little doubt as the best one's.
# While the fit is poor the margin is wider, but a search that explains under a third is no lead.
_DOUBT_FACTOR, _DOUBT_MARGIN = 1.5, 0.05
_DOUBT_FACTOR_IF_POOR, _DOUBT_MARGIN_IF_POOR, _HOPELESS_DOUBT = 3.0, 0.3, 0.7
_NO_LEAD_DOUBT = 0.5  # If every core leaves more, each may take a closer look.
# With so little doubt the core is surely right. If the fit is far worse, the sweep is to blame.
_SURE_DOUBT, _FAR_WORSE = 0.01, 5.0
_CONVINCING_ESR = 3e-4  # No larger core could pay for itself against this.
_CLOSE_CALL = 5.0  # A rough error cannot settle a smaller factor than this between two cores.
_PART_PRICE = 2.0  # For an envelope, a second LFO or a free sweep, against another core's one LFO.
_WORTH_GROWING_ESR = 0.3


@dataclasses.dataclass
class _Entrant:
    search: Search
    attempts: Iterator[Rough]
    rough: Rough

    def take(self, estimate: Estimate) -> None:
        self.rough = self.rough._replace(estimate=estimate)

    @property
    def refiner(self) -> Refiner:
        return self.search.refiner.replace(span=self.rough.span)


class Contest:
    """The cores that have been tried on a take, each with its best estimate so far."""

    def __init__(self, refiner: Refiner) -> None:
        """Searches with every core, and refines the first attempt of each that is plausible."""
        refiner.job.report("search")
        self.refiner, self._job = refiner, refiner.job
        self._entrants: list[_Entrant] = []
        self.searches = search_all(refiner)
        for search in self.searches:
            if not self._entrants or (self._is_plausible(search) and not self._job.should_stop()):
                attempts = search.attempts()
                self._entrants.append(_Entrant(search, attempts, next(attempts)))
                if search.doubt < _SURE_DOUBT:
                    self._try_again(self._entrants[-1])

    @property
    def best(self) -> Rough:
        return self._ranked()[0].rough

    def persevere(self, *, only_enrich: bool) -> None:
        """While the fit is poor: a richer model, further attempts, and a sweep that is free."""
        for entrant in self._ranked():
            if entrant.search.doubt > _HOPELESS_DOUBT:
                continue
            steps = [self._enrich, self._try_again, self._follow_freely]
            if not entrant.search.seems_periodic:
                steps = [self._follow_freely, self._enrich, self._try_again]
            for step in [self._enrich] if only_enrich else steps:
                if self._is_poor():
                    step(entrant)

    def winner(self) -> tuple[Rough, Refiner]:
        """The best by error and size, refined, with the refiner that it goes on under."""
        lowest = _priced(self.best.estimate)
        finalists = [e for e in self._entrants if _priced(e.rough.estimate) <= _CLOSE_CALL * lowest]
        for entrant in finalists if self.best.estimate.esr < _WORTH_GROWING_ESR else ():
            refiner, rough = entrant.refiner, entrant.rough.estimate
            entrant.take(refiner.once("fine", lambda: refiner.finely(rough)))  # noqa: B023
        winner, *others = self._ranked()
        beaten = [
            s._replace(outcome="beaten")
            for other in others
            for s in other.rough.seeds
            if s.outcome == "best"
        ]
        return winner.rough._replace(seeds=(*winner.rough.seeds, *beaten)), winner.refiner

    def _ranked(self) -> list[_Entrant]:
        return sorted(self._entrants, key=lambda entrant: _priced(entrant.rough.estimate))

    def _is_poor(self) -> bool:
        return self.best.estimate.esr > POOR_ESR and not self._job.should_stop()

    def _is_plausible(self, search: Search) -> bool:
        best, least_doubt = self.best.estimate, self._ranked()[0].search.doubt
        if least_doubt < _SURE_DOUBT and best.esr > _FAR_WORSE * least_doubt:
            return False
        if best.esr > POOR_ESR:
            first = self.searches[0].doubt
            reach = min(
                first + _DOUBT_MARGIN_IF_POOR, _DOUBT_FACTOR_IF_POOR * first + _DOUBT_MARGIN
            )
            return search.doubt < min(reach, _HOPELESS_DOUBT)
        if best.esr < _CONVINCING_ESR and best.core.price(best) <= search.guesses[0].core.PRICE:
            return False
        return search.doubt < _DOUBT_FACTOR * least_doubt + _DOUBT_MARGIN

    def _enrich(self, entrant: _Entrant) -> None:
        refiner, estimate = entrant.refiner, entrant.rough.estimate
        if estimate.esr < _WORTH_GROWING_ESR:
            entrant.take(refiner.once("enriched", lambda: growth.enrich(estimate, refiner)))

    def _try_again(self, entrant: _Entrant) -> None:
        while self._is_poor() and (rough := next(entrant.attempts, None)):
            if rough.estimate.esr < entrant.rough.estimate.esr:
                entrant.rough = rough

    def _follow_freely(self, entrant: _Entrant) -> None:
        search, rival = entrant.search, self.best.estimate
        found = search.refiner.job.once(
            f"{search.refiner.name}.free",
            lambda: (free := growth.follow_freely(search, rival.esr)) and free.to_json(),
        )
        if found:
            estimate = Estimate.from_json(found)
            entrant.rough = entrant.rough._replace(estimate=estimate, span=search.refiner.span)


def search_all(refiner: Refiner) -> list[Search]:
    """Each allowed core's search, the least doubtful first."""

    def search(core: str) -> Search:
        return fitters[core].search(refiner.under(core))

    fitters = {core: registry.fitter_class(core) for core in allowed_cores(refiner.cfg)}
    with concurrent.futures.ThreadPoolExecutor(2) as pool:
        searches = list(pool.map(search, fitters))
    if min(search.doubt for search in searches) > _NO_LEAD_DOUBT:
        searches = [search.looked_closer() for search in searches]
    return sorted(searches, key=_priced_doubt)


def allowed_cores(cfg: Config) -> list[str]:
    effect = "phaser" if cfg.stages else cfg.effect
    return list(registry.CORES) if effect == "auto" else [registry.EFFECTS[effect]]


def _priced_doubt(search: Search) -> float:
    """Where every core explains the take, the smallest comes first."""
    return (search.doubt + _SURE_DOUBT) * search.guesses[0].core.PRICE ** 0.5


def _priced(estimate: Estimate) -> float:
    """The error, weighed by the model's size."""
    is_plain = len(estimate.sources) == 1 and not estimate.is_free
    price = estimate.core.price(estimate) * (1 if is_plain else _PART_PRICE)
    return (estimate.esr + SMALL_ESR) * price
