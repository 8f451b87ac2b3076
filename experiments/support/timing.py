"""Times contenders side by side. They take turns, so that a busy machine slows them alike."""

import os
import subprocess
import sys
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np

from support import runner


class Cost(NamedTuple):
    seconds: float
    megabytes: float  # At the peak.
    cpu_seconds: float  # Of all threads, which a busy machine changes far less than `seconds`.


def process(arguments: list[str], cache: Path, source: Path | None = None) -> Cost:
    """Of a phaserjax command. `source` is another release's src folder."""
    return python(["-m", "phaserjax", *arguments], cache, source)


def python(arguments: list[str], cache: Path, source: Path | None = None) -> Cost:
    """A small parent starts it, for a child's peak memory starts at its parent's."""
    timer = (
        "import resource, subprocess, sys, time; start = time.perf_counter();"
        "subprocess.run(sys.argv[1:], check=True, capture_output=True);"
        "used = resource.getrusage(resource.RUSAGE_CHILDREN);"
        "print(time.perf_counter() - start, used.ru_maxrss, used.ru_utime + used.ru_stime)"
    )
    seconds, size, cpu = printed(timer, [sys.executable, *arguments], cache, source)
    return Cost(seconds, size / (2**20 if sys.platform == "darwin" else 2**10), cpu)


def printed(code: str, arguments: list[str], cache: Path, source: Path | None) -> list[float]:
    """The numbers that a program prints, in a new process."""
    environment = _environment(source) | {"JAX_COMPILATION_CACHE_DIR": str(cache)}
    output = subprocess.check_output([sys.executable, "-c", code, *arguments], env=environment)
    return list(map(float, output.split()))


def first_call(call: str, source: Path | None) -> float:
    """The seconds that an expression in `model` and 6 s of `x` takes in a new process."""
    code = (
        "import time, jax, numpy as np, phaserjax; from phaserjax import signals;"
        "model, x = phaserjax.load('small-stone-colour'), signals.guitar(6); phaserjax.render;"
        f"start = time.perf_counter(); jax.block_until_ready({call});"
        "print(time.perf_counter() - start)"
    )
    environment = _environment(source) | {"JAX_ENABLE_COMPILATION_CACHE": "false"}
    return float(subprocess.check_output([sys.executable, "-c", code], env=environment))


def _environment(source: Path | None) -> dict[str, str]:
    """Python must keep its bytecode, or a fresh checkout would be compiled again in every run."""
    kept = {name: value for name, value in os.environ.items() if name != "PYTHONDONTWRITEBYTECODE"}
    return kept | ({"PYTHONPATH": str(source)} if source else {})


def race(*contenders: Callable[[], Any]) -> tuple[list[float], float]:
    """Each one's median seconds, and what the first one's first call took beyond that."""

    def seconds(function: Callable[[], Any]) -> float:
        time.sleep(0.2)  # PyTorch's idle threads spin for a while, and would slow the next one.
        start = time.perf_counter()
        jax.block_until_ready(function())
        return time.perf_counter() - start

    first, *rounds = ([seconds(f) for f in contenders] for _ in range(1 + repeats(7)))
    medians = np.median(rounds, axis=0).tolist()
    return medians, max(first[0] - medians[0], 0.0)


def repeats(count: int) -> int:
    return 1 if runner.QUICK.value else count


def row(work: str, seconds: float, peer: str, peer_seconds: float, **apart: float) -> runner.Row:
    row = {"work": work, "seconds": seconds, "beside": peer, "its_seconds": peer_seconds}
    return row | {"times_faster": peer_seconds / seconds} | apart
