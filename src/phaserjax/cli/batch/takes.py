"""Turns the rows of a batch's table into takes: a name, two files and the settings."""

import dataclasses
import difflib
import os
import re
import typing
import unicodedata
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from phaserjax.cli import fit, options
from phaserjax.config import Config
from phaserjax.errors import PhaserError, PhaserWarning
from phaserjax.files import spreadsheet

RESULTS_FILE, INDEX_FILE = "results.csv", "index.html"
_REQUIRED = ("name", "dry", "wet")
TEST_SIDES = ("test_dry", "test_wet")
_FROM_THE_FILES = ("sample_rate", "wet_sample_rate")
_NAME_BYTES = 200  # File systems stop at 255, and a record's name is a little longer.
_SEPARATOR_OR_CONTROL = re.compile(r"[/\\\x00-\x1f\x7f]")
_REFUSED_BY_WINDOWS = re.compile(r'[<>:"|?*]|\.$')
_NOT_GIVEN = ("", "na", "n/a", "none", "null")  # As R, people, Python and SQL write it.
_NUMBER = re.compile(r"[-+−]?[\d.,\s]*\d[\d.,]*(?:[eE][-+]?\d+)?")
_TRUTH = {"true": True, "yes": True, "1": True, "false": False, "no": False, "0": False}


@dataclasses.dataclass(frozen=True)
class TakeRow:
    """One row. If it cannot be fitted, `problem` says why, and only its name and line count."""

    name: str
    line: int
    dry: Path = Path()
    wet: Path = Path()
    settings: dict[str, Any] = dataclasses.field(default_factory=dict)
    problem: str = ""
    pots: dict[str, float | str] = dataclasses.field(default_factory=dict)
    tests: tuple[Path, ...] = ()  # The two sides to score on, if any: files, or folders.


def read(path: Path, defaults: dict[str, Any], pots: Sequence[str] = ()) -> list[TakeRow]:
    """A take for each row, with `defaults` for the settings that it leaves empty.

    `pots` are further columns, of numbers or of words, which the table must have.

    Raises:
        PhaserError: For a fault of the whole table. A bad row only has its `problem`.
    """
    table = spreadsheet.read(path, _REQUIRED)
    if not table.rows:
        raise PhaserError(f"{path} has no rows under its header. Add one for each take.")
    if missing := [pot for pot in pots if pot not in table.columns]:
        raise PhaserError(
            f"{path} has no column for the pot {missing[0]!r:.40}. Add one, with its setting in "
            f"each take. The columns are: {', '.join(filter(None, table.columns))}."
        )
    _warn_of_unknown_columns(path, [column for column in table.columns if column not in pots])
    takes = [_take(row, path.parent, table.decimal_mark, defaults, pots) for row in table.rows]
    _check_names_differ(path, takes)
    return takes


def _setting_types() -> dict[str, type]:
    """The fields of `Config` that a column may set, and the type of each when it is not None."""
    hints = typing.get_type_hints(Config)
    return {
        field.name: (typing.get_args(hints[field.name]) or [hints[field.name]])[0]
        for field in dataclasses.fields(Config)
        if field.name not in _FROM_THE_FILES
    }


def _take(
    row: spreadsheet.Row,
    folder: Path,
    decimal_mark: str,
    defaults: dict[str, Any],
    pots: Sequence[str],
) -> TakeRow:
    name = row.cells.get("name", "")
    try:
        if missing := [column for column in (*_REQUIRED, *pots) if column not in row.cells]:
            raise PhaserError(f"The row has no {' and no '.join(missing)}. Fill it in.")
        if row.surplus:
            raise PhaserError(
                f"The row has more cells than the header, from {row.surplus[0]!r:.40} on. Put "
                "quotation marks round a cell that holds the delimiter, as a decimal comma may."
            )
        _check_name(name)
        settings = defaults | {
            column: _value(column, row.cells[column], kind, decimal_mark)
            for column, kind in _setting_types().items()
            if row.cells.get(column, "").casefold() not in _NOT_GIVEN and column not in pots
        }
        turned = {pot: _pot_value(pot, row.cells[pot], decimal_mark) for pot in pots}
        cfg = fit.unread_config(settings)
        dry, wet = (_locate(row.cells[side], folder) for side in ("dry", "wet"))
        cells = [row.cells.get(side, "") for side in TEST_SIDES]
        tests = tuple(_locate(cell, folder) for cell in cells if cell.casefold() not in _NOT_GIVEN)
        if len(tests) == 1:
            raise PhaserError(
                "The row has only one of test_dry and test_wet. Give both, or neither."
            )
    except PhaserError as error:
        return TakeRow(name, row.line, problem=str(error))
    settings = {key: getattr(cfg, key) for key in settings}
    return TakeRow(name, row.line, dry, wet, settings, pots=turned, tests=tests)


