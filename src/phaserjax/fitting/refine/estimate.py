"""All that the auto recipe believes about a take at one moment, and the core's part in that."""

import abc
import dataclasses
from typing import TYPE_CHECKING, Any, ClassVar, Self

import numpy as np

from phaserjax import registry
from phaserjax.arrays import on_host
from phaserjax.fitting.sources.envelope import EnvelopeSource
from phaserjax.fitting.sources.free import FreeSweep
from phaserjax.fitting.sources.lfo import Lfo
from phaserjax.fitting.sources.source import Source
from phaserjax.fitting.take.clock import Clock
from phaserjax.model import network
from phaserjax.model.modulation import Envelope, Oscillator
from phaserjax.model.parameters import NetworkParams, Parameter
from phaserjax.model.pedal import Pedal

if TYPE_CHECKING:  # They are built on this module, and a core is handed them.
    from phaserjax.fitting.refine.descent import Descent
    from phaserjax.fitting.refine.refiner import Refiner, Search

_SOURCES: dict[str, Any] = {kind.KIND: kind for kind in (Lfo, EnvelopeSource, FreeSweep)}
_TABLE_SHARE = 1 / 3  # Of a nudge: the error allowed to a model's tables, an ESR of about 1e-6.


@dataclasses.dataclass(frozen=True, eq=False)
class CoreFit(abc.ABC):
    """The core's seam: its parameters as a fit moves them, and its part in each stage of the fit.

    Its fields are numbers and arrays, and a checkpoint keeps them by name.

    Attributes:
        PRICE: The factor by which this core must cut the error of one whose price is 1.
        SHOWS_IN_FRAMES: Whether one short frame, at any gain, tells the control. If not, a known
            model is locked to a take through the track that `search` finds.
        WANDER_KNOTS: How many times more closely than a phaser's its LFOs' wander must be followed.
        NEGLIGIBLE_ESR: An error that is not worth a part, or a step, to remove.
    """

    PRICE: ClassVar[float]
    SHOWS_IN_FRAMES: ClassVar[bool] = True
    WANDER_KNOTS: ClassVar[int] = 1
    NEGLIGIBLE_ESR: ClassVar[float] = 5e-7

    @classmethod
    @abc.abstractmethod
    def search(cls, refiner: "Refiner") -> "Search":
        """A quick look at the take, which tells whether this core is worth refining."""

    @classmethod
    @abc.abstractmethod
    def of(cls, model: Any) -> Self:
        """The inverse of `blank`."""

    @abc.abstractmethod
    def blank(self, sample_rate: int) -> Pedal:
        """A model with this core, and no network or modulation yet. The fields may be traced."""

    def parameters(self, sample_rate: int) -> dict[str, Parameter]:
        """The fields that can move."""
        return {}

    def price(self, estimate: "Estimate") -> float:
        """`PRICE`, or more where another core is the likelier name for the same sound."""
        return self.PRICE

    def position_step(self, sample_rate: int) -> float:
        """A change of position that changes the audio by about 0.3%."""
        return 0.003

    def grow(self, estimate: "Estimate", refiner: "Refiner") -> "Estimate":
        """With any optional parts of the core that pay."""
        return estimate

    def restructure(self, estimate: "Estimate", refiner: "Refiner") -> "Estimate":
        """With the core's discrete choices settled."""
        return estimate

    def simplify(self, descent: "Descent") -> None:  # noqa: B027
        """Fixes those of its parameters that do not pay."""

    def finish(self, model: Any, effect: str) -> Pedal:
        """The model in its usual form, and named. `effect` is the user's setting."""
        return model

    @classmethod
    def doubts(cls, model: Any) -> list[str]:
        """Warnings that only this core can give, on a model that fits."""
        return []


