"""Runs a feedback loop at twice the sample rate, for a core whose top octave is an analog one's.

The loop hears each input sample, and before it a midpoint from an all-pass interpolator. Its output
at the samples themselves is kept, so a plain wire comes out exactly as it went in. The interpolator
must see ahead, which makes the whole pedal `LATENCY` samples late.
"""

from collections.abc import Callable

import numpy as np

from phaserjax.arrays import Array, namespace

# With one sample a resonant phaser's top octave keeps twice the error, and more gain little.
LATENCY = 3
# The denominator of an all-pass with a delay of 3.5 samples, by least squares up to 21 kHz at
# 44.1 kHz. Its numerator is the same, backwards.
POLES = (1.0, 0.49988287, -0.12525332, 0.07084292, -0.03882822)
STATES = len(POLES) - 1 + LATENCY


def interpolate(state: tuple, x: Array) -> tuple[tuple, Array, Array]:
    """The next state, the input as it was `LATENCY` + ½ samples ago, and `LATENCY` samples ago."""
    held, line = state[:-LATENCY], state[-LATENCY:]
    midpoint = POLES[-1] * x + held[0]
    terms = zip(POLES[-2::-1], POLES[1:], (*held[1:], 0.0))
    held = tuple(b * x - a * midpoint + later for b, a, later in terms)
    return (*held, x, *line[:-1]), midpoint, line[-1]


def response(inner: Callable[[Array], Array], frequency_hz: Array, sample_rate: int) -> Array:
    """The complex gain from end to end, given the `inner` one at twice the rate."""
    image = _image_share(frequency_hz, sample_rate)
    heard = (1 - image) * inner(frequency_hz) + image * inner(sample_rate - frequency_hz).conj()
    return heard * lateness(frequency_hz, sample_rate)


def lateness(frequency_hz: Array, sample_rate: int) -> Array:
    """The complex gain of a path that only keeps in step with it."""
    angle = -2j * np.pi * LATENCY * frequency_hz / sample_rate
    return namespace(angle).exp(angle)


def _image_share(frequency_hz: Array, sample_rate: int) -> Array:
    """How much of a sinusoid the loop hears at its image, `sample_rate` − `frequency_hz`."""
    angle = -2j * np.pi * frequency_hz / sample_rate
    xp = namespace(angle)
    top, bottom = (
        sum(c * xp.exp(k * angle) for k, c in enumerate(p)) for p in (POLES[::-1], POLES)
    )
    return (1 - top / bottom * xp.exp(-(LATENCY + 0.5) * angle)) / 2