def _value(column: str, text: str, kind: type, decimal_mark: str) -> Any:
    if kind is str:
        return text.casefold()
    if kind is bool:
        return _TRUTH.get(text.casefold(), text)
    return spreadsheet.number(column, text, decimal_mark, whole=kind is int)


def _pot_value(column: str, text: str, decimal_mark: str) -> float | str:
    """A number, or else text: a number with its unit, or the name of a switch's position."""
    from phaserjax.model.controls import markings  # It brings JAX, which a batch does without.

    if start := _NUMBER.match(text):
        rest = text[start.end() :]
        if not rest or (re.search("[.,]", start[0]) and markings.read(f"1{rest}")):
            number = float(spreadsheet.number(column, start[0], decimal_mark, whole=False))
            return f"{number!r}{rest}" if rest else number
    if re.search("[,=]", text):
        raise PhaserError(f"{column} is {text!r:.40}. Name a switch's position without , or =.")
    return text


def _locate(text: str, folder: Path) -> Path:
    """The file that a cell names, allowing for a table that was written on another system."""
    if "\0" in text:
        raise PhaserError(f"The path {text!r:.80} holds binary data. Type it again.")
    options.check_encodable(text)
    slashed = text.replace("\\", "/")
    spellings = [text, unicodedata.normalize("NFC", slashed), unicodedata.normalize("NFD", slashed)]
    paths = [folder / os.path.expanduser(spelling) for spelling in spellings]
    return next((path for path in paths if os.path.exists(path)), paths[0])


def _check_name(name: str) -> None:
    """Raises unless the name is that of one folder, directly in --out."""
    options.check_encodable(name)
    if _SEPARATOR_OR_CONTROL.search(name) or name.startswith("."):
        fault = "start with a dot, or hold a slash or a control character"
    elif os.name == "nt" and _REFUSED_BY_WINDOWS.search(name):
        fault = 'end with a dot, or hold any of <>:"|?*'
    elif name.casefold() in (RESULTS_FILE, INDEX_FILE):
        fault = "be that of a file that the batch writes"
    elif len(name.encode(errors="replace")) > _NAME_BYTES:
        fault = f"be longer than {_NAME_BYTES} bytes"
    else:
        return
    raise PhaserError(f"The name becomes a folder in --out, so it cannot {fault}. Rename it.")


def _check_names_differ(path: Path, takes: list[TakeRow]) -> None:
    """Names that differ only in case or in the encoding of accents are one folder on a Mac."""
    lines: dict[str, int] = {}
    for take in takes:
        folder = unicodedata.normalize("NFC", take.name).casefold()
        if folder and lines.setdefault(folder, take.line) != take.line:
            raise PhaserError(
                f"Lines {lines[folder]} and {take.line} of {path} are both named "
                f"{take.name!r:.80}. Give each take its own name."
            )


def _warn_of_unknown_columns(path: Path, columns: list[str]) -> None:
    known = [*_REQUIRED, *TEST_SIDES, *_setting_types()]
    for column in columns:
        if column not in known:
            near = difflib.get_close_matches(column, known, 1)
            advice = f" Did you mean {near[0]}?" if near else ""
            message = f"The column {column!r:.60} of {path} is no setting, and is ignored.{advice}"
            warnings.warn(message, PhaserWarning, stacklevel=2)
