"""The model that a fit returns."""

import dataclasses
from typing import Any

import jax
import numpy as np

from phaserjax import limits
from phaserjax.arrays import Array, is_traced, namespace, on_host
from phaserjax.errors import PhaserError, check_number
from phaserjax.model import filters, network
from phaserjax.model.filters import Filter
from phaserjax.model.network import Network

SWEEP_POINTS = 256
FILTERS = ("pre", "wet", "loop", "post")
_MIDBAND_HZ = np.geomspace(100, 3_000, 32)


def _static(**kwargs: Any) -> Any:
    return dataclasses.field(metadata={"static": True}, **kwargs)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class Phaser:
    """A phaser in physical units, and a JAX pytree. docs/model.md gives the equations.

    Attributes:
        rate_hz: The LFO rate.
        sweep_hz: The stages' break frequency at evenly spaced points of one LFO cycle.
        stage_ratios: Each stage's break frequency over `sweep_hz`; all 1 unless staggered.
        phase: The LFO phase at the first sample, in cycles.
        gain: The output gain; negative if the pedal inverts.
        mix: 0 is dry only and 1 is wet only.
        feedback: The loop gain at the frequency where it is largest, with its sign.
        loop_delay_samples: The delay in the feedback path, at `sample_rate`.
        pre, wet, loop, post: Filters on the input, the wet path, the feedback path, the output.
        sample_rate: The rate of the fit, in Hz. The model plays at any rate.
        stereo_phase: How far the LFO of every second channel is ahead, in cycles.
        recipe: "auto" plays on the `samples` engine by default, and "paper" on `frames`.
        window_seconds, dft_factor: The `frames` engine's settings; see `Config`.
        finished: False if the fit was interrupted.
    """

    rate_hz: Array
    sweep_hz: Array
    stage_ratios: Array
    phase: Array = 0.0
    gain: Array = 1.0
    mix: Array = 0.5
    feedback: Array = 0.0
    loop_delay_samples: Array = 0.0
    pre: Filter = dataclasses.field(default_factory=Filter)
    wet: Filter = dataclasses.field(default_factory=Filter)
    loop: Filter = dataclasses.field(default_factory=Filter)
    post: Filter = dataclasses.field(default_factory=Filter)
    sample_rate: int = _static()
    stereo_phase: float = _static(default=0.0)
    recipe: str = _static(default="auto")
    window_seconds: float = _static(default=0.04)
    dft_factor: int = _static(default=1)
    finished: bool = _static(default=True)

    @property
    def stages(self) -> int:
        """The number of first-order all-pass stages."""
        return np.shape(self.stage_ratios)[-1]

    @property
    def centre_hz(self) -> Array:
        """The geometric mean of the sweep's two ends."""
        return (self.sweep_hz.min() * self.sweep_hz.max()) ** 0.5

    def with_knobs(
        self,
        *,
        rate_hz: Array | None = None,
        phase: Array | None = None,
        depth: Array | None = None,
        centre_hz: Array | None = None,
        feedback: Array | None = None,
        mix: Array | None = None,
        stereo_phase: float | None = None,
    ) -> "Phaser":
        """A new model with the given knobs turned; the rest stay as they are.

        `depth` multiplies the sweep's width in octaves, so 1 changes nothing and 0 stops it at
        `centre_hz`. The other knobs set the attribute of their name.
        """
        given = {
            "rate_hz": rate_hz,
            "phase": phase,
            "depth": depth,
            "centre_hz": centre_hz,
            "feedback": feedback,
            "mix": mix,
            "stereo_phase": stereo_phase,
        }
        if is_traced(stereo_phase):
            raise PhaserError("stereo_phase sets the output's shape, so pass it a plain number.")
        knobs: dict[str, Any] = {
            name: value if is_traced(value) else check_number(name, value, *limits.KNOBS[name])
            for name, value in given.items()
            if value is not None
        }
        if depth is not None or centre_hz is not None:
            shape = (self.sweep_hz / self.centre_hz) ** knobs.pop("depth", 1.0)
            knobs["sweep_hz"] = knobs.pop("centre_hz", self.centre_hz) * shape
        return dataclasses.replace(self, **knobs)

    def break_hz(self, cycles: Array) -> Array:
        """The sweep at LFO phases in cycles, interpolated in log frequency."""
        return sweep_at(namespace(self.sweep_hz).log(self.sweep_hz), cycles)

    def response(self, frequency_hz: Array, cycles: Array) -> Array:
        """The complex gain with the LFO held still, of shape cycles.shape + frequency_hz.shape."""
        hz = namespace(frequency_hz).asarray(frequency_hz)
        gains = transfer(self, hz.ravel(), cycles, self.sample_rate)
        return gains.reshape(gains.shape[:-1] + hz.shape)

    def __repr__(self) -> str:
        if is_traced(self) or not all(np.ndim(x) == 0 for x in (self.rate_hz, *self.pre)):
            return f"Phaser(traced or batched, sample_rate={self.sample_rate})"
        if np.min(self.sweep_hz) <= 0:
            return f"Phaser(not physical, as a gradient is; sample_rate={self.sample_rate})"
        rows = [f"  {name:<12}{value}" for name, value in describe(self).items()]
        return "\n".join(["Phaser" if self.finished else "Phaser (unfinished fit)", *rows])


