"""The samples engine, block by block, with explicit state."""

from typing import Any, NamedTuple

import numpy as np

from phaserjax import limits
from phaserjax.arrays import as_audio, as_numpy, is_finite, is_traced
from phaserjax.engines import chaining, forks
from phaserjax.engines import patch as patches
from phaserjax.engines.graphs import host_loop
from phaserjax.engines.graphs.host_loop import GraphStream
from phaserjax.engines.patch import Patch
from phaserjax.engines.streaming import long_blocks, pieces
from phaserjax.engines.streaming.board_stream import BoardStream, FirStream
from phaserjax.engines.streaming.pieces import Driving, Glide
from phaserjax.errors import PhaserError, check_integer
from phaserjax.model import pedal
from phaserjax.model.controls import knobs
from phaserjax.model.graph import checking
from phaserjax.model.graph.block import Block
from phaserjax.model.graph.ring_blocks import Fir
from phaserjax.model.modulation import Follower
from phaserjax.model.pedal import Pedal

_MOST_SHORT_PIECES = 16  # More of them would take longer than one long piece.
LONG_BLOCK = 256 * long_blocks.TILE  # From here on, the lanes repay their compilation.
_LONGEST_BLOCK = 4 * LONG_BLOCK  # A longer one is played in parts, which bounds the memory.
_UNDRIVEN = Driving()


class Control(NamedTuple):
    """The last value of a user's control, and whether it came as one of a signal's."""

    value: float
    is_signal: bool


class StreamState(NamedTuple):
    """All that a stream remembers between blocks. Treat it as opaque; it is never mutated.

    Attributes:
        memory: Each channel's states.
        cycles: How far each LFO has turned, wrapped.
        has_played: Until then, a change has no sound to glide from.
    """

    sample_rate: int
    patch: Patch
    memory: tuple[np.ndarray, ...]
    cycles: tuple[float, ...]
    glide: Glide | None = None
    control: Control | None = None
    has_played: bool = False
    chain: chaining.Memory | None = None


def stream_init(model: Pedal | Block, sample_rate: int | None = None, channels: int = 1) -> Any:
    """The state of a stream at rest, at the model's own sample rate unless another is given.

    Args:
        model: A pedal, a board or a graph.
        sample_rate: In Hz.
        channels: How many each block has.

    Returns:
        An opaque state, for the first call of `stream`.

    Examples:
        >>> phaserjax.stream_init(phaserjax.load("bf-2"), 48_000, channels=2).sample_rate
        48000
    """
    sample_rate = pedal.checked_rate(model, sample_rate)
    _refuse_tracers(model)
    channels = check_integer("channels", channels, 1, limits.CHANNELS)
    if isinstance(model, Block):
        checking.check(model, sample_rate)
        kind = FirStream if isinstance(model, Fir) else GraphStream
        return kind.at_rest(model, sample_rate, channels)  # type: ignore[arg-type]
    if model.board:
        return BoardStream.at_rest(
            model, sample_rate, lambda part: stream_init(part, sample_rate, channels)
        )
    patch = Patch.of(model, sample_rate)
    memory = (patches.at_rest(patch.layout),) * channels
    around = patch.model.chain and chaining.Memory.at_rest(patch, channels)
    return StreamState(sample_rate, patch, memory, (0.0,) * len(patch.increments), chain=around)


def stream(
    model: Pedal | Block, state: Any, block: Any, *, control: Any = None, restart: bool = False
) -> tuple[Any, np.ndarray]:
    """Processes a block of any length with no latency.

    Args:
        model: Pass one with other settings at any block. The sound glides there in about 10 ms,
            and a new rate goes on from the LFO's present phase.
        state: From `stream_init`, or from the last block.
        block: (samples,), (samples, channels) or (channels, samples); a square block is taken as
            the second.
        control: Your own sweep for this block, in the units of `render`'s. One number is an
            expression pedal's position, to which the sweep glides. A value for each sample is
            followed exactly. The LFO runs on unheard.
        restart: Whether the LFOs go back to the model's `phase` at this block's first sample.

    Returns:
        The next state, and float32 audio of the shape of `block`.

    Examples:
        >>> model = phaserjax.load("small-stone")
        >>> state = phaserjax.stream_init(model, 48_000)
        >>> for mix in (0.5, 0.4):
        ...     state, wet = phaserjax.stream(model.with_knobs(mix=mix), state, np.ones(128))
        >>> wet.shape
        (128,)
    """
    if not isinstance(state, StreamState | GraphStream | FirStream | BoardStream):
        raise PhaserError("Call stream(model, state, block), with the state from stream_init.")
    if not isinstance(block, np.ndarray) or control is not None:
        _refuse_tracers(block, control)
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
    state, output = _stream(model, state, columns, control, restart)
    return state, output.T if channels_first else output.reshape(block.shape)


