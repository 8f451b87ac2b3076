"""Reads a table however a spreadsheet saved it, and writes one that a spreadsheet reads safely."""

import csv
import io
import re
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

from phaserjax.errors import PhaserError
from phaserjax.files import atomic
from phaserjax.files.text import read_text

_DELIMITERS = ",;\t|"
# The decimal mark that goes with a delimiter. Spreadsheets use `;` where the comma is taken.
_DECIMAL_MARKS = {";": ","}
_SENTINEL = "end"
_INVISIBLE = re.compile("[\u200b\ufeff]")
_MAYBE_THOUSANDS = re.compile(r"[+-]?[1-9]\d{0,2}(?P<mark>[.,])\d{3}")
_SPACED_THOUSANDS = re.compile(r"(?<=\d)[\s'’](?=\d{3}(\D|$))")
# Where a formula could start: in a cell, or in one split off by a reader that expects semicolons.
_FORMULA_START = re.compile(r"(?:^|(?<=[;\t\n]))(?=\s*[=+@-])")
_MONTH = "(?:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*"
# Text that a spreadsheet would turn into a number, a date, a time or a truth value.
_LOOKS_LIKE_A_VALUE = re.compile(
    rf"true|false|(?=.*\d)(?:[\d\s.,:/%$()+-]|(?<=\d)e(?=[\d+-])|{_MONTH}|[ap]m)+", re.IGNORECASE
)


class Row(NamedTuple):
    """A row's cells that are not empty, by column. `surplus` is those past the last one."""

    line: int
    cells: dict[str, str]
    surplus: list[str]


class Table(NamedTuple):
    """Columns are named in lower case, with underscores between words."""

    columns: list[str]
    rows: list[Row]
    decimal_mark: str


def read(path: Path, required: Sequence[str]) -> Table:
    """The table under the first line that names every `required` column.

    That line also tells the delimiter. Blank rows, comments and repeats of it are left out.
    """
    lines = read_text(path, "table", has_names=True).split("\n")
    above, delimiter, columns = _find_header(path, lines, required)
    named = [column for column in columns if column]
    if repeated := [column for column in named if named.count(column) > 1]:
        raise PhaserError(f"{path} has two columns named {repeated[0]}. Remove one.")
    rows = [
        _row(line, columns, cells)
        for line, cells in _records(path, lines, above + 1, delimiter)
        if not _is_filler(cells, columns)
    ]
    return Table(named, rows, _DECIMAL_MARKS.get(delimiter, "."))


def number(name: str, text: str, decimal_mark: str, *, whole: bool) -> float:
    """A cell's number, with either decimal mark. One that can be read two ways is refused."""
    doubt = _MAYBE_THOUSANDS.fullmatch(text)
    if doubt and (whole or doubt["mark"] != decimal_mark):
        mark = doubt["mark"]
        decimal = f"{float(text.replace(mark, '.')):g}".replace(".", decimal_mark)
        raise PhaserError(
            f"{name} is {text}, where {mark!r} may mark decimals or thousands. Write {decimal} or "
            f"{text.replace(mark, '')}."
        )
    try:
        return float(_SPACED_THOUSANDS.sub("", text).replace(",", ".").replace("−", "-"))
    except ValueError:
        raise PhaserError(f"{name} is {text!r:.60}; write a plain number.") from None


def write(path: Path, rows: Sequence[dict[str, Any]]) -> None:
    """Writes CSV with a column for every key, in which text stays text."""
    text = io.StringIO()
    columns = dict.fromkeys(column for row in rows for column in row)
    writer = csv.DictWriter(text, columns, lineterminator="\n")
    writer.writeheader()
    writer.writerows({column: _guarded(value) for column, value in row.items()} for row in rows)
    # Without the mark, Excel takes UTF-8 for its own code page.
    mark = "" if text.getvalue().isascii() else "\ufeff"
    atomic.write_text(path, mark + text.getvalue())


def _find_header(
    path: Path, lines: list[str], required: Sequence[str]
) -> tuple[int, str, list[str]]:
    """How many lines are above the header, its delimiter, and its columns."""
    for above, line in enumerate(lines):
        if len(line) > csv.field_size_limit():
            continue
        for delimiter in _DELIMITERS:
            cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True), [])
            columns = [column_name(cell) for cell in cells]
            if set(required) <= set(columns):
                return above, delimiter, columns
    raise PhaserError(
        f"No line of {path} names the columns {', '.join(required)}. Add that header, and save "
        "the table as CSV."
    )


def _records(
    path: Path, lines: list[str], skipped: int, delimiter: str
) -> Iterator[tuple[int, list[str]]]:
    """Each record's first line, from 1, and its trimmed cells.

    An unclosed quotation mark would swallow the rows after it. It swallows a sentinel too, which
    is how it is found; `csv`'s strict mode would also refuse a space after a closing mark.
    """
    body = [*(line + "\n" for line in lines[skipped:]), _SENTINEL]
    reader = csv.reader(body, delimiter=delimiter, skipinitialspace=True)
    line = skipped + 1
    try:
        for cells in reader:
            if reader.line_num < len(body):
                yield line, [_trimmed(cell) for cell in cells]
            elif cells != [_SENTINEL]:
                raise csv.Error("a quotation mark is not closed")
            line = skipped + 1 + reader.line_num
    except csv.Error as error:
        raise PhaserError(f"{path}, line {line}: {error}. Correct that line.") from error


def _row(line: int, columns: list[str], cells: list[str]) -> Row:
    last_named = max(i for i, column in enumerate(columns) if column)
    surplus = [cell for cell in cells[last_named + 1 :] if cell]
    return Row(
        line, {column: cell for column, cell in zip(columns, cells) if column and cell}, surplus
    )


def _is_filler(cells: list[str], columns: list[str]) -> bool:
    """Whether a row is blank, a lone comment, or the header again."""
    filled = [cell for cell in cells if cell]
    is_comment = len(filled) == 1 and filled[0].startswith("#")
    return not filled or is_comment or [column_name(cell) for cell in cells] == columns


def _trimmed(cell: str) -> str:
    return _INVISIBLE.sub("", cell).strip()


def column_name(cell: str) -> str:
    return re.sub(r"[\s-]+", "_", _trimmed(cell).lstrip("-# ").casefold())


def _guarded(value: Any) -> Any:
    """Text with an apostrophe wherever a spreadsheet would otherwise compute or convert it."""
    if not isinstance(value, str):
        return value
    guarded = _FORMULA_START.sub("'", value)
    return f"'{guarded}" if _LOOKS_LIKE_A_VALUE.fullmatch(guarded) else guarded
