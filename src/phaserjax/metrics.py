"""The error measure."""

import jax.numpy as jnp
import numpy as np

from phaserjax.arrays import Array, from_pcm, is_traced
from phaserjax.errors import PhaserError


def esr(target: Array, estimate: Array) -> Array:
    """The error-to-signal ratio, Σ(target − estimate)² / Σ target², as a fraction.

    A float, or a JAX scalar under `jit`, `grad` and `vmap`. Integer PCM is scaled to ±1.

    >>> esr([1.0, -1.0], [0.5, -0.5])
    0.25
    """
    traced = is_traced(target, estimate)
    xp = jnp if traced else np
    target, estimate = (
        xp.asarray(from_pcm(x) if hasattr(x, "dtype") else x, float) for x in (target, estimate)
    )
    if target.shape != estimate.shape:
        raise PhaserError(
            f"The target has shape {target.shape} and the estimate {estimate.shape}. "
            "Cut them to the same length and channels."
        )
    if traced:
        return jnp.sum((target - estimate) ** 2) / jnp.sum(target**2)
    if not target.any():
        raise PhaserError("The target is silent, so the ESR is undefined. Score audible audio.")
    return float(np.sum((target - estimate) ** 2) / np.sum(target**2))
