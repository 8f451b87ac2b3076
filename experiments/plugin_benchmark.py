"""The plug-in's cost beside pedalboard's effects, and the time that a build takes.

Needs Linux, a C compiler and the `bench` extra. Everything is stereo at 48 kHz, in blocks of 128.
Times are the processor's. Contenders take turns, and each keeps its median.
"""

import os
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path
from unittest import mock

import numpy as np
import pedalboard

import phaserjax
from phaserjax import blocks, signals
from phaserjax.exports.plugin import compiler
from phaserjax.model import console
from support import hosting, runner, timing

_RATE_HZ, _BLOCK, _SECONDS = 48_000, 128, 10


def cases() -> Iterator[tuple[str, phaserjax.Pedal, str, pedalboard.Pedalboard]]:
    """A model, the control that is turned, and the nearest of pedalboard's own effects."""
    phaser, chorus = pedalboard.Phaser(feedback=0.5), pedalboard.Chorus(feedback=0.5)
    for name in "small-stone", "small-stone-colour":
        yield name, phaserjax.load(name), "depth", pedalboard.Pedalboard([phaser])
    for name in "bf-2", "supervibe":
        yield name, phaserjax.load(name), "depth", pedalboard.Pedalboard([chorus])
    captured = phaserjax.load("small-stone-full")
    yield "small-stone-full", captured, "pot_rate_hz", pedalboard.Pedalboard([phaser])
    taps = np.random.default_rng(0).normal(0, 0.02, _RATE_HZ) * np.geomspace(1, 1e-3, _RATE_HZ)
    board = phaserjax.load("small-stone").then(blocks.Echo(), blocks.Room(taps, _RATE_HZ))
    room = pedalboard.Convolution(np.float32(taps), sample_rate=_RATE_HZ)
    peers = pedalboard.Pedalboard([phaser, pedalboard.Delay(0.3, 0.3), room])
    yield "small-stone, an echo and a room of 1 s", board, "depth", peers


def playing(folder: Path) -> Iterator[runner.Row]:
    host, x = hosting.build(folder), signals.guitar(_SECONDS, _RATE_HZ)
    for name, model, knob, peer in cases():
        (bundle,) = phaserjax.export(model, folder / "pedal.vst3")
        number = [control.name for control in console.controls_of(model)].index(knob)
        turning = [(number, n, 0.5 + 0.3 * np.sin(n / 9_000)) for n in range(0, len(x), _BLOCK)]
        rounds = []
        for _ in range(timing.repeats(7)):
            ours = [hosting.play(host, bundle, x, _RATE_HZ, points=own)[1] for own in ([], turning)]
            start = time.thread_time()
            peer(np.array([x, x]), _RATE_HZ, buffer_size=_BLOCK)
            rounds.append([*ours, time.thread_time() - start])
        still, turned, theirs = 100 * np.median(rounds, axis=0) / _SECONDS
        shares = {"still_percent": still, "turning_percent": turned, "pedalboard_percent": theirs}
        yield {"work": name} | shares | {"turning_over_pedalboard": turned / theirs}


def building(folder: Path) -> Iterator[runner.Row]:
    for target in compiler.TARGETS:
        flags = ["--model=small-stone-full", f"--target={target}", f"--output={folder}/built.vst3"]
        with mock.patch.dict(os.environ, ZIG_GLOBAL_CACHE_DIR=str(folder / f"zig-{target}")):
            cold, warm = (timing.process(["export", *flags], folder / target)[0] for _ in range(2))
        yield {"work": f"a build for {target}", "cold_seconds": cold, "warm_seconds": warm}


def main() -> None:
    with tempfile.TemporaryDirectory() as folder:
        rows = [*playing(Path(folder)), *building(Path(folder))]
    for row in rows:
        print(", ".join(f"{k} {v:.3g}" if isinstance(v, float) else v for k, v in row.items()))
    runner.write_table("plugin_benchmark", rows)


if __name__ == "__main__":
    runner.main(main)
