"""A block: parameters, a state at rest, and a step of one sample. All else follows from those."""

import importlib
from collections.abc import Mapping
from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree

from phaserjax import limits
from phaserjax.arrays import Array, as_float32, is_traced, namespace, with_usual_promotion
from phaserjax.errors import PhaserError, check_integer
from phaserjax.model.chain import Cabinet
from phaserjax.model.controls import knobs
from phaserjax.model.controls.pots import KNOB_PREFIX, RATE
from phaserjax.model.graph import node, panel, printing, signal_sources, signals, wiring
from phaserjax.model.graph.node import Node
from phaserjax.model.graph.wiring import Foot, Rates, Wirer, Wiring

USUAL_SAMPLE_RATE = 44_100
_MOST_ELIMINATED = 9  # Rows of a state space. More would take too long to compile.


class Block(Node):
    """Anything that turns audio into audio: a filter, a whole pedal or a board. Every model is one.

    A block of your own is a subclass with a `step`. Its annotated fields are its parameters, and
    any of them may be given a source. `step` then sees that source's value at the present sample.

    Attributes:
        IS_LINEAR: Set it if `step` is linear in the state and `x`. That only makes it faster.
        HAS_LONG_MEMORY: Whether its state is too large to record at each step. It then supplies
            `run_whole` and `transfer`.
        TAKES_LANES: Set it if `step` is right when its numbers, its state and `x` all have a last
            axis of independent signals, and its state is 0 at rest. That only makes it faster.
        TAKES_SLOW_CONTROL: Whether a sweep with corners may be worked out at every eighth sample.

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
    TAKES_LANES: ClassVar[bool] = False
    TAKES_SLOW_CONTROL: ClassVar[bool] = False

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

    def wired(self, own: Wiring) -> Any:
        ready = self.at_rate(own.rates.playing)
        return ready if type(ready) is type(self) else wiring.again(ready, own)

    def tuned(self, rates: Rates, is_swept: bool) -> "Block":
        """A block with the same step, whose parameters are this one's coefficients. The engines
        work those out before the loop over samples, and may interpolate them."""
        return self

    def affine(self, state: Any, like: Array, sample_rate: int) -> tuple[Array, Array]:
        """Returns, for a linear block, the gain and the offset by which its output follows from its
        input at this sample. `like` has the shape of that input."""
        output = jax.jvp(
            lambda x: jnp.asarray(self.step(state, x, sample_rate)[1], like.dtype),
            (jnp.zeros_like(like),),
            (jnp.ones_like(like),),
        )
        return output[1], output[0]

    def linearised(self, state: Any, x: Array, sample_rate: int) -> tuple["Block", Array]:
        """Returns, for a pedal's feedback loop, when `x` is only a prediction of the input: a
        linear block that stands in for this one for one sample, and the predicted output."""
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
        if xp is jnp and len(matrix) <= _MOST_ELIMINATED:
            return _eliminated(matrix, 2j * np.pi * frequency_hz / sample_rate)
        z = xp.exp(2j * np.pi * frequency_hz / sample_rate)[:, None, None]
        states = xp.linalg.solve(z * xp.eye(len(matrix) - 1) - matrix[:-1, :-1], matrix[:-1, -1:])
        return states[..., 0] @ matrix[-1, :-1] + matrix[-1, -1]

    # What a model has.

    @with_usual_promotion
    def response(self, frequency_hz: Array, cycles: Array = 0.0, sample_rate: Any = None) -> Array:
        """The complex gain for quiet playing, with the sources held still. Of a stereo model it is
        the left channel's, for a mono input.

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

        graph = wired(self, sample_rate)

        def at(phase: Array) -> Array:
            gains = signals.held_still(graph, phase).transfer(hz.ravel(), sample_rate)
            return xp.broadcast_to(gains + 0j, (hz.size,))

        each = jax.vmap(at)(cycles.ravel()) if xp is jnp else np.array(list(map(at, cycles.flat)))
        return each.reshape(cycles.shape + hz.shape)

    def usual_sample_rate(self) -> int:
        """Returns the sample rate of the first pedal, `Unit` or `Fir` in it that has one, or else
        44,100."""
        node.check_size(self)
        rates = (vars(part).get("sample_rate") for part in node.find(self, Block))
        return next(filter(None, rates), USUAL_SAMPLE_RATE)

    @property
    def kind(self) -> str:
        """What a musician would call it."""
        return type(self).__name__.lower()

    @property
    def lead(self) -> Any:
        """The pedal that it is or, on a board, starts with; None for any other graph."""
        return None

    @property
    def engines(self) -> tuple[str, ...]:
        """The engines that can play it, the usual one first."""
        return ("samples",)

    def then(self, *parts: "Block") -> Any:
        """It and then these, as a `Series`. Each keeps its knobs, its pots and its stereo.

        Args:
            parts: In the order in which they play.

        Returns:
            A board, if any of them is a pedal.

        Examples:
            >>> board = phaserjax.load("small-stone").then(phaserjax.load("bf-2"))
            >>> list(board.parts())
            ['phaser', 'flanger']
        """
        return _above("graph.joins").Series(self, *parts) if parts else self

    def parts(self) -> dict[str, Any]:
        """Each of its pedals, echoes and rooms, and any other part of a board, by name and in the
        order in which they play. Each is a model of its own."""
        return {name: part.block for name, part in panel.parts_of(self).items()} or {"graph": self}

    def scaled(self, factor: Array) -> Any:
        """Returns the model with its output multiplied, and nothing driven any harder."""
        return self.then(_above("graph.basic_blocks").Gain(factor))

    @property
    def knobs(self) -> tuple[str, ...]:
        """The names that `with_knobs` takes, also under `jit` and as curves."""
        return tuple(panel.entries_of(self))

    def knob(self, name: str) -> Array:
        """Where one of `knobs` stands. A pedal's depths and level are relative: always 1 and 0."""
        owner, own, _ = panel.entry(self, name)
        return owner.own_knob(own)

    def knob_range(self, name: str) -> tuple[float, float]:
        """The least and the most that one of `knobs` may be set to."""
        owner, own, _ = panel.entry(self, name)
        return owner.own_range(own)

    @with_usual_promotion
    def with_knobs(self, /, **settings: Array | str | None) -> Self:
        """A new model with the given knobs turned; the rest, and any that are None, stay.

        A pedal's `depth` and `second_depth` multiply a sweep's width, so 1 changes nothing and 0
        stops it, and `level_db` adds to the output's level. Any other knob sets the value of its
        name. docs/model.md lists them. A traced value cannot be checked, and is clipped to its
        range.

        Outside `jit` it also takes the other controls of the page and the plug-in, such as
        `feedback_trim`, `sync` with `bpm`, and `manual` with `position`.

        Args:
            settings: Each by its name among `knobs`, in the unit that the name ends with.

        Returns:
            A model of the same class.

        Examples:
            >>> phaserjax.load("small-stone").with_knobs(rate_hz=2.0, mix=0.4).rate_hz
            2.0
        """
        given = {name: value for name, value in settings.items() if value is not None}
        if not given:
            return self
        if given.keys() - self.knobs or any(isinstance(x, str) for x in given.values()):
            return _above("setting").with_setting(self, given)
        return panel.turned(self, panel.checked(self, given))

    def with_pots(self, /, **settings: Array | str) -> Self:
        """A new model with a captured pedal's own pots turned; the rest stay.

        A switch takes the name of a position, or its number from 0. A pot takes a number, or a
        marking such as "10:30" or "-3 dB". A value outside the range that was recorded is refused
        or, if it is traced, clipped. A knob that was turned before stays where it was put.

        Args:
            settings: Each by the pot's name, on the scale on which it was recorded. Those of a
                later pedal have its name first, as in `phaser2_colour`.

        Returns:
            A model of the same class.

        Examples:
            >>> model = phaserjax.load("small-stone-full").with_pots(colour="on", rate_hz=0.5)
            >>> model.pots.values()["colour"]
            'on'
        """
        return self.with_knobs(**self.pot_knobs(settings))

    def pot_knobs(self, settings: Mapping[str, Any] | None) -> dict[str, Array]:
        """Settings of the pots, by the names that they have among the `knobs`."""
        if not settings:
            return {}
        pots = {
            knob.removesuffix(own) + own.removeprefix(KNOB_PREFIX): (knob, owner, own)
            for knob, (owner, own, _) in panel.entries_of(self).items()
            if panel.is_pot(own)
        }
        if not pots:
            raise PhaserError(
                f"This {self.kind} is from one setting, so it has no pots. Turn its knobs, or "
                "capture the pedal at several settings."
            )
        values = {}
        for name, value in settings.items():
            if name not in pots:
                raise PhaserError(
                    f"This pedal has no pot {name!r:.40}. Its pots are: {', '.join(pots)}."
                )
            knob, owner, own = pots[name]
            values[knob] = owner.pots.dial(own.removeprefix(KNOB_PREFIX)).number(value)
        return values

    def checked_control(self, control: Any) -> Array:
        """A user's own sweep for its first pedal, of any shape, within that one's range."""
        if not self.lead:
            raise PhaserError(
                f"This {self.kind} does not start with a pedal, so it has no control. Put a "
                "blocks.Knob in the place of its sweep, and give that a curve."
            )
        return self.lead.checked_control(control)

    def with_tempo(self, bpm: Array, note: str = "1/4") -> Self:
        """A new model whose LFO takes one `note` for a cycle, at `bpm` quarter notes a minute.

        `note` is a fraction of a whole note: "1/8", "2/1", dotted "1/8d" or triplet "1/8t".

        Args:
            bpm: The tempo.
            note: The length of one cycle.

        Returns:
            A model of the same class.

        Examples:
            >>> phaserjax.load("small-stone").with_tempo(120, "1/2").rate_hz
            1.0
        """
        rate_hz = knobs.tempo_rate_hz(bpm, note)
        names = [name for name in (KNOB_PREFIX + RATE, RATE) if name in self.knobs]
        if names or not self.lfos():
            return self.with_knobs(**{[*names, RATE][0]: rate_hz})
        return self.with_lfo(0, rate_hz, self.lfos()[0][1])

    def lfos(self) -> list[tuple[float, float]]:
        """Each steady LFO's rate in Hz and its phase, in the order of their first use."""
        return [lfo for part in node.find(self) for lfo in part.own_lfos()]

    def with_lfo(self, number: int, rate_hz: float, phase: float) -> Self:
        """Returns the model with one of its `lfos` set so, as far as its range allows, and the
        others as they are."""
        places = [(part, i) for part in node.find(self) for i in range(len(part.own_lfos()))]
        part, own = places[number]
        return node.with_changes(self, part.retimed(own, rate_hz, phase))

    @property
    def is_stereo(self) -> bool:
        """Whether every second channel differs, so that mono input comes out stereo."""
        return any(part.is_stereo for part in node.parts_of(self) if isinstance(part, Block))

    @property
    def is_linear(self) -> bool:
        """Whether it is sure that louder playing only makes the output louder."""
        if node.find(self, signal_sources.Envelope | signals.Level):
            return False
        return all(part.IS_LINEAR for part in node.find(self, Block))

    @property
    def responds_to_level(self) -> bool:
        """Whether louder playing may do more than make the output louder."""
        return not self.is_linear

    def __repr__(self) -> str:
        return printing.text(self)


