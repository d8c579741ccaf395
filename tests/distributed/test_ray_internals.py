"""One test for each private interface of Ray that somtab uses. They are the first to fail on another Ray."""

import os
import re
import signal
import subprocess
import sys
import threading
from pathlib import Path

import psutil
import pytest
import ray
from ray.util.placement_group import placement_group_table

from somtab.distributed.cluster import ray_internals
from tests.distributed.shared import extra_node, joining, wait_for

pytestmark = pytest.mark.cluster

DRIVER = """
import os, signal, time
import ray
from somtab.distributed.cluster.connect import connect

signal.signal(signal.SIGTERM, lambda *_: print("our handler"))
with connect():
    os.kill(os.getpid(), signal.SIGTERM)
    ray.wait([ray.remote(max_retries=0)(lambda: os._exit(1)).remote()])
    time.sleep(4)  # Ray's own handler would abort by now, and its notice of the death would have come.
print("still here")
"""


def test_no_other_file_reaches_into_ray():
    package = Path(ray_internals.__file__).parents[2]
    private = re.compile(r"\bray(\.\w+)*\._(?!_)|ray\.core\b|__ray_call__")
    assert [path.name for path in package.rglob("*.py") if private.search(path.read_text())] == ["ray_internals.py"]


def test_a_driver_keeps_its_signal_handler_and_prints_no_notice_of_a_death(ray_cluster):
    driver = subprocess.run([sys.executable, "-c", DRIVER], env=joining(ray_cluster), capture_output=True, text=True)
    assert (driver.returncode, driver.stdout) == (0, "our handler\nstill here\n"), driver.stderr


def test_an_embedded_cluster_is_joined_on_loopback_with_its_token_though_ray_was_imported_first(ray_cluster):
    assert os.environ["RAY_AUTH_MODE"] == "token" and ray.cluster_resources()["CPU"] >= 64
    assert ray_cluster.address.startswith("127.0.0.1:") and ray.util.get_node_ip_address() == "127.0.0.1"


def test_an_embedded_cluster_starts_no_head_service(ray_cluster):
    (host,) = (one for one in psutil.Process().children() if "somtab.distributed.cluster.embedded" in one.cmdline())
    commands = {Path(child.cmdline()[0]).name: " ".join(child.cmdline()) for child in host.children()}
    assert "--minimal" in commands["raylet"]
    others = " ".join(command for name, command in commands.items() if name != "raylet")
    assert "gcs_server" in others and not re.search(r"monitor\.py|dashboard\.py", others)


@ray.remote(num_cpus=0)
class Tenant:
    def reserve(self):
        return ray.get_runtime_context().get_actor_id(), ray.util.placement_group([{"CPU": 10_000}])

    def listen(self):
        self.listener = threading.Thread(target=lambda: setattr(self, "told", ray_internals.catch_sigterm()))
        self.listener.start()
        return os.getpid()

    def state(self):
        return hasattr(self, "told") and ("told" if self.told.is_set() else "listening")


def test_an_actor_outlives_sigterm_and_its_placement_groups_are_freed_by_name_or_once_it_is_dead(ray_cluster):
    def is_freed(group, creator=None):
        ray_internals.free_placement_groups(creator)
        return placement_group_table(group)["state"] == "REMOVED"

    tenant, ours = Tenant.remote(), ray.util.placement_group([{"CPU": 10_000}])
    pid = ray.get(tenant.listen.remote())
    wait_for(lambda: ray.get(tenant.state.remote()) == "listening", "the handler")
    os.kill(pid, signal.SIGTERM)
    wait_for(lambda: ray.get(tenant.state.remote()) == "told", "the signal")

    creator, first = ray.get(tenant.reserve.remote())
    assert not is_freed(first) and is_freed(first, creator)
    _, second = ray.get(tenant.reserve.remote())
    ray.kill(tenant)
    wait_for(lambda: is_freed(second), "the dead actor's group to be freed", 60)
    assert not is_freed(ours)
    ray.util.remove_placement_group(ours)


def test_a_node_that_gets_sigterm_is_seen_draining(ray_cluster):
    with extra_node(ray_cluster, "train") as node:
        group = ray.util.placement_group([{"CPU": 1}], bundle_label_selector=[{"somtab/role": "train"}])
        wait_for(lambda: group.wait(1), "the node to be in use")
        assert ray_internals.draining_nodes() == set()
        node.process.terminate()
        assert wait_for(ray_internals.draining_nodes, "the drain", 60) == {node.id}
        ray.util.remove_placement_group(group)


@pytest.mark.slow
def test_the_lean_trainer_leaves_out_helpers_that_ray_train_still_has(ray_cluster, tmp_path, monkeypatch):
    """That it trains is shown by every run, and test_pretrain.py finds none of the helpers among a run's processes."""
    from ray import train
    from ray.train.v2.api.data_parallel_trainer import DataParallelTrainer

    given, told = {}, []
    monkeypatch.setattr(DataParallelTrainer, "_initialize_and_run_controller", lambda _, **all: given.update(all))
    trainer = ray_internals.lean_trainer(print, told.append, run_config=train.RunConfig("one", str(tmp_path)))
    usual = trainer._create_default_callbacks()
    trainer._initialize_and_run_controller(callbacks=usual, scaling_policy=None)
    left_out = {type(callback).__name__ for callback in usual if callback not in given["callbacks"]}
    assert left_out == {"DatasetsCallback", "PlacementGroupCleanerCallback"}
    given["scaling_policy"].after_controller_start(None)
    assert len(told) == 1 and given["scaling_policy"].make_decision_for_non_running_worker_group().num_workers == 1
