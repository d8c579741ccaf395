"""MLflow's page in a real browser, from a real server with the options of the cluster files."""

import os
import re
import signal
import subprocess
import sys

import pytest

from cluster.local import answers, free_ports
from somtab.tracking.store import open_client
from tests.cluster.test_files import MLFLOW_COMMANDS
from tests.distributed.shared import wait_for
from tests.soak.tools import program

pytestmark = [pytest.mark.cluster, pytest.mark.soak]


def open_page(folder, options, address):
    """The page's HTML once it has loaded, and the statuses of the POST requests that it made."""
    uri, (port,) = f"sqlite:///{folder}/mlflow.db", free_ports(0)
    open_client(uri).create_experiment("a-long-run", str(folder))
    serve = [
        "-m",
        "mlflow",
        "server",
        "--host=127.0.0.1",
        f"--port={port}",
        "--workers=1",
        f"--backend-store-uri={uri}",
    ]
    environment = os.environ | {"MLFLOW_SERVER_ENABLE_JOB_EXECUTION": "false", "PYTHONUNBUFFERED": "1"}
    with (folder / "log").open("w") as log:
        server = subprocess.Popen(
            [sys.executable, *serve, *options], cwd=folder, env=environment, stdout=log, stderr=log, process_group=0
        )
    try:
        wait_for(lambda: answers(f"http://127.0.0.1:{port}/health"), "the server")
        browser = [
            *(
                program("chromium"),
                "--headless",
                "--no-sandbox",
                "--no-proxy-server",
                "--disable-background-networking",
            ),
            # The name leads to this server, and no other name leads anywhere.
            f"--host-resolver-rules=MAP {address} 127.0.0.1:{port}, MAP * ~NOTFOUND",
            *(f"--user-data-dir={folder}/browser", "--virtual-time-budget=20000", "--dump-dom"),
        ]
        page = subprocess.run([*browser, f"http://{address}/#/experiments/1/runs"], capture_output=True, timeout=600)
    finally:
        os.killpg(server.pid, signal.SIGKILL)
        server.wait()
    return page.stdout.decode(), set(re.findall(r'"POST /ajax-api/\S+ HTTP/1.1" (\d+)', (folder / "log").read_text()))


def naming_options(place):
    """The options that say by which names the server is known, with the files' variables filled in."""
    options = [option for option in MLFLOW_COMMANDS[place] if "allowed" in option]
    return [re.sub(r"\$\{SERVICE_IP.*?\}", "services", option).replace("$(NAMESPACE)", "ml") for option in options]


@pytest.mark.parametrize(
    ("place", "address"), [("kubernetes", "mlflow.ml.svc.cluster.local:5000"), ("compose", "services:5000")]
)
def test_the_page_works_under_a_name_other_than_localhost(tmp_path, place, address):
    page, statuses = open_page(tmp_path, naming_options(place), address)
    assert "a-long-run" in page
    assert "200" in statuses
    assert "403" not in statuses


def test_allowed_hosts_alone_leave_the_page_refused(tmp_path):
    hosts = [option for option in naming_options("compose") if "origins" not in option]
    assert open_page(tmp_path, hosts, "services:5000")[1] == {"403"}
