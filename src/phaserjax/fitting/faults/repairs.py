"""All that was repaired in a take once there was a model to compare it with."""

from typing import NamedTuple

from phaserjax.fitting.faults import stretches
from phaserjax.fitting.faults.dropouts import MARGIN_SECONDS, Splices
from phaserjax.fitting.faults.stretches import Stretch
from phaserjax.fitting.take.clock import Take

_SAME_SECONDS = 0.05  # Ends of a stretch that move less than this are the same.


class Repairs(NamedTuple):
    splices: Splices | None = None
    stretches: tuple[Stretch, ...] = ()
    hum_hz: float | None = None

    def apply(self, take: Take) -> Take:
        """Splices another channel of the same recording, and leaves the same stretches out."""
        return stretches.leave_out(
            self.splices.apply(take) if self.splices else take, self.stretches
        )

    def parts(self) -> tuple[str, ...]:
        """Returns the repairs' entries in the table of penalties."""
        return (
            *(("splices", *("splice",) * len(self.splices.dropouts)) if self.splices else ()),
            *(("stretches left out",) if self.stretches else ()),
            *(("hum",) if self.hum_hz else ()),
        )

    def summary(self) -> str:
        """A few words, for the decision log."""
        words = [f"{len(self.splices.dropouts)} splice(s)"] if self.splices else []
        words += [f"{len(self.stretches)} stretch(es) left out"] if self.stretches else []
        words += ["hum removed"] if self.hum_hz else []
        return " and ".join(words) or "no repairs"

    def is_like(self, other: "Repairs", sample_rate: int) -> bool:
        """Whether a fit with either would end the same."""

        def steps(repairs: Repairs) -> list[int]:
            return [d.samples for d in repairs.splices.dropouts] if repairs.splices else []

        def left_out_seconds(repairs: Repairs) -> float:
            return sum(s.stop - s.start for s in repairs.stretches) / sample_rate

        allowed = _SAME_SECONDS * len(other.stretches)
        has_same_stretches = abs(left_out_seconds(self) - left_out_seconds(other)) <= allowed
        has_same_hum = (self.hum_hz is None) == (other.hum_hz is None)
        return steps(self) == steps(other) and has_same_stretches and has_same_hum

    def spans(self, sample_rate: int) -> list[tuple[int, int]]:
        """The dry samples that are left out."""
        margin = round(MARGIN_SECONDS * sample_rate)
        cuts = self.splices.dropouts if self.splices else ()
        around = [(max(at - margin, 0), at + max(-samples, 0) + margin) for at, samples in cuts]
        return sorted([*around, *(s[:2] for s in self.stretches)])

    def beyond(self, found: tuple[Stretch, ...], sample_rate: int) -> tuple[Stretch, ...]:
        """Returns the stretches among `found` that overlap nothing that is left out already."""
        spans = self.spans(sample_rate)
        return tuple(s for s in found if not any(s.start < b and a < s.stop for a, b in spans))

    def describe(self, sample_rate: int, start_seconds: float) -> tuple[list[str], list[str]]:
        """The corrections, and the warnings: a stretch of no known cause is one."""
        notes = stretches.describe(self.stretches, sample_rate, start_seconds)
        warnings = [notes.pop("other")] if "other" in notes else []
        corrections = self.splices.describe(sample_rate, start_seconds) if self.splices else []
        corrections += [f"Mains hum at {self.hum_hz:.1f} Hz was removed."] if self.hum_hz else []
        return [*corrections, *notes.values()], warnings
