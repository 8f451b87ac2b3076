"""The samples engine, block by block, with explicit state."""

import math
from typing import Any, NamedTuple

import numpy as np

from phaserjax import limits
from phaserjax.arrays import as_audio, as_numpy, is_finite
from phaserjax.engines import long_blocks, recurrence
from phaserjax.engines import voice as voices
from phaserjax.engines.voice import GLIDE_SECONDS, GLIDES, Voice
from phaserjax.errors import PhaserError, check_integer
from phaserjax.model import modulation, pedal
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
    voice: Voice
    memory: np.ndarray  # (channels, states).
    cycles: tuple[float, ...]  # How far each LFO has turned, wrapped.
    glide: np.ndarray  # (channels, GLIDES): what is left of the jumps that knobs made.


def stream_init(model: Pedal, sample_rate: int | None = None, channels: int = 1) -> StreamState:
    """The state of a stream at rest, at the model's own sample rate unless another is given."""
    pedal.check_model(model)
    sample_rate = model.sample_rate if sample_rate is None else sample_rate
    sample_rate = check_integer("sample_rate", sample_rate, *limits.SAMPLE_RATE_HZ)
    channels = check_integer("channels", channels, 1, limits.CHANNELS)
    voice = Voice.of(model, sample_rate)
    memory = np.tile(voices.at_rest(voice.layout), (channels, 1))
    cycles = (0.0,) * len(voice.increments)
    return StreamState(sample_rate, voice, memory, cycles, np.zeros((channels, GLIDES)))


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
    if model is not state.voice.source:
        state = _retune(state, model)
    state, output = advance(state, columns)
    return state, output.T if channels_first else output.reshape(block.shape)


@recurrence.off_mesh
def advance(
    state: StreamState,
    block: np.ndarray,
    leads: np.ndarray | None = None,
    position: np.ndarray | None = None,
) -> tuple[StreamState, np.ndarray]:
    """Runs checked audio, (samples, channels).

    Args:
        leads: (LFOs, samples), added to their phases, in cycles.
        position: (samples, channels), in place of the whole modulation.
    """
    output, start = np.empty(block.shape, np.float32), 0
    is_plain = leads is None and position is None
    if len(block) >= LONG_BLOCK and is_plain and np.abs(state.glide).max() < _SETTLED_GLIDE:
        start = len(block) - len(block) % long_blocks.TILE
        state = _play_in_lanes(state, block[:start], output[:start])
    while start < len(block):
        size = _LONG if len(block) - start > _MOST_SHORT_PIECES * _SHORT else _SHORT
        span = slice(start, start + size)
        lead = None if leads is None else leads[:, span]
        driven = None if position is None else position[span]
        state, start = _play_piece(state, size, block[span], output[span], lead, driven), span.stop
    if not is_finite(state.memory):
        raise PhaserError("The output overflowed. Lower the input's level or the feedback.")
    return state, output


def play(
    model: Pedal,
    x: np.ndarray,
    sample_rate: int,
    leads: np.ndarray | None = None,
    channel: int = 0,
    start: int = 0,
) -> np.ndarray:
    """Checked mono audio from rest, as one channel of the model plays it from sample `start`."""
    state = stream_init(model, sample_rate)
    state = state._replace(cycles=_turned(state, start))
    if channel % 2:
        voice = state.voice
        state = state._replace(
            voice=voice._replace(packed=(voice.packed[1],) * 2, phases=(voice.phases[1],) * 2)
        )
    return advance(state, x[:, None], leads)[1][:, 0]


def position_of(
    model: Pedal, x: np.ndarray, sample_rate: int, leads: np.ndarray | None = None
) -> np.ndarray:
    """The position that the model's modulation has at each sample of `play`."""
    seconds, position = np.arange(len(x)) / sample_rate, np.zeros(len(x))
    lfos = zip(voices.phases_of(model, 0), voices.rates_of(model), voices.tables_of(model))
    for i, (phase, rate_hz, table) in enumerate(lfos):
        lead = 0 if leads is None else leads[i]
        position += modulation.read_cycle(table, phase + rate_hz * seconds + lead)
    if model.envelope:
        place = voices.follow(model.envelope, x, sample_rate)[1]
        position += modulation.read_curve(model.envelope.curve, place)
    return position


def _play_piece(
    state: StreamState,
    size: int,
    block: np.ndarray,
    output: np.ndarray,
    leads: np.ndarray | None,
    position: np.ndarray | None,
) -> StreamState:
    """A small NumPy operation costs about 2% of a short piece's time, so there are few."""
    fs, voice, before, cycles, glide = state
    count, memory = len(block), np.empty_like(before)
    program = voices.piece_program(voice.layout, size, fs, position is not None)
    signal_count = 1 + (len(cycles) if position is None else 1)
    for channel in range(len(memory)):
        phases = [(c + phase) % 1 for c, phase in zip(cycles, voice.phases[channel % 2])]
        numbers = [count, *glide[channel].tolist(), *phases, *voice.increments]
        first, last = len(numbers), len(numbers) + signal_count * size
        given = np.zeros(last + memory.shape[1], np.float32)
        given[:first], given[last:] = numbers, before[channel]
        given[first : first + count] = block[:, channel]
        if position is not None or leads is not None:
            moved = leads if position is None else position[:, channel]
            given[first + size : last].reshape(-1, size)[:, :count] = moved
        result = np.asarray(program(voice.packed[channel % 2], given))
        output[:, channel], memory[channel] = result[:count], result[size:]
    left = math.exp(-count / (GLIDE_SECONDS * fs))
    return StreamState(fs, voice, memory, _turned(state, count), glide * left)


def _play_in_lanes(state: StreamState, block: np.ndarray, output: np.ndarray) -> StreamState:
    voice, cycles = state.voice, state.cycles
    memory = [
        long_blocks.play(voice, channel % 2, cycles, before, block[:, channel], output[:, channel])
        for channel, before in enumerate(state.memory)
    ]
    return state._replace(memory=np.array(memory), cycles=_turned(state, len(block)))


def _turned(state: StreamState, count: int) -> tuple[float, ...]:
    """The state's `cycles` after so many samples."""
    return tuple((c + count * step) % 1 for c, step in zip(state.cycles, state.voice.increments))


def _retune(state: StreamState, model: Pedal) -> StreamState:
    """The state for another model, with glides that start from the sound of the last one."""
    pedal.check_model(model)
    old, new = state.voice, Voice.of(model, state.sample_rate)
    if old.layout.kernel != new.layout.kernel or len(old.increments) != len(new.increments):
        raise PhaserError(
            "This model has another core, or another number of stages or LFOs. "
            "Start a new stream for it."
        )
    memory, sides = state.memory, np.arange(len(state.memory)) % 2
    heard = old.model.control_at(_present_position(old, state) + state.glide[:, 0])
    jump = new.model.position_of(heard) - _present_position(new, state)
    levels = state.glide[:, 1:] + (old.levels - new.levels)[sides]
    return StreamState(state.sample_rate, new, memory, state.cycles, np.c_[jump, levels])


def _present_position(voice: Voice, state: StreamState) -> np.ndarray:
    """Each channel's."""
    model, phases = (
        voice.model,
        np.array(voice.phases)[np.arange(len(state.memory)) % 2] + state.cycles,
    )
    position = sum(map(modulation.read_cycle, voices.tables_of(model), phases.T))
    if model.envelope:
        place = Follower.of(model.envelope, state.sample_rate).place(state.memory[:, 1])
        position += modulation.read_curve(model.envelope.curve, place)
    return np.asarray(position)
