"""What a fit returns."""

import dataclasses
from typing import Any, NamedTuple

import numpy as np

from phaserjax.config import Config
from phaserjax.errors import PhaserError
from phaserjax.fitting.faults.repairs import Repairs
from phaserjax.fitting.locking.lock_problem import Lock
from phaserjax.fitting.outcome import error_bars
from phaserjax.fitting.outcome.error_bars import Interval
from phaserjax.fitting.refine.estimate import Estimate
from phaserjax.fitting.running.train import Seed
from phaserjax.fitting.seeking.evolution import Search
from phaserjax.fitting.select.ledger import Decision
from phaserjax.fitting.take.clock import Take
from phaserjax.model import description
from phaserjax.model.graph.block import Block, checked_rate
from phaserjax.model.pedal import Pedal
from phaserjax.wording import percent

_NOT_IDENTIFIED = "No pedal was identified. The model is only the nearest imitation that was found."
_MOST_BEHIND_ESR = 0.25  # A model that leaves more may have been misled by an echo or a room.
GUITAR_HZ = (100.0, 4_000.0)
_ONSET = 0.05  # Of the peak.


class Audio(NamedTuple):
    """The part fitted, on the dry side's clock and zero where the sides do not overlap."""

    dry: np.ndarray
    wet: np.ndarray
    estimate: np.ndarray
    cycles: np.ndarray  # The LFO phase at each sample, wander included.


class Fitted(NamedTuple):
    """A recipe's answer.

    Attributes:
        take: As repaired, and with the final clock.
        wander: Each LFO's wander at each sample, in cycles; None if they are steady.
        is_swapped: Whether the dry side seems to be the one that went through the pedal.
        is_free: Whether the model's one cycle is a sweep that never repeats.
        estimate: The auto recipe's own form of the model.
        close_effects, search: As in `Result`.
        is_clear: Whether it predicted held-out audio better than any other circuit did.
        is_order_open: Whether a board's two pedals fit as well the other way round.
        ran_out_of_patience: Whether Adam was stopped on a plateau.
        seed_models: As in `Result`, but the best seed's may be None.
        seconds: For how long the LFO was heard, if other clips than `take` tell of it too.
    """

    model: Pedal | Any
    take: Take
    seeds: tuple[Seed, ...]
    wander: np.ndarray | None = None
    repairs: Repairs = Repairs()
    paper_values: dict[str, Any] | None = None
    is_swapped: bool = False
    is_free: bool = False
    estimate: Estimate | None = None
    decisions: tuple[Decision, ...] = ()
    close_effects: tuple[str, ...] = ()
    is_clear: bool = False
    is_order_open: bool = False
    ran_out_of_patience: bool = False
    seed_models: tuple[Any, ...] = ()
    seconds: float | None = None
    search: Search | None = None


class Clip(NamedTuple):
    """One of the clips that `fit_clips` was given.

    Attributes:
        esr: With its LFO's wander followed.
        rate_hz, phase: Its first LFO's. The phase is in cycles, at its first dry sample.
        latency_samples: How late its wet side is.
    """

    esr: float
    rate_hz: float
    phase: float
    latency_samples: float


