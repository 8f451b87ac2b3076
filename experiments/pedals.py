"""The auto recipe, with its default settings, on real pedals and on a plug-in.

Published models' outputs are scored on the same audio, each at its best whole-sample lag.
"""

import functools
from pathlib import Path

import numpy as np

import phaserjax
from phaserjax import signals
from support import recordings, runner, scoring
from support.recordings import RATE_HZ

# Seconds fitted, and the most ESR in % on the next 10 s.
EXP3 = {"A": (8, 0.4), "B": (8, 0.4), "C": (24, 0.45), "D": (8, 1.2), "E": (8, 2.5), "F": (36, 0.6)}
# The most ESR in % on the worse of clips 1 and 4.
MODULATION_FX = {"A": 0.12, "B": 0.05, "D": 0.2}
PLUG_IN = {
    "default": {},
    "feedback": {"rate_hz": 0.7, "depth": 0.7, "centre_frequency_hz": 900, "feedback": 0.6},
    "fast": {"rate_hz": 5, "depth": 0.3, "centre_frequency_hz": 500, "feedback": -0.5, "mix": 0.7},
    "deep": {"rate_hz": 0.4, "depth": 1.0, "centre_frequency_hz": 700, "feedback": 0.3, "mix": 0.4},
}


def exp3(letter: str, folder: Path) -> list[runner.Row]:
    seconds, target = EXP3[letter]
    split, stop = seconds * RATE_HZ, round((seconds + recordings.TEST_SECONDS) * RATE_HZ)
    dry, wet = recordings.exp3(f"SS-{letter}")
    case = recordings.Case(dry[:stop], wet[:stop], split, "MP3 guitar", "MP3 guitar")
    result = runner.fit(*case.training, folder)
    published = recordings.read(f"ddsp-phaser/exp3/SS-{letter}_full_*_0.040.mp3")
    row = _row(result, "next 10 s, LFO running free", scoring.following_esr(result, case), target)
    return [row | {"published_percent": _published(wet[split:stop], published[split:stop])}]


def modulation_fx(letter: str, folder: Path) -> list[runner.Row]:
    def clip(number: int, kind: str) -> np.ndarray:
        name = "input" if kind == "input" else f"SS-{letter}"
        return recordings.read(f"modulation_fx/{name}_clip{number}_{kind}*.wav")

    result = runner.fit(clip(0, "input"), clip(0, "target"), folder)
    ours = max(
        phaserjax.evaluate(result.model, clip(n, "input"), clip(n, "target")).esr for n in (1, 4)
    )
    theirs = max(_published(clip(n, "target"), clip(n, "model")) for n in (1, 4))
    row = _row(result, "worse of clips 1 and 4, re-locked", 100 * ours, MODULATION_FX[letter])
    return [row | {"published_percent": theirs}]


def long_take(folder: Path) -> list[runner.Row]:
    result = runner.fit(*recordings.exp3("SS-E"), folder)
    return [_row(result, "the 80 s fitted, wander followed", 100 * result.esr, 0.6)]


def plug_in(name: str, folder: Path) -> list[runner.Row]:
    import pedalboard  # A test dependency.

    dry = signals.guitar(6 + recordings.TEST_SECONDS, RATE_HZ)
    wet = pedalboard.Phaser(**PLUG_IN[name])(dry, RATE_HZ)
    case = recordings.Case(dry, wet, 6 * RATE_HZ, "synthetic guitar", "synthetic guitar")
    result = runner.fit(*case.training, folder)
    return [_row(result, "next 10 s, LFO running free", scoring.following_esr(result, case), 0.01)]


def _row(result: phaserjax.Result, scored_on: str, percent: float, target: float) -> runner.Row:
    return {
        "scored_on": scored_on,
        "esr_percent": percent,
        "target_percent": target,
        "fitted_esr_percent": 100 * result.esr,
        "steady_esr_percent": 100 * result.steady_esr,
        "wander_cycles": result.wander_cycles,
        "rate_hz": result.model.rate_hz,
        "stages": result.model.stages,
        "feedback": result.model.feedback,
        "latency_samples": result.latency_samples,
        "noise_peak": scoring.noise_peak(result.model),
        "warnings": len(result.warnings),
    }


def _published(wet: np.ndarray, output: np.ndarray) -> float:
    stop = min(len(wet), len(output)) - 8
    return 100 * min(
        phaserjax.esr(wet[8:stop], output[8 + lag : stop + lag]) for lag in range(-8, 9)
    )


def _named(name: str, run: runner.Run, folder: Path) -> list[runner.Row]:
    return [{"case": name} | row for row in run(folder)]


def main() -> None:
    runs: dict[str, runner.Run] = {
        f"pedalboard_{n}": functools.partial(plug_in, n) for n in PLUG_IN
    }
    if recordings.layout():
        runs |= {f"modulation_fx_{k}": functools.partial(modulation_fx, k) for k in MODULATION_FX}
        runs |= {f"exp3_{k}": functools.partial(exp3, k) for k in EXP3} | {"exp3_E_80s": long_take}
    else:
        print(f"Running the plug-in alone. {recordings.HOW_TO_GET}")
    if runner.QUICK.value:
        runs = {
            name: runs[name]
            for name in ("pedalboard_feedback", "modulation_fx_D", "exp3_A")
            if name in runs
        }
    runs = {name: functools.partial(_named, name, run) for name, run in runs.items()}
    if rows := runner.sweep(runs, experiment="pedals"):
        runner.write_table("pedals", rows)
        for row in rows:
            beside = f"target {row['target_percent']}%"
            if "published_percent" in row:
                beside += f", published {row['published_percent']:.3g}%"
            print(f"{row['case']:<20} {row['esr_percent']:.3g}% ({beside}): {row['scored_on']}")


if __name__ == "__main__":
    runner.main(main)
