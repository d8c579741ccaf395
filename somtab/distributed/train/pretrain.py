"""The driver of a pretraining run: starts the task queue and the train workers, and follows them to the end."""

import contextlib
import logging
import threading
import time
from collections.abc import Callable
from functools import partial
from typing import Any

from somtab.config.recipe import Recipe
from somtab.distributed.cluster.connect import connect
from somtab.distributed.cluster.resources import Placement, describe_free, plan_resources
from somtab.distributed.tasks.queue_manager import QueueManager
from somtab.distributed.train import messages
from somtab.distributed.train.worker_group import WorkerGroup
from somtab.errors import SomtabError
from somtab.run.events import Checkpointed, Event, Progress, RunResult, Started
from somtab.run.lifecycle import ActiveRun
from somtab.tracking.metric_files import Row

logger = logging.getLogger(__name__)

_PAUSE_SECONDS = 0.2
_SECONDS_BEFORE_SAYING_SO = 90.0
_LEAST_START_SECONDS = 900.0


def pretrain(
    recipe: Recipe,
    *,
    on_event: Callable[[Event], None] | None = None,
    parent_run_id: str | None = None,
    stop: threading.Event | None = None,
) -> RunResult:
    """Train the run that `recipe` names, from where it stands, and register its model.

    Args:
        on_event: Called in this thread with each of `somtab.run.events`. Training does not wait for it.
        parent_run_id: The MLflow run under which this one is nested.
        stop: Set it, from any thread or a signal handler, to save a checkpoint and return early.
    """
    run = ActiveRun(recipe, on_event, parent_run_id, stop)
    if result := run.earlier_result():
        return result
    with run.locked():
        if run.is_trained():
            run.begin()
            logger.info("Resuming run '%s', which has all its %d steps.", run.status.name, run.status.total_steps)
            run.start_reporting()
        else:
            workers = recipe.workers
            priors = max(workers.prior_max, 0 if workers.prior == "auto" else workers.prior)
            with connect(cpus=workers.train * workers.threads + priors):
                placement = plan_resources(run.recipe)
                run.begin()
                if not run.should_stop():
                    _Driver(run, placement).train()
        return run.conclude()


def _work(assignment: messages.Assignment, mailbox: Any) -> None:
    from somtab.distributed.train.worker import run_worker  # only the train workers import torch

    run_worker(assignment, mailbox)


class _Driver:
    """Runs in the caller's thread, and so does `on_event`."""

    def __init__(self, run: ActiveRun, placement: Placement) -> None:
        self._run, self._status, self._limits, self._placement = run, run.status, run.recipe.workers, placement
        self._queue = QueueManager(run.recipe, placement, run.status)
        assignment = messages.Assignment(run.recipe, run.folder, placement, self._queue.actor)
        self._workers = WorkerGroup(partial(_work, assignment), placement)
        self._since = time.monotonic()
        self._training = self._ended = False
        self._failures = self._furthest_checkpoint = 0

    def train(self) -> None:
        """Follow the workers until they end, or until a stop is asked for while they are not training."""
        run, status = self._run, self._status
        with contextlib.closing(self._queue), contextlib.closing(self._workers):
            self._queue.tend(trainers_placed=False)
            run.start_reporting()
            try:
                while not self._ended:
                    time.sleep(_PAUSE_SECONDS)
                    self._tend()
            finally:
                status.train_workers = []

    def _tend(self) -> None:
        status, stop = self._status, self._run.should_stop()
        for message in self._workers.exchange(messages.Commands(stop, self._queue.gauges())):
            self._handle(message)
        self._run.tend()
        self._queue.tend(trainers_placed=bool(status.train_workers))
        waited = time.monotonic() - self._since
        if stop and self._training:
            status.state = "stopping"
        elif stop:
            status.step, self._ended = status.checkpoint_step or 0, True
        elif not status.train_workers:
            self._check_wait(waited)
        elif not self._training and waited > (limit := max(self._limits.wait, _LEAST_START_SECONDS)):
            self._count_failure(f"the workers were not ready {limit:g} s after they got their place.")
            self._workers.restart()

    def _handle(self, message: object) -> None:
        run, status = self._run, self._status
        match message:
            case Row(step, _, values):
                run.metrics.add(message)
                run.observe(Progress(step, values))
            case messages.Joined(rank, node, pid):
                status.train_workers = [*status.train_workers, {"rank": rank, "node": node, "pid": pid}]
                self._since = time.monotonic()
            case Started(backend=backend, parameters=parameters):
                self._training = True
                run.observe(message)
                if not status.restarts:
                    logger.info(f"Training {parameters:,} parameters on {self._placement}. Mamba-2: {backend}.")
            case Checkpointed(step):
                if step > self._furthest_checkpoint:
                    self._failures, self._furthest_checkpoint = 0, step
                run.observe(message)
            case messages.SnapshotSaved(step):
                run.scorer.add(step)
            case messages.LogLine(level, text):
                logger.log(level, "%s", text)
            case messages.Ended(step):
                status.step, self._ended = step, True
            case messages.Crashed(cause) if not self._ended:
                self._count_failure(cause)
            case messages.Failed(error):
                raise error

    def _check_wait(self, waited: float) -> None:
        patience = self._limits.wait
        if waited > patience:
            raise SomtabError(
                f"the cluster had no room for {self._placement} in {patience:g} s: {describe_free()} are free. "
                "End other jobs, add nodes, or raise workers.wait."
            )
        if waited > _SECONDS_BEFORE_SAYING_SO and self._status.detail is None:
            self._status.detail = f"Waiting up to {patience:g} s for {self._placement}: {describe_free()} are free."
            logger.info("%s", self._status.detail)

    def _count_failure(self, cause: str) -> None:
        status, allowed = self._status, self._limits.restarts
        self._failures += 1
        if self._failures > allowed:
            raise SomtabError(
                f"a train worker failed, and workers.restarts={allowed} allows no further restart without a new "
                f"checkpoint. The last failure: {cause}"
            )
        logger.warning("A train worker failed: %s. Restarting (%d of %d).", cause.rstrip("."), self._failures, allowed)
        status.state, status.detail, status.train_workers = "restarting", None, []
        status.restarts += 1
        self._since, self._training = time.monotonic(), False
