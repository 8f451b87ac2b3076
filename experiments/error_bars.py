"""How often a fit's 95% intervals hold the truth, on textbook pedals under noise."""

import functools
from pathlib import Path

import numpy as np

from phaserjax import signals
from support import runner, seeds, textbook_phaser
from support.recordings import RATE_HZ
from support.textbook_pedals import Delay, Lfo

_SECONDS, _NOISE_DB = 4.0, (-34, -22)


def run(seed: int, folder: Path) -> list[runner.Row]:
    """Odd seeds are phasers, and even ones flangers."""
    rng, dry = np.random.default_rng([7, seed]), signals.guitar(_SECONDS, RATE_HZ, seed)
    lfo, feedback, mix = Lfo(rng.uniform(0.8, 2), rng.random()), *rng.uniform((0.2, 0.35), 0.6)
    if seed % 2:
        pedal = textbook_phaser.Pedal(*lfo[:2], feedback=feedback, mix=mix)
        wet = textbook_phaser.play(pedal, dry, RATE_HZ)
        ends = pedal.centre_hz * 2 ** (pedal.octaves * np.array([-0.5, 0.5]))
    else:
        wet, ends = Delay(lfo, 1.0, 3.0, feedback, mix).play(dry, RATE_HZ), np.array([1.0, 4.0])
    wet = wet + 10 ** (rng.uniform(*_NOISE_DB) / 20) * wet.std() * rng.normal(size=len(wet))
    bars = runner.fit(dry, wet, folder, effect=("flanger", "phaser")[seed % 2]).error_bars()
    return [
        {"seed": seed, "number": name, "true": true, **bar._asdict()}
        | {"is_held": bool(bar.low <= true <= bar.high)}
        for (name, bar), true in zip(bars.items(), (lfo.rate_hz, *ends, feedback, mix))
    ]


def main() -> None:
    runs = {str(seed): functools.partial(run, seed) for seed in seeds.chosen(24, 2)}
    if rows := runner.sweep(runs, experiment="error_bars"):
        runner.write_table("error_bars", rows)
        for name in runner.distinct(rows, "number"):
            held = [row["is_held"] for row in runner.where(rows, number=name)]
            print(f"{name}: {sum(held)} of {len(held)}")


if __name__ == "__main__":
    runner.main(main)
