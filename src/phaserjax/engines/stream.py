"""The samples engine, block by block, with explicit state."""

import math
from typing import Any, NamedTuple

import numpy as np

from phaserjax import limits
from phaserjax.arrays import as_audio, as_numpy, is_finite
from phaserjax.engines import long_blocks, recurrence
from phaserjax.engines import patch as patches
from phaserjax.engines.patch import GLIDE_SECONDS, LEVELS, Patch
from phaserjax.errors import PhaserError, check_integer
from phaserjax.model import pedal
from phaserjax.model.modulation import Follower
from phaserjax.model.pedal import Pedal

# Blocks of any size run as pieces of these two, so that no new size is ever compiled.
_SHORT, _LONG = 128, 16_384
_MOST_SHORT_PIECES = 16  # More of them would take longer than one long piece.
LONG_BLOCK = 2**20  # From here on, the lanes repay their compilation.
_SETTLED_GLIDE = 1e-9


class StreamState(NamedTuple):
    """All that a stream remembers between blocks. Treat it as opaque; it is never mutated."""

    sample_rate: int
    patch: Patch
    memory: np.ndarray  # (channels, states).
    cycles: tuple[float, ...]  # How far each LFO has turned, wrapped.
    glide: np.ndarray  # (channels, controls + LEVELS): what is left of the jumps that knobs made.


def stream_init(model: Pedal, sample_rate: int | None = None, channels: int = 1) -> StreamState:
    """The state of a stream at rest, at the model's own sample rate unless another is given."""
    pedal.check_model(model)
    sample_rate = model.sample_rate if sample_rate is None else sample_rate
    sample_rate = check_integer("sample_rate", sample_rate, *limits.SAMPLE_RATE_HZ)
    channels = check_integer("channels", channels, 1, limits.CHANNELS)
    patch = Patch.of(model, sample_rate)
    memory = np.tile(patches.at_rest(patch.layout), (channels, 1))
    cycles = (0.0,) * len(patch.increments)
    glide = np.zeros((channels, patch.layout.controls + LEVELS))
    return StreamState(sample_rate, patch, memory, cycles, glide)


def stream(model: Pedal, state: StreamState, block: Any) -> tuple[StreamState, np.ndarray]:
    """Processes a block of any length with no latency, and returns one of the same shape.

    That is (samples,), (samples, channels) or (channels, samples); a square block is taken as the
    second. Pass a model with other knob settings at any block: the sound glides there in about
    10 ms, and a new rate goes on from the LFO's present phase.
    """
    if not isinstance(state, StreamState):
        raise PhaserError("Call stream(model, state, block), with the state from stream_init.")
    given = as_numpy(block)
    block, channels = as_audio(given, "The block"), len(state.memory)
    if given.dtype == np.int64 and block.any():
        raise PhaserError(
            "One block cannot tell these integers' scale. Pass floats, int16 or int32."
        )
    channels_first = block.ndim == 2 and block.shape[1] != channels
    columns = block[:, None] if block.ndim == 1 else block.T if channels_first else block
    if columns.shape[1] != channels:
        raise PhaserError(
            f"The block has shape {block.shape}, but the stream has {channels} "
            "channel(s). Pass (samples, channels), and the same count to stream_init."
        )
    if model is not state.patch.source:
        state = _retune(state, model)
    state, output = advance(state, columns)
    return state, output.T if channels_first else output.reshape(block.shape)


@recurrence.off_mesh
def advance(
    state: StreamState,
    block: np.ndarray,
    wander: np.ndarray | None = None,
    position: np.ndarray | None = None,
) -> tuple[StreamState, np.ndarray]:
    """Runs checked audio, (samples, channels).

    Args:
        wander: (LFOs, samples), added to their phases, in cycles.
        position: (samples, channels), in place of the whole modulation.
    """
    output, start = np.empty(block.shape, np.float32), 0
    is_plain = wander is None and position is None
    if len(block) >= LONG_BLOCK and is_plain and np.abs(state.glide).max() < _SETTLED_GLIDE:
        start = len(block) - len(block) % long_blocks.TILE
        state = _play_in_lanes(state, block[:start], output[:start])
    while start < len(block):
        size = _LONG if len(block) - start > _MOST_SHORT_PIECES * _SHORT else _SHORT
        span = slice(start, start + size)
        offsets = None if wander is None else wander[:, span]
        driven = None if position is None else position[span]
        state, start = (
            _play_piece(state, size, block[span], output[span], offsets, driven),
            span.stop,
        )
    if not is_finite(state.memory):
        raise PhaserError("The output overflowed. Lower the input's level or the feedback.")
    return state, output


