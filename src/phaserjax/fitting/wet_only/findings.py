"""What a fit of the wet side alone returns."""

import dataclasses
from typing import Any

import numpy as np

from phaserjax.config import Config
from phaserjax.fitting.outcome.error_bars import Interval
from phaserjax.fitting.outcome.result import GUITAR_HZ, is_finished, numbers_of
from phaserjax.fitting.wet_only.matching import LEAST_CONFIDENCE
from phaserjax.model import description

NONE_HEARD = "No pedal is heard."
UNKNOWN = "The fixed tone and the gain cannot be known from the wet side, and are left flat."


@dataclasses.dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class WetResult:
    """A pedal that was learned with no dry side, and how far to trust it. It has no ESR.

    Attributes:
        model: Its LFO's time zero is the first sample used, and its fixed tone and gain are flat.
            If no pedal is heard, it is a graph that changes nothing.
        confidence: By how many standard errors the best model explains the held-out partials
            better than no effect does. It takes 4, and 6 s of audio can give at most about 7.5.
        is_identified: Whether a pedal is heard.
        audio: The stretch that it was learned from, (samples,).
        start_seconds, channel: Where that is, from the model's time zero.
        warnings: Sentences on why the model may be poor.
        config: The settings used.

    Examples:
        >>> noise = np.random.default_rng(0).normal(0, 0.1, 16_000)
        >>> cfg = phaserjax.Config(sample_rate=8_000, effect="tremolo")
        >>> phaserjax.fit(None, noise, cfg).is_identified
        False
    """

    model: Any
    confidence: float
    is_identified: bool
    audio: np.ndarray
    start_seconds: float
    channel: int
    warnings: tuple[str, ...]
    config: Config
    _error_bars: dict[str, Interval]
    _identity: str

    @property
    def finished(self) -> bool:
        """False if the fit was interrupted, and `model` is the best so far."""
        return is_finished(self.model)

    def error_bars(self) -> dict[str, Interval]:
        """95% intervals, as those of a `Result`; of a graph, for each number that was fitted. They
        cover what varies along the audio, and not a wrong structure."""
        return dict(self._error_bars)

    def description(self) -> dict[str, str]:
        """A pedal's parameters as people read them, apart from those that cannot be known."""
        rows = description.describe(self.model, GUITAR_HZ)
        return {k: row for k, row in rows.items() if k not in ("gain", "whole tone", "fitted by")}

    def figures(self) -> dict[str, str]:
        """How sure it is, as people read it."""
        stop = self.start_seconds + len(self.audio) / self.config.sample_rate
        first, last = (self.config.start_seconds + own for own in (self.start_seconds, stop))
        sure = f"{np.floor(10 * self.confidence) / 10:.1f} on held-out partials"
        rows = {
            "confidence": f"{sure}; it takes {LEAST_CONFIDENCE:g}",
            "listened to": f"{first:.1f} to {last:.1f} s of channel {self.channel}",
        }
        bars = "; ".join(f"{name} {bar}" for name, bar in self._error_bars.items())
        return rows | ({"95% within": bars} if bars else {})

    def summary(self) -> dict[str, Any]:
        """The contents of summary.json."""
        effect = self.model.effect if self.model.lead else "graph"
        return {
            "finished": self.finished,
            "wet_only": True,
            "is_identified": self.is_identified,
            "effect": effect if self.is_identified else None,
            "confidence": self.confidence,
            **(numbers_of(self.model) if self.is_identified else {}),
            "start_seconds": self.start_seconds,
            "seconds_fitted": len(self.audio) / self.config.sample_rate,
            "channel": self.channel,
            "warnings": list(self.warnings),
            "error_bars": {name: list(bar[1:]) for name, bar in self._error_bars.items()},
            "config": dataclasses.asdict(self.config),
            "fingerprint": self._identity,
        }

    def __repr__(self) -> str:
        return self.text()

    def text(self, *, with_warnings: bool = True) -> str:
        """What `print` shows."""
        found = repr(self.model) if self.is_identified else NONE_HEARD
        if self.model.lead:
            found = description.text(self.model, self.description())
        rows = [f"  {name:<12}{value}" for name, value in self.figures().items()]
        notes = [f"Warning: {own}" for own in self.warnings * with_warnings]
        return "\n".join([found, *rows, *[UNKNOWN] * self.is_identified, *notes])
