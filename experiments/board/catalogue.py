"""Every row of the scoreboard, by name."""

import functools
from pathlib import Path
from typing import NamedTuple

import numpy as np

import captures
from board import recorded, searched, simulated, trial, wet_side
from support import others_effects, recordings, runner

_CAPTURE_SEEDS = 100, 101, 103


class Entry(NamedTuple):
    """`missing` is what the row needs that this machine lacks."""

    run: trial.Row
    missing: str | None = None


def entries() -> dict[str, Entry]:
    found = {name: Entry(run) for name, run in simulated.rows().items()}
    for name, run in simulated.software_rows().items():
        found[f"software/{name}"] = Entry(run, others_effects.missing_for(name))
    for folder, rows in recorded.rows().items():
        found |= {name: Entry(run, _missing(folder)) for name, run in rows.items()}
    missing = _missing("ddsp-phaser") or _missing("modulation_fx") or _missing("plug-ins")
    found |= {name: Entry(run, missing) for name, run in searched.rows().items()}
    missing = next(filter(None, map(_missing, recorded.rows())), None)
    found |= {name: Entry(run, missing) for name, run in wet_side.rows().items()}

    found["captures/flanger"] = _capture(captures.flanger)
    for seed in _CAPTURE_SEEDS:
        found[f"captures/textbook-{seed}"] = _capture(functools.partial(captures.textbook, seed))
    for known, unheard in ("AC", "B"), ("DF", "E"):
        entry = _capture(functools.partial(captures.small_stone, known, unheard))
        missing = _missing("ddsp-phaser") or _missing("ddsp-phaser-lossless")
        found[f"captures/small-stone-{known}"] = entry._replace(missing=missing)
    return found


def _missing(folder: str) -> str | None:
    return None if recordings.has(folder) else f"the recordings in {folder}/"


def _capture(make: captures.Case) -> Entry:
    def run(folder: Path) -> runner.Row:
        effect, found, scores = make(folder)
        return trial.describe(found.model, found.warnings, found.decisions) | {
            "esr_percent": 100 * max(score.steady_esr for score in scores),
            "followed_percent": 100 * max(score.esr for score in scores),
            "scored_on": "worst other setting, re-locked",
            "true_effect": effect,
            "fitted_percent": 100 * float(np.max([take.esr for take in found.takes])),
        }

    return Entry(run)
