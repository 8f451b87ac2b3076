"""`phaserjax batch`, from a table to its results."""

import csv
import json
import os
import signal
import subprocess
import time

import pytest
import soundfile

import phaserjax
from helpers import COMMAND, FS, guitar
from phaserjax.cli.batch import pool
from phaserjax.cli.batch.results import Results, RowOutcome
from phaserjax.cli.batch.takes import TakeRow
from phaserjax.cli.batch.worker import Orders
from phaserjax.files import checkpoints
from support.textbook_phaser import Pedal, play

ODD_NAME = "=<b>&[1] #é"


@pytest.fixture
def batch(tmp_path):
    """Writes a table beside a dry file and takes at 3 and 4 Hz, and returns the command."""
    dry = guitar(1)
    soundfile.write(tmp_path / "dry.wav", dry, FS, "FLOAT")
    for rate in (3, 4):
        soundfile.write(tmp_path / f"{rate}.wav", play(Pedal(rate_hz=rate), dry, FS), FS, "FLOAT")

    def with_rows(*rows):
        (tmp_path / "takes.csv").write_text("\n".join(["name,dry,wet,stages", *rows]), "utf-8")
        return "batch", f"--takes={tmp_path}/takes.csv", f"--out={tmp_path}/runs"

    return with_rows


def table_in(folder):
    with (folder / "results.csv").open(encoding="utf-8-sig") as file:
        return list(csv.DictReader(file))


def statuses(folder):
    return [row["status"] for row in table_in(folder)]


@pytest.mark.slow
def test_good_rows_are_fitted_bad_rows_are_reported_and_nothing_is_done_twice(batch, cli, tmp_path):
    runs = tmp_path / "runs"
    good = "a,dry.wav,3.wav,4", f"{ODD_NAME},dry.wav,4.wav,4"
    bad = "lost,dry.wav,none.wav,", "../up,dry.wav,3.wav,"
    printed = cli(*batch(*bad, *good), "--jobs=2", status=1)
    assert "line 2, 'lost': Cannot read" in printed.err and "line 3, '../up'" in printed.err
    assert "2 done, 2 failed" in printed.out and not (tmp_path / "up").exists()
    lost, _, first, second = table_in(runs)
    assert lost["status"] == "failed" and "none.wav" in lost["error"] and not lost["esr"]
    assert second["name"] == f"'{ODD_NAME}" and first["config.stages"] == "4"
    for row, rate in ((first, 3), (second, 4)):
        assert float(row["rate_hz"]) == pytest.approx(rate, rel=1e-3) and float(row["esr"]) < 1e-4
        assert phaserjax.load(runs / row["folder"]).rate_hz == float(row["rate_hz"])
    page = (runs / "index.html").read_text("utf-8")
    assert '"%3D%3Cb%3E%26%5B1%5D%20%23%C3%A9/report.html">=&lt;b&gt;&amp;[1] #é<' in page

    written = (runs / "a/model.json").stat().st_mtime_ns
    assert "2 of 2 were done already" in cli(*batch(*good)).out
    os.utime(tmp_path / "3.wav", (0, 0))  # As a copy to another disk does.
    changed = batch(good[0], f"{ODD_NAME},dry.wav,3.wav,4")
    assert "--overwrite" in cli(*changed, "--jobs=1", status=1).err
    assert phaserjax.load(runs / ODD_NAME).rate_hz == pytest.approx(4, rel=1e-3)
    cli(*changed, "--overwrite")
    assert phaserjax.load(runs / ODD_NAME).rate_hz == pytest.approx(3, rel=1e-3)
    assert (runs / "a/model.json").stat().st_mtime_ns == written


@pytest.mark.slow
@pytest.mark.parametrize("stop", ["SIGTERM", "Ctrl-C"])
def test_a_stopped_batch_saves_its_fit_and_goes_on(batch, cli, tmp_path, stop):
    runs = tmp_path / "runs"
    paper = "--recipe=paper", "--seeds=1", "--steps=600", "--duration_seconds=0.5", "--noreport"
    command = *batch("a,dry.wav,3.wav,"), *paper
    process = subprocess.Popen(
        [*COMMAND, *command], stderr=subprocess.PIPE, text=True, start_new_session=True
    )
    while not checkpoints.numbered(runs / "a/checkpoints") and process.poll() is None:
        time.sleep(0.01)
    if stop == "SIGTERM":
        process.terminate()
    else:
        os.killpg(process.pid, signal.SIGINT)
    assert "Traceback" not in process.communicate(timeout=120)[1] and process.returncode == 130
    assert statuses(runs) == ["waiting"] and not phaserjax.load(runs / "a").finished
    cli(*command)
    summary = json.loads((runs / "a/summary.json").read_text("utf-8"))
    assert statuses(runs) == ["done"] and summary["seeds"][0]["steps"] == 600


@pytest.mark.slow
def test_a_killed_worker_costs_one_take(tmp_path):
    rows = [TakeRow(name, 1, tmp_path / "none.wav", tmp_path / "none.wav") for name in "ab"]
    errors = {}
    with pool.Pool(Orders(tmp_path, overwrite=False, report=False), 1) as workers:
        for take, news in workers.fit(rows):
            if isinstance(news, RowOutcome):
                errors[take.name] = news.error
            elif take.name == "a":
                workers._workers[0].process.kill()
    assert "--jobs" in errors["a"] and "Cannot read" in errors["b"]


def test_shards_split_the_table_and_each_merges_all(batch, cli, tmp_path, monkeypatch):
    def fit(_, takes):
        return [(take, RowOutcome("done", {"esr": 0.5, "warnings": []})) for take in takes]

    monkeypatch.setattr(pool.Pool, "fit", fit)
    command = batch(*(f"{name},dry.wav,3.wav," for name in "abc"))
    for name, value in {"ID": "2", "MIN": "0", "MAX": "2", "COUNT": "2"}.items():
        monkeypatch.setenv(f"SLURM_ARRAY_TASK_{name}", value)
    assert "1 done, 2 waiting" in cli(*command).out
    assert statuses(tmp_path / "runs") == ["waiting", "done", "waiting"]
    cli(*command, "--shard_index=0")
    assert statuses(tmp_path / "runs") == ["done"] * 3


def test_the_columns_follow_the_summary(tmp_path):
    take = TakeRow("a", 2)
    summary = {"effect": "wah", "stages": None, "q": 2.5, "seeds": [{}], "config": {"seed": 1}}
    results = Results(tmp_path, [take])
    results.record(take, RowOutcome("done", summary | {"warnings": ["One.", "<Two>."]}))
    results.merge()
    assert (tmp_path / "results.csv").read_text().split("\n")[:2] == [
        "name,status,error,folder,effect,stages,q,warnings,config.seed",
        "a,done,,./a,wah,,2.5,One. <Two>.,1",
    ]
    page = (tmp_path / "index.html").read_text()
    assert "<td>wah</td>" in page and "&lt;Two&gt;." in page
    results.record(take, RowOutcome("done", summary | {"is_identified": False}))
    results.merge()
    assert "<td>not identified</td>" in (tmp_path / "index.html").read_text()


def test_a_file_of_the_users_is_not_replaced(batch, cli, tmp_path):
    (tmp_path / "runs").mkdir()
    (tmp_path / "runs/results.csv").write_text("precious")
    assert "not from a batch" in cli(*batch("a,dry.wav,3.wav,"), status=1).err
    assert (tmp_path / "runs/results.csv").read_text() == "precious"
