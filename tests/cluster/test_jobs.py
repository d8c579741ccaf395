"""`ray job submit` against the local multi-node cluster. The last two tests take it apart, so they stay last."""

import contextlib
import ipaddress
import re
import urllib.error
import urllib.request
from pathlib import Path

import psutil
import pytest

from tests.cluster.conftest import SECONDS
from tests.distributed.shared import wait_for

pytestmark = [pytest.mark.cluster, pytest.mark.soak]

PRETRAIN = "python ray_jobs/pretrain.py"
UNTRACKED = "run.evaluate=false tracking.register_model=false"
USE_THE_MODEL = """
from pathlib import Path
from sklearn.datasets import load_iris
from somtab import SOMTabClassifier
from somtab.inference.sources import resolve_model
from somtab.storage.manifest import sha256
X, y = load_iris(return_X_y=True)
print(SOMTabClassifier(model="models:/somtab/1", n_estimators=1).fit(X, y).predict_proba(X).sum().round())
print(sha256(Path(resolve_model("models:/somtab/1"), "model.safetensors").read_bytes()))
"""


def test_jobs_are_pointed_at_this_cluster_whatever_else_runs_on_the_machine(site):
    from ray._private.utils import read_ray_address

    state = Path(site.environment["RAY_AUTH_TOKEN_PATH"]).parent
    assert read_ray_address(str(state)) == site.environment["RAY_ADDRESS"]


@pytest.fixture(scope="module")
def bare_log(site):
    """The log of the bare command. Its run, `trial`, is the unbroken one."""
    site.install(True)
    return site.finish("bare", f"-- {PRETRAIN}")


def test_the_bare_command_fills_s3_and_registers_a_model_that_loads_elsewhere(site, bare_log):
    from somtab.storage.manifest import sha256

    assert "s3://somtab/runs/trial/model" in bare_log
    assert "models:/somtab/1" in bare_log
    keys = [item["Key"] for item in site.s3().list_objects_v2(Bucket="somtab")["Contents"]]
    assert "runs/trial/checkpoints/step-0000120/manifest.json" in keys
    assert any(re.fullmatch(r"mlflow/.*/model\.safetensors", key) for key in keys)
    assert site.python("-c", USE_THE_MODEL).split() == ["150.0", sha256(site.weights("trial"))]


def test_the_jobs_log_is_plain_lines(bare_log):
    ours = bare_log[bare_log.index("Running entrypoint") : bare_log.index("MLflow: ")]
    assert re.search(r"120/120 +loss", ours)
    assert not re.search(r"[\r\x1b]|Traceback", ours)


def test_a_job_that_cannot_run_fails(site):
    site.install(True)
    assert "needs 4 GPUs" in site.finish("refused", f"-- {PRETRAIN} paper", status=1)


def test_a_working_dir_brings_somtab_and_a_corpus_gives_the_live_weights(site, bare_log):
    site.install(False)
    assert "No module named 'somtab" in site.finish("absent", f"-- {PRETRAIN}", status=1)
    corpus = "s3://somtab/corpus"
    site.finish(
        "generate", f"--working-dir . -- python ray_jobs/generate.py workers.prior=2 --tasks 480 --out {corpus}"
    )
    site.finish("read", f"--working-dir . -- {PRETRAIN} run.name=read run.corpus={corpus} {UNTRACKED}")
    assert site.weights("read") == site.weights("trial")


def test_a_working_dir_brings_a_network_of_ones_own(site):
    site.install(False)
    own = "run.name=own run.steps=8 model.network=examples.transformer:Transformer training.optimizer=adamw"
    assert "parameters go to AdamW" in site.finish("own", f"--working-dir . -- {PRETRAIN} {own} {UNTRACKED}")
    document = site.s3().get_object(Bucket="somtab", Key="runs/own/model/config.json")["Body"].read()
    assert b"examples/transformer.py" in document


