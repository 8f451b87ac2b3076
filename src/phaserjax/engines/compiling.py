"""Options for the programs that the package compiles for a CPU itself."""

import functools
from typing import Any

import jax

# Compiling is much of a short fit. These two halve it, and our loops run no slower.
QUICKLY = (("xla_cpu_use_fusion_emitters", False), ("xla_backend_optimization_level", 1))
# Threads of ours already share the cores out, and a kernel split in two would wait for them.
ON_ONE_CORE = (("xla_disable_hlo_passes", "cpu-parallel-task-assigner"),)
WIDEST_VECTORS = (("xla_cpu_prefer_vector_width", 512),)  # XLA would stop at 256 bits.


@functools.cache
def options(wanted: tuple[tuple[str, Any], ...], device: Any) -> dict[str, Any]:
    """Returns the options among `wanted` that this device's compiler knows, for `jax.jit`. XLA's
    options come and go between releases, and an unknown one is an error."""
    if device.platform != "cpu":
        return {}
    if _is_accepted(dict(wanted), device):
        return dict(wanted)
    return {name: value for name, value in wanted if _is_accepted({name: value}, device)}


def _is_accepted(options: dict[str, Any], device: Any) -> bool:
    try:
        with jax.default_device(device):
            jax.jit(lambda: None, compiler_options=options).lower().compile()
    except (jax.errors.JaxRuntimeError, ValueError):
        return False
    return True
