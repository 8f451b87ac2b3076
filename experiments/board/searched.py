"""The rows of fits from a start: a graph as a user would write it, with middling numbers."""

import functools
from collections.abc import Callable
from pathlib import Path

import numpy as np

import phaserjax
from board import trial
from board.trial import Trial
from phaserjax import blocks
from support import random_circuits, recordings, runner
from support.recordings import RATE_HZ

_FITTED_SECONDS, _SECONDS = 6, 8
_RANDOM_GRAPHS = 40
Case = tuple[blocks.Block, Trial]


def guitar() -> np.ndarray:
    return 10 * recordings.read("ddsp-phaser/dry/full_input_dry.mp3")[: _SECONDS * RATE_HZ]


def played(start: blocks.Block, hidden: blocks.Block) -> Case:
    wet = phaserjax.render(hidden, guitar(), RATE_HZ)
    return start, trial.running_free(guitar(), wet, _FITTED_SECONDS, "graph")


def in_hz(*numbers: float, shape: str = "sine") -> blocks.Lfo:
    """Its rate, its ends and its phase."""
    rate_hz, low, high, phase = numbers or (1.0, 400.0, 1_500.0, 0.0)
    return blocks.Lfo(rate_hz, low, high, shape, phase, geometric=True)


def in_ms(*numbers: float, shape: str = "sine") -> blocks.Lfo:
    rate_hz, low, high, phase = numbers or (1.0, 2.0, 6.0, 0.0)
    return blocks.Lfo(rate_hz, low, high, shape, phase)


def stages(count: int, sweep: blocks.Lfo) -> blocks.Block:
    return blocks.Series(*[blocks.AllPass(sweep)] * count)


def looped(core: blocks.Block, feedback: float = 0.0) -> blocks.Block:
    return blocks.Feedback(core, blocks.Gain(feedback))


def mixed(*paths: blocks.Block) -> blocks.Block:
    return blocks.Parallel(blocks.Gain(1), *(blocks.Series(own, blocks.Gain(1)) for own in paths))


def two_taps() -> Case:
    def built(sweep: blocks.Lfo, ratio: float, first: float, second: float) -> blocks.Block:
        later = blocks.Series(blocks.Delay(sweep * ratio), blocks.Gain(second))
        back = blocks.Parallel(blocks.Gain(first), later)
        return mixed(blocks.Feedback(blocks.Delay(sweep), back))

    return played(built(in_ms(), 0.7, 0, 0), built(in_ms(0.37, 0.9, 11, 0.6), 0.43, 0.35, -0.45))


def two_phasers() -> Case:
    start = mixed(looped(stages(6, in_hz())), looped(stages(6, in_hz())))
    first, second = in_hz(0.31, 150, 900, 0.2), in_hz(1.7, 700, 5_000, 0.7)
    return played(start, mixed(looped(stages(6, first), 0.6), looped(stages(6, second), -0.4)))


def stages_in_a_flanger() -> Case:
    def built(delay_ms: blocks.Lfo, break_hz: blocks.Lfo, feedback: float) -> blocks.Block:
        return mixed(looped(blocks.Series(blocks.Delay(delay_ms), stages(4, break_hz)), feedback))

    slow, fast = in_ms(0.23, 4, 13, 0.1, shape="triangle"), in_hz(0.9, 200, 3_000, 0.4)
    return played(built(in_ms(), in_hz(), 0), built(slow, fast, 0.6))


def plug_in_flanger() -> Case:
    sweep = in_ms()
    half = blocks.Delay(sweep * 0.5)
    first, second = blocks.Series(half, looped(half)), looped(blocks.Delay(sweep))
    wet = 4 * recordings.read("plug-ins/flanger.flac")
    take = trial.running_free(guitar(), wet, _FITTED_SECONDS, "graph")
    return blocks.Series(mixed(first), mixed(second)), take


def real_pedal(setting: str) -> Case:
    """With a tone filter before it, in its loop, on its wet path and after it. A bucket brigade's
    line also has a low-pass, and loses level as it gets shorter."""
    sweep = in_ms()
    line = blocks.Delay(sweep), blocks.Gain((-0.1 / sweep).exp()), blocks.Section(4_000)
    core = stages(4, in_hz()) if setting.startswith("SS") else blocks.Series(*line)
    loop = blocks.Feedback(core, blocks.Series(blocks.Section(300), blocks.Gain(0)))
    mix = mixed(blocks.Series(loop, blocks.Section(2_000)))
    first, *others = (recordings.clip(setting, number) for number in (0, 1, 4))
    take = trial.relocked(first, others, "worse other clip", "graph", follow_wander=True)
    return blocks.Series(blocks.Section(60), mix, blocks.Section(3_000)), take


def random_graph(seed: int) -> Case:
    return played(*random_circuits.random_circuit(seed)[1:])


def _run(make: Callable[[], Case], folder: Path) -> runner.Row:
    start, take = make()
    result = runner.fit(*take.fitted, folder, start=start)
    search = result.search.describe() if result.search else "no search"
    return trial.scored(take, result) | {"structure": search}


def rows() -> dict[str, trial.Row]:
    cases = {
        "two-taps": two_taps,
        "two-phasers": two_phasers,
        "stages-in-a-flanger": stages_in_a_flanger,
        "plug-in-flanger": plug_in_flanger,
        **{name: functools.partial(real_pedal, name) for name in ("SS-D", "BF-2-C")},
        **{f"random-{n}": functools.partial(random_graph, n) for n in range(_RANDOM_GRAPHS)},
    }
    return {f"graphs/{name}": functools.partial(_run, make) for name, make in cases.items()}
