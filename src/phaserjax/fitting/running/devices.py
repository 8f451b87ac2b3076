"""Spreads seeds over every device of every process."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax.experimental import multihost_utils
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from phaserjax.engines import compiling

_BY_SEED, _EVERYWHERE = PartitionSpec("seeds"), PartitionSpec()
_CPU_BUDGET_BYTES = 2**24  # A CPU is fastest on as many seeds as stay in its cache.


def jit(function: Callable[..., Any], *, is_brief: bool = False) -> Any:
    """`jax.jit` for the default device. A program that `is_brief` runs for less time than it takes
    to compile."""
    wanted = compiling.QUICKLY if is_brief else compiling.WIDEST_VECTORS
    return jax.jit(function, compiler_options=compiling.options(wanted, _local()[0]))


def mesh(*, alone: bool = False) -> Mesh:
    """Every process's devices, or if `alone` this one's, which then waits for no other."""
    return Mesh(np.array(_local() if alone else jax.devices(_local()[0].platform)), ("seeds",))


def batch_size(bytes_per_seed: int, devices: Mesh) -> int:
    """How many seeds a device can train at once in half of its memory."""
    stats = _local()[0].memory_stats() or {}
    budget = stats.get("bytes_limit", 2 * _CPU_BUDGET_BYTES) // 2
    count = max(1, budget // bytes_per_seed)
    return int(gather(np.int32(count)).min()) if devices.is_multi_process else count


def map_seeds(function: Callable[..., Any], devices: Mesh, batch: int) -> Callable[..., Any]:
    """Maps `function(seed, shared)` over seeds: sharded, in batches, and `vmap` in a batch."""

    def on_device(seeds: Any, shared: Any) -> Any:
        if batch >= len(jax.tree.leaves(seeds)[0]):
            return jax.vmap(function, (0, None))(seeds, shared)
        return jax.lax.map(lambda seed: function(seed, shared), seeds, batch_size=batch)

    return jax.shard_map(
        on_device,
        mesh=devices,
        in_specs=(_BY_SEED, _EVERYWHERE),
        out_specs=_BY_SEED,
        check_vma=False,
    )


def shard(tree: Any, devices: Mesh) -> Any:
    """Splits the leading axis over the devices, repeating the last seed to fill them evenly."""

    def padded(x: np.ndarray) -> np.ndarray:
        return np.concatenate([x, np.repeat(x[-1:], -len(x) % devices.size, axis=0)])

    return _place(jax.tree.map(padded, tree), NamedSharding(devices, _BY_SEED))


def replicate(tree: Any, devices: Mesh) -> Any:
    return _place(tree, NamedSharding(devices, _EVERYWHERE))


def collect(tree: Any, seeds: int, devices: Mesh) -> Any:
    """The inverse of `shard`: every seed, on every host."""
    if devices.is_multi_process:
        tree = multihost_utils.process_allgather(tree, tiled=True)
    return jax.tree.map(lambda x: np.asarray(x)[:seeds], tree)


def gather(value: Any) -> np.ndarray:
    """Each process's `value`, stacked."""
    if jax.process_count() == 1:
        return np.asarray(value)[None]
    return np.asarray(multihost_utils.process_allgather(np.asarray(value)))


def _local() -> list[Any]:
    """This process's devices of the kind that `jax.default_device` asks for, if it does."""
    chosen = jax.default_device.value
    return jax.local_devices(backend=getattr(chosen, "platform", chosen))


def _place(tree: Any, sharding: NamedSharding) -> Any:
    def place(x: np.ndarray) -> jax.Array:
        return jax.make_array_from_callback(x.shape, sharding, lambda index: x[index])

    return jax.tree.map(lambda x: place(np.asarray(x)), tree)
