"""What became of each take of a batch: its record, results.csv and the index page."""

import collections
import contextlib
import dataclasses
import os
import urllib.parse
from pathlib import Path
from typing import Any, NamedTuple

from phaserjax.cli.batch.takes import INDEX_FILE, RESULTS_FILE, TEST_SIDES, TakeRow
from phaserjax.cli.cluster import shards
from phaserjax.config import LATER_SETTINGS, Config
from phaserjax.errors import PhaserError
from phaserjax.exports.web import markup
from phaserjax.files import atomic, spreadsheet

_RECORDS = ".batch"  # No take's name starts with a dot.
_MODEL, _REPORT = "model.json", "report.html"


class RowOutcome(NamedTuple):
    """`status` is "done", with the fit's `summary`; "failed", with an `error`; or "waiting"."""

    status: str
    summary: dict[str, Any]
    error: str = ""

    @property
    def is_poor(self) -> bool:
        return bool(self.summary.get("cause"))


class Results:
    """The outcomes of a table's takes, kept in `out` so that every shard sees them all."""

    def __init__(self, out: Path, takes: list[TakeRow]) -> None:
        for name in (RESULTS_FILE, INDEX_FILE):
            if os.path.lexists(out / name) and not (out / _RECORDS).exists():
                raise PhaserError(
                    f"{out / name} is not from a batch, and would be replaced. Move it, or use "
                    "another --out."
                )
        self._out, self._takes = out, takes
        self._records = shards.Records(out / _RECORDS)
        self._requests = {take.name: _request(take) for take in takes if not take.problem}

    def record(self, take: TakeRow, outcome: RowOutcome) -> None:
        request = self._requests[take.name]
        self._records.write(take.name, {"request": request, "outcome": outcome._asdict()})

    def outcome(self, take: TakeRow) -> RowOutcome:
        """A record counts only while the row and its files are as they were."""
        if take.problem:
            return RowOutcome("failed", {}, take.problem)
        record = self._records.read(take.name)
        if record is None or not _is_answered(self._requests[take.name], record["request"]):
            return RowOutcome("waiting", {})
        return RowOutcome(**record["outcome"])

    def is_done(self, take: TakeRow, *, report: bool) -> bool:
        """Whether the take was fitted, and the files that are wanted of it are still there."""
        wanted = (_MODEL, _REPORT) if report else (_MODEL,)
        has_files = all((self._out / take.name / name).exists() for name in wanted)
        return has_files and self.outcome(take).status == "done"

    def merge(self) -> str:
        """Writes the table and the page from every shard's records, and returns a tally.

        Another shard may end meanwhile and have its fuller table replaced by this one, so the
        records are read again until they stay the same.
        """
        written: list[RowOutcome] = []
        while (outcomes := [self.outcome(take) for take in self._takes]) != written:
            rows = [_row(take, outcome) for take, outcome in zip(self._takes, outcomes)]
            spreadsheet.write(self._out / RESULTS_FILE, rows)
            atomic.write_text(self._out / INDEX_FILE, self._page(outcomes))
            written = outcomes
        return f"{_tally(written)}. Wrote {self._out / RESULTS_FILE}; open {self._out / INDEX_FILE}"

    def _page(self, outcomes: list[RowOutcome]) -> str:
        links = [self._link(take, outcome) for take, outcome in zip(self._takes, outcomes)]
        rows = zip(self._takes, outcomes, links)
        return markup.fill(
            __package__, "index.html.jinja", tally=_tally(outcomes), rows=rows, table=RESULTS_FILE
        )

    def _link(self, take: TakeRow, outcome: RowOutcome) -> str | None:
        """The relative address of a fitted take's report, or of its model if it has none."""
        if outcome.status != "done":
            return None
        file = _REPORT if (self._out / take.name / _REPORT).exists() else _MODEL
        return f"{urllib.parse.quote(take.name, safe='')}/{file}"


def _request(take: TakeRow) -> dict[str, Any]:
    """What a take's result depends on. A file's size and time stand for its audio: if they
    change, the take is started again, and its checkpoint tells whether the audio did."""
    request: dict[str, Any] = {"settings": take.settings}
    for side, file in (("dry", take.dry), ("wet", take.wet)):
        with contextlib.suppress(OSError):
            status = file.stat()
            request[side] = [file.name, status.st_size, status.st_mtime_ns]
    for side, path in zip(TEST_SIDES, take.tests):
        with contextlib.suppress(OSError):
            files = sorted(path.iterdir()) if path.is_dir() else [path]
            request[side] = [
                [own.name, own.stat().st_size, own.stat().st_mtime_ns] for own in files
            ]
    return request


def _is_answered(request: dict[str, Any], recorded: dict[str, Any]) -> bool:
    """A later setting that is left unset takes any value, as it does in a checkpoint."""
    wanted, done = _completed(request), _completed(recorded)
    for name, implied in LATER_SETTINGS.items():
        done["settings"][name] = done["settings"][name] or implied
        wanted["settings"][name] = wanted["settings"][name] or done["settings"][name]
    return wanted == done


def _completed(request: dict[str, Any]) -> dict[str, Any]:
    """Returns the request with each setting that it lacks at its default, for an older release knew
    fewer."""
    fields = [field for field in dataclasses.fields(Config) if field.name != "sample_rate"]
    return request | {"settings": {f.name: f.default for f in fields} | request["settings"]}


def _row(take: TakeRow, outcome: RowOutcome) -> dict[str, Any]:
    """The summary's single values, then its sentences, then the single values of its tables."""
    row = {"name": take.name, "status": outcome.status, "error": outcome.error}
    row["folder"] = f"./{take.name}" if outcome.status == "done" else ""
    row |= _single_values(outcome.summary)
    for key in ("warnings", "corrections"):
        if key in outcome.summary:
            row[key] = " ".join(outcome.summary[key])
    for key, table in outcome.summary.items():
        if isinstance(table, dict):
            row |= {f"{key}.{name}": value for name, value in _single_values(table).items()}
    return row


def _single_values(table: dict[str, Any]) -> dict[str, Any]:
    return {key: value for key, value in table.items() if not isinstance(value, list | dict)}


def _tally(outcomes: list[RowOutcome]) -> str:
    counts = collections.Counter(outcome.status for outcome in outcomes)
    tally = ", ".join(f"{count} {status}" for status, count in sorted(counts.items()))
    poor = sum(outcome.is_poor for outcome in outcomes)
    return f"{tally}; {poor} {'is a poor fit' if poor == 1 else 'are poor fits'}" if poor else tally
