"""A black box that is given the LFO: one LSTM layer and a linear output.

That is the model of A. Wright and V. Välimäki, "Neural modeling of phaser and flanging effects",
Journal of the Audio Engineering Society 69, 2021. They measure the LFO with a test signal, and here
it is the sweep that the auto recipe finds. The training is ours.
"""

import time
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from flax import nnx

from phaserjax.files import atomic

HIDDEN = 32
# A batch is so many segments. Each is played from rest, and scored after its first samples.
_BATCH, _WARM_UP, _SEGMENT = 32, 512, 1_536
_LEARNING_RATE, _CLIPPED_NORM, _STEPS_A_SAVE = 8e-3, 1.0, 200
_LANES, _LANE_WARM_UP = 48, 1_024  # Long audio is played in so many parts, side by side.


class BlackBox(nnx.Module):
    def __init__(self, seed: int = 0) -> None:
        rngs = nnx.Rngs(seed)
        self.cell = nnx.OptimizedLSTMCell(2, HIDDEN, rngs=rngs)
        self.output = nnx.Linear(HIDDEN, 1, rngs=rngs)

    def __call__(self, inputs: jax.Array) -> jax.Array:
        """From the audio and the sweep, (samples, batch, 2), to (samples, batch)."""

        def step(carry: Any, own: jax.Array) -> tuple[Any, jax.Array]:
            return self.cell(carry, own)

        rest = (jnp.zeros((inputs.shape[1], HIDDEN)),) * 2
        return self.output(jax.lax.scan(step, rest, inputs)[1])[..., 0]


class Network(NamedTuple):
    play: Callable[[np.ndarray, np.ndarray], np.ndarray]  # It takes audio and a sweep.
    parameters: int
    earlier_seconds: float  # The CPU time of the steps that an earlier process took.


def trained(
    dry: np.ndarray, wet: np.ndarray, sweep: np.ndarray, steps: int, folder: Path
) -> Network:
    """Trains a network on three aligned signals. Its state is kept in `folder` as it trains, and
    it goes on from any that is there."""
    (graph, params), dry_level, wet_level = nnx.split(BlackBox()), dry.std(), wet.std()
    middle, spread = np.log(sweep).mean(), np.log(sweep).std()

    def inputs_of(audio: np.ndarray, control: np.ndarray) -> np.ndarray:
        return np.float32(np.c_[audio / dry_level, (np.log(control) - middle) / spread])

    def loss(params: Any, inputs: jax.Array, target: jax.Array) -> jax.Array:
        return jnp.mean((nnx.merge(graph, params)(inputs) - target)[_WARM_UP:] ** 2)

    schedule = optax.warmup_cosine_decay_schedule(0, _LEARNING_RATE, steps // 20, steps)
    adam = optax.chain(optax.clip_by_global_norm(_CLIPPED_NORM), optax.adam(schedule))

    @jax.jit
    def advanced(params: Any, state: Any, *batch: jax.Array) -> tuple[Any, Any]:
        updates, state = adam.update(jax.grad(loss)(params, *batch), state)
        return optax.apply_updates(params, updates), state

    inputs, target = inputs_of(dry, sweep), np.float32(wet / wet_level)
    first, earlier, carried = _restored((params, adam.init(params)), file := folder / "lstm.npz")
    began = time.process_time()
    for step in range(first, steps):
        starts = np.random.default_rng(step).integers(len(dry) - _SEGMENT, size=_BATCH)
        places = np.arange(_SEGMENT)[:, None] + starts
        carried = advanced(*carried, inputs[places], target[places])
        if (step + 1) % _STEPS_A_SAVE == 0:
            leaves = jax.device_get(jax.tree.leaves(carried))
            with atomic.replacing(file) as temporary, temporary.open("wb") as opened:
                np.savez(opened, step + 1, earlier + time.process_time() - began, *leaves)
    forward = jax.jit(lambda params, own: nnx.merge(graph, params)(own))

    def play(audio: np.ndarray, control: np.ndarray) -> np.ndarray:
        length = -(-len(audio) // _LANES)
        margins = (_LANE_WARM_UP, _LANES * length - len(audio)), (0, 0)
        places = np.arange(_LANE_WARM_UP + length)[:, None] + length * np.arange(_LANES)
        lanes = forward(carried[0], np.pad(inputs_of(audio, control), margins, "edge")[places])
        return wet_level * np.asarray(lanes)[_LANE_WARM_UP:].T.ravel()[: len(audio)]

    return Network(play, sum(map(np.size, jax.tree.leaves(params))), earlier)


def _restored(fresh: Any, file: Path) -> tuple[int, float, Any]:
    if not file.exists():
        return 0, 0.0, fresh
    with np.load(file) as kept:
        step, seconds, *leaves = kept.values()
    return int(step), float(seconds), jax.tree.unflatten(jax.tree.structure(fresh), leaves)
