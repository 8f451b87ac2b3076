"""The checkpoint store, apart from any fit."""

import shutil
import threading
from unittest import mock

import numpy as np
import pytest

import phaserjax
from helpers import SAMPLES
from phaserjax.files import checkpoints

FINGERPRINT = {"audio": "abc"}


def store_in(folder):
    store = checkpoints.Checkpoints(folder, resume=True)
    return store, store.restore(FINGERPRINT)


@pytest.mark.parametrize("name", ["Song [2024]", "a**b?", "a\\b", "gs:", "caf\udce9", "50% é #1"])
def test_any_folder_name_works(tmp_path, name):
    store, _ = store_in(tmp_path / name / "checkpoints")
    store.save({"a.0": np.arange(3.0)})
    store.wait()
    assert store_in(tmp_path / name / "checkpoints")[1]["a.0"].tolist() == [0, 1, 2]


def test_a_checkpoint_that_orbax_left_without_its_index_is_read(tmp_path):
    """Orbax leaves one so when it writes straight into a path with brackets."""
    folder = shutil.copytree(SAMPLES / "checkpoint-v1-auto", tmp_path / "Song [2024]" / "1")
    (folder / "manifest.ocdbt").unlink()
    shutil.rmtree(folder / "d")
    np.testing.assert_equal(
        checkpoints.read(folder), checkpoints.read(SAMPLES / "checkpoint-v1-auto")
    )


def test_saving_never_waits_and_only_the_newest_is_kept(tmp_path, monkeypatch):
    (tmp_path / "2024").mkdir()
    disk_ready, real = threading.Event(), checkpoints._checkpointer
    monkeypatch.setattr(checkpoints, "_checkpointer", lambda: disk_ready.wait(60) and real())
    store, _ = store_in(tmp_path)
    for step in range(5):
        store.save({"step.0": np.asarray(step)})
    assert not checkpoints.numbered(tmp_path)
    disk_ready.set()
    store.wait()
    (newest,) = checkpoints.numbered(tmp_path)
    assert newest.name in ("1", "2") and store_in(tmp_path)[1]["step.0"] == 4
    assert set(tmp_path.iterdir()) == {newest, tmp_path / "2024"}


def test_a_failed_write_is_one_warning(tmp_path):
    (tmp_path / "file").touch()
    store, _ = store_in(tmp_path / "file" / "checkpoints")
    with pytest.warns(phaserjax.PhaserWarning, match="goes on without it") as caught:
        for _ in range(2):
            store.save({"a.0": np.ones(1)})
            store.wait()
    assert len(caught) == 1


@pytest.mark.parametrize(
    "error", [MemoryError(), ImportError("orbax"), OSError(28, "No space"), ValueError("New API")]
)
def test_a_failure_of_the_machine_is_not_called_damage(monkeypatch, error):
    monkeypatch.setattr(checkpoints, "_checkpointer", mock.Mock(side_effect=error))
    with pytest.raises(phaserjax.PhaserError, match="keep it") as caught:
        checkpoints.read(SAMPLES / "checkpoint-v1-auto")
    assert not isinstance(caught.value, checkpoints.CheckpointError)


@pytest.mark.parametrize("part", ["_METADATA", "manifest.ocdbt", "ocdbt.process_0/d/*"])
def test_a_part_that_is_cut_short_is_called_damage(tmp_path, part):
    folder = shutil.copytree(SAMPLES / "checkpoint-v1-auto", tmp_path / "1")
    for file in folder.glob(part):
        file.write_bytes(file.read_bytes()[:20])
    with pytest.raises(checkpoints.CheckpointError, match="damaged"):
        checkpoints.read(folder)
