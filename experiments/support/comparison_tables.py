"""The tables of compare.py, in Markdown and in LaTeX."""

import re

from board import tables
from support import runner
from support.runner import Row

PAGES = tables.ROOT / "README.md", tables.PAGE
_MARKED = re.compile(r"(<!-- compare: (\w+) -->\n).*?(<!-- end -->)", re.S)
_HEADER = (
    "pedal",
    "method",
    "ESR (%)",
    "STFT",
    "parameters",
    "training (CPU s)",
    "playing (% of a core)",
)


def markdown(rows: list[Row]) -> str:
    return tables.markdown(_HEADER, map(_cells, rows))


def latex(rows: list[Row]) -> str:
    """A tabular that needs the package booktabs."""
    header, *lines = (
        " & ".join(own).replace("%", r"\%") + r" \\" for own in (_HEADER, *map(_cells, rows))
    )
    top = r"\begin{tabular}{llrrrrr}", r"\toprule", header, r"\midrule"
    return "\n".join([*top, *lines, r"\bottomrule", r"\end{tabular}", ""])


def filled(page: str, rows: list[Row]) -> str:
    """With a table after each `<!-- compare: all -->` or `<!-- compare: headline -->`."""
    kinds = {"all": markdown, "headline": _headline}
    return _MARKED.sub(lambda mark: mark[1] + kinds[mark[2]](rows) + mark[3], page)


def _headline(rows: list[Row]) -> str:
    """The ESR alone, with a column for each pedal."""
    lines = [
        (
            method,
            *(
                tables.percent(row["esr_percent"]) + _note(row)
                for row in runner.where(rows, method=method)
            ),
        )
        for method in runner.distinct(rows, "method")
    ]
    return tables.markdown(["method", *runner.distinct(rows, "pedal")], lines)


def _cells(row: Row) -> tuple[str, ...]:
    def with_interval(name: str) -> str:
        figures = (tables.percent(row[name + end]) for end in ("", "_low", "_high"))
        return "{} ({} to {})".format(*figures)

    costs = map(tables.percent, (row["training_cpu_seconds"], row["playing_percent"]))
    errors = with_interval("esr_percent") + _note(row), with_interval("stft")
    return row["pedal"], row["method"], *errors, str(row["parameters"]), *costs


def _note(row: Row) -> str:
    return f"; {row['note']}" if row["note"] else ""
