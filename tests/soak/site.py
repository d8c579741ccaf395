"""What a long run lives among, on this machine: SeaweedFS, MLflow on Postgres, and Ray with its real autoscaler.

Only `ray up` and `ray exec` are stood in for, since there is no cloud: they start a head and run a command here.
"""

import contextlib
import ctypes
import json
import os
import shlex
import shutil
import socket
import socketserver
import subprocess
import sys
import threading
import time
from itertools import islice
from pathlib import Path

import boto3
import psutil
from botocore.exceptions import BotoCoreError, ClientError

from cluster.local import BUCKET, HOST, LIGHT, ROOT, LocalCluster, answers, free_ports
from tests.distributed.runs import alive
from tests.soak.tools import program

WAIT_SECONDS = 900
_ADOPT_ORPHANS = 36  # Linux's PR_SET_CHILD_SUBREAPER
_HEAD_ID = "f" * 51 + "00000"
_STORE_BYTES = 100 << 20
_FAKE_PROVIDER = "ray.autoscaler._private.fake_multi_node.node_provider.FakeMultiNodeProvider"


def lasting_ports(count):
    """Free ports that Linux gives to nobody by chance, so that a service finds its own free when it comes back."""
    first_by_chance = int(Path("/proc/sys/net/ipv4/ip_local_port_range").read_text().split()[0])
    candidates = range(first_by_chance - 1, 1023, -1)
    ports = list(islice((port for port in candidates if free_ports(port) == [port]), count))
    assert len(ports) == count, "too few ports are free below net.ipv4.ip_local_port_range"
    return ports


def signal_all(processes, action):
    """Apply `psutil.Process.kill`, `.suspend` or `.resume` to those that are still there."""
    for process in processes:
        with contextlib.suppress(psutil.NoSuchProcess):
            action(process)


def command_of(process):
    with contextlib.suppress(psutil.NoSuchProcess):
        return " ".join(process.cmdline())
    return ""


def family(process):
    return [process, *process.children(recursive=True)]


class Relay(socketserver.ThreadingTCPServer):
    """Passes the run's connections on to S3, and can strike between a checkpoint's state and its manifest."""

    daemon_threads = True

    def __init__(self, port):
        super().__init__((HOST, 0), None)
        self._port, self.in_checkpoint = port, None
        threading.Thread(target=self.serve_forever, daemon=True).start()

    def finish_request(self, client, _address):
        with contextlib.suppress(OSError), socket.create_connection((HOST, self._port)) as server:
            threading.Thread(target=self._pass_on, args=(server, client), daemon=True).start()
            self._pass_on(client, server)

    def _pass_on(self, source, sink):
        with contextlib.suppress(OSError):
            while data := source.recv(1 << 16):
                line = data.partition(b"\r\n")[0]
                if self.in_checkpoint and line.startswith(b"PUT") and b"/checkpoints/" in line and b"manifest" in line:
                    strike, self.in_checkpoint = self.in_checkpoint, None
                    strike()
                    break
                sink.sendall(data)
        with contextlib.suppress(OSError):
            sink.shutdown(socket.SHUT_RDWR)


