"""Splits a list of runs over a job array, for `phaserjax batch` and the experiments.

Each run leaves one small record when it ends. So a list that is started again skips what is done,
shards need no lock, and whichever shard ends last finds every record there to merge.
"""

import json
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple, TypeVar

from absl import flags

from phaserjax.cli import options
from phaserjax.errors import PhaserError, check_integer
from phaserjax.files import atomic
from phaserjax.machine import slurm

T = TypeVar("T")
_MOST_SHARDS = 10**6


class Shard(NamedTuple):
    """Part `number`, from 0, of `total`."""

    number: int
    total: int

    def share(self, runs: Sequence[T]) -> Sequence[T]:
        return runs[self.number :: self.total]


class Records:
    """A folder with one JSON file for each run that has ended."""

    def __init__(self, folder: Path) -> None:
        atomic.check_writable(folder)
        self._folder = folder

    def read(self, name: str) -> Any:
        """The run's record, or None if it has none that can be read."""
        try:
            return json.loads((self._folder / f"{name}.json").read_bytes())
        except (FileNotFoundError, ValueError):
            return None

    def write(self, name: str, record: Any) -> None:
        atomic.write_text(self._folder / f"{name}.json", json.dumps(record))


def define_flags(values: flags.FlagValues) -> None:
    options.define(values, "shard_index", int, "This job's part. Default: from SLURM, or 0.")
    options.define(values, "shard_count", int, "How many parts. Default: from SLURM, or 1.")


def choose(values: flags.FlagValues, *, joined: bool = False) -> Shard:
    """This process's shard, from the flags and else from SLURM.

    The tasks of one `srun` divide their job's shard further, unless they are `joined` into one fit.
    """
    number, total, array = values.shard_index, values.shard_count, slurm.array()
    if total is None:
        total = _array_size(array) if array else 1
    total = check_integer("--shard_count", total, 1, _MOST_SHARDS)
    if number is None:
        number = _place_in(array, total) if array and total > 1 else 0
    number = check_integer("--shard_index", number, 0, total - 1)
    has_flags = values.shard_index is not None or values.shard_count == 1
    if joined or has_flags or slurm.task_count() == 1 or slurm.is_interactive():
        return Shard(number, total)
    return Shard(number + total * slurm.task_index(), total * slurm.task_count())


def _array_size(array: slurm.Array) -> int:
    if array.jobs == 1 and array.task_id > 0:
        raise PhaserError(
            f"The job array holds only index {array.task_id}, so the number of shards is unknown. "
            "Give --shard_count: that of the whole array to repeat this shard, or 1 to do them all."
        )
    return array.jobs


def _place_in(array: slurm.Array, total: int) -> int:
    """An array with a job for each shard is counted through. Any other names its shards."""
    if array.jobs != total:
        return array.task_id
    if (rank := array.rank()) is None:
        raise PhaserError(
            "The job array's indices are not evenly spaced, so this job cannot tell its place. "
            "Submit a range such as --array=0-3, or give --shard_count to repeat chosen shards."
        )
    return rank
