"""The samples engine, block by block, with explicit state."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from phaserjax import limits
from phaserjax.arrays import as_audio
from phaserjax.engines import lanes, recurrence, samples
from phaserjax.errors import PhaserError, check_integer
from phaserjax.model import phaser, stability
from phaserjax.model.phaser import Phaser

# Blocks of any size run as pieces of these two, so that no new size is ever compiled.
_SHORT, _LONG = 128, 16_384
LONG_BLOCK = 2 * lanes.SIZE  # From here on, the lanes repay their compilation.
_GLIDE_SECONDS = 0.01
_RAMP = np.arange(_LONG)


class _Voice(NamedTuple):
    """A model, made ready for one sample rate."""

    source: Phaser
    model: Phaser
    constants: tuple[jax.Array, jax.Array, jax.Array]
    levels: tuple[float, float, float]


class StreamState(NamedTuple):
    """All that a stream remembers between blocks. Treat it as opaque; it is never mutated."""

    sample_rate: int
    voice: _Voice
    memory: np.ndarray  # (channels, states).
    cycles: float  # How far the LFO has turned, wrapped, in float64.
    glide: np.ndarray  # (channels, 4): what is left of the jumps that knobs made.


def stream_init(model: Phaser, sample_rate: int | None = None, channels: int = 1) -> StreamState:
    """The state of a stream at rest, at the model's own sample rate unless another is given."""
    phaser.check_model(model)
    sample_rate = model.sample_rate if sample_rate is None else sample_rate
    sample_rate = check_integer("sample_rate", sample_rate, *limits.SAMPLE_RATE_HZ)
    channels = check_integer("channels", channels, 1, limits.CHANNELS)
    memory = np.tile(samples.at_rest(model.stages), (channels, 1))
    return StreamState(
        sample_rate, _voice(model, sample_rate), memory, 0.0, np.zeros((channels, 4))
    )


def stream(model: Phaser, state: StreamState, block: Any) -> tuple[StreamState, np.ndarray]:
    """Processes a block of any length, (samples,) or (samples, channels), with no latency.

    Pass a model with other knob settings at any block: the sound glides there in about 10 ms, and
    a new rate goes on from the LFO's present phase.
    """
    if not isinstance(state, StreamState):
        raise PhaserError("Call stream(model, state, block), with the state from stream_init.")
    given, block = block, as_audio(block, "The block")
    if np.asarray(given).dtype == np.int64 and block.any():
        raise PhaserError(
            "One block cannot tell these integers' scale. Pass floats, int16 or int32."
        )
    columns = block[:, None] if block.ndim == 1 else block
    if columns.shape[1] != len(state.memory):
        raise PhaserError(
            f"The block has shape {block.shape}, but the stream has {len(state.memory)} "
            "channel(s). Pass (samples, channels), and the same count to stream_init."
        )
    if model is not state.voice.source:
        state = _retuned(state, model)
    state, output = advance(state, columns)
    return state, output.reshape(block.shape)


def advance(
    state: StreamState, block: np.ndarray, wander: np.ndarray | None = None
) -> tuple[StreamState, np.ndarray]:
    """Runs checked audio. `wander` is added to each sample's LFO phase, in cycles."""
    fs, voice, memory, cycles, glide = state
    memory, output = memory.copy(), np.empty(block.shape, np.float32)
    increment, start = voice.model.rate_hz / fs, 0
    is_still = wander is None and np.abs(glide).max() < 1e-9
    use_lanes = len(block) >= LONG_BLOCK and is_still and recurrence.on_cpu()
    while use_lanes and len(block) - start >= lanes.SIZE:
        span = slice(start, start + lanes.SIZE)
        for channel in range(len(memory)):
            phase = cycles + channel_phase(voice.model, channel)
            output[span, channel], memory[channel] = lanes.run(
                voice.constants, memory[channel], block[span, channel], phase, increment, fs
            )
        cycles, start = (cycles + increment * lanes.SIZE) % 1, start + lanes.SIZE
    while start < len(block):
        size = _LONG if len(block) - start > _LONG // 8 else _SHORT
        count = min(size, len(block) - start)
        span = slice(start, start + count)
        turned = cycles + increment * _RAMP[:count] + (0 if wander is None else wander[span])
        for channel in range(len(memory)):
            signals = np.zeros((2, size), np.float32)
            signals[0, :count] = block[span, channel]
            signals[1, :count] = turned + channel_phase(voice.model, channel)
            carried = np.concatenate([[count], glide[channel], memory[channel]], dtype=np.float32)
            result = np.asarray(_piece(*voice.constants, carried, signals, fs))
            output[span, channel], memory[channel] = result[:count], result[size:]
        cycles = (cycles + increment * count) % 1
        glide = glide * np.exp(-count / (_GLIDE_SECONDS * fs))
        start += count
    if not np.isfinite(memory).all():
        raise PhaserError("The output overflowed. Lower the input's level or the feedback.")
    return StreamState(fs, voice, memory, cycles, glide), output


