"""`to_faust`: the two traces of `plugin/program.py`, with Faust's own delays and recursion."""

import dataclasses
import functools
import itertools
import warnings
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from phaserjax import limits
from phaserjax.arrays import Array, with_usual_promotion
from phaserjax.engines.host.gliding import GLIDE_SECONDS
from phaserjax.errors import PhaserError, PhaserWarning, check_integer
from phaserjax.exports.faust import definitions, sliders
from phaserjax.exports.faust.unrolling import Unroller
from phaserjax.exports.plugin import program, sources, wiring
from phaserjax.exports.plugin.live_blocks import Convolver, Tail, Taps
from phaserjax.exports.printer import lazy_arrays, lowering, statements, templating
from phaserjax.exports.printer.expressions import Expressions, Stage, Value
from phaserjax.exports.printer.lazy_arrays import Lazy
from phaserjax.model.chain import RINGING_TAPS
from phaserjax.model.console import Control
from phaserjax.model.controls import field_laws
from phaserjax.model.graph import block, node
from phaserjax.model.graph.block import Block, checked_rate
from phaserjax.model.graph.rings import Ring
from phaserjax.model.graph.signals import Phase
from phaserjax.model.pedal import Pedal

_HIGHEST_RATE = limits.SAMPLE_RATE_HZ[1]
_MOST_TAPS = 4_096  # Faust writes out a product for each, and takes minutes to compile more.
# Resampled taps are added up in blocks, of which a host runs only as many as its rate needs. The
# most is enough for any cabinet that a fit gives, at the highest rate.
_BLOCK_TAPS, _MOST_BLOCKS = 128, 76
_SETTINGS_TRIED, _SLIDER_PLACES = 256, 9


def to_faust(model: Block, channels: int = 2) -> str:
    """The source of a Faust effect, right at any rate up to 384 kHz. Knobs are its sliders.

    Args:
        model: A pedal, a board or a graph.
        channels: How many inputs and outputs it has.

    Returns:
        The text of a .dsp file.

    Examples:
        >>> "process" in phaserjax.to_faust(phaserjax.load("small-stone"))
        True
    """
    channels = check_integer("channels", channels, 1, limits.CHANNELS)
    checked_rate(model, None)
    model = program.playable(model)
    if isinstance(model, Pedal) and field_laws.are_used(model.pots):
        message = "Faust gets this capture at its present setting. The plug-in has its pots."
        warnings.warn(message, PhaserWarning, stacklevel=2)
        model = dataclasses.replace(model, pots=None)
    settings, widgets = sliders.panel_of(model)
    try:
        if wiring.depends_on_its_rate(model):
            raise TypeError("its state or its at_rate does")
        with jax.enable_x64(False):
            values = _Channel([control for control, _ in settings]).values(model)
    except sources.NEEDS_A_NUMBER as error:
        raise PhaserError(
            "A block of your own needs its sample rate as a plain number, and a Faust program "
            "plays at any. Use it only in jax.numpy arithmetic in the step, or export .vst3 or .c."
        ) from error
    expressions = [text for _, text in settings]
    return _filled(channels=channels, settings=expressions, widgets=widgets, **values)


class _Delays(NamedTuple):
    """Stands in for a `Ring`. Its `past` is the samples before the present, the latest first."""

    past: Array
    present: Array

    def read(self, nearest: Array, weights: Sequence[Array]) -> Array:
        taps = [
            self.past.at[jnp.maximum(nearest + k - 1, 0)].get(mode="promise_in_bounds")
            for k in range(len(weights))
        ]
        taps[0] = jnp.where(nearest == 0, self.present, taps[0])
        return sum(weight * tap for weight, tap in zip(weights, taps))

    def written(self, x: Array) -> "_Delays":
        return _Delays(self.past, jnp.asarray(x, jnp.float32))

    def advanced(self) -> "_Delays":
        return self


