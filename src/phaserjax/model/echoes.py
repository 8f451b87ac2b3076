"""A core with a delay line, for a whole signal at once and with no loop over samples.

The filters are applied by FFT, and the feedback is a sum of trips round the loop.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp

from phaserjax.model import sections
from phaserjax.model.circuit import Circuit
from phaserjax.model.kernel import Kernel

_FAINTEST_ECHO = 1e-6  # Of the signal's peak: the last trip round the loop that is added.
_ECHOES_AT_ONCE = 4  # Asking whether to go on costs an accelerator as many launches as an echo.
_MOST_ECHOES = 400  # At the highest feedback, those that are left out are an ESR of 0.98⁸⁰⁰ = 1e-7.


def run(
    kernel: Kernel, c: Circuit, coefficients: tuple, x: jax.Array, has_feedback: bool
) -> jax.Array:
    """Mono `x` from rest. The coefficients have a value for each sample, and so may the circuit's
    dry, level and feedback."""
    warped = sections.convolution_bins(len(x))
    pre, wet, loop, post = (section.response(warped) for section in c[:4])
    tone = kernel.fixed_response(c.core, warped)
    looped = tone * loop
    if c.delay is not None:
        lag = 1j * warped * (1 - c.delay) / (1 + c.delay)
        looped = looped * (1 - lag) / (1 + lag)

    def echo(v: jax.Array) -> jax.Array:
        return c.feedback * sections.convolve(looped, kernel.run_whole(c.core, coefficients, v))

    v = u = sections.convolve(pre, x)
    if has_feedback:
        v = jax.lax.custom_linear_solve(
            lambda v: v - echo(v),
            u,
            lambda _, first: sum_echoes(echo, first),
            lambda _, first: sum_echoes(lambda v: jax.linear_transpose(echo, v)(v)[0], first),
        )
    w = sections.convolve(tone * wet, kernel.run_whole(c.core, coefficients, v))
    return sections.convolve(post, c.dry * u + c.level * w)


def sum_echoes(
    echo: Callable[[jax.Array], jax.Array], first: jax.Array, most: int = _MOST_ECHOES
) -> jax.Array:
    """Solves v − echo(v) = `first` by up to so many terms of its Neumann series."""
    faintest = _FAINTEST_ECHO * jnp.abs(first).max()

    def is_audible(carry: tuple) -> jax.Array:
        return (jnp.abs(carry[1]).max() > faintest) & (carry[2] < most)

    def add_echoes(carry: tuple) -> tuple:
        total, last, count = carry
        for _ in range(_ECHOES_AT_ONCE):
            last = echo(last)
            total = total + last
        return total, last, count + _ECHOES_AT_ONCE

    with jax.named_scope(f"at_most_{most // _ECHOES_AT_ONCE}_trips"):
        return jax.lax.while_loop(is_audible, add_echoes, (first, first, 0))[0]
