"""The plot that the first and third experiments share."""

import numpy as np
from matplotlib.colors import LogNorm
from matplotlib.figure import Figure


def esr_grid(cells: dict[tuple[str, str], float], label: str) -> Figure:
    """A table of ESR in %, from (row, column) to value, coloured on a log scale."""
    rows, columns = (list(dict.fromkeys(key[i] for key in cells)) for i in (0, 1))
    grid = np.array([[cells.get((row, column), np.nan) for column in columns] for row in rows])
    figure = Figure((2.5 + 0.75 * len(columns), 1.3 + 0.5 * len(rows)), layout="constrained")
    axes = figure.subplots()
    axes.imshow(grid, cmap="YlOrRd", norm=LogNorm(0.1, 100, clip=True), aspect="auto")
    for (i, j), value in np.ndenumerate(grid):
        if np.isfinite(value):
            text = f"{value:.3g}" if value >= 0.01 else "<0.01"
            axes.text(j, i, text, ha="center", va="center", color="w" if value > 10 else "k")
    axes.set_xticks(range(len(columns)), columns)
    axes.set_yticks(range(len(rows)), rows)
    axes.set(xlabel=label, title="ESR (%), next 10 s of guitar")
    return figure
