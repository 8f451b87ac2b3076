"""What a process makes of SLURM's variables. They are mocked, and so is JAX's joining."""

import os
import re
import socket
import subprocess

import jax
import pytest
from absl import flags

import phaserjax
from helpers import ROOT
from phaserjax.cli.batch import pool
from phaserjax.cli.cluster import processes, shards
from phaserjax.machine import resources, slurm


@pytest.fixture(autouse=True)
def variables(monkeypatch):
    """Starts outside any cluster, and sets SLURM_ variables by the rest of their names."""
    for name in list(os.environ):
        if re.match("SLURM_|JAX_COORDINATOR|JAX_LOCAL|.*_VISIBLE_DEVICES", name):
            monkeypatch.delenv(name)

    def set_them(**values):
        for name, value in values.items():
            monkeypatch.setenv(f"SLURM_{name}", str(value))

    return set_them


@pytest.fixture
def joins(monkeypatch):
    calls = []
    monkeypatch.setattr(jax.distributed, "initialize", lambda **given: calls.append(given))
    before = jax.config.jax_enable_preemption_service
    yield calls
    jax.config.update("jax_enable_preemption_service", before)


def parsed(*arguments):
    values = flags.FlagValues()
    processes.define_flags(values)
    shards.define_flags(values)
    values(["program", *arguments])
    return values


def by_flags(address, index=0):
    given = f"--coordinator_address={address}", "--process_count=2", f"--process_index={index}"
    return processes.find_peers(parsed(*given))


def free_port():
    with socket.create_server(("127.0.0.1", 0)) as free:
        return free.getsockname()[1]


def test_the_tasks_of_an_srun_join_with_nothing_left_to_detect(variables, joins, monkeypatch):
    port = free_port()
    monkeypatch.setenv("JAX_COORDINATOR_PORT", str(port))
    monkeypatch.setenv("CUDA_VISIBLE_DEVICES", "0,1,2,3")
    variables(STEP_NUM_TASKS=2, STEP_NUM_NODES=1, PROCID=0, LOCALID=0)
    processes.join(processes.find_peers(parsed()))
    assert joins == [
        {
            "coordinator_address": f"127.0.0.1:{port}",
            "coordinator_bind_address": f"127.0.0.1:{port}",
            "num_processes": 2,
            "process_id": 0,
            "local_device_ids": [0, 1],
            "cluster_detection_method": "deactivate",
        }
    ]
    assert not jax.config.jax_enable_preemption_service


def test_who_fits_alone(variables):
    variables(NTASKS=4)
    assert processes.find_peers(parsed()) is None
    variables(STEP_NUM_TASKS=4, STEP_NUM_NODES=1)
    assert processes.find_peers(parsed("--nojoin")) is None
    variables(PTY_PORT=1)
    with pytest.warns(phaserjax.PhaserWarning, match="--join"):
        assert processes.find_peers(parsed()) is None
    assert processes.find_peers(parsed("--join")).total == 4


@pytest.mark.parametrize(
    ("nodes", "host"),
    [("a", "a"), ("a,b", "a"), ("n[007-9,11],b", "n007"), ("r[2-3]-g[07,09],b", "r2-g07")],
)
def test_the_first_node_coordinates_on_a_port_of_the_step(variables, nodes, host):
    variables(STEP_NUM_TASKS=4, STEP_NUM_NODES=2, STEP_NODELIST=nodes, PROCID=3, JOB_ID=1)
    assert processes.find_peers(parsed()) == (f"{host}:61504", None, 4, 3)
    variables(STEP_ID=1)
    assert processes.find_peers(parsed()).address == f"{host}:61505"


