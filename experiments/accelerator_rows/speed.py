"""How fast the accelerator is. Compilation is timed apart."""

import dataclasses
import functools
import time
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from flax import nnx

import phaserjax
from accelerator_rows.setting import (
    Measure,
    Setting,
    chirps,
    far_start,
    paper_config,
    paper_steps,
    peak_gib,
)
from phaserjax import signals
from phaserjax.fitting.locking.constraints import Constraints
from phaserjax.fitting.recipes import paper_recipe
from phaserjax.fitting.running import train
from phaserjax.fitting.running.job import Job
from phaserjax.fitting.seeking import evolution
from phaserjax.fitting.seeking.evidence import BothSides
from phaserjax.fitting.seeking.space import Space
from phaserjax.fitting.take import intake
from support import runner
from support.recordings import RATE_HZ

_PAPER_STEPS = 5_000
_AUTHORS_HOURS = {0.01: 16.0, 0.16: 3.0}  # By the window, as Carson et al. give them.
_REPEATS = 3


def rows(setting: Setting) -> dict[str, Measure]:
    found = {}
    for seeds in setting.size((3, 64, 512), (3,)):
        found[f"fast: the paper's step, {seeds} seeds"] = functools.partial(_step, setting, seeds)
    for window in setting.size(_AUTHORS_HOURS, (0.16,)):
        job = functools.partial(_papers_job, setting, window)
        found[f"fast: the paper's job, {1_000 * window:g} ms"] = job
    for preset in setting.size(("small-stone-colour", "bf-2"), ("supervibe",)):
        found[f"fast: a layer's gradient, {preset}"] = functools.partial(_gradient, setting, preset)
    for seeds in setting.size((1_024, 16_384), ()):
        found[f"fast: the search, {seeds} seeds"] = functools.partial(_search, seeds)
    return found


def _search(seeds: int) -> runner.Row:
    """Every generation of the search for a comb's numbers, on 6 s."""
    start, dry, wet = far_start(6.0)
    take = intake.prepare(dry, wet, RATE_HZ, RATE_HZ, None, None, stereo=False).take
    space = Space(start, Constraints(), RATE_HZ, take.seconds)
    cfg = phaserjax.Config(sample_rate=RATE_HZ)
    search = evolution.Evolution(space, BothSides([take], space), cfg, Job())
    compile_seconds = _timed(lambda: search.run("first", 0, 1, 1))[0]
    seconds = _timed(lambda: search.run("timed", 0, *evolution.teams_of(seeds)))[0]
    return {"seconds": seconds, "compile_seconds": compile_seconds}


def _timed(function: Callable[[], Any]) -> tuple[float, Any]:
    began = time.perf_counter()
    result = jax.block_until_ready(function())
    return time.perf_counter() - began, result


def _median_seconds(function: Callable[[], Any]) -> float:
    """Without the first call, which may plan or allocate."""
    return float(np.median([_timed(function)[0] for _ in range(1 + _REPEATS)][1:]))


def _step(setting: Setting, seeds: int) -> runner.Row:
    """One Adam step of all the seeds, on 2.67 s with a window of 40 ms."""
    cfg, sides = paper_config(seeds=seeds), chirps(setting.size(2.67, 0.5))
    steps = train.STEPS_PER_CALL
    compile_seconds, (program, arguments) = _timed(lambda: paper_steps(cfg, sides, steps))
    seconds = _median_seconds(lambda: program(*arguments)) / steps
    row = {"seconds": seconds, "compile_seconds": compile_seconds, "peak_gib": peak_gib(program)}
    try:
        peer = _torch_step(setting, cfg, sides)
    except ModuleNotFoundError:
        return row | {"note": "There is no PyTorch to compare with."}
    return (
        row
        | peer
        | ({"times_faster": peer["torch_seconds"] / seconds} if peer.get("torch_seconds") else {})
    )


def _torch_step(setting: Setting, cfg: phaserjax.Config, sides: tuple) -> runner.Row:
    import torch

    from support import torch_paper

    if (is_gpu := setting.device.platform == "gpu") != torch.cuda.is_available():
        return {"note": "PyTorch and JAX do not have the same device."}
    framing = paper_recipe.objective_of(cfg).framing
    model = torch_paper.PaperModel(sides[0], framing.length, framing.dft_length)
    if is_gpu:
        torch.cuda.reset_peak_memory_stats()
    row = {"torch_seconds": _median_seconds(torch_paper.stepper(model, sides[1], cfg.seeds))}
    if is_gpu:
        row["torch_peak_gib"] = torch.cuda.max_memory_allocated() / 2**30
        torch.cuda.empty_cache()
    return row


def _papers_job(setting: Setting, window_seconds: float) -> runner.Row:
    """The whole of `fit`, on 10 s of chirps with three seeds. It takes fewer than the paper's steps
    only if those would not fit in a row's time."""
    sides = chirps(setting.size(10.0, 0.5))
    cfg = paper_config(seeds=3, window_seconds=window_seconds)
    program, arguments = paper_steps(cfg, sides, train.STEPS_PER_CALL)
    step_seconds = _median_seconds(lambda: program(*arguments)) / train.STEPS_PER_CALL
    affordable = int(0.5 * setting.most_seconds / step_seconds)
    steps = int(np.clip(affordable, 1, setting.size(_PAPER_STEPS, train.STEPS_PER_CALL)))
    cfg = dataclasses.replace(cfg, steps=steps)
    seconds, result = _timed(lambda: phaserjax.fit(*sides, cfg))
    row = {"seconds": seconds, "steps": float(steps), "peak_gib": peak_gib(program)}
    row |= {"training_esr": result.steady_esr, "authors_hours": _AUTHORS_HOURS[window_seconds]}
    if steps < _PAPER_STEPS:
        row["projected_seconds"] = seconds + (_PAPER_STEPS - steps) * step_seconds
    return row


def _gradient(setting: Setting, preset: str) -> runner.Row:
    """On 32 clips of 6 s."""
    x = jax.device_put(np.tile(signals.guitar(setting.size(6.0, 0.1)), (setting.size(32, 2), 1)))
    graph, params, rest = nnx.split(phaserjax.nn.Layer(preset), nnx.Param, ...)
    step = jax.jit(jax.grad(lambda p, rest, x: phaserjax.esr(x, nnx.merge(graph, p, rest)(x))))
    compile_seconds, program = _timed(lambda: step.lower(params, rest, x).compile())
    seconds = _median_seconds(lambda: program(params, rest, x))
    return {"seconds": seconds, "compile_seconds": compile_seconds, "peak_gib": peak_gib(program)}
