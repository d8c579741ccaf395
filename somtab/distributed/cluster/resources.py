"""What a run asks of the cluster, where its processes go, and whether the cluster can ever supply it."""

import os
import re
from collections.abc import Collection
from dataclasses import dataclass
from importlib.metadata import version
from typing import Any

import ray

from somtab.config.recipe import Recipe
from somtab.distributed.cluster.embedded import EMBEDDED
from somtab.errors import InputError

ROLE = "somtab/role"
LIMITS_VARIABLE = "SOMTAB_CLUSTER_LIMITS"
_NODE_ID = "ray.io/node-id"


@dataclass(frozen=True)
class Placement:
    """The train workers' share of the cluster."""

    workers: int
    gpu: bool
    threads: int
    selector: dict[str, str]

    @property
    def per_worker(self) -> dict[str, float]:
        """The Ray resources of one train worker."""
        return {"CPU": self.threads, "GPU": 1} if self.gpu else {"CPU": self.threads}

    def __str__(self) -> str:
        each = _count(self.threads, "CPU") + (" and 1 GPU" if self.gpu else "")
        where = f" on nodes labelled {ROLE}=train" if self.selector else ""
        return f"{_count(self.workers, 'train worker')} of {each}{where}"


Plan = Placement


def autoscaler_limits() -> dict[str, float] | None:
    """What the cluster can grow to, or None if it cannot grow. Ray's autoscalers tell a job neither."""
    text = os.environ.get(LIMITS_VARIABLE, "").replace(" ", "")
    if not text or EMBEDDED in os.environ:
        return None
    match = re.fullmatch(r"CPU=(\d+)(?:,GPU=(\d+))?", ",".join(sorted(text.upper().split(","))))
    if match is None:
        raise InputError(f"{LIMITS_VARIABLE} is {text!r}. Give the most that the cluster can have, as in CPU=96,GPU=4.")
    return {"CPU": int(match[1]), "GPU": int(match[2] or 0)}


def plan_resources(recipe: Recipe) -> Placement:
    """Choose the device and the nodes, or raise `InputError` naming what the cluster can never supply."""
    workers, nodes = recipe.workers, _nodes()
    reach = autoscaler_limits()
    limits = reach or ray.cluster_resources()
    gpus, cpus = int(limits.get("GPU", 0)), int(limits.get("CPU", 0))
    gpu = workers.device == "cuda" or (workers.device == "auto" and gpus > 0 and not _torch_is_cpu_only())
    labelled = [node for node in nodes if _is_for_training(node)]
    placement = Placement(workers.train, gpu, workers.threads, {ROLE: "train"} if labelled and not gpu else {})
    has = "can grow to" if reach else "has"
    hint = "" if reach or EMBEDDED in os.environ else f" If it autoscales, set {LIMITS_VARIABLE}, as in CPU=96,GPU=4."
    if gpu and gpus < workers.train:
        way_out = f"Set workers.train={gpus}." if gpus else "Try 'quick', or set workers.device=cpu and workers.train."
        raise InputError(
            f"recipe '{recipe.name}' needs {_count(workers.train, 'GPU')} and this cluster {has} "
            f"{gpus or 'none'}. {way_out}{hint}"
        )
    if cpus <= workers.train * workers.threads:
        raise InputError(
            f"recipe '{recipe.name}' needs {_count(workers.train * workers.threads + 1, 'CPU')}, for {placement} and a "
            f"prior actor, and this cluster {has} {cpus}. Lower workers.train or workers.threads, or add nodes.{hint}"
        )
    room = sum(_room(node, placement) for node in (labelled if placement.selector else nodes))
    if not reach and room < workers.train:
        raise InputError(
            f"recipe '{recipe.name}' needs {placement}, and this cluster's nodes have room for {room or 'none'}. "
            f"Lower workers.train or workers.threads, or add nodes.{hint}"
        )
    return placement


def prior_selector() -> dict[str, str]:
    """The label selector that keeps prior actors off the trainers' nodes, where there are others."""
    nodes = _nodes()
    others = [node for node in nodes if not _is_for_training(node) and not node["Resources"].get("GPU")]
    can_grow = autoscaler_limits() is not None
    if not any(node["Resources"].get("CPU") for node in others) and not (can_grow and others):
        return {}
    selector = {ROLE: "!train"}
    if unlabelled := [node["NodeID"] for node in nodes if node not in others and not _is_for_training(node)]:
        selector[_NODE_ID] = f"!in({','.join(unlabelled)})"
    return selector


def spare_cpus(placement: Placement, nodes: Collection[str] | None = None) -> int:
    """The CPUs that the cluster, or some of its nodes, has now beyond those of the train workers."""
    cpus = sum(node["Resources"].get("CPU", 0) for node in _nodes() if nodes is None or node["NodeID"] in nodes)
    return int(cpus) - placement.workers * placement.threads


def on_nodes(nodes: Collection[str]) -> dict[str, str]:
    """The label selector of the nodes with these ids."""
    return {_NODE_ID: f"in({','.join(nodes)})"}


def describe_free() -> str:
    """What is free now, for a message about waiting."""
    free, total = ray.available_resources(), ray.cluster_resources()
    return " and ".join(f"{free.get(kind, 0):g} of {total.get(kind, 0):g} {kind}s" for kind in ("CPU", "GPU"))


def on_this_node() -> dict[str, Any]:
    """Options for a helper actor that stays with the driver, and outside a Tune trial's placement group."""
    node = ray.get_runtime_context().get_node_id()
    return {"num_cpus": 0, "label_selector": {_NODE_ID: node}, "scheduling_strategy": "DEFAULT"}


def _torch_is_cpu_only() -> bool:
    """Ray also counts the GPU of a laptop whose torch cannot use it."""
    return version("torch").endswith("+cpu")


def _nodes() -> list[dict[str, Any]]:
    return [node for node in ray.nodes() if node["Alive"]]


def _is_for_training(node: dict[str, Any]) -> bool:
    return bool(node["Labels"].get(ROLE) == "train")


def _room(node: dict[str, Any], placement: Placement) -> int:
    return int(min(node["Resources"].get(kind, 0) // amount for kind, amount in placement.per_worker.items()))


def _count(number: int, noun: str) -> str:
    return f"{number} {noun}{'' if number == 1 else 's'}"
