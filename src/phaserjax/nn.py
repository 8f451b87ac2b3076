"""Any pedal as a Flax NNX module, to train on its own or inside a larger network."""

import dataclasses
import os
from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from flax import nnx

from phaserjax import limits, registry
from phaserjax.arrays import (
    Array,
    as_float32,
    as_numpy,
    from_pcm,
    is_traced,
    namespace,
    on_host,
    with_usual_promotion,
)
from phaserjax.engines import forks
from phaserjax.engines.render import checked_knob, render
from phaserjax.errors import PhaserError, check_choice, check_integer
from phaserjax.files import model_file
from phaserjax.files.layer_state import Captured, Origin, Stamp
from phaserjax.files.migrations import board_names
from phaserjax.fitting.refine.core_fit import ManyControlsFit
from phaserjax.model import checking, network, pedal, stability, waves
from phaserjax.model.controls import knobs
from phaserjax.model.graph import node, training
from phaserjax.model.graph.block import Block, checked_rate
from phaserjax.model.graph.training import RATE_SCALE
from phaserjax.model.parameters import NetworkParams, Parameter
from phaserjax.model.pedal import Pedal

__all__ = ["Captured", "Layer", "scale_steps"]

_LARGEST = 1e3  # A parameter with no bound of its own is held to this, so that nothing overflows.
_LEAST_FEEDBACK = 1e-5  # At exactly 0 the feedback would have no gradient.
_USUAL_POSITION_STEP = 0.003  # A phaser's. A touchier core's sweep moves that much more slowly.
_FRESH_RATE_HZ, _FRESH_SPREAD = (0.3, 3.0), 0.05
# What `scale_steps` multiplies each step by. With these, a step of 0.01 in any one parameter of any
# preset changes its sound by an ESR of under 0.1%.
_STEP_SCALES = {"phase": 0.02, "rate": 0.1, "shape": 0.2, "loss": 0.3, "curve": 0.2}
_STEP_SCALES |= {"table": 0.05, "cycles": 0.02, "taps": 0.02}
_STEP_SCALES |= dict.fromkeys(("gain", "low", "band", "high"), 0.4)  # A loop multiplies these up.
# A graph's names for a delay, of which a hundredth is several samples.
_DELAYS, _DELAY_STEP_SCALE = ("delay_ms", "time_ms", "sweep_ms"), 0.01
_TRANSPOSED = 16  # So many times as many examples as samples are surely samples of channels.


