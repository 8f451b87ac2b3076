"""A block: parameters, a state at rest, and a step of one sample. All else follows from those."""

from typing import Any, ClassVar, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree

from phaserjax.arrays import Array, as_float32, is_traced, namespace, with_usual_promotion
from phaserjax.errors import PhaserError
from phaserjax.model.chain import Cabinet
from phaserjax.model.graph import node, printing, signal_sources
from phaserjax.model.graph.node import Node
from phaserjax.model.graph.signal_sources import Lfo

USUAL_SAMPLE_RATE = 44_100


class Rates(NamedTuple):
    """The sample rates, in Hz, for which a block is `tuned`. The first two may be traced.

    Attributes:
        playing: That at which it steps.
        native: That at which its frequencies are exact. At any other it keeps its analog prototype.
        highest: That up to which its delay lines must be long enough.
    """

    playing: Array
    native: Array
    highest: int

    @classmethod
    def of(cls, sample_rate: int) -> "Rates":
        return cls(sample_rate, sample_rate, sample_rate)


class Block(Node):
    """Anything that turns one mono signal into another: a filter, a whole pedal or a board.

    A block of your own is a subclass with a `step`. Its annotated fields are its parameters, and
    any of them may be given a source. `step` then sees that source's value at the present sample.

    Attributes:
        IS_LINEAR: Set it if `step` is linear in the state and `x`. That only makes it faster.
        HAS_LONG_MEMORY: Whether its state is too large to record at each step. It then supplies
            `run_whole` and `transfer`.

    Examples:
        >>> class Leak(Block):
        ...     share: float = 0.5
        ...     def rest(self, sample_rate):
        ...         return 0.0
        ...     def step(self, state, x, sample_rate):
        ...         y = state + self.share * (x - state)
        ...         return y, y
        >>> round(float(abs(Leak(0.1).response(0.0))), 4)
        1.0
    """

    IS_LINEAR: ClassVar[bool] = False
    HAS_LONG_MEMORY: ClassVar[bool] = False

    def rest(self, sample_rate: int) -> Any:
        """The state in silence: any pytree of floats, or () for none. It must not depend on the
        values of the parameters."""
        return ()

    def step(self, state: Any, x: Array, sample_rate: int) -> tuple[Any, Array]:
        """The next state and the output, for one input sample. It must be pure JAX."""
        raise PhaserError(
            f"{type(self).__name__} has no step. Give it step(self, state, x, sample_rate), which "
            "returns the next state and the output."
        )

    def at_rate(self, sample_rate: int) -> Self:
        """Itself, with any work done that is too slow for each sample."""
        return self

    def tuned(self, rates: Rates, is_swept: bool) -> "Block":
        """A block with the same step, whose parameters are this one's coefficients. A pedal's
        engines work those out at a control rate, and interpolate them; see `model/kernel.py`."""
        return self

    def linearised(self, state: Any, x: Array, sample_rate: int) -> tuple["Block", Array]:
        """For a pedal's feedback loop, when `x` is only a prediction of the input: a linear block
        that stands in for this one for one sample, and the predicted output."""
        return self, self.step(state, x, sample_rate)[1]

    def run_whole(self, x: Array, sample_rate: int) -> Array:
        """The output for all of `x`, from rest. A parameter that moves has a value for each."""
        raise NotImplementedError

    def transfer(self, frequency_hz: Array, sample_rate: int) -> Array:
        """The complex gain for quiet playing, (bins,), once it has no sources. By default it comes
        from the step's Jacobian or, if the state has an index, from its impulse response."""
        xp = jnp if is_traced(self, frequency_hz) else np
        if any(leaf.dtype.kind == "i" for leaf in jax.tree.leaves(at_rest(self, sample_rate))):
            taps = xp.asarray(_impulse_response(self, sample_rate))
            return Cabinet(taps).response(frequency_hz, sample_rate)
        matrix = xp.asarray(state_space(self, sample_rate))
        z = xp.exp(2j * np.pi * frequency_hz / sample_rate)[:, None, None]
        states = xp.linalg.solve(z * xp.eye(len(matrix) - 1) - matrix[:-1, :-1], matrix[:-1, -1:])
        return states[..., 0] @ matrix[-1, :-1] + matrix[-1, -1]

    # What a model has.

    @with_usual_promotion
    def response(self, frequency_hz: Array, cycles: Array = 0.0, sample_rate: Any = None) -> Array:
        """The complex gain for quiet playing, with the sources held still.

        Args:
            frequency_hz: Any shape.
            cycles: The phase at which every LFO is held. Envelopes and curves are at their start.
            sample_rate: By default its own.

        Returns:
            An array of shape cycles.shape + frequency_hz.shape.
        """
        xp = namespace(self, frequency_hz, cycles)
        hz, cycles = xp.asarray(frequency_hz) * 1.0, xp.asarray(cycles) * 1.0
        sample_rate = sample_rate or self.usual_sample_rate()

        def at(phase: Array) -> Array:
            gains = signal_sources.held_still(self, phase).transfer(hz.ravel(), sample_rate)
            return xp.broadcast_to(gains + 0j, (hz.size,))

        each = jax.vmap(at)(cycles.ravel()) if xp is jnp else np.array(list(map(at, cycles.flat)))
        return each.reshape(cycles.shape + hz.shape)

    def usual_sample_rate(self) -> int:
        """That of the first `Unit` or `Fir` in it that has one, or else 44,100."""
        node.check_size(self)
        rates = (vars(part).get("sample_rate") for part in node.find(self, Block))
        return next(filter(None, rates), USUAL_SAMPLE_RATE)

    def lfos(self) -> list[tuple[float, float]]:
        """Each LFO's rate in Hz and its phase, in the order of their first use."""
        return [(lfo.rate_hz, lfo.phase) for lfo in node.find(self, Lfo)]

    def with_lfo(self, number: int, rate_hz: float, phase: float) -> Self:
        """With one of its `lfos` set so."""
        lfo = node.find(self, Lfo)[number]
        rate_hz = float(np.clip(rate_hz, *lfo.scale("rate_hz")[:2]))
        timing = {"rate_hz": rate_hz, "phase": float(phase % 1)}
        return node.rebuilt(
            self, lambda old, copy: node.with_fields(copy, **timing) if old is lfo else copy
        )

    @property
    def is_linear(self) -> bool:
        """Whether it is sure that louder playing only makes the output louder."""
        is_followed = node.find(self, signal_sources.Envelope)
        return not is_followed and all(part.IS_LINEAR for part in node.find(self, Block))

    @property
    def responds_to_level(self) -> bool:
        """Whether louder playing may do more than make the output louder."""
        return not self.is_linear

    def __repr__(self) -> str:
        return printing.text(self)


