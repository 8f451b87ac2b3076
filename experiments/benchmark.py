"""Speed beside peers, as ratios from one run. Needs the `bench` extra.

Contenders take turns and each keeps its median. A first call's extra time is shown apart, as
compilation.
"""

import concurrent.futures
import dataclasses
import functools
import itertools
import os
import platform
import time
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from absl import flags
from flax import nnx

import phaserjax
from phaserjax import signals
from phaserjax.cores.all_pass.phaser import Bend
from phaserjax.dafx23 import fused_frames
from phaserjax.errors import check_choice
from phaserjax.fitting.recipes import paper_recipe
from phaserjax.fitting.running import devices, train
from phaserjax.model import circuit
from phaserjax.model.modulation import EnvelopeCurve
from support import command_benchmarks, recordings, runner, timing
from support import launches as gpu
from support.recordings import RATE_HZ

_BATCH = 16
_BLOCK, _BLOCK_RATE_HZ = 128, 48_000
_ONLY = flags.DEFINE_list(
    "only",
    None,
    "Some of stream, render, graphs, gradient, step, launches, fit, hard, batch, length, compiling",
)


def step() -> Iterator[runner.Row]:
    for window in (0.01, 0.08):
        (ours, ffts, peer), compile_seconds = _step_seconds(window)
        work = f"paper step, {1000 * window:g} ms"
        yield timing.row(work, ours, "PyTorch", peer, compile_seconds=compile_seconds)
        yield timing.row(work, ours, "its FFTs alone", ffts)


def render() -> Iterator[runner.Row]:
    import pedalboard

    x, model = np.tile(signals.guitar(6), 10), _six_stages()
    chorus = phaserjax.Delay.typical("chorus", RATE_HZ)
    for work, ours, peer in (
        ("render of 60 s, 6 stages", model, pedalboard.Phaser(feedback=0.5)),
        ("render of 60 s, chorus", chorus, pedalboard.Chorus()),
        # These two have real pedals' filters, which their peers lack.
        ("render of 60 s, small-stone", phaserjax.load("small-stone"), pedalboard.Phaser()),
        ("render of 60 s, bf-2", phaserjax.load("bf-2"), pedalboard.Chorus(feedback=0.5)),
    ):
        contenders = (
            functools.partial(phaserjax.render, ours, x),
            functools.partial(peer, x, RATE_HZ),
        )
        yield _race(work, f"pedalboard.{type(peer).__name__}", *contenders)

    takes, rates = np.tile(signals.guitar(6), (_BATCH, 1)), np.linspace(0.5, 4, _BATCH)
    batched = jax.jit(jax.vmap(lambda x, hz: phaserjax.render(model.with_knobs(rate_hz=hz), x)))
    peers = [pedalboard.Phaser(rate_hz=hz, feedback=0.5) for hz in rates]
    with concurrent.futures.ThreadPoolExecutor(os.cpu_count()) as pool:
        yield _race(
            f"render of {_BATCH} × 6 s under vmap, with different knobs",
            "pedalboard.Phaser, a thread to a core",
            functools.partial(batched, *jax.device_put((takes, rates))),
            lambda: list(pool.map(lambda peer, x: peer(x, RATE_HZ), peers, takes)),
        )


def graphs() -> Iterator[runner.Row]:
    x = np.tile(signals.guitar(6), 10)
    for name in ("small-stone", "small-stone-colour", "bf-2", "supervibe"):
        pedal = phaserjax.load(name)
        ours, theirs = (
            functools.partial(phaserjax.render, own, x) for own in (pedal.graph(), pedal)
        )
        yield _race(
            f"render of 60 s, {name}'s circuit from plain blocks", "the preset", ours, theirs
        )


def gradient() -> Iterator[runner.Row]:
    import torch
    from torchlpc import sample_wise_lpc

    x, model = signals.guitar(6), phaserjax.load("small-stone-colour")
    order = len(circuit.at_rest(model.kernel(RATE_HZ)))

    def peer(count: int) -> Callable[[], Any]:
        inputs = torch.tensor(x).repeat(count, 1), torch.full((count, len(x), order), 0.01)
        inputs = [tensor.requires_grad_() for tensor in inputs]
        return lambda: torch.autograd.grad(sample_wise_lpc(*inputs).square().mean(), inputs)

    one = jax.jit(jax.grad(lambda model, x: jnp.mean(phaserjax.render(model, x) ** 2), (0, 1)))
    ours = functools.partial(one, *jax.device_put((model, x)))
    yield _race(f"gradient, 6 s, order {order}", "torchlpc", ours, peer(1))
    many = nnx.jit(nnx.grad(lambda layer, x: jnp.mean(layer(x) ** 2), argnums=(0, 1)))
    ours = functools.partial(many, phaserjax.nn.Layer(model), jnp.tile(x, (_BATCH, 1)))
    yield _race(f"the same, a batch of {_BATCH} through nn", "torchlpc", ours, peer(_BATCH))


