"""Flags that join several processes into one fit, through `jax.distributed`."""

import os

from absl import flags

from phaserjax.errors import PhaserError, check_integer


def define_flags(values: flags.FlagValues) -> None:
    flags.DEFINE_string(
        "coordinator_address",
        None,
        "HOST:PORT of process 0, for a fit over several processes. Not needed under srun.",
        flag_values=values,
    )
    flags.DEFINE_integer("process_count", None, "How many processes.", flag_values=values)
    flags.DEFINE_integer("process_index", None, "This one's number, from 0.", flag_values=values)


def join(values: flags.FlagValues) -> None:
    """Connects to the other processes, if there are any. Call it before JAX does any work."""
    import jax

    address, count, index = values.coordinator_address, values.process_count, values.process_index
    if (address, count, index) == (None, None, None):
        # Only srun sets this; a batch script's own process has SLURM_NTASKS but no peers.
        if int(os.environ.get("SLURM_STEP_NUM_TASKS", "1")) > 1:
            jax.distributed.initialize()
        return
    host, _, port = (address or "").rpartition(":")
    if not (host and port.isdecimal() and int(port) < 2**16) or count is None or index is None:
        raise PhaserError(
            "Give --coordinator_address=HOST:PORT, --process_count and --process_index together."
        )
    check_integer("--process_count", count, 1, 2**16)
    check_integer("--process_index", index, 0, count - 1)
    # Without a bind address the coordinator would listen on every interface.
    jax.distributed.initialize(address, count, index, coordinator_bind_address=address)