class Tunable(Block):
    """A block whose step and response are those of its `tuned` form."""

    def step(self, state: Any, x: Array, sample_rate: int) -> tuple[Any, Array]:
        return self._at(sample_rate).step(state, x, sample_rate)

    def transfer(self, frequency_hz: Array, sample_rate: int) -> Array:
        return self._at(sample_rate).transfer(frequency_hz, sample_rate)

    def _at(self, sample_rate: int) -> Block:
        return self.tuned(Rates.of(sample_rate), is_swept=True)


def at_rest(block: Block, sample_rate: int) -> Any:
    """Its `rest`, as arrays of 32 bits."""
    return jax.tree.map(
        lambda x: np.asarray(x, np.int32 if isinstance(x, np.integer) else np.float32),
        block.rest(sample_rate),
    )


@jax.jit(static_argnames="sample_rate")
@with_usual_promotion
def state_space(block: Block, sample_rate: int) -> jax.Array:
    """The step's Jacobian at rest, [[A, B], [C, D]], for a block that has no sources. Any index in
    its state stands still."""
    leaves, structure = jax.tree.flatten(at_rest(block, sample_rate))
    is_index = [leaf.dtype.kind == "i" for leaf in leaves]

    def numbers(state: list) -> list:
        return [None if index else leaf for leaf, index in zip(state, is_index)]

    rest, unravel = ravel_pytree(numbers(leaves))

    def step(vector: jax.Array) -> jax.Array:
        state = [old if new is None else new for old, new in zip(leaves, unravel(vector[:-1]))]
        state = jax.tree.unflatten(structure, state)
        after, y = as_float32(block).step(state, vector[-1], sample_rate)
        return jnp.append(ravel_pytree(numbers(jax.tree.leaves(after)))[0], y)

    return jax.jacfwd(step)(jnp.append(rest, jnp.float32(0)).astype(jnp.float32))


@jax.jit(static_argnames="sample_rate")
@with_usual_promotion
def _impulse_response(block: Block, sample_rate: int) -> jax.Array:
    """Its first second, for a faint impulse."""

    def play(x: jax.Array) -> jax.Array:
        step = as_float32(block).step
        return jax.lax.scan(lambda *own: step(*own, sample_rate), at_rest(block, sample_rate), x)[1]

    silence = jnp.zeros(sample_rate, jnp.float32)
    return jax.jvp(play, (silence,), (silence.at[0].set(1),))[1]
