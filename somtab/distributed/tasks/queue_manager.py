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
from somtab.distributed.cluster.resources import Placement, describe_free, spare_cpus
from somtab.distributed.tasks.autoscale import follow_queue
from somtab.distributed.tasks.task_queue import QueueState, start_queue
from somtab.errors import SomtabError
from somtab.run.machine import usable_cores
from somtab.run.status import Status

logger = logging.getLogger(__name__)

_POLL_SECONDS = 0.5
_WINDOW_SECONDS = 5.0
# An actor is dear to start and cheap to keep, so the pool shrinks only after this many slack windows in a row.
_WINDOWS_BEFORE_SHRINKING = 12


class QueueManager:
    """Starts the queue at once. No method waits for it."""

    def __init__(self, recipe: Recipe, placement: Placement, status: Status) -> None:
        self._workers, self._placement, self._status = recipe.workers, placement, status
        self.actor: Any = start_queue(recipe)
        self._auto = recipe.workers.prior_min
        self._ceiling = recipe.workers.prior_max
        if EMBEDDED in os.environ:  # Its CPUs are only declared: more actors than cores would slow the trainers.
            self._ceiling = min(self._ceiling, usable_cores() - placement.workers * placement.threads)
        self._asked: Any = None
        self._asked_at = 0.0
        self._unstaffed_since: float | None = None
        self._window: tuple[float, QueueState] | None = None
        self._slack: list[int] = []

    def tend(self, trainers_placed: bool) -> None:
        """Read the queue's last answer, and steer it again when that is due."""
        now = time.monotonic()
        if self._asked is not None and ray.wait([self._asked], timeout=0)[0]:
            asked, self._asked = self._asked, None
            try:
                state = ray.get(asked)
            except RayError as error:
                raise SomtabError(f"the task queue keeps failing: {summarise(error)}") from error
            self._note(state, now)
            self._check_staffed(bool(state.actors) or not trainers_placed, now)  # nobody waits for tasks before that
        elif self._asked is not None and self._window and now - self._asked_at > self._workers.task_timeout:
            logger.warning("The task queue gave no answer in %g s.", self._workers.task_timeout)
            ray.kill(self.actor, no_restart=False)
            self._asked_at, self._window = now, None
        if self._asked is None and now - self._asked_at >= _POLL_SECONDS:
            self._asked, self._asked_at = self.actor.steer.remote(self._count(trainers_placed)), now

    def gauges(self) -> dict[str, float]:
        """The figures that are logged with each step."""
        return {"queue_depth": self._status.queue_steps, "prior_workers": len(self._status.prior_actors)}

    def close(self) -> None:
        """End the queue, and its actors with it."""
        ray.kill(self.actor)
        status = self._status
        status.prior_actors, status.queue_pid, status.queue_steps, status.queue_mb = [], None, 0, 0.0

    def _count(self, trainers_placed: bool) -> int:
        status = self._status
        wanted = self._auto if status.prior_setting == "auto" else status.prior_setting
        if status.prior_wanted not in (0, wanted):
            logger.info("Prior workers: %d -> %d.", status.prior_wanted, wanted)
        status.prior_wanted = self._auto = wanted
        # Prior actors must not take the CPUs that the train workers are about to ask for.
        return wanted if trainers_placed else min(wanted, max(1, spare_cpus(self._placement)))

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

    def _check_staffed(self, staffed: bool, now: float) -> None:
        self._unstaffed_since = None if staffed else self._unstaffed_since or now
        if self._unstaffed_since and now - self._unstaffed_since > self._workers.wait:
            raise SomtabError(
                f"the cluster has had no CPU for a prior actor for {self._workers.wait:g} s: {describe_free()} are "
                "free, and prior actors keep off the trainers' nodes. Add a CPU node, or raise workers.wait."
            )

    def _follow(self, advice: int) -> None:
        self._slack = [*self._slack, advice] if advice < self._auto else []
        if advice > self._auto:
            self._auto = advice
        elif len(self._slack) >= _WINDOWS_BEFORE_SHRINKING:
            self._auto, self._slack = max(self._slack), []
        self._auto = max(min(self._auto, self._ceiling), self._workers.prior_min)
