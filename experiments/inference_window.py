"""The paper's experiment 3: the window at inference, on all six Small Stone settings."""

import functools
from pathlib import Path

from support import figures, recordings, runner, scoring

_WINDOWS_MS = (10, 20, 40, 80, 160, 320, 640, 1280)
_PERIODS = {name: setting[2] for name, setting in recordings.SETTINGS.items()}
_DIGITAL_PERIODS = {"DP-0.5": 0.5, "DP-2": 2.0, "DP-8": 8.0}


def run(name: str, period: float, recipe: str, folder: Path) -> list[runner.Row]:
    """Trains on three cycles, with the window of the grid that is 5 to 10% of the period.

    From a random start the paper recipe fails on guitar, so there it starts from the search.
    """
    seconds = 3 * period
    if name not in _PERIODS:
        case = recordings.digital(period, seconds)
    elif recordings.has_lossless(f"ss-{name[-1]}/*"):
        case = recordings.lossless_chirps(name[-1], seconds)
    else:
        case = recordings.small_stone(name, seconds)
    window = max(ms for ms in _WINDOWS_MS if ms <= 100 * period) / 1000
    init = "search" if "guitar" in case.trained_on else "random"
    result, row = scoring.train(name, case, window if recipe == "paper" else None, folder, init)
    engines = {str(ms): {"window_seconds": ms / 1000} for ms in _WINDOWS_MS}
    return [
        row | {"inference": label, "esr_percent": scoring.following_esr(result, case, **engine)}
        for label, engine in (engines | {"samples": {"engine": "samples"}}).items()
    ]


def _label(row: runner.Row) -> str:
    recipe = f"paper, {row['window_ms']:g} ms" if row["window_ms"] else "auto"
    recipe += ", init=search" if row["init"] == "search" else ""
    return f"{row['case']} ({recipe})"


def main() -> None:
    periods, recipes = _PERIODS, ["paper", "auto"]
    if not recordings.layout():
        print(f"Running the digital phaser instead. {recordings.HOW_TO_GET}")
        periods = _DIGITAL_PERIODS
    if runner.QUICK.value:
        periods, recipes = dict(list(periods.items())[:2]), ["paper"]
    runs = {
        f"{name}_{recipe}": functools.partial(run, name, period, recipe)
        for recipe in recipes
        for name, period in periods.items()
    }
    if rows := runner.sweep(
        runs, experiment="inference_window", layout=recordings.layout(), guitar_init="search"
    ):
        runner.write_table("inference_window", rows)
        cells = {(_label(row), row["inference"]): row["esr_percent"] for row in rows}
        label = "window at inference (ms), or the samples engine"
        runner.write_figure("inference_window", figures.esr_grid(cells, label))


if __name__ == "__main__":
    runner.main(main)
