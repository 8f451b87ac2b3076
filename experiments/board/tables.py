"""Writes the baseline's figures into the docs, between marks that name a table."""

import re
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path

import numpy as np

from board import comparison
from support.runner import Row

ROOT = Path(__file__).parents[2]
PAGE = ROOT / "docs/accuracy.md"
_MARKED = re.compile(r"(<!-- scoreboard (\w+): (.*?) -->\n).*?(<!-- end -->)", re.S)
_FOUND_PERCENT = 0.1
_HEADLINES = {
    r"small-stone/.$": "EHX Small Stone, phaser",
    r"small-stone/.-mp3$": "The same, as MP3",
    r"clips/SS-": "The same, other clips",
    r"clips/BF-2-": "Boss BF-2, flanger",
    r"clips/SV-1-.$": "Marshall SV-1, chorus",
    r"notes/juno": "Roland Juno-60's chorus, one held note",
    r"circuit/": "MXR Phase 90, a SPICE simulation",
}


def filled(page: str, baseline: dict[str, Row]) -> str:
    """The page with each `<!-- scoreboard KIND: PATTERN -->` followed by that table."""
    kinds: dict[str, Callable] = {"rows": _each_row, "kinds": _by_kind, "pedals": _headlines}
    kinds |= {"graphs": _random_graphs, "wet": _wet_rows, "heard": _wet_counts}

    def table(mark: re.Match) -> str:
        return mark[1] + kinds[mark[2]](_matching(baseline, mark[3])) + mark[4]

    return _MARKED.sub(table, page)


def _matching(rows: dict[str, Row], pattern: str) -> dict[str, Row]:
    return {name: row for name, row in rows.items() if re.match(pattern, name)}


def _each_row(rows: dict[str, Row]) -> str:
    columns = {
        "take": [name.partition("/")[2] for name in rows],
        "found": [_found(row) for row in rows.values()],
        "ESR as fitted": [percent(row["fitted_percent"]) for row in rows.values()],
        "scored on": [row["scored_on"] for row in rows.values()],
        "ESR": [f"**{percent(row['esr_percent'])}**" for row in rows.values()],
        "followed": [percent(row.get("followed_percent")) for row in rows.values()],
        "published": [percent(row.get("published_percent")) for row in rows.values()],
    }
    columns = {name: cells for name, cells in columns.items() if any(cells)}
    return markdown(list(columns), zip(*columns.values()))


def _by_kind(rows: dict[str, Row]) -> str:
    """Rows whose names differ only in their seed go on one line."""
    kinds: dict[str, list[Row]] = {}
    for name, row in rows.items():
        kinds.setdefault(name.partition("/")[2].rpartition("-")[0], []).append(row)
    lines = [
        (
            kind,
            f"{sum(map(comparison.is_named, own))} of {len(own)}",
            percent(np.median([row["esr_percent"] for row in own])),
            percent(max(row["esr_percent"] for row in own)),
        )
        for kind, own in kinds.items()
    ]
    return markdown(["kind", "named rightly", "median ESR", "worst ESR"], lines)


def _random_graphs(rows: dict[str, Row]) -> str:
    missed = [row for row in rows.values() if row["fitted_percent"] >= _FOUND_PERCENT]
    cells = len(rows), len(rows) - len(missed), sum(bool(row["warnings"]) for row in missed)
    median = percent(np.median([row["esr_percent"] for row in rows.values()]))
    header = ["graphs", f"under {_FOUND_PERCENT} as fitted", "of the rest, warned of"]
    return markdown([*header, "median ESR, next 2 s, free"], [(*map(str, cells), median)])


def _wet_rows(rows: dict[str, Row]) -> str:
    lines = [
        (
            name.partition("/")[2],
            _found(row),
            f"{row['confidence']:.1f}",
            percent(row["no_model_percent"]),
            f"**{percent(row['esr_percent'])}**",
        )
        for name, row in rows.items()
    ]
    return markdown(["the wet side", "heard", "confidence", "ESR with no model", "ESR"], lines)


def _wet_counts(rows: dict[str, Row]) -> str:
    """A line for each true effect."""
    lines = []
    for effect in dict.fromkeys(row["true_effect"] for row in rows.values()):
        own = [row for row in rows.values() if row["true_effect"] == effect]
        wrong = [row for row in own if not comparison.is_named(row)]
        sure = [row for row in wrong if row["effect"] != "none" and not row["warnings"]]
        span = "{:.1f} to {:.1f}".format(*np.percentile([x["confidence"] for x in own], [0, 100]))
        lines.append((effect, f"{len(own) - len(wrong)} of {len(own)}", str(len(sure)), span))
    return markdown(["pedal", "right", "wrong with no warning", "confidence"], lines)


def _headlines(rows: dict[str, Row]) -> str:
    lines = []
    for pattern, pedal in _HEADLINES.items():
        own = list(_matching(rows, pattern).values())
        is_free = own[0]["scored_on"].endswith("free")
        audio = "what follows, LFO running free" if is_free else own[0]["scored_on"]
        keys = "esr_percent", "followed_percent", "published_percent"
        spans = (_span([row.get(key) for row in own]) for key in keys)
        lines.append((pedal, str(len(own)), audio, *spans))
    header = ["pedal", "settings", "scored on", "the saved model", "followed", "published models"]
    return markdown(header, lines)


def _found(row: Row) -> str:
    if not row.get("is_identified", True):
        return f"not identified; cause: {row['cause']}"
    wrongly = "" if comparison.is_named(row) else ", **wrongly**"
    found = ": ".join(filter(None, (row["effect"] + wrongly, row["structure"])))
    return found + " †" * bool(row["warnings"])


def _span(figures: list[float | None]) -> str:
    return "" if None in figures else f"{percent(min(figures))} to {percent(max(figures))}"


def percent(figure: float | None) -> str:
    if figure is None:
        return ""
    if figure < 1e-4:
        return "under 0.0001"
    return np.format_float_positional(figure, 2, fractional=False, trim="-")


def markdown(header: Sequence[str], lines: Iterable[Sequence[str]]) -> str:
    first, *rest = (f"| {' | '.join(cells)} |\n" for cells in (header, *lines))
    return first + "|---" * len(header) + "|\n" + "".join(rest)
