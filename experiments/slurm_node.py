"""Runs the job scripts of docs/clusters.md under a real SLURM, and checks what they leave.

    sudo apt-get install slurmctld slurmd slurm-client munge
    sudo .venv/bin/python experiments/slurm_node.py --out=/tmp/slurm

It starts one node of its own on loopback, with its key, its configuration and its logs in `--out`,
and stops only that. The scripts are submitted as they are written. To fit one small machine,
`sbatch` is told to use one node, and the `phaserjax` on the path makes each paper fit shorter.
"""

import argparse
import contextlib
import csv
import ipaddress
import json
import os
import re
import shlex
import shutil
import socket
import subprocess
import sys
import time
from collections.abc import Callable, Iterator
from pathlib import Path

import numpy as np
import soundfile

import phaserjax
from phaserjax import signals

_MANUAL = Path(__file__).parent.parent / "docs" / "clusters.md"
_PROGRAMS = "munged slurmctld slurmd sbatch srun scontrol scancel sinfo squeue".split()
_RATE_HZ = 44_100
_STEPS, _SEEDS = 1_500, 2
_TREMOLO_RATES_HZ = {"slow": 4.0, "medium": 5.0, "fast": 6.0}
_PATIENCE_SECONDS = 900

# The node claims the cores, memory and GPUs that the scripts ask for. Nothing enforces them.
_CONFIGURATION = """\
ClusterName=phaserjax
SlurmctldHost={host}(127.0.0.1)
SlurmctldPort={ports[0]}
SlurmdPort={ports[1]}
CommunicationParameters=NoCtldInAddrAny,NoInAddrAny
SlurmUser=root
AuthType=auth/munge
AuthInfo=socket={folder}/munge.socket,cred_expire=10
StateSaveLocation={folder}/state
SlurmdSpoolDir={folder}/spool
SlurmctldPidFile={folder}/slurmctld.pid
SlurmdPidFile={folder}/slurmd.pid
ProctrackType=proctrack/linuxproc
TaskPlugin=task/none
MpiDefault=none
MailProg=/bin/true
SelectType=select/cons_tres
SelectTypeParameters=CR_Core
SchedulerParameters=sched_interval=2,batch_sched_delay=0
SlurmdParameters=config_overrides
GresTypes=gpu
NodeName={host} NodeAddr=127.0.0.1 CPUs=4 RealMemory=16384 Gres=gpu:4
PartitionName=all Nodes=ALL Default=YES State=UP
"""


def say(*command: object) -> str:
    return subprocess.check_output([str(word) for word in command], text=True).strip()


def wait_until(what: str, is_done: Callable[[], object]) -> None:
    deadline = time.monotonic() + _PATIENCE_SECONDS
    while not is_done():
        if time.monotonic() > deadline:
            raise SystemExit(f"Gave up waiting until {what}. See the logs in {Path.cwd()}.")
        time.sleep(0.2)


def check(what: str, holds: object) -> None:
    if not holds:
        raise SystemExit(f"FAILED: {what}. See the logs in {Path.cwd()}.")
    print(f"ok: {what}", flush=True)


@contextlib.contextmanager
def daemon(*command: str) -> Iterator[None]:
    with open(f"{command[0]}.log", "w") as log:
        process = subprocess.Popen(command, stdout=log, stderr=log)
    try:
        yield
    finally:
        process.terminate()
        try:
            process.wait(20)
        except subprocess.TimeoutExpired:
            process.kill()


@contextlib.contextmanager
def node(folder: Path) -> Iterator[None]:
    """SLURM's commands reach this node, and no other, through SLURM_CONF."""
    for name in ("state", "spool"):
        (folder / name).mkdir()
    for i in range(4):
        (folder / f"gpu{i}").symlink_to("/dev/null")
    (folder / "munge.key").touch(0o600)
    (folder / "munge.key").write_bytes(os.urandom(128))
    with socket.create_server(("127.0.0.1", 0)) as a, socket.create_server(("127.0.0.1", 0)) as b:
        ports = a.getsockname()[1], b.getsockname()[1]
    host = socket.gethostname().partition(".")[0]
    (folder / "slurm.conf").write_text(_CONFIGURATION.format(host=host, ports=ports, folder=folder))
    (folder / "gres.conf").write_text(f"Name=gpu File={folder}/gpu[0-3]\n")
    os.environ["SLURM_CONF"] = str(folder / "slurm.conf")
    files = [f"--{kind}-file={folder}/munge.{kind}" for kind in ("key", "pid", "seed")]
    with contextlib.ExitStack() as stack:
        stack.enter_context(daemon("munged", "-F", "-f", f"--socket={folder}/munge.socket", *files))
        wait_until("munged listens", (folder / "munge.socket").exists)
        stack.enter_context(daemon("slurmctld", "-D"))
        stack.enter_context(daemon("slurmd", "-D"))
        wait_until("the node is up", lambda: say("sinfo", "-h", "-o%T") == "idle")
        try:
            yield
        finally:
            say("scancel", "--partition=all")
            wait_until("every job has ended", lambda: not say("squeue", "-h"))


