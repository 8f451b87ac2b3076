"""The paper's experiment 2: the training window against the LFO period, on the digital phaser."""

import functools
from pathlib import Path

from absl import flags
from matplotlib.figure import Figure
from matplotlib.ticker import FormatStrFormatter

from support import recordings, runner, scoring

_STEPS = flags.DEFINE_list(
    "half_octaves", list(map(str, range(11))), "The windows, as half octaves over 1% of the period."
)


def run(period: float, seconds: float, window: float | None, folder: Path) -> list[runner.Row]:
    _, row = scoring.train(f"DP-{period:g}", recordings.digital(period, seconds), window, folder)
    return [row | {"window_percent_of_period": window and round(100 * window / period, 2)}]


def curves(rows: list[runner.Row]) -> Figure:
    figure = Figure((9, 3.8), layout="constrained")
    columns = {"window_ms": "W (ms)", "window_percent_of_period": "W / T0 (%)"}
    for axes, (column, label) in zip(figure.subplots(1, 2, sharey=True), columns.items()):
        for name in runner.distinct(rows, "case"):
            points = runner.where(rows, case=name, recipe="paper")
            axes.loglog(*zip(*((p[column], p["esr_percent"]) for p in points)), "o-", label=name)
        axes.set(xlabel=label, ylabel="ESR (%), next 10 s of guitar")
        axes.xaxis.set_major_formatter(FormatStrFormatter("%g"))
        axes.yaxis.set_major_formatter(FormatStrFormatter("%g"))
        axes.label_outer()
        axes.grid(alpha=0.3)
    axes.legend()
    return figure


def main() -> None:
    quick, runs = runner.QUICK.value, {}
    for period in (2,) if quick else (0.5, 2, 8):
        windows = [
            period * 2 ** (b / 2) / 100 for b in ((2, 4) if quick else map(int, _STEPS.value))
        ]
        for window in windows if quick else [*windows, None]:
            name = f"DP-{period:g}_" + (f"{window:.4f}" if window else "auto")
            runs[name] = functools.partial(run, period, 2 if quick else 10, window)
    if rows := runner.sweep(runs, experiment="lfo_rate", layout=recordings.layout()):
        runner.write_table("lfo_rate", rows)
        runner.write_figure("lfo_rate", curves(rows))


if __name__ == "__main__":
    runner.main(main)
