"""Runs a feedback loop at twice the sample rate, for a core whose top octave is an analog one's.

The loop hears each input sample, and before it a midpoint from an all-pass interpolator. Its output
at the samples themselves is kept, so a plain wire comes out exactly as it went in. The interpolator
must see one sample ahead, which makes the whole pedal one sample late.
"""

import numpy as np

from phaserjax.arrays import Array, namespace

STATES = 3
# Of a second-order all-pass with a delay of 1.5 samples: exactly at DC, and as nearly as it can up
# to 20 kHz at 44.1 kHz.
FIRST, SECOND = 0.54, (1 - 3 * 0.54) / 7


def interpolate(state: tuple, x: Array) -> tuple[tuple, Array, Array]:
    """The next state, the input as it was 1.5 samples ago, and as it was one sample ago."""
    first, second, last = state
    midpoint = SECOND * x + first
    return (FIRST * (x - midpoint) + second, x - SECOND * midpoint, x), midpoint, last


def image_share(frequency_hz: Array, sample_rate: int) -> Array:
    """How much of a sinusoid the loop hears at its image, `sample_rate` − `frequency_hz`."""
    angle = -2j * np.pi * frequency_hz / sample_rate
    xp = namespace(angle)
    z = xp.exp(angle)
    all_pass = (SECOND + z * (FIRST + z)) / (1 + z * (FIRST + z * SECOND))
    return (1 - all_pass * xp.exp(-1.5 * angle)) / 2
