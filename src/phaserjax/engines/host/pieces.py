"""Plays a piece of a block, one sample after another.

A stream's block lasts a few milliseconds, and each small NumPy operation or argument of a call
costs a thousandth of that. So all that a program needs travels in one array.
"""

import functools
import itertools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from phaserjax.engines import curves, recurrence
from phaserjax.engines.host import gliding, looping, memory
from phaserjax.engines.host.patches import Packing, Side
from phaserjax.engines.stepping import Timeline
from phaserjax.errors import PhaserError
from phaserjax.model.graph.signals import Signal

# Blocks of any size run as pieces of these two, so that no new size is ever compiled. Only the
# short one glides.
SHORT, LONG = 128, 16_384
FOOT = 2  # The numbers that glide before a side's own: what is added to the control, and its share.


class Time(NamedTuple):
    """Where a stream is: how many samples it has played, how far each LFO has turned, and how far
    each turns in a sample."""

    samples: int
    cycles: Sequence[float]
    increments: Sequence[float]

    @classmethod
    def at_start(cls, increments: Sequence[float]) -> "Time":
        return cls(0, [0.0] * len(increments), increments)

    def after(self, count: int) -> "Time":
        cycles = [(c + count * step) % 1 for c, step in zip(self.cycles, self.increments)]
        return Time(self.samples + count, cycles, self.increments)


class Inputs(NamedTuple):
    """What one channel is given. Each signal has the length of `x`.

    Attributes:
        other: The input of the other channel of its pair.
        control: A user's own sweep, which may be one number.
        manual: 1 if that takes the place of the first pedal's modulation.
        wander: (LFOs, samples), added to the phases of the first so many, in cycles.
    """

    x: np.ndarray
    other: np.ndarray
    control: Any = 0.0
    manual: float = 0.0
    wander: np.ndarray | None = None

    def part(self, span: slice) -> "Inputs":
        x, other, control, manual, wander = self
        control = control[span] if np.ndim(control) else control
        return Inputs(
            x[span], other[span], control, manual, None if wander is None else wander[:, span]
        )


class _Places(NamedTuple):
    """Where each part lies in the one array that a program takes.

    Attributes:
        numbers: The count of samples, `manual`, the time in seconds, a glide's time, and how far
            each LFO has turned.
        packed: A `Side`'s.
        glide: Its terms for one side, if the program glides.
        signals: The audio, the other channel's, the control, and each LFO's wander.
    """

    numbers: slice
    packed: slice
    glide: slice
    memory: slice
    signals: slice


def play(
    side: Side,
    size: int,
    time: Time,
    held: np.ndarray,
    inputs: Inputs,
    glide: tuple[np.ndarray, float] | None = None,
) -> tuple[np.ndarray, np.ndarray]:
    """One channel's next memory and its output, for up to `size` samples. `glide` is its terms and
    its time."""
    layout, count = side.layout, len(inputs.x)
    program, places = _program(layout, size)
    given = np.zeros(places.signals.stop, np.float32)
    numbers = count, inputs.manual, time.samples / layout.sample_rate, glide[1] if glide else 0.0
    given[places.numbers] = [*numbers, *time.cycles[: layout.lfo_count]]
    given[places.packed], given[places.memory] = side.packed, held
    rows = given[places.signals].reshape(-1, size)
    rows[0, :count], rows[1, :count], rows[2, :count] = inputs[:3]
    if glide:
        given[places.glide] = glide[0].ravel()
    if inputs.wander is not None:
        wander = inputs.wander[: layout.lfo_count]
        rows[3 : 3 + len(wander), :count] = wander
    result = np.asarray(program(given, *side.arrays))
    if not result[-1]:
        raise overflow()
    return result[size:-1], result[:count]


def overflow() -> PhaserError:
    return PhaserError(
        "The output overflowed. Lower the input's level or the feedback, and check any block of "
        "your own for a division by 0."
    )


def results(state: Any, y: jax.Array, count: Any) -> jax.Array:
    """The output, then the memory, and then 1 if both are finite, else 0."""
    both = jnp.concatenate([jnp.where(jnp.arange(len(y)) < count, y, 0), memory.packed(state)])
    return jnp.concatenate([both, jnp.isfinite(both).all(keepdims=True)])


@functools.lru_cache(maxsize=256)
@recurrence.off_mesh
def _program(layout: Packing, size: int) -> tuple[Callable, _Places]:
    fs, lfos, glides = layout.sample_rate, layout.lfo_count, size == SHORT
    lengths = [
        4 + lfos,
        layout.packed_size,
        2 * (FOOT + layout.packed_size) * glides,
        memory.size(layout.rest),
        (3 + lfos) * size,
    ]
    ends = itertools.accumulate(lengths)
    places = _Places(*(slice(end - length, end) for length, end in zip(lengths, ends)))
    shapes = [(places.signals.stop,), *(layout.shapes[i] for i in layout.arrays)]
    given = [jax.ShapeDtypeStruct(shape, np.float32) for shape in shapes]
    is_one_kernel = looping.fits_one_kernel(
        layout.structure.unflatten(map(np.empty, layout.shapes))
    )

    def play(given: jax.Array, *arrays: jax.Array) -> jax.Array:
        numbers, packed, glide, held, signals = (given[part] for part in places)
        count, ramp = numbers[0].astype(jnp.int32), jnp.arange(size, dtype=jnp.float32)
        x, other, control, *wander = signals.reshape(-1, size)
        graph, manual = layout.still(packed, arrays), numbers[1]
        if glides:
            graph, foot = _gliding(layout, packed, arrays, glide.reshape(2, -1), numbers[3])
            control, manual = control + foot[:, 0], manual + foot[:, 1]

        def turned(lfo: Any) -> jax.Array:
            return numbers[4 + lfo.number] + lfo.rate_hz / fs * ramp + wander[lfo.number]

        inputs = {"other": other, "control": control, "manual": manual}
        graph = Timeline(turned, numbers[2] + ramp / fs, inputs).applied(graph)
        piece = looping.Piece(fs, count, is_one_kernel)
        return results(*piece.play(graph, memory.unpacked(layout.rest, held), x), count)

    whole = functools.partial(recurrence.as_one_kernel, play) if is_one_kernel else play
    return recurrence.host_jit(whole).lower(*given).compile(), places


def _gliding(layout: Packing, packed: Any, arrays: Any, terms: Any, time: Any) -> tuple[Any, Any]:
    """The graph on its way to these numbers, and what is left of the foot's two jumps."""
    count, seconds = len(layout.scalars), np.arange(SHORT + 1) / layout.sample_rate
    left = gliding.left(terms[:, : FOOT + count], time, seconds[:-1])
    values = packed[:count] + left[:, FOOT:]
    scalars = [packed[i] if i in layout.rates else Signal(values[:, i]) for i in range(count)]
    rows = gliding.left(terms[:, FOOT + count :], time, seconds[:: curves.PERIOD])
    graph = layout.graph(scalars, packed[count:] + rows, arrays)
    return curves.with_rows(graph, SHORT), left[:, :FOOT]
