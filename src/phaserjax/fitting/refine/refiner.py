"""What every proposal of the auto recipe works with: the audio, the settings and the job."""

import dataclasses
import functools
import hashlib
from collections.abc import Callable
from typing import Any

import numpy as np

from phaserjax import registry
from phaserjax.config import Config
from phaserjax.fitting.faults.repairs import Repairs
from phaserjax.fitting.refine.descent import FINE, ROUGH, Descent
from phaserjax.fitting.refine.estimate import Estimate
from phaserjax.fitting.running.job import Job
from phaserjax.fitting.search import spectra
from phaserjax.fitting.select import penalties
from phaserjax.fitting.select.ledger import Ledger
from phaserjax.fitting.sources.lfo import LfoSource
from phaserjax.fitting.sources.source import FitSource, Window
from phaserjax.fitting.take.clock import Take

_SEARCH_SECONDS = 24.0  # Holds two cycles of all but the slowest sweeps.
_LEAST_CYCLES = 0.9  # From here on, the span shows both of an LFO's turns and so tells its rate.
# From so many on, enough of an LFO has come round again to bear out its rate, and its whole wave.
_REPEATING_CYCLES, _CONFIRMING_CYCLES = 1.15, 2.5
_HEARD_POINTS = 2_000
_ROUGH_FACTOR = 1.5  # A rough descent that ends within this factor of its limit may yet pass it.
_MOST_POLISHED_ESR = 0.1  # A model that leaves more lacks a part, which fine steps do not give it.


@dataclasses.dataclass(frozen=True, eq=False)
class Refiner:
    """
    Attributes:
        take: As the fit hears it, with `repairs` made.
        span: The samples of it that are being fitted.
        name: Prefixes what the job keeps for a search.
        whole_band: The take with its treble, if `take` is without.
        has_structure: Whether the core and the kind of sweep have been chosen. Until then the
            optional parts have no penalty, for every candidate has all of its own.
    """

    take: Take
    span: tuple[int, int]
    cfg: Config
    job: Job = dataclasses.field(default_factory=Job)
    ledger: Ledger = dataclasses.field(default_factory=Ledger)
    name: str = "first"
    repairs: Repairs = dataclasses.field(default_factory=Repairs)
    whole_band: Take | None = None
    has_structure: bool = False

    def replace(self, **fields: Any) -> "Refiner":
        return dataclasses.replace(self, **fields)

    def narrowed(self, seconds: float = _SEARCH_SECONDS) -> "Refiner":
        """Returns a refiner on the part of the span, about so long, that has the most playing."""
        start, stop = spectra.richest_part(self.take.part(*self.span), seconds)
        return self.replace(span=(self.span[0] + start, self.span[0] + stop))

    def window(self) -> Window:
        return Window(self.take.dry, self.take.sample_rate, *self.span)

    def parts(self, estimate: Estimate) -> tuple[str, ...]:
        """The entries in the table of penalties, for an estimate of this take."""
        treble = ("treble left out",) if self.whole_band else ()
        fs = self.take.sample_rate
        options = estimate.options(fs) if self.has_structure else []
        optional = [o.part or o.name for o in options if o.name not in estimate.held]
        unchecked = [penalties.FOLDED_WAVE] * len(self.folded(estimate))
        unchecked += [penalties.CREEPING_LFO] * self.has_creeping_extra(estimate)
        return (*estimate.parts(fs), *optional, *unchecked, *self.repairs.parts(), *treble)

    def folded(self, estimate: Estimate) -> list[LfoSource]:
        """The LFOs whose waves have several peaks, and are heard too seldom to confirm that."""
        lfos = [source for source in estimate.sources if isinstance(source, LfoSource)]
        return [lfo for lfo in lfos if self._cycles(lfo) < _CONFIRMING_CYCLES and lfo.is_folded]

    def has_creeping_extra(self, estimate: Estimate) -> bool:
        """Whether the fainter of two sources is an LFO that is hardly heard to come round."""
        if len(estimate.sources) < 2:
            return False
        faint = self.by_width(estimate)[0]
        return isinstance(faint, LfoSource) and self._cycles(faint) < _REPEATING_CYCLES

    def by_width(self, estimate: Estimate) -> list[FitSource]:
        """Returns an estimate's sources, from that which moves least while it is heard to that
        which moves most."""
        window = self.window()
        return sorted(estimate.sources, key=lambda own: np.std(own.position(self.heard, window)))

    @functools.cached_property
    def heard(self) -> np.ndarray:
        """Evenly spaced samples of the span, less those that are not scored."""
        n = np.linspace(*self.span, _HEARD_POINTS, endpoint=False).astype(int)
        return n[is_valid] if (is_valid := self.take.valid()[n]).any() else n

    def _cycles(self, lfo: LfoSource) -> float:
        samples = len(self.heard) / _HEARD_POINTS * (self.span[1] - self.span[0])
        return lfo.rate_hz * samples / self.take.sample_rate

    def expected_error(self, estimate: Estimate, error: float) -> float:
        """What an estimate of this kind would leave of other audio, if it leaves `error` here."""
        if estimate.is_free and not self.has_structure:
            return penalties.expected_error(error, penalties.UNPREDICTED_ESR)
        return error

    def creeping(self, estimate: Estimate) -> list[LfoSource]:
        """The LFOs that never come round in the span."""
        seconds = (self.span[1] - self.span[0]) / self.take.sample_rate
        lfos = [source for source in estimate.sources if isinstance(source, LfoSource)]
        return [lfo for lfo in lfos if lfo.rate_hz * seconds < _LEAST_CYCLES]

    def family(self, estimate: Estimate) -> tuple[type, bool, bool]:
        """A free sweep and a fit without the treble are steps towards other models, and so are
        rivals of their core's usual fit."""
        return type(estimate.core), estimate.is_free, self.whole_band is not None

    def start(self, estimate: Estimate) -> Descent:
        fs = self.take.sample_rate
        problem = registry.strategy(estimate.core.bare_pedal(fs).CORE).problem(
            self.take, self.span, estimate
        )
        held = [option for option in estimate.options(fs) if option.name in estimate.held]
        return Descent(problem, held, self.job, self.ledger)

    def refine(self, start: Estimate | Descent, limit: float) -> Descent:
        """Descends roughly, and then finely if that may bring the ESR under `limit`."""
        descent = (self.start(start) if isinstance(start, Estimate) else start).run(ROUGH, limit)
        is_near = descent.esr < min(_ROUGH_FACTOR * limit, _MOST_POLISHED_ESR)
        return descent.run(FINE, limit) if is_near else descent

    def once(self, label: str, descend: Callable[[], Descent]) -> tuple[Estimate, list[float]]:
        """The estimate and the history that `descend` ends with, or those from before a restart."""

        def compute() -> dict[str, Any]:
            descent = descend()
            estimate = descent.estimate.to_json()
            return {"estimate": estimate, "history": descent.history, "spent": self.ledger.spent}

        digest = hashlib.sha256(label.encode()).hexdigest()[:8]
        kept = self.job.once(f"trial{len(self.ledger.decisions)}.{digest}", compute)
        self.ledger.spent = kept["spent"]
        return Estimate.from_json(kept["estimate"]), kept["history"]
