"""The auto recipe's last resort, for a take that no pedal or board explains: a few more circuits.

Each is searched for on the start of the take, and must then predict the rest clearly better than
the pedal does that was fitted to all of it. Voices that only imitate a pedal explain nothing,
however close they come, so against them it is enough to do as well.
"""

import dataclasses
import functools
from typing import Any

import numpy as np

from phaserjax import registry
from phaserjax.config import Config
from phaserjax.engines.host import playing
from phaserjax.fitting.locking import relock
from phaserjax.fitting.locking.constraints import Constraints
from phaserjax.fitting.locking.lock_problem import Lock
from phaserjax.fitting.outcome import diagnosis, verdict
from phaserjax.fitting.outcome.result import Fitted
from phaserjax.fitting.recipes import start_recipe
from phaserjax.fitting.running.job import Job
from phaserjax.fitting.running.train import Seed
from phaserjax.fitting.search import spectra
from phaserjax.fitting.seeking import circuits, repeats
from phaserjax.fitting.seeking.circuits import Circuit
from phaserjax.fitting.seeking.evolution import Search
from phaserjax.fitting.seeking.polishing import Polisher
from phaserjax.fitting.seeking.seeker import GOOD_ESR, Seeker
from phaserjax.fitting.select import penalties
from phaserjax.fitting.select.ledger import Decision
from phaserjax.fitting.take.clock import Clock, Take
from phaserjax.metrics import esr
from phaserjax.model.graph import node
from phaserjax.model.graph.joins import Unit

_OPEN_CAUSES = ("unknown", "voices", "feedback", "codec")  # A wrong circuit may pass for these.
_LOST_ESR = 0.3  # A pedal that leaves more says nothing of the kind of circuit.
_FITTED_SHARE, _LEAST_SECONDS, _LEAD_IN_SECONDS = 0.75, 3.0, 0.25
# A team's answer is tried if it leaves under so many times the pedal's error, and less than this or
# half of that error. The search goes on only if it then beats the pedal, or leaves little.
_SEED_FACTOR, _SEED_ESR, _HOPEFUL_ESR = 5.0, 0.2, 0.05
_PART = "circuit"


def improve(fitted: Fitted, aligned: Clock, length: int, cfg: Config, job: Job) -> Fitted:
    """Returns the fit with one of the circuits in place of the model, if that is poor or an
    imitation, and the circuit is better. `aligned` is the take's clock from before the fit."""
    take = fitted.take.part(0, length)
    valid = take.valid()
    dry, wet = take.dry * valid, take.aligned() * valid
    estimate = playing.play(fitted.model, take.dry, take.sample_rate, fitted.wander) * valid
    is_open = cfg.effect == "auto" and not (cfg.stages or fitted.is_swapped or job.should_stop())
    if not is_open or take.seconds < _LEAST_SECONDS:
        return fitted
    error = esr(wet, estimate)
    if error <= verdict.POOR_ESR:
        if not _is_imitation(fitted.model):
            return fitted
        error, parts = _HOPEFUL_ESR, ["imitation"]  # An answer is rough as it is found.
    elif diagnosis.find_cause(fitted.model, dry, wet, estimate).name in _OPEN_CAUSES:
        parts = []
    else:
        return fitted

    if not fitted.model.lead.HAS_ONE_CONTROL:  # Voices move the latency to make room for a sweep.
        take = take._replace(clock=aligned)
    span = start_recipe.span_for(fitted.model, take)
    split = spectra.sample_after(take.part(*span), _FITTED_SHARE)
    held_out = slice(span[0] + split, span[1])
    to_beat = penalties.score(esr(wet[held_out], estimate[held_out]), parts)
    decisions, best = list(fitted.decisions), None
    for circuit in _likely(fitted.model.lead, error):
        trial = _Trial(circuit, take, span, cfg, job)
        kept = job.once(circuit.name, functools.partial(trial.tried, split, error))
        score = kept and penalties.score(kept["held_out"], [_PART])
        is_kept = bool(kept) and score < to_beat
        label, renders = f"on held-out audio, {circuit.name}", decisions[-1].renders
        outcome = "kept" if is_kept else "rejected"
        decisions.append(
            Decision(label, outcome, kept and kept["held_out"], score, to_beat, renders)
        )
        if job.announce:
            job.announce(decisions[-1])
        best, to_beat = ((trial, kept), score) if is_kept else (best, to_beat)
        if job.should_stop() or (is_kept and kept["held_out"] < 3 * GOOD_ESR):
            break
    fitted = fitted._replace(decisions=tuple(decisions))
    return best[0].finished(best[1], fitted) if best else fitted