class _Channel:
    """Works out what the template needs for one channel."""

    def __init__(self, controls: Sequence[Control]) -> None:
        self._controls, self._e, rng = controls, Expressions(), np.random.default_rng(0)
        shares = rng.choice(np.linspace(0, 1, _SLIDER_PLACES), (len(controls), _SETTINGS_TRIED))
        tried = {
            f"settings[{i}]": np.rint(x) if own.positions else x
            for i, (own, share) in enumerate(zip(controls, shares))
            for x in [own.low + share * (own.high - own.low)]
        }
        ranges = {"sample_rate": limits.SAMPLE_RATE_HZ, "bpm": (20.0, 300.0)}
        tried |= {name: rng.uniform(*ends, _SETTINGS_TRIED) for name, ends in ranges.items()}
        self._unroller = Unroller(self._e, tried | {"side": rng.integers(2, size=_SETTINGS_TRIED)})
        self._taps: list[Taps] = []
        self._registers: list[tuple[str, np.generic]] = []  # With its value at rest.
        self._tails: dict[str, tuple[int, str]] = {}  # With its taps' number and its register.

    @with_usual_promotion
    def values(self, model: Block) -> dict[str, Any]:
        e = self._e
        graph, leaves = program.parameters(e, model, self._controls, _HIGHEST_RATE, None)
        owners, timing = node.leaves_of(graph), dict[int, list[Value]]()
        for leaf, value in zip(owners, leaves):
            if isinstance(leaf.owner, Phase):
                timing.setdefault(leaf.owner.number, []).extend(self._unroller.plain(value.items()))
        turned = [f"cycles{number}" for number in range(len(timing))]
        rest = jax.tree.map(_without_ring, block.at_rest(graph, _HIGHEST_RATE), is_leaf=_is_whole)
        step = jax.make_jaxpr(functools.partial(program.step, None))
        traced = step(graph, rest, *np.zeros(4, np.float32), [np.float32(0)] * len(turned))
        states = [x for own in jax.tree.leaves(rest, _is_whole) for x in self._state(own)]
        inputs = [self._signal(name) for name in ("x", "other", "seconds")]
        inputs += [self._single(e.variable("sample_rate", Stage.RATE)), *map(self._signal, turned)]
        *after, y = lowering.lower(
            e, traced, [*map(self._parameter, owners, leaves), *states, *inputs]
        )
        is_past = [
            isinstance(own, _Delays) and not i
            for own in jax.tree.leaves(rest, _is_whole)
            for i in range(len(jax.tree.leaves(own)))
        ]
        updates = [x for own, skipped in zip(after, is_past) if not skipped for x in own.items()]
        updates = [e.apply("sub", x, first) for x, (_, first) in zip(updates, self._registers)]
        outputs = self._unroller.plain([*updates, y.at(0)])
        lines, tables = definitions.lines(e, [*outputs, *itertools.chain(*timing.values())])
        tuning = {value: line for value, line in lines.items() if value.stage <= Stage.KNOBS}
        playing = {value: line for value, line in lines.items() if value not in tuning}
        wanted = [*outputs, *itertools.chain(*timing.values(), *(x.operands for x in playing))]
        return {
            "tuning": definitions.in_stages(tuning, wanted),
            "playing": definitions.in_stages(playing, outputs),
            "tables": tables,
            "lfos": {number: list(map(definitions.name, own)) for number, own in timing.items()},
            "states": [name for name, _ in self._registers],
            "outputs": list(map(definitions.name, outputs)),
            "tails": self._tails,
            "responses": [(taps, _blocks_of(taps)) for taps in self._taps],
        }

    def _parameter(self, leaf: node.Leaf, value: Lazy) -> Lazy:
        """Returns a parameter as the step sees it. The template adds each LFO's phase itself."""
        if isinstance(leaf.owner, Phase):
            return lazy_arrays.constant(self._e, np.zeros((), np.float32))
        if isinstance(leaf.owner, Convolver):
            return self._signal(f"response{self._number_of(leaf.owner.taps)}.first")
        if value.stage != Stage.KNOBS:
            return value
        return Lazy(self._e, value.shape, "f", Stage.SAMPLE, lambda i: self._gliding(value.at(i)))

    def _gliding(self, item: Value) -> Value:
        """An item of a table that is read at a signal follows the numbers that shape that table."""
        e, (item,) = self._e, self._unroller.plain([item])
        if item.counters:
            return item
        found: dict[Value, Value] = {}
        for value in statements.needed([item], lambda own: own.stage > Stage.KNOBS):
            if value.stage == Stage.KNOBS and value.kind == "f":
                found[value] = e.glided(value)
            elif value.stage > Stage.KNOBS and value.operation != "glided":
                found[value] = e.again(value, [found.get(own, own) for own in value.operands])
        return found.get(item, item)

    def _state(self, rest: Any) -> list[Lazy]:
        """Returns a variable for each leaf of the state."""
        e = self._e
        if isinstance(rest, _Delays):
            ring = e.ring((definitions.name(self._register(np.float32(0))), rest.past.size))
            past = Lazy(
                e, rest.past.shape, "f", Stage.SAMPLE, functools.partial(e.remembered, ring)
            )
            return [past, lazy_arrays.constant(e, rest.present)]
        if isinstance(rest, Tail):
            name = f"tail{len(self._tails)}"
            self._tails[name] = (
                self._number_of(rest.taps),
                definitions.name(self._register(np.float32(0))),
            )
            return [self._signal(name)]
        if not rest.size:
            return [lazy_arrays.constant(e, rest)]
        return [lazy_arrays.listed(e, rest.shape, list(map(self._register, rest.flat)))]

    def _register(self, first: np.generic) -> Value:
        """Faust's states start at 0, so each is kept less its value at rest."""
        self._registers.append((name := f"s{len(self._registers)}", first))
        return self._e.apply("add", self._e.variable(name, Stage.SAMPLE, first.dtype.kind), first)

    def _number_of(self, taps: Taps) -> int:
        self._taps += [] if taps in self._taps else [taps]
        return self._taps.index(taps)

    def _signal(self, name: str) -> Lazy:
        return self._single(self._e.variable(name, Stage.SAMPLE))

    def _single(self, value: Value) -> Lazy:
        return lazy_arrays.listed(self._e, (), [value])


