"""Plays a long block from the host, as consecutive stretches of it side by side; see `lanes`.

The stretches advance a tile at a time, so a tile stays in the cache and one program serves every
length. XLA runs one loop on one core, so the stretches of a long block are split between two calls
of it, each in its own thread. A part that cannot take lanes is played a piece at a time.
"""

import concurrent.futures
import functools
from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from phaserjax.arrays import is_finite
from phaserjax.engines import lanes, recurrence, stepping
from phaserjax.engines.host import looping, memory, pieces
from phaserjax.engines.host.patches import Packing, Side
from phaserjax.engines.host.pieces import LONG, Inputs, Time
from phaserjax.engines.stepping import Stepper, Timeline
from phaserjax.model.graph import block, node, signals
from phaserjax.model.graph.block import Block
from phaserjax.model.graph.joins import Scope, Series
from phaserjax.model.graph.signals import Elapsed, Input, Level

# Samples in each lane. Most circuits forget within one. At a power of two, every lane would fall on
# the same lines of the cache.
TILE = 4_112
_LEVEL_STRIDE = 61  # A lane's level is judged from one sample in so many.
# A delay line is read lane by lane, so more lanes gain it little, and it rings for long, so that
# each lane's start is played twice.
_LINE_LANES = 32
_LONGEST_LINE = 2**16 - 1  # In samples. Every turn hands all of a line over.
_GROUPS = 2  # Of lanes, each with a thread. More of them play more of the audio twice.
_IDLE_INPUTS = {"manual": 0.0, "control": 1.0}


@recurrence.off_mesh
def play(
    side: Side, time: Time, held: np.ndarray, inputs: Inputs, output: np.ndarray
) -> np.ndarray:
    """Fills `output` from one channel of whole tiles, and returns its next memory."""
    sample_rate = side.layout.sample_rate
    # No control is in use, and a foot that is left in would be worked out at every sample.
    graph = signals.with_values(
        side.graph, lambda own, _: _IDLE_INPUTS.get(vars(own).get("name", ""))
    )
    x, states = inputs.x, []
    for stage in _stages(graph, sample_rate):
        own, held = np.split(held, [memory.size(block.at_rest(stage, sample_rate))])
        states.append(_play_stage(stage, sample_rate, time, own, inputs._replace(x=x), output))
        x = output
    if not is_finite(after := np.concatenate(states)):
        raise pieces.overflow()
    return after


def _stages(graph: Block, sample_rate: int) -> list[Block]:
    """Parts that play one after another, and each of which takes lanes if any of it can."""
    if isinstance(graph, Series) and not _takes_lanes(graph, sample_rate):
        return [stage for part in graph.blocks for stage in _stages(part, sample_rate)]
    return [graph]


def _takes_lanes(graph: Block, sample_rate: int) -> bool:
    """A `Scope` round it does too, if the host can follow its envelopes first."""
    if isinstance(graph, Scope):
        is_plain = all(isinstance(own, Level) and not node.parts_of(own) for own in graph.sources)
        return (
            is_plain and not isinstance(graph.body, Scope) and _takes_lanes(graph.body, sample_rate)
        )
    if not all(part.TAKES_LANES for part in node.find(graph, Block)) or node.find(graph, Elapsed):
        return False
    return 0 < memory.longest_part(block.at_rest(graph, sample_rate)) <= _LONGEST_LINE


def _play_stage(
    stage: Block, fs: int, time: Time, held: np.ndarray, inputs: Inputs, output: np.ndarray
) -> np.ndarray:
    """Plays one stage of a long block. Its input may be its `output`."""
    if not _takes_lanes(stage, fs):
        side = Side.of(stage, fs)
        for start in range(0, len(output), LONG):
            span, now = slice(start, start + LONG), time.after(start)
            held, output[span] = pieces.play(side, LONG, now, held, inputs.part(span))
        return held
    given, kept = {"x": inputs.x.copy() if inputs.x is output else inputs.x}, list[np.ndarray]()
    if isinstance(stage, Scope):

        def follow(level: Level, state: np.ndarray) -> tuple[np.ndarray, Input]:
            name = f"level{len(given)}"
            state, given[name] = looping.followed(level, state, inputs.x, fs)
            return state, Input(name)

        followed, held = np.split(held, [2 * len(stage.sources)])
        states, stage = stage.opened(followed.reshape(-1, 2), follow)
        kept += states
    return np.concatenate([*kept, _play_lanes(stage, fs, time, held, given, output)])


