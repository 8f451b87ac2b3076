"""What the rows share: the device, their audio, and the paper's step."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

import phaserjax
from phaserjax import blocks, reference, signals
from phaserjax.dafx23 import fused_frames
from phaserjax.fitting.recipes import paper_recipe
from phaserjax.fitting.running import devices, train
from support import runner
from support.recordings import RATE_HZ

Measure = Callable[[], runner.Row]


class Setting(NamedTuple):
    """`most_seconds` is the time that one row may take."""

    device: Any
    is_quick: bool
    most_seconds: float

    def size(self, full: Any, quick: Any) -> Any:
        return quick if self.is_quick else full


def chirps(seconds: float) -> tuple[np.ndarray, np.ndarray]:
    """The paper's test signal, and that through its digital phaser with a period of 2 s."""
    dry = phaserjax.chirp_train(seconds)
    wet = reference.digital_phaser(dry, RATE_HZ, reference.triangle_sweep(len(dry), RATE_HZ, 2))
    return np.float32(dry), np.float32(wet)


def far_start(seconds: float) -> tuple[blocks.Block, np.ndarray, np.ndarray]:
    """A comb with middling numbers, and the two sides of a take of it at far others."""

    def comb(*numbers: float) -> blocks.Block:
        return blocks.Parallel(blocks.Gain(1), blocks.Delay(blocks.Lfo(*numbers)))

    dry = signals.guitar(seconds)
    return comb(0.5, 2, 6), dry, phaserjax.render(comb(1.7, 9, 10.5), dry)


def paper_config(**settings: Any) -> phaserjax.Config:
    return phaserjax.Config(sample_rate=RATE_HZ, recipe="paper", **settings)


def paper_data(cfg: phaserjax.Config, dry: np.ndarray, wet: np.ndarray) -> paper_recipe.PaperData:
    spectra = fused_frames.grouped_spectra(dry, paper_recipe.objective_of(cfg).framing)
    return paper_recipe.PaperData(spectra, wet, np.float32(1))


def paper_steps(cfg: phaserjax.Config, sides: tuple, steps: int) -> tuple[Any, tuple]:
    """The recipe's own program for so many steps of every seed, compiled, and its arguments."""
    data, mesh, adam = paper_data(cfg, *sides), devices.mesh(), paper_recipe.split_adam(1e-3)
    state = devices.shard(train.start(paper_recipe.initial_seeds(cfg), adam), mesh)
    shared = devices.replicate((data, np.float32(1e-3), np.int32(steps)), mesh)
    batch = train.batch_size(data, cfg, cfg.seeds, mesh)
    program = train.compiled(paper_recipe.objective_of(cfg), mesh, batch, adam)
    return program.lower(state, shared).compile(), (state, shared)


def peak_gib(compiled: Any) -> float:
    """What a program holds at once. A device's own count cannot be reset between rows."""
    used = compiled.memory_analysis()
    sizes = used.argument_size_in_bytes, used.temp_size_in_bytes, used.output_size_in_bytes
    return sum(sizes) / 2**30
