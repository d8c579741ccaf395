"""The driver's loop: keeps train workers alive, and passes what they say to MLflow, the status and the caller."""

import contextlib
import logging
import time
from collections.abc import Callable
from dataclasses import dataclass

from somtab.distributed.cluster.resources import describe_free
from somtab.distributed.tasks.queue_manager import Supply
from somtab.distributed.train.attempt import Attempt
from somtab.distributed.train.messages import Ended, Failed, Job, Joined, Notice, Orders, SnapshotSaved
from somtab.errors import SomtabError
from somtab.run.events import Checkpointed, Event, Progress, Started
from somtab.run.recent_steps import Pace
from somtab.run.snapshots import Scorer
from somtab.run.status import Status
from somtab.tracking.metric_files import Row
from somtab.tracking.metric_sender import Courier

logger = logging.getLogger(__name__)

_PAUSE_SECONDS = 0.2
_SECONDS_BEFORE_SAYING_SO = 90.0
_LEAST_START_SECONDS = 900.0


@dataclass
class Monitor:
    """Runs in the caller's thread, and so does `on_event`."""

    job: Job
    supply: Supply
    scorer: Scorer
    courier: Courier
    status: Status
    on_event: Callable[[Event], None]
    should_stop: Callable[[], bool]

    def __post_init__(self) -> None:
        self._pace = Pace()
        self._training = False
        self._failures = self._furthest_checkpoint = 0

    def run(self, meanwhile: Callable[[], None]) -> None:
        """Train until the workers end or a stop is asked for. `meanwhile` is called while they first start."""
        attempt = Attempt(self.job)
        while True:
            with contextlib.closing(attempt):
                if self.status.restarts == 0:
                    self.supply.tend(trainers_placed=False)
                    meanwhile()
                try:
                    fault = self._watch(attempt)
                finally:
                    self.status.train_workers = []
            if fault is None:
                return
            self._count_failure(fault)
            attempt = Attempt(self.job)

    def _watch(self, attempt: Attempt) -> str | None:
        """Follow one life of the workers, and return what ended it unless that was in order."""
        began = placed = time.monotonic()
        self._training = False
        start_limit = max(self.job.recipe.workers.wait, _LEAST_START_SECONDS)
        while attempt.fault is None:
            stop = self.should_stop()
            for message in attempt.exchange(Orders(stop, self.supply.gauges()), _PAUSE_SECONDS):
                if isinstance(message, Ended):
                    self.status.step = message.step
                    return None
                self._handle(message)
            if stop and not self._training:
                self.status.step = self.status.checkpoint_step or 0
                return None
            if stop:
                self.status.state = "stopping"
            if not self.status.train_workers:
                placed = time.monotonic()
                self._check_wait(placed - began)
            # Once they train, a rank that hangs fails its peers' all-reduce. Before that they would wait for ever.
            elif not self._training and time.monotonic() - placed > start_limit:
                return f"the workers were not ready {start_limit:g} s after they got their place."
            self.supply.tend(trainers_placed=bool(self.status.train_workers))
            self.scorer.hand_over(self.on_event)
            self.status.tracking_outage = self.courier.outage
            time.sleep(_PAUSE_SECONDS)
        return attempt.fault

    def _handle(self, message: object) -> None:
        status = self.status
        match message:
            case Row():
                self._note_step(message)
            case Joined(rank, node, pid):
                status.train_workers = [*status.train_workers, {"rank": rank, "node": node, "pid": pid}]
            case Started():
                self._note_start(message)
            case Checkpointed(step, address):
                if step > self._furthest_checkpoint:
                    self._failures, self._furthest_checkpoint = 0, step
                status.checkpoint_step = step
                self.courier.tag({"checkpoint.latest": address, f"checkpoint.stage{status.stage or 1}": address})
                self.on_event(message)
            case SnapshotSaved(step):
                self.scorer.add(step)
            case Notice(level, text):
                logger.log(level, "%s", text)
            case Failed(error):
                raise error

    def _note_start(self, started: Started) -> None:
        status, self._training = self.status, True
        status.state, status.detail, status.device = "running", None, started.device
        status.step, status.checkpoint_step = started.step, started.step or None
        if started.step:
            logger.info("Resuming run '%s' from step %d of %d.", status.name, started.step, started.total_steps)
        if not status.restarts:
            logger.info(
                "Training %s parameters on %s. Mamba-2: %s.", f"{started.parameters:,}", self.job.plan, started.backend
            )
        self.courier.tag({"device": started.device, "mamba_backend": started.backend})
        self.on_event(started)

    def _note_step(self, row: Row) -> None:
        status, pace = self.status, self._pace
        self.courier.add(row)
        pace.add(row.values)
        status.step, status.stage, status.loss = row.step, int(row.values["stage"]), pace.loss
        status.tasks_per_second, status.data_wait_share = pace.rate("tasks_per_second"), pace.rate("data_wait_share")
        status.seconds_left = pace.seconds_left(status.total_steps)
        self.on_event(Progress(row.step, row.values))

    def _check_wait(self, waited: float) -> None:
        patience = self.job.recipe.workers.wait
        if waited > patience:
            raise SomtabError(
                f"the cluster had no room for {self.job.plan} in {patience:g} s: {describe_free()} are free. "
                "End other jobs, add nodes, or raise workers.wait."
            )
        if waited > _SECONDS_BEFORE_SAYING_SO and self.status.detail is None:
            self.status.detail = f"Waiting up to {patience:g} s for {self.job.plan}: {describe_free()} are free."
            logger.info("%s", self.status.detail)

    def _count_failure(self, fault: str) -> None:
        self._failures += 1
        allowed = self.job.recipe.workers.restarts
        if self._failures > allowed:
            raise SomtabError(
                f"a train worker failed, and workers.restarts={allowed} allows no further restart without a new "
                f"checkpoint. The last failure: {fault}"
            )
        logger.warning(
            "A train worker failed: %s Restarting (%d of %d).", fault.rstrip(".") + ".", self._failures, allowed
        )
        self.status.state, self.status.detail = "restarting", None
        self.status.restarts += 1
