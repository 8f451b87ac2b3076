"""The frames engine for equal stages, arranged for the paper's training step.

It computes `frames.synthesise(paths.transfer(cascade) * spectra)` at about twice the speed:

- Frames go through in groups that stay in a CPU's cache, so no array of all frames by all bins
  is ever written.
- Real and imaginary parts are separate arrays, because XLA vectorises real arithmetic only.
- With b = 1/cascade and R = 1/(b − loop), H = direct + forward·R. Its derivatives by `direct`,
  `forward`, `loop` and b are 1, R, forward·R² and −forward·R², so the hand-written backward pass
  stores nothing and shares its products.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from phaserjax.engines import frames, recurrence
from phaserjax.engines.framing import LEAD, Framing
from phaserjax.model.network import Paths

_CPU_GROUP_SAMPLES = 2**16


class Planes(NamedTuple):
    """A complex array as two real ones."""

    real: jax.Array
    imag: jax.Array


def grouped_spectra(x: np.ndarray, framing: Framing) -> Planes:
    """The spectra of `x` as (groups, frames in a group, bins). An accelerator gets one group."""
    count = framing.count(len(x))
    on_cpu = recurrence.on_cpu()
    groups = min(count, -(-count * framing.dft_length // _CPU_GROUP_SAMPLES)) if on_cpu else 1
    size = -(-count // groups)
    groups = -(-count // size)
    spectra = frames.analyse(x, framing, groups * size).reshape(groups, size, -1)
    return Planes(spectra.real.astype(np.float32), spectra.imag.astype(np.float32))


@functools.partial(jax.custom_vjp, nondiff_argnums=(0, 1))
def run(
    framing: Framing, stages: int, breaks: jax.Array, paths: Paths, spectra: Planes
) -> jax.Array:
    """Audio from each frame's warped break frequency. `spectra` gets no gradient."""

    def group(inputs: tuple[jax.Array, Planes]) -> jax.Array:
        r, _, _ = _resolvent(framing, stages, inputs[0], paths.loop)
        wet = _times(paths.forward, r)
        h = Planes(paths.direct.real + wet.real, paths.direct.imag + wet.imag)
        return frames.to_frames(jax.lax.complex(*_times(h, inputs[1])), framing)

    grouped = jax.lax.map(group, (breaks.reshape(spectra.real.shape[:2]), spectra))
    return frames.overlap_add(grouped.reshape(-1, framing.length))


def _forward(framing: Framing, stages: int, *inputs: jax.Array) -> tuple[jax.Array, tuple]:
    return run(framing, stages, *inputs), inputs


def _backward(framing: Framing, stages: int, inputs: tuple, cotangent: jax.Array) -> tuple:
    breaks, paths, spectra = inputs
    groups, size, bins = spectra.real.shape
    hops = jnp.pad(cotangent.reshape(-1, framing.hop), ((LEAD, LEAD), (0, 0)))
    cos, sin = _half_angles(framing)
    # The inverse real DFT counts every bin twice, but for DC and Nyquist.
    weight = np.r_[1, np.full(bins - 2, 2), 1].astype(np.float32) / framing.dft_length

    def group(sums: tuple, inputs: tuple) -> tuple[tuple, jax.Array]:
        index, group_breaks, x = inputs
        windowed = frames.cut(jax.lax.dynamic_slice_in_dim(hops, index * size, size + LEAD))
        error = jnp.fft.rfft(windowed * framing.window, framing.dft_length)
        r, b, inverse_norm = _resolvent(framing, stages, group_breaks, paths.loop)
        by_direct = _times(Planes(error.real, -error.imag), x)
        by_forward = _times(by_direct, r)
        by_loop = _times(by_forward, r)
        # db/dg = −2j·stages·cos·sin·b / (g²·cos² + sin²).
        by_break = _times(_times(by_loop, b), paths.forward).imag * inverse_norm
        slope = jnp.dot(by_break, -2 * stages * cos * sin * weight, precision="highest")
        return jax.tree.map(jnp.add, sums, (by_direct, by_forward, by_loop)), slope

    zero = Planes(jnp.zeros((size, bins)), jnp.zeros((size, bins)))
    per_group = (jnp.arange(groups), breaks.reshape(groups, size), spectra)
    sums, slopes = jax.lax.scan(group, (zero, zero, zero), per_group)
    direct, forward, loop = (weight * jax.lax.complex(s.real.sum(0), s.imag.sum(0)) for s in sums)
    return slopes.ravel(), Paths(direct, forward, loop * paths.forward), None


run.defvjp(_forward, _backward)


def _resolvent(
    framing: Framing, stages: int, breaks: jax.Array, loop: jax.Array
) -> tuple[Planes, Planes, jax.Array]:
    """R, b, and 1/|q|², where one stage is q*/q with q = g·cos(ω/2) + j·sin(ω/2)."""
    cos, sin = _half_angles(framing)
    real = breaks[:, None] * cos
    inverse_norm = 1 / (real**2 + sin**2)
    b = _power(Planes((real**2 - sin**2) * inverse_norm, 2 * real * sin * inverse_norm), stages)
    gap = Planes(b.real - loop.real, b.imag - loop.imag)
    scale = 1 / (gap.real**2 + gap.imag**2)
    return Planes(gap.real * scale, -gap.imag * scale), b, inverse_norm


def _half_angles(framing: Framing) -> tuple[np.ndarray, np.ndarray]:
    half = np.pi * framing.bin_hz / framing.sample_rate
    return np.cos(half).astype(np.float32), np.sin(half).astype(np.float32)


def _times(a: Planes | jax.Array, b: Planes) -> Planes:
    return Planes(a.real * b.real - a.imag * b.imag, a.real * b.imag + a.imag * b.real)


def _power(a: Planes, n: int) -> Planes:
    if n == 1:
        return a
    even = _power(_times(a, a), n // 2)
    return _times(even, a) if n % 2 else even
