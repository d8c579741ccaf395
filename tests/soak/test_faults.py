"""One run meets many random faults on real services, and only `cluster/vm/run.sh` starts it again.

SOAK_FAULTS is their number, SOAK_SEED repeats their order, and SOAK_KINDS is a pattern that chooses among the kinds.
"""

import contextlib
import os
import re
import secrets
import shutil
import statistics
import tempfile
import time
from collections import defaultdict
from pathlib import Path
from random import Random

import psutil
import pytest

from somtab.config.load import load_recipe
from somtab.errors import SomtabError
from somtab.inference.sources import resolve_model
from somtab.prior.sources import pin_sources
from somtab.run.status import read_status
from somtab.storage.folder import open_folder
from tests.distributed.runs import Unbroken, history, logged_runs, newest_checkpoint
from tests.soak.faults import FAULTS, Blow, draw_kinds
from tests.soak.paced_prior import SECONDS_A_TASK
from tests.soak.site import SoakSite, command_of, signal_all

pytestmark = [pytest.mark.cluster, pytest.mark.soak]

STEPS_A_FAULT = 60
STEPS_TO_RECOVER = 12
"""More than the queue holds, and than lie between two checkpoints."""
SETTINGS = (
    *("run.name=soak", "run.checkpoint_every=10", "run.eval_every=0", "prior.custom.paced.share=1"),
    *("prior.custom.paced.function=tests.soak.paced_prior:tasks", "training.batch_size=2", "training.micro_batch=1"),
    *("workers.train=2", "workers.prior=2", "workers.device=cpu", "workers.queue_steps=4"),
    *("workers.task_timeout=30s", "workers.stall_timeout=30s"),
)
STEP_SECONDS = SECONDS_A_TASK
"""Two actors make a step's two tasks."""


@pytest.fixture
def site(request, monkeypatch):
    # In /tmp whatever TMPDIR says: the paths of Ray's sockets must stay under about 100 bytes.
    site, failures = SoakSite(Path(tempfile.mkdtemp(prefix="soak-", dir="/tmp"))), request.session.testsfailed
    for name, value in site.direct.items():
        monkeypatch.setenv(name, value)
    monkeypatch.setenv("SOMTAB_CACHE", site.environment["SOMTAB_CACHE"])
    try:
        site.start_services()
        yield site
    finally:
        site.stop()
    if request.session.testsfailed == failures:
        shutil.rmtree(site.folder)


def sound_status(site, folder, what, step=0, since=0.0, without=()):
    """Wait until the run has all its parts and services, and has reached `step` later than the time `since`."""

    def look():
        assert site.processes["run"].poll() is None, f"the run ended before {what}:\n{tail(site)}"
        with contextlib.suppress(FileNotFoundError, SomtabError):
            status = read_status(folder)
            pids = {
                status.driver_pid,
                status.queue_pid,
                *(p["pid"] for p in status.prior_actors + status.train_workers),
            }
            whole = len(status.prior_actors) == len(status.train_workers) == 2 and not status.prior_stand_ins
            served = status.tracking_outage is None and status.storage_outage is None
            moving = status.state == "running" and status.step >= step and status.stepped_at > since
            ours = pids <= {process.pid for process in site.descendants()} - {process.pid for process in without}
            return whole and served and moving and ours and status
        return None

    return site.wait(look, what)


def tail(site):
    return site.log("run").read_text(errors="replace")[-6000:]


def meet(site, folder, kind, before, random):
    """Strike, and return the status once the run has recovered, with the seconds that it lost."""
    blow = Blow(site, before, random)
    FAULTS[kind](blow)
    what = f"it recovered from '{kind}'"
    moving = sound_status(site, folder, what, before.step + 1, time.time() + 2, blow.victims)
    signal_all(blow.victims, psutil.Process.resume)
    after = sound_status(site, folder, what, moving.step + STEPS_TO_RECOVER, without=blow.victims)
    return after, after.stepped_at - before.stepped_at - (after.step - before.step) * STEP_SECONDS


def leftovers(site):
    """The run's own processes. Ray keeps idle workers, each node's agents, and helpers that serve the whole cluster."""
    kept = "IDLE|DashboardAgent|RuntimeEnvAgent|_StatsActor|TrainStateActor"
    commands = map(command_of, site.descendants())
    return [line.strip() for line in commands if re.search(rf"^ray::(?!{kept})|pretrain\.py", line)]


def test_a_run_ends_on_the_bits_of_an_unbroken_one(site):
    seed = int(os.environ.get("SOAK_SEED") or secrets.randbelow(10**6))
    count = int(os.environ.get("SOAK_FAULTS") or 100)
    chosen = [kind for kind in FAULTS if re.search(os.environ.get("SOAK_KINDS", ""), kind)]
    assert chosen, f"SOAK_KINDS matches none of {list(FAULTS)}"
    print(f"\nSOAK_SEED={seed} SOAK_FAULTS={count}. The logs are in {site.folder}.", flush=True)
    random, total = Random(seed), STEPS_A_FAULT * (count + 1)
    overrides = [*SETTINGS, f"run.steps={total}"]
    folder = open_folder("s3://somtab/runs/soak", patience=0)

    site.paced.touch()
    site.start_run(["smoke", *overrides], attempts=3 * count + 5)
    status, lost = sound_status(site, folder, "its first steps", STEPS_TO_RECOVER), defaultdict(list)
    for number, kind in enumerate(draw_kinds(random, count, chosen), start=1):
        print(f"{time.strftime('%T')} fault {number} at step {status.step}: {kind}", end="", flush=True)
        status, seconds = meet(site, folder, kind, status, random)
        lost[kind].append(seconds)
        print(f", {seconds:.0f} s lost", flush=True)
    print("\n| Fault | Times | Median seconds lost | Most |\n| --- | --- | --- | --- |")
    for kind in filter(lost.get, FAULTS):
        print(f"| {kind} | {len(lost[kind])} | {statistics.median(lost[kind]):.0f} | {max(lost[kind]):.0f} |")
    site.paced.unlink()

    recipe = pin_sources(load_recipe("smoke", overrides))
    unbroken = Unbroken(recipe)
    losses = unbroken.losses(total)
    site.wait(lambda: site.processes["run"].poll() is not None, "the run to finish")
    assert site.processes["run"].returncode == 0, tail(site)
    assert newest_checkpoint(folder.uri, recipe) == (total, unbroken.state(total))
    client, (run,) = logged_runs(site.url("mlflow"))
    assert run.info.status == "FINISHED"
    assert history(client, run.info.run_id, "loss") == losses
    assert "system/cpu_utilization_percentage" in run.data.metrics
    assert [int(version.version) for version in client.search_model_versions()] == [1]
    registered = resolve_model("models:/somtab/1", site.url("mlflow")) / "model.safetensors"
    assert registered.read_bytes() == folder.read("model/model.safetensors")

    # The autoscaler takes the prior nodes back, and leaves the head and the train node that it must keep.
    site.wait(lambda: sum("raylet/raylet" in command_of(p) for p in site.descendants()) == 2, "idle nodes to leave")
    assert leftovers(site) == []
