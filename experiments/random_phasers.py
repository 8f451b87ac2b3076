"""The auto recipe on seeded random phasers, from synthetic guitar with noise at −60 dB."""

import functools
from pathlib import Path

import numpy as np

import phaserjax
from phaserjax import signals
from support import runner, scoring, seeds, textbook_phaser
from support.recordings import RATE_HZ

_HOLDOUT_SECONDS = 1.0


def take(seed: int) -> tuple[textbook_phaser.Pedal, np.ndarray, np.ndarray]:
    """At least 2.2 cycles and 4 s to fit, and a second to hold out."""
    pedal = textbook_phaser.random_pedal(seed)
    dry = signals.guitar(max(4, 2.2 / pedal.rate_hz) + _HOLDOUT_SECONDS, RATE_HZ, seed)
    wet = textbook_phaser.play(pedal, dry, RATE_HZ)
    return pedal, dry, wet + 1e-3 * wet.std() * np.random.default_rng(seed).normal(size=len(wet))


def judge(pedal: textbook_phaser.Pedal, result: phaserjax.Result) -> runner.Row:
    rate_error = abs(result.model.rate_hz / pedal.rate_hz - 1)
    worst_esr = max(result.steady_esr, result.holdout_esr or 0)
    return pedal._asdict() | {
        "ratios": " ".join(f"{r:.2f}" for r in pedal.ratios),
        "stages": len(pedal.ratios),
        "stages_found": getattr(result.model, "stages", None),
        "rate_error_percent": 100 * rate_error,
        "esr_percent": 100 * result.steady_esr,
        "holdout_esr_percent": 100 * (result.holdout_esr or 0),
        "warnings": len(result.warnings),
        "passed": result.model.effect == "phaser" and rate_error < 0.005 and worst_esr < 0.001,
    }


def run(seed: int, folder: Path) -> list[runner.Row]:
    pedal, dry, wet = take(seed)
    result = runner.fit(dry, wet, folder, holdout_seconds=_HOLDOUT_SECONDS)
    return [
        {"seed": seed} | judge(pedal, result) | {"noise_peak": scoring.noise_peak(result.model)}
    ]


def main() -> None:
    runs = {f"seed_{seed}": functools.partial(run, seed) for seed in seeds.chosen(100, 2)}
    if rows := runner.sweep(runs, experiment="random_phasers"):
        runner.write_table("random_phasers", rows)
        print(f"{sum(row['passed'] for row in rows)} of {len(rows)} passed.")


if __name__ == "__main__":
    runner.main(main)
