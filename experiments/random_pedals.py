"""The auto recipe on seeded random pedals of each kind, and the table of what it took them for.

The dry side is synthetic guitar. The wet side has either polarity, a latency, and noise at −60 dB.
"""

import collections
import functools
from pathlib import Path
from typing import Any

import numpy as np
from absl import flags

import phaserjax
from phaserjax import registry, signals
from phaserjax.errors import check_choice
from support import runner, seeds, textbook_chains, textbook_pedals, textbook_voices
from support.recordings import RATE_HZ
from support.textbook_pedals import Lfo

_WIDER_KINDS = textbook_voices.KINDS | textbook_chains.KINDS
KINDS = (*textbook_pedals.KINDS, *_WIDER_KINDS)
_KINDS = flags.DEFINE_list("kinds", list(KINDS), "Which kinds.")
HOLDOUT_SECONDS = 1.5
_WIDER_SECONDS = 8.0, 4.0  # Fitted, and held out.
_EFFECTS = {"auto-wah": "wah", "envelope-phaser": "phaser", "jfet-phaser": "phaser"}
_EFFECTS |= _WIDER_KINDS
_TARGETS = {"auto-wah": 0.005, "envelope-phaser": 0.02}  # Held out; 0.002 for the other kinds.
_TARGETS |= dict.fromkeys(_WIDER_KINDS, 0.003)


def effect_of(kind: str) -> str:
    """What a pedal of that kind should be called."""
    return _EFFECTS.get(kind, kind)


def seconds(kind: str) -> tuple[float, float]:
    """The least that is fitted, and what is held out."""
    return _WIDER_SECONDS if kind in _WIDER_KINDS else (4.0, HOLDOUT_SECONDS)


def take(kind: str, seed: int) -> tuple[Any, np.ndarray, np.ndarray]:
    """At least 2.2 cycles to fit, and then the part to hold out."""
    textbook = textbook_voices if kind in textbook_voices.KINDS else textbook_pedals
    draw = textbook_chains.random_rig if kind in textbook_chains.KINDS else textbook.random_pedal
    pedal, rng = draw(kind, seed), np.random.default_rng(seed)
    fitted, held_out = seconds(kind)
    cycle_seconds = 1 / pedal[0].rate_hz if isinstance(pedal[0], Lfo) else 0
    dry = signals.guitar(max(fitted, 2.2 * cycle_seconds) + held_out, RATE_HZ, seed)
    wet = rng.choice([-1, 1]) * np.r_[np.zeros(rng.integers(2_000)), pedal.play(dry, RATE_HZ)]
    return pedal, dry, wet + 1e-3 * wet.std() * rng.normal(size=len(wet))


def judge(kind: str, result: phaserjax.Result) -> runner.Row:
    is_named = result.model.effect == effect_of(kind)
    return {
        "kind": kind,
        "named": result.model.effect,
        "esr_percent": 100 * result.steady_esr,
        "holdout_esr_percent": 100 * (result.holdout_esr or 0),
        "warnings": len(result.warnings),
        "passed": bool(is_named and (result.holdout_esr or 0) < _TARGETS.get(kind, 0.002)),
    }


def run(kind: str, seed: int, folder: Path) -> list[runner.Row]:
    pedal, dry, wet = take(kind, seed)
    result = runner.fit(dry, wet, folder, holdout_seconds=seconds(kind)[1])
    return [{"seed": seed} | judge(kind, result) | {"pedal": repr(pedal)}]


def confusion(rows: list[runner.Row]) -> list[runner.Row]:
    table = []
    for kind in runner.distinct(rows, "kind"):
        own = runner.where(rows, kind=kind)
        named = collections.Counter(row["named"] for row in own)
        table.append(
            {"kind": kind, **{effect: named[effect] for effect in registry.EFFECTS}}
            | {"passed": sum(row["passed"] for row in own), "of": len(own)}
            | {"median_percent": float(np.median([row["holdout_esr_percent"] for row in own]))}
        )
    return table


def main() -> None:
    kinds = [check_choice("--kinds", kind, KINDS) for kind in _KINDS.value]
    runs = {
        f"{kind}_{seed}": functools.partial(run, kind, seed)
        for seed in seeds.chosen(20, 1)
        for kind in kinds
    }
    if rows := runner.sweep(runs, experiment="random_pedals"):
        runner.write_table("random_pedals", rows)
        runner.write_table("confusion", table := confusion(rows))
        for row in table:
            print(f"{row['kind']}: {row['passed']} of {row['of']} passed.")


if __name__ == "__main__":
    runner.main(main)
