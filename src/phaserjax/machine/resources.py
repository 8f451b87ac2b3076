"""The cores, memory and GPUs that this process may use, found without starting JAX.

A container or a SLURM job sees the whole machine, and is throttled or killed for using it.
"""

import math
import os
from collections.abc import Iterator
from pathlib import Path

from phaserjax.machine import slurm

_ROOT = Path("/")


def cores() -> list[int]:
    """Returns the cores that this process may run on, or none where the system does not say."""
    return sorted(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else []


def core_count() -> int:
    """How many cores it can keep busy."""
    counts = [len(cores()) or os.cpu_count() or 1, slurm.cores_granted() or math.inf]
    for folder in _cgroups("cpu"):
        quota = _numbers(folder / "cpu.max") or [
            *_numbers(folder / "cpu.cfs_quota_us"),
            *_numbers(folder / "cpu.cfs_period_us"),
        ]
        if len(quota) == 2:  # With no limit, the first is not a count.
            counts.append(math.ceil(quota[0] / quota[1]))
    return int(min(counts))


def memory_bytes() -> int | None:
    """The least of the machine's, the cgroup's and SLURM's, or None if none is known."""
    sizes = [slurm.memory_granted()]
    if hasattr(os, "sysconf"):
        sizes.append(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
    for folder in _cgroups("memory"):
        sizes += _numbers(folder / "memory.max") + _numbers(folder / "memory.limit_in_bytes")
    return min(filter(None, sizes), default=None)


def gpu_shares(workers: int) -> list[dict[str, str]]:
    """Returns, for each worker, the environment variables that show it its own GPUs alone.

    With more workers than GPUs, they take them in turn.
    """
    variable, names = slurm.visible_gpus() or ("CUDA_VISIBLE_DEVICES", _nvidia_gpus())
    if names and (mine := slurm.local_gpus()) is not None:
        names = [names[i % len(names)] for i in mine]
    if not names:
        return [{} for _ in range(workers)]
    shares = (names[i::workers] or [names[i % len(names)]] for i in range(workers))
    return [{variable: ",".join(share)} for share in shares]


def _nvidia_gpus() -> list[str]:
    """CUDA numbers those that it can open from 0, whatever their files are called."""
    return [str(i) for i, _ in enumerate(_ROOT.glob("dev/nvidia[0-9]*"))]


def _cgroups(controller: str) -> Iterator[Path]:
    """The folders of this process's cgroup and its parents, whose limits all apply; v1 or v2."""
    for line in _text(_ROOT / "proc/self/cgroup").splitlines():
        _, controllers, group = line.split(":", 2)
        if not controllers or controller in controllers.split(","):
            mount, own = _ROOT / "sys/fs/cgroup" / controllers, Path(group.lstrip("/"))
            yield from (mount / part for part in (own, *own.parents))


def _numbers(file: Path) -> list[int]:
    return [int(word) for word in _text(file).split() if word.isdecimal()]


def _text(file: Path) -> str:
    try:
        return file.read_text("utf-8", "replace")
    except OSError:
        return ""
