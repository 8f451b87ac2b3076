"""The error measure."""

import jax.numpy as jnp
import numpy as np

from phaserjax.arrays import Array, as_numpy, from_pcm, is_traced, with_usual_promotion
from phaserjax.errors import PhaserError


@with_usual_promotion
def esr(target: Array, estimate: Array) -> Array:
    """The error-to-signal ratio, Σ(target − estimate)² / Σ target², as a fraction.

    A float, or a JAX scalar under `jit`, `grad` and `vmap`. It takes what `render` does, and
    scales PCM of up to 32 bits to ±1; plain integers stay as they are. Mono may be
    (samples,), (samples, 1) or (1, samples) on either side.

    >>> esr([1.0, -1.0], [0.5, -0.5])
    0.25
    """
    traced = is_traced(target, estimate)
    target, estimate = _as_floats(target, "The target"), _as_floats(estimate, "The estimate")
    if target.squeeze().shape != estimate.squeeze().shape:
        raise PhaserError(
            f"The target has shape {target.shape} and the estimate {estimate.shape}. "
            "Cut them to the same length and channels."
        )
    estimate = estimate.reshape(target.shape)
    if traced:
        return jnp.sum((target - estimate) ** 2) / jnp.sum(target**2)
    if not target.any():
        raise PhaserError("The target is silent, so the ESR is undefined. Score audible audio.")
    return float(np.sum((target - estimate) ** 2) / np.sum(target**2))


def _as_floats(samples: Array, name: str) -> Array:
    """A tracer as JAX's floats, and anything else as float64. Batches are allowed, and so is NaN,
    which is how a fit learns that a model has diverged."""
    if is_traced(samples):
        return jnp.asarray(from_pcm(jnp.asarray(samples)), float)
    array = as_numpy(samples)
    if array.dtype.kind not in "iuf":
        raise PhaserError(
            f"{name} is not audio (it has type {array.dtype}). Pass an array of real numbers; "
            "read files with soundfile.read."
        )
    return np.asarray(from_pcm(array), float)
