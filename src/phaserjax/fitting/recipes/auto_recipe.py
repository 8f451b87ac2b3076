"""The auto recipe, stage by stage. The circuit is settled on a part of a long take.

1. `candidates` tells the kind of pedal, and gives a rough estimate.
2. `mending` finds what is wrong with the take, and starts again if that misled the search.
3. The estimate grows while parts pay, its structure is settled, and it is extended to the take.
   A free sweep that jumps is then sharpened.
4. What does not pay is taken out again.
"""

from phaserjax.config import Config
from phaserjax.fitting.outcome import diagnosis
from phaserjax.fitting.outcome.result import Fitted
from phaserjax.fitting.recipes import extension, mending, swap
from phaserjax.fitting.recipes.candidates import Contest
from phaserjax.fitting.refine import growth, parsimony
from phaserjax.fitting.refine.estimate import Estimate
from phaserjax.fitting.refine.refiner import POOR_ESR, Refiner
from phaserjax.fitting.running.job import Job
from phaserjax.fitting.take.clock import Take

_HOPELESS_ESR = 0.3  # Beyond it no detail of the model means anything, so none is settled.
_TRACK_EXPLAINS = 0.5  # A free track that leaves under this share of the error does far better.
_DOUBTFUL_CAUSE_ESR = 0.08  # A smaller error that looks like an echo may be a misplaced edge.
_PLAINLY_DISTORTED = 0.4  # Of the error.


def fit(take: Take, length: int, cfg: Config, job: Job) -> Fitted:
    """Fits the first `length` samples."""
    contest, mends = mending.contest_on_mended(Refiner(take, (0, length), cfg, job, "first"))
    is_swapped = swap.is_swapped(contest.best, contest.refiner)
    recorded = contest.refiner.take
    if contest.best.estimate.esr > POOR_ESR and not is_swapped:
        contest = mending.contest_without_ruined_treble(contest)
    if contest.best.estimate.esr > POOR_ESR and not is_swapped:
        _persevere_unless_hopeless(contest)
    rough, refiner = contest.winner()
    estimate = rough.estimate
    if estimate.esr < _HOPELESS_ESR and not is_swapped:
        estimate = _settle(estimate, refiner)

    whole = refiner.replace(span=(0, length))
    if refiner.span != whole.span:
        estimate = whole.once("whole", lambda: extension.refine_on_whole(estimate, whole))
    if estimate.is_free:
        estimate = whole.once("sharp", lambda: _sharpen(estimate, whole))
    whole, estimate, mends = mending.mend_finally(whole, estimate, mends)
    if estimate.esr < _HOPELESS_ESR:
        estimate = whole.once("simple", lambda: parsimony.simplest(estimate, whole))
    return Fitted(
        estimate.model(take.sample_rate, cfg.effect),
        whole.take._replace(dry=recorded.dry, wet=recorded.wet, clock=estimate.clock),
        rough.seeds,
        wander=extension.wander(estimate, length),
        mends=mends,
        is_swapped=is_swapped,
        is_free=estimate.is_free,
    )


def _persevere_unless_hopeless(contest: Contest) -> None:
    """No further search removes noise, echo or reverb, and only bent stages give distortion."""
    best = contest.best.estimate
    if min(search.doubt for search in contest.searches) < _TRACK_EXPLAINS * best.esr:
        contest.persevere(only_enrich=False)  # A core explains the take, so its sweep is wrong.
        return
    dry, wet, output = extension.sides(contest.best, contest.refiner)
    model = best.model(contest.refiner.take.sample_rate)
    has_cause = diagnosis.find_outside_cause(dry, wet, output, model.sample_rate) is not None
    if not has_cause or best.esr < _DOUBTFUL_CAUSE_ESR:
        share = diagnosis.distortion_share(model, dry, wet - output, output)
        contest.persevere(only_enrich=has_cause or share > _PLAINLY_DISTORTED)


def _sharpen(estimate: Estimate, whole: Refiner) -> Estimate:
    """The error at a free sweep's jumps may have hidden the circuit's structure."""
    sharp = growth.sharpen(estimate, whole)
    return estimate if sharp is estimate else sharp.core.restructure(sharp, whole.under("sharp"))


def _settle(estimate: Estimate, refiner: Refiner) -> Estimate:
    """Decides which parts the model has."""
    few = refiner.once("sources", lambda: parsimony.fewest_sources(estimate, refiner))
    grown = fewest = refiner.once("steady", lambda: parsimony.steadiest(few, refiner))
    if fewest.esr < POOR_ESR:  # A poor estimate has had its chance to grow.
        grown = refiner.once("grown", lambda: growth.enrich(fewest, refiner))
    return grown.core.restructure(grown, refiner)
