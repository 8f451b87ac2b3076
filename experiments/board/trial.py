"""One row of the scoreboard: a take, how its model is scored, and what is recorded of the fit."""

from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

import phaserjax
from support import recordings, runner, scoring
from support.recordings import RATE_HZ

Pair = tuple[np.ndarray, np.ndarray]
Row = Callable[[Path], runner.Row]  # Takes a folder for checkpoints.


class Trial(NamedTuple):
    """
    Attributes:
        fitted: The dry and wet sides that the fit is given.
        score: The ESR in % of a result's saved model, on audio that is not in `fitted`; and the
            same with the wander followed, or None.
        scored_on: Which audio that is, and what the LFO does there.
        true_effect: What the effect should be called; None if it is no modulation pedal.
        published: The ESR in % of its publishers' own model on the same audio, if there is one.
    """

    fitted: Pair
    score: Callable[[phaserjax.Result], tuple[float, float | None]]
    scored_on: str
    true_effect: str | None
    published: float | None = None


def running_free(dry: np.ndarray, wet: np.ndarray, seconds: float, effect: str | None) -> Trial:
    """Fitted on the first `seconds`, and scored on the rest with nothing estimated again."""
    length = min(len(dry), len(wet))
    case = recordings.Case(dry[:length], wet, round(seconds * RATE_HZ), "", "")
    return Trial(
        case.training,
        lambda result: (scoring.following_esr(result, case), None),
        f"next {(length - case.split) / RATE_HZ:.3g} s, free",
        effect,
    )


def relocked(
    fitted: Pair, others: Sequence[Pair], what: str, effect: str, *, follow_wander: bool
) -> Trial:
    """Scored by `evaluate` on other recordings of the same setting, of which the worst counts."""

    def score(result: phaserjax.Result) -> tuple[float, float | None]:
        scores = [phaserjax.evaluate(result.model, *p, follow_wander=follow_wander) for p in others]
        followed = 100 * max(own.esr for own in scores) if follow_wander else None
        return 100 * max(own.steady_esr for own in scores), followed

    return Trial(fitted, score, f"{what}, re-locked", effect)


def row(make: Callable[..., Trial], *arguments: Any) -> Row:
    """The row that fits `make(*arguments)` with the default settings."""

    def run(folder: Path) -> runner.Row:
        trial = make(*arguments)
        return scored(trial, runner.fit(*trial.fitted, folder))

    return run


def scored(trial: Trial, result: phaserjax.Result) -> runner.Row:
    saved, followed = trial.score(result)
    return describe(result.model, result.warnings, result.decisions) | {
        "esr_percent": saved,
        "followed_percent": followed,
        "scored_on": trial.scored_on,
        "true_effect": trial.true_effect,
        "published_percent": trial.published,
        "fitted_percent": 100 * result.esr,
        "cause": result.cause,
        "is_identified": result.is_identified,
        "latency_samples": result.latency_samples,
    }


def describe(model: Any, warnings: Sequence[str], decisions: Sequence) -> runner.Row:
    """What a fit and a capture both record."""
    return {
        "effect": model.effect if model.lead else "graph",
        "structure": structure(model) if model.lead else model.name,
        "rate_hz": float(model.rate_hz if model.lead else model.lfos()[0][0]),
        "warnings": list(warnings),
        "renders": max((decision.renders for decision in decisions), default=0),
        "log": [f"{decision.renders:>6} {decision.describe()}" for decision in decisions],
    }


def structure(model: phaserjax.Pedal) -> str:
    """The class and its parts, such as "Phaser, 4 stages, LFO, drive before"."""
    parts = [type(model).__name__]
    if isinstance(model, phaserjax.Phaser):
        parts.append(f"{model.stages} {'staggered ' * bool(np.ptp(model.stage_ratios))}stages")
        parts += ["analog"] * model.analog + ["nonlinear"] * bool(model.bend)
    if isinstance(model, phaserjax.Voices):
        parts.append(f"{len(model.voices)} voices")
    lfos = len(model.modulation().rates_hz) * model.has_lfo
    parts += [f"{lfos} LFO{'s' * (lfos > 1)}"] * bool(lfos) + ["envelope"] * bool(model.envelope)
    chain = model.chain._asdict() if model.chain else {}
    parts += [f"then {name}" for name in list(model.parts())[1:]]
    return ", ".join(parts + [name.replace("_", " ") for name, part in chain.items() if part])
