"""The samples engine on long audio, several times faster, in a CPU's vector lanes.

One sample depends on the last, so a plain loop leaves the vector unit idle. Here 32 consecutive
stretches run side by side, each from a guess at its first state: what the end of the stretch before
it leaves when played from rest. A stable circuit forgets, so the guess is nearly always right to
float32. Where a stretch does not end in the next one's guess, all run again from the true ends;
each pass settles at least one more.
"""

import jax
import jax.numpy as jnp
import numpy as np

from phaserjax.engines import recurrence, samples
from phaserjax.model import phaser

_LANES, _LENGTH = 32, 2**14
SIZE = _LANES * _LENGTH
_TOLERANCE = 2e-5  # Of a lane's input peak or largest state, and so an ESR of about 1e-10.


def run(
    constants: tuple,
    state: np.ndarray,
    x: np.ndarray,
    phase: float,
    increment: float,
    sample_rate: int,
) -> tuple[np.ndarray, np.ndarray]:
    """The output for `SIZE` samples, and the last state. The LFO's `increment` is per sample."""
    phases = (phase + increment * _LENGTH * np.arange(_LANES)) % 1
    ramp = increment * np.arange(_LENGTH) % 1
    return jax.device_get(
        _run(constants, state, x, phases.astype(np.float32), ramp.astype(np.float32), sample_rate)
    )


@jax.jit(static_argnames="sample_rate")
def _run(
    constants: tuple,
    state: jax.Array,
    x: jax.Array,
    phases: jax.Array,
    ramp: jax.Array,
    sample_rate: int,
) -> tuple[jax.Array, jax.Array]:
    scalars, log_hz, ratios = constants
    break_hz = phaser.sweep_at(log_hz, ramp[:, None] + phases)[:, None] * ratios[:, None]
    inputs = (
        x.reshape(_LANES, _LENGTH).T,
        samples.stage_coefficients(break_hz, scalars[0], sample_rate),
    )
    level = jnp.abs(inputs[0]).max(0)

    def play(firsts: jax.Array, inputs: tuple) -> tuple[jax.Array, jax.Array]:
        last, y = recurrence.scan(
            samples.step, samples.Circuit.of(scalars[1:]), samples.State.of(firsts), inputs
        )
        return last.vector(), y

    def handed_on(lasts: jax.Array) -> jax.Array:
        return jnp.concatenate([state[:, None], lasts[:, :-1]], axis=1)

    def again(carry: tuple) -> tuple:
        firsts = handed_on(carry[1])
        lasts, y = play(firsts, inputs)
        allowed = _TOLERANCE * jnp.maximum(level, jnp.abs(firsts).max(0))
        return jnp.any(jnp.abs(handed_on(lasts) - firsts) > allowed), lasts, y

    guess = play(
        jnp.zeros((len(state), _LANES), jnp.float32), tuple(i[_LENGTH // 2 :] for i in inputs)
    )[0]
    _, lasts, y = jax.lax.while_loop(lambda carry: carry[0], again, (True, guess, inputs[0]))
    return y.T.ravel(), lasts[:, -1]
