"""One embedded Ray cluster for the whole test session, and a way to wait for things.

Another test folder gets the fixture by importing `ray_cluster` in its conftest.py.
"""

import contextlib
import os
import time

import pytest

_connection = contextlib.ExitStack()


@pytest.fixture(scope="session")
def ray_cluster():
    """Connect this process to the shared cluster, which starts on first use."""
    from somtab.distributed.cluster.connect import connect

    # Each conftest.py that imports this fixture gets a copy; later copies reuse the connection.
    with _connection:
        yield _connection.enter_context(connect(cpus=64))


def joining(cluster):
    """Return the environment in which a `somtab` subprocess joins the shared cluster."""
    return {**os.environ, "RAY_ADDRESS": cluster.address}


def wait_for(condition, what, seconds=300):
    """Poll until `condition()` is true, and return its value."""
    deadline = time.monotonic() + seconds
    while not (value := condition()):
        assert time.monotonic() < deadline, f"gave up waiting for {what}"
        time.sleep(0.05)
    return value
