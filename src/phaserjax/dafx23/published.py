"""The trainable parameters of Carson et al. (DAFx23), and their meaning in physical units."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from phaserjax import limits
from phaserjax.cores.all_pass.phaser import Phaser
from phaserjax.dafx23 import oscillator
from phaserjax.dafx23.waveshaper import LfoShaper
from phaserjax.engines.framing import Framing
from phaserjax.model import filters, modulation, network
from phaserjax.model.filters import Filter
from phaserjax.model.network import Network, Paths

_SWEEP_POINTS = 256


class Biquad(NamedTuple):
    """(b0 + b1·z⁻¹ + b2·z⁻²) / (1 + a1·z⁻¹ + a2·z⁻²)."""

    b: jax.Array
    a: jax.Array


class Params(NamedTuple):
    """H = h1·(g1 + h2·a / (1 − |g2|·z^−φ·h2·a)), where `a` is the all-pass cascade.

    Attributes:
        lfo: The oscillator's complex frequency and amplitude.
        mlp: The waveshaper's weights.
        g1, g2: The gains of the dry path and of the feedback.
        phi: The feedback's delay, in samples.
        h1, h2: The biquads on the output and in the loop.
    """

    lfo: oscillator.ComplexOscillator
    mlp: Any
    g1: jax.Array
    g2: jax.Array
    phi: jax.Array
    h1: Biquad
    h2: Biquad


def init(key: jax.Array, framing: Framing) -> Params:
    """The paper's initial values."""
    lfo_key, mlp_key = jax.random.split(key)
    flat = Biquad(jnp.array([1.0, 0.0, 0.0]), jnp.zeros(2))
    lfo = oscillator.init(lfo_key, framing.frame_rate_hz)
    mlp = LfoShaper().init(mlp_key, jnp.zeros(1))
    return Params(lfo, mlp, jnp.float32(1.0), jnp.float32(0.01), jnp.float32(0.5), flat, flat)


def warped_breaks(params: Params, frames: int, *, damped: bool) -> jax.Array:
    """tan(d) for each frame. The paper's all-pass coefficient is p = (1 − tan d)/(1 + tan d)."""
    return jnp.tan(_shape(params.mlp, oscillator.run(params.lfo, frames, damped=damped)))


def paths(params: Params, framing: Framing, stages: int) -> Paths:
    """The fixed part of the transfer function at each DFT bin."""
    angle = (2 * np.pi * framing.bin_hz / framing.sample_rate).astype(np.float32)
    z1, z2 = np.exp(-1j * angle), np.exp(-2j * angle)
    h1, h2 = (
        (h.b[0] + h.b[1] * z1 + h.b[2] * z2) / (1 + h.a[0] * z1 + h.a[1] * z2)
        for h in (params.h1, params.h2)
    )
    h2 = h2 * (-1) ** stages  # The paper's all-pass is −1 at DC; the engines' is +1.
    turn = angle * jnp.maximum(params.phi, 0)
    delay = jax.lax.complex(jnp.cos(turn), -jnp.sin(turn))
    return Paths(h1 * params.g1, h1 * h2, jnp.abs(params.g2) * delay * h2)


def normalised(params: Params) -> dict[str, Any]:
    """The values as in the paper's Table 2, with each biquad's b0 moved into the gains."""
    p = jax.tree.map(np.asarray, params)
    values: dict[str, Any] = {
        "g1": float(p.g1 / p.h2.b[0]),
        "g2": float(abs(p.g2) * p.h2.b[0]),
        "phi": max(float(p.phi), 0.0),
    }
    for name, h in (("h1", p.h1), ("h2", p.h2)):
        values |= {f"{name}_b": (h.b / h.b[0]).tolist(), f"{name}_a": h.a.tolist()}
    return values


def to_phaser(params: Params, framing: Framing, stages: int) -> Phaser:
    """The same model in physical units, with its LFO undamped and its true, positive rate."""
    p, fs = jax.tree.map(np.asarray, params), framing.sample_rate
    turns = np.angle(complex(p.lfo.z_a)) / (2 * np.pi)
    rate_hz = turns * framing.frame_rate_hz
    phase = np.angle(complex(p.lfo.z_b)) / (2 * np.pi) - rate_hz * framing.centre_seconds(0)
    if rate_hz < 0:  # The cosine is even.
        rate_hz, phase = -rate_hz, -phase

    # The MLP may fold the wave, so that the sweep repeats several times in one turn of z_a. The
    # table then spans one repeat; what tells the repeats apart is below the fit's own error.
    points = _SWEEP_POINTS
    folds = modulation.count_repeats(np.log(_sweep_hz(p, np.arange(points) / points, fs)))
    cycles = np.arange(points * folds) / (points * folds)
    sweep_hz = np.exp(np.log(_sweep_hz(p, cycles, fs)).reshape(folds, points).mean(0))

    h1, h2 = (filters.from_biquad(h.b, h.a, fs) for h in (p.h1, p.h2))
    h2 = h2.scaled((-1) ** stages)
    net = Network(Filter(), h2, h2, h1, p.g1, 1.0, abs(p.g2), max(p.phi, 0.0))
    return Phaser(
        **network.to_fields(net, fs),
        sample_rate=fs,
        rate_hz=float(rate_hz * folds),
        phase=float(phase * folds % 1),
        sweep_hz=sweep_hz,
        stage_ratios=np.ones(stages),
        recipe="paper",
        window_seconds=framing.length / fs,
        dft_factor=framing.dft_length >> (framing.length - 1).bit_length(),
    )


@jax.jit
def _shape(mlp: Any, lfo: jax.Array) -> jax.Array:
    return jnp.asarray(LfoShaper().apply(mlp, lfo))


def _sweep_hz(params: Params, cycles: np.ndarray, sample_rate: int) -> np.ndarray:
    d = np.asarray(_shape(params.mlp, np.abs(params.lfo.z_b) * np.cos(2 * np.pi * cycles)), float)
    hz = np.arctan(np.abs(np.tan(d))) * sample_rate / np.pi  # A negative tan d is not causal.
    return np.clip(hz, limits.BREAK_HZ, limits.BREAK_FRACTION * sample_rate)
