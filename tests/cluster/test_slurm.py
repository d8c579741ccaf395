"""What a job makes of Slurm's answers, with an `scontrol` that repeats a real one's. tests/soak/ has a real Slurm."""

import os
import re
import signal
import stat
from pathlib import Path
from types import SimpleNamespace

import pytest

from somtab.cli.main import main
from somtab.cli.slurm import ON_RAY
from somtab.distributed.slurm import chain, node, scheduler
from somtab.distributed.slurm.invitation import inviting, read_invitation
from somtab.distributed.slurm.scheduler import Allotment
from somtab.distributed.slurm.watch import JobWatch
from somtab.errors import SomtabError
from somtab.run.status import Status, write_status
from somtab.storage.folder import open_folder

ROOT = Path(__file__).parents[2]
JOB = {"JobId": 7, "JobState": "RUNNING", "Reason": "None", "Restarts": 0, "RunTime": "00:00:04"}
JOB |= {"TimeLimit": "04:00:00", "StartTime": "2026-01-02T10:00:00", "PreemptTime": "None"}
SCONTROL = """#!/bin/sh
case "$*" in
  "show hostnames "*) echo "$3" | tr , '\\n' ;;
  *"show job 7") cat job ;;
  *"show job "*) echo "slurm_load_jobs error: Invalid job id specified" >&2; exit 1 ;;
  "requeue 7") touch requeued ;;
esac
"""


@pytest.fixture
def slurm(tmp_path, monkeypatch):
    """Be in job 7. Yields a function that changes what Slurm says of it."""

    def say(**fields):
        (tmp_path / "job").write_text(" ".join(f"{name}={value}" for name, value in (JOB | fields).items()))

    (tmp_path / "scontrol").write_text(SCONTROL)
    (tmp_path / "scontrol").chmod(0o755)
    monkeypatch.chdir(tmp_path)
    for name in [name for name in os.environ if name.startswith("SLURM")]:
        monkeypatch.delenv(name)
    monkeypatch.setenv("PATH", f"{tmp_path}:{os.environ['PATH']}")
    monkeypatch.setenv("SLURM_JOB_ID", "7")
    monkeypatch.setenv("SLURMD_NODENAME", "b")
    say()
    handlers = {number: signal.getsignal(number) for number in (signal.SIGTERM, signal.SIGINT, signal.SIGUSR1)}
    yield say
    for number, handler in handlers.items():
        signal.signal(number, handler)


def test_each_node_gets_its_own_cpus_and_memory_and_this_one_comes_first(slurm, monkeypatch):
    for name, value in {"JOB_NODELIST": "a,b,c", "JOB_CPUS_PER_NODE": "4(x2),8", "MEM_PER_CPU": "100"}.items():
        monkeypatch.setenv(f"SLURM_{name}", value)
    expected = [Allotment("b", 4, 400, None), Allotment("a", 4, 400, None), Allotment("c", 8, 800, None)]
    assert scheduler.allotments() == expected
    monkeypatch.setenv("SLURM_HET_SIZE", "2")
    for group, (name, cpus, megabytes) in enumerate([("b", "32", "5000"), ("d", "2", "0")]):
        for key, value in {"JOB_NODELIST": name, "JOB_CPUS_PER_NODE": cpus, "MEM_PER_NODE": megabytes}.items():
            monkeypatch.setenv(f"SLURM_{key}_HET_GROUP_{group}", value)
    assert scheduler.allotments() == [Allotment("b", 32, 5000, 0), Allotment("d", 2, None, 1)]


def test_a_node_declares_only_what_slurm_gave_it(slurm, monkeypatch):
    monkeypatch.setenv("CUDA_VISIBLE_DEVICES", "0,1")  # left over from the login shell
    found = node.parameters("b", None, 3, 1000, None)
    assert (found["num_cpus"], found["num_gpus"], found["memory"] + found["object_store_memory"]) == (3, 0, 1000 << 20)


@pytest.mark.parametrize(
    ("fields", "reason"),
    [
        ({"RunTime": "03:54:00"}, None),
        ({"RunTime": "03:55:01"}, "the time limit is near"),
        ({"TimeLimit": "2-00:00:00", "RunTime": "23:59:00"}, None),
        ({"TimeLimit": "UNLIMITED"}, None),
        ({"TimeLimit": "00:04:00", "RunTime": "00:02:50"}, None),
        ({"TimeLimit": "00:04:00", "RunTime": "00:03:01"}, "the time limit is near"),
        ({"PreemptTime": "2026-01-02T10:00:03"}, "the job is being preempted"),
        ({"PreemptTime": "2026-01-01T23:00:00"}, None),
    ],
)
def test_when_a_job_stops(slurm, fields, reason):
    slurm(**fields)
    assert JobWatch().reason() == reason


@pytest.mark.parametrize("shown", ["RUNNING", "SIGNALING", "RESIZING"])
def test_a_job_that_is_being_signalled_or_resized_still_runs(slurm, shown):
    slurm(JobState=shown)
    found = scheduler.job_state("7")
    assert found.state == "RUNNING" and found.in_the_queue


