"""The auto recipe, with its default settings, on real pedals and on effects that others wrote.

Published models' outputs are scored on the same audio, each at its best whole-sample lag.
"""

import functools
from pathlib import Path

import numpy as np

import phaserjax
from phaserjax import signals
from support import others_effects, recordings, runner, scoring
from support.recordings import RATE_HZ

# Seconds fitted, and the most ESR in % on the next 10 s.
EXP3 = {"A": (8, 0.4), "B": (8, 0.4), "C": (24, 0.45), "D": (8, 1.2), "E": (8, 2.5), "F": (36, 0.6)}
# The most ESR in % on the worse of clips 1 and 4.
MODULATION_FX = {"A": 0.12, "B": 0.05, "D": 0.2}
# The most ESR in % on clip 0, and on the mean of clips 1 and 4 with the wander followed.
DELAYS = {
    "BF-2-A": (0.15, 0.8),
    "BF-2-C": (1.5, 10),
    "SV-1-A": (0.3, 0.6),
    "SV-1-B": (0.1, 0.25),
    "SV-1-D": (0.4, 1.2),
}
_PHASE_90_SECONDS = 6.5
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
    clip = functools.partial(_clip, f"SS-{letter}")
    result = runner.fit(clip(0, "input"), clip(0, "target"), folder)
    ours = max(
        phaserjax.evaluate(result.model, clip(n, "input"), clip(n, "target")).esr for n in (1, 4)
    )
    theirs = max(_published(clip(n, "target"), clip(n, "model")) for n in (1, 4))
    row = _row(result, "worse of clips 1 and 4, re-locked", 100 * ours, MODULATION_FX[letter])
    return [row | {"published_percent": theirs}]


def delay_pedal(name: str, folder: Path) -> list[runner.Row]:
    clip = functools.partial(_clip, name)
    result = runner.fit(clip(0, "input"), clip(0, "target"), folder)

    def score(follow_wander: bool) -> float:
        pairs = [(clip(n, "input"), clip(n, "target")) for n in (1, 4)]
        errors = [
            phaserjax.evaluate(result.model, *pair, follow_wander=follow_wander).esr
            for pair in pairs
        ]
        return 100 * float(np.mean(errors))

    theirs = [_published(clip(n, "target"), clip(n, "model")) for n in (0, 1, 4)]
    row = _row(result, "mean of clips 1 and 4, wander followed", score(True), DELAYS[name][1])
    return [
        row
        | {"steady_lfo_percent": score(False), "fitted_target_percent": DELAYS[name][0]}
        | {"published_percent": float(np.mean(theirs[1:])), "published_clip_0_percent": theirs[0]}
    ]


def phase_90(number: int, folder: Path) -> list[runner.Row]:
    """An LTspice simulation of the circuit, and not hardware."""
    dry, wet, theirs = (
        recordings.read(f"mxrphase90/example{number}{s}.wav") for s in ("", "_ltspice", "_ours")
    )
    split = round(_PHASE_90_SECONDS * RATE_HZ)
    case = recordings.Case(dry[: len(wet), 0], wet, split, "guitar", "guitar")
    result = runner.fit(*case.training, folder)
    row = _row(result, "the last 2.9 s, LFO running free", scoring.following_esr(result, case), 0.1)
    return [row | {"published_percent": _published(wet[split:], theirs[split:, 0])}]


def long_take(folder: Path) -> list[runner.Row]:
    result = runner.fit(*recordings.exp3("SS-E"), folder)
    return [_row(result, "the 80 s fitted, wander followed", 100 * result.esr, 0.6)]


def plug_in(name: str, folder: Path) -> list[runner.Row]:
    import pedalboard  # A test dependency.

    return digital(
        others_effects.Effect("phaser", pedalboard.Phaser(**PLUG_IN[name])), 0.01, folder
    )


def digital(effect: others_effects.Effect, target: float, folder: Path) -> list[runner.Row]:
    dry = signals.guitar(6 + recordings.TEST_SECONDS, RATE_HZ)
    case = recordings.Case(
        dry, effect.play(dry, RATE_HZ), 6 * RATE_HZ, "synthetic guitar", "synthetic guitar"
    )
    result = runner.fit(*case.training, folder)
    row = _row(result, "next 10 s, LFO running free", scoring.following_esr(result, case), target)
    return [row | {"true_effect": effect.kind}]


def _clip(pedal: str, number: int, kind: str) -> np.ndarray:
    name = "input" if kind == "input" else pedal
    return recordings.read(f"modulation_fx/{name}_clip{number}_{kind}*.wav")


def _row(result: phaserjax.Result, scored_on: str, percent: float, target: float) -> runner.Row:
    return {
        "effect": result.model.effect,
        "scored_on": scored_on,
        "esr_percent": percent,
        "target_percent": target,
        "fitted_esr_percent": 100 * result.esr,
        "steady_esr_percent": 100 * result.steady_esr,
        "wander_cycles": result.wander_cycles,
        "rate_hz": result.model.rate_hz,
        "stages": result.summary()["stages"],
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


def cases() -> dict[str, runner.Run]:
    """Every case that can be run on this machine, by name."""
    runs: dict[str, runner.Run] = {
        f"pedalboard_{n}": functools.partial(plug_in, n) for n in PLUG_IN
    }
    for name, effect in others_effects.EFFECTS.items():
        if missing := others_effects.missing_for(name):
            print(f"Skipping {name}, which needs {missing}.")
        else:
            runs[name] = functools.partial(digital, effect, 0.5 if effect.kind == "wah" else 0.2)
    if recordings.layout():
        runs |= {name: functools.partial(delay_pedal, name) for name in DELAYS}
        runs |= {f"phase_90_{n}": functools.partial(phase_90, n) for n in (1, 2)}
        runs |= {f"modulation_fx_{k}": functools.partial(modulation_fx, k) for k in MODULATION_FX}
        runs |= {f"exp3_{k}": functools.partial(exp3, k) for k in EXP3} | {"exp3_E_80s": long_take}
    else:
        print(f"Running the digital effects alone. {recordings.HOW_TO_GET}")
    return runs


def main() -> None:
    runs = cases()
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
            print(f"{row['case']:<27} {row['esr_percent']:.3g}% ({beside}): {row['scored_on']}")


if __name__ == "__main__":
    runner.main(main)
