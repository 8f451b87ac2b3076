"""Speed beside peers, as ratios from one run. Needs the `bench` extra.

Contenders take turns and each keeps its median, so that a busy machine slows them alike. A first
call's extra time is shown apart, as compilation.
"""

import functools
import os
import platform
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import soundfile
from absl import flags

import phaserjax
from phaserjax import signals
from phaserjax.dafx23 import fused_frames
from phaserjax.engines import samples
from phaserjax.errors import check_choice
from phaserjax.fitting.recipes import paper_recipe
from phaserjax.fitting.running import devices, train
from support import recordings, runner, textbook_phaser
from support.recordings import RATE_HZ

_PAPER_JOB_STEPS = 3 * 5_000
_ONLY = flags.DEFINE_list("only", None, "Some of: step, fit, render, gradient, stream, length.")


def step() -> Iterator[runner.Row]:
    for window in (0.01, 0.08):
        (ours, ffts, peer), compile_seconds = _step_seconds(window)
        work = f"paper step, {1000 * window:g} ms"
        yield _row(work, ours, "PyTorch", peer, compile_seconds=compile_seconds)
        yield _row(work, ours, "its FFTs alone", ffts)


def fit() -> Iterator[runner.Row]:
    job_seconds = _PAPER_JOB_STEPS * _step_seconds(0.08)[0][2]
    with tempfile.TemporaryDirectory() as name:
        command = _fit_command(Path(name), 8)
        runs = [
            [_process(command, Path(name, f"cache{n}")) for _ in range(2)]
            for n in range(_repeats(3))
        ]
    for cache, (seconds, megabytes) in zip(("cold", "warm"), np.median(runs, axis=0)):
        work = f"fit of 8 s, whole process, {cache} cache"
        yield _row(
            work, seconds, "the paper's job in PyTorch", job_seconds, peak_megabytes=megabytes
        )


def render() -> Iterator[runner.Row]:
    import pedalboard

    x = np.tile(signals.guitar(6), 10)
    model, peer = _six_stages(), pedalboard.Phaser(feedback=0.5)
    (ours, theirs), first = _race(lambda: phaserjax.render(model, x), lambda: peer(x, RATE_HZ))
    yield _row("render of 60 s, 6 stages", ours, "pedalboard.Phaser", theirs, compile_seconds=first)


def gradient() -> Iterator[runner.Row]:
    import torch
    from torchlpc import sample_wise_lpc

    x, model = signals.guitar(6), phaserjax.load("small-stone-colour")
    order = len(samples.at_rest(model.stages))
    ours = jax.jit(jax.grad(lambda model, x: jnp.mean(phaserjax.render(model, x) ** 2), (0, 1)))
    inputs = [
        t.requires_grad_() for t in (torch.tensor(x)[None], torch.full((1, len(x), order), 0.01))
    ]

    def theirs() -> Any:
        return torch.autograd.grad(sample_wise_lpc(*inputs).square().mean(), inputs)

    seconds, first = _race(functools.partial(ours, *jax.device_put((model, x))), theirs)
    yield _row(
        f"gradient, 6 s, order {order}", seconds[0], "torchlpc", seconds[1], compile_seconds=first
    )


def stream() -> Iterator[runner.Row]:
    model, seconds = phaserjax.load("small-stone-colour"), []
    state = phaserjax.stream_init(model, 48_000)
    for block in signals.guitar(16, 48_000).reshape(-1, 128):
        start = time.perf_counter()
        state, _ = phaserjax.stream(model, state, block)
        seconds.append(time.perf_counter() - start)
    work, slow = "block of 128 at 48 kHz, 99th percentile", float(np.percentile(seconds[1:], 99))
    yield _row(work, slow, "real time", 128 / 48_000, compile_seconds=seconds[0])


def length() -> Iterator[runner.Row]:
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        for work, command, seconds in (("fit", _fit_command, 8), ("render", _render_command, 120)):
            _, short, long = (
                _process(command(folder, s), folder / "cache")
                for s in (seconds, seconds, 10 * seconds)
            )
            peer = f"the same of {seconds} s ({short[1]:.0f} MB)"
            yield _row(
                f"{work} of {10 * seconds} s, whole process",
                long[0],
                peer,
                short[0],
                peak_megabytes=long[1],
            )