class Layer(nnx.Module):
    """A pedal on audio of shape (batch, samples).

    Its `nnx.Param`s are the fit's own parameters, which docs/flax.md lists. Adam at 0.01 is safe on
    them with `scale_steps` after it. They may take any values: each is held to its bounds, within
    which the pedal is stable. The sweep is the model's, plus the fit's wave, which starts at zero.

    Args:
        model: Any model, or what `phaserjax.load` takes, such as "bf-2". A graph's
            `nnx.Param`s are changes to its parameters, by their names, and start at zero. Each is
            held to its own bounds, but nothing keeps a `Feedback` stable.

    Examples:
        >>> layer = phaserjax.nn.Layer("small-stone")
        >>> round(layer.to_model().rate_hz, 2)
        0.63
    """

    def __init__(self, model: Block | str | os.PathLike[str]) -> None:
        forks.check()
        model = model_file.load(model) if isinstance(model, str | os.PathLike) else model
        checking.check(model, checked_rate(model, None))
        self.is_graph = not (model.lead is model or board_names.is_of_pedals(model))
        if self.is_graph:
            self._hold_graph(model)
        else:
            self._hold_pedal(model)

    def _hold_graph(self, graph: Block) -> None:
        start = as_float32(graph.parameters())
        self.values = nnx.data({name: nnx.Param(jnp.zeros_like(x)) for name, x in start.items()})
        self.start = nnx.data({name: Captured(x) for name, x in start.items()})
        self.names = nnx.static(tuple(graph.parameters()))  # In the order of the leaves.
        self.structure = nnx.static(jax.tree.structure(graph))

    def _now(self, convert: Callable[[Any], Any]) -> Any:
        """The model that its values make, worked out on arrays that have been converted."""
        values = convert({name: variable[...] for name, variable in self.values.items()})
        if self.is_graph:
            start = jax.tree.unflatten(
                self.structure, [self.start[name][...] for name in self.names]
            )
            return training.moved(convert(start), values)
        base = convert(self.model.model(self.structure))
        if not is_traced(base.lead.post):
            self.model.stamp.check(base.lead.post)
        return node.with_changes(base, {id(base.lead): vars(_build(self, values, base.lead))})

    def _hold_pedal(self, whole: Block) -> None:
        """Alone, or as the first of a board's."""
        whole = stability.playable(whole)
        whole = node.with_changes(whole, {id(whole.lead): {"recipe": "auto"}})
        model = whole.lead
        fitter, fs = registry.fitter_class(model.CORE), model.sample_rate
        net = pedal.network_of(model)
        net = net._replace(feedback=net.feedback or _LEAST_FEEDBACK)
        parameters = NetworkParams.of(net).parameters(fs, model.HAS_FEEDBACK)
        if issubclass(fitter, ManyControlsFit):
            parameters |= fitter.trainable(model) | _modulation_parameters(model)
            del parameters["shape"]
            held, sweep_scale = {}, 1.0
        else:
            core = fitter.of(model)
            parameters |= core.parameters(fs) | _modulation_parameters(model)
            held = {k: v for k, v in vars(core).items() if k not in parameters and v is not None}
            sweep_scale = float(core.position_step(fs) / _USUAL_POSITION_STEP)

        # What is not a number to compute with says which form the core has.
        self.form = nnx.static(tuple((k, v) for k, v in held.items() if isinstance(v, bool | str)))
        held = {name: value for name, value in held.items() if name not in dict(self.form)}

        def variable(parameter: Parameter) -> nnx.Variable:
            kind = nnx.Param if np.any(parameter.free) else Captured
            return kind(jnp.asarray(parameter.value, jnp.float32))

        self.values = nnx.data(  # Not an `nnx.Dict`, which `nnx.tabulate` cannot call.
            {name: variable(parameter) for name, parameter in parameters.items()}
            | {name: variable(Parameter(value, free=False)) for name, value in held.items()}
        )
        stamp = Stamp(float(fs), model.stereo_phase, float(model.stereo_inverted), sweep_scale)
        self.model = Origin.of(whole, stamp)
        self.structure = nnx.static(jax.tree.structure(whole))
        self.bounds = nnx.static(tuple((name, *_bounds(u)) for name, u in parameters.items()))

    @classmethod
    def fresh(cls, effect: str = "phaser", sample_rate: int = 44_100, *, rngs: nnx.Rngs) -> "Layer":
        """An untrained pedal: a typical one, at a random rate and phase and a little off."""
        core = registry.EFFECTS[check_choice("effect", effect, list(registry.EFFECTS))]
        sample_rate = check_integer("sample_rate", sample_rate, *limits.SAMPLE_RATE_HZ)
        layer = cls(registry.model_class(core).typical(effect, sample_rate))
        for _, param in nnx.to_flat_state(nnx.state(layer, nnx.Param)):
            param[...] += _FRESH_SPREAD * jax.random.normal(rngs.params(), param.shape, jnp.float32)
        low, high = (np.log(_FRESH_RATE_HZ) / RATE_SCALE).tolist()
        layer.values["rate"][...] = jax.random.uniform(rngs.params(), (), jnp.float32, low, high)
        layer.values["phase"][...] = jax.random.uniform(rngs.params(), (), jnp.float32)
        return layer

    @with_usual_promotion
    def __call__(
        self,
        x: Any,
        *,
        sample_rate: int | None = None,
        control: Any = None,
        pots: Mapping[str, Any] | None = None,
        **settings: Any,
    ) -> jax.Array:
        """Plays each example from rest. A stereo model adds an axis of two channels.

        A knob or a control that is out of range is refused or, if it is traced, clipped.

        Args:
            x: (batch, samples), or (samples,) for one example.
            sample_rate: Of `x`; by default the model's.
            control: As for `render`: of the shape of `x`, or (samples,) for the whole batch.
            pots: A captured pedal's own pots, by name. Each is given as a knob is.
            settings: Knobs, `phase` among them. Each is a number; (batch,), for one in each
                example; or a curve over time, shaped as `control` is.
        """
        forks.check()
        x = _checked_audio(x)
        model = self._now(lambda tree: tree)
        settings = model.pot_knobs(pots) | settings
        shared = {name: value for name, value in settings.items() if knobs.is_single(value)}
        each = {}
        for name in settings.keys() - shared.keys():
            values = checked_knob(model, name, settings[name])
            is_fixed = values.shape == x.shape[:-1]
            each[name] = jnp.asarray(values) if is_fixed else _over_time(name, values, x)
        if control is not None:
            control = _over_time("control", model.checked_control(control), x)

        def play(model: Block, x: jax.Array, control: jax.Array | None, each: dict) -> jax.Array:
            return render(model, x, sample_rate, control=control, **shared, **each)

        play_all, examples = jax.vmap(play, (None, 0, 0, 0)), (x, control, each)
        if x.ndim == 1:
            return play_all(model, *jax.tree.map(lambda a: a[None], examples))[0]
        return _leaving_sharding_to_xla(play_all, x)(model, *examples)

    def knob(self, name: str) -> jax.Array:
        """Where one of the model's knobs now stands, such as "feedback" or "mix". It has gradients,
        so a loss may use it."""
        return jnp.asarray(self._now(lambda tree: tree).knob(name))

    def to_model(self) -> Any:
        """The model as it now is, to print, save, stream or export."""
        return on_host(self._now(on_host))