def put_command_on_path(folder: Path) -> None:
    command = folder / "bin" / "phaserjax"
    command.parent.mkdir()
    command.write_text(
        "#!/bin/sh\n"
        f'[ "$1" = fit ] && set -- "$@" --steps={_STEPS} --seeds={_SEEDS}\n'
        f'exec {shlex.quote(sys.executable)} -m phaserjax "$@" --noreport\n'
    )
    command.chmod(0o755)
    os.environ["PATH"] = f"{command.parent}{os.pathsep}{os.environ['PATH']}"
    os.environ["JAX_PLATFORMS"] = "cpu"  # The node's GPUs are stand-ins.


def submit(marker: str, *overrides: str) -> str:
    """Submits the manual's script that holds `marker`, and returns the job's number."""
    scripts = re.findall(r"```sh\n(#!/bin/bash.*?)```", _MANUAL.read_text("utf-8"), re.S)
    Path("job.sh").write_text(next(script for script in scripts if marker in script))
    return say("sbatch", "--parsable", "--open-mode=append", *overrides, "job.sh")


def a_stopped_fit_requeues_itself_and_ends() -> None:
    dry = phaserjax.chirp_train(0.5, _RATE_HZ)
    soundfile.write("chirps.wav", dry, _RATE_HZ, "FLOAT")
    wet = phaserjax.render(phaserjax.load("small-stone").with_knobs(rate_hz=3), dry)
    soundfile.write("wet.wav", wet, _RATE_HZ, "FLOAT")
    job, run = submit("scontrol requeue", "--nodes=1", "--ntasks-per-node=2"), Path("runs/pedal")
    wait_until("the fit has a checkpoint", lambda: list(run.glob("checkpoints/[0-9]")))
    say("scancel", "--signal=TERM", f"{job}.0")  # As --signal does before the time limit.
    wait_until("the job is requeued", lambda: "Restarts=1" in say("scontrol", "show", "job", job))
    check("the stopped fit saved its model", not phaserjax.load(run).finished)
    wait_until("the job has ended", lambda: not say("squeue", "-h"))
    check("the requeued job completed", "JobState=COMPLETED" in say("scontrol", "show", "job", job))
    summary = json.loads((run / "summary.json").read_text("utf-8"))
    steps = [seed["steps"] for seed in summary["seeds"]]
    check("every seed ran every step", summary["finished"] and steps == [_STEPS] * _SEEDS)
    log = Path(f"slurm-{job}.out").read_text("utf-8")
    check("the two tasks were one fit, written once in each run", log.count("Wrote") == 2)


def a_job_array_shares_a_batch() -> None:
    dry, rows = signals.guitar(1), ["name,dry,wet,effect"]
    soundfile.write("dry.wav", dry, _RATE_HZ, "FLOAT")
    for name, rate_hz in _TREMOLO_RATES_HZ.items():
        level = 0.6 + 0.4 * np.sin(2 * np.pi * rate_hz * np.arange(len(dry)) / _RATE_HZ)
        soundfile.write(f"{name}.wav", level * dry, _RATE_HZ, "FLOAT")
        rows.append(f"{name},dry.wav,{name}.wav,tremolo")
    Path("takes.csv").write_text("\n".join(rows))
    job = submit("--array")
    wait_until("the array has ended", lambda: not say("squeue", "-h"))
    states = re.findall(r"JobState=(\w+)", say("scontrol", "show", "job", job))
    check("all 12 jobs completed", states == ["COMPLETED"] * 12)
    with open("runs/results.csv", encoding="utf-8-sig") as file:
        found = {row["name"]: round(float(row["rate_hz"] or 0), 2) for row in csv.DictReader(file)}
    check("the merged table has every take's rate", found == _TREMOLO_RATES_HZ)
    fits = [log.read_text("utf-8").count(": ESR") for log in Path().glob(f"slurm-{job}_*.out")]
    check("each take was fitted once, by a job of its own", sorted(fits) == [0] * 9 + [1] * 3)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--out", type=Path, required=True, help="A new folder, with a short path.")
    folder = parser.parse_args().out.absolute()
    if missing := [name for name in _PROGRAMS if not shutil.which(name)]:
        raise SystemExit(f"Cannot find {missing[0]}. Install slurmctld, slurmd and munge.")
    if os.geteuid():
        raise SystemExit("slurmd must run as root. Run this with sudo.")
    if not ipaddress.ip_address(socket.gethostbyname(socket.gethostname())).is_loopback:
        raise SystemExit(
            "SLURM listens where this host's name points, and that is not loopback. Run this in a "
            "container whose /etc/hosts maps its name to 127.0.0.1."
        )
    if folder.exists():
        raise SystemExit(f"{folder} exists. Name a new folder.")
    folder.mkdir(parents=True)
    os.chdir(folder)
    for name in [name for name in os.environ if re.match("SLURM_|SBATCH_|SCANCEL_", name)]:
        del os.environ[name]
    put_command_on_path(folder)
    with node(folder):
        a_stopped_fit_requeues_itself_and_ends()
        a_job_array_shares_a_batch()


if __name__ == "__main__":
    main()
