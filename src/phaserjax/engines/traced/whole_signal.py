"""Plays any model under `jit`, `vmap` and `grad`, with no loop over samples where it can.

Its graph is taken apart only as far as it must be. A part with a small state is one recursion,
which has a form for accelerators. A delay line reads the whole signal at once, and a loop round one
is a sum of trips.
"""

from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from phaserjax.arrays import Array, as_float32, with_usual_promotion
from phaserjax.engines import curves, stepping, taking_apart
from phaserjax.engines.stepping import Stepper, Timeline
from phaserjax.engines.traced import recursions
from phaserjax.model import echoes, sections
from phaserjax.model.graph import block, node, signals, wiring
from phaserjax.model.graph.block import Block
from phaserjax.model.graph.joins import Feedback, Scope
from phaserjax.model.graph.signals import Signal, Source, Turns
from phaserjax.model.graph.stereo import Cross, Pair
from phaserjax.model.graph.wiring import Foot
from phaserjax.model.network_block import PedalCircuit

# A recursion with more numbers than this, in its state or its parameters, is a plain loop. The
# accelerator's form grows as the cube of the first, and compiling grows with the second.
_MOST_STATES, _MOST_PARAMETERS = 48, 256
# A loop round a delay line that is not linear is repeated until it changes by under this share.
_SETTLED = 1e-5
_MOST_TRIPS = 2**15  # Round any loop. With a gain of 0.9999, what is left out is an ESR of 0.1%.


def run(
    model: Block,
    x: Array,
    sample_rate: int,
    side: int = 0,
    other: Array = None,
    control: Array = None,
    moving: Mapping[str, Array] | None = None,
) -> jax.Array:
    """One channel from rest. Each signal is (samples,).

    Args:
        side, other: Which of a pair it is, and the other's input; by default its own.
        control: In place of the first pedal's modulation.
        moving: Curves of its knobs.
    """
    idle = () if moving else wiring.idle_parts(model)
    inputs = {"other": x if other is None else other, "control": control}
    return _run(model, x, inputs, moving or {}, sample_rate, side, idle)


@jax.jit(static_argnames=("sample_rate", "side", "idle"))
@with_usual_promotion
def _run(
    model: Block, x: Array, inputs: dict, moving: dict, sample_rate: int, side: int, idle: tuple
) -> jax.Array:
    model, x, inputs = as_float32((model, x, inputs))
    foot = None if inputs["control"] is None else Foot(signals.Input("control"))

    def wire(values: dict[str, Array]) -> Block:
        return block.wired(model.with_knobs(**values), sample_rate, side, idle, foot)

    padded = jax.tree.map(curves.with_margins, moving)
    graph = curves.moving(wire, padded, len(x)) if moving else as_float32(wire({}))
    player = _SignalPlayer(sample_rate, len(x), inputs)
    return player.play(player.clock().applied(graph, outside=(PedalCircuit, Scope)), x)