def _is_whole(state: Any) -> bool:
    return isinstance(state, Ring | _Delays | Tail)


def _without_ring(state: Any) -> Any:
    is_ring = isinstance(state, Ring)
    return _Delays(np.zeros(state.size, np.float32), np.zeros((), np.float32)) if is_ring else state


def _blocks_of(taps: Taps) -> int:
    """How many hold the taps at the highest rate; 0 if they are not resampled."""
    if len(taps.values) > _MOST_TAPS:
        raise PhaserError(
            f"A Room or a Fir in this model has {len(taps.values)} taps, and a Faust program holds "
            f"{_MOST_TAPS}. Export it as .vst3 or .c, or export the other parts one by one "
            "with --part."
        )
    if not taps.sample_rate:
        return 0
    seconds = (len(taps.values) + RINGING_TAPS) / taps.sample_rate
    count = int(np.ceil(seconds * _HIGHEST_RATE / _BLOCK_TAPS))
    if count > _MOST_BLOCKS:
        warnings.warn(
            f"A cabinet, a Room or a Fir lasts {1e3 * seconds:.0f} ms, and the export holds all of "
            f"it only at rates of up to {_MOST_BLOCKS * _BLOCK_TAPS / seconds:.0f} Hz. Above that "
            "its end is cut off. Shorten its taps, or switch it off and use a convolver.",
            PhaserWarning,
            stacklevel=5,
        )
    return min(count, _MOST_BLOCKS)


def _filled(**values: Any) -> str:
    environment = templating.environment(str(__package__), ".", definitions.literal)
    shared = {"limits": limits, "glide_seconds": GLIDE_SECONDS, "ringing_taps": RINGING_TAPS}
    return environment.get_template("pedal.dsp.jinja").render(
        block_taps=_BLOCK_TAPS, **shared, **values
    )
