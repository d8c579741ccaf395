"""The driver's side of the task queue: sizes its pool, watches it, and keeps its part of the status."""

import logging
import os
import time
from typing import Any

import ray
from ray.exceptions import RayError

from somtab.config.recipe import Recipe
from somtab.distributed.cluster.embedded import EMBEDDED
from somtab.distributed.cluster.failures import summarise
from somtab.distributed.cluster.resources import Placement, describe_free, prior_selector, spare_cpus
from somtab.distributed.tasks.autoscale import first_request, follow_queue
from somtab.distributed.tasks.task_queue import QueueState, start_queue
from somtab.errors import SomtabError
from somtab.run.machine import usable_cores
from somtab.run.status import Status

logger = logging.getLogger(__name__)

_POLL_SECONDS = 0.5
_SLOW_ANSWER_SECONDS = 2.0
_LEAST_START_SECONDS = 300.0
_SECONDS_BEFORE_STANDING_IN = 60.0
_WINDOW_SECONDS = 5.0
# An actor is dear to start and cheap to keep, so the pool shrinks only after this many slack windows in a row.
_WINDOWS_BEFORE_SHRINKING = 12


class QueueManager:
    """Starts the queue at once. No method waits for it."""

    def __init__(self, recipe: Recipe, placement: Placement, status: Status) -> None:
        self._workers, self._placement, self._status = recipe.workers, placement, status
        self.actor: Any = start_queue(recipe)
        self._has_own_nodes = bool(prior_selector())
        self._ceiling = recipe.workers.prior_max
        if EMBEDDED in os.environ:  # Its CPUs are only declared: more actors than cores would slow the trainers.
            self._ceiling = min(self._ceiling, usable_cores() - placement.workers * placement.threads)
        self._auto = self._first = recipe.workers.prior_min
        if status.prior_setting == "auto" and self._ceiling > self._first:
            self._auto = self._first = max(self._first, min(first_request(recipe, placement), self._ceiling))
        self._asked: Any = None
        self._asked_at = 0.0
        self._starved = self._standing_in = False
        self._staffed_at = self._at_home_at = time.monotonic()
        self._window: tuple[float, QueueState] | None = None
        self._slack: list[int] = []

    @property
    def starving(self) -> bool:
        """Whether the train workers may be waiting for the queue, which has limits of its own for that."""
        return self._starved or (self._asked is not None and time.monotonic() - self._asked_at > _SLOW_ANSWER_SECONDS)

    def tend(self) -> None:
        """Read the queue's last answer, and steer it again when that is due."""
        now, nodes = time.monotonic(), sorted({worker["node"] for worker in self._status.train_workers})
        # A queue that has not answered yet may only be slow to start.
        patience = max(self._workers.task_timeout, 0 if self._window else _LEAST_START_SECONDS)
        if self._asked is not None and ray.wait([self._asked], timeout=0)[0]:
            asked, self._asked = self._asked, None
            try:
                state = ray.get(asked)
            except RayError as error:
                raise SomtabError(f"the task queue keeps failing: {summarise(error)}") from error
            self._note(state, now)
            self._check_staffed(state, bool(nodes), now)
        elif self._asked is not None and now - self._asked_at > patience:
            logger.warning("The task queue gave no answer in %g s.", patience)
            ray.kill(self.actor, no_restart=False)
            self._asked_at, self._window = now, None
        if self._asked is None and now - self._asked_at >= _POLL_SECONDS:
            count = self._count(trainers_placed=bool(nodes))
            stand_ins = min(count, max(0, spare_cpus(self._placement, nodes))) if self._standing_in else 0
            self._asked, self._asked_at = self.actor.steer.remote(count, stand_ins, nodes), now

    def gauges(self) -> dict[str, float]:
        """The figures that are logged with each step."""
        return {"queue_depth": self._status.queue_steps, "prior_workers": len(self._status.prior_actors)}

    def close(self) -> None:
        """End the queue, and its actors with it."""
        ray.kill(self.actor)
        status = self._status
        status.prior_actors, status.queue_pid, status.queue_steps, status.queue_mb = [], None, 0, 0.0
        status.prior_stand_ins = 0

    def _count(self, trainers_placed: bool) -> int:
        status = self._status
        wanted = self._auto if status.prior_setting == "auto" else status.prior_setting
        if status.prior_wanted not in (0, wanted):
            logger.info("Prior workers: %d -> %d.", status.prior_wanted, wanted)
        status.prior_wanted = self._auto = wanted
        if trainers_placed:
            return wanted
        if status.restarts and status.detail:
            return 1  # The wait for another train node may take hours, and idle prior nodes are billed too.
        # Prior actors must not take the CPUs that the train workers are about to ask for.
        return min(wanted, max(self._first if self._has_own_nodes else 1, spare_cpus(self._placement)))

    def _note(self, state: QueueState, now: float) -> None:
        status = self._status
        if state.error is not None:
            raise SomtabError(state.error)
        if status.queue_pid not in (None, state.pid):
            logger.warning("The task queue was lost. Another has taken its place.")
            self._window = None
        for notice in dict.fromkeys(state.notices):
            logger.warning("%s", notice)
        status.queue_pid, status.queue_steps, status.queue_mb = state.pid, state.steps_ready, state.bytes_held / 1e6
        status.prior_actors = [{"node": node, "pid": pid} for node, pid in state.actors]
        status.prior_stand_ins, self._starved = state.stand_ins, state.starved
        status.prior_replaced += len(state.notices)
        if self._window is None:
            self._window = now, state
        elif now - self._window[0] >= _WINDOW_SECONDS:
            began, before = self._window
            self._window = now, state
            busy = state.busy_seconds - before.busy_seconds
            if state.tasks_made > before.tasks_made:
                status.prior_capacity = len(state.actors) * (state.tasks_made - before.tasks_made) / busy
            if status.prior_setting == "auto" and status.state == "running":
                self._follow(follow_queue(self._auto, len(state.actors), busy / (now - began), state.fill))

    def _check_staffed(self, state: QueueState, trainers_placed: bool, now: float) -> None:
        """Without prior nodes, use the trainers' spare CPUs. The actors that stay pending keep asking for nodes."""
        at_home, wait = len(state.actors) > state.stand_ins, self._workers.wait
        if state.actors or not trainers_placed:  # Nobody waits for tasks before that.
            self._staffed_at = now
        if at_home or not trainers_placed:
            self._at_home_at = now
        grace = min(_SECONDS_BEFORE_STANDING_IN, wait / 2)
        standing_in = self._has_own_nodes and now - self._at_home_at > grace
        if standing_in and not self._standing_in:
            logger.warning("No prior node for %g s. Prior actors fall back to the trainers' spare CPUs.", grace)
            self._staffed_at = now
        elif self._standing_in and at_home:
            logger.info("A prior node is back. Prior actors leave the trainers' nodes.")
        self._standing_in = standing_in
        if now - self._staffed_at > wait:
            raise SomtabError(
                f"the cluster has had no CPU for a prior actor for {wait:g} s: {describe_free()} are free. "
                "Add a CPU node, or raise workers.wait."
            )

    def _follow(self, advice: int) -> None:
        self._slack = [*self._slack, advice] if advice < self._auto else []
        if advice > self._auto:
            self._auto = advice
        elif len(self._slack) >= _WINDOWS_BEFORE_SHRINKING:
            self._auto, self._slack = max(self._slack), []
        self._auto = max(min(self._auto, self._ceiling), self._workers.prior_min)
