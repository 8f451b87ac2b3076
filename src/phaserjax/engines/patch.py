"""A model made ready for the host to play at one sample rate, and its envelope's follower."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from phaserjax.arrays import Array, is_traced
from phaserjax.engines import recurrence, samples
from phaserjax.model import modulation, pedal, stability
from phaserjax.model.kernel import Kernel
from phaserjax.model.modulation import FOLLOWER_STATES, Follower, Modulation
from phaserjax.model.network import FILTERS
from phaserjax.model.pedal import Pedal

# A glide is two one-poles of this time constant in series. One alone would start with a kink.
GLIDE_SECONDS = 0.005
_FOLLOWED_SAMPLES = 2**16  # In each call of the envelope's own program.
# A smooth sweep of a tolerant core is computed this often, for it would cost more than the loop.
_SMOOTH_CONTROL_SAMPLES = 8
_SMOOTH_POINTS = 256  # A longer table may have edges.
# A change of slope, as a share of the sweep's width in a sample: a triangle's at about 1 Hz.
_GENTLE_CORNER = 1e-4


class Layout(NamedTuple):
    """All that decides which programs play a model: its kernel, and the lengths of its tables."""

    kernel: Kernel
    lfo_points: tuple[int, ...]
    routes: tuple[int, ...]  # See `Modulation`.
    curve_points: int  # 0 with no envelope.
    readers: tuple[int, ...] = ()

    @classmethod
    def of(cls, model: Pedal, sample_rate: int) -> "Layout":
        return cls.around(model.kernel(sample_rate), model.modulation())

    @classmethod
    def around(cls, kernel: Kernel, moving: Modulation) -> "Layout":
        curve_points = 0 if moving.curve is None else len(moving.curve)
        return cls(
            kernel, tuple(map(len, moving.tables)), moving.routes, curve_points, moving.readers
        )

    @property
    def lfos(self) -> int:
        return 1 + max(self.readers) if self.readers else len(self.lfo_points)

    @property
    def controls(self) -> int:
        return 1 + max(self.routes)

    @property
    def control_samples(self) -> int:
        """How often a long render computes the control, whatever the tables hold."""
        return self.smooth_control_samples if max(self.lfo_points) <= _SMOOTH_POINTS else 1

    @property
    def smooth_control_samples(self) -> int:
        """The same for tables that are known to have no edges."""
        is_tolerant = self.kernel.control_samples > _SMOOTH_CONTROL_SAMPLES
        return _SMOOTH_CONTROL_SAMPLES if is_tolerant and not self.curve_points else 1


class Side(NamedTuple):
    """What plays the even channels, or the odd ones.

    Attributes:
        circuit: The `Circuit`'s vector.
        packed: Every number that a program needs; see `Parts`. A call costs microseconds for each
            argument, so they travel as one array.
    """

    modulation: Modulation
    circuit: np.ndarray
    packed: np.ndarray

    @classmethod
    def of(cls, model: Pedal, sample_rate: int) -> "Side":
        moving, envelope = model.modulation(), model.envelope
        circuit = np.array(jax.tree.leaves(circuit_of(model, sample_rate)), float)
        following = [envelope.curve, Follower.of(envelope, sample_rate)] if envelope else []
        packed = np.concatenate([*moving.tables, *following, circuit], dtype=np.float32)
        return cls(moving, circuit, packed)

    def is_swept_like(self, other: "Side") -> bool:
        """Whether the two have the same phases, tables and envelope."""
        own, theirs = (side.packed[: -len(side.circuit)].tobytes() for side in (self, other))
        return own == theirs and self.modulation.phases == other.modulation.phases


class Patch(NamedTuple):
    """`source` is the model as it was given, and `model` as it is played."""

    source: Pedal
    model: Pedal
    sample_rate: int
    layout: Layout
    sides: tuple[Side, Side]
    increments: list[float]  # Each LFO's cycles in one sample.

    @classmethod
    def of(cls, source: Pedal, sample_rate: int) -> "Patch":
        model = stability.playable(source)
        even = Side.of(model, sample_rate)
        odd = Side.of(model.for_channel(1), sample_rate) if model.is_stereo else even
        layout = Layout.around(model.kernel(sample_rate), even.modulation)
        increments = [rate_hz / sample_rate for rate_hz in even.modulation.rates_hz]
        return cls(source, model, sample_rate, layout, (even, odd), increments)

    def control_samples(self) -> int:
        """As the layout's, but a long table counts as smooth if its corners are gentle."""
        moving = self.sides[0].modulation
        for i, table in enumerate(moving.tables):
            bend = np.abs(np.roll(table, 1) - 2 * table + np.roll(table, -1)).max()
            per_sample = bend * len(table) * self.increments[moving.reader(i)]
            if per_sample > _GENTLE_CORNER * np.ptp(table):
                return self.layout.control_samples
        return self.layout.smooth_control_samples