@dataclasses.dataclass(frozen=True, eq=False)
class Estimate:
    """Time zero is the take's first dry sample.

    Attributes:
        sources: What moves the control; those that a model holds as a cycle come first.
        gain: The wet-to-dry level that `network` leaves out, so that its own gains are near 1.
        esr: On the part of the take that was last refined.
    """

    core: CoreFit
    network: NetworkParams
    sources: tuple[Source, ...]
    gain: float
    clock: Clock
    esr: float = np.inf

    def replace(self, **fields: Any) -> "Estimate":
        return dataclasses.replace(self, **fields)

    def with_core(self, **fields: Any) -> "Estimate":
        return self.replace(core=dataclasses.replace(self.core, **fields))

    @property
    def is_free(self) -> bool:
        """Whether the sweep is one that never repeats."""
        return self.sources[0].IS_LOCAL

    def wander(self, n: np.ndarray) -> np.ndarray:
        """Each of the model's LFOs' wander at samples `n`."""
        cyclic = [s for s in self.sources if not isinstance(s, EnvelopeSource)] or self.sources
        return np.array([source.lead(n) for source in cyclic])

    def model(self, sample_rate: int, effect: str = "auto") -> Pedal:
        """In physical units, with steady LFOs."""
        tolerance = _TABLE_SHARE * self.core.position_step(sample_rate)
        parts = [source.to_model(tolerance, sample_rate) for source in self.sources]
        lfos = [part for part in parts if isinstance(part, Oscillator)]
        envelope = next((part for part in parts if isinstance(part, Envelope)), None)
        # The first LFO's table takes all that is constant.
        rate_hz, phase, table = lfos[0] if lfos else (0.0, 0.0, np.zeros(1))
        second = lfos[1] if lfos[1:] else None
        if second:
            middle = np.median(
                second.offsets[_heard(self.sources[1], len(second.offsets), sample_rate)]
            )
            table, second = table + middle, second._replace(offsets=second.offsets - middle)
        if envelope:
            rest = envelope.curve[0] if lfos else np.median(envelope.curve)
            table, envelope = table + rest, envelope._replace(curve=envelope.curve - rest)

        blank = self.core.blank(sample_rate)
        is_linear = blank.kernel(sample_rate).is_linear
        fields = network.to_fields(self.network.network(), sample_rate, is_linear)
        fields["gain"] *= self.gain
        if not blank.HAS_FEEDBACK:
            fields |= {"loop": blank.loop, "feedback": 0.0, "loop_delay_samples": 0.0}
        model = dataclasses.replace(
            blank, rate_hz=rate_hz, phase=phase, second_lfo=second, envelope=envelope, **fields
        )
        with np.errstate(over="ignore"):
            sweep = np.clip(blank.control_at(table), *blank.RANGES[blank.SWEEP])
        return on_host(self.core.finish(model.with_sweep(sweep), effect))

    def to_json(self) -> dict[str, Any]:
        """As a checkpoint keeps it."""

        def plain(fields: dict[str, Any]) -> dict[str, Any]:
            return {name: np.asarray(value).tolist() for name, value in fields.items()}

        return {
            "core": [self.core.blank(44_100).CORE, plain(vars(self.core))],
            "network": plain(self.network._asdict()),
            "sources": [[source.KIND, plain(vars(source))] for source in self.sources],
            "gain": float(self.gain),
            "clock": list(map(float, self.clock)),
            "esr": float(self.esr),
        }

    @classmethod
    def from_json(cls, document: dict[str, Any]) -> "Estimate":
        def arrays(fields: dict[str, Any]) -> dict[str, Any]:
            return {k: np.array(v) if isinstance(v, list) else v for k, v in fields.items()}

        name, fields = document["core"]
        return cls(
            registry.fitter_class(name)(**arrays(fields)),
            NetworkParams(**arrays(document["network"])),
            tuple(_SOURCES[kind](**arrays(fields)) for kind, fields in document["sources"]),
            document["gain"],
            Clock(*document["clock"]),
            document["esr"],
        )


def _heard(lfo: Source, points: int, sample_rate: int) -> np.ndarray:
    """The points of an LFO's table that the take passed through. The rest may be far off."""
    assert isinstance(lfo, Lfo)
    seconds = np.linspace(lfo.knots[0], lfo.knots[-1], 997) / sample_rate
    return ((lfo.phase + lfo.rate_hz * seconds) % 1 * points).astype(int) % points