def _is_imitation(model: Any) -> bool:
    lead = model.lead
    return len(model.parts()) == 1 and registry.fitter_class(lead.CORE).is_imitation(lead)


def _likely(lead: Any, error: float) -> list[Circuit]:
    """Returns the circuits that the best pedal comes near. Voices can imitate any."""
    is_any = error > _LOST_ESR or not lead.HAS_ONE_CONTROL
    return [own for own in circuits.CIRCUITS if is_any or own.unit == lead.UNIT]


@dataclasses.dataclass(frozen=True)
class _Trial:
    """One circuit on the `span` of a take."""

    circuit: Circuit
    take: Take
    span: tuple[int, int]
    cfg: Config
    job: Job

    def tried(self, split: int, error: float) -> dict[str, Any] | None:
        """Searches for the circuit. Returns, as a checkpoint keeps it: its lock on the span up to
        `split`, and its ESR on the rest. `error` is the pedal's."""
        graph, part = self.circuit.graph, start_recipe.without_drift(self.take.part(*self.span))
        polisher = Polisher(Constraints.of(graph, self.circuit.hold), self.job)
        cfg = dataclasses.replace(self.cfg, seeds=None)  # Those are the phaser's hypotheses.
        seeker = Seeker(graph, part.part(0, split), polisher, cfg, self.circuit.name)
        most_error = min(_SEED_FACTOR * error, max(_SEED_ESR, error / 2))
        hopeful = max(error, _HOPEFUL_ESR)
        if not (found := seeker.search(most_error, hopeful, waves=2)):
            return None
        found = polisher.converged(found) if polisher.error(found) < hopeful else found
        # It plays for a while before it is scored, so that it rings as the pedal does by then.
        is_scored = part.dry_live & (np.arange(len(part.dry)) >= split)
        whole = found._replace(take=part._replace(clock=found.take.clock, dry_live=is_scored))
        first = max(0, split - round(_LEAD_IN_SECONDS * part.sample_rate))
        rest = relock.refine(start_recipe.part_of(whole, (first, len(part.dry))), "samples")
        return start_recipe.kept_of(found) | {
            "held_out": relock.error_of(rest, "samples"),
            "counts": seeker.counts(),
            "search": seeker.outcome(),
        }

    def finished(self, kept: dict[str, Any], before: Fitted) -> Fitted:
        graph = self.circuit.graph
        pairs = zip(node.find(graph, repeats.Pairs), kept["counts"])
        start = repeats.expanded(node.with_changes(graph, {id(x): {"count": n} for x, n in pairs}))

        def finish() -> dict[str, Any]:
            polisher = Polisher(Constraints.of(start, self.circuit.hold), self.job)
            now = start_recipe.lock_of(kept, start, self.take.part(*self.span))
            now = start_recipe.carried(polisher.finished(now, start), self.take, self.span)
            return start_recipe.kept_of(now) | {"history": polisher.history}

        done = self.job.once("circuit", finish)
        now: Lock = start_recipe.lock_of(done, start, self.take)
        history = np.array(done["history"])
        beaten = [own._replace(outcome="beaten") for own in before.seeds]
        return Fitted(
            Unit(now.model, self.take.sample_rate, name=self.circuit.name),
            before.take._replace(clock=now.take.clock),
            (Seed(self.circuit.name, history, float(history[-1]), "best"), *beaten),
            wander=now.wander(),
            repairs=before.repairs,
            decisions=before.decisions,
            seed_models=(None, *before.seed_models),
            search=Search(*kept["search"]),
        )
