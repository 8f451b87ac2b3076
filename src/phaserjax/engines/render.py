"""Plays audio through a model, on either engine."""

import warnings
from collections.abc import Iterable, Iterator, Mapping
from typing import Any

import jax.numpy as jnp
import numpy as np

from phaserjax import limits
from phaserjax.arrays import (
    Array,
    as_audio,
    from_pcm,
    is_traced,
    namespace,
    needs_gradient,
    on_host,
    with_usual_promotion,
)
from phaserjax.config import ENGINES
from phaserjax.engines import forks, frames, recurrence
from phaserjax.engines.framing import LEAD, Framing
from phaserjax.engines.host import looping, moving, playing
from phaserjax.engines.host.patches import Patch
from phaserjax.engines.host.playing import StreamState
from phaserjax.engines.traced import whole_signal
from phaserjax.errors import PhaserError, PhaserWarning, check_choice, check_integer, check_number
from phaserjax.model import checking
from phaserjax.model.controls import knobs
from phaserjax.model.graph import panel
from phaserjax.model.graph.block import Block, checked_rate

_PIECE_SAMPLES = 2**17
_LOUDER, _HEARD_SECONDS = 1.5, 60


@with_usual_promotion
def render(
    model: Block,
    x: Any,
    sample_rate: int | None = None,
    *,
    engine: str | None = None,
    window_seconds: float | None = None,
    control: Any = None,
    pots: Mapping[str, Any] | None = None,
    **settings: Any,
) -> Array:
    """Plays `x` through the model. Works under `jit`, `vmap` and `grad`, in the model and in `x`.

    Args:
        model: A pedal, a board or a graph. Each LFO is at its `phase` on the first sample.
        x: (samples,) or (samples, channels). Channels first is recognised too, for one channel
            or more than 64 samples.
        sample_rate: Of `x`; by default the model's.
        engine: "samples" or "frames". By default "frames" if the model is from the paper recipe
            or a window is given.
        window_seconds: The frames engine's window; by default the model's.
        control: Your own sweep, in place of the model's modulation: one value for each sample, or
            one for all, in the core's units. Those are Hz for a phaser or a wah, milliseconds for
            a delay, and a factor for a tremolo. It has gradients too.
        pots: A captured pedal's own pots, by name: see `with_pots`. Each may be a curve too.
        settings: Any of the model's knobs, as one number or as a curve with a value for each
            sample. A curve of the rate goes on from the LFO's present phase.

    Returns:
        float32 audio of the shape of `x`, except that a stereo model turns mono to stereo.

    Examples:
        >>> model = phaserjax.load("small-stone")
        >>> wet = phaserjax.render(model, np.ones(4_410), feedback=np.linspace(0, 0.7, 4_410))
        >>> wet.shape, wet.dtype.name
        ((4410,), 'float32')
    """
    forks.check()
    if any(map(needs_gradient, (x, control, *settings.values()))):
        warnings.warn(
            "render gives NumPy audio, so this tensor's gradient stops here. To train through a "
            "pedal, use phaserjax.torch.Module; if not, pass tensor.detach().",
            PhaserWarning,
            stacklevel=3,
        )
    checked_rate(model, sample_rate)
    settings = model.pot_knobs(pots) | settings
    curves = {name: value for name, value in settings.items() if not knobs.is_single(value)}
    model = model.with_knobs(**{k: value for k, value in settings.items() if k not in curves})
    is_moved = control is not None or bool(curves)
    if is_moved and engine is None and window_seconds is None:
        engine = "samples"
    sample_rate, framing = choose(model, sample_rate, engine, window_seconds)
    x = checked_input(x)
    columns = as_columns(x)
    channels = output_channels(model, columns.shape[1])
    if is_moved and framing:
        raise PhaserError(
            "A control signal or a curve needs the samples engine. Drop the engine and window."
        )
    if control is not None:
        control = model.checked_control(control)
        knobs.check_length("control", control, len(columns))
        control = namespace(control).broadcast_to(control, (len(columns),))
    curves = {name: checked_knob(model, name, values) for name, values in curves.items()}
    for name, values in curves.items():
        knobs.check_length(name, values, len(columns))
    if control is None and not is_traced(model, x):
        _warn_if_beyond_envelope(model.lead, columns, sample_rate)
    arguments = columns, channels, sample_rate, framing, control, curves
    if is_traced(model, x, control, curves) or framing:
        checking.check(model, sample_rate)
    else:
        model = checking.playable(model, sample_rate)
    if not len(columns):
        y = np.zeros((0, channels), np.float32)
    elif is_traced(model, x, control, curves):
        y = _render_traced(model, *arguments)
    elif not (framing or recurrence.has_cpu()):
        y = _render_at_once(model, *arguments)
    else:
        y = _render_on_host(model, *arguments)
    return shaped_as(x, y)