def _stream(model: Any, state: Any, x: np.ndarray, control: Any, restart: bool) -> tuple:
    """`stream` on checked audio, (samples, channels)."""
    if isinstance(state, StreamState) and not isinstance(model, Block):
        position = None
        if model is not state.patch.source or restart or control is not None or state.control:
            state, position = _changed(state, model, control, restart, len(x))
        return advance(state, x, position=position)
    if isinstance(state, BoardStream):
        if model is not state.source:
            _refuse_tracers(model)
            state = state.retuned(model)
        return state.advance(
            x, lambda i, own, x: _stream(state.models[i], own, x, None if i else control, restart)
        )
    if isinstance(state, StreamState) or not isinstance(model, Block):
        raise PhaserError("This state is from another kind of model. Start a new stream for it.")
    pedal.refuse_controls({"control": control})
    is_fir = isinstance(state, FirStream)
    if model is (state.source if is_fir else state.loaded.source) and (is_fir or not restart):
        return advance(state, x)
    _refuse_tracers(model)
    return state.change(model, x) if is_fir else host_loop.change(state, model, x, restart=restart)


def advance(
    state: Any,
    block: np.ndarray,
    wander: np.ndarray | None = None,
    position: np.ndarray | None = None,
) -> tuple[Any, np.ndarray]:
    """Runs checked audio, (samples, channels). `Driving` tells of `wander` and `position`."""
    forks.check()
    if isinstance(state, GraphStream):
        return host_loop.advance(state, block, wander)
    if isinstance(state, FirStream):
        return state.advance(block)
    if isinstance(state, BoardStream):
        return state.advance(block, lambda _, own, x: advance(own, x))
    driving = _UNDRIVEN if wander is None and position is None else Driving(wander, position)
    output = np.empty(block.shape, np.float32)
    if len(block) <= _LONGEST_BLOCK:
        return _advance_chain(state, block, output, driving), output
    parts = -(-len(block) // _LONGEST_BLOCK)
    size = -(-len(block) // (parts * long_blocks.TILE)) * long_blocks.TILE
    for start in range(0, len(block), size):
        span = slice(start, start + size)
        own = driving if driving is _UNDRIVEN else driving.part(span)
        state = _advance_chain(state, block[span], output[span], own)
    return state, output


def _advance_chain(
    state: StreamState, block: np.ndarray, output: np.ndarray, driving: Driving
) -> StreamState:
    chain, memory, fs = state.patch.model.chain, state.chain, state.sample_rate
    if not (chain and memory):
        return _advance_pedal(state, block, output, driving)
    state = _advance_pedal(state, chaining.before(chain, memory, block, fs), output, driving)
    return state._replace(chain=chaining.after(chain, memory, output, fs))


def _advance_pedal(
    state: StreamState, block: np.ndarray, output: np.ndarray, driving: Driving
) -> StreamState:
    start = 0
    if 0 < len(block) <= pieces.SHORT:
        return _play_piece(state, pieces.SHORT, block, output, driving)
    if len(block) >= LONG_BLOCK and driving is _UNDRIVEN and state.glide is None:
        start = len(block) - len(block) % long_blocks.TILE
        state = _play_in_lanes(state, block[:start], output[:start])
    while start < len(block):
        is_long = len(block) > _MOST_SHORT_PIECES * pieces.SHORT and state.glide is None
        size = pieces.LONG if is_long else pieces.SHORT
        span = slice(start, start + size)
        state = _play_piece(state, size, block[span], output[span], driving.part(span))
        start += size
    return state


def play(
    model: Pedal | Block,
    x: np.ndarray,
    sample_rate: int,
    wander: np.ndarray | None = None,
    channel: int = 0,
    start: int = 0,
) -> np.ndarray:
    """Checked mono audio from rest, as one channel of the model plays it from sample `start`."""
    if isinstance(model, Fir):
        return FirStream.at_rest(model, sample_rate, 1).advance(x[:, None])[1][:, 0]
    if isinstance(model, Block):
        at_start = GraphStream.at_rest(model, sample_rate, 1).from_sample(start)
        return advance(at_start, x[:, None], wander)[1][:, 0]
    if model.board:
        for part, amount in zip(model.parts().values(), model.board.amounts):
            own = None
            if wander is not None and (count := pedal.swept_lfos(part)):
                own, wander = wander[:count], wander[count:]
            x = x + np.float32(amount) * (play(part, x, sample_rate, own, channel, start) - x)
        return x * np.float32(model.board.gain)
    state = stream_init(model.for_channel(channel), sample_rate)
    state = state._replace(cycles=_turned(state, start))
    if state.chain and model.chain and (tremolo := model.chain.tremolo):
        state = state._replace(
            chain=state.chain._replace(turned=start * tremolo.rate_hz / sample_rate)
        )
    return advance(state, x[:, None], wander)[1][:, 0]


def position_of(
    model: Pedal, x: np.ndarray, sample_rate: int, wander: np.ndarray | None = None
) -> np.ndarray:
    """The position of the model's first control at each sample of `play`."""
    moving = model.modulation()
    place = patches.follow(model.envelope, x, sample_rate)[1] if model.envelope else None
    wander = None if wander is None else wander[: len(moving.rates_hz)]
    return moving.positions(moving.phases_at(np.arange(len(x)) / sample_rate, wander), place)[0]


def _play_piece(
    state: StreamState, size: int, block: np.ndarray, output: np.ndarray, driving: Driving
) -> StreamState:
    fs, patch, before, cycles, glide, control = state[:6]
    memories = []
    for channel, memory in enumerate(before):
        memory, output[:, channel] = pieces.play(
            patch, channel, cycles, memory, block[:, channel], glide, driving, size
        )
        memories.append(memory)
    glide = glide and glide.after(len(block) / fs)
    return StreamState(fs, patch, tuple(memories), _turned(state, len(block)), glide, control, True)


def _play_in_lanes(state: StreamState, block: np.ndarray, output: np.ndarray) -> StreamState:
    patch, cycles = state.patch, state.cycles
    memory = tuple(
        long_blocks.play(patch, channel % 2, cycles, before, block[:, channel], output[:, channel])
        for channel, before in enumerate(state.memory)
    )
    if not is_finite(np.array(memory)):
        raise pieces.overflow()
    return state._replace(memory=memory, cycles=_turned(state, len(block)), has_played=True)


def _turned(state: StreamState, count: int) -> tuple[float, ...]:
    """The state's `cycles` after so many samples."""
    return tuple([(c + count * step) % 1 for c, step in zip(state.cycles, state.patch.increments)])


def _refuse_tracers(*values: Any) -> None:
    if is_traced(values):
        raise PhaserError(
            "A stream keeps its state on the host, so it cannot run under jit, vmap or grad. "
            "Call it outside them, or use render or a Layer, which work under all three."
        )


def _changed(
    state: StreamState, model: Pedal, control: Any, restart: bool, length: int
) -> tuple[StreamState, np.ndarray | None]:
    """The state after a player's changes, with glides that start from the sound before them, and
    the position at each sample if there is a control."""
    patch, position, first, last = state.patch, None, None, None
    if model is not patch.source:
        patch = _retuned(patch, model)
    if control is not None:
        control = patch.model.checked_control(control)
        knobs.check_length("control", control, length)
        position = np.broadcast_to(patch.model.position_of(control.astype(float)), (length,))
        first = last = state.control
        if control.size:
            first, last = (Control(control.flat[i], control.ndim > 0) for i in (0, -1))
    if first and first.is_signal and state.control and state.control.is_signal:
        state = state._replace(control=first)  # The signal goes on, and its step is no jump.
    cycles = (0.0,) * len(state.cycles) if restart else state.cycles
    after, glide = state._replace(patch=patch, cycles=cycles, control=first), state.glide
    if state.has_played and (patch is not state.patch or restart or first != state.control):
        jump = _jump(state, after)[:, None]
        glide = Glide(np.repeat(jump, 2, axis=1) + (glide.restarted() if glide else 0))
    chain = state.chain
    if chain and (patch is not state.patch or restart):
        chain = chain.changed(state.patch, patch, restart=restart, glides=state.has_played)
    return after._replace(glide=glide, control=last, chain=chain), position


def _retuned(old: Patch, model: Pedal) -> Patch:
    pedal.check_model(model)
    _refuse_tracers(model)
    if model.board:
        raise PhaserError("This model has a board, and the stream has none. Start a new one.")
    new = Patch.of(model, old.sample_rate)
    before, after = (
        (p.layout.kernel, p.layout.routes, p.layout.lfos, p.model.chain and p.model.chain.knobs)
        for p in (old, new)
    )
    if before != after:
        raise PhaserError(
            "This model has another core or chain, or another number of stages or LFOs. "
            "Start a new stream for it."
        )
    return new


def _jump(before: StreamState, after: StreamState) -> np.ndarray:
    """How far all that glides would step back at the next sample: (channels, values)."""
    rows, is_undriven = [], not (before.control or after.control)
    for channel in range(len(before.memory)):
        old, new = before.patch.sides[channel % 2], after.patch.sides[channel % 2]
        if is_undriven and before.cycles == after.cycles and old.is_swept_like(new):
            moved = np.zeros(before.patch.layout.controls)  # Most knobs leave the sweep alone.
        else:
            moved = _positions(before, channel) - _positions(after, channel)
        rows.append(np.concatenate([moved, old.circuit - new.circuit]))
    return np.array(rows)


def _positions(state: StreamState, channel: int) -> np.ndarray:
    """Each control's at the next sample, as it would be with no glide."""
    model, moving, place = state.patch.model, state.patch.sides[channel % 2].modulation, None
    if model.envelope:
        place = Follower.of(model.envelope, state.sample_rate).place(state.memory[channel][1:2])
    positions = moving.positions(list(np.add(moving.phases, state.cycles)[:, None]), place)
    if state.control:
        positions[0] = model.position_of(np.array([state.control.value]))
    return np.concatenate(positions)