@pytest.fixture
def job(slurm, monkeypatch):
    """Run a job whose command ends as it is told, without Ray. Gives its exit status, and whether it was requeued."""
    monkeypatch.setattr(chain, "SlurmNodes", lambda *_: SimpleNamespace(start=len, close=dict, settings={}))
    monkeypatch.setattr(scheduler, "allotments", list)

    def run(command, status, reason, state=None, step=5, **fields):
        def follow(*_):
            slurm(**fields)
            if state:
                write_status(open_folder("runs/smoke"), Status("smoke", 40, state, checkpoint_step=step))
            return status, reason

        monkeypatch.setattr(chain, "_follow", follow)
        return chain.run_in_job([command, "smoke"]), Path("requeued").exists()

    return run


LIMIT, SIGNAL = "the time limit is near", "the job got a signal"


@pytest.mark.parametrize(
    ("ending", "fields", "expected"),
    [
        (("pretrain", 0, LIMIT, "stopped"), {}, (0, True)),
        (("pretrain", 75, LIMIT, "stopped"), {}, (0, True)),
        (("pretrain", -9, LIMIT, "running"), {}, (0, True)),
        (("pretrain", 0, LIMIT, "finished"), {}, (0, False)),
        (("pretrain", 1, LIMIT, "failed"), {}, (1, False)),
        (("pretrain", 1, LIMIT), {}, (1, False)),
        (("pretrain", 1, None, "failed"), {}, (1, False)),
        (("pretrain", -9, None, "running"), {}, (137, False)),
        (("pretrain", 0, None, "stopped"), {}, (0, False)),
        (("pretrain", 0, SIGNAL, "stopped"), {"JobState": "COMPLETING"}, (0, False)),
        (("pretrain", 0, SIGNAL, "stopped"), {"JobState": "COMPLETING", "Restarts": 1}, (0, False)),
        (("pretrain", 0, SIGNAL, "stopped"), {"JobState": "COMPLETING", "Reason": "TimeLimit"}, (0, True)),
        (("sweep", 0, LIMIT), {}, (0, True)),
        (("generate", -15, LIMIT), {}, (0, True)),
        (("sweep", 1, LIMIT), {}, (1, False)),
    ],
)
def test_only_a_command_that_was_cut_short_is_queued_again(job, ending, fields, expected):
    assert job(*ending, **fields) == expected


def test_a_chain_that_gets_nowhere_ends(job, slurm):
    write_status(open_folder("runs/smoke"), Status("smoke", 40, "stopped", checkpoint_step=5))
    with pytest.raises(SomtabError, match=r"saved no step.*Raise --time"):
        job("pretrain", 0, LIMIT, "stopped")
    slurm(Restarts=999)
    with pytest.raises(SomtabError, match="has run 1,000 times"):
        job("sweep", 0, LIMIT, Restarts=999)
    assert not Path("requeued").exists()


def test_the_token_is_offered_to_its_owner_alone_and_only_while_the_job_runs(slurm):
    with inviting("7", {"RAY_AUTH_TOKEN": "made-up"}):
        assert read_invitation("7") == {"RAY_AUTH_TOKEN": "made-up"}
        assert stat.S_IMODE(Path(".slurm-7.json").stat().st_mode) == 0o600
    assert read_invitation("7") is None


@pytest.mark.parametrize(
    ("arguments", "variables", "message"),
    [
        ("run pretrain smoke", {"SLURM_JOB_ID": ""}, "runs inside a Slurm job"),
        ("run pretrain smoke", {"SLURM_STEP_NUM_TASKS": "2"}, "without srun"),
        ("run pretrain smoke", {"SOMTAB_SLURM_MARGIN": "5m"}, "number of seconds"),
        ("run pretrain smoke sede=1", {}, "Did you mean 'seed'"),
        ("run paper --out x", {}, "'paper' is no command"),
        ("join 8", {}, "job 8 is not in the queue"),
    ],
)
def test_a_mistake_is_one_line_before_ray_starts(slurm, monkeypatch, capsys, arguments, variables, message):
    for name, value in variables.items():
        monkeypatch.setenv(name, value)
    with pytest.raises(SystemExit, match=r"^1$"):
        main(["slurm", *arguments.split()])
    (line,) = capsys.readouterr().err.splitlines()
    assert message in line


def test_every_ray_job_can_be_a_slurm_job_and_the_script_fits_the_paper():
    from somtab.config.load import load_recipe

    assert {path.stem for path in ROOT.glob("ray_jobs/*.py")} <= set(ON_RAY)
    options = dict(re.findall(r"#SBATCH --([\w-]+)=(\S+)", (ROOT / "cluster/slurm/pretrain.sbatch").read_text()))
    workers = load_recipe("paper").workers
    assert options["gres"] == f"gpu:{workers.train}" and int(options["cpus-per-task"]) > workers.train * workers.threads