@dataclasses.dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class Result:
    """A fitted model and how far to trust it. Every ESR is a fraction.

    Attributes:
        model: With a steady LFO whose time zero is the first dry sample fitted. It is a `Pedal`,
            or a graph if the fit started from one or found one of its further circuits.
        esr: On the audio fitted, with the LFO's wander followed.
        steady_esr: On the same audio, of `model` as it is.
        holdout_esr: On the held-out end, the steady LFO running free; None without one.
        wander_cycles: The farthest that the LFO strayed from its steady rate.
        latency_samples: How late the wet side is, in the dry side's samples. Not in the model.
        drift_ppm: How much faster the wet side's clock ran.
        warnings: Sentences on why the model may be poor.
        corrections: Sentences on what was repaired in the recordings.
        seeds: Each starting point's history and outcome. Under `auto` they are first guesses: a few
            were grown into whole models, and the rest have only a rough ESR.
        seed_models: Each seed's model at its best step; None if it diverged or was only guessed.
        clips: Each clip's figures, from `fit_clips`. The ESRs above are then of all the clips, and
            all else is of the first that was used.
        paper_values: For the paper recipe, g1, g2, phi and the biquads, normalised as in Table 2.
        audio: `dry`, `wet` and the model's `estimate`, aligned, at the model's sample rate.
        config: The settings used.
        control: The core's control at each sample of `audio`, as measured: wander included.
        left_out: The stretches of `audio`, in seconds, that were faulty and are not scored.
        right_esr: As `esr`, for a stereo pedal's right channel; the other figures are the left's.
        decisions: The auto recipe's log: each proposal, its score, and whether it was kept.
        cause: Why the fit is poor, as a word or "unknown"; None if it is not.
        heard_band_hz: The band that the dry side excited and the model is right in; None if it is
            right in none. Outside it the model is a guess.
        close_effects: The other effects that predict held-out audio as well as this one does.
        search: How many `seeds` and `teams` looked for a graph's or a start's numbers, and how many
            teams `agreed`; None if no search was needed.
    """

    model: Pedal | Any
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
    control: np.ndarray = dataclasses.field(default_factory=lambda: np.zeros(0))
    left_out: tuple[tuple[float, float], ...] = ()
    right_esr: float | None = None
    cause: str | None = None
    heard_band_hz: tuple[float, float] | None = None
    decisions: tuple[Decision, ...] = ()
    close_effects: tuple[str, ...] = ()
    seed_models: tuple[Any, ...] = ()
    clips: tuple[Clip, ...] = ()
    search: Search | None = None
    _clip_locks: tuple[Lock, ...] = ()
    _shares_rate: bool = False
    _is_clear: bool = False
    _identity: str = ""
    _held: tuple[str, ...] = ()

    def error_bars(self) -> dict[str, Interval]:
        """95% intervals of "rate_hz", of the sweep's ends "control_min" and "control_max", of
        "feedback" and of "mix", as far as the pedal has those. It takes a second or two.

        They are from leaving out each block of the take, or each clip, in turn. So they cover noise
        and misfit that varies along the audio, and not a wrong structure.
        """
        if not self.model.lead or self.model.recipe != "auto":
            raise PhaserError("Error bars are for a pedal from the auto recipe, or from a start.")
        if "_error_bars" not in vars(self):
            locks = self._clip_locks or [
                error_bars.lock_of(self.model, *self.audio[:2], self.wander_cycles > 0)
            ]
            vars(self)["_error_bars"] = error_bars.of(
                self.model, locks, self._held, shares_rate=self._shares_rate
            )
        return dict(vars(self)["_error_bars"])

    def description(self) -> dict[str, str]:
        """A pedal's parameters as people read them. The audio does not determine a filter's five
        numbers, so each filter is given by its gains in the band that was heard."""
        return description.describe(self.model, self.heard_band_hz or GUITAR_HZ)

    @property
    def finished(self) -> bool:
        """False if the fit was interrupted, and `model` is the best so far."""
        return is_finished(self.model)

    @property
    def is_followed(self) -> bool:
        """Whether `esr` is with any wander followed, and so is not that of `model`."""
        return self.wander_cycles > 0

    @property
    def is_identified(self) -> bool:
        """Whether the model's name and knobs are findings. They are not if the fit is poor, unless
        what it leaves is only noise, or an echo or a room that could not be fitted, or it clearly
        predicts unseen audio better than any other kind of pedal."""
        is_behind = self.cause in ("echo", "reverb") and self.esr < _MOST_BEHIND_ESR
        return self.cause in (None, "noise", "codec") or is_behind or self._is_clear

    def summary(self) -> dict[str, Any]:
        """The contents of summary.json."""
        return {
            "finished": self.finished,
            "effect": self.model.effect if self.model.lead else "graph",
            "close_effects": list(self.close_effects),
            "is_identified": self.is_identified,
            "cause": self.cause,
            "heard_band_hz": self.heard_band_hz and list(self.heard_band_hz),
            "esr": self.esr,
            "steady_esr": self.steady_esr,
            "holdout_esr": self.holdout_esr,
            "right_esr": self.right_esr,
            "wander_cycles": self.wander_cycles,
            **numbers_of(self.model),
            "latency_samples": self.latency_samples,
            "drift_ppm": self.drift_ppm,
            "seconds_fitted": len(self.audio.dry) / checked_rate(self.model, None),
            "warnings": list(self.warnings),
            "corrections": list(self.corrections),
            "search": self.search and self.search._asdict(),
            "paper_values": self.paper_values,
            "clips": [clip._asdict() for clip in self.clips],
            "error_bars": {
                k: list(bar[1:]) for k, bar in vars(self).get("_error_bars", {}).items()
            },
            "seeds": [
                {
                    "label": seed.label,
                    "esr": seed.esr if np.isfinite(seed.esr) else None,
                    "outcome": seed.outcome,
                    "steps": len(seed.history),
                }
                for seed in self.seeds
            ],
            "decisions": [decision._asdict() for decision in self.decisions],
            "config": dataclasses.asdict(self.config),
            "fingerprint": self._identity,
        }

    def figures(self) -> dict[str, str]:
        """The error and timing figures as people read them."""
        how = "each clip, re-locked" if self.clips else "the audio fitted"
        rows = {"ESR": f"{percent(self.steady_esr)}, of the saved model on {how}"}
        if self.holdout_esr is not None:
            rows["holdout ESR"] = f"{percent(self.holdout_esr)}, the LFO running free"
        if self.is_followed:
            rows["followed"] = (
                f"{percent(self.esr)}, with the LFO's wander of {self.wander_cycles:.2g} cycles "
                "followed, which judges the circuit alone"
            )
        if self.right_esr is not None:
            followed = ", followed" * self.is_followed
            rows["right ESR"] = f"{percent(self.right_esr)}{followed}; the others are the left's"
        if self.heard_band_hz:
            rows["band heard"] = "{:.0f} to {:.0f} Hz".format(*self.heard_band_hz)
        if self.clips:
            esrs = [100 * clip.esr for clip in self.clips]
            kind = "followed ESRs" if self.is_followed else "ESRs"
            rows["clips"] = f"{len(esrs)}, with {kind} of {min(esrs):.3g} to {max(esrs):.3g}%"
        if self.search and self.search.seeds:
            rows["search"] = f"{self.search.seeds} seeds; {self.search.describe()}"
        if bars := vars(self).get("_error_bars"):
            rows["95% within"] = "; ".join(f"{name} {bar}" for name, bar in bars.items())
        return rows | {"latency": f"{self.latency_samples:.2f} samples"}

    def __repr__(self) -> str:
        return self.text()

    def text(self, *, with_warnings: bool = True) -> str:
        """What `print` shows."""
        rows = [f"  {name:<12}{value}" for name, value in self.figures().items()]
        notes = [f"Corrected: {c}" for c in self.corrections]
        is_found = self.model.lead or (self.decisions and not self.is_identified)
        found = _NOT_IDENTIFIED if is_found else repr(self.model)
        if self.is_identified and self.model.lead:
            found = description.text(self.model, self.description())
        return "\n".join(
            [found, *rows, *notes, *(f"Warning: {w}" for w in self.warnings * with_warnings)]
        )