def _warn_if_beyond_envelope(pedal: Any, columns: np.ndarray, sample_rate: int) -> None:
    """A fit's envelope is known only up to the loudest playing that it heard."""
    envelope = pedal and pedal.envelope
    if not (envelope and columns.size) or np.abs(columns).max() < _LOUDER * envelope.full_level:
        return
    as_captured = envelope._replace(sensitivity=min(envelope.sensitivity, 1.0))
    place = looping.places_on(as_captured, columns[: _HEARD_SECONDS * sample_rate, 0], sample_rate)
    if (level := float(place.max()) ** 2) > _LOUDER:
        warnings.warn(
            f"This playing is {20 * np.log10(level):.0f} dB louder than any that the envelope was "
            "fitted to, and its sweep stops there. Lower sensitivity, or fit louder playing.",
            PhaserWarning,
            stacklevel=4,
        )


def checked_input(x: Any) -> Array:
    if is_traced(x):
        x = jnp.asarray(from_pcm(jnp.asarray(x)), jnp.float32)
    else:
        x = as_audio(x, "The input")
    if x.ndim not in (1, 2):
        raise PhaserError(f"The input has shape {x.shape}; use (samples,) or (samples, channels).")
    return x


def shaped_as(x: Array, y: Array) -> Array:
    """An output of (samples, channels), laid out as its input was."""
    return y[:, 0] if x.ndim == 1 and y.shape[1] == 1 else y.T if _is_channels_first(x) else y


def as_columns(x: Array) -> Array:
    """Audio as `render` takes it, as (samples, channels)."""
    return x[:, None] if x.ndim == 1 else x.T if _is_channels_first(x) else x


def _is_channels_first(x: Array) -> bool:
    return x.ndim == 2 and (len(x) == 1 or 0 < len(x) <= limits.CHANNELS < x.shape[1])


def choose(
    model: Block, sample_rate: int | None, engine: str | None, window_seconds: float | None
) -> tuple[int, Framing | None]:
    """The sample rate, and the frames engine's framing or else None for the samples engine."""
    sample_rate = checked_rate(model, sample_rate)
    if engine is None:
        engine = model.engines[0] if window_seconds is None else "frames"
    if check_choice("engine", engine, ENGINES) == "samples":
        if window_seconds is not None:
            raise PhaserError(
                "The samples engine has no window. Drop window_seconds or the engine."
            )
        return sample_rate, None
    if engine not in model.engines:
        raise PhaserError(
            f"The {engine} engine cannot play this {model.kind}, which plays on the samples "
            "engine. Drop the engine and window."
        )
    pedal = model.lead
    if not pedal.kernel(sample_rate).is_linear:
        message = "The frames engine is linear, so it leaves out how this model's stages bend."
        warnings.warn(f"{message} The samples engine plays that.", PhaserWarning, stacklevel=3)
    window_seconds = pedal.window_seconds if window_seconds is None else window_seconds
    window_seconds = check_number("window_seconds", window_seconds, *limits.STORED_WINDOW_SECONDS)
    return sample_rate, Framing.of(window_seconds, sample_rate, pedal.dft_factor)


def output_channels(model: Block, channels: int) -> int:
    channels = check_integer("The number of channels", channels, 1, limits.CHANNELS)
    return 2 if channels == 1 and model.is_stereo else channels


def render_blocks(
    model: Any,
    blocks: Iterable[np.ndarray],
    channels: int,
    sample_rate: int,
    framing: Framing | None,
) -> Iterator[np.ndarray]:
    """Renders (samples, channels) blocks in constant memory; the output's blocks may differ."""
    blocks = (np.broadcast_to(block, (len(block), channels)) for block in blocks)
    if framing:
        yield from _frames_blocks(on_host(model), blocks, channels, framing)
        return
    patch = Patch.of(model, checking.playable(model, sample_rate), sample_rate, is_pruned=True)
    state = StreamState.at_rest(patch, channels)
    for block in blocks:
        state, output = playing.advance(state, block)
        yield output


