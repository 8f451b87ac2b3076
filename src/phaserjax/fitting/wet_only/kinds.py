"""The kinds of pedal that are listened for in a wet side: each as a small graph for the search, and
then as an ordinary pedal."""

import dataclasses
import functools
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np

from phaserjax import limits, registry
from phaserjax.errors import PhaserError
from phaserjax.fitting.seeking.repeats import Pairs
from phaserjax.fitting.wet_only import tables
from phaserjax.fitting.wet_only.bends import Bends
from phaserjax.fitting.wet_only.following import Table
from phaserjax.fitting.wet_only.tables import Mix
from phaserjax.model import filters
from phaserjax.model.graph import node
from phaserjax.model.graph.basic_blocks import AllPass, Gain
from phaserjax.model.graph.block import Block
from phaserjax.model.graph.joins import Feedback, Parallel, Series
from phaserjax.model.graph.ring_blocks import Delay
from phaserjax.model.graph.signal_sources import Lfo

_CYCLES = np.arange(256) / 256


class Kind(NamedTuple):
    """
    Attributes:
        effect: The name of one of its pedals.
        graph: From its control, which may be a source, and a `Mix`.
        sweep: A middling LFO.
        hold, ranges: As for a fit from a start.
        tables, control: Give those in which a slow sweep is followed, if it can be; and takes their
            steps to the control's values.
    """

    effect: str
    graph: Callable[[Any, Mix], Block]
    sweep: Lfo
    hold: tuple[str, ...]
    ranges: dict[str, tuple[float, float]]
    tables: tuple[Callable[[Bends, float], Iterator[Table]], ...] = ()
    control: Callable[[float], float] = float

    def with_stages(self, stages: int | None) -> "Kind":
        """A phaser of so many, if they are given."""
        if not stages:
            return self
        if stages % 2:
            raise PhaserError(
                "With no dry side only an even number of stages is found. Drop stages."
            )
        pairs = stages // 2
        own = functools.partial(tables.of_stages, pairs=range(pairs, pairs + 1))
        return self._replace(tables=(own,), ranges={"*.count": (pairs - 0.1, pairs + 0.1)})

    def pedal(self, graph: Block, sample_rate: int) -> Any:
        """The same sound as one of its graphs has, with a flat tone."""
        (lfo,), own = node.find(graph, Lfo), graph.parameters()
        kind = registry.model_class(registry.EFFECTS[self.effect])
        model = kind.typical(self.effect, sample_rate)
        sweep = np.clip(lfo.at(_CYCLES), *model.sweep_range)
        level = own.get("wet.level.gain", 1.0)
        fields: dict[str, Any] = {"rate_hz": float(lfo.rate_hz), "phase": float(lfo.phase % 1)}
        fields["mix"] = 1.0
        if "dry.gain" in own:
            feedback = float(np.clip(own["wet.loop.back.gain"], -limits.FEEDBACK, limits.FEEDBACK))
            fields |= {"mix": abs(level) / (1 + abs(level)), "feedback": feedback}
        if "wet.loop.forward.count" in own:
            fields["stage_ratios"] = np.ones(2 * round(own["wet.loop.forward.count"]))
        wet = filters.Filter().scaled(1.0 if level >= 0 else -1.0)
        return dataclasses.replace(model.with_sweep(sweep), wet=wet, **fields)


def _mixed(core: Block, mix: Mix) -> Block:
    wet = Series(loop=Feedback(core, Gain(mix.feedback)), level=Gain(mix.level))
    return Parallel(dry=Gain(1.0), wet=wet)


PHASER = Kind(
    "phaser",
    lambda hz, mix: _mixed(Pairs(AllPass(hz), mix.pairs), mix),
    Lfo(1.0, 400.0, 1_500.0, geometric=True),
    ("dry",),
    {},
    (tables.of_stages,),
    tables.break_hz,
)
LINE = Kind(
    "chorus",
    lambda ms, mix: _mixed(Delay(ms), mix),
    Lfo(1.0, 2.0, 6.0),
    ("dry",),
    {},
    (tables.of_line, tables.of_line_by_likeness),
    tables.delay_ms,
)
# With no dry path the shortest delay cannot be heard, nor can a tremolo's highest level.
VIBRATO = Kind(
    "vibrato",
    lambda ms, _: Delay(ms),
    Lfo(5.0, 0.2, 1.5),
    (),
    {"*.low": (0.2, 0.201), "*.high": (0.22, 12.0)},
)
TREMOLO = Kind(
    "tremolo",
    lambda level, _: Gain(level),
    Lfo(5.0, 0.3, 1.0),
    (),
    {"*.low": (0.0, 0.95), "*.high": (0.999, 1.0)},
)
_BY_EFFECT = {
    "phaser": PHASER,
    "flanger": LINE,
    "chorus": LINE,
    "vibrato": VIBRATO,
    "tremolo": TREMOLO,
}


def of(effect: str) -> list[Kind]:
    """Returns the kinds to listen for under the setting `effect`."""
    if effect == "auto":
        return [PHASER, LINE, VIBRATO, TREMOLO]
    return [_BY_EFFECT[effect]] if effect in _BY_EFFECT else []
