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
from phaserjax.engines import forks, frames, patch, recurrence, stream, traced
from phaserjax.engines.framing import LEAD, Framing
from phaserjax.engines.graphs import whole_signal
from phaserjax.engines.streaming import moving
from phaserjax.engines.tracing.curves import Curves
from phaserjax.errors import PhaserError, PhaserWarning, check_choice, check_integer, check_number
from phaserjax.model import pedal, stability
from phaserjax.model.controls import field_laws, knobs
from phaserjax.model.graph import checking, node
from phaserjax.model.graph.block import Block
from phaserjax.model.graph.signal_sources import Curve
from phaserjax.model.pedal import Pedal, check_model

_PIECE_SAMPLES = 2**17
_LOUDER, _HEARD_SECONDS = 1.5, 60


@with_usual_promotion
def render(
    model: Pedal | Block,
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
        model: A pedal, or a graph of blocks. Each LFO is at its `phase` on the first sample.
        x: (samples,) or (samples, channels). Channels first is recognised too, for one channel
            or more than 64 samples.
        sample_rate: Of `x`; by default the model's.
        engine: "samples" or "frames". By default "frames" if the model is from the paper recipe
            or a window is given.
        window_seconds: The frames engine's window; by default the model's.
        control: Your own sweep, in place of the model's modulation: one value for each sample, or
            one for all, in the core's units. Those are Hz for a phaser or a wah, milliseconds for
            a delay, and a factor for a tremolo. It has gradients too.
        pots: A captured pedal's own pots, by name: see `Pedal.with_pots`. Each may be a curve too.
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
    if isinstance(model, Block):
        pedal.refuse_controls({"control": control, "pots": pots or None} | settings)
        return _render_graph(
            model, checked_input(x), choose(model, sample_rate, engine, window_seconds)[0]
        )
    check_model(model)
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
        _warn_if_beyond_envelope(model, columns, sample_rate)
    arguments = columns, channels, sample_rate, framing, control, curves
    if not len(columns):
        y = np.zeros((0, channels), np.float32)
    elif model.board:
        y = _render_board(model, columns, sample_rate, control, curves)
    elif is_traced(model, x, control, curves):
        y = _render_traced(model, *arguments)
    elif not (framing or recurrence.has_cpu()):
        y = _render_at_once(model, *arguments)
    else:
        y = _render_on_host(model, *arguments)
    return shaped_as(x, y)


def _warn_if_beyond_envelope(model: Pedal, columns: np.ndarray, sample_rate: int) -> None:
    """A fit's envelope is known only up to the loudest playing that it heard."""
    envelope = model.envelope
    if not (envelope and columns.size) or np.abs(columns).max() < _LOUDER * envelope.full_level:
        return
    as_captured = envelope._replace(sensitivity=min(envelope.sensitivity, 1.0))
    place = patch.follow(as_captured, columns[: _HEARD_SECONDS * sample_rate, 0], sample_rate)[1]
    if (level := float(place.max()) ** 2) > _LOUDER:
        warnings.warn(
            f"This playing is {20 * np.log10(level):.0f} dB louder than any that the envelope was "
            "fitted to, and its sweep stops there. Lower sensitivity, or fit louder playing.",
            PhaserWarning,
            stacklevel=4,
        )


def _render_board(
    model: Pedal, columns: Array, sample_rate: int, control: Array | None, curves: dict[str, Array]
) -> Array:
    """Each part on its own engine. `control` is the first pedal's."""
    assert model.board
    board, x = model.board, columns.T  # Channels first, so that a curve multiplies each.
    if field_laws.are_used(model.pots) and (
        pots := curves.keys() & set(model.pots.knobs if model.pots else ())
    ):
        raise PhaserError(f"A board's {min(pots)} takes one number here. To move it, use a stream.")
    shares = board.by_part({name: curves[name] for name in curves if name in board.knobs})
    shares[0] |= {name: curves[name] for name in curves if name not in (*board.knobs, "level_db")}
    shares[0] |= {} if control is None else {"control": control}
    for part, amount, own in zip(model.parts().values(), board.amounts, shares):
        amount = own.pop("", amount)
        if isinstance(part, Block):
            seconds = (len(columns) - 1) / sample_rate
            moved = {k: Curve(v, seconds) if seconds else v[0] for k, v in own.items()}
            part, own = node.with_fields(part, **moved), {}
        y = _render_channels(part, x, sample_rate, own)
        x = x + amount * (y - x)
    return (x * board.gain * 10 ** (curves.get("level_db", 0.0) / 20)).T.astype(np.float32)


def _render_channels(model: Any, x: Array, sample_rate: int, settings: dict[str, Array]) -> Array:
    """From (channels, samples) to the same, whatever the shape would look like to `render`."""
    sides = [
        render(
            model.for_channel(c) if isinstance(model, Pedal) else model,
            x[c % len(x)],
            sample_rate,
            engine="samples",
            **settings,
        )
        for c in range(output_channels(model, len(x)))
    ]
    return namespace(sides).stack([side if side.ndim == 1 else side[:, 0] for side in sides])


def _render_graph(graph: Block, x: Array, sample_rate: int) -> Array:
    columns = as_columns(x)
    channels = output_channels(graph, columns.shape[1])
    if len(columns) and (is_traced(graph, x) or not recurrence.has_cpu()):
        checking.check(graph, sample_rate)
        y: Array = jnp.stack(
            [whole_signal.run(graph, own, sample_rate) for own in columns.T], axis=1
        )
    elif is_traced(graph):
        y = np.zeros((0, channels), np.float32)
    else:
        y = stream.advance(stream.stream_init(graph, sample_rate, channels), columns)[1]
    return shaped_as(x, y)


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
    model: Pedal | Block, sample_rate: int | None, engine: str | None, window_seconds: float | None
) -> tuple[int, Framing | None]:
    """The sample rate, and the frames engine's framing or else None for the samples engine."""
    sample_rate = pedal.checked_rate(model, sample_rate)
    if isinstance(model, Block):
        if engine not in (None, "samples") or window_seconds is not None:
            raise PhaserError("A graph plays on the samples engine. Drop the engine and window.")
        return sample_rate, None
    if engine is None:
        engine = "samples" if model.recipe == "auto" and window_seconds is None else "frames"
    if check_choice("engine", engine, ENGINES) == "samples":
        if window_seconds is not None:
            raise PhaserError(
                "The samples engine has no window. Drop window_seconds or the engine."
            )
        return sample_rate, None
    if engine not in model.engines:
        raise PhaserError(
            f"The {engine} engine cannot play this {model.effect}. "
            f"Its engines, which have no window: {', '.join(model.engines)}."
        )
    if not model.kernel(sample_rate).is_linear:
        message = "The frames engine is linear, so it leaves out how this model's stages bend."
        warnings.warn(f"{message} The samples engine plays that.", PhaserWarning, stacklevel=3)
    window_seconds = model.window_seconds if window_seconds is None else window_seconds
    window_seconds = check_number("window_seconds", window_seconds, *limits.STORED_WINDOW_SECONDS)
    return sample_rate, Framing.of(window_seconds, sample_rate, model.dft_factor)


