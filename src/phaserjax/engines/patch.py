"""A model made ready for one sample rate, and the programs that play it from the host."""

import functools
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from phaserjax.arrays import Array
from phaserjax.engines import recurrence, samples
from phaserjax.model import modulation, pedal, stability
from phaserjax.model.kernel import Kernel
from phaserjax.model.modulation import FOLLOWER_STATES, Follower, Modulation
from phaserjax.model.pedal import Pedal

GLIDE_SECONDS = 0.01
LEVELS = 3  # Beside the positions, the circuit's dry, level and feedback glide.
_FOLLOWED_SAMPLES = 2**16  # In each call of the envelope's own program.
# A smooth sweep of a tolerant core is computed this often, for it would cost more than the loop.
_SMOOTH_CONTROL_SAMPLES = 8
_SMOOTH_POINTS = 256  # A longer table may have edges.


class Layout(NamedTuple):
    """All that decides which programs play a model: its kernel, and the lengths of its tables."""

    kernel: Kernel
    lfo_points: tuple[int, ...]
    routes: tuple[int, ...]  # See `Modulation`.
    curve_points: int  # 0 with no envelope.

    @classmethod
    def of(cls, model: Pedal, sample_rate: int) -> "Layout":
        moving = model.modulation()
        points, curve_points = tuple(map(len, moving.tables)), np.size(moving.curve)
        curve_points = curve_points if model.envelope else 0
        return cls(model.kernel(sample_rate), points, moving.routes, curve_points)

    @property
    def controls(self) -> int:
        return 1 + max(self.routes)

    @property
    def control_samples(self) -> int:
        """How often a long render computes the control."""
        is_smooth = max(self.lfo_points) <= _SMOOTH_POINTS and not self.curve_points
        is_tolerant = self.kernel.CONTROL_SAMPLES > _SMOOTH_CONTROL_SAMPLES
        return _SMOOTH_CONTROL_SAMPLES if is_smooth and is_tolerant else 1


class Patch(NamedTuple):
    """`source` is the model as it was given, and `model` as it is played.

    `packed` has every number that a program needs, for even and for odd channels. A call costs
    microseconds for each argument, so they travel as one array.
    """

    source: Pedal
    model: Pedal
    sample_rate: int
    layout: Layout
    packed: tuple[jax.Array, jax.Array]
    levels: np.ndarray  # (2, 3): the circuit's dry, level and feedback, for the same channels.
    phases: tuple[Sequence[float], Sequence[float]]  # Each LFO's, for the same channels.
    increments: list[float]  # Each LFO's cycles in one sample.

    @classmethod
    def of(cls, source: Pedal, sample_rate: int) -> "Patch":
        model = stability.playable(source)
        sides = [model.for_channel(channel) for channel in range(1 + model.is_stereo)]
        circuits, moving = (
            [circuit_of(s, sample_rate) for s in sides],
            [s.modulation() for s in sides],
        )
        envelope = model.envelope
        following = [envelope.curve, Follower.of(envelope, sample_rate)] if envelope else []
        arrays = [
            np.concatenate([*m.tables, *following, jax.tree.leaves(circuit)], dtype=np.float32)
            for m, circuit in zip(moving, circuits)
        ]
        packed = jax.device_put(arrays, recurrence.host_device())
        return cls(
            source,
            model,
            sample_rate,
            Layout.of(model, sample_rate),
            (packed[0], packed[-1]),
            np.array([(c.dry, c.level, c.feedback) for c in (circuits[0], circuits[-1])]),
            (moving[0].phases, moving[-1].phases),
            [rate_hz / sample_rate for rate_hz in moving[0].rates_hz],
        )


def circuit_of(model: Pedal, sample_rate: int) -> samples.Circuit:
    net = pedal.network_of(model)
    return samples.circuit(
        model.kernel(sample_rate), net, model.constants(sample_rate), model.sample_rate, sample_rate
    )


def at_rest(layout: Layout) -> np.ndarray:
    """A silent channel's memory: the follower's states, and then the circuit's."""
    return np.r_[np.zeros(FOLLOWER_STATES, np.float32), samples.at_rest(layout.kernel)]


