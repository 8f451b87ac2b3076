"""The paper's LFO: the real part of a damped complex exponential."""

from typing import NamedTuple

import jax
import jax.numpy as jnp


class ComplexOscillator(NamedTuple):
    """`z_a` is the complex frequency, per frame, and `z_b` the complex amplitude."""

    z_a: jax.Array
    z_b: jax.Array


def init(key: jax.Array, frame_rate_hz: float) -> ComplexOscillator:
    """z_a = 0.7·exp(jζ/F) with ζ standard normal, and z_b = 1."""
    z_a = 0.7 * jnp.exp(1j * jax.random.normal(key) / frame_rate_hz)
    return ComplexOscillator(z_a, jnp.ones_like(z_a))


def run(lfo: ComplexOscillator, frames: int, *, damped: bool) -> jax.Array:
    """Re(z_b·z_aᵐ) for m = 0 … frames − 1. Undamped, z_a is first moved to the unit circle."""
    exponent = jnp.log(lfo.z_a) if damped else 1j * jnp.angle(lfo.z_a)
    return jnp.real(lfo.z_b * jnp.exp(jnp.arange(frames) * exponent))
