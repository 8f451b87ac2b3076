"""Plays audio from the host while settings follow curves, a piece at a time.

`traced` does the same for a whole signal at once, which a gradient needs, at some 800 bytes a
sample. Here the state is carried from piece to piece, so memory does not grow with the length.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from phaserjax.arrays import Array, as_float32
from phaserjax.engines import chaining, recurrence, samples, traced
from phaserjax.engines.streaming.pieces import LONG, overflow
from phaserjax.engines.tracing.curves import MARGIN, Curves
from phaserjax.model.modulation import FOLLOWER_STATES, Follower
from phaserjax.model.pedal import Pedal


class _State(NamedTuple):
    """The follower's, the circuit's, the cabinet's last inputs, and the cycles that each LFO and
    then the chain's tremolo have turned."""

    followed: Array
    rows: Array
    history: Array
    turned: Array


@recurrence.off_mesh
def play(
    curves: Curves, x: np.ndarray, sample_rate: int, control: np.ndarray | None, output: np.ndarray
) -> None:
    """Fills `output` from mono `x` at rest. The curves' source is a `Pedal`."""
    model = curves.source
    taps = chaining.taps_of(model, sample_rate)
    state = _State(
        np.zeros(FOLLOWER_STATES),
        samples.at_rest(model.kernel(sample_rate)),
        np.zeros(len(taps) - 1),
        np.zeros(1 + len(model.modulation().rates_hz)),
    )

    def part(signal: np.ndarray, start: int, margin: int = 0) -> np.ndarray:
        return signal.take(np.arange(start - margin, start + LONG + margin), mode="clip")

    for start in range(0, len(x), LONG):
        values = {name: part(curve, start, MARGIN) for name, curve in curves.values.items()}
        piece = dataclasses.replace(curves, values=values, has_margins=True)
        given = (
            piece,
            taps,
            state,
            part(x, start),
            None if control is None else part(control, start),
        )
        after, y = jax.device_get(_program(sample_rate)(*jax.tree.map(np.float32, given)))
        if not np.isfinite(after.rows).all():
            raise overflow()
        output[start : start + LONG] = y[: len(x) - start]
        state = after._replace(turned=(state.turned + after.turned) % 1)  # This sum is float64.


@functools.cache
def _program(sample_rate: int) -> Callable:
    return recurrence.host_jit(functools.partial(_play_piece, sample_rate))


def _play_piece(
    sample_rate: int, curves: Curves, taps: Array, state: _State, x: Array, control: Array | None
) -> tuple[_State, jax.Array]:
    """The next state, but with the cycles turned in this piece alone, and the output."""
    model: Pedal = curves.source
    kernel, chain = model.kernel(sample_rate), model.chain and traced.moving_chain(curves)
    x = chain.before(x) if chain else x
    rates_hz = curves.each_sample(lambda m: list(m.modulation().rates_hz))
    rates_hz.append(chain.tremolo.rate_hz if chain and chain.tremolo else 0.0)
    cycles = [traced.cycles_at(hz, LONG + 1, sample_rate) for hz in rates_hz]
    *turned, tremolo_turned = (first + c[:-1] for first, c in zip(state.turned, cycles))

    followed, place = tuple(state.followed), None
    if model.envelope:
        follower = curves.each_sample(
            lambda m: m.envelope and as_float32(Follower.of(m.envelope, sample_rate))
        )
        followed, levels = recurrence.scan(
            lambda _, held, now: now[0].step(held, now[1]),
            (),
            followed,
            (follower, follower.rectify(x)),
        )
        place = follower.place(levels)
    coefficients = curves.cross_faded(
        functools.partial(traced.coefficients_of, sample_rate), (turned, place, control)
    )
    circuits = curves.each_sample(lambda m: traced.circuit_of(m, sample_rate)).vector().T
    last, y = recurrence.scan(
        lambda _, held, now: samples.step(kernel, samples.Circuit.of(now[0]), held, now[1]),
        (),
        samples.State.of(kernel, state.rows),
        (circuits, (x, coefficients)),
    )
    history = state.history
    if chain:
        y, heard = chaining.after_whole(chain, y, tremolo_turned, taps, history)
        history = heard[LONG:]
    ends = jnp.stack([c[-1] for c in cycles])
    return _State(jnp.stack(followed), last.rows(kernel), history, ends), y
