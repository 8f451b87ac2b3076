"""The two programs that refinement compiles: the samples engine on segments, and its Jacobian.

Each call takes `BATCH` segments of `LENGTH` samples, and stages are padded to a few counts, so
neither the take's length nor most changes of stage count compile anything, and memory is constant.

Only the recursion is compiled. The scalar arithmetic that turns parameters into its controls would
take XLA ten times as long to compile as the loop, so NumPy does it, with finite differences.
"""

import concurrent.futures
import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from phaserjax.arrays import Array
from phaserjax.engines import recurrence, samples
from phaserjax.fitting.running import devices
from phaserjax.model import parameters

BATCH, LENGTH = 8, 4_096
_CONTROL_SAMPLES = 16  # The sweep is computed this often, and interpolated.
_PERIODS = LENGTH // _CONTROL_SAMPLES
_RAMP = np.linspace(0, 1, _PERIODS + 1)
_LIKE = parameters.flat(1, 1, 0, 1)
_DELTA = 1e-5


class _Controls(NamedTuple):
    circuit: Array
    log_hz: Array  # (BATCH, _PERIODS + 1).
    log_ratios: Array


class Batch(NamedTuple):
    """Each segment has an LFO phase at its start and an advance over its length, in cycles.

    It starts from `states`, or where the one before it ended if it is `joined` to that. Only then
    do derivatives carry over, so a Jacobian is exact on consecutive segments, and close on others.
    """

    dry: Array
    phase: Array
    advance: Array
    states: Array
    joined: Array
    stages: Array
    sample_rate: Array


