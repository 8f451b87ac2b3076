"""Plays a VST3 bundle in `vst3_host.c`. It needs Linux and a C compiler."""

import subprocess
from collections.abc import Iterable
from pathlib import Path

import numpy as np


def build(folder: Path) -> Path:
    source, program = Path(__file__).with_name("vst3_host.c"), folder / "host"
    subprocess.run(["cc", "-O1", "-w", "-rdynamic", source, "-o", program, "-ldl"], check=True)
    return program


def play(
    host: Path,
    bundle: Path,
    x: np.ndarray,
    sample_rate: int,
    *,
    block: int = 128,
    channels: tuple[int, int] = (2, 2),
    bpm: float = 120.0,
    points: Iterable[tuple[int, int, float]] = (),
) -> tuple[np.ndarray, float]:
    """The output, (samples, channels), and the processor's seconds.

    Args:
        points: Of automation, in order of time: a parameter's number, a sample and a travel.
    """
    settings = [sample_rate, block, *channels, bpm, *(word for own in points for word in own)]
    command = [host, next(bundle.rglob("*.so")), *map(str, settings)]
    done = subprocess.run(command, input=np.float32(x).tobytes(), capture_output=True, check=True)
    return np.frombuffer(done.stdout, np.float32).reshape(channels[1], -1).T, float(done.stderr)
