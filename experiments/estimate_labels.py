"""An example: trains a small Flax network to tell a random phaser's settings from its wet side.

    python experiments/estimate_labels.py --out=runs/labels

The dry side is noise, which the network never sees. It is scored on pedals that it was not trained
on, against always guessing each label's mean.
"""

import jax
import jax.numpy as jnp
import numpy as np
import optax
from flax import nnx

import phaserjax
from support import runner

_RATE_HZ, _SAMPLES, _FRAME = 16_000, 2**14, 256
_RANGES = {"rate_hz": (1.0, 6.0), "low": (150.0, 600.0), "high": (1_000.0, 3_500.0)}
_LABELS = ("rate_hz", "low", "high", "feedback", "mix")
_BANDS, _WIDTH, _BATCH, _CHUNK = 48, 64, 64, 128


@jax.jit
@jax.vmap
def example(key: jax.Array) -> tuple[jax.Array, jax.Array]:
    """A log spectrogram, (frames, bands), and the labels, of which the frequencies are in logs."""
    pedal_key, noise_key = jax.random.split(key)
    model, labels = phaserjax.random_pedal(pedal_key, "phaser", sample_rate=_RATE_HZ, **_RANGES)
    wet = phaserjax.render(model, jax.random.normal(noise_key, (_SAMPLES,)))
    power = jnp.abs(jnp.fft.rfft(wet.reshape(-1, _FRAME))) ** 2 / _FRAME
    edges = np.geomspace(1, _FRAME // 2, _BANDS + 1)
    bins = np.arange(_FRAME // 2 + 1)[:, None]
    bands = np.clip(np.minimum(bins + 0.5, edges[1:]) - np.maximum(bins - 0.5, edges[:-1]), 0, 1)
    targets = [jnp.log(labels[name]) if name in _RANGES else labels[name] for name in _LABELS]
    return jnp.log(power @ (bands / bands.sum(0)) + 0.01), jnp.stack(targets)


class Estimator(nnx.Module):
    def __init__(self, rngs: nnx.Rngs) -> None:
        self.first = nnx.Conv(_BANDS, _WIDTH, 4, 2, rngs=rngs)
        self.second = nnx.Conv(_WIDTH, _WIDTH, 8, 2, rngs=rngs)
        self.hidden = nnx.Linear(_WIDTH, _WIDTH, rngs=rngs)
        self.out = nnx.Linear(_WIDTH, len(_LABELS), rngs=rngs)

    def __call__(self, x: jax.Array) -> jax.Array:
        x = nnx.gelu(self.second(nnx.gelu(self.first(x)))).mean(1)
        return self.out(nnx.gelu(self.hidden(x)))


@nnx.jit
def step(network: Estimator, optimizer: nnx.Optimizer, x: jax.Array, y: jax.Array) -> None:
    optimizer.update(network, nnx.grad(lambda own: jnp.mean((own(x) - y) ** 2))(network))


def main() -> None:
    chunks, steps = (3, 100) if runner.QUICK.value else (96, 4_000)
    keys = jax.random.split(jax.random.key(0), (chunks, _CHUNK))
    x, y = (np.concatenate(side) for side in zip(*map(example, keys)))
    mean, spread, rng = y[_CHUNK:].mean(0), y[_CHUNK:].std(0), np.random.default_rng(0)
    y, network = (y - mean) / spread, Estimator(nnx.Rngs(0))
    schedule = optax.cosine_decay_schedule(3e-3, steps)
    optimizer = nnx.Optimizer(network, optax.adamw(schedule), wrt=nnx.Param)
    for _ in range(steps):  # The first chunk is kept back.
        batch = rng.integers(_CHUNK, len(x), _BATCH)
        step(network, optimizer, x[batch], y[batch])
    left = np.mean((network(x[:_CHUNK]) - y[:_CHUNK]) ** 2, axis=0) / np.mean(
        y[:_CHUNK] ** 2, axis=0
    )
    rows = [
        {"label": name, "variance_explained": 1 - float(own)} for name, own in zip(_LABELS, left)
    ]
    runner.write_table("estimate_labels", rows)
    print("\n".join(f"{row['label']:<10}{row['variance_explained']:.2f}" for row in rows))


if __name__ == "__main__":
    runner.main(main)
