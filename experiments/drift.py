"""What a real pedal's LFO drift follows: its own phase, the playing's level, or the time since the
take began. Each is a regression of one clip's drift, which then predicts the other clips'."""

import functools
import itertools
from pathlib import Path

import numpy as np
from scipy import signal

from phaserjax.model import modulation
from support import recordings, runner
from support.recordings import RATE_HZ

_SETTINGS, _CLIPS = ("SS-A", "SS-B", "SS-D", "BF-2-A", "BF-2-C"), (0, 1, 4)
_STEP, _LEVEL_SECONDS = 441, (0.1, 1.0)


def measured(setting: str, number: int, folder: Path) -> tuple[np.ndarray, dict[str, np.ndarray]]:
    """The drift in cycles and each set of regressors, all without their trend, which is a rate."""
    effect = "phaser" if setting.startswith("SS") else "flanger"
    result = runner.fit(*recordings.clip(setting, number), folder / str(number), effect=effect)
    seconds, cycles = np.arange(0, len(result.audio.dry), _STEP) / RATE_HZ, result.audio.cycles
    poles, power = np.exp(-1 / (RATE_HZ * np.array(_LEVEL_SECONDS))), result.audio.dry**2
    levels = np.array([signal.lfilter([1 - p], [1, -p], power)[::_STEP] ** 0.5 for p in poles]).T
    terms = {
        "own_phase": modulation.harmonics(cycles[::_STEP], 2),
        "level": np.cumsum(levels, 0),  # A level would move the rate, and so the phase's slope.
        "time": np.c_[seconds**2, seconds**3],
    }
    return signal.detrend(cycles[::_STEP]), {k: signal.detrend(x, 0) for k, x in terms.items()}


def run(setting: str, folder: Path) -> list[runner.Row]:
    clips = [measured(setting, number, folder) for number in _CLIPS]
    row = {"setting": setting, "drift_cycles": float(np.mean([own.std() for own, _ in clips]))}
    for name in clips[0][1]:
        left = total = 0.0
        for (drift, terms), (other, others) in itertools.permutations(clips, 2):
            weights = np.linalg.lstsq(terms[name], drift)[0]
            left, total = (
                left + np.sum((other - others[name] @ weights) ** 2),
                total + other @ other,
            )
        row[f"share_by_{name}"] = float(1 - left / total) if total > 1e-12 else 0.0
    return [row]


def main() -> None:
    runs = {setting: functools.partial(run, setting) for setting in _SETTINGS}
    if rows := runner.sweep(runs, experiment="drift"):
        runner.write_table("drift", rows)


if __name__ == "__main__":
    runner.main(main)
