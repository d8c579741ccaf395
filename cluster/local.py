"""A multi-node cluster on this machine: a head, prior nodes, a trainer node, MLflow and S3.

It rehearses job submission, so it runs until Ctrl-C or `kill PID` and then removes everything,
the runs in its S3 included. It needs the dependencies and `moto[server]`, but not somtab itself.
"""

import argparse
import contextlib
import json
import os
import secrets
import shlex
import shutil
import signal
import socket
import subprocess
import sys
import tempfile
import time
import urllib.request
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any, NoReturn

import boto3
import psutil

ROOT = Path(__file__).resolve().parents[1]
HOST = "127.0.0.1"
BUCKET = "somtab"
START_SECONDS = 600
# On a busy machine a node can miss Ray's own start-up deadlines, which cannot be set.
NODE_ATTEMPTS = 3
STORE_BYTES = 512 << 20
ENDING_SIGNALS = (signal.SIGINT, signal.SIGTERM, signal.SIGHUP)

# Each would send the cluster's processes, or a shell that uses it, to some other service.
FOREIGN = ("AWS_PROFILE", "AWS_SESSION_TOKEN", "AWS_ENDPOINT_URL_S3", "MLFLOW_REGISTRY_URI", "RAY_AUTH_TOKEN")
# No idle Python process for each declared CPU, and no metrics, which only Prometheus would read.
LIGHT = {"enable_worker_prestart": False, "prestart_worker_first_driver": False, "enable_metrics_collection": False}


