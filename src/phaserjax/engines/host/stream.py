"""`stream`: any model, block by block, while a player changes it."""

from typing import Any

import jax
import numpy as np

from phaserjax import limits
from phaserjax.arrays import as_audio, as_numpy, is_traced
from phaserjax.engines.host import pieces, playing
from phaserjax.engines.host.gliding import GLIDE_SECONDS, Glide
from phaserjax.engines.host.patches import Patch, Side
from phaserjax.engines.host.pieces import Time
from phaserjax.engines.host.playing import FootState, StreamState
from phaserjax.engines.host.retuning import Retuner
from phaserjax.errors import PhaserError, check_integer
from phaserjax.model import checking
from phaserjax.model.controls import knobs
from phaserjax.model.graph import block as blocks
from phaserjax.model.graph import node
from phaserjax.model.graph.block import Block
from phaserjax.model.graph.signals import Elapsed

_FADE_SECONDS = 2 * GLIDE_SECONDS


def stream_init(model: Block, sample_rate: int | None = None, channels: int = 1) -> Any:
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
    sample_rate = blocks.checked_rate(model, sample_rate)
    _refuse_tracers(model)
    channels = check_integer("channels", channels, 1, limits.CHANNELS)
    played = checking.playable(model, sample_rate)
    checking.warn_of_knobs(played, sample_rate)
    patch = Patch.of(model, played, sample_rate, has_foot=True)
    return StreamState.at_rest(patch, channels, is_live=True)._replace(retuner=Retuner.of(patch))


def stream(
    model: Block, state: Any, block: Any, *, control: Any = None, restart: bool = False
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
    if not isinstance(state, StreamState):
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
    if model is not state.patch.source or restart or control is not None or state.control.is_used:
        state, control = _changed(state, model, control, restart, len(columns))
    state, output = _advance(state, columns, control)
    return state, output.T if channels_first else output.reshape(block.shape)


def _advance(state: StreamState, x: np.ndarray, control: Any) -> tuple[StreamState, np.ndarray]:
    state, y = playing.advance(state, x, control)
    if not state.fading:
        return state, y
    (old, done), length = state.fading, round(_FADE_SECONDS * state.sample_rate)
    span = slice(length - done)
    held = control[span] if np.ndim(control) else old.control.value
    old, leaving = _advance(old, x[span], held if old.control.is_used else None)
    kept = np.cos(np.pi / 2 * (done + 1 + np.arange(len(leaving))) / length) ** 2
    y[span] += kept.astype(np.float32)[:, None] * (leaving - y[span])
    return state._replace(fading=(old, done + len(x)) if done + len(x) < length else None), y


def _refuse_tracers(*values: Any) -> None:
    if is_traced(values):
        raise PhaserError(
            "A stream keeps its state on the host, so it cannot run under jit, vmap or grad. "
            "Call it outside them, or use render or a Layer, which work under all three."
        )


def _changed(
    state: StreamState, model: Block, control: Any, restart: bool, length: int
) -> tuple[StreamState, Any]:
    """The state after a player's changes, which start from the sound before them, and the checked
    control."""
    old, retuner = state.patch, state.retuner
    new = old if model is old.source else retuner and retuner.turned(old, model)
    if not new:
        new = _wired_anew(old, model, state.sample_rate)
        retuner = retuner and retuner.following(new)
    before, foot = state.control, state.control._replace(is_used=False)
    step = 0.0
    if control is not None:
        control, foot = new.model.checked_control(control), before
        knobs.check_length("control", control, length)
        if control.size:
            foot = FootState(control.flat[-1], control.ndim > 0, True)
            is_one_signal = before.is_signal and foot.is_signal  # Its step is then no jump.
            step = before.value - control.flat[0] if before.is_used and not is_one_signal else 0.0
    time = Time.at_start(new.increments) if restart else Time(*state.time[:2], new.increments)
    after = state._replace(patch=new, time=time, control=foot, retuner=retuner)
    is_smooth = new is old or all(map(_can_glide, old.sides, new.sides))
    if not is_smooth or (restart and node.find(new.sides[0].graph, Elapsed)):
        return _faded_to(after, state), control
    manual = before.is_used - foot.is_used
    if state.has_played and (new is not old or restart or step or manual):
        turned = state.time.cycles if restart else None
        pairs = list(zip(old.sides, new.sides))[: len(state.memory)]
        jumps = [_jump(before, now, (step, manual), turned) for before, now in pairs]
        after = after._replace(glide=Glide.of(jumps, state.glide))
    return after, control


def _wired_anew(old: Patch, model: Block, sample_rate: int) -> Patch:
    blocks.checked_rate(model, sample_rate)
    _refuse_tracers(model)
    played = checking.playable(model, sample_rate, old.model)
    new = Patch.of(model, played, sample_rate, has_foot=True, like=old)
    for before, after in zip(old.sides, new.sides):
        if before.layout is not after.layout and not _are_alike(before, after):
            raise PhaserError(
                "This model has other blocks or sources, such as another core or chain, or "
                "another number of stages or LFOs. Start a new stream for it."
            )
    return new


def _are_alike(old: Side, new: Side) -> bool:
    """Whether they have the same blocks and states, whatever moves those."""

    def outline(side: Side) -> tuple:
        parts = [(type(part), vars(part).get("kernel")) for part in node.find(side.graph, Block)]
        return parts, jax.tree.structure(side.layout.rest)

    return outline(old) == outline(new)


def _can_glide(old: Side, new: Side) -> bool:
    if old.layout is not new.layout:
        return False
    return all(a is b or np.array_equal(a, b) for a, b in zip(old.arrays, new.arrays))


def _faded_to(new: StreamState, old: StreamState) -> StreamState:
    """The new stream goes on from the old one's state, if that has the same size."""
    rest = StreamState.at_rest(new.patch, len(new.memory))
    memory = tuple(a if len(a) == len(b) else b for a, b in zip(old.memory, rest.memory))
    cycles = [*new.time.cycles, *rest.time.cycles][: len(rest.time.cycles)]
    fading = (old, 0) if old.has_played else None
    return new._replace(
        memory=memory, time=new.time._replace(cycles=cycles), glide=None, fading=fading
    )


def _jump(old: Side, new: Side, foot: tuple[float, float], turned: Any) -> np.ndarray:
    """How far all that glides would step back at the next sample. A phase goes the short way round,
    and loses what its LFO had `turned` before a restart."""
    jump, layout = np.concatenate([foot, old.packed - new.packed], dtype=np.float32), new.layout
    for place, number in zip(layout.phases, layout.lfos):
        cycles = jump[pieces.FOOT + place] + (turned[number] if turned else 0.0)
        jump[pieces.FOOT + place] = (cycles + 0.5) % 1 - 0.5
    return jump