def check_model(model: Any) -> None:
    if not isinstance(model, Phaser):
        raise PhaserError(f"The model is a {type(model).__name__}. Pass result.model, or load(…).")


def sweep_at(log_hz: Array, cycles: Array) -> Array:
    """Reads a table of one cycle's log frequencies, in Hz."""
    xp, points = namespace(log_hz, cycles), len(log_hz)
    position = (cycles - xp.floor(cycles)) * points
    index = xp.minimum(xp.floor(position), points - 1).astype(np.int32)
    table = xp.concatenate([log_hz, log_hz[:1]])
    return xp.exp(table[index] + (position - index) * (table[index + 1] - table[index]))


def repeats(log_hz: np.ndarray) -> int:
    """How many times a sweep repeats in its table, to within 2% of its variance."""
    power = np.abs(np.fft.rfft(log_hz)[1:]) ** 2
    return next(
        (n for n in range(8, 1, -1) if power[n - 1 :: n].sum() > 0.98 * power.sum() + 1e-9), 1
    )


def network_of(model: Phaser) -> Network:
    """The model's fixed part, as the engines take it."""
    return Network(
        model.pre,
        model.wet,
        model.loop,
        model.post,
        dry=model.gain * (1 - model.mix),
        level=model.gain * model.mix,
        feedback=model.feedback / filters.peak_gain(model.loop),
        delay_samples=model.loop_delay_samples,
    )


def transfer(model: Phaser, frequency_hz: Array, cycles: Array, sample_rate: int) -> Array:
    """The frequency response at `sample_rate`, which keeps the model's analog prototype."""
    native = model.sample_rate
    warped = filters.warp(frequency_hz, sample_rate) * (sample_rate / native)
    breaks = network.warp_breaks(model.break_hz(cycles)[..., None] * model.stage_ratios, native)
    paths = network.paths(network_of(model), warped, frequency_hz, native)
    return paths.transfer(network.cascade(breaks, warped))


def midband(f: Filter, sample_rate: int) -> np.ndarray:
    """A filter's complex gains where a guitar has most of its energy."""
    return filters.response(f, filters.warp(_MIDBAND_HZ, sample_rate), sample_rate)


def from_network(net: Network, *, sample_rate: int, **rest: Any) -> Phaser:
    """A model from a network, with the filters' levels moved into gain, mix and feedback."""
    net = on_host(net)
    unit: dict[str, Any] = {}
    levels = {}
    for name, f in zip(FILTERS, net[:4]):
        gains = midband(f, sample_rate)
        size = filters.peak_gain(f) if name == "loop" else np.sqrt(np.mean(np.abs(gains) ** 2))
        levels[name] = np.copysign(size, gains.real.mean()) if size > 1e-9 else 0.0
        unit[name] = f.scaled(1 / levels[name]) if levels[name] else Filter()
    dry, wet = net.dry, net.level * levels["wet"]
    total = np.copysign(abs(dry) + abs(wet), dry)
    if wet * total < 0:
        unit["wet"] = unit["wet"].scaled(-1.0)
    model = Phaser(
        gain=total * levels["pre"] * levels["post"],
        mix=abs(wet / total) if total else 0.5,
        feedback=net.feedback * levels["loop"],
        loop_delay_samples=net.delay_samples,
        sample_rate=sample_rate,
        **unit,
        **rest,
    )
    return on_host(model)


def describe(model: Phaser) -> dict[str, str]:
    """The parameters as people read them."""
    model = on_host(model)
    low, high = model.sweep_hz.min(), model.sweep_hz.max()
    stages = str(model.stages)
    if np.ptp(model.stage_ratios):
        stages += ", staggered " + " : ".join(f"{r:.3g}" for r in model.stage_ratios)
    decibels = 20 * np.log10(max(abs(model.gain), 1e-12))
    rows = {
        "rate": f"{model.rate_hz:.4f} Hz",
        "phase": f"{round(model.phase, 4) % 1:.4f} cycles",
        "sweep": f"{low:.0f} to {high:.0f} Hz "
        f"(centre {model.centre_hz:.0f} Hz, {np.log2(high / low):.2f} octaves)",
        "stages": stages,
        "mix": f"{model.mix:.3f}",
        "feedback": f"{model.feedback:+.3f}, delayed {model.loop_delay_samples:.3g} samples",
        "gain": f"{decibels:+.2f} dB" + (", inverted" if model.gain < 0 else ""),
    }
    for name in FILTERS:
        f = getattr(model, name)
        is_flat = np.ptp(f[2:]) < 1e-9
        rows[f"{name} filter"] = (
            ("flat, inverting" if f.band < 0 else "flat")
            if is_flat
            else (
                f"{f.frequency_hz:.0f} Hz, damping {f.damping:.3g}; "
                f"low {f.low:.3f}, band {f.band:.3f}, high {f.high:.3f}"
            )
        )
    if model.stereo_phase:
        rows["stereo"] = f"{model.stereo_phase:+.3f} cycles"
    rows["fitted by"] = f"the {model.recipe} recipe at {model.sample_rate} Hz"
    return rows
