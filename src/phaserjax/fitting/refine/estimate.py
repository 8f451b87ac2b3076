"""All that the auto recipe believes about a take at one moment."""

import dataclasses
from typing import Any

import numpy as np

from phaserjax import registry
from phaserjax.arrays import on_host
from phaserjax.fitting.refine.chain_fit import ChainFit
from phaserjax.fitting.refine.core_fit import CoreFit, ManyControlsFit, Option
from phaserjax.fitting.sources.envelope import EnvelopeSource
from phaserjax.fitting.sources.free import FreeSweep
from phaserjax.fitting.sources.lfo import LfoSource
from phaserjax.fitting.sources.source import FitSource
from phaserjax.fitting.take.clock import Clock
from phaserjax.model import filters, network
from phaserjax.model.modulation import EnvelopeCurve, Oscillator
from phaserjax.model.parameters import GAINS, NetworkParams
from phaserjax.model.pedal import Pedal

_SOURCES: dict[str, Any] = {kind.KIND: kind for kind in (LfoSource, EnvelopeSource, FreeSweep)}
# Of the position's step: the error allowed to a model's tables, an ESR of about 1e-6.
_TABLE_SHARE = 1 / 3
_FAINT_FEEDBACK = 0.2
_LATENCY_STEPS = 2  # The filters can stand in for most of a sample, but not in one step.


