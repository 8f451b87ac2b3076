"""The fixed part of a phaser, around its all-pass stages, and the transfer function."""

from typing import NamedTuple

import numpy as np

from phaserjax import limits
from phaserjax.arrays import Array, namespace
from phaserjax.model import filters
from phaserjax.model.filters import Filter


class Network(NamedTuple):
    """u = pre(x);  w = stages(u + feedback·loop(w delayed));  y = post(dry·u + level·wet(w))."""

    pre: Filter
    wet: Filter
    loop: Filter
    post: Filter
    dry: Array
    level: Array
    feedback: Array
    delay_samples: Array


class Paths(NamedTuple):
    """The network's three complex gains at each frequency."""

    direct: Array
    forward: Array
    loop: Array

    def transfer(self, cascade: Array) -> Array:
        """H, given the response of the all-pass stages."""
        return self.direct + self.forward * cascade / (1 - self.loop * cascade)


def paths(network: Network, warped: Array, frequency_hz: Array, sample_rate: Array) -> Paths:
    """Evaluates the network at `frequency_hz`, which the filters see as `warped`."""
    pre, wet, loop, post = (filters.response(f, warped, sample_rate) for f in network[:4])
    angle = -2j * np.pi * frequency_hz * network.delay_samples / sample_rate
    delay = namespace(angle).exp(angle)
    return Paths(
        pre * post * network.dry, pre * post * wet * network.level, network.feedback * loop * delay
    )


def warp_breaks(break_hz: Array, sample_rate: Array) -> Array:
    """Break frequencies, held to their limits and warped."""
    xp = namespace(break_hz, sample_rate)
    held = xp.clip(break_hz, limits.BREAK_HZ, limits.BREAK_FRACTION * sample_rate)
    # `filters.warp`, by the tangent's Padé approximant: good to 1e-7 here, and XLA vectorises it.
    x = held * (np.pi / sample_rate)
    s = x * x
    return (
        x * (135135 + s * (-17325 + s * (378 - s))) / (135135 + s * (-62370 + s * (3150 - 28 * s)))
    )


def cascade(warped_breaks: Array, warped: Array) -> Array:
    """The product of all-passes (g − jΩ)/(g + jΩ): (..., stages) and (bins,) to (..., bins)."""
    real, imag = 1.0, 0.0  # Apart, because XLA vectorises real arithmetic only.
    for k in range(warped_breaks.shape[-1]):
        ratio = warped / warped_breaks[..., k, None]
        scale = 2 / (1 + ratio**2)
        cos, sin = scale - 1, -scale * ratio
        real, imag = real * cos - imag * sin, real * sin + imag * cos
    return real + 1j * imag