def numbers_of(model: Any) -> dict[str, Any]:
    """A model's part of summary.json."""
    return _of_pedal(model) if model.lead else _of_graph(model)


def _of_pedal(model: Any) -> dict[str, Any]:
    (low, high), rates_hz = model.control_range(), model.modulation().rates_hz
    return {
        "chain": [k for k, part in model.chain._asdict().items() if part] if model.chain else [],
        "board": list(model.parts()) if model.lead is not model else [],
        "rate_hz": model.rate_hz,
        "phase": model.phase,
        "second_rate_hz": rates_hz[1] if rates_hz[1:] else None,
        "follows_envelope": model.envelope is not None,
        "control_min": low,
        "control_max": high,
        "control_unit": model.UNIT,
        "stereo_phase": model.stereo_phase,
        "stereo_inverted": model.stereo_inverted,
        "stages": getattr(model, "stages", None),
        "feedback": model.feedback,
        "mix": model.mix,
    }


def _of_graph(graph: Any) -> dict[str, Any]:
    """Returns a graph's part of a summary. Its lists of numbers are in the model file alone."""
    numbers = {name: value for name, value in graph.parameters().items() if not np.ndim(value)}
    return dict(zip(("rate_hz", "phase"), first_lfo(graph))) | {"parameters": numbers}


def first_lfo(model: Block) -> tuple[float, float]:
    """Returns the first LFO's rate in Hz and its phase; zeros for a graph that has none."""
    return (model.lead.rate_hz, model.lead.phase) if model.lead else [*model.lfos(), (0.0, 0.0)][0]


def is_finished(model: Block) -> bool:
    """False if it is from a fit that was interrupted."""
    return vars(model).get("finished", True)


def onset(dry: np.ndarray) -> int:
    """The sample at which the playing starts."""
    return int(np.argmax(np.abs(dry) > _ONSET * np.abs(dry).max()))
