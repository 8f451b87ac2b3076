"""What SLURM's environment variables say about this process.

JAX can read them too, but it takes the task's number on its node for a GPU's number, which is
wrong whenever SLURM hides the other tasks' GPUs or gives a task several.
"""

import os
import re
from typing import NamedTuple

from phaserjax.errors import PhaserError

_FIRST_PORT, _PORTS = 61_440, 4_096  # Above the ports that Linux hands out by itself.
_STEPS_APART = 64  # Jobs with consecutive numbers share a port only beyond this many steps.
_VISIBLE_GPUS = ("CUDA_VISIBLE_DEVICES", "HIP_VISIBLE_DEVICES", "ROCR_VISIBLE_DEVICES")


class Array(NamedTuple):
    """This job's place in a job array."""

    task_id: int
    first_id: int
    last_id: int
    jobs: int

    def rank(self) -> int | None:
        """How many of the jobs come before this one, or None if uneven spacing hides that.

        SLURM states the spacing only for `--array=a-b:c`, so it is worked out from the ends.
        """
        if self.jobs == 1:
            return 0
        spacing, uneven = divmod(self.last_id - self.first_id, self.jobs - 1)
        if uneven or not spacing or (self.task_id - self.first_id) % spacing:
            return None
        return (self.task_id - self.first_id) // spacing


def array() -> Array | None:
    """The job array that this process is in, if any."""
    if "SLURM_ARRAY_TASK_ID" not in os.environ:
        return None
    first, jobs = _integer("SLURM_ARRAY_TASK_MIN", 0), _integer("SLURM_ARRAY_TASK_COUNT", 1)
    evenly = first + (jobs - 1) * _integer("SLURM_ARRAY_TASK_STEP", 1)
    last = _integer("SLURM_ARRAY_TASK_MAX", evenly)
    return Array(_integer("SLURM_ARRAY_TASK_ID", 0), first, last, jobs)


def task_count() -> int:
    """The tasks that `srun` started. A batch script's own process has SLURM_NTASKS but no peers."""
    return _integer("SLURM_STEP_NUM_TASKS", 1)


def task_index() -> int:
    return _integer("SLURM_PROCID", 0)


def is_interactive() -> bool:
    """Whether this is under `srun --pty`, whose other tasks do not run what is typed."""
    return "SLURM_PTY_PORT" in os.environ


def is_one_node() -> bool:
    return _integer("SLURM_STEP_NUM_NODES", 0) == 1


def first_host() -> str:
    """The first name in a node list such as `rack[2-3]-gpu[07,09],login`."""
    nodes = os.environ.get("SLURM_STEP_NODELIST", "")
    if not nodes:
        raise PhaserError(
            "SLURM_STEP_NODELIST is not set, so the other tasks cannot be found. Give "
            "--coordinator_address, --process_count and --process_index, or pass --nojoin."
        )
    return re.sub(r"\[(\d+)[^\]]*\]", r"\1", nodes).split(",")[0]


def port() -> int:
    """A port that the tasks of this step agree on, and that other steps on the node avoid."""
    step = _STEPS_APART * _integer("SLURM_JOB_ID", 0) + _integer("SLURM_STEP_ID", 0)
    return _integer("JAX_COORDINATOR_PORT", _FIRST_PORT + step % _PORTS)


def local_gpus() -> list[int] | None:
    """This task's share of the GPUs that it sees, numbered from 0, or None for all of them."""
    tasks, place = _tasks_on_this_node(), _integer("SLURM_LOCALID", 0)
    if tasks == 1 or _gpus_are_bound_to_tasks():
        return None
    shown = visible_gpus()
    if not (shown and shown[1]):  # Their number is unknown.
        return [place]
    visible = len(shown[1])
    if visible < tasks:
        return [place % visible]
    share = visible // tasks
    return list(range(place * share, (place + 1) * share))


def visible_gpus() -> tuple[str, list[str]] | None:
    """The variable that limits which GPUs are seen, and their names; None if there is none."""
    given = [name for name in _VISIBLE_GPUS if name in os.environ]
    if not given:
        return None
    variable = next((name for name in given if os.environ[name]), given[0])
    return variable, [name for name in os.environ[variable].split(",") if name not in ("", "-1")]


def cores_granted() -> int | None:
    """This task's, or None outside a job. SLURM may grant cores without binding a task to them."""
    on_node = _integer("SLURM_CPUS_ON_NODE", 0)
    shared = on_node and max(on_node // _tasks_on_this_node(), 1)
    return _integer("SLURM_CPUS_PER_TASK", 0) or shared or None


def memory_granted() -> int | None:
    """This task's share in bytes, or None if SLURM sets no limit."""
    tasks = _tasks_on_this_node()
    megabytes = (
        _integer("SLURM_MEM_PER_NODE", 0) // tasks
        or _integer("SLURM_MEM_PER_CPU", 0) * (cores_granted() or 1)
        or _integer("SLURM_MEM_PER_GPU", 0) * _gpus_on_this_node() // tasks
    )
    return 2**20 * megabytes or None


def _gpus_on_this_node() -> int:
    """Counts the whole job's GPUs on this node. If SLURM does not say, those that this task sees
    are counted."""
    if stated := _integer("SLURM_GPUS_ON_NODE", 0):
        return stated
    seen = len(shown[1]) if (shown := visible_gpus()) else 0
    return max(seen, 1) * (_tasks_on_this_node() if _gpus_are_bound_to_tasks() else 1)


def _gpus_are_bound_to_tasks() -> bool:
    """Whether each task sees only its own GPUs, as with --gpus-per-task or --gpu-bind."""
    binding = os.environ.get("SLURM_GPU_BIND") or os.environ.get("SLURM_TRES_BIND", "")
    if "none" in binding:
        return False
    if re.search("per_task|single|map_gpu|mask_gpu", binding):
        return True
    return "SLURM_GPUS_PER_TASK" in os.environ or "gpu" in os.environ.get("SLURM_TRES_PER_TASK", "")


def _tasks_on_this_node() -> int:
    """Reads this node's count from a list such as `2(x3),1`: three nodes with two tasks, then one
    with one."""
    listed = os.environ.get("SLURM_STEP_TASKS_PER_NODE", "")
    counts = [
        int(tasks)
        for tasks, nodes in re.findall(r"(\d+)(?:\(x(\d+)\))?", listed)
        for _ in range(int(nodes or 1))
    ]
    node = _integer("SLURM_NODEID", 0)
    if node < len(counts):
        return counts[node]
    return -(-task_count() // _integer("SLURM_STEP_NUM_NODES", 1))


def _integer(name: str, default: int) -> int:
    text = os.environ.get(name) or str(default)
    if not text.isdecimal():
        raise PhaserError(f"The variable {name} is {text!r:.40}. Unset it, or give a whole number.")
    return int(text)