def channel_phase(model: Phaser, channel: int) -> Any:
    """The LFO phase at a channel's first sample, in cycles."""
    return model.phase % 1 + channel % 2 * model.stereo_phase


def _voice(source: Phaser, sample_rate: int) -> _Voice:
    model = stability.playable(source)
    circuit = samples.circuit(phaser.network_of(model), model.sample_rate, sample_rate)
    # A call costs microseconds for each argument, so the scalars travel as one array.
    scalars = [model.sample_rate, *circuit.vector()]
    arrays = tuple(
        np.asarray(x, np.float32) for x in (scalars, np.log(model.sweep_hz), model.stage_ratios)
    )
    return _Voice(source, model, jax.device_put(arrays), circuit[4:7])


def _retuned(state: StreamState, model: Phaser) -> StreamState:
    phaser.check_model(model)
    if model.stages != state.voice.model.stages:
        raise PhaserError("This model has another number of stages. Start a new stream for it.")

    def controls(voice: _Voice) -> np.ndarray:
        phases = [channel_phase(voice.model, channel) for channel in range(len(state.memory))]
        sweep = np.log(voice.model.break_hz(state.cycles + np.array(phases)))
        return np.array([[position, *voice.levels] for position in sweep])

    voice = _voice(model, state.sample_rate)
    return state._replace(voice=voice, glide=state.glide + controls(state.voice) - controls(voice))


@jax.jit(static_argnames="sample_rate")
def _piece(
    scalars: jax.Array,
    log_hz: jax.Array,
    ratios: jax.Array,
    carried: jax.Array,
    signals: jax.Array,
    sample_rate: int,
) -> jax.Array:
    """One channel's output, followed by its state after the first `count` samples."""
    native_rate, circuit = scalars[0], samples.Circuit.of(scalars[1:])
    count, glide, memory = carried[0], carried[1:5], carried[5:]
    x, cycles = signals
    index = jnp.arange(len(x))
    left = jnp.exp(-index / (_GLIDE_SECONDS * sample_rate))
    break_hz = phaser.sweep_at(log_hz, cycles) * jnp.exp(glide[0] * left)
    coefficients = samples.stage_coefficients(break_hz[:, None] * ratios, native_rate, sample_rate)

    inputs = index < count, left, x, coefficients
    state, y = recurrence.run(
        _gliding_step, (circuit, tuple(glide[1:])), samples.State.of(memory), inputs
    )
    return jnp.concatenate([y, state.vector()])


def _gliding_step(
    fixed: tuple, state: samples.State, inputs: tuple
) -> tuple[samples.State, jax.Array]:
    (circuit, (dry, level, feedback)), (active, left, *signal) = fixed, inputs
    gliding = circuit._replace(
        dry=circuit.dry + dry * left,
        level=circuit.level + level * left,
        feedback=circuit.feedback + feedback * left,
    )
    after, y = samples.step(gliding, state, tuple(signal))
    return jax.tree.map(lambda new, old: jnp.where(active, new, old), after, state), y
