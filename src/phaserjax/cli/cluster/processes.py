"""Joins several processes into one fit, through `jax.distributed`."""

import contextlib
import ipaddress
import os
import signal
import socket
import time
import warnings
from collections.abc import Callable, Iterator
from typing import NamedTuple

from absl import flags

from phaserjax.cli import options
from phaserjax.errors import PhaserError, PhaserWarning, check_integer
from phaserjax.machine import slurm

_BIND_VARIABLE = "JAX_COORDINATOR_BIND_ADDRESS"
_PATIENCE_SECONDS = 300.0  # As long as JAX lets process 0 wait for the others.
_RETRY_SECONDS = 0.2
_CONNECT_SECONDS = 5.0


class Peers(NamedTuple):
    """The processes of one fit. Process 0 listens on `bind_address`, or None for everywhere."""

    address: str
    bind_address: str | None
    total: int
    number: int


def define_flags(values: flags.FlagValues) -> None:
    options.define(
        values,
        "coordinator_address",
        str,
        "HOST:PORT of process 0, for a fit over several processes. Not needed under srun.",
    )
    options.define(values, "process_count", int, "How many processes.")
    options.define(values, "process_index", int, "This one's number, from 0.")
    options.define(
        values,
        "join",
        bool,
        "Make the tasks of an srun one fit, as they are by default outside srun --pty. "
        "With --nojoin each task fits alone.",
    )


def find_peers(values: flags.FlagValues) -> Peers | None:
    """The processes to join, from the flags and else from `srun`, or None to fit alone."""
    given = values.coordinator_address, values.process_count, values.process_index
    if given != (None, None, None):
        if values.join is False:
            raise PhaserError("--nojoin contradicts the flags that name other processes. Drop one.")
        return _from_flags(*given)
    if values.join is False or slurm.task_count() == 1:
        return None
    if slurm.is_interactive() and not values.join:
        warnings.warn(
            "Under srun --pty this process fits alone. If every task runs this command, pass "
            "--join to make them one fit.",
            PhaserWarning,
            stacklevel=2,
        )
        return None
    return _from_srun()


def join(peers: Peers | None) -> None:
    """Connects to the other processes, if there are any. Call it before JAX does any work."""
    if peers:
        _check_connection(peers)
        _initialize(peers)


@contextlib.contextmanager
def joined(peers: Peers | None) -> Iterator[Callable[[], None]]:
    """`join`, with requests to stop held back until the function that it yields is called.

    A process that left before the fit began would keep the others waiting for it. Call the
    function once the fit runs, for that stops every process together.
    """
    held: list[int] = []

    def release() -> None:
        if held:
            held.clear()
            signal.raise_signal(signal.SIGTERM)

    with contextlib.ExitStack() as stack:
        if peers:
            _check_connection(peers)
            for number in (signal.SIGINT, signal.SIGTERM):
                before = signal.signal(number, lambda number, _: held.append(number))
                stack.callback(signal.signal, number, before or signal.SIG_DFL)
            _initialize(peers)
        yield release


@contextlib.contextmanager
def failing_together() -> Iterator[None]:
    """If the block meets bad input in any process, raises in all, so that none is left waiting."""
    from phaserjax.fitting.running import devices

    try:
        yield
    except (PhaserError, OSError):
        devices.gather(True)
        raise
    failed = devices.gather(False)
    if failed.any():
        raise PhaserError(f"Process {failed.argmax()} could not start the fit. See its message.")


def _from_flags(address: str | None, total: int | None, number: int | None) -> Peers:
    if address is None or total is None or number is None:
        raise PhaserError(
            "Give --coordinator_address=HOST:PORT, --process_count and --process_index together."
        )
    check_integer("--process_count", total, 1, 2**16)
    check_integer("--process_index", number, 0, total - 1)
    _host_and_port(address, "--coordinator_address")
    # Without a bind address the coordinator would listen on every interface.
    return Peers(address, os.environ.get(_BIND_VARIABLE) or address, total, number)


def _from_srun() -> Peers:
    address, bind_address = os.environ.get("JAX_COORDINATOR_ADDRESS"), None
    if address:
        _host_and_port(address, "JAX_COORDINATOR_ADDRESS")
    elif slurm.is_one_node():
        address = bind_address = f"127.0.0.1:{slurm.port()}"
    else:
        address = f"{slurm.first_host()}:{slurm.port()}"
    bind_address = os.environ.get(_BIND_VARIABLE) or bind_address
    return Peers(address, bind_address, slurm.task_count(), slurm.task_index())


def _initialize(peers: Peers) -> None:
    import jax

    # That service would take SIGTERM over, and the signal would never reach the fit.
    jax.config.update("jax_enable_preemption_service", False)
    is_chosen = "JAX_LOCAL_DEVICE_IDS" in os.environ
    jax.distributed.initialize(
        coordinator_address=peers.address,
        num_processes=peers.total,
        process_id=peers.number,
        local_device_ids=None if is_chosen else slurm.local_gpus(),
        coordinator_bind_address=peers.bind_address,
        cluster_detection_method="deactivate",
    )


def _check_connection(peers: Peers) -> None:
    """Finds what would keep the processes apart, for JAX would abort without naming a cause."""
    if peers.number > 0:
        _wait_for_coordinator(peers.address)
    elif peers.bind_address:
        _check_can_listen(peers.bind_address)


def _check_can_listen(address: str) -> None:
    host, port = _host_and_port(address, _BIND_VARIABLE)
    try:
        family, _, _, _, place = socket.getaddrinfo(host, port, type=socket.SOCK_STREAM)[0]
        socket.create_server(place, family=family).close()
    except OSError as error:
        raise PhaserError(
            f"Process 0 cannot listen on {address}: {error.strerror}. Use a free port and an "
            f"address of this host, or set {_BIND_VARIABLE}."
        ) from error
    is_meant_to_be_local = host in ("localhost", place[0])
    if ipaddress.ip_address(place[0]).is_loopback and not is_meant_to_be_local:
        warnings.warn(
            f"On this host {host} means {place[0]}, which other hosts cannot reach. If they take "
            f"part, give this host's IP address, or set {_BIND_VARIABLE}=0.0.0.0:{port}.",
            PhaserWarning,
            stacklevel=2,
        )


def _wait_for_coordinator(address: str) -> None:
    host, port = _host_and_port(address, "--coordinator_address")
    deadline = time.monotonic() + _PATIENCE_SECONDS
    while True:
        try:
            socket.create_connection((host, port), _CONNECT_SECONDS).close()
            return
        except OSError as error:
            if time.monotonic() >= deadline:
                raise PhaserError(
                    f"Process 0 does not answer at {address}. Check that it is running. If its "
                    "/etc/hosts maps its name to 127.0.1.1, as Debian's does, it listens only to "
                    f"itself: give its IP address, or set {_BIND_VARIABLE}=0.0.0.0:{port} for it."
                ) from error
        time.sleep(_RETRY_SECONDS)


def _host_and_port(address: str, source: str) -> tuple[str, int]:
    host, _, port = address.rpartition(":")
    if not (host and port.isdecimal() and 0 < int(port) < 2**16):
        raise PhaserError(f"{source} is {address!r:.80}; write it as HOST:PORT.")
    return host.strip("[]"), int(port)
