"""Locks and undoes each preset on clips that it was not fitted to, from their wet sides alone.

The true rate and phase are those that `evaluate` finds with the dry side.
"""

import functools
import time
import warnings
from collections.abc import Callable
from pathlib import Path

import phaserjax
from phaserjax import metrics
from support import mixes, recordings, runner

_SETTINGS = {
    "small-stone": "SS-B",
    "small-stone-colour": "SS-D",
    "bf-2": "BF-2-C",
    "supervibe": "SV-1-B",
}


def run(preset: str, clip: int, folder: Path) -> list[runner.Row]:
    (dry, wet), model = recordings.clip(_SETTINGS[preset], clip), phaserjax.load(preset)
    found, began = phaserjax.lock(model, wet), time.process_time()
    undone, seconds = phaserjax.undo(found, wet), time.process_time() - began
    true = phaserjax.evaluate(model, dry, wet)

    def confidence(spoil: Callable) -> float:
        with warnings.catch_warnings(action="ignore", category=phaserjax.PhaserWarning):
            return phaserjax.lock(model, spoil(wet, recordings.RATE_HZ)).confidence

    row = {
        "preset": preset,
        "clip": clip,
        "rate_error_percent": 100 * abs(found.rate_hz / true.rate_hz - 1),
        "phase_error_cycles": abs((found.phase - true.phase + 0.5) % 1 - 0.5),
        "confidence": found.confidence,
        "confidence_in_a_band": confidence(mixes.in_a_band),
        "confidence_compressed": confidence(mixes.compressed_in_a_room),
        "wet_si_sdr_db": metrics.si_sdr(dry, wet),
        "undone_si_sdr_db": metrics.si_sdr(dry, undone),
        "cpu_seconds": seconds,
    }
    return [row]


def main() -> None:
    runs = {
        f"{preset}_{clip}": functools.partial(run, preset, clip)
        for preset in _SETTINGS
        for clip in (1, 4)
    }
    if rows := runner.sweep(runs, experiment="wet_only"):
        runner.write_table("wet_only", rows)


if __name__ == "__main__":
    runner.main(main)
