"""The fixed bank of filters from which every voice mixes its own.

The bank is a chain of first-order all-passes whose corners are evenly spaced in log frequency. Its
outputs are its input and each stage's low-pass: the Takenaka–Malmquist basis with real poles. A
weighted sum of them comes close to any smooth causal response, such as a crossover's. The weights
enter linearly, so a fit has no poles to search for, and any weights are stable.

See P. Heuberger, P. Van den Hof and B. Wahlberg, "Modelling and Identification with Rational
Orthogonal Basis Functions", 2005.
"""

import numpy as np

from phaserjax.arrays import Array, namespace

CORNERS_HZ = np.geomspace(60.0, 12_000.0, 15)
SIZE = 1 + len(CORNERS_HZ)  # The number of outputs, and of a filter's weights.


def _corners(sample_rate: Array, count: int) -> list[Array]:
    """The stages' warped frequencies. They are not pre-warped, so any sample rate can hold them."""
    return [np.pi * hz / sample_rate for hz in CORNERS_HZ[:count].tolist()]


def shares(sample_rate: Array, count: int) -> tuple[Array, ...]:
    """The coefficients of the first `count` stages."""
    return tuple(corner / (1 + corner) for corner in _corners(sample_rate, count))


def responses(warped: Array, sample_rate: int, size: int = SIZE) -> Array:
    """The complex gains of the first `size` outputs, of shape (size, *warped.shape)."""
    passed = 1 + 0j * warped
    outputs = [passed]
    for corner in _corners(sample_rate, size - 1):
        outputs.append(passed / (1 + 1j * warped / corner))
        passed = 2 * outputs[-1] - passed
    return namespace(outputs).stack(outputs)


def step(state: tuple, x: Array, shares: tuple) -> tuple[tuple, list[Array]]:
    """One sample through stages with these `shares`: their next states, and the outputs."""
    outputs, after = [x], []
    for held, share in zip(state, shares):
        change = share * (x - held)
        outputs.append(held + change)
        after.append(held + 2 * change)
        x = 2 * outputs[-1] - x
    return tuple(after), outputs


def response(weights: Array, warped: Array, sample_rate: int) -> Array:
    """The complex gain of the filter with these weights, of the shape of `warped`."""
    return sum(
        w * output for w, output in zip(weights, responses(warped, sample_rate, len(weights)))
    )


def crossover(frequency_hz: float, sample_rate: int) -> np.ndarray:
    """The weights of a first-order low-pass and of its high-pass, (2, `SIZE`)."""
    warped = np.pi * np.geomspace(10, 40_000, 100) / sample_rate
    basis, wanted = (
        responses(warped, sample_rate),
        1 / (1 + 1j * warped * sample_rate / (np.pi * frequency_hz)),
    )
    low = np.linalg.lstsq(np.c_[basis.real, basis.imag].T, np.r_[wanted.real, wanted.imag])[0]
    return np.array([low, np.eye(SIZE)[0] - low])
