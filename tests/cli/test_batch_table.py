"""A batch's table, as spreadsheets and people save it, and the table that it writes."""

import csv
import dataclasses

import pytest

import phaserjax
from phaserjax.cli.batch import takes
from phaserjax.files import spreadsheet

PLAIN = "name,dry,wet,window_seconds,recipe\nbé,d.wav,w/1.wav,0.08,paper\n007,d.wav,w/2.wav,,\n"


@pytest.fixture
def read(tmp_path):
    def read_text(text, encoding="utf-8", **defaults):
        (tmp_path / "takes.csv").write_bytes(text.encode(encoding))
        return takes.read(tmp_path / "takes.csv", defaults)

    return read_text


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "cp1252"])
@pytest.mark.parametrize(
    "text",
    [
        PLAIN,
        PLAIN.replace("\n", "\r").replace(",,", ",NA,None"),
        "sep=;\r\n" + PLAIN.replace(",", ";").replace("0.08", "0,08"),
        PLAIN.replace(",", "\t").replace("0.08", "8,00E-02"),
        PLAIN.replace("0.08", '"0,08"').replace("paper", "Paper").replace("w/", "w\\"),
        'My "pedals, 2024,,\n\n' + PLAIN.replace("\n", ",,\n , ,\n") + "# the end\n",
        PLAIN.replace("name,dry,wet,window_seconds", 'Name, "DRY" ,Wet ,Window Seconds'),
        "".join(f"{i or ''},{line}\n" for i, line in enumerate(PLAIN.split())),
    ],
)
@pytest.mark.filterwarnings("ignore:.*is not UTF-8")
def test_every_dialect_gives_the_same_takes(read, tmp_path, text, encoding):
    (tmp_path / "w").mkdir()
    for name in ("1.wav", "2.wav"):
        (tmp_path / "w" / name).touch()
    first, second = read(text, encoding, recipe="auto")
    assert (first.name, first.dry, first.wet) == ("bé", tmp_path / "d.wav", tmp_path / "w/1.wav")
    assert first.settings == {"window_seconds": 0.08, "recipe": "paper"}
    assert (second.name, second.wet) == ("007", tmp_path / "w/2.wav")
    assert second.settings == {"recipe": "auto"}


def test_a_guessed_encoding_is_shown(read):
    with pytest.warns(phaserjax.PhaserWarning, match="line 2 as 'Ôàçà,d,w'.*save it as UTF-8"):
        read("name,dry,wet\nФаза,d,w", "cp1251")


def test_a_name_that_the_locale_cannot_spell_is_explained(read, monkeypatch):
    monkeypatch.setattr("os.fsencode", lambda name: name.encode("ascii"))
    for take in read("name,dry,wet\né,d,w\na,é,w"):
        assert "PYTHONUTF8=1" in take.problem


def test_every_setting_is_a_column(read):
    cfg = phaserjax.Config(sample_rate=8_000, stages=6, steps=7, wet_channel=1, start_seconds=2.5)
    given = {k: v for k, v in dataclasses.asdict(cfg).items() if v and "sample_rate" not in k}
    (take,) = read(f"name,dry,wet,{','.join(given)}\na,d,w,{','.join(map(str, given.values()))}")
    assert phaserjax.Config(sample_rate=8_000, **take.settings) == cfg


@pytest.mark.parametrize(
    ("delimiter", "column", "cell", "value"),
    [
        (";", "start_seconds", "1,250", 1.25),
        (",", "start_seconds", "1.250", 1.25),
        (";", "steps", "5 000", 5_000),
        (";", "steps", "50,0", 50),
        (";", "start_seconds", "1.250", None),
        (",", "start_seconds", '"1,250"', None),
        (",", "steps", "5.000", None),
    ],
)
def test_a_number_is_read_only_if_it_is_unambiguous(read, delimiter, column, cell, value):
    (take,) = read(f"name dry wet {column}\na d w ".replace(" ", delimiter) + cell)
    assert take.settings.get(column) == value
    assert ("decimals or thousands" in take.problem) == (value is None)


@pytest.mark.parametrize(
    ("row", "problem"),
    [
        *((f"{name},d,w,", "folder") for name in ("..", "../a", "/a", "a\\b", ".batch", "x" * 300)),
        ("Results.csv,d,w,", "batch writes"),
        (",d,w,", "no name"),
        ("a,d", "no wet"),
        ("a,d,w,0,08", "more cells"),
        ("a,d,w,short", "plain number"),
        ("a,d,w,nan", "window_seconds is nan"),
        ("a,d,w,99", "window_seconds is 99"),
    ],
)
def test_a_bad_row_is_its_own_problem(read, row, problem):
    bad, good = read(f"name,dry,wet,window_seconds\n\n{row}\ngood,d,w,")
    assert problem in bad.problem and bad.line == 3 and not good.problem


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "names the columns name, dry, wet"),
        ("PK\x03\x04\0\0", "save the table as CSV"),
        ("name,dry,wet\n", "no rows"),
        ("name,dry,wet,Dry\na,b,c,d", "two columns named dry"),
        ("name,dry,wet\nÉ,d,w\nb,d,w\ne\u0301,d,w", "Lines 2 and 4"),
        ('name,dry,wet\na,d,w\nb,d,"w\nc,d,w', "line 3: a quotation mark"),
    ],
)
def test_a_bad_table_is_refused(read, text, message):
    with pytest.raises(phaserjax.PhaserError, match=message):
        read(text)


def test_a_column_that_is_no_setting_is_named(read):
    with pytest.warns(phaserjax.PhaserWarning, match="'stagez'.*Did you mean stages"):
        (take,) = read("name,dry,wet,stagez\na,d,w,4")
    assert take.settings == {}


def test_text_stays_text_in_a_spreadsheet(tmp_path):
    converted = ["=1+1", "+a", "-a", "@a", " =a", "007", "1e5", "3-4", "Mar 1", "TRUE"]
    kept = ["phase 90", 'a, "b"', "é", "e1", -1.5]
    rows = [{"name": name} for name in [*converted, *kept, "a;=1"]]
    spreadsheet.write(tmp_path / "out.csv", rows)
    with (tmp_path / "out.csv").open(encoding="utf-8-sig") as file:
        names = [row["name"] for row in csv.DictReader(file)]
    assert names == [*(f"'{name}" for name in converted), *map(str, kept), "a;'=1"]
    assert (tmp_path / "out.csv").read_bytes().startswith(b"\xef\xbb\xbf")
