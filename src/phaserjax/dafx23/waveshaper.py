"""The paper's waveshaper: an MLP from the LFO's value to d, half the break frequency in radians."""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
from flax import linen as nn

_dense = functools.partial(nn.Dense, precision="highest")


class LfoShaper(nn.Module):
    """Three hidden layers of eight tanh units and a linear output, on each scalar alone.

    The paper names no initialiser. Hidden weights and biases are uniform in ±2: the usual, smaller
    ones leave a triangle's corners round after 5000 steps. The output starts nearly flat at
    d = 0.2, inside the audio band: at d = 0 the stages have no effect, and below it they are not
    causal.
    """

    @nn.compact
    def __call__(self, lfo: jax.Array) -> jax.Array:
        x = lfo[..., None]
        for _ in range(3):
            x = jnp.tanh(_dense(8, kernel_init=_uniform(2.0), bias_init=_uniform(2.0))(x))
        output = _dense(1, kernel_init=_uniform(0.02), bias_init=nn.initializers.constant(0.2))
        return output(x)[..., 0]


def _uniform(bound: float) -> Callable[..., jax.Array]:
    return functools.partial(jax.random.uniform, minval=-bound, maxval=bound)
