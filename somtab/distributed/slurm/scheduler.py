"""What Slurm has given a job, and what it says of one."""

import os
import re
import subprocess
import time
from dataclasses import dataclass

from somtab.errors import InputError, SomtabError

_PAUSES = (0, 3, 10)
_ANSWER_SECONDS = 60
_IN_THE_QUEUE = ("PENDING", "CONFIGURING", "RUNNING", "SUSPENDED", "COMPLETING", "REQUEUED", "REQUEUE_HOLD")
_WHILE_RUNNING = ("SIGNALING", "RESIZING")
"""Slurm shows these for a moment in place of RUNNING."""


@dataclass(frozen=True)
class Allotment:
    """The job's part of one node."""

    node: str
    cpus: int
    megabytes: int | None
    """None where Slurm sets no limit."""
    group: int | None
    """The component of a heterogeneous job."""


@dataclass(frozen=True)
class JobState:
    """A job at one moment."""

    state: str
    restarts: int
    limit: float
    seconds_left: float
    timed_out: bool
    preempted: bool

    @property
    def in_the_queue(self) -> bool:
        """Whether it runs, or may yet."""
        return self.state in _IN_THE_QUEUE


def this_job() -> str:
    """The id of the batch job that this process belongs to."""
    if not os.environ.get("SLURM_JOB_ID") or not os.environ.get("SLURMD_NODENAME"):
        raise InputError("this runs inside a Slurm job. Try: sbatch cluster/slurm/pretrain.sbatch paper run.name=big")
    if int(os.environ.get("SLURM_STEP_NUM_TASKS", 1)) > 1:
        raise InputError("`somtab slurm` starts its own tasks on the job's nodes. Call it once, without srun.")
    return os.environ["SLURM_JOB_ID"]


def allotments() -> list[Allotment]:
    """The job's nodes, beginning with this one."""
    size, found = int(os.environ.get("SLURM_HET_SIZE", 0)), []
    for group in range(size) or [None]:
        suffix = "" if group is None else f"_HET_GROUP_{group}"
        names = _ask("scontrol", "show", "hostnames", os.environ[f"SLURM_JOB_NODELIST{suffix}"]).split()
        counts = []
        for cpus, times in re.findall(r"(\d+)(?:\(x(\d+)\))?", os.environ[f"SLURM_JOB_CPUS_PER_NODE{suffix}"]):
            counts += [int(cpus)] * int(times or 1)
        a_node, a_cpu = (int(os.environ.get(f"SLURM_MEM_PER_{unit}{suffix}", 0)) for unit in ("NODE", "CPU"))
        for name, cpus in zip(names, counts, strict=True):
            found.append(Allotment(name, cpus, a_node or a_cpu * cpus or None, group))
    return sorted(found, key=lambda allotment: allotment.node != os.environ["SLURMD_NODENAME"])


def node_address(node: str) -> str:
    """The name or the address by which Slurm itself reaches a node."""
    return _fields(_ask("scontrol", "--oneliner", "show", "node", node))["NodeAddr"]


def job_state(job: str) -> JobState | None:
    """None for a job that Slurm does not know, or has forgotten."""
    try:
        fields = _fields(_ask("scontrol", "--oneliner", "show", "job", job))
    except _UnknownJobError:
        return None
    limit, preempted_at = _seconds(fields["TimeLimit"]), fields.get("PreemptTime", "None")
    return JobState(
        state="RUNNING" if fields["JobState"] in _WHILE_RUNNING else fields["JobState"],
        restarts=int(fields["Restarts"]),
        limit=limit,
        seconds_left=limit - _seconds(fields["RunTime"]),
        timed_out=fields["Reason"] == "TimeLimit",
        preempted=preempted_at[0].isdigit() and preempted_at >= fields["StartTime"],
    )


def requeue(job: str) -> None:
    """Put a job back in the queue. Slurm then ends its processes, this one among them."""
    _ask("scontrol", "requeue", job)


class _UnknownJobError(SomtabError):
    pass


def _ask(*command: str) -> str:
    """A busy controller drops a request now and then, so each is made up to three times."""
    env = os.environ | {"SLURM_TIME_FORMAT": "standard"}
    for pause in _PAUSES:
        time.sleep(pause)
        try:
            done = subprocess.run(command, env=env, capture_output=True, text=True, timeout=_ANSWER_SECONDS)
        except FileNotFoundError as error:
            raise InputError(f"{command[0]} is not on this node's PATH. Load Slurm's module in the job.") from error
        except subprocess.TimeoutExpired:
            cause = f"no answer in {_ANSWER_SECONDS} s"
            continue
        if done.returncode == 0:
            return done.stdout
        cause = (done.stderr.strip() or done.stdout.strip() or f"exit status {done.returncode}").splitlines()[-1]
        if "Invalid job id" in cause:
            raise _UnknownJobError(f"Slurm knows no job {command[-1]}.")
    raise SomtabError(f"`{' '.join(command)}` failed: {cause}.")


def _fields(text: str) -> dict[str, str]:
    """The first value of each name, which in a heterogeneous job is that of its leader."""
    return dict(reversed(re.findall(r"(?<!\S)(\w+)=(\S+)", text)))


def _seconds(text: str) -> float:
    match = re.fullmatch(r"(?:(\d+)-)?(\d+):(\d+):(\d+)", text)
    if match is None:
        return 0.0 if text == "INVALID" else float("inf")  # The first is what a skewed clock makes of a run time.
    days, hours, minutes, seconds = (int(part or 0) for part in match.groups())
    return float(((days * 24 + hours) * 60 + minutes) * 60 + seconds)
