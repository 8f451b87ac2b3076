"""Captures random textbook pedals with their pots, and scores each at settings that it never heard.

Every score is by `evaluate`, with the LFO re-locked, and then with its wander followed.
"""

import functools
import itertools
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

import phaserjax
from phaserjax import signals
from support import recordings, runner, seeds, textbook_pots
from support.recordings import RATE_HZ
from support.textbook_pedals import Delay, Lfo

_SECONDS = 3.0
_CONFIG = phaserjax.Config(sample_rate=RATE_HZ)


class Scored(NamedTuple):
    """What the pedal is, its capture, and the capture's score at each unheard setting."""

    effect: str
    found: phaserjax.Capture
    scores: list[phaserjax.Evaluation]


Case = Callable[[Path], Scored]  # Takes a folder for checkpoints.


def small_stone(known: str, unheard: str, folder: Path) -> Scored:
    found = phaserjax.capture(
        [recordings.small_stone_take(k) for k in known], ["rate_hz"], _CONFIG, checkpoint_dir=folder
    )
    return _scored("phaser", found, [(recordings.small_stone_take(unheard), {})])


def flanger(folder: Path) -> Scored:
    """Three rates by four feedbacks."""
    rng = np.random.default_rng(0)

    def take(number: int, rate_hz: float, feedback: float) -> dict[str, Any]:
        dry = signals.guitar(max(_SECONDS, 2.2 / rate_hz), RATE_HZ, number)
        wet = Delay(Lfo(rate_hz, rng.random(), "triangle"), 1, 3, feedback).play(dry, RATE_HZ)
        return {"dry": dry, "wet": _noisy(wet, rng), "feedback": feedback}

    grid = itertools.product((0.5, 1.0, 2.0), (0.0, 0.25, 0.5, 0.75))
    takes = [take(number, *setting) for number, setting in enumerate(grid)]
    found = phaserjax.capture(takes, ["rate_hz", "feedback"], _CONFIG, checkpoint_dir=folder)
    unheard = [take(20, 0.7, 0.6), take(21, 1.5, 0.1)]
    return _scored("flanger", found, [(t, {"feedback": t["feedback"]}) for t in unheard])


def textbook(seed: int, folder: Path) -> Scored:
    """Two takes for each pot and one more, each on its own dry signal."""
    pedal, rng = textbook_pots.random_pedal(seed), np.random.default_rng(seed)

    def take(setting: dict[str, float]) -> dict[str, Any]:
        dry = signals.guitar(_SECONDS, RATE_HZ, int(rng.integers(1_000)))
        return {
            "dry": dry,
            "wet": _noisy(pedal.play(dry, RATE_HZ, setting, rng.random()), rng),
        } | setting

    settings = textbook_pots.random_settings(pedal.pots, 2 * len(pedal.pots) + 1, rng)
    found = phaserjax.capture(list(map(take, settings)), pedal.pots, _CONFIG, checkpoint_dir=folder)
    unheard = [{pot: rng.uniform(0, 10) for pot in pedal.pots} for _ in range(3)]
    return _scored(pedal.kind, found, [(take(s), s) for s in unheard])


def _noisy(wet: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    return wet + 1e-3 * wet.std() * rng.normal(size=len(wet))


def _scored(effect: str, found: phaserjax.Capture, unheard: list[tuple[dict, dict]]) -> Scored:
    scores = [
        phaserjax.evaluate(found.model, take["dry"], take["wet"], follow_wander=True, pots=pots)
        for take, pots in unheard
    ]
    return Scored(effect, found, scores)


def run(seed: int, folder: Path) -> list[runner.Row]:
    effect, found, scores = textbook(seed, folder)
    row = {
        "case": f"{effect}_{seed}: {' '.join(textbook_pots.random_pedal(seed).pots)}",
        "unheard_median_percent": 100 * float(np.median([own.steady_esr for own in scores])),
        "unheard_worst_percent": 100 * max(own.steady_esr for own in scores),
        "unheard_worst_followed_percent": 100 * max(own.esr for own in scores),
        "worst_take_percent": 100 * max(take.esr for take in found.takes),
        "takes_kept": all(take.esr < max(2 * take.single_esr, 1e-3) for take in found.takes),
        "warnings": len(found.warnings),
    }
    print(row, found.moves(), flush=True)
    return [row]


def main() -> None:
    runs = {f"textbook_{seed}": functools.partial(run, seed) for seed in seeds.chosen(10, 1)}
    if rows := runner.sweep(runs, experiment="captures"):
        runner.write_table("captures", rows)


if __name__ == "__main__":
    runner.main(main)
