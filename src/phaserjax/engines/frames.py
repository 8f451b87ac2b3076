"""The paper's engine: one transfer function a frame, and overlap-add.

See A. Carson, C. Valentini-Botinhao, S. King and S. Bilbao, "Differentiable grey-box modelling of
phaser effects using frame-based spectral processing", DAFx23.
"""

import functools

import jax
import jax.numpy as jnp
import numpy as np

from phaserjax.arrays import Array, namespace, with_usual_promotion
from phaserjax.engines.framing import LEAD, OVERLAP, Framing
from phaserjax.model import pedal


def analyse(x: Array, framing: Framing, frames: int | None = None) -> Array:
    """The short-time spectra of `x`, (frames, bins)."""
    xp, hop = namespace(x), framing.hop
    frames = frames or framing.count(len(x))
    hops = xp.pad(x, (LEAD * hop, frames * hop - len(x))).reshape(-1, hop)
    return xp.fft.rfft(cut(hops) * framing.window, framing.dft_length)


def synthesise(spectra: jax.Array, framing: Framing) -> jax.Array:
    """The inverse of `analyse`, up to zeros at the end."""
    return overlap_add(to_frames(spectra, framing))


def cut(hops: Array) -> Array:
    """Joins each four consecutive hops into a frame: (n + 3, hop) to (n, 4·hop)."""
    frames = len(hops) - LEAD
    return namespace(hops).concatenate([hops[k : k + frames] for k in range(OVERLAP)], axis=1)


def to_frames(spectra: jax.Array, framing: Framing) -> jax.Array:
    """Inverse DFT, truncation to the frame length, and the synthesis window."""
    return jnp.fft.irfft(spectra, framing.dft_length)[:, : framing.length] * framing.window


def overlap_add(frames: jax.Array) -> jax.Array:
    """The samples that four frames cover: (n, 4·hop) to ((n − 3)·hop,)."""
    quarters = frames.reshape(len(frames), OVERLAP, -1)
    parts = (quarters[LEAD - k : len(frames) - k, k] for k in range(OVERLAP))
    return functools.reduce(jnp.add, parts).ravel()


@functools.partial(jax.jit, static_argnames="framing")
@with_usual_promotion
def run(model: pedal.Pedal, x: jax.Array, cycles: Array, framing: Framing) -> jax.Array:
    """Mono `x` through the model, with the LFO at `cycles` on the first sample."""
    spectra = analyse(x, framing)
    seconds = framing.centre_seconds(np.arange(len(spectra)))
    cycles = cycles + model.rate_hz * seconds + (model.drift.at(seconds) if model.drift else 0)
    response = pedal.transfer(model, framing.bin_hz, model.control(cycles), framing.sample_rate)
    return synthesise(response * spectra, framing)[: len(x)]
