"""What a run asks of the cluster, where its processes go, and whether the cluster can ever supply it."""

from dataclasses import dataclass
from importlib.metadata import version
from typing import Any

import ray
from ray._private.state import state as ray_state

from somtab.config.recipe import Recipe
from somtab.errors import InputError

ROLE = "somtab/role"
_NODE_ID = "ray.io/node-id"


@dataclass(frozen=True)
class Plan:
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


def plan_resources(recipe: Recipe) -> Plan:
    """Choose the device and the nodes, or raise `InputError` naming what the cluster can never supply."""
    workers, nodes = recipe.workers, _nodes()
    reach = ray_state.get_max_resources_from_cluster_config()  # None without an autoscaler
    limits = reach or ray.cluster_resources()
    gpus, cpus = int(limits.get("GPU", 0)), int(limits.get("CPU", 0))
    gpu = workers.device == "cuda" or (workers.device == "auto" and gpus > 0 and not _torch_is_cpu_only())
    labelled = [node for node in nodes if _is_for_training(node)]
    plan = Plan(workers.train, gpu, workers.threads, {ROLE: "train"} if labelled and not gpu else {})
    has = "can grow to" if reach else "has"
    if gpu and gpus < workers.train:
        way_out = f"Set workers.train={gpus}." if gpus else "Try 'quick', or set workers.device=cpu and workers.train."
        raise InputError(
            f"recipe '{recipe.name}' needs {_count(workers.train, 'GPU')} and this cluster {has} "
            f"{gpus or 'none'}. {way_out}"
        )
    if cpus <= workers.train * workers.threads:
        raise InputError(
            f"recipe '{recipe.name}' needs {_count(workers.train * workers.threads + 1, 'CPU')}, for {plan} and a "
            f"prior actor, and this cluster {has} {cpus}. Lower workers.train or workers.threads, or add nodes."
        )
    room = sum(_room(node, plan) for node in (labelled if plan.selector else nodes))
    if not reach and room < workers.train:
        raise InputError(
            f"recipe '{recipe.name}' needs {plan}, and this cluster's nodes have room for {room or 'none'}. "
            "Lower workers.train or workers.threads, or add nodes."
        )
    return plan


def prior_selector() -> dict[str, str]:
    """The label selector that keeps prior actors off the trainers' nodes, where there are others."""
    nodes = _nodes()
    others = [node for node in nodes if not _is_for_training(node) and not node["Resources"].get("GPU")]
    can_grow = ray_state.get_max_resources_from_cluster_config() is not None
    if not any(node["Resources"].get("CPU") for node in others) and not (can_grow and others):
        return {}
    selector = {ROLE: "!train"}
    if unlabelled := [node["NodeID"] for node in nodes if node not in others and not _is_for_training(node)]:
        selector[_NODE_ID] = f"!in({','.join(unlabelled)})"
    return selector


def spare_cpus(plan: Plan) -> int:
    """The CPUs that the cluster has now beyond those of the train workers."""
    return int(ray.cluster_resources().get("CPU", 0)) - plan.workers * plan.threads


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


def _room(node: dict[str, Any], plan: Plan) -> int:
    return int(min(node["Resources"].get(kind, 0) // amount for kind, amount in plan.per_worker.items()))


def _count(number: int, noun: str) -> str:
    return f"{number} {noun}{'' if number == 1 else 's'}"