def _play_lanes(
    graph: Block,
    fs: int,
    time: Time,
    first: np.ndarray,
    given: Mapping[str, np.ndarray],
    output: np.ndarray,
) -> np.ndarray:
    side, period = Side.of(graph, fs), stepping.control_samples(graph, fs)
    program, increments = _program(side.layout, period), np.c_[list(time.increments)]
    tiled = {name: signal.reshape(-1, TILE) for name, signal in given.items()}
    ramps = np.float32(increments * np.arange(0, TILE + 1, period) % 1)
    count, played = len(output) // TILE, output.reshape(-1, TILE)
    width = _LINE_LANES if memory.longest_part(side.layout.rest) > 1 else lanes.ENOUGH
    folding = lanes.Folding.of(count, _GROUPS * width)
    depth, orders = len(folding.order), np.split(folding.order, _GROUPS, axis=1)
    last_lane, last_turn = divmod(count - 1, depth)
    peaks = np.abs(tiled["x"][:, ::_LEVEL_STRIDE]).max(1)[folding.order].max(0)
    peaks[0] = max(peaks[0], np.abs(first).max())  # What is left from the block before.
    level = lanes.with_floor(peaks)

    def play_turn(group: int, turn: int, rows: np.ndarray) -> np.ndarray:
        tiles = orders[group][turn]
        turned = np.float32((np.c_[list(time.cycles)] + increments * TILE * tiles) % 1)
        # XLA transposes slowly.
        by_lane = {name: np.ascontiguousarray(own[tiles].T) for name, own in tiled.items()}
        last, y = program(side.packed, side.arrays, rows, turned, ramps, by_lane)
        used = max(last_lane + (turn <= last_turn) - group * width, 0)
        played[tiles[:used]] = np.asarray(y).T[:used]
        return np.asarray(last)

    passes = [lanes.Passes(functools.partial(play_turn, i), depth) for i in range(_GROUPS)]
    with concurrent.futures.ThreadPoolExecutor(_GROUPS) as pool:

        def run(starts: np.ndarray) -> tuple:
            given = (
                passes,
                map(np.ascontiguousarray, np.split(starts, _GROUPS, axis=1)),
                np.split(level, _GROUPS),
            )
            return np.concatenate(list(pool.map(lanes.Passes.run, *given)), axis=1), level, None

        rest = np.zeros((len(first), _GROUPS * width), np.float32)
        lanes.settle(run, functools.partial(folding.hand_on, first), rest)
    group, lane = divmod(last_lane, width)
    return passes[group].states[last_turn + 1][:, lane]


@functools.lru_cache(maxsize=64)
def _program(layout: Packing, period: int) -> Callable:
    """Plays a tile in each lane, and returns the last states and the output.

    After a side's numbers and the first states it takes how far each LFO has turned in each lane,
    each LFO's advance to each control point, and the audio "x" with any envelopes' values.
    """

    def play(packed: Any, arrays: Any, rows: Any, turned: Any, ramps: Any, given: dict) -> tuple:
        fs, x = layout.sample_rate, given.pop("x")
        inputs = {name: jnp.pad(own, ((0, 1), (0, 0)), "edge") for name, own in given.items()}
        clock = Timeline(lambda lfo: ramps[lfo.number][:, None] + turned[lfo.number], None, inputs)
        graph = stepping.tuned(clock.applied(layout.still(packed, arrays)), fs)
        stepper, fixed, moving = Stepper.of(graph, fs)
        first = memory.unpacked(layout.rest, rows)
        state, y = lanes.play(
            stepper.step, jax.tree.map(jnp.asarray, fixed), first, x, moving, period
        )
        return memory.packed_lanes(state), y

    return recurrence.host_jit(play)
