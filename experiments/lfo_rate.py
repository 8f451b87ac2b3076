"""The paper's experiment 2: the training window against the LFO period, on the digital phaser."""

import functools
from pathlib import Path

from absl import flags
from matplotlib.figure import Figure
from matplotlib.ticker import FormatStrFormatter

from phaserjax.fitting.recipes import paper_recipe
from support import recordings, runner, scoring

_STEPS = flags.DEFINE_list(
    "half_octaves", list(map(str, range(11))), "The windows, as half octaves over 1% of the period."
)
_FIRST_LOCK = flags.DEFINE_bool(
    "first_lock",
    False,
    "Train the three seeds one at a time, and keep the first that finds the LFO. It takes about a "
    "third as long as the best of three.",
)
_SEEDS = 3


def run(period: float, seconds: float, window: float | None, folder: Path) -> list[runner.Row]:
    name, case = f"DP-{period:g}", recordings.digital(period, seconds)
    if window and _FIRST_LOCK.value:
        rows = []
        for seed in range(_SEEDS):
            result, row = scoring.train(name, case, window, folder / str(seed), seeds=1, seed=seed)
            rows.append(row)
            if result.esr < paper_recipe.unlocked_esr(result.audio.dry, result.audio.wet):
                break
        row = min(rows, key=lambda own: own["training_esr_percent"]) | {"seeds_tried": len(rows)}
    else:
        row = scoring.train(name, case, window, folder)[1]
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
    settings = {"layout": recordings.layout(), "first_lock": _FIRST_LOCK.value}
    if rows := runner.sweep(runs, experiment="lfo_rate", **settings):
        runner.write_table("lfo_rate", rows)
        runner.write_figure("lfo_rate", curves(rows))


if __name__ == "__main__":
    runner.main(main)