def slots(stages: int) -> int:
    return -(-stages // 4) * 4


def flatten(params: parameters.Params, stages: int) -> np.ndarray:
    """The parameters as the programs take them, and as the Jacobian's columns are ordered."""
    params = params._replace(log_ratios=params.log_ratios[: slots(stages)])
    return np.concatenate([np.ravel(x) for x in params]).astype(float)


def unflatten(vector: np.ndarray) -> parameters.Params:
    """The inverse of `flatten`, keeping any trailing axes."""
    *parts, log_ratios = np.split(vector, np.cumsum([np.size(like) for like in _LIKE[:-1]]))
    fields = (part.reshape(np.shape(like) + vector.shape[1:]) for part, like in zip(parts, _LIKE))
    return parameters.Params._make([*fields, log_ratios])


def prepare(stages: int) -> None:
    """Starts compiling in the background."""
    _programs(slots(stages))


class Player:
    """The programs at one vector of parameters."""

    def __init__(self, vector: np.ndarray, stages: int, sample_rate: int) -> None:
        self._vector, self._params = vector, unflatten(vector)
        self._stages, self._sample_rate = stages, sample_rate
        self._circuit = self._circuit_at(vector)

    def play(self, batch: Batch) -> tuple[np.ndarray, np.ndarray]:
        """The output, and each segment's last state."""
        program = _programs(slots(self._stages))[0].result()
        return jax.device_get(program(*_float32((self.controls(batch), batch))))

    def products(self, batch: Batch, mask: np.ndarray, extra: np.ndarray) -> np.ndarray:
        """JᵀJ for each segment, over the samples in `mask`.

        J's columns are the output's derivatives by the vector, `phase` and `advance`, and then
        those of `extra`, which is (BATCH, LENGTH, 3).
        """
        program = _programs(slots(self._stages))[1].result()
        return np.asarray(
            program(*_float32((self.controls(batch), self.tangents(batch), batch, mask, extra)))
        )

    def controls(self, batch: Batch) -> _Controls:
        basis = parameters.sweep_basis(float(self._params.skew), _cycles(batch).astype(np.float32))
        return _Controls(self._circuit, basis @ self._params.shape, self._params.log_ratios)

    def tangents(self, batch: Batch) -> _Controls:
        """The controls' derivatives, along a leading axis of J's columns."""
        (skew, shape, *_), size, cycles = self._params, len(self._vector), _cycles(batch)
        at, unit = unflatten(np.arange(size)), np.eye(size, size + 2)
        up, down = (self._circuit_at(self._vector[:, None] + d * unit) for d in (_DELTA, -_DELTA))
        basis, log_hz = (
            parameters.sweep_basis(skew, cycles),
            np.zeros((size + 2, *cycles.shape), np.float32),
        )
        log_hz[at.shape] = np.moveaxis(basis, -1, 0)
        log_hz[-2] = (parameters.sweep_basis(skew, cycles + _DELTA) - basis) @ shape / _DELTA
        log_hz[-1] = log_hz[-2] * _RAMP
        # More skew delays each point of the sweep, the top most and the bottom not at all.
        log_hz[at.skew] = -log_hz[-2] * np.interp(cycles % 1, [0, skew, 1], [0, 1, 0])
        return _Controls((up - down).T / (2 * _DELTA), log_hz, unit[at.log_ratios].T)

    def _circuit_at(self, vector: np.ndarray) -> np.ndarray:
        net = parameters.network(unflatten(vector))
        return samples.circuit(net, self._sample_rate, self._sample_rate).vector()


def _cycles(batch: Batch) -> np.ndarray:
    return batch.phase[:, None] + batch.advance[:, None] * _RAMP


@functools.cache
def _programs(count: int) -> list[concurrent.futures.Future]:
    audio, each = np.zeros((BATCH, LENGTH)), np.zeros(BATCH)
    player = Player(flatten(_LIKE, count), count, 44_100)
    batch = Batch(
        audio, each, each, np.tile(samples.at_rest(count), (BATCH, 1)), each, count, 44_100
    )
    controls, tangents, batch, mask, extra = _float32(
        (
            player.controls(batch),
            player.tangents(batch),
            batch,
            audio,
            np.zeros((BATCH, LENGTH, 3)),
        )
    )
    pool = concurrent.futures.ThreadPoolExecutor(1)
    futures = [
        pool.submit(lambda: devices.jit(_play, quickly=True).lower(controls, batch).compile()),
        pool.submit(
            lambda: (
                devices.jit(_products, quickly=True)
                .lower(controls, tangents, batch, mask, extra)
                .compile()
            )
        ),
    ]
    pool.shutdown(wait=False)
    return futures


def _play(controls: _Controls, batch: Batch, unroll: bool = True) -> tuple[jax.Array, jax.Array]:
    break_hz = jnp.exp(jnp.minimum(controls.log_hz[..., None] + controls.log_ratios, 20))
    coefficients = samples.stage_coefficients(break_hz, batch.sample_rate, batch.sample_rate)
    # A stage with a coefficient of 1 passes its input unchanged.
    coefficients = jnp.where(jnp.arange(len(controls.log_ratios)) < batch.stages, coefficients, 1)
    restart = (batch.joined[:, None] == 0) & (jnp.arange(_PERIODS) == 0)
    given = jnp.repeat(batch.states[:, None], _PERIODS, axis=1)
    dry = batch.dry.reshape(BATCH, _PERIODS, -1)
    periods = jax.tree.map(
        lambda x: x.reshape(-1, *x.shape[2:]),
        (dry, coefficients[:, :-1], coefficients[:, 1:], restart, given),
    )
    period = functools.partial(_control_period, unroll)
    output, states = recurrence.run(period, controls.circuit, batch.states[0], periods)[1]
    return output.reshape(BATCH, LENGTH), states[_PERIODS - 1 :: _PERIODS]


def _control_period(unroll: bool, vector: jax.Array, carried: jax.Array, inputs: tuple) -> tuple:
    dry, first, last, restart, given = inputs
    circuit, state = (
        samples.Circuit.of(vector),
        samples.State.of(jnp.where(restart, given, carried)),
    )

    def step(state: samples.State, item: tuple) -> tuple:
        return samples.step(circuit, state, (item[0], first + item[1] * (last - first)), unroll)

    ramp = np.arange(_CONTROL_SAMPLES, dtype=np.float32) / _CONTROL_SAMPLES
    output: jax.Array
    state, output = jax.lax.scan(step, state, (dry, ramp))
    return state.vector(), (output, state.vector())


def _products(
    controls: _Controls, tangents: _Controls, batch: Batch, mask: jax.Array, extra: jax.Array
) -> jax.Array:
    def column(tangent: _Controls) -> jax.Array:
        return jax.jvp(lambda c: _play(c, batch, unroll=False)[0], (controls,), (tangent,))[1]

    columns = (
        jnp.concatenate([jax.vmap(column, out_axes=-1)(tangents), extra], -1) * mask[..., None]
    )
    return jnp.einsum("snp,snq->spq", columns, columns, precision="highest")


def _float32(tree: Any) -> Any:
    return jax.tree.map(lambda x: np.asarray(x, np.float32), tree)
