"""Random graphs, each with a plain NumPy oracle that shares no code with the engines.

Every linear part is a matrix from its whole input to its whole output. So a series is a product, a
parallel is a sum, and a loop is one linear solve, whether or not it has a delay.
"""

from typing import NamedTuple

import numpy as np
from scipy import linalg, signal

from phaserjax import blocks


class Case(NamedTuple):
    """`peak` bounds its gain."""

    graph: blocks.Block
    matrix: np.ndarray
    peak: float


def random_graph(seed: int, length: int, sample_rate: int, *, moves: bool = True) -> Case:
    """With `moves`, some of its parameters share one LFO."""
    rng, seconds = np.random.default_rng(seed), np.arange(length) / sample_rate
    rate_hz, phase = rng.uniform(5, 20), rng.random()
    lfo, height = blocks.Lfo(rate_hz, phase=phase), np.sin(np.pi * (phase + rate_hz * seconds)) ** 2

    def swept(low: float, high: float) -> tuple:
        if moves and rng.random() < 0.6:
            return low + (high - low) * lfo, low + (high - low) * height
        return (value := rng.uniform(low, high)), np.full(length, value)

    def fixed(b: list, a: list) -> np.ndarray:
        return np.tril(linalg.toeplitz(signal.lfilter(b, a, np.eye(length)[0])))

    def leaf() -> Case:
        kind, hz = rng.integers(6), rng.uniform(500, 0.2 * sample_rate)
        w = 2 * sample_rate * np.tan(np.pi * hz / sample_rate)
        if kind == 0:
            gain, gains = swept(-1, 1)
            return Case(blocks.Gain(gain), np.diag(gains), 1)
        if kind == 1:
            return Case(blocks.OnePole(hz), fixed(*signal.bilinear([w], [1, w], sample_rate)), 1)
        if kind == 2:
            matrix = fixed(*signal.bilinear([w, 0], [1, w, w * w], sample_rate))
            return Case(blocks.Section(hz, 0.5, 0, 1, 0), matrix, 1)
        if kind == 3:
            break_hz, each = swept(hz / 2, hz)
            return Case(blocks.AllPass(break_hz), _all_pass(each / sample_rate), 1)
        if kind == 4:
            delay_ms, each = swept(2e3 / sample_rate, 12e3 / sample_rate)
            return Case(blocks.Delay(delay_ms, 2.0), _delay(each * sample_rate / 1_000), 1)
        taps = rng.normal(0, 0.3, 5)
        return Case(blocks.Fir(taps), fixed(list(taps), [1]), np.abs(taps).sum())

    def grown(depth: int) -> Case:
        if not depth:
            return leaf()
        a, b, kind = grown(depth - 1), grown(rng.integers(depth)), rng.integers(3)
        if kind == 0:
            return Case(blocks.Series(a.graph, b.graph), b.matrix @ a.matrix, a.peak * b.peak)
        if kind == 1:
            return Case(blocks.Parallel(a.graph, b.graph), a.matrix + b.matrix, a.peak + b.peak)
        loop_gain = rng.uniform(-0.6, 0.6)
        gain = loop_gain / (a.peak * b.peak)
        matrix = np.linalg.solve(np.eye(length) - gain * a.matrix @ b.matrix, a.matrix)
        back = blocks.Series(b.graph, blocks.Gain(gain))
        return Case(blocks.Feedback(a.graph, back), matrix, a.peak / (1 - abs(loop_gain)))

    return grown(2)


def _all_pass(cycles_a_sample: np.ndarray) -> np.ndarray:
    """Twice a trapezoidal low-pass, less the input."""
    rows, held = [], np.zeros(len(cycles_a_sample))
    for x, g in zip(np.eye(len(held)), np.tan(np.pi * cycles_a_sample)):
        low = (held + g * x) / (1 + g)
        rows.append(2 * low - x)
        held = 2 * low - held
    return np.array(rows)


def _delay(samples: np.ndarray) -> np.ndarray:
    """Lagrange's cubic through the four nearest samples."""
    matrix = np.zeros((len(samples), len(samples)))
    for n, delay in enumerate(samples):
        nodes = np.arange(-1, 3) + int(delay)
        for k in nodes[nodes <= n]:
            others = nodes[nodes != k]
            matrix[n, n - k] = np.prod((delay - others) / (k - others))
    return matrix