class _SignalPlayer(NamedTuple):
    """Plays the parts of one signal. A pedal's sources are worked out last, for it may need them at
    only some of the samples."""

    sample_rate: int
    length: int
    inputs: Mapping[str, Array]

    def clock(self, period: int = 1) -> Timeline:
        count, rate = (
            self.length if period == 1 else self.length // period + 2,
            self.sample_rate / period,
        )
        seconds = jnp.arange(count, dtype=jnp.float32) / rate
        return Timeline(
            lambda lfo: stepping.cycles_at(lfo.rate_hz, count, rate), seconds, self.inputs
        )

    def play(self, part: Block, x: jax.Array) -> jax.Array:
        """Plays a part as one recursion, if it can be one."""
        fs, inside = self.sample_rate, node.find(part, Block)
        has_line = any(own.HAS_LONG_MEMORY for own in inside)
        has_own_way = has_line or any(
            isinstance(own, PedalCircuit | Scope | Pair) for own in inside
        )
        if isinstance(part, taking_apart.JOINS) and (has_own_way or self._is_large(part)):
            part = self.clock().applied(part) if isinstance(part, Scope) else part
            return taking_apart.play(part, part.rest(fs), x, self._play_piece, self._follow)[1]
        if isinstance(part, Feedback) and has_line:
            return self._play_piece(part.forward, (), self._close_loop(part, x))[1]
        period = stepping.control_samples(part, fs) if isinstance(part, PedalCircuit) else 1
        ready = stepping.tuned(self.clock(period).applied(part), fs)
        if part.HAS_LONG_MEMORY or isinstance(part, Cross):
            return self._at_each_sample(ready, period).run_whole(x, fs)
        is_plain = has_line or x.ndim > 1 or (period == 1 and self._is_large(ready))
        rest = block.at_rest(ready, fs)
        if jax.tree.leaves(rest) and not is_plain:
            return recursions.run(ready, x, fs, period)
        stepper, fixed, moving = Stepper.of(ready, fs)
        if not jax.tree.leaves(rest):
            return jax.vmap(stepper.step, (None, None, 0))(fixed, rest, (x.T, moving))[1].T
        return jax.lax.scan(lambda *own: stepper.step(fixed, *own), rest, (x.T, moving))[1].T

    def _play_piece(self, part: Block, state: Any, x: jax.Array) -> tuple[Any, jax.Array]:
        """A graph that is taken apart has many fixed filters, and an FFT compiles far sooner."""
        fs, inside = self.sample_rate, node.find(part, Block)
        is_known = all(
            type(own).transfer is not Block.transfer and not own.HAS_LONG_MEMORY for own in inside
        )
        if (
            is_known
            and part.is_linear
            and jax.tree.leaves(part.rest(fs))
            and not node.find(part, Source)
        ):
            hz = np.arctan(sections.convolution_bins(len(x)).astype(float)) * fs / np.pi
            return state, sections.convolve(part.transfer(hz, fs), x).astype(jnp.float32)
        return state, self.play(part, x)

    def _follow(self, source: Any, state: tuple, x: jax.Array) -> tuple[tuple, jax.Array]:
        if isinstance(source, Turns):
            return state, stepping.cycles_at(source.rate_hz, self.length, self.sample_rate)
        return state, recursions.follow(source, x, self.sample_rate)

    def _at_each_sample(self, part: Block, period: int) -> Block:
        def change(_: Any, own: Any) -> Any:
            is_signal = isinstance(own, Signal)
            return curves.interpolate(own.values, period, self.length) if is_signal else own

        return node.rebuilt(part, change)

    def _is_large(self, part: Block) -> bool:
        """A pedal's own circuit is never too large."""
        own = part.rest(self.sample_rate), Stepper.of(part, self.sample_rate)[1]
        states, parameters = (sum(map(np.size, jax.tree.leaves(x))) for x in own)
        return not hasattr(part, "kernel") and (
            states > _MOST_STATES or parameters > _MOST_PARAMETERS
        )

    def _close_loop(self, loop: Feedback, x: jax.Array) -> jax.Array:
        """The input of the loop's forward path. It is differentiated as an implicit function."""

        def trip(u: jax.Array) -> jax.Array:
            return self._play_piece(loop.back, (), self._play_piece(loop.forward, (), u)[1])[1]

        def solve(miss: Any, first: jax.Array) -> jax.Array:
            if loop.is_linear:
                return echoes.sum_echoes(trip, first, _MOST_TRIPS)

            def is_moving(carry: tuple) -> jax.Array:
                u, change, count = carry
                return (change > _SETTLED * jnp.abs(u).max()) & (count < _MOST_TRIPS)

            def again(carry: tuple) -> tuple:
                change = miss(carry[0])
                return carry[0] - change, jnp.abs(change).max(), carry[2] + 1

            return jax.lax.while_loop(is_moving, again, (first, jnp.float32(np.inf), 0))[0]

        def by_echoes(linear: Any, first: jax.Array) -> jax.Array:
            return echoes.sum_echoes(lambda v: v - linear(v), first, _MOST_TRIPS)

        def solve_tangent(linear: Any, first: jax.Array) -> jax.Array:
            return jax.lax.custom_linear_solve(linear, first, by_echoes, by_echoes)

        return jax.lax.custom_root(lambda u: u - x - trip(u), x, solve, solve_tangent)
