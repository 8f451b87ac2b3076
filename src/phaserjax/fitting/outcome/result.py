"""What a fit returns."""

import dataclasses
from typing import Any, NamedTuple

import numpy as np

from phaserjax.config import Config
from phaserjax.fitting.take.clock import Take
from phaserjax.model.phaser import Phaser


class Seed(NamedTuple):
    """One starting point of the train stage.

    Attributes:
        label: The seed's number, or the hypothesis that it stood for.
        history: The loss at each Adam step.
        esr: The error at its best step, on the frames engine; infinite if it had none.
        outcome: "best" for the one kept, "diverged" if its loss became NaN, else "beaten".
    """

    label: str
    history: np.ndarray
    esr: float
    outcome: str


class Audio(NamedTuple):
    """The part fitted, on the dry side's clock and zero where the sides do not overlap."""

    dry: np.ndarray
    wet: np.ndarray
    estimate: np.ndarray
    cycles: np.ndarray  # The LFO phase at each sample, wander included.


class Fitted(NamedTuple):
    """A recipe's answer. `take` has the final clock, and `wander` is in cycles at each sample.

    `swapped` is true if the wet side explains the dry one better than the other way round.
    """

    model: Phaser
    take: Take
    seeds: tuple[Seed, ...]
    wander: np.ndarray | None = None
    corrections: tuple[str, ...] = ()
    paper_values: dict[str, Any] | None = None
    swapped: bool = False


@dataclasses.dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class Result:
    """A fitted model and how far to trust it. Every ESR is a fraction.

    Attributes:
        model: With a steady LFO whose time zero is the first dry sample fitted.
        esr: On the audio fitted, with the LFO's wander followed.
        steady_esr: On the same audio, of `model` as it is.
        holdout_esr: On the held-out end, the steady LFO running free; None without one.
        wander_cycles: The farthest that the LFO strayed from its steady rate.
        latency_samples: How late the wet side is, in the dry side's samples. Not in the model.
        drift_ppm: How much faster the wet side's clock ran.
        warnings: Sentences on why the model may be poor.
        corrections: Sentences on what was mended in the recordings.
        seeds: Each starting point's history and outcome.
        paper_values: For the paper recipe, g1, g2, phi and the biquads, normalised as in Table 2.
        audio: `dry`, `wet` and the model's `estimate`, aligned, at the model's sample rate.
        config: The settings used.
    """

    model: Phaser
    esr: float
    steady_esr: float
    holdout_esr: float | None
    wander_cycles: float
    latency_samples: float
    drift_ppm: float
    warnings: tuple[str, ...]
    corrections: tuple[str, ...]
    seeds: tuple[Seed, ...]
    paper_values: dict[str, Any] | None
    audio: Audio
    config: Config

    @property
    def finished(self) -> bool:
        """False if the fit was interrupted, and `model` is the best so far."""
        return self.model.finished

    def summary(self) -> dict[str, Any]:
        """The contents of summary.json."""
        return {
            "finished": self.finished,
            "esr": self.esr,
            "steady_esr": self.steady_esr,
            "holdout_esr": self.holdout_esr,
            "rate_hz": self.model.rate_hz,
            "phase": self.model.phase,
            "wander_cycles": self.wander_cycles,
            "stages": self.model.stages,
            "feedback": self.model.feedback,
            "mix": self.model.mix,
            "latency_samples": self.latency_samples,
            "drift_ppm": self.drift_ppm,
            "seconds_fitted": len(self.audio.dry) / self.model.sample_rate,
            "warnings": list(self.warnings),
            "corrections": list(self.corrections),
            "paper_values": self.paper_values,
            "seeds": [
                {
                    "label": seed.label,
                    "esr": seed.esr if np.isfinite(seed.esr) else None,
                    "outcome": seed.outcome,
                    "steps": len(seed.history),
                }
                for seed in self.seeds
            ],
            "config": dataclasses.asdict(self.config),
        }

    def figures(self) -> dict[str, str]:
        """The error and timing figures as people read them."""
        rows = {"ESR": f"{100 * self.esr:.3g}% on the audio fitted"}
        if self.wander_cycles:
            rows["ESR"] += f", following a wander of {self.wander_cycles:.2g} cycles"
            rows["steady ESR"] = f"{100 * self.steady_esr:.3g}% on the audio fitted"
        if self.holdout_esr is not None:
            rows["holdout ESR"] = f"{100 * self.holdout_esr:.3g}%, the LFO running free"
        return rows | {"latency": f"{self.latency_samples:.2f} samples"}

    def __repr__(self) -> str:
        rows = [f"  {name:<12}{value}" for name, value in self.figures().items()]
        notes = [f"Corrected: {c}" for c in self.corrections]
        return "\n".join(
            [repr(self.model), *rows, *notes, *(f"Warning: {w}" for w in self.warnings)]
        )


def onset(dry: np.ndarray) -> int:
    """The sample at which the playing starts."""
    return int(np.argmax(np.abs(dry) > 0.05 * np.abs(dry).max()))


def seeds_of(
    labels: list[str], losses: np.ndarray, scores: np.ndarray, best: int
) -> tuple[Seed, ...]:
    outcomes = ["beaten" if np.isfinite(history).all() else "diverged" for history in losses]
    outcomes[best] = "best"
    return tuple(map(Seed, labels, losses, scores.tolist(), outcomes))
