"""The auto recipe on effects that others wrote, with the misses beside the rest.

Each is fitted on 8 s of synthetic guitar, and scored on the next 4 s with the LFO running free.
"""

import functools
from pathlib import Path

from phaserjax import signals
from support import others_effects, runner
from support.recordings import RATE_HZ

_FITTED_SECONDS, _HOLDOUT_SECONDS = 8.0, 4.0


def run(name: str, folder: Path) -> list[runner.Row]:
    effect = others_effects.WIDER_EFFECTS[name]
    dry = signals.guitar(_FITTED_SECONDS + _HOLDOUT_SECONDS, RATE_HZ)
    result = runner.fit(dry, effect.play(dry, RATE_HZ), folder, holdout_seconds=_HOLDOUT_SECONDS)
    return [
        {
            "case": name,
            "true_effect": effect.kind,
            "named": result.model.effect if result.is_identified else "unidentified",
            "esr_percent": 100 * result.esr,
            "holdout_esr_percent": 100 * (result.holdout_esr or 0),
            "warnings": " ".join(result.warnings),
        }
    ]


def main() -> None:
    runs = {}
    for name in ["ffmpeg_ring"] if runner.QUICK.value else others_effects.WIDER_EFFECTS:
        if missing := others_effects.missing_for(name):
            print(f"Skipping {name}, which needs {missing}.")
        else:
            runs[name] = functools.partial(run, name)
    if rows := runner.sweep(runs, experiment="others"):
        runner.write_table("others", rows)
        for row in rows:
            print(f"{row['case']:<27}{row['named']:<14}{row['holdout_esr_percent']:.3g}%")


if __name__ == "__main__":
    runner.main(main)