class LocalCluster:
    """The services, each a child process with its log in `folder`."""

    def __init__(self, folder: Path, recipe: str) -> None:
        self.folder = folder
        self.processes: dict[str, subprocess.Popen[bytes]] = {}
        self.ports = dict(zip(("ray", "dashboard", "mlflow", "s3"), free_ports(0, 8265, 5000, 0), strict=True))
        token = folder / "token"
        token.write_text(secrets.token_hex(32))
        self.settings = {
            "RAY_ADDRESS": f"{HOST}:{self.ports['ray']}",
            "RAY_API_SERVER_ADDRESS": self.url("dashboard"),
            "RAY_AUTH_MODE": "token",
            "RAY_AUTH_TOKEN_PATH": str(token),
            "RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER": "0",  # on any system, this keeps Ray on 127.0.0.1
            "RAY_USAGE_STATS_ENABLED": "0",
            "SOMTAB_RECIPE": recipe,
            "SOMTAB_STORAGE": f"s3://{BUCKET}/runs",
            "MLFLOW_TRACKING_URI": self.url("mlflow"),
            "MLFLOW_DISABLE_TELEMETRY": "true",
            "MLFLOW_MODEL_CATALOG_URI": "",
            "AWS_ENDPOINT_URL": self.url("s3"),
            "AWS_ACCESS_KEY_ID": "local",
            "AWS_SECRET_ACCESS_KEY": "local",
            "AWS_DEFAULT_REGION": "us-east-1",
            "AWS_EC2_METADATA_DISABLED": "true",
        }
        # Ray's dashboard probes the clouds' metadata addresses unless its home holds this file.
        (folder / "ray_bootstrap_config.yaml").write_text("{}")
        self.environment = {
            **{name: value for name, value in os.environ.items() if name not in FOREIGN},
            **self.settings,
            "HOME": str(folder),
            "PATH": os.pathsep.join([str(Path(sys.executable).parent), os.environ.get("PATH", "")]),
            "GLOO_SOCKET_IFNAME": "lo0" if sys.platform == "darwin" else "lo",
            "NCCL_SOCKET_IFNAME": "lo",
            "RAY_JOB_STOP_WAIT_TIME_S": "120",  # for a checkpoint; `ray job stop` allows 3 s otherwise
            "MLFLOW_SERVER_ENABLE_JOB_EXECUTION": "false",
            "RAY_USAGE_STATS_REPORT_URL": self.url("dashboard"),  # Ray reports once that reports are off
        }

    def url(self, service: str) -> str:
        return f"http://{HOST}:{self.ports[service]}"

    def start(self, prior_nodes: int, prior_cpus: int, trainer_cpus: int) -> None:
        """Start everything, and return once a job can be submitted."""
        self.spawn("s3", "-m", "moto.server", f"--host={HOST}", f"--port={self.ports['s3']}")
        self.spawn(
            *("mlflow", "-m", "mlflow", "server", f"--host={HOST}", f"--port={self.ports['mlflow']}", "--workers=1"),
            f"--backend-store-uri=sqlite:///{self.folder}/mlflow.db",
            f"--artifacts-destination=s3://{BUCKET}/mlflow",
        )
        head = {"gcs_server_port": self.ports["ray"], "temp_dir": str(self.folder), "_system_config": LIGHT}
        dashboard = {"include_dashboard": True, "dashboard_host": HOST, "dashboard_port": self.ports["dashboard"]}
        self.start_node("head", num_cpus=0, num_gpus=0, no_monitor=True, **head, **dashboard)
        address = self.settings["RAY_ADDRESS"]
        self.start_node("trainer", gcs_address=address, num_cpus=trainer_cpus, labels={"somtab/role": "train"})
        for number in range(1, prior_nodes + 1):
            self.start_node(f"prior-{number}", gcs_address=address, num_cpus=prior_cpus, num_gpus=0)
        for name, page in (("s3", "moto-api/"), ("mlflow", "health")):
            if not self.comes_up(name, partial(answers, f"{self.url(name)}/{page}")):
                self.give_up(name)
        session = boto3.session.Session("local", "local", region_name="us-east-1")
        session.client("s3", endpoint_url=self.url("s3")).create_bucket(Bucket=BUCKET)

    def spawn(self, name: str, *arguments: str) -> None:
        # A job that is submitted without --working-dir runs in the folder where Ray was started.
        with self.log(name).open("wb") as log:
            self.processes[name] = subprocess.Popen(
                [sys.executable, "-u", *arguments],
                cwd=ROOT,
                env=self.environment,
                stdin=subprocess.DEVNULL,
                stdout=log,
                stderr=subprocess.STDOUT,
                start_new_session=True,
            )

    def start_node(self, name: str, **parameters: Any) -> None:
        common = {
            "node_name": name,
            "node_ip_address": HOST,
            "node_manager_port": 0,
            "object_store_memory": STORE_BYTES,
            "dashboard_agent_listen_port": 0,
            # A node unpacks a job's --working-dir afresh, so in a shared folder it would delete the driver's.
            "temp_dir": str(self.folder / name),
        }
        for _ in range(NODE_ATTEMPTS):
            self.spawn(name, str(ROOT / "cluster/local_node.py"), json.dumps(common | parameters))
            if self.comes_up(name, lambda: "The node is up" in self.log(name).read_text(errors="replace")):
                return
        self.give_up(name)

    def log(self, name: str) -> Path:
        return self.folder / f"{name}.log"

    def comes_up(self, name: str, ready: Callable[[], bool]) -> bool:
        """Wait until a service is ready, or has ended without being so."""
        deadline = time.monotonic() + START_SECONDS
        while not ready():
            if self.processes[name].poll() is not None:
                return False
            if time.monotonic() > deadline:
                self.give_up(name)
            time.sleep(0.25)
        return True

    def give_up(self, name: str) -> NoReturn:
        tail = self.log(name).read_text(errors="replace").splitlines()[-15:]
        sys.exit("\n".join([f"error: {name} did not start. Its log ends:", *tail]))

    def watch(self) -> None:
        """Report each service that ends, as one may to rehearse a fault. Only the head is vital."""
        running = dict(self.processes)
        while "head" in running:
            time.sleep(1)
            for name in [name for name, process in running.items() if process.poll() is not None]:
                print(f"{name} has ended.", flush=True)
                del running[name]
        sys.exit("error: the cluster cannot go on without its head.")

    def stop(self) -> None:
        """End this process's descendants by their ids. `ray stop` would end other clusters too."""
        for number in ENDING_SIGNALS:
            signal.signal(number, signal.SIG_IGN)
        # Frozen first, so that none of them starts another process while the rest are killed.
        for action in (psutil.Process.suspend, psutil.Process.kill):
            descendants = psutil.Process().children(recursive=True)
            for process in descendants:
                with contextlib.suppress(psutil.NoSuchProcess):
                    action(process)
        for child in self.processes.values():
            child.wait()