def circuit_of(model: Pedal, sample_rate: int) -> samples.Circuit:
    net, core = pedal.network_of(model), model.constants(sample_rate)
    rates = model.sample_rate, sample_rate
    return samples.circuit(model.kernel(sample_rate), net, core, model.core_peak(), *rates)


def idle_parts(model: Pedal) -> frozenset[str]:
    """The parts of the network that do nothing, for `Circuit.without`. A traced one may."""
    idle = {name for name in FILTERS if _are_equal(*getattr(model, name)[2:])}
    if _are_equal(model.loop_delay_samples, 0):
        idle.add("delay")
    if not model.HAS_FEEDBACK or _are_equal(model.feedback, 0):
        idle |= {"feedback", "loop", "delay"}
    return frozenset(idle)


def _are_equal(*numbers: Array) -> bool:
    return not is_traced(*numbers) and all(np.equal(x, numbers[0]) for x in numbers)


def at_rest(layout: Layout) -> np.ndarray:
    """A silent channel's memory: the follower's states, and then the circuit's."""
    return np.r_[np.zeros(FOLLOWER_STATES, np.float32), samples.at_rest(layout.kernel)]


@recurrence.off_mesh
def follow(
    envelope: modulation.Envelope, x: np.ndarray, sample_rate: int, state: Array = None
) -> tuple[np.ndarray, np.ndarray]:
    """The follower's last states, and where on its curve it is at each sample of `x`."""
    follower = np.array(Follower.of(envelope, sample_rate), np.float32)
    state = np.zeros(FOLLOWER_STATES, np.float32) if state is None else state
    padded, places = np.pad(np.asarray(x, np.float32), (0, -len(x) % _FOLLOWED_SAMPLES)), []
    for start in range(0, len(x), _FOLLOWED_SAMPLES):
        count = np.int32(min(len(x) - start, _FOLLOWED_SAMPLES))
        piece = padded[start : start + _FOLLOWED_SAMPLES]
        state, place = _follow_program()(follower, np.asarray(state), piece, count)
        places.append(place)
    return np.asarray(state), np.concatenate([np.asarray(place) for place in places])[: len(x)]


def follow_first(constants: jax.Array, state: jax.Array, x: jax.Array, count: jax.Array) -> tuple:
    """`follow` inside a program, for the first `count` samples."""
    follower = Follower(*constants)
    last, followed = recurrence.scan_first(
        lambda follower, state, item: follower.step(state, item[1]),
        follower,
        tuple(state),
        follower.rectify(x),
        count,
    )
    return jnp.stack(last), follower.place(followed)


@functools.cache
def _follow_program() -> Callable:
    return recurrence.host_jit(functools.partial(recurrence.as_one_kernel, follow_first))


class Parts(NamedTuple):
    """A `Side`'s `packed`, inside a program."""

    modulation: Modulation  # With no rates or phases: those stay on the host, in float64.
    follower: jax.Array
    circuit: samples.Circuit

    @staticmethod
    def lengths(layout: Layout) -> list[int]:
        """Of each LFO's table, the envelope's curve and its follower. The circuit comes last."""
        follower_size = len(Follower._fields) if layout.curve_points else 0
        return [*layout.lfo_points, layout.curve_points, follower_size]

    @classmethod
    def of(cls, layout: Layout, packed: jax.Array) -> "Parts":
        edges = np.cumsum(cls.lengths(layout))
        *tables, curve, follower, circuit = jnp.split(packed, edges)
        given = curve if layout.curve_points else None
        moving = Modulation((), (), tables, layout.routes, given, layout.readers)
        return cls(moving, follower, samples.Circuit.of(circuit))
