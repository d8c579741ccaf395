"""The process that hosts an embedded single-node Ray cluster for one driver.

It lives in a session of its own, so a signal sent to the driver's process group leaves the
cluster up while the driver saves a checkpoint. It watches its standard input, which the kernel
closes however the driver ends, and then takes down every process that Ray started.
"""

import contextlib
import os
import shutil
import signal
import sys
from unittest import mock

import psutil

# Ray starts these three even with the dashboard off. Nothing here needs them, each costs a second
# of start-up, and the first probes the clouds' metadata addresses.
_UNUSED_SERVICES = ("start_api_server", "start_monitor", "start_log_monitor")

_SYSTEM_CONFIG = {
    # One idle Python process for each declared CPU would be started otherwise.
    "enable_worker_prestart": False,
    "prestart_worker_first_driver": False,
    # Only a dashboard reads metrics and task events.
    "enable_metrics_collection": False,
    "task_events_report_interval_ms": 0,
    # Training is what the user waits for, so it keeps the driver's priority.
    "worker_niceness": 0,
    # A busy laptop is slow and not dead, and there is no other node to move to.
    "worker_register_timeout_seconds": 600,
    "health_check_failure_threshold": 1000,
}


def _start(cpus: int, store_bytes: int, folder: str) -> str:
    """Start Ray's own processes and return the address to join."""
    import ray
    from ray._private.node import Node

    with contextlib.ExitStack() as patches:
        for service in _UNUSED_SERVICES:
            patches.enter_context(mock.patch.object(Node, service))
        context = ray.init(
            address="local",
            num_cpus=cpus,
            object_store_memory=store_bytes,
            include_dashboard=False,
            log_to_driver=False,
            _temp_dir=folder,
            _system_config=_SYSTEM_CONFIG,
        )
    return str(context.address_info["gcs_address"])


def _end_descendants() -> None:
    """Kill everything under this process. Nothing that Ray holds is worth a graceful exit."""
    descendants = psutil.Process().children(recursive=True)
    # Parents come first, and stopping them keeps them from starting anything new meanwhile.
    for process in descendants:
        with contextlib.suppress(psutil.NoSuchProcess):
            process.suspend()
    descendants = psutil.Process().children(recursive=True)
    for process in descendants:
        with contextlib.suppress(psutil.NoSuchProcess):
            process.kill()


def main(cpus: int, store_bytes: int, folder: str) -> None:
    """Print the cluster's address, and keep it up until standard input closes."""
    # Ray's processes inherit standard output, so the address travels on a private copy of it.
    reply = os.fdopen(os.dup(1), "w")
    os.dup2(2, 1)
    address = _start(cpus, store_bytes, folder)
    try:
        signal.signal(signal.SIGTERM, signal.default_int_handler)
        print(address, file=reply, flush=True)
        sys.stdin.read()
    finally:
        _end_descendants()
        if not os.environ.get("SOMTAB_KEEP_RAY_LOGS"):
            shutil.rmtree(folder, ignore_errors=True)
        os._exit(0)  # Ray's exit hooks would wait for the processes that were just killed.


if __name__ == "__main__":
    main(int(sys.argv[1]), int(sys.argv[2]), sys.argv[3])