def scale_steps() -> optax.GradientTransformation:
    """Shortens an optimiser's steps in any `Layer`'s LFO, to which the sound is far more sensitive
    than to the rest. A network's other parameters are left alone.

    Returns:
        A transformation to chain after the optimiser.

    Examples:
        >>> import optax
        >>> optimiser = optax.chain(optax.adam(0.01), phaserjax.nn.scale_steps())
    """

    def scaled(path: tuple, step: jax.Array) -> jax.Array:
        names = jax.tree_util.keystr(path, simple=True, separator=".").split(".")
        own = names[-2 if names[-1] == "value" else -1].removeprefix("second_").removesuffix("_hz")
        if "values" not in names:
            return step
        is_delay = any(name in _DELAYS for name in names) and own not in ("rate", "phase")
        return step * (_DELAY_STEP_SCALE if is_delay else _STEP_SCALES.get(own, 1.0))

    return optax.stateless(lambda steps, _: jax.tree.map_with_path(scaled, steps))


def _build(layer: Layer, values: dict[str, Array], base: Pedal) -> Pedal:
    """The pedal that the layer's `values` make of the model that it came from."""
    xp, fs = namespace(values), base.sample_rate
    stamp = layer.model.stamp.found_in(base.post)
    values = values | {
        name: xp.clip(values[name], np.array(low), np.array(high))
        for name, low, high in layer.bounds
    }
    fitter = registry.fitter_class(base.CORE)
    names = [field.name for field in dataclasses.fields(fitter) if field.name in values]
    if issubclass(fitter, ManyControlsFit):
        bare = fitter.trained(base, values)
    else:
        bare = fitter(**dict(layer.form), **{name: values[name] for name in names}).bare_pedal(fs)
    own = {f.name for f in dataclasses.fields(base)} - {f.name for f in dataclasses.fields(Pedal)}
    net = NetworkParams._make(values[name] for name in NetworkParams._fields).network()
    model = dataclasses.replace(
        base,
        **{name: getattr(bare, name) for name in own},
        **network.to_fields(net, fs, base.kernel(fs).is_linear),
    )
    feedback = xp.clip(model.feedback * model.core_peak(), -limits.FEEDBACK, limits.FEEDBACK)
    model = dataclasses.replace(model, feedback=feedback)
    if not base.HAS_FEEDBACK:
        model = dataclasses.replace(model, loop=base.loop, feedback=0.0, loop_delay_samples=0.0)

    def moved(table: Array, shape: Array) -> Array:
        basis = waves.Wave(0.5, None).basis(np.arange(len(table)) / len(table))
        return table + stamp.sweep_scale * (basis[:, : len(shape)] @ shape)

    if "shape" in values:
        sweep = model.control_at(moved(base.position_of(base.sweep), values["shape"]))
        model = model.with_sweep(xp.clip(sweep, *base.sweep_range))
    if base.has_lfo:
        rate_hz = xp.exp(RATE_SCALE * values["rate"])
        model = dataclasses.replace(model, rate_hz=rate_hz, phase=values["phase"])
    if second := base.second_lfo:
        second = second._replace(
            rate_hz=xp.exp(RATE_SCALE * values["second_rate"]),
            phase=values["second_phase"],
            offsets=moved(second.offsets, values["second_shape"]),
        )
    if envelope := base.envelope:
        attack, release = xp.exp(values["timing"])
        curve = envelope.curve + stamp.sweep_scale * values["curve"]
        envelope = envelope._replace(attack_seconds=attack, release_seconds=release, curve=curve)
    # A traced state cannot be refused, but it must not pass for another pedal's.
    gain = xp.where(layer.model.stamp.admits(stamp), model.gain, np.nan)
    return dataclasses.replace(model, gain=gain, second_lfo=second, envelope=envelope)


