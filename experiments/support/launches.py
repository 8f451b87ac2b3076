"""Compiles a layer for an H100, with no device, and counts its kernel launches. It times nothing.

It needs `pip install --no-deps jax-cuda13-pjrt jax-cuda13-plugin` at jax's version, `ptxas` from
`nvidia-cuda-nvcc` on the path, and `JAX_PLATFORMS=cpu`, or the plug-in would ask for cuDNN.
"""

import importlib
import re

import jax
import numpy as np
from flax import nnx
from jax.experimental import topologies

import phaserjax

_H100 = """
gpu_device_info {
  threads_per_block_limit: 1024 threads_per_warp: 32 shared_memory_per_block: 49152
  shared_memory_per_core: 233472 threads_per_core_limit: 2048 core_count: 132 fpus_per_core: 128
  block_dim_limit_x: 2147483647 block_dim_limit_y: 65535 block_dim_limit_z: 65535
  memory_bandwidth: 3352320000000 l2_cache_size: 52428800 clock_rate_ghz: 1.98
  device_memory_size: 85049802752 shared_memory_per_block_optin: 232448
  cuda_compute_capability { major: 9 minor: 0 }
  registers_per_core_limit: 65536 registers_per_block_limit: 65536
}
platform_name: "CUDA" dnn_version_info { major: 9 minor: 22 patch: 0 }
runtime_version { major: 13 minor: 0 } device_description_str: "NVIDIA H100 80GB HBM3"
"""
_COMPUTATION = re.compile(r"^(ENTRY )?%?([\w.\-]+) \(.*?\{\n(.*?)^\}", re.S | re.M)
_TRIPS = re.compile(r'known_trip_count":\{"n":"(\d+)"|at_most_(\d+)_trips\)*/while"')


def compiled(
    model: phaserjax.Pedal, shape: tuple[int, int], *, gradient: bool
) -> jax.stages.Compiled:
    """The ESR of the model's layer on audio of that shape, or its gradient in the parameters."""
    importlib.import_module("jax_cuda13_plugin")
    jax.devices()  # This registers the plug-in.
    gpu = topologies.get_topology_desc(platform="cuda", target_config=_H100, topology="1x1x1")
    there = jax.NamedSharding(jax.sharding.Mesh(np.array(gpu.devices), ("x",)), jax.P())
    graph, params, rest = nnx.split(phaserjax.nn.Layer(model), nnx.Param, ...)

    def loss(params: nnx.State, rest: nnx.State, x: jax.Array, y: jax.Array) -> jax.Array:
        return phaserjax.esr(y, nnx.merge(graph, params, rest)(x))

    audio = jax.ShapeDtypeStruct(shape, np.float32)
    shapes = jax.tree.map(
        lambda x: jax.ShapeDtypeStruct(x.shape, x.dtype, sharding=there),
        (params, rest, audio, audio),
    )
    return jax.jit(jax.grad(loss) if gradient else loss).lower(*shapes).compile()


def count(program: jax.stages.Compiled) -> int:
    """Kernels times trips. A loop that may stop early counts at the limit that its name gives.

    The one loop with no such name is the fallback for stages that bend, which counts once.
    """
    found = _COMPUTATION.findall(program.as_text())
    lines = {name: body.splitlines() for _, name, body in found}

    def called(line: str, key: str) -> int:
        names = re.search(rf"{key}=(\{{.*?\}}|\S+)", line)[1]
        return max(sum(map(of_line, lines[name])) for name in re.findall(r"[\w.\-]+", names))

    def of_line(line: str) -> int:
        if " while(" in line:
            trips = _TRIPS.search(line)
            each_trip = called(line, "body") + (
                0 if "known_trip" in line else called(line, "condition")
            )
            return each_trip * (int(trips[1] or trips[2]) if trips else 1)
        if " call(" in line:
            return called(line, "to_apply")
        if " conditional(" in line:
            return called(line, "branch_computations")
        return bool(re.search(r" (fusion|copy|fft|custom-call)\(", line))

    return sum(map(of_line, lines[next(name for is_entry, name, _ in found if is_entry)]))
