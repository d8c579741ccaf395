"""Placement, on descriptions of clusters that this machine cannot be."""

import socket

import pytest
import ray

from somtab.config.load import load_recipe
from somtab.distributed.cluster import resources
from somtab.distributed.cluster.connect import EMBEDDED, connect
from somtab.errors import InputError, SomtabError

HEAD = {"NodeID": "head", "Resources": {}, "Labels": {}}
CPU = {"NodeID": "cpu", "Resources": {"CPU": 16}, "Labels": {}}
GPU = {"NodeID": "gpu", "Resources": {"CPU": 8, "GPU": 4}, "Labels": {}}
TRAINER = {"NodeID": "trainer", "Resources": {"CPU": 2}, "Labels": {"somtab/role": "train"}}


@pytest.fixture
def cluster_of(monkeypatch):
    def describe(*nodes, grows_to=None):
        totals = {kind: sum(node["Resources"].get(kind, 0) for node in nodes) for kind in ("CPU", "GPU")}
        monkeypatch.setattr(ray, "nodes", lambda: [node | {"Alive": True} for node in nodes])
        monkeypatch.setattr(ray, "cluster_resources", lambda: totals)
        monkeypatch.delenv(EMBEDDED, raising=False)
        monkeypatch.setenv("SOMTAB_CLUSTER_LIMITS", grows_to or "")

    return describe


@pytest.mark.parametrize(
    ("nodes", "grows_to", "selector"),
    [
        ([GPU], None, {}),
        ([HEAD, TRAINER], None, {}),
        ([HEAD, TRAINER, CPU], None, {"somtab/role": "!train"}),
        ([HEAD, TRAINER], "CPU=99", {"somtab/role": "!train"}),
        ([CPU, GPU], None, {"somtab/role": "!train", "ray.io/node-id": "!in(gpu)"}),
    ],
)
def test_prior_actors_keep_off_trainers_nodes_only_where_there_are_others(cluster_of, nodes, grows_to, selector):
    cluster_of(*nodes, grows_to=grows_to)
    assert resources.prior_selector() == selector


def test_an_autoscaler_is_judged_by_what_it_can_grow_to(cluster_of):
    cluster_of(HEAD, grows_to="gpu=4, cpu=64")
    assert resources.plan_resources(load_recipe("paper")).per_worker["GPU"] == 1
    with pytest.raises(InputError, match=r"needs 8 GPUs and this cluster can grow to 4\. Set workers\.train=4"):
        resources.plan_resources(load_recipe("paper", ["workers.train=8"]))


def test_a_cluster_that_may_autoscale_is_told_how_to_say_so(cluster_of):
    cluster_of(HEAD)
    with pytest.raises(InputError, match=r"has none\..*If it autoscales, set SOMTAB_CLUSTER_LIMITS"):
        resources.plan_resources(load_recipe("paper"))
    for mistake in ("96", "GPU=4", "CPU=many", "CPU=8,TPU=1"):
        cluster_of(HEAD, grows_to=mistake)
        with pytest.raises(InputError, match=f"SOMTAB_CLUSTER_LIMITS is '{mistake}'"):
            resources.plan_resources(load_recipe("paper"))


@pytest.mark.parametrize(("build", "gpu"), [("2.13.0+cu128", True), ("2.13.0+cpu", False)])
def test_auto_takes_a_gpu_only_if_torch_can_use_it(cluster_of, monkeypatch, build, gpu):
    cluster_of(GPU)
    monkeypatch.setattr(resources, "version", lambda _: build)
    assert resources.plan_resources(load_recipe("quick")).gpu is gpu


def test_cpu_workers_must_fit_the_trainers_nodes(cluster_of):
    cluster_of(HEAD, TRAINER, CPU)
    assert resources.plan_resources(load_recipe("smoke")).selector == {"somtab/role": "train"}
    with pytest.raises(InputError, match="have room for 2"):
        resources.plan_resources(load_recipe("smoke", ["workers.train=3"]))


def test_a_dashboard_address_is_refused_with_the_way_to_submit(monkeypatch):
    monkeypatch.setattr(ray, "is_initialized", lambda: False)
    monkeypatch.setenv("RAY_ADDRESS", "http://127.0.0.1:8265")
    with pytest.raises(InputError, match="ray job submit"), connect():
        pass


def test_an_address_where_nothing_listens_fails_at_once(monkeypatch):
    monkeypatch.setattr(ray, "is_initialized", lambda: False)
    with socket.socket() as ours:
        ours.bind(("127.0.0.1", 0))
        monkeypatch.setenv("RAY_ADDRESS", f"127.0.0.1:{ours.getsockname()[1]}")
        with pytest.raises(SomtabError, match=r"cannot join the Ray cluster at .*refused"), connect():
            pass