def stream() -> Iterator[runner.Row]:
    blocks = signals.guitar(16, _BLOCK_RATE_HZ).reshape(-1, _BLOCK)
    turns = {"small-stone-colour": "mix", "bf-2": "mix", "small-stone-full": "pot_rate_hz"}
    for preset, knob in turns.items():
        model, steady, turning = phaserjax.load(preset), [], []
        state = phaserjax.stream_init(model, _BLOCK_RATE_HZ)
        for i, block in enumerate(blocks):
            start, is_turned = time.perf_counter(), i % 50 == 49
            model = model.with_knobs(**{knob: 0.1 + 0.9 * i / len(blocks)}) if is_turned else model
            state, _ = phaserjax.stream(model, state, block)
            (turning if is_turned else steady).append(time.perf_counter() - start)
        work, budget = f"block of {_BLOCK} at 48 kHz, {preset}", _BLOCK / _BLOCK_RATE_HZ
        figures = {
            "median": np.median(steady[1:]),
            "99th percentile": np.percentile(steady[1:], 99),
            f"median with {knob} turned": np.median(turning),
            f"slowest with {knob} turned": max(turning),
        }
        for name, seconds in figures.items():
            yield timing.row(f"{work}, {name}", float(seconds), "real time", budget)


def launches() -> Iterator[runner.Row]:
    phaser, wah = phaserjax.load("small-stone-colour"), phaserjax.Wah.typical("wah", RATE_HZ)
    envelope = EnvelopeCurve(0.004, 0.09, 0.002, 1.0, 0.4, np.linspace(0, 1, 8))
    models = {
        "small-stone-colour": phaser,
        "a phaser that bends": dataclasses.replace(phaser, bend=Bend(1_500.0, 120.0, 4.0)),
        "bf-2": phaserjax.load("bf-2"),
        "an auto-wah": dataclasses.replace(wah, envelope=envelope),
        "a tremolo": phaserjax.Tremolo.typical("tremolo", RATE_HZ),
    }
    for (name, model), is_gradient in itertools.product(models.items(), (False, True)):
        program = gpu.compiled(model, (2 * _BATCH, 6 * RATE_HZ), gradient=is_gradient)
        yield {
            "work": f"{'gradient' if is_gradient else 'loss'} for an H100, {name}",
            "launches": float(gpu.count(program)),
            "temporary_gib": program.memory_analysis().temp_size_in_bytes / 2**30,
        }


def _race(work: str, peer: str, ours: Callable[[], Any], theirs: Callable[[], Any]) -> runner.Row:
    seconds, first = timing.race(ours, theirs)
    return timing.row(work, seconds[0], peer, seconds[1], compile_seconds=first)


def _step_seconds(window: float) -> tuple[list[float], float]:
    """Ours, its FFTs and PyTorch's, for one seed and one step; and our compilation."""
    from support import torch_paper

    dry, wet = recordings.digital(2, 2.67).training
    cfg = phaserjax.Config(sample_rate=RATE_HZ, recipe="paper", window_seconds=window, seeds=3)
    objective, mesh = paper_recipe.objective_of(cfg), devices.mesh()
    framing, steps = objective.framing, train.STEPS_PER_CALL
    data = paper_recipe.PaperData(fused_frames.grouped_spectra(dry, framing), wet)
    state = devices.shard(train.start(paper_recipe.initial_seeds(cfg)), mesh)
    shared = devices.replicate((data, np.float32(1e-3), np.int32(steps)), mesh)
    ours = train.compiled(objective, mesh, train.batch_size(data, cfg, 3, mesh))
    spectra = jnp.ones((framing.count(len(dry)), len(framing.bin_hz)), jnp.complex64)
    ffts = jax.jit(lambda s: jnp.fft.rfft(jnp.fft.irfft(s)))
    theirs = torch_paper.stepper(
        torch_paper.PaperModel(dry, framing.length, framing.dft_length), wet
    )
    seconds, first = timing.race(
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


def main() -> None:
    commands = command_benchmarks.fit, command_benchmarks.batch, command_benchmarks.length
    commands += command_benchmarks.hard, command_benchmarks.compiling
    parts = {f.__name__: f for f in (stream, render, graphs, gradient, step, launches, *commands)}
    chosen = [check_choice("--only", name, list(parts)) for name in _ONLY.value or parts]
    print(f"Python {platform.python_version()}, jax {jax.__version__}, on {jax.devices()}")
    rows = []
    for name in chosen:
        try:
            for row in parts[name]():
                rows.append(row)
                print(
                    ", ".join(
                        f"{k} {v:.4g}" if isinstance(v, float) else v for k, v in row.items()
                    ),
                    flush=True,
                )
        except ModuleNotFoundError as error:
            print(f"Skipped {name}: {error}. Install the bench extra.")
    runner.write_table("benchmark", rows)


if __name__ == "__main__":
    runner.main(main)