@dataclasses.dataclass(frozen=True, eq=False)
class Estimate:
    """Time zero is the take's first dry sample.

    Attributes:
        sources: What moves the control; those that a model holds as a cycle come first.
        gain: The wet-to-dry level that `network` leaves out, so that its own gains are near 1.
        esr: On the part of the take that was last refined.
        steady_esr: The same with no wander; 0 if that is not known.
        held: The names of the `options` that it does without.
    """

    core: CoreFit
    network: NetworkParams
    sources: tuple[FitSource, ...]
    gain: float
    clock: Clock
    esr: float = np.inf
    steady_esr: float = 0.0
    held: tuple[str, ...] = ()
    chain: ChainFit | None = None

    def replace(self, **fields: Any) -> "Estimate":
        return dataclasses.replace(self, **fields)

    def with_core(self, **fields: Any) -> "Estimate":
        return self.replace(core=dataclasses.replace(self.core, **fields))

    @property
    def is_free(self) -> bool:
        """Whether the sweep is one that never repeats."""
        return any(source.IS_LOCAL for source in self.sources)

    def parts(self, sample_rate: int) -> tuple[str, ...]:
        """Returns the estimate's entries in the table of penalties, `options` aside."""
        return (
            *self.core.parts(self.sources),
            *(part for source in self.sources for part in source.parts(sample_rate)),
            *(self.chain.parts() if self.chain else ()),
            *("second source",) * len(self.sources[1:]),
        )

    def options(self, sample_rate: int) -> list[Option]:
        """All that it could do without, whether it still has them or not."""
        return [
            *self._source_options(),
            *self.core.options(),
            *([] if isinstance(self.core, ManyControlsFit) else self._network_options(sample_rate)),
            *self._clock_options(),
        ]

    def _source_options(self) -> list[Option]:
        options, density = [], self.core.WANDER_KNOTS
        for i, source in enumerate(self.sources):
            whose = "second LFO's " if i else ""
            if isinstance(source, LfoSource) and len(source.knots) > 2:
                part, steps = "close wander" if density > 1 else "wander", density - 1
                options.append(Option(f"{whose}wander", str(i), "wander", part=part, steps=steps))
            if isinstance(source, LfoSource) and source.lag:
                options.append(Option(f"{whose}LFO low-pass", str(i), "lag", part="LFO low-pass"))
        return options

    def _network_options(self, sample_rate: int) -> list[Option]:
        net, options = self.network.network(), []
        for name in network.FILTERS:
            gains = filters.midband(getattr(net, name), sample_rate)
            is_faint = name == "loop" and np.abs(gains).mean() < _FAINT_FEEDBACK
            part = "faint loop filter" if is_faint else ""
            options.append(
                Option(f"{name} filter", "network", name, GAINS, gains.real.mean(), part)
            )
        fraction = Option("fractional loop delay", "network", "delay", value=1.0)
        return [
            *options,
            Option("loop delay", "network", "delay", implies=(fraction.name,)),
            fraction,
        ]

    def _clock_options(self) -> list[Option]:
        whole = round(self.clock.latency)
        fraction = Option(
            "fractional latency", "clock", "latency", value=whole, steps=_LATENCY_STEPS
        )
        none = fraction._replace(name="latency", value=0.0, implies=(fraction.name,))
        return [Option("drift", "clock", "slip"), none, fraction]

    def wander(self, n: np.ndarray) -> np.ndarray:
        """Each of the model's LFOs' wander at samples `n`."""
        if isinstance(self.core, ManyControlsFit):
            return self.core.wander(n)
        cyclic = [s for s in self.sources if not isinstance(s, EnvelopeSource)] or self.sources
        return np.array([source.phase_offset(n) for source in cyclic])

    def model(self, sample_rate: int, effect: str = "auto") -> Pedal:
        """Builds the pedal in physical units, with steady LFOs."""
        if isinstance(self.core, ManyControlsFit):
            model = self.core.bare_pedal(sample_rate)
            model = dataclasses.replace(model, gain=self.gain * model.gain)
            return on_host(self.core.finish(model, effect))
        tolerance = _TABLE_SHARE * self.core.position_step(sample_rate)
        parts = [source.to_model(tolerance, sample_rate) for source in self.sources]
        lfos = [part for part in parts if isinstance(part, Oscillator)]
        envelope = next((part for part in parts if isinstance(part, EnvelopeCurve)), None)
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

        bare = self.core.bare_pedal(sample_rate)
        is_linear = bare.kernel(sample_rate).is_linear
        fields = network.to_fields(self.network.network(), sample_rate, is_linear)
        fields["gain"] *= self.gain
        if not bare.HAS_FEEDBACK:
            fields |= {"loop": bare.loop, "feedback": 0.0, "loop_delay_samples": 0.0}
        model = dataclasses.replace(
            bare, rate_hz=rate_hz, phase=phase, second_lfo=second, envelope=envelope, **fields
        )
        with np.errstate(over="ignore"):
            sweep = np.clip(bare.control_at(table), *bare.sweep_range)
        model = self.core.finish(model.with_sweep(sweep), effect)
        return on_host(self.chain.around(model, self.gain) if self.chain else model)

    def to_json(self) -> dict[str, Any]:
        """Returns the estimate as a checkpoint keeps it."""

        def plain(fields: dict[str, Any]) -> dict[str, Any]:
            return {name: np.asarray(value).tolist() for name, value in fields.items()}

        return {
            "core": [self.core.bare_pedal(44_100).CORE, self.core.to_json()],
            "network": plain(self.network._asdict()),
            "sources": [[source.KIND, plain(vars(source))] for source in self.sources],
            "gain": float(self.gain),
            "clock": list(map(float, self.clock)),
            "esr": float(self.esr),
            "steady_esr": float(self.steady_esr),
            "held": list(self.held),
            "chain": self.chain and self.chain.to_json(),
        }

    @classmethod
    def from_json(cls, document: dict[str, Any]) -> "Estimate":
        def arrays(fields: dict[str, Any]) -> dict[str, Any]:
            return {k: np.array(v) if isinstance(v, list) else v for k, v in fields.items()}

        name, fields = document["core"]
        return cls(
            registry.fitter_class(name).from_json(fields),
            NetworkParams(**arrays(document["network"])),
            tuple(_SOURCES[kind](**arrays(fields)) for kind, fields in document["sources"]),
            document["gain"],
            Clock(*document["clock"]),
            document["esr"],
            document["steady_esr"],
            tuple(document["held"]),
            document["chain"] and ChainFit.from_json(document["chain"]),
        )


def _heard(lfo: FitSource, points: int, sample_rate: int) -> np.ndarray:
    """The points of an LFO's table that the take passed through. The rest may be far off."""
    assert isinstance(lfo, LfoSource)
    seconds = np.linspace(lfo.knots[0], lfo.knots[-1], 997) / sample_rate
    return ((lfo.phase + lfo.rate_hz * seconds) % 1 * points).astype(int) % points
