"""The paper's experiment 1: the training window, on DP-2, SS-A and SS-D.

Where the lossless excerpts are at hand, the authors' own outputs are scored on the same audio.
"""

import functools
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

import phaserjax
from phaserjax import reference
from support import figures, recordings, runner, scoring

_SECONDS = 2.67
_TIMES = np.arange(0, _SECONDS, 0.005)


def run(name: str, window: float | None, folder: Path) -> list[runner.Row]:
    letter = name[-1]
    has_excerpt = name != "DP-2" and recordings.has_lossless(f"ss-{letter}/*")
    if has_excerpt:
        case = recordings.lossless_chirps(letter)
    elif name == "DP-2":
        case = recordings.digital(2, _SECONDS)
    else:
        case = recordings.small_stone(name, _SECONDS)
    result, row = scoring.train(name, case, window, folder)
    if has_excerpt and window:
        wet = case.wet[case.split :]
        theirs = recordings.lossless(f"ss-{letter}/test1_W={1000 * window:g}ms*")[: len(wet)]
        row["published_percent"] = 100 * phaserjax.esr(wet, theirs)
    model, values = result.model, dict(result.paper_values or {})
    for key in [key for key, value in values.items() if isinstance(value, list)]:
        values[key] = " ".join(f"{x:.3g}" for x in values[key])
    sweep_hz = model.break_hz(model.phase + model.rate_hz * _TIMES)
    return [row | {"parameters": [values], "sweep_hz": sweep_hz.tolist()}]


def sweeps(rows: list[runner.Row]) -> Figure:
    names = runner.distinct(rows, "case")
    figure = Figure((9, 0.8 + 2.2 * len(names)), layout="constrained")
    panels = figure.subplots(len(names), squeeze=False, sharex=True)[:, 0]
    for name, axes in zip(names, panels):
        if name == "DP-2":
            true_hz = reference.triangle_sweep(len(_TIMES), 200, 2) / (2 * np.pi)
            axes.plot(_TIMES, true_hz, color="0.8", linewidth=6, label="true")
        for row in runner.where(rows, case=name):
            style = {"label": f"{row['window_ms']:g} ms"} if row["window_ms"] else _AUTO_STYLE
            axes.plot(_TIMES, row["sweep_hz"], linewidth=1, **style)
        axes.set(title=name, ylabel="break frequency (Hz)", yscale="log")
    panels[-1].set_xlabel("time (s)")
    figure.legend(*panels[0].get_legend_handles_labels(), loc="outside right upper")
    return figure


_AUTO_STYLE = {"label": "auto", "color": "k", "linestyle": "--"}


def main() -> None:
    names = ["DP-2", "SS-A", "SS-D"] if recordings.layout() else ["DP-2"]
    windows: list[float | None] = [0.01, 0.02, 0.04, 0.08, 0.16, None]
    if runner.QUICK.value:
        names, windows = names[:2], [0.04, 0.08]
    if not recordings.layout():
        print(f"Running the digital phaser alone. {recordings.HOW_TO_GET}")
    runs = {f"{n}_{w or 'auto'}": functools.partial(run, n, w) for n in names for w in windows}
    if rows := runner.sweep(runs, experiment="frame_size", layout=recordings.layout()):
        runner.write_table("frame_size", rows)
        parameters = [
            {key: row[key] for key in ("case", "window_ms", "rate_hz")} | row["parameters"][0]
            for row in runner.where(rows, recipe="paper")
        ]
        runner.write_table("parameters", parameters)
        cells = {
            (row["case"], f"{row['window_ms']:g}" if row["window_ms"] else "auto"): row[
                "esr_percent"
            ]
            for row in rows
        }
        runner.write_figure("frame_size", figures.esr_grid(cells, "training window (ms)"))
        runner.write_figure("lfo_shapes", sweeps(rows))


if __name__ == "__main__":
    runner.main(main)
