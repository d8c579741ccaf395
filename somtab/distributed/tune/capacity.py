"""How many runs a cluster can hold at once, so that none waits for what the others hold."""

import os
from dataclasses import dataclass

import psutil
import ray

from somtab.config.platform import WorkersConfig
from somtab.config.recipe import Recipe
from somtab.distributed.cluster.embedded import EMBEDDED
from somtab.distributed.cluster.resources import ROLE, Placement, autoscaler_limits, plan_resources, prior_selector
from somtab.run.machine import usable_cores

# A run keeps its trial, its task queue and Ray Train's controller on the driver's node.
_DRIVER_BYTES_A_RUN = 1.5e9


@dataclass(frozen=True)
class ClusterShare:
    """The cluster, divided."""

    count: int
    prior_actors: int
    """The most that one run may have."""

    def limits(self, workers: WorkersConfig) -> dict[str, int]:
        """The recipe keys that keep a run inside its share."""
        if self.count == 1:
            return {}
        keys = ("prior_min", "prior_max") if workers.prior == "auto" else ("prior",)
        return {f"workers.{key}": min(getattr(workers, key), self.prior_actors) for key in keys}


def divide(
    plan: Placement, priors: int, trainers: list[dict[str, float]], prior_cpus: int | None, most: int
) -> ClusterShare:
    """Divide nodes among runs that each need `plan` and `priors` prior actors.

    Args:
        trainers: The resources of each node that train workers may use.
        prior_cpus: The CPUs of the nodes that prior actors keep to, or None if they share the trainers' nodes.
    """
    room = sum(int(min(node.get(kind, 0) // need for kind, need in plan.per_worker.items())) for node in trainers)
    count = min(most, room // plan.workers)
    if prior_cpus is not None:
        count = max(1, min(count, prior_cpus // priors))
        return ClusterShare(count, max(1, prior_cpus // count))
    cpus, own = int(sum(node.get("CPU", 0) for node in trainers)), plan.workers * plan.threads
    if len(trainers) > 1 and plan.threads > 1 and not plan.gpu:
        # Each prior actor may land so as to spoil the place of one train worker.
        count = max(1, min(count, room // (plan.workers + priors)))
        return ClusterShare(count, max(1, room // count - plan.workers))
    count = max(1, min(count, cpus // (own + priors)))
    return ClusterShare(count, max(1, cpus // count - own))


def find_share(recipe: Recipe, runs: int, asked: int | None) -> ClusterShare:
    """Divide the connected cluster. One that can never hold a single run is refused."""
    plan, workers = plan_resources(recipe), recipe.workers
    priors = workers.prior_min if workers.prior == "auto" else workers.prior
    most = asked or int(psutil.virtual_memory().available // _DRIVER_BYTES_A_RUN)
    if EMBEDDED in os.environ and asked is None:  # Its CPUs are only declared.
        most = min(most, usable_cores() // (plan.workers * plan.threads + priors))
    most = min(most, runs)
    nodes = [node for node in ray.nodes() if node["Alive"]]
    # An autoscaler's limits are used only when asked for: nodes cost money, and its limits say nothing of their shape.
    if asked and (reach := autoscaler_limits()):
        return divide(plan, priors, [reach], None, most)
    trainers = [node["Resources"] for node in nodes if plan.selector.items() <= node["Labels"].items()]
    others = [node["Resources"] for node in nodes if node["Labels"].get(ROLE) != "train"]
    prior_cpus = int(sum(node.get("CPU", 0) for node in others if not node.get("GPU")))
    apart = bool(prior_selector()) and bool(plan.gpu or plan.selector)
    return divide(plan, priors, trainers, prior_cpus if apart else None, most)