def output_channels(model: Pedal | Block, channels: int) -> int:
    channels = check_integer("The number of channels", channels, 1, limits.CHANNELS)
    return 2 if channels == 1 and isinstance(model, Pedal) and model.is_stereo else channels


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
    state = stream.stream_init(model, sample_rate, channels)
    for block in blocks:
        state, output = stream.advance(state, block)
        yield output


def checked_knob(model: Pedal, name: str, values: Any) -> Array:
    """An array of settings of one of the model's knobs."""
    model.check_knob(name)
    if name == "stereo_phase":
        raise PhaserError("stereo_phase sets the output's shape, so pass it a plain number.")
    return knobs.checked_array(name, values, model.knob_range(name))


def _render_on_host(
    model: Pedal,
    columns: np.ndarray,
    channels: int,
    sample_rate: int,
    framing: Framing | None,
    control: Array | None,
    curves: dict[str, Array],
) -> np.ndarray:
    """Beside its input and its output, it needs the same memory for any length."""
    columns = np.broadcast_to(columns, (len(columns), channels))
    if not (framing or curves or control is not None):
        return stream.advance(stream.stream_init(model, sample_rate, channels), columns)[1]
    y, size = np.empty(columns.shape, np.float32), _PIECE_SAMPLES
    spans = [slice(start, start + size) for start in range(0, len(y), size)]
    if framing:
        done = 0
        for block in render_blocks(
            model, (columns[s] for s in spans), channels, sample_rate, framing
        ):
            y[done : done + len(block)], done = block, done + len(block)
    elif curves:
        model = stability.playable(model)
        for channel in range(channels):
            own = Curves(model, curves, channel=channel % 2 * model.is_stereo)
            moving.play(own, columns[:, channel], sample_rate, control, y[:, channel])
    elif control is not None:
        state = stream.stream_init(model, sample_rate, channels)
        for span in spans:
            position = state.patch.model.position_of(np.asarray(control[span], float))
            state, y[span] = stream.advance(state, columns[span], position=position)
    return y


@recurrence.off_mesh
def _render_at_once(model: Pedal, *arguments: Any) -> np.ndarray:
    """The traced engine on plain values, for where JAX has no CPU to loop on."""
    return np.array(_render_traced(stability.playable(model), *arguments))


def _render_traced(
    model: Pedal,
    columns: Array,
    channels: int,
    sample_rate: int,
    framing: Framing | None,
    control: Array | None,
    curves: dict[str, Array],
) -> Array:
    outputs = []
    for channel in range(channels):
        side, x = model.for_channel(channel), columns[:, channel % columns.shape[1]]
        if framing:
            outputs.append(frames.run(side, x, side.phase % 1, framing))
        else:
            own = Curves(model, curves, channel=channel % 2 * model.is_stereo) if curves else None
            outputs.append(traced.run(side, x, sample_rate, control, own))
    return jnp.stack(outputs, axis=1)


def _frames_blocks(
    model: Pedal, blocks: Iterable[np.ndarray], channels: int, framing: Framing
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
        sides = [model.for_channel(channel) for channel in range(channels)]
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