def play(
    model: Pedal,
    x: np.ndarray,
    sample_rate: int,
    wander: np.ndarray | None = None,
    channel: int = 0,
    start: int = 0,
) -> np.ndarray:
    """Checked mono audio from rest, as one channel of the model plays it from sample `start`."""
    state = stream_init(model.for_channel(channel), sample_rate)
    state = state._replace(cycles=_turned(state, start))
    return advance(state, x[:, None], wander)[1][:, 0]


def position_of(
    model: Pedal, x: np.ndarray, sample_rate: int, wander: np.ndarray | None = None
) -> np.ndarray:
    """The position of the model's first control at each sample of `play`."""
    moving = model.modulation()
    place = patches.follow(model.envelope, x, sample_rate)[1] if model.envelope else None
    return moving.positions(moving.phases_at(np.arange(len(x)) / sample_rate, wander), place)[0]


def _play_piece(
    state: StreamState,
    size: int,
    block: np.ndarray,
    output: np.ndarray,
    wander: np.ndarray | None,
    position: np.ndarray | None,
) -> StreamState:
    """A small NumPy operation costs about 2% of a short piece's time, so there are few."""
    fs, patch, before, cycles, glide = state
    count, memory = len(block), np.empty_like(before)
    program = patches.piece_program(patch.layout, size, fs, position is not None)
    signal_count = 1 + (len(cycles) if position is None else 1)
    for channel in range(len(memory)):
        phases = [(c + phase) % 1 for c, phase in zip(cycles, patch.phases[channel % 2])]
        numbers = [count, *glide[channel].tolist(), *phases, *patch.increments]
        first, last = len(numbers), len(numbers) + signal_count * size
        given = np.zeros(last + memory.shape[1], np.float32)
        given[:first], given[last:] = numbers, before[channel]
        given[first : first + count] = block[:, channel]
        if position is not None or wander is not None:
            moved = wander if position is None else position[:, channel]
            given[first + size : last].reshape(-1, size)[:, :count] = moved
        result = np.asarray(program(patch.packed[channel % 2], given))
        output[:, channel], memory[channel] = result[:count], result[size:]
    left = math.exp(-count / (GLIDE_SECONDS * fs))
    return StreamState(fs, patch, memory, _turned(state, count), glide * left)


def _play_in_lanes(state: StreamState, block: np.ndarray, output: np.ndarray) -> StreamState:
    patch, cycles = state.patch, state.cycles
    memory = [
        long_blocks.play(patch, channel % 2, cycles, before, block[:, channel], output[:, channel])
        for channel, before in enumerate(state.memory)
    ]
    return state._replace(memory=np.array(memory), cycles=_turned(state, len(block)))


def _turned(state: StreamState, count: int) -> tuple[float, ...]:
    """The state's `cycles` after so many samples."""
    return tuple((c + count * step) % 1 for c, step in zip(state.cycles, state.patch.increments))


def _retune(state: StreamState, model: Pedal) -> StreamState:
    """The state for another model, with glides that start from the sound of the last one."""
    pedal.check_model(model)
    old, new = state.patch, Patch.of(model, state.sample_rate)
    if old.layout.kernel != new.layout.kernel or len(old.increments) != len(new.increments):
        raise PhaserError(
            "This model has another core, or another number of stages or LFOs. "
            "Start a new stream for it."
        )
    memory, sides = state.memory, np.arange(len(state.memory)) % 2
    before, after = _present_positions(old, state), _present_positions(new, state)
    before += state.glide[:, :-LEVELS]
    before[:, 0] = new.model.position_of(old.model.control_at(before[:, 0]))
    levels = state.glide[:, -LEVELS:] + (old.levels - new.levels)[sides]
    return StreamState(state.sample_rate, new, memory, state.cycles, np.c_[before - after, levels])


def _present_positions(patch: Patch, state: StreamState) -> np.ndarray:
    """(channels, controls)."""
    model, place = patch.model, None
    phases = np.array(patch.phases)[np.arange(len(state.memory)) % 2] + state.cycles
    if model.envelope:
        place = Follower.of(model.envelope, state.sample_rate).place(state.memory[:, 1])
    return np.stack(model.modulation().positions(phases.T, place), axis=1)
