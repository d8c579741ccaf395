"""One life of the train workers, as the driver holds it.

Ray Train's `fit` blocks and cannot be interrupted, so it runs in an actor. That keeps the driver
free to log, to steer and to give up, and killing the actor ends everything under it.
"""

import threading
from typing import Any

import ray
from ray._private.state import state as ray_state
from ray.core.generated.gcs_pb2 import PlacementGroupTableData
from ray.exceptions import RayError
from ray.util.placement_group import PlacementGroup, remove_placement_group

from somtab.distributed.cluster.failures import summarise
from somtab.distributed.cluster.resources import on_this_node
from somtab.distributed.train.messages import Controller, Job, Orders


class Supervisor:
    """The actor that calls `fit`, and meanwhile serves as the mailbox between workers and driver."""

    def __init__(self) -> None:
        self._guard = threading.Lock()
        self._messages: list[object] = []
        self._orders = Orders()

    def fit(self, job: Job) -> str:
        """Train, and say why it ended. The driver only asks if rank 0 has not said so itself."""
        from somtab.distributed.train.ray_train import fit

        try:
            fit(job, ray.get_runtime_context().current_actor)
        except Exception as error:  # Ray Train's exceptions would make the driver import it
            return summarise(error)
        return "the workers returned early."

    def post(self, messages: list[object]) -> Orders:
        """Called by workers."""
        with self._guard:
            self._messages += messages
        return self._orders

    def collect(self, orders: Orders) -> list[object]:
        """Called by the driver."""
        with self._guard:
            messages, self._messages, self._orders = self._messages, [], orders
        return messages


class Attempt:
    """Starts the workers at once. No method waits for long."""

    def __init__(self, job: Job) -> None:
        self._supervisor: Any = ray.remote(Supervisor).options(**on_this_node(), max_concurrency=4).remote()
        self._fit = self._supervisor.fit.remote(job)
        self._asked: Any = None
        self._fit_was_over = False
        self._controller: str | None = None
        self.fault: str | None = None
        """Why the workers are gone. It is set only once their last message has been returned."""

    def exchange(self, orders: Orders, timeout: float) -> list[object]:
        """Leave `orders` for the workers, and return what they have said since the last call."""
        if self._asked is None:
            self._fit_was_over = bool(ray.wait([self._fit], timeout=0)[0])
            self._asked = self._supervisor.collect.remote(orders)
        if not ray.wait([self._asked], timeout=timeout)[0]:
            return []
        asked, self._asked = self._asked, None
        try:
            messages: list[object] = ray.get(asked)
            if self._fit_was_over:
                self.fault = ray.get(self._fit)
        except RayError as error:
            self.fault = summarise(error)
            return []
        for message in messages:
            if isinstance(message, Controller):
                self._controller = message.actor_id
        return messages

    def close(self) -> None:
        """End the workers and free their resources, which Ray would otherwise hold until the job ends."""
        ray.kill(self._supervisor)
        for entry in ray_state._connect_and_get_accessor().get_placement_group_table():
            group = PlacementGroupTableData.FromString(entry)
            if group.creator_actor_id.hex() == self._controller and group.state != PlacementGroupTableData.REMOVED:
                remove_placement_group(PlacementGroup(ray.PlacementGroupID(group.placement_group_id)))