def test_ray_job_stop_leaves_a_checkpoint_of_the_step_reached(site):
    site.install(True)
    endless = "run.name=stopped run.steps=100000 run.checkpoint_every=100000"
    job = site.submit("stopped", f"--submission-id stopped -- {PRETRAIN} {endless} {UNTRACKED}")
    wait_for(lambda: job.poll() is not None or site.status("stopped").get("step"), "the first step", SECONDS)
    site.python("-m", "ray.scripts.scripts", "job", "stop", "stopped")
    job.wait(SECONDS)
    step = site.status("stopped")["step"]
    assert f"Stopped at step {step:,} of 100,000" in site.log("stopped")
    assert site.s3().get_object(Bucket="somtab", Key=f"runs/stopped/checkpoints/step-{step:07}/manifest.json")


def test_everything_listens_on_loopback_and_the_dashboard_wants_its_token(site):
    addresses = set()
    for process in psutil.Process(site.process.pid).children(recursive=True):
        with contextlib.suppress(psutil.NoSuchProcess):
            addresses |= {found.laddr.ip for found in process.net_connections() if found.status == "LISTEN"}
    assert addresses
    assert all(ipaddress.ip_address(address.removeprefix("::ffff:")).is_loopback for address in addresses)
    opener = urllib.request.build_opener(urllib.request.ProxyHandler({}))
    with pytest.raises(urllib.error.HTTPError, match="401"):
        opener.open(f"{site.environment['RAY_API_SERVER_ADDRESS']}/api/jobs/")


def test_workers_keep_to_their_nodes_and_losing_a_prior_node_changes_no_weight(site, bare_log):
    site.install(True)
    # The prior nodes have room for two. The third actor must wait, though the trainer's node has CPUs free.
    job = site.submit("loss", f"-- {PRETRAIN} run.name=loss workers.prior=3 workers.queue_steps=2 {UNTRACKED}")

    def status_once(condition, what):
        def look():
            assert job.poll() is None, site.log("loss")
            return (status := site.status("loss")) and condition(status) and status

        return wait_for(look, what, SECONDS)

    status = status_once(lambda s: len(s["prior_actors"]) >= 2 and s["queue_steps"] + s["step"], "the first tasks")
    # Frozen, the doomed actor holds up the run a few steps in, however fast the machine is.
    actors = {actor["pid"] for actor in status["prior_actors"]}
    next(process for process in site.node("prior-1") if process.pid in actors).suspend()
    status = status_once(lambda s: s["step"], "the first step")
    nodes = {name: site.node(name) for name in ("head", "trainer", "prior-1", "prior-2")}
    for process in nodes["prior-1"]:
        with contextlib.suppress(psutil.NoSuchProcess):
            process.kill()

    assert status["step"] < status["total_steps"]
    homes = {process.pid: name for name, processes in nodes.items() for process in processes}
    assert sorted(homes[actor["pid"]] for actor in status["prior_actors"]) == ["prior-1", "prior-2"]
    assert [homes[worker["pid"]] for worker in status["train_workers"]] == ["trainer"]
    assert homes[status["queue_pid"]] == "head"
    assert job.wait(SECONDS) == 0, site.log("loss")
    assert "A prior actor was lost" in site.log("loss")
    assert site.status("loss")["restarts"] == 0
    assert site.weights("loss") == site.weights("trial")


def test_its_process_id_ends_the_whole_cluster(site):
    processes = psutil.Process(site.process.pid).children(recursive=True)
    state = Path(site.environment["RAY_AUTH_TOKEN_PATH"]).parent
    assert site.stop() == 0

    def ended(process):
        with contextlib.suppress(psutil.NoSuchProcess):
            return not process.is_running() or process.status() == psutil.STATUS_ZOMBIE
        return True

    wait_for(lambda: all(map(ended, processes)), "the cluster's processes to end")
    assert not state.exists()
    assert not (site.folder / "cluster.env").exists()