def free_ports(*preferred: int) -> list[int]:
    """A distinct free port for each preferred one, which is taken if it is free and not 0."""
    with contextlib.ExitStack() as stack:
        sockets = [stack.enter_context(socket.socket()) for _ in preferred]
        for candidate, port in zip(sockets, preferred, strict=True):
            try:
                candidate.bind((HOST, port))
            except OSError:
                candidate.bind((HOST, 0))
        return [candidate.getsockname()[1] for candidate in sockets]


def answers(url: str) -> bool:
    try:
        with urllib.request.build_opener(urllib.request.ProxyHandler({})).open(url, timeout=5):
            return True
    except OSError:
        return False


def announce(cluster: LocalCluster, env_file: Path) -> None:
    lines = [f"unset {' '.join(FOREIGN)}"]
    lines += [f"export {name}={shlex.quote(value)}" for name, value in cluster.settings.items()]
    env_file.parent.mkdir(parents=True, exist_ok=True)
    env_file.write_text("\n".join(lines) + "\n")
    for name, process in cluster.processes.items():
        service = "dashboard" if name == "head" else name
        print(f"  {name:<9} process {process.pid:<8} {cluster.url(service) if service in cluster.ports else ''}")
    print(
        "In another shell:\n\n"
        f"  source {shlex.quote(str(env_file))}\n"
        "  ray job submit -- python ray_jobs/pretrain.py\n\n"
        f"Ready. Ctrl-C or `kill {os.getpid()}` ends the cluster, and its runs and models with it.",
        flush=True,
    )


def positive(text: str) -> int:
    if int(text) < 1:
        raise argparse.ArgumentTypeError("it must be at least 1")
    return int(text)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.ArgumentDefaultsHelpFormatter)
    parser.add_argument("--recipe", default=os.environ.get("SOMTAB_RECIPE", "quick"), help="for jobs that name none")
    parser.add_argument("--prior-nodes", type=positive, default=2, help="nodes for prior actors")
    parser.add_argument("--prior-cpus", type=positive, default=2, help="logical CPUs of each prior node")
    parser.add_argument("--trainer-cpus", type=positive, default=4, help="logical CPUs of the trainer node")
    parser.add_argument("--env-file", type=Path, default=ROOT / "runs/cluster.env", help="settings for other shells")
    options = parser.parse_args()
    for number in ENDING_SIGNALS:
        signal.signal(number, signal.default_int_handler)
    # In /tmp whatever TMPDIR says: the paths of Ray's sockets must stay under about 100 bytes.
    folder = tempfile.mkdtemp(prefix="somtab-", dir="/tmp")
    cluster = LocalCluster(Path(folder), options.recipe)
    try:
        with contextlib.suppress(KeyboardInterrupt):
            print(f"Starting Ray, MLflow and S3 on {HOST}. Logs and the dashboard's token are in {folder}.", flush=True)
            cluster.start(options.prior_nodes, options.prior_cpus, options.trainer_cpus)
            announce(cluster, options.env_file.resolve())
            cluster.watch()
    finally:
        cluster.stop()
        if options.env_file.is_file() and folder in options.env_file.read_text(errors="replace"):
            options.env_file.unlink()
    shutil.rmtree(folder, ignore_errors=True)  # after a failure the logs stay


if __name__ == "__main__":
    main()
