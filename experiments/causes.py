"""Spoils a pedal's take with a known cause, and gives the table of what the fit blamed.

A cause is named by a warning or, where the fit can model it, by a part of the model.
"""

import collections
import functools
import io
from pathlib import Path

import numpy as np
import soundfile
from absl import flags
from scipy import interpolate, signal

import phaserjax
from phaserjax import signals
from phaserjax.errors import check_choice
from support import runner, seeds, textbook_chains, textbook_phaser
from support.recordings import RATE_HZ
from support.textbook_pedals import Delay, Lfo

CAUSES = (
    "noise",
    "reverb",
    "echo",
    "distortion-before",
    "distortion-after",
    "cabinet",
    "voices",
    "flutter",
    "compressor",
    "codec",
)
_CAUSES = flags.DEFINE_list("causes", list(CAUSES), "Which causes.")
_SECONDS = 4.0
_GENERATIONS = 3  # Of MP3 coding. One leaves too little error to draw a warning.
_PARTS = {"drive_before": "distortion-before", "drive_after": "distortion-after", "room": "reverb"}


def take(
    cause: str, seed: int, seconds: float = _SECONDS
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The dry side, the pedal's own output, and that spoiled. Odd seeds are choruses."""
    rng = np.random.default_rng([CAUSES.index(cause), seed])
    dry, rate_hz = signals.guitar(seconds, RATE_HZ, seed), rng.uniform(0.8, 2.5)
    phaser = textbook_phaser.Pedal(rate_hz, rng.random(), feedback=rng.uniform(0, 0.6))
    chorus = Delay(Lfo(rate_hz, rng.random()), rng.uniform(7, 20), rng.uniform(1, 3))
    pedal = chorus.play if seed % 2 else textbook_chains.Phaser(phaser)
    clean, drive = pedal(dry, RATE_HZ), textbook_chains.Overdrive(rng.uniform(0.8, 2.5))
    if cause == "distortion-before":
        wet = pedal(drive(dry, RATE_HZ), RATE_HZ)
    elif cause == "distortion-after":
        wet = drive(clean, RATE_HZ)
    elif cause == "voices":
        lfos = [Lfo(rng.uniform(0.4, 2), rng.random()) for _ in range(2)]
        wet = clean + 0.3 * sum(
            Delay(lfo, rng.uniform(8, 30), 2, mix=1).play(dry, RATE_HZ) for lfo in lfos
        )
    else:
        wet = _spoiled(cause, clean, rng)
    return dry, clean, wet.astype(np.float32)


def _spoiled(cause: str, y: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    import pedalboard  # A test dependency.

    n = np.arange(len(y))
    if cause == "noise":
        return y + rng.uniform(0.15, 0.4) * y.std() * rng.normal(size=len(y))
    if cause == "reverb":
        return pedalboard.Reverb(rng.uniform(0.3, 0.8), wet_level=rng.uniform(0.08, 0.25))(
            y, RATE_HZ
        )
    if cause == "echo":
        return pedalboard.Delay(
            rng.uniform(0.12, 0.45), rng.uniform(0, 0.3), rng.uniform(0.15, 0.3)
        )(y, RATE_HZ)
    if cause == "cabinet":
        return textbook_chains.Cabinet(int(rng.integers(1_000)))(y, RATE_HZ)
    if cause == "flutter":
        lag = signal.sosfilt(
            signal.butter(2, (1, 9), "band", fs=RATE_HZ, output="sos"), rng.normal(size=len(y))
        )
        return interpolate.CubicSpline(n, y)(
            np.clip(n - rng.uniform(1, 3) * lag / lag.std(), 0, n[-1])
        )
    if cause == "compressor":
        threshold_db = 20 * np.log10(y.std()) - rng.uniform(6, 15)
        return pedalboard.Compressor(threshold_db, rng.uniform(4, 10), 5, rng.uniform(60, 200))(
            y, RATE_HZ
        )
    for _ in range(_GENERATIONS):
        file, lowest = io.BytesIO(), {"bitrate_mode": "CONSTANT", "compression_level": 0.99}
        soundfile.write(file, y[rng.integers(1, 500) :], RATE_HZ, format="MP3", **lowest)
        file.seek(0)
        y = soundfile.read(file)[0]
    return y


def named(result: phaserjax.Result) -> str:
    """What the user is told. "nothing" is a fair fit of one plain pedal."""
    if result.cause:
        return result.cause
    if later := list(result.model.parts())[1:]:
        return "+".join(_PARTS.get(part, part) for part in later)
    if result.model.effect == "ensemble":
        return "voices"
    return "+".join(_PARTS.get(part, part) for part in result.summary()["chain"]) or "nothing"


def run(cause: str, seed: int, folder: Path) -> list[runner.Row]:
    dry, _, wet = take(cause, seed)
    result = runner.fit(dry, wet, folder)
    word = named(result)
    is_right = word in (cause, cause.partition("-")[0])
    judged = "right" if is_right else "unknown" if word in ("unknown", "nothing") else "wrong"
    return [
        {
            "cause": cause,
            "seed": seed,
            "named": word,
            "judged": judged,
            "esr_percent": 100 * result.esr,
        }
    ]


def main() -> None:
    causes = [check_choice("--causes", cause, CAUSES) for cause in _CAUSES.value]
    runs = {
        f"{cause}_{seed}": functools.partial(run, cause, seed)
        for seed in seeds.chosen(10, 1)
        for cause in causes
    }
    if rows := runner.sweep(runs, experiment="causes"):
        runner.write_table("causes", rows)
        table = []
        for cause in causes:
            counts = collections.Counter(row["named"] for row in runner.where(rows, cause=cause))
            table.append(
                {"cause": cause} | {word: counts[word] for word in runner.distinct(rows, "named")}
            )
        runner.write_table("causes_confusion", table)
        print(
            ", ".join(f"{n} {k}" for k, n in collections.Counter(r["judged"] for r in rows).items())
        )


if __name__ == "__main__":
    runner.main(main)