@pytest.mark.parametrize(
    ("visible", "tasks", "more", "gpus"),
    [
        ("0,1,2,3", "4(x2)", {}, [1]),
        ("0,1,2,3", "4,2", {}, [2, 3]),
        ("0,1,2,3", "1(x2)", {"LOCALID": 0}, None),
        ("0", "4(x2)", {"GPUS_PER_TASK": 1}, None),
        ("0,1", "2(x2)", {"TRES_PER_TASK": "gres/gpu=2"}, None),
        ("0,1", "2(x2)", {"GPUS_PER_TASK": 1, "GPU_BIND": "none"}, [1]),
        ("GPU-5ebe", "4(x2)", {}, [0]),
        ("", "4(x2)", {}, [1]),
    ],
)
def test_a_task_takes_its_share_of_the_gpus_it_sees(
    variables, monkeypatch, visible, tasks, more, gpus
):
    monkeypatch.setenv("CUDA_VISIBLE_DEVICES", visible)
    variables(**{"STEP_TASKS_PER_NODE": tasks, "NODEID": 1, "LOCALID": 1} | more)
    assert slurm.local_gpus() == gpus


def test_the_bind_address_is_the_coordinators_unless_it_is_set(monkeypatch):
    assert by_flags("node:1234").bind_address == "node:1234"
    monkeypatch.setenv("JAX_COORDINATOR_BIND_ADDRESS", "127.0.0.1:99")
    assert by_flags("node:1234").bind_address == "127.0.0.1:99"


def test_a_name_that_means_loopback_is_named_as_a_cause(joins, monkeypatch):
    port, resolve = free_port(), socket.getaddrinfo
    monkeypatch.setattr(socket, "getaddrinfo", lambda _, *a, **k: resolve("127.0.0.1", *a, **k))
    with pytest.warns(phaserjax.PhaserWarning, match="node means 127.0.0.1.*BIND_ADDRESS"):
        processes.join(by_flags(f"node:{port}"))
    monkeypatch.setattr(processes, "_PATIENCE_SECONDS", 0)
    with pytest.raises(phaserjax.PhaserError, match=r"does not answer.*127\.0\.1\.1"):
        processes.join(by_flags(f"127.0.0.1:{port}", index=1))
    assert len(joins) == 1


def test_a_port_in_use_is_explained(joins):
    with socket.create_server(("127.0.0.1", 0)) as taken:
        peers = by_flags(f"127.0.0.1:{taken.getsockname()[1]}")
        with pytest.raises(phaserjax.PhaserError, match="free port"):
            processes.join(peers)
    assert not joins


@pytest.fixture
def shards_of(variables):
    """Each job's shard, in an array of these indices. Of a list, SLURM gives the step as 1."""

    def each(indices, *arguments):
        variables(ARRAY_TASK_MIN=min(indices), ARRAY_TASK_MAX=max(indices))
        variables(ARRAY_TASK_COUNT=len(indices), ARRAY_TASK_STEP=1)
        return [variables(ARRAY_TASK_ID=i) or shards.choose(parsed(*arguments)) for i in indices]

    return each


@pytest.mark.parametrize("indices", [[0, 1, 2], [1, 2, 3], [0, 2, 4], [5, 15, 25]])
def test_an_even_array_covers_every_shard(shards_of, indices):
    assert shards_of(indices) == [(0, 3), (1, 3), (2, 3)]


def test_chosen_shards_are_repeated_by_their_indices(shards_of):
    assert shards_of([3], "--shard_count=12") == [(3, 12)]
    assert shards_of([3, 4, 9], "--shard_count=12") == [(3, 12), (4, 12), (9, 12)]
    assert shards_of([3], "--shard_count=1") == shards_of([0]) == [(0, 1)]


@pytest.mark.parametrize("indices", [[3], [0, 1, 3], [0, 1, 4]])
def test_an_array_that_does_not_tell_the_shards_is_refused(shards_of, indices):
    with pytest.raises(phaserjax.PhaserError, match="--shard_count"):
        shards_of(indices)


def test_tasks_that_are_not_joined_divide_their_jobs_shard(variables, shards_of):
    shares = []
    for task in range(3):
        variables(STEP_NUM_TASKS=3, PROCID=task)
        shares += [shard.share(range(20)) for shard in shards_of([0, 1])]
    assert sorted(run for share in shares for run in share) == list(range(20))
    assert shards.choose(parsed(), joined=True) == (1, 2)