class Tunable(Block):
    """A block whose step and response are those of its `tuned` form."""

    TAKES_LANES: ClassVar = True
    TAKES_SLOW_CONTROL: ClassVar = True

    def step(self, state: Any, x: Array, sample_rate: int) -> tuple[Any, Array]:
        return self._at(sample_rate).step(state, x, sample_rate)

    def transfer(self, frequency_hz: Array, sample_rate: int) -> Array:
        return self._at(sample_rate).transfer(frequency_hz, sample_rate)

    def _at(self, sample_rate: int) -> Block:
        return self.tuned(Rates.of(sample_rate), is_swept=True)


def wired(
    model: Block,
    sample_rate: int,
    side: int = 0,
    idle: tuple[frozenset, ...] = (),
    foot: Foot | None = None,
) -> Block:
    """One channel of a model, as it is played; see `wiring.py`. A `foot` is the first pedal's."""
    feet = {id(model.lead): foot} if foot else None
    wirer = Wirer(model, Wiring(Rates.of(sample_rate), side), idle, feet)
    return _above("graph.stereo").one_channel(model, wirer, side)


def checked_rate(model: Any, sample_rate: int | None) -> int:
    """The rate to play a model at: its own, unless another is given."""
    if not isinstance(model, Block):
        raise PhaserError(f"The model is a {type(model).__name__}. Pass result.model, or load(…).")
    node.check_size(model)
    if sample_rate is None:
        return model.usual_sample_rate()
    return check_integer("sample_rate", sample_rate, *limits.SAMPLE_RATE_HZ)


