"""Starts the paper's oscillator and waveshaper on a sweep that is already known."""

import jax
import jax.numpy as jnp
import numpy as np
import optax

from phaserjax.dafx23.oscillator import ComplexOscillator
from phaserjax.dafx23.published import Params
from phaserjax.dafx23.waveshaper import LfoShaper
from phaserjax.engines.framing import Framing
from phaserjax.model.pedal import Pedal

_POINTS = 128
_STEPS, _LEARNING_RATE = 1_500, 0.01


def along(seeds: Params, model: Pedal, framing: Framing) -> Params:
    """The seeds with their LFO and MLP on the model's sweep. The rest stay as published."""
    cycles = np.arange(_POINTS) / _POINTS
    # The MLP sees a cosine, so its peak must be where the sweep is most nearly symmetric.
    top = -np.angle(np.fft.rfft(np.log(model.control(cycles)))[1]) / (2 * np.pi)
    half_radians = np.pi * model.control(top + cycles) / framing.sample_rate
    first_phase = model.phase - top + model.rate_hz * framing.centre_seconds(0)
    turns = model.rate_hz / framing.frame_rate_hz, first_phase
    lfo = ComplexOscillator._make(
        np.full(len(seeds.g1), np.exp(2j * np.pi * t), np.complex64) for t in turns
    )
    mlp = _fit_waveshapers(seeds.mlp, np.cos(2 * np.pi * cycles), half_radians)
    return seeds._replace(lfo=lfo, mlp=jax.device_get(mlp))


@jax.jit
def _fit_waveshapers(mlps: dict, lfo: jax.Array, target: jax.Array) -> dict:
    optimiser = optax.adam(optax.cosine_decay_schedule(_LEARNING_RATE, _STEPS))

    def loss(mlp: dict) -> jax.Array:
        return jnp.mean((jnp.asarray(LfoShaper().apply(mlp, lfo)) / target - 1) ** 2)

    def step(_: jax.Array, carry: tuple) -> tuple:
        updates, state = optimiser.update(jax.grad(loss)(carry[0]), carry[1])
        return optax.apply_updates(carry[0], updates), state

    def fit(mlp: dict) -> dict:
        return jax.lax.fori_loop(0, _STEPS, step, (mlp, optimiser.init(mlp)))[0]

    return jax.vmap(fit)(mlps)