def checked_knob(model: Block, name: str, values: Any) -> Array:
    """An array of settings of one of the model's knobs."""
    if panel.entry(model, name).own == "stereo_phase":
        raise PhaserError(f"{name} sets the output's shape, so pass it a plain number.")
    return knobs.checked_array(name, values, model.knob_range(name))


def _render_on_host(
    model: Block,
    columns: np.ndarray,
    channels: int,
    sample_rate: int,
    framing: Framing | None,
    control: Array | None,
    curves: dict[str, Array],
) -> np.ndarray:
    """Beside its input and its output, it needs the same memory for any length."""
    columns = np.broadcast_to(columns, (len(columns), channels))
    if not (framing or curves):
        is_pruned, has_foot = len(columns) >= playing.LONG_BLOCK, control is not None
        patch = Patch.of(model, model, sample_rate, has_foot=has_foot, is_pruned=is_pruned)
        return playing.advance(StreamState.at_rest(patch, channels), columns, control)[1]
    y, done = np.empty(columns.shape, np.float32), 0
    if framing:
        parts = (columns[i : i + _PIECE_SAMPLES] for i in range(0, len(y), _PIECE_SAMPLES))
        for block in render_blocks(model, parts, channels, sample_rate, framing):
            y[done : done + len(block)], done = block, done + len(block)
        return y
    for channel in range(channels):
        x, other, side = _channel(model, columns, channel)
        inputs = {"x": x, "other": other} | ({} if control is None else {"control": control})
        moving.play(model, sample_rate, side, inputs, curves, y[:, channel])
    return y


@recurrence.off_mesh
def _render_at_once(*arguments: Any) -> np.ndarray:
    """The traced engine on plain values, for where JAX has no CPU to loop on."""
    return np.array(_render_traced(*arguments))


def _render_traced(
    model: Block,
    columns: Array,
    channels: int,
    sample_rate: int,
    framing: Framing | None,
    control: Array | None,
    curves: dict[str, Array],
) -> Array:
    outputs = []
    for channel in range(channels):
        x, other, side = _channel(model, columns, channel)
        if framing:
            pedal = model.lead.at_side(side)
            outputs.append(frames.run(pedal, x, pedal.phase % 1, framing))
        else:
            outputs.append(whole_signal.run(model, x, sample_rate, side, other, control, curves))
    return jnp.stack(outputs, axis=1)


def _channel(model: Block, columns: Array, channel: int) -> tuple[Array, Array, int]:
    """Returns a channel's input, that of the other of its pair, and its side. A mono input goes to
    both."""
    x, other = (columns[:, min(own, columns.shape[1] - 1)] for own in (channel, channel ^ 1))
    return x, other, channel % 2 * model.is_stereo


def _frames_blocks(
    model: Any, blocks: Iterable[np.ndarray], channels: int, framing: Framing
) -> Iterator[np.ndarray]:
    """Runs pieces of one size, each with the three hops on either side that its frames reach."""
    margin = LEAD * framing.hop
    size = max(_PIECE_SAMPLES // framing.hop, 4 * LEAD) * framing.hop
    waiting, position = np.zeros((margin, channels), np.float32), -margin

    @recurrence.off_mesh
    def piece() -> np.ndarray:
        x = waiting[: size + 2 * margin]
        x = np.pad(x, ((0, size + 2 * margin - len(x)), (0, 0)))
        turned = model.rate_hz * position / framing.sample_rate % 1
        sides = [model.at_side(channel % 2) for channel in range(channels)]
        outputs = [
            frames.run(s, x[:, c], turned + s.phase % 1, framing) for c, s in enumerate(sides)
        ]
        return np.stack(outputs, axis=1)[margin : min(margin + size, len(waiting))]

    for block in blocks:
        waiting = np.concatenate([waiting, block])
        while len(waiting) >= size + 2 * margin:
            yield piece()
            waiting, position = waiting[size:], position + size
    while len(waiting) > margin:
        yield piece()
        waiting, position = waiting[size:], position + size