def _above(module: str) -> Any:
    """A module whose classes are blocks, and which so cannot be imported before this one."""
    return importlib.import_module(f"phaserjax.model.{module}")


def at_rest(block: Block, sample_rate: int) -> Any:
    """Returns a block's `rest`, as arrays of 32 bits. A user's may be made with `jax.numpy`, even
    under `jit`."""
    with jax.ensure_compile_time_eval():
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


def _eliminated(matrix: jax.Array, angle: Array) -> jax.Array:
    """The complex gain of a `state_space` at z = exp(angle), by taking one state after another out
    of it. Under `vmap` that is far quicker than a call to LAPACK for each frequency."""
    z, rows = jnp.exp(angle), [list(row) for row in matrix]
    while len(rows) > 1:
        (pivot, *first), *others = rows
        first = [x / (z - pivot) for x in first]
        rows = [[x + into * y for x, y in zip(rest, first)] for into, *rest in others]
    return rows[0][0] + 0 * z


@jax.jit(static_argnames="sample_rate")
@with_usual_promotion
def _impulse_response(block: Block, sample_rate: int) -> jax.Array:
    """Returns the first second of a block's response to a faint impulse."""

    def play(x: jax.Array) -> jax.Array:
        step = as_float32(block).step
        return jax.lax.scan(lambda *own: step(*own, sample_rate), at_rest(block, sample_rate), x)[1]

    silence = jnp.zeros(sample_rate, jnp.float32)
    return jax.jvp(play, (silence,), (silence.at[0].set(1),))[1]