@pytest.mark.parametrize(("status", "requeued"), [(0, False), (1, False), (130, True)])
def test_the_documented_job_requeues_only_when_it_was_stopped(variables, status, requeued):
    manual = (ROOT / "docs/clusters.md").read_text("utf-8")
    script = next(s for s in re.findall(r"```sh\n(.*?)```", manual, re.S) if "scontrol" in s)
    variables(JOB_ID=7)
    mocks = f'srun() {{ return {status}; }}; scontrol() {{ echo "$@"; }}\n'
    done = subprocess.run(["bash", "-c", mocks + script], capture_output=True, text=True)
    assert (done.stdout, done.returncode) == ("requeue 7\n" if requeued else "", status)


@pytest.fixture
def machine(tmp_path, monkeypatch):
    """One of 64 cores and 256 GiB. It writes files under the root that `resources` reads."""
    monkeypatch.setattr(resources, "_ROOT", tmp_path)
    monkeypatch.setattr(resources, "cores", lambda: list(range(64)))
    monkeypatch.setattr(os, "sysconf", lambda _: 2**19, raising=False)

    def write(files):
        for name, text in files.items():
            (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
            (tmp_path / name).write_text(text)

    return write


@pytest.mark.parametrize(
    ("groups", "files", "size"),
    [
        ("0::/a/b", {"a/b/cpu.max": "max 100000", "a/b/memory.max": "max"}, 16),
        ("0::/a/b", {"a/cpu.max": "250000 100000", "a/b/cpu.max": "max 100000"}, 3),
        ("0::/", {"memory.max": str(5 * 2**30)}, 5),
        (
            "3:cpu,cpuacct:/job",
            {"cpu,cpuacct/cpu.cfs_quota_us": "200", "cpu,cpuacct/cpu.cfs_period_us": "100"},
            2,
        ),
        ("3:cpu:/", {"cpu/cpu.cfs_quota_us": "-1", "cpu/cpu.cfs_period_us": "100"}, 16),
        ("4:memory:/job", {"memory/job/memory.limit_in_bytes": str(2**29)}, 1),
    ],
)
def test_a_batch_keeps_within_its_cgroup(machine, groups, files, size):
    machine({"proc/self/cgroup": groups} | {f"sys/fs/cgroup/{k}": v for k, v in files.items()})
    assert pool.default_size() == size


@pytest.mark.parametrize(
    ("granted", "size"),
    [
        ({"CPUS_PER_TASK": 4}, 4),
        ({"CPUS_ON_NODE": 12, "STEP_NUM_TASKS": 2}, 6),
        ({"CPUS_PER_TASK": 8, "MEM_PER_CPU": 512}, 4),
        ({"MEM_PER_NODE": 6_144, "STEP_NUM_TASKS": 2}, 3),
        ({"MEM_PER_GPU": 2_048, "GPUS_ON_NODE": 2}, 4),
        ({"MEM_PER_NODE": 0}, 16),
    ],
)
def test_a_batch_keeps_within_its_job(machine, variables, granted, size):
    variables(**granted)
    assert pool.default_size() == size


def test_each_worker_has_its_own_gpu(machine, variables, monkeypatch):
    def shown(workers):
        return [share.get("CUDA_VISIBLE_DEVICES") for share in resources.gpu_shares(workers)]

    assert shown(2) == [None, None]
    machine({"dev/nvidia2": "", "dev/nvidia5": "", "dev/nvidiactl": ""})
    assert shown(3) == ["0", "1", "0"]
    monkeypatch.setenv("CUDA_VISIBLE_DEVICES", "")
    assert shown(1) == [None]
    monkeypatch.setenv("CUDA_VISIBLE_DEVICES", "4,5,6,7")
    assert shown(2) == ["4,6", "5,7"]
    variables(STEP_NUM_TASKS=2, LOCALID=1)
    assert shown(2) == ["6", "7"]
