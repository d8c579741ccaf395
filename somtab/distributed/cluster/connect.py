"""Join the Ray cluster that this process runs on, or start a private one."""

import contextlib
import logging
import os
import secrets
import shutil
import socket
import subprocess
import sys
import tempfile
import warnings
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from subprocess import PIPE
from typing import Any
from unittest import mock

import psutil
import ray
from ray._private import ray_constants
from ray._raylet import AuthenticationTokenLoader  # type: ignore[attr-defined]

from somtab.errors import InputError, SomtabError

logger = logging.getLogger(__name__)

# Set in the driver and in every worker of an embedded cluster.
EMBEDDED = "SOMTAB_EMBEDDED_RAY"

_START_ATTEMPTS = 3
_MIN_LOGICAL_CPUS = 16
_MAX_STORE_BYTES = 2 << 30
# A Unix socket's path may have about 104 bytes, and Ray adds some 70 to its folder.
_MAX_TEMP_ROOT = 16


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
    with contextlib.ExitStack() as stack:
        if not ray.is_initialized():
            address = os.environ.get("RAY_ADDRESS", "")
            if address in ("", "local"):
                stack.enter_context(_embedded(cpus))
            else:
                stack.enter_context(_joined(address))
        yield Cluster(str(ray.get_runtime_context().gcs_address), EMBEDDED in os.environ)


def usable_cores() -> int:
    """Count the cores that this process may use, honouring its affinity mask."""
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


def lasting(location: str | Path) -> str:
    """Make an output location absolute, and keep it out of a Ray job's temporary folder.

    `ray job submit --working-dir` runs the job in a copy that Ray deletes afterwards. There, a
    relative path is taken from `~/somtab` instead. An address such as `s3://...` is unchanged.
    """
    if "://" in str(location):
        return str(location)
    path = Path(location).expanduser()
    if not path.is_absolute() and "working_dir_files" in Path.cwd().parts:
        path = Path.home() / "somtab" / path
    return os.path.abspath(path)


@contextlib.contextmanager
def _joined(address: str, **options: Any) -> Iterator[None]:
    if address.startswith(("http://", "https://", "ray://")):
        raise InputError(
            "RAY_ADDRESS names a dashboard or a Ray Client server, and a driver has to run on the "
            "cluster. Use `ray job submit -- python ray_jobs/<command>.py`, or unset RAY_ADDRESS "
            "to run on this machine."
        )
    # Even with the workers' logs off, Ray prints a paragraph for each process that dies. We report those ourselves.
    with mock.patch("ray._private.worker.print_to_stdstream", _log_quietly):
        try:
            _knock(address)
            with _keeping_sigterm_handler(), warnings.catch_warnings():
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


def _log_quietly(message: dict[str, Any], **_options: Any) -> None:
    logger.debug("Ray: %s", " ".join(message["lines"]))


@contextlib.contextmanager
def _keeping_sigterm_handler() -> Iterator[None]:
    """Ray would install two of its own: one exits at once, and the other aborts the process after three seconds."""
    with (
        mock.patch("ray._private.utils.set_sigterm_handler"),
        mock.patch.object(ray_constants, "RAY_DISABLE_FAILURE_SIGNAL_HANDLER", True),
    ):
        yield


@contextlib.contextmanager
def _embedded(cpus: int) -> Iterator[None]:
    root = tempfile.gettempdir()
    folder = tempfile.mkdtemp(prefix="somtab-", dir=root if len(root) <= _MAX_TEMP_ROOT else "/tmp")
    with (
        _private_settings(),
        _host(max(cpus, 2 * usable_cores(), _MIN_LOGICAL_CPUS), folder) as address,
        _joined(address, _temp_dir=folder),
    ):
        yield


@contextlib.contextmanager
def _private_settings() -> Iterator[None]:
    """Keep Ray and Gloo on loopback, silent, and behind a token that is never written down."""
    settings = {
        EMBEDDED: "1",
        "RAY_AUTH_MODE": "token",
        "RAY_AUTH_TOKEN": secrets.token_hex(32),
        "RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER": "0",
        "RAY_USAGE_STATS_ENABLED": "0",
        "GLOO_SOCKET_IFNAME": "lo0" if sys.platform == "darwin" else "lo",
        "NCCL_SOCKET_IFNAME": "lo",
    }
    before = {name: os.environ.get(name) for name in settings}
    os.environ.update(settings)
    AuthenticationTokenLoader.instance().reset_cache()
    try:
        with mock.patch.object(ray_constants, "ENABLE_RAY_CLUSTER", False):
            yield
    finally:
        for name, value in before.items():
            if value is None:
                os.environ.pop(name, None)
            else:
                os.environ[name] = value
        AuthenticationTokenLoader.instance().reset_cache()


@contextlib.contextmanager
def _host(cpus: int, folder: str) -> Iterator[str]:
    """Run `somtab.distributed.cluster.embedded` for the length of the block, and yield its address."""
    log = Path(folder, "host.log")
    script = Path(__file__).with_name("embedded.py")
    # -P keeps the script's own folder off the import path.
    command = [sys.executable, "-P", str(script), str(cpus), str(_store_bytes()), folder]
    for attempts_left in reversed(range(_START_ATTEMPTS)):
        with (
            log.open("w") as errors,
            # Leaving closes its standard input and waits until it has cleaned up.
            subprocess.Popen(
                command, stdin=PIPE, stdout=PIPE, stderr=errors, text=True, start_new_session=True
            ) as host,
        ):
            assert host.stdout is not None
            if address := host.stdout.readline().strip():
                yield address
                return
        last_line = (log.read_text().strip().splitlines() or ["no message"])[-1]
        # Ray's limits on its own start are fixed, and a busy machine can miss them.
        if not attempts_left or "timed out" not in last_line.lower():
            raise SomtabError(f"Ray did not start: {last_line} Its logs are in {folder}.")
        logger.warning("Ray was too slow to start on this busy machine. Trying again.")


def _store_bytes() -> int:
    """Size the object store for a task queue, instead of Ray's third of the machine."""
    size = min(_MAX_STORE_BYTES, psutil.virtual_memory().available // 4)
    if os.path.isdir("/dev/shm"):
        size = min(size, int(0.9 * shutil.disk_usage("/dev/shm").free))
    return max(size, 100 << 20)
