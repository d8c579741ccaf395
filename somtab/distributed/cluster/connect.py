"""Join the Ray cluster that this process runs on, or start a private one."""

import contextlib
import logging
import os
import socket
import threading
import warnings
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import ray

from somtab.distributed.cluster import ray_internals
from somtab.distributed.cluster.embedded import EMBEDDED, embedded_cluster
from somtab.errors import InputError, SomtabError
from somtab.run.machine import usable_cores

__all__ = ["EMBEDDED", "Cluster", "connect", "usable_cores"]

# A process has one connection, so runs in several threads share it, and the last to end closes it.
_guard, _connection, _users = threading.Lock(), contextlib.ExitStack(), set[object]()


@dataclass(frozen=True)
class Cluster:
    """A live connection to Ray."""

    address: str
    embedded: bool


@contextlib.contextmanager
def connect(cpus: int = 0) -> Iterator[Cluster]:
    """Be connected to Ray inside the block.

    An open connection is reused and left open. Otherwise `RAY_ADDRESS`, which Ray sets for a
    submitted job, names the cluster to join. Without it an embedded cluster is started: one that
    merely happens to run on this machine may be somebody else's.

    Args:
        cpus: The logical CPUs that an embedded cluster declares at least. They only count actors,
            so it always declares more than the machine has cores.
    """
    user = object()
    try:
        with _guard:
            _users.add(user)
            if not ray.is_initialized():
                address, options = os.environ.get("RAY_ADDRESS", ""), {}
                if address in ("", "local"):
                    address, options["_temp_dir"] = _connection.enter_context(embedded_cluster(cpus))
                _connection.enter_context(_joined(address, **options))
        yield Cluster(str(ray.get_runtime_context().gcs_address), EMBEDDED in os.environ)
    finally:
        with _guard:
            _users.discard(user)
            if not _users:
                _connection.close()


@contextlib.contextmanager
def _joined(address: str, **options: Any) -> Iterator[None]:
    if address.startswith(("http://", "https://", "ray://")):
        raise InputError(
            "RAY_ADDRESS names a dashboard or a Ray Client server, and a driver has to run on the "
            "cluster. Use `ray job submit -- python ray_jobs/<command>.py`, or unset RAY_ADDRESS "
            "to run on this machine."
        )
    with ray_internals.without_death_notices():
        try:
            _knock(address)
            with ray_internals.keeping_signal_handlers(), warnings.catch_warnings():
                warnings.simplefilter("ignore", FutureWarning)
                ray.init(address=address, log_to_driver=False, logging_level=logging.ERROR, **options)
        except (OSError, OverflowError, ValueError, ray.exceptions.RayError) as error:
            raise SomtabError(
                f"cannot join the Ray cluster at {address}: {str(error).rstrip('.')}. Check RAY_ADDRESS, or unset "
                "it to run on this machine."
            ) from error
        try:
            yield
        finally:
            ray.shutdown()


def _knock(address: str) -> None:
    """Fail at once if nothing listens at `host:port`. Ray would go on trying for ten minutes."""
    host, _, port = address.rpartition(":")
    if host and port.isdecimal():
        socket.create_connection((host.strip("[]"), int(port)), timeout=15).close()