class SoakSite(LocalCluster):
    """It adopts its orphans, so every process that it ever caused is found among this one's descendants."""

    def __init__(self, folder):
        super().__init__(folder, "smoke")
        self._others = set(psutil.Process().children())
        ctypes.CDLL(None).prctl(_ADOPT_ORPHANS, 1, 0, 0, 0)
        weed = [f"{part}.port{kind}" for part in ("master", "volume", "filer", "s3") for kind in ("", ".grpc")]
        names = ["ray", "dashboard", "client", "mlflow", "postgres", *weed]
        self.ports = dict(zip(names, lasting_ports(len(names)), strict=True))
        self.relay, self.paced = Relay(self.ports["s3.port"]), folder / "paced"
        # `ray up` first stops what is left of Ray on the head. Its stand-in asks for that by making this file.
        self._clear = folder / "clear"
        self.direct = {
            **{name: value for name, value in self.settings.items() if name.startswith("AWS_")},
            "AWS_ENDPOINT_URL": self.url("s3.port"),
        }
        self.environment |= {
            "AWS_ENDPOINT_URL": f"http://{HOST}:{self.relay.server_address[1]}",
            "MLFLOW_TRACKING_URI": self.url("mlflow"),
            "PYTHONPATH": str(ROOT),
            "RAY_ADDRESS": f"{HOST}:{self.ports['ray']}",
            "RAY_API_SERVER_ADDRESS": self.url("dashboard"),
            "RAY_USAGE_STATS_REPORT_URL": self.url("dashboard"),
            "RAY_FAKE_CLUSTER": "1",
            "RAY_enable_autoscaler_v2": "1",
            "RAY_CLOUD_INSTANCE_ID": _HEAD_ID,
            "SOAK_PACED": str(self.paced),
            "SOMTAB_CACHE": os.environ.get("SOMTAB_CACHE") or str(Path.home() / ".cache/somtab"),
            "SOMTAB_CLUSTER_LIMITS": "CPU=4",
        }
        # Postgres refuses to run as root.
        self._database_user = "nobody" if os.geteuid() == 0 else None
        self._database = folder / "postgres"
        self._commands = {
            "S3": [
                *(program("weed"), "server", "-s3", f"-dir={folder}/s3", f"-ip={HOST}", "-s3.port.iceberg=0"),
                *("-master.volumeSizeLimitMB=1024", "-volume.max=0", "-master.telemetry=false"),
                *(f"-{name}={self.ports[name]}" for name in weed),
                *(f"-{part}.localSocket={folder}/{part}.sock" for part in ("filer", "s3")),
            ],
            "Postgres": [program("postgres"), "-D", self._database, "-h", HOST, "-k", "", "-p", self.ports["postgres"]],
            "MLflow": [
                *(sys.executable, "-m", "mlflow", "server", f"--host={HOST}", f"--port={self.ports['mlflow']}"),
                f"--backend-store-uri=postgresql+psycopg2://mlflow@{HOST}:{self.ports['postgres']}/postgres",
                *("--workers=1", f"--artifacts-destination=s3://{BUCKET}/mlflow"),
            ],
        }

    def start_services(self):
        (self.folder / "s3").mkdir()
        self._database.mkdir()
        if self._database_user:
            self.folder.chmod(0o711)
            shutil.chown(self._database, self._database_user)
        create = [program("initdb"), "-D", self._database, "-U", "mlflow", "--auth=trust", "--no-sync", "-E", "UTF8"]
        subprocess.run(create, user=self._database_user, cwd=self._database, check=True, capture_output=True)
        for name in self._commands:
            self.start_service(name)

    def start_service(self, name):
        """Start a service on the data that it had, and wait until it answers."""
        self._launch(name, self._commands[name], user=self._database_user if name == "Postgres" else None)
        ready = {"S3": self._s3_works, "Postgres": self._postgres_works, "MLflow": self._mlflow_works}[name]
        self.wait(lambda: self.processes[name].poll() is not None or ready(), f"{name} to start")
        assert self.processes[name].poll() is None, self.log(name).read_text()[-3000:]

    def kill_service(self, name):
        signal_all(family(psutil.Process(self.processes[name].pid)), psutil.Process.kill)
        self.processes[name].wait()

    def start_run(self, arguments, attempts):
        """Start the script that users start. It brings up Ray's head too, now and whenever that is gone."""
        config, stand_in = self.folder / "cluster.json", self.folder / "bin/ray"
        config.write_text(json.dumps(self._autoscaling()))
        head = [
            *("ray", "start", "--head", "--num-cpus=0", f"--node-ip-address={HOST}", f"--port={self.ports['ray']}"),
            *(
                f"--dashboard-host={HOST}",
                f"--dashboard-port={self.ports['dashboard']}",
                f"--temp-dir={self.folder}/ray",
            ),
            *(f"--ray-client-server-port={self.ports['client']}", "--dashboard-agent-listen-port=0"),
            *("--min-worker-port=0", "--max-worker-port=0", f"--object-store-memory={_STORE_BYTES}"),
            *(f"--autoscaling-config={config}", f"--system-config={json.dumps(LIGHT)}"),
        ]
        stand_in.parent.mkdir()
        stand_in.write_text(
            f"#!/bin/bash\nexport PATH={shlex.quote(self.environment['PATH'])}\ncd {shlex.quote(str(ROOT))}\n"
            '[[ $1 == exec ]] && exec bash -c "$3"\n'
            f"touch {self._clear}\nwhile [[ -e {self._clear} ]]; do sleep 1; done\nexec {shlex.join(head)}\n"
        )
        stand_in.chmod(0o755)
        path = f"{stand_in.parent}{os.pathsep}{self.environment['PATH']}"
        settings = {"PATH": path, "SOMTAB_ATTEMPTS": str(attempts), "SOMTAB_RETRY_SECONDS": "1"}
        self._launch("run", [ROOT / "cluster/vm/run.sh", config, *arguments], settings)

    def descendants(self):
        """Every live process that this site started, or that those did."""
        found = []
        for child in set(psutil.Process().children()) - self._others:
            with contextlib.suppress(psutil.NoSuchProcess, ChildProcessError):
                found += family(child)
                if child.status() == psutil.STATUS_ZOMBIE and child.pid not in {p.pid for p in self.processes.values()}:
                    os.waitpid(child.pid, os.WNOHANG)
        return alive(found)

    def own(self, pid):
        """The process of an id that the run reported, which must be one of this site's."""
        return next(process for process in self.descendants() if process.pid == pid)

    def ray_processes(self):
        """All that would go with the head's machine, and the nodes that cannot outlive it."""
        services = {p for name in self._commands for p in family(psutil.Process(self.processes[name].pid))}
        return [p for p in self.descendants() if p not in services and p.pid != self.processes["run"].pid]

    def wait(self, condition, what):
        deadline = time.monotonic() + WAIT_SECONDS
        while not (value := condition()):
            assert time.monotonic() < deadline, f"gave up waiting for {what}. The logs are in {self.folder}"
            time.sleep(1)
            self.descendants()
            if self._clear.exists():
                self._kill(lambda: set(self.ray_processes()) - set(family(psutil.Process(self.processes["run"].pid))))
                self._clear.unlink()
        return value

    def stop(self):
        self._kill(self.descendants)
        self.relay.shutdown()
        self.relay.server_close()
        ctypes.CDLL(None).prctl(_ADOPT_ORPHANS, 0, 0, 0, 0)

    def _kill(self, find):
        """Frozen first, so that none of them starts another process while the rest are killed."""
        while processes := find():
            for action in (psutil.Process.suspend, psutil.Process.kill):
                signal_all(processes, action)
            time.sleep(0.2)

    def _launch(self, name, command, settings=None, user=None):
        with self.log(name).open("ab") as log:
            self.processes[name] = subprocess.Popen(
                [str(word) for word in command],
                cwd=self.folder,
                env=self.environment | (settings or {}),
                user=user,
                stdin=subprocess.DEVNULL,
                stdout=log,
                stderr=log,
                start_new_session=True,
            )

    def _autoscaling(self):
        def nodes(cpus, least, most, **more):
            resources = {"CPU": cpus, "object_store_memory": _STORE_BYTES}
            return {"resources": resources, "node_config": {}, "min_workers": least, "max_workers": most, **more}

        provider = {"type": "external", "module": _FAKE_PROVIDER, "gcs_address": self.environment["RAY_ADDRESS"]}
        stages = ("initialization", "setup", "head_setup", "worker_setup", "head_start_ray", "worker_start_ray")
        switches = ("use_node_id_as_ip", "disable_node_updaters", "disable_launch_config_check", "launch_multiple")
        return {
            "cluster_name": "soak",
            "max_workers": 3,
            "idle_timeout_minutes": 1,
            "provider": provider | dict.fromkeys(switches, True) | {"head_node_id": _HEAD_ID},
            "auth": {},
            "file_mounts": {},
            "cluster_synced_files": [],
            **{f"{stage}_commands": [] for stage in stages},
            "head_node_type": "ray.head.default",
            "available_node_types": {
                "ray.head.default": nodes(0, 0, 0),
                "train": nodes(2, 1, 1, labels={"somtab/role": "train"}),
                "prior": nodes(1, 0, 2),
            },
        }

    def _s3_works(self):
        session = boto3.session.Session("local", "local", region_name="us-east-1")
        s3 = session.client("s3", endpoint_url=self.url("s3.port"))
        with contextlib.suppress(BotoCoreError, ClientError):
            if not s3.list_buckets().get("Buckets"):
                s3.create_bucket(Bucket=BUCKET)
            return s3.put_object(Bucket=BUCKET, Key="ready", Body=b"yes")
        return False

    def _postgres_works(self):
        address = f"postgresql://mlflow@{HOST}:{self.ports['postgres']}/postgres"
        return not subprocess.run([program("pg_isready"), "-q", "-d", address]).returncode

    def _mlflow_works(self):
        return answers(f"{self.url('mlflow')}/health")