def _checked_audio(x: Any) -> jax.Array:
    x = x if isinstance(x, jax.Array) else as_numpy(x)
    if x.dtype.kind not in "iufV":  # The last is bfloat16's.
        raise PhaserError(f"x is not audio (it has type {x.dtype}). Pass real numbers.")
    if x.ndim not in (1, 2):
        raise PhaserError(f"x has shape {x.shape}. Pass (batch, samples), or vmap over more.")
    check_time_is_last(x.shape)
    return from_pcm(jnp.asarray(x)).astype(jnp.float32)


def check_time_is_last(shape: tuple[int, ...]) -> None:
    if len(shape) == 2 and 0 < shape[1] <= limits.CHANNELS and shape[0] > _TRANSPOSED * shape[1]:
        raise PhaserError(
            f"x has shape {shape}, which looks like (samples, channels). A layer takes "
            "(batch, samples), so pass x.T."
        )


def _over_time(name: str, values: Array, x: jax.Array) -> jax.Array:
    """A value for each sample of each example."""
    if np.shape(values) not in (x.shape, x.shape[-1:], ()):
        raise PhaserError(
            f"{name} has shape {np.shape(values)}, and x has {x.shape}. Pass one value, or one "
            "for each sample; a knob may also have one for each example."
        )
    return jnp.broadcast_to(jnp.asarray(values, jnp.float32), x.shape)


def _leaving_sharding_to_xla(function: Callable[..., Any], x: jax.Array) -> Callable[..., Any]:
    """On a mesh with explicit axes, JAX would want a sharding spelled out for every reshape."""
    if not jax.sharding.get_abstract_mesh().explicit_axes:
        return function
    by_batch = jax.sharding.PartitionSpec(jax.typeof(x).sharding.spec[0])
    return jax.sharding.auto_axes(function, out_sharding=by_batch)


def _modulation_parameters(model: Pedal) -> dict[str, Parameter]:
    def of_lfo(prefix: str, rate_hz: float, phase: float) -> dict[str, Parameter]:
        span = np.log([max(rate_hz, 1e-6), 1e-6, model.knob_range("rate_hz")[1]]) / RATE_SCALE
        shape = Parameter(np.zeros(len(waves.ORDERS)), -5, 5)
        return {
            f"{prefix}rate": Parameter(*span),
            f"{prefix}phase": Parameter(phase % 1),
            f"{prefix}shape": shape,
        }

    parameters = {"shape": Parameter(np.zeros(1), -5, 5)}
    if model.has_lfo:
        parameters = of_lfo("", model.rate_hz, model.phase)
    if second := model.second_lfo:
        parameters |= of_lfo("second_", second.rate_hz, second.phase)
    if envelope := model.envelope:
        seconds = np.maximum([envelope.attack_seconds, envelope.release_seconds], 1e-6)
        parameters["timing"] = Parameter(np.log(seconds), np.log(1e-6), np.log(2.0))
        parameters["curve"] = Parameter(np.zeros(len(envelope.curve)), -5, 5)
    return parameters


def _bounds(parameter: Parameter) -> tuple:
    """Finite, hashable, and wide enough to hold the value that the model came with."""
    low = np.minimum(np.maximum(parameter.low, -_LARGEST), parameter.value)
    high = np.maximum(np.minimum(parameter.high, _LARGEST), parameter.value)
    return tuple(tuple(x.tolist()) if np.ndim(x) else float(x) for x in (low, high))