@functools.cache
def _step_seconds(window: float) -> tuple[list[float], float]:
    """Ours, its FFTs and PyTorch's, for one seed and one step; and our compilation."""
    from support import torch_paper

    dry, wet = recordings.digital(2, 2.67).training
    cfg = phaserjax.Config(sample_rate=RATE_HZ, recipe="paper", window_seconds=window, seeds=3)
    objective, mesh = paper_recipe.objective_of(cfg), devices.mesh()
    framing, steps = objective.framing, train.STEPS_PER_CALL
    data = paper_recipe.Data(fused_frames.grouped_spectra(dry, framing), wet)
    state = devices.shard(train.start(paper_recipe.initial_seeds(cfg)), mesh)
    shared = devices.replicate((data, np.float32(1e-3), np.int32(steps)), mesh)
    ours = train.compiled(objective, mesh, train.batch_size(data, cfg, 3))
    spectra = jnp.ones((framing.count(len(dry)), len(framing.bin_hz)), jnp.complex64)
    ffts = jax.jit(lambda s: jnp.fft.rfft(jnp.fft.irfft(s)))
    theirs = torch_paper.stepper(
        torch_paper.PaperModel(dry, framing.length, framing.dft_length), wet
    )
    seconds, first = _race(
        lambda: ours(state, shared),
        lambda: [ffts(spectra).block_until_ready() for _ in range(steps)],
        lambda: [theirs() for _ in range(steps)],
    )
    return [seconds[0] / 3 / steps, seconds[1] / steps, seconds[2] / steps], first


def _six_stages() -> phaserjax.Phaser:
    sweep_hz = 1_000 * 2 ** np.sin(2 * np.pi * np.arange(256) / 256)
    return phaserjax.Phaser(
        rate_hz=1.0, sweep_hz=sweep_hz, stage_ratios=np.ones(6), feedback=0.5, sample_rate=RATE_HZ
    )


def _fit_command(folder: Path, seconds: int) -> list[str]:
    """On the real pedal with feedback if there are recordings, else on a digital one."""
    if recordings.layout() == "MP3":
        sides = recordings.exp3("SS-E")
    else:
        dry = signals.guitar(seconds)
        sides = dry, textbook_phaser.play(textbook_phaser.Pedal(), dry, RATE_HZ)
    for name, side in zip(("dry", "wet"), sides):
        soundfile.write(folder / f"{name}.wav", side[: seconds * RATE_HZ], RATE_HZ, "FLOAT")
    return [
        "fit",
        f"--dry={folder}/dry.wav",
        f"--wet={folder}/wet.wav",
        f"--out={folder}/run",
        "--overwrite",
    ]


def _render_command(folder: Path, seconds: int) -> list[str]:
    with soundfile.SoundFile(folder / "long.wav", "w", RATE_HZ, 1) as file:
        for block in [signals.guitar(6)] * (seconds // 6):
            file.write(block)
    return [
        "render",
        "--model=small-stone",
        f"--input={folder}/long.wav",
        f"--output={folder}/out.wav",
    ]


def _process(arguments: list[str], cache: Path) -> tuple[float, float]:
    """A command's seconds and peak megabytes. A small parent starts it, for a child's peak memory
    starts at its parent's."""
    timer = (
        "import resource, subprocess, sys, time; start = time.perf_counter();"
        "subprocess.run(sys.argv[1:], check=True, capture_output=True);"
        "print(time.perf_counter() - start, resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss)"
    )
    command = [sys.executable, "-c", timer, sys.executable, "-m", "phaserjax", *arguments]
    environment = os.environ | {"JAX_COMPILATION_CACHE_DIR": str(cache)}
    seconds, size = map(float, subprocess.check_output(command, env=environment).split())
    return seconds, size / (2**20 if sys.platform == "darwin" else 2**10)


def _race(*contenders: Callable[[], Any]) -> tuple[list[float], float]:
    """Each one's median seconds, and what the first one's first call took beyond that."""

    def seconds(function: Callable[[], Any]) -> float:
        time.sleep(0.2)  # PyTorch's idle threads spin for a while, and would slow the next one.
        start = time.perf_counter()
        jax.block_until_ready(function())
        return time.perf_counter() - start

    first, *rounds = ([seconds(f) for f in contenders] for _ in range(1 + _repeats(7)))
    medians = np.median(rounds, axis=0).tolist()
    return medians, max(first[0] - medians[0], 0.0)


def _repeats(count: int) -> int:
    return 1 if runner.QUICK.value else count


def _row(work: str, seconds: float, peer: str, peer_seconds: float, **apart: float) -> runner.Row:
    row = {"work": work, "seconds": seconds, "beside": peer, "its_seconds": peer_seconds}
    return row | {"times_faster": peer_seconds / seconds} | apart


def main() -> None:
    parts = {f.__name__: f for f in (stream, render, gradient, step, fit, length)}
    chosen = [check_choice("--only", name, list(parts)) for name in _ONLY.value or parts]
    print(f"Python {platform.python_version()}, jax {jax.__version__}, on {jax.devices()}")
    rows = []
    for name in chosen:
        try:
            for row in parts[name]():
                rows.append(row)
                print(
                    ", ".join(
                        f"{k} {v:.3g}" if isinstance(v, float) else v for k, v in row.items()
                    ),
                    flush=True,
                )
        except ModuleNotFoundError as error:
            print(f"Skipped {name}: {error}. Install the bench extra.")
    runner.write_table("benchmark", rows)


if __name__ == "__main__":
    runner.main(main)
