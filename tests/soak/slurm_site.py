"""A private Slurm on this machine, with two nodes that claim four CPUs, 8 GB and two GPUs each."""

import contextlib
import getpass
import os
import re
import socket
import subprocess
import sys
import time
from pathlib import Path

import psutil

from cluster.local import HOST, ROOT, free_ports
from tests.distributed.shared import wait_for
from tests.soak.site import WAIT_SECONDS
from tests.soak.tools import program


class SlurmSite:
    """Jobs are submitted from `work`, and keep their temporary files in `folder`."""

    def __init__(self, folder):
        self.folder, self.work, self._daemons = folder, folder / "work", []
        self.environment = {name: value for name, value in os.environ.items() if not name.startswith("RAY_")} | {
            "SLURM_CONF": str(folder / "slurm.conf"),
            "PATH": f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}",
            "PYTHONPATH": str(ROOT),
            "TMPDIR": str(folder),
            "SOAK_PACED": str(folder / "paced"),
        }
        addresses = [
            one.address for card in psutil.net_if_addrs().values() for one in card if one.family == socket.AF_INET
        ]
        # Slurm's look-ups fail in a network namespace whose only address is 127.0.0.1.
        self._needs_alias = addresses == [HOST]

    def start(self):
        folder = self.folder
        folder.chmod(0o755)
        for name in ("work", "state", "n1", "n2"):
            (folder / name).mkdir()
        if self._needs_alias:
            self.call("ip", "address", "add", "127.0.0.2/8", "dev", "lo")
        self._configure()
        self.call(program("mungekey"), "--create", f"--keyfile={folder}/munge.key")
        files = [f"--{kind}-file={folder}/munge.{kind}" for kind in ("key", "pid", "seed")]
        self._spawn("munged", "--foreground", "--force", f"--socket={folder}/munge", *files)
        wait_for((folder / "munge").exists, "munge")
        self._spawn("slurmctld", "-D")
        for node in ("n1", "n2"):
            self._spawn("slurmd", "-D", "-N", node)
        self.wait(lambda: self.call("sinfo", "-h", "-p", "usual", "-t", "idle", "-o", "%D") == "2", "both nodes")

    def stop(self):
        try:
            if len(self._daemons) > 1:
                self.clear()
        finally:
            for daemon in reversed(self._daemons):
                daemon.terminate()
                daemon.wait()
            if self._needs_alias:
                self.call("ip", "address", "del", "127.0.0.2/8", "dev", "lo")

    def clear(self):
        """Cancel every job of this Slurm."""
        if jobs := self.call("squeue", "-h", "-o", "%A").split():
            self.call("scancel", *jobs)
        self.wait(lambda: not self.call("squeue", "-h"), "the queue to empty")

    def call(self, *command):
        words = list(map(str, command))
        done = subprocess.run(words, cwd=self.work, env=self.environment, capture_output=True, text=True)
        assert done.returncode == 0, done.stdout + done.stderr
        return done.stdout.strip()

    def submit(self, options, script, *arguments):
        return self.call("sbatch", "--parsable", *options.split(), ROOT / "cluster/slurm" / script, *arguments)

    def field(self, job, name):
        return re.search(rf"\b{name}=(\S+)", self.call("scontrol", "show", "job", job))[1]

    def log(self, job):
        path = self.work / f"slurm-{job}.out"
        return path.read_text() if path.exists() else ""

    def wait(self, condition, what):
        return wait_for(condition, f"{what}. The logs are in {self.folder}", WAIT_SECONDS, pause=1)

    def outcome(self, job):
        """Wait until a job has left its nodes, and return its state."""

        def look():
            state = self.field(job, "JobState")
            waits = state == "PENDING" and self.field(job, "Restarts") == "0"
            return state not in ("RUNNING", "SIGNALING", "COMPLETING") and not waits and state

        return self.wait(look, f"job {job} to end")

    def hurry(self):
        """Lift the two minutes that a requeued job waits. Slurm refuses a start in the second of the requeue."""
        time.sleep(3)
        for job in self.call("squeue", "-h", "-p", "usual", "-t", "pending", "-o", "%A").split():
            self.call("scontrol", "update", f"JobId={job}", "StartTime=now", "TimeLimit=4:00:00")

    def processes(self):
        """All that jobs have started. They share a working folder."""
        found = []
        for process in psutil.process_iter():
            with contextlib.suppress(psutil.Error):
                if process.cwd() == str(self.work) and process.name() != "slurmstepd":
                    found.append(process)
        return found

    def _spawn(self, name, *arguments):
        with (self.folder / "daemons.log").open("ab") as log:
            command = [program(name), *arguments]
            self._daemons.append(subprocess.Popen(command, cwd="/", env=self.environment, stdout=log, stderr=log))

    def _configure(self):
        folder, host, user = self.folder, socket.gethostname().partition(".")[0], getpass.getuser()
        controller, *ports = free_ports(0, 0, 0)
        lines = [
            *("ClusterName=soak", f"SlurmctldHost={host}({HOST})", f"SlurmctldPort={controller}"),
            *(f"SlurmUser={user}", f"SlurmdUser={user}", f"AuthInfo=socket={folder}/munge"),
            *(f"StateSaveLocation={folder}/state", f"SlurmdSpoolDir={folder}/%n"),
            *(f"SlurmctldPidFile={folder}/slurmctld.pid", f"SlurmdPidFile={folder}/%n.pid"),
            # This tracker signals every process of a job, where that of cgroups signals only the first.
            *("ProctrackType=proctrack/linuxproc", "TaskPlugin=task/none", "SlurmdParameters=config_overrides"),
            *("SelectType=select/cons_tres", "SelectTypeParameters=CR_CPU_Memory", "GresTypes=gpu"),
            *("PreemptType=preempt/partition_prio", "PreemptMode=REQUEUE", "SchedulerParameters=bf_interval=2"),
            *("KillWait=120", "MinJobAge=0"),  # The machine may be busy.
            "PartitionName=usual Nodes=ALL Default=YES PriorityTier=1 GraceTime=600",
            "PartitionName=urgent Nodes=ALL PriorityTier=2",
        ]
        for node, port in zip(("n1", "n2"), ports, strict=True):
            size = "CPUs=4 RealMemory=8000 Gres=gpu:2"
            lines.append(f"NodeName={node} NodeHostname={host} NodeAddr={HOST} Port={port} {size}")
        (folder / "slurm.conf").write_text("\n".join(lines) + "\n")
        (folder / "gres.conf").write_text("Name=gpu File=/dev/null\nName=gpu File=/dev/zero\n")
