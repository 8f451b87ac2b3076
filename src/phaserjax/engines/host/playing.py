"""The samples engine on the host: a state, and how it advances through checked audio."""

from typing import Any, NamedTuple

import numpy as np

from phaserjax.engines import forks
from phaserjax.engines.host import long_blocks, looping, pieces
from phaserjax.engines.host.functions import SweptFunction
from phaserjax.engines.host.gliding import Glide
from phaserjax.engines.host.patches import Patch
from phaserjax.engines.host.pieces import Inputs, Time
from phaserjax.engines.host.retuning import Retuner
from phaserjax.model import stability
from phaserjax.model.graph import node
from phaserjax.model.graph.block import Block
from phaserjax.model.graph.signals import Turns
from phaserjax.model.pedal import Pedal

_MOST_SHORT_PIECES = 16  # More of them would take longer than one long piece.
LONG_BLOCK = 256 * long_blocks.TILE  # From here on, the lanes repay their compilation.
_LONGEST_BLOCK = 4 * LONG_BLOCK  # A longer one is played in parts, which bounds the memory.


class FootState(NamedTuple):
    """The last value of a user's control, whether it came as one of a signal's, and whether it is
    still in use."""

    value: float = 1.0
    is_signal: bool = False
    is_used: bool = False


class StreamState(NamedTuple):
    """All that a stream remembers between blocks. Treat it as opaque; it is never mutated.

    Attributes:
        memory: Each channel's states.
        retuner: What makes its patch anew for turned knobs, if anything can.
        is_live: Whether its model may change. If not, it never needs the program that glides.
        has_played: Until then, a change has no sound to glide from.
        fading: After a change that cannot glide, the stream as it would have gone on, and how many
            samples it has been fading out for.
    """

    sample_rate: int
    patch: Patch
    memory: tuple[np.ndarray, ...]
    time: Time
    is_live: bool = False
    has_played: bool = False
    glide: Glide | None = None
    control: FootState = FootState()
    fading: tuple[Any, int] | None = None
    retuner: Retuner | None = None

    @classmethod
    def at_rest(cls, patch: Patch, channels: int, *, is_live: bool = False) -> "StreamState":
        memory = tuple(patch.sides[channel % 2].at_rest() for channel in range(channels))
        time = Time.at_start(patch.increments)
        return cls(patch.sides[0].layout.sample_rate, patch, memory, time, is_live)


def advance(
    state: StreamState, block: np.ndarray, control: Any = None, wander: np.ndarray | None = None
) -> tuple[StreamState, np.ndarray]:
    """Runs (samples, channels). `Inputs` tells of `control` and `wander`."""
    forks.check()
    output, count = np.empty(block.shape, np.float32), block.shape[1]
    sweep, manual = (state.control.value, 0.0) if control is None else (control, 1.0)
    inputs = [
        Inputs(block[:, c], block[:, min(c ^ 1, count - 1)], sweep, manual, wander)
        for c in range(count)
    ]
    if state.is_live and 0 < len(block) <= pieces.SHORT:
        return _play_piece(state, pieces.SHORT, inputs, output), output
    is_short = state.is_live and len(block) <= _MOST_SHORT_PIECES * pieces.SHORT
    start, in_lanes = 0, _lanes_size(len(block)) if control is None and wander is None else 0
    while start < len(block):
        size = pieces.SHORT if is_short or state.glide else pieces.LONG
        if whole := min(in_lanes, len(block) - start) // long_blocks.TILE * long_blocks.TILE:
            size = whole if size == pieces.LONG and whole >= LONG_BLOCK // 2 else size
        span = slice(start, start + size)
        state = _play_piece(state, size, [own.part(span) for own in inputs], output[span])
        start += size
    return state, output


def play(
    model: Block,
    x: np.ndarray,
    sample_rate: int,
    wander: np.ndarray | None = None,
    channel: int = 0,
    start: int = 0,
) -> np.ndarray:
    """Checked mono audio from rest, as one channel of the model plays it from sample `start`."""
    if isinstance(model, SweptFunction):
        return model.called(x, control_of(model, x, sample_rate, wander, start))
    is_pruned = len(x) >= LONG_BLOCK and wander is None
    patch = Patch.of(model, stability.playable(model), sample_rate, is_pruned=is_pruned)
    patch = patch._replace(sides=(patch.sides[channel % 2],) * 2)
    state = StreamState.at_rest(patch, 1)
    if start > 0 and node.find(patch.sides[0].graph, Turns):  # No formula tells how far that is.
        state = advance(state, np.zeros((start, 1), np.float32))[0]
    else:
        state = state._replace(time=state.time.after(start))
    return advance(state, x[:, None], wander=wander)[1][:, 0]


def control_of(
    model: Any, x: np.ndarray, sample_rate: int, wander: np.ndarray | None = None, start: int = 0
) -> Any:
    """Returns, at each sample of `play`: a function's sweep, or the first pedal's control if it has
    just one. Otherwise it is None."""
    if isinstance(model, SweptFunction) and not (model := model.sweeper).lead:
        return play(model, np.ones_like(x), sample_rate, wander, start=start)
    if model.lead and model.lead.HAS_ONE_CONTROL:
        return model.lead.control_at(position_of(model.lead, x, sample_rate, wander, start))
    return None


def position_of(
    model: Pedal, x: np.ndarray, sample_rate: int, wander: np.ndarray | None = None, start: int = 0
) -> np.ndarray:
    """The position of a pedal's first control at each sample of `play`."""
    moving = model.modulation()
    place = looping.places_on(model.envelope, x, sample_rate) if model.envelope else None
    wander = None if wander is None else wander[: len(moving.rates_hz)]
    seconds = (start + np.arange(len(x))) / sample_rate
    return moving.positions(moving.phases_at(seconds, wander), place)[0]


def _lanes_size(length: int) -> int:
    """Returns the length of each of the equal parts in which lanes play a block; 0 if it is too
    short for them."""
    if length < LONG_BLOCK:
        return 0
    parts = -(-length // _LONGEST_BLOCK)
    return -(-length // (parts * long_blocks.TILE)) * long_blocks.TILE


def _play_piece(
    state: StreamState, size: int, inputs: list[Inputs], output: np.ndarray
) -> StreamState:
    """A piece of any size but the usual two is played in lanes."""
    fs, patch, before, time, is_live, _, glide, control, fading, retuner = state
    memory = []
    for channel, (held, own) in enumerate(zip(before, inputs)):
        side = patch.sides[channel % 2]
        if size > pieces.LONG:
            held = long_blocks.play(side, time, held, own, output[:, channel])
        else:
            terms = glide and (glide.terms[channel % len(glide.terms)], glide.time)
            held, output[:, channel] = pieces.play(side, size, time, held, own, terms)
        memory.append(held)
    glide, time = glide and glide.after(len(output) / fs), time.after(len(output))
    return StreamState(
        fs, patch, tuple(memory), time, is_live, True, glide, control, fading, retuner
    )