@functools.cache
def piece_program(layout: Layout, size: int, sample_rate: int, is_driven: bool) -> Callable:
    """Plays up to `size` samples of one channel, and returns them followed by its memory.

    After a patch's `packed` it takes one array: the count; the glides; each LFO's first phase,
    and each one's increment; the audio; each LFO's wander at each sample or, if `is_driven`, the
    position itself; and the memory.
    """
    kernel, lfos = layout.kernel, len(layout.lfo_points)
    signal_count = 1 + (1 if is_driven else lfos)

    def play(packed: jax.Array, given: jax.Array) -> jax.Array:
        parts = Parts.of(layout, packed)
        edges = np.cumsum([1, layout.controls + LEVELS, lfos, lfos, signal_count * size])
        count, glide, phases, increments, signals, memory = jnp.split(given, edges)
        count, ramp = count[0].astype(jnp.int32), jnp.arange(size, dtype=jnp.float32)
        x, *rest = signals.reshape(signal_count, size)
        followed, rows = memory[:FOLLOWER_STATES], memory[FOLLOWER_STATES:]
        positions, place = rest, None
        if not is_driven:
            if layout.curve_points:
                followed, place = _follow(parts.follower, followed, x, count)
            cycles = [p + step * ramp + wander for p, step, wander in zip(phases, increments, rest)]
            positions = parts.modulation.positions(cycles, place)
        left = jnp.exp(ramp * np.float32(-1 / (GLIDE_SECONDS * sample_rate)))
        gliding = [position + glide[i] * left for i, position in enumerate(positions)]
        coefficients = kernel.coefficients(parts.circuit.core, gliding)
        state, y = recurrence.scan_first(
            functools.partial(_gliding_step, kernel),
            (parts.circuit, tuple(glide[-LEVELS:])),
            samples.State.of(kernel, rows),
            (left, x, coefficients),
            count,
        )
        return jnp.concatenate([y, followed, state.rows(kernel, count)])

    return jax.jit(functools.partial(recurrence.as_one_kernel, play))


def follow(
    envelope: modulation.Envelope, x: np.ndarray, sample_rate: int, state: Array = None
) -> tuple[np.ndarray, np.ndarray]:
    """The follower's last states, and where on its curve it is at each sample of `x`."""
    follower = np.array(Follower.of(envelope, sample_rate), np.float32)
    follower = jax.device_put(follower, recurrence.host_device())
    state = np.zeros(FOLLOWER_STATES, np.float32) if state is None else state
    padded, places = np.pad(np.asarray(x, np.float32), (0, -len(x) % _FOLLOWED_SAMPLES)), []
    for start in range(0, len(x), _FOLLOWED_SAMPLES):
        count = np.int32(min(len(x) - start, _FOLLOWED_SAMPLES))
        piece = padded[start : start + _FOLLOWED_SAMPLES]
        state, place = _follow_piece(follower, np.asarray(state), piece, count)
        places.append(place)
    return np.asarray(state), np.concatenate(places)[: len(x)]


def _follow(constants: jax.Array, state: jax.Array, x: jax.Array, count: jax.Array) -> tuple:
    follower = Follower(*constants)
    last, followed = recurrence.scan_first(
        lambda follower, state, item: follower.step(state, item[1]),
        follower,
        tuple(state),
        follower.rectify(x),
        count,
    )
    return jnp.stack(last), follower.place(followed)


_follow_piece = jax.jit(functools.partial(recurrence.as_one_kernel, _follow))


class Parts(NamedTuple):
    """A patch's `packed`, inside a program."""

    modulation: Modulation  # With no rates or phases: those stay on the host, in float64.
    follower: jax.Array
    circuit: samples.Circuit

    @classmethod
    def of(cls, layout: Layout, packed: jax.Array) -> "Parts":
        follower_size = len(Follower._fields) if layout.curve_points else 0
        edges = np.cumsum([*layout.lfo_points, layout.curve_points, follower_size])
        *tables, curve, follower, circuit = jnp.split(packed, edges)
        moving = Modulation((), (), tables, layout.routes, curve if layout.curve_points else None)
        return cls(moving, follower, samples.Circuit.of(circuit))


def _gliding_step(kernel: Kernel, fixed: tuple, state: samples.State, inputs: tuple) -> tuple:
    (circuit, (dry, level, feedback)), (tick, (left, x, coefficients)) = fixed, inputs
    gliding = circuit._replace(
        dry=circuit.dry + dry * left,
        level=circuit.level + level * left,
        feedback=circuit.feedback + feedback * left,
    )
    return samples.step(kernel, gliding, state, (x, coefficients, tick))
