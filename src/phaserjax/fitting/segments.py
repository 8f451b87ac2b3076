"""The two programs that refinement compiles: the samples engine on segments, and its Jacobian.

Each call takes `BATCH` segments of `LENGTH` samples, and stages are padded to a few counts, so
neither the take's length nor most changes of stage count compile anything, and memory is constant.
"""

import concurrent.futures
import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from phaserjax.arrays import Array
from phaserjax.engines import recurrence, samples
from phaserjax.fitting import devices
from phaserjax.model import auto

BATCH, LENGTH = 8, 4_096
_CONTROL_SAMPLES = 16  # The sweep is computed this often, and interpolated.
_LIKE = auto.flat(0, 0, 0, 0)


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


def flatten(params: auto.Params, stages: int) -> np.ndarray:
    """The parameters as the programs take them, and as the Jacobian's columns are ordered."""
    params = params._replace(log_ratios=params.log_ratios[: slots(stages)])
    return np.concatenate([np.ravel(x) for x in params]).astype(float)


def unflatten(vector: Array) -> auto.Params:
    fields, start = [], 0
    for like in _LIKE[:-1]:
        fields.append(vector[start : start + np.size(like)].reshape(np.shape(like)))
        start += np.size(like)
    return auto.Params(*fields, vector[start:])


def prepare(stages: int) -> None:
    """Starts compiling in the background."""
    _programs(slots(stages))


def play(vector: np.ndarray, batch: Batch) -> tuple[np.ndarray, np.ndarray]:
    """The output, and each segment's last state."""
    program = _programs(slots(batch.stages))[0].result()
    return jax.device_get(program(*_float32((vector, batch))))


def products(vector: np.ndarray, batch: Batch, mask: np.ndarray, extra: np.ndarray) -> jax.Array:
    """JᵀJ for each segment, over the samples in `mask`.

    J's columns are the output's derivatives by `vector`, `phase` and `advance`, and then those of
    `extra`, which is (BATCH, LENGTH, 3).
    """
    return _programs(slots(batch.stages))[1].result()(*_float32((vector, batch, mask, extra)))


@functools.cache
def _programs(count: int) -> list[concurrent.futures.Future]:
    audio, each = np.zeros((BATCH, LENGTH)), np.zeros(BATCH)
    batch = Batch(audio, each, each, np.tile(samples.at_rest(count), (BATCH, 1)), each, 0, 0)
    arguments = _float32((flatten(_LIKE, count), batch, audio, np.zeros((BATCH, LENGTH, 3))))
    pool = concurrent.futures.ThreadPoolExecutor(1)
    futures = [
        pool.submit(lambda: devices.jit(_play).lower(*arguments[:2]).compile()),
        pool.submit(lambda: devices.jit(_products).lower(*arguments).compile()),
    ]
    pool.shutdown(wait=False)
    return futures


def _play(vector: jax.Array, batch: Batch, unroll: bool = True) -> tuple[jax.Array, jax.Array]:
    params, fs = unflatten(vector), batch.sample_rate
    circuit = jax.tree.map(jnp.float32, samples.circuit(auto.network(params), fs, fs))
    ramp = np.linspace(0, 1, LENGTH // _CONTROL_SAMPLES + 1, dtype=np.float32)
    break_hz = auto.break_hz(params, batch.phase[:, None] + batch.advance[:, None] * ramp)
    coefficients = samples.stage_coefficients(break_hz[..., None] * jnp.exp(params.log_ratios), fs, fs)
    # A stage with a coefficient of 1 passes its input unchanged.
    coefficients = jnp.where(jnp.arange(len(params.log_ratios)) < batch.stages, coefficients, 1)

    def control_period(circuit: samples.Circuit, state: samples.State, inputs: tuple) -> tuple:
        dry, first, last = inputs

        def step(state: samples.State, item: tuple) -> tuple:
            return samples.step(circuit, state, (item[0], first + item[1] * (last - first)), unroll)

        return jax.lax.scan(step, state, (dry, np.arange(_CONTROL_SAMPLES, dtype=np.float32) / _CONTROL_SAMPLES))

    def segment(carried: jax.Array, inputs: tuple) -> tuple:
        dry, controls, given, joined = inputs
        state = samples.State.of(jnp.where(joined > 0, carried, given))
        periods = dry.reshape(-1, _CONTROL_SAMPLES), controls[:-1], controls[1:]
        state, output = recurrence.run(control_period, circuit, state, periods)
        return state.vector(), (output.ravel(), state.vector())

    return jax.lax.scan(segment, batch.states[0], (batch.dry, coefficients, batch.states, batch.joined))[1]


def _products(vector: jax.Array, batch: Batch, mask: jax.Array, extra: jax.Array) -> jax.Array:
    def output(v: jax.Array) -> jax.Array:
        moved = batch._replace(phase=batch.phase + v[-2], advance=batch.advance + v[-1])
        return _play(v[:-2], moved, unroll=False)[0]

    jacobian = jax.jacfwd(output)(jnp.pad(vector, (0, 2)))
    columns = jnp.concatenate([jacobian, extra], axis=-1) * mask[..., None]
    return jnp.einsum("snp,snq->spq", columns, columns, precision="highest")


def _float32(tree: Any) -> Any:
    return jax.tree.map(lambda x: np.asarray(x, np.float32), tree)
