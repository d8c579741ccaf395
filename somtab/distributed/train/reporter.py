"""A train worker's line to the driver, and the reporter that the loop talks to. A step never waits for either."""

import contextlib
import logging
import threading
import time
from collections import Counter, deque
from typing import Any

import ray
from ray.exceptions import RayError

from somtab.distributed.train.messages import Assignment, Commands, LogLine, SnapshotSaved
from somtab.run.events import Checkpointed
from somtab.run.snapshots import save_snapshot
from somtab.tracking.metric_files import Journal, Row
from somtab.training.checkpoints import Checkpoints
from somtab.training.learner import Learner
from somtab.training.loop import StepMetrics
from somtab.training.schedule import Schedule

logger = logging.getLogger(__name__)

_PAUSE_SECONDS = 0.25
_STEPS_BETWEEN_REASONS = 10


class DriverConnection(logging.Handler):
    """Sends messages and this process's log in batches, and brings back the driver's commands."""

    def __init__(self, mailbox: Any, rank: int) -> None:
        super().__init__(logging.INFO if rank == 0 else logging.WARNING)
        self._mailbox, self._rank = mailbox, rank
        self._outbox: deque[object] = deque()
        self._sending = threading.Lock()
        self.commands = Commands()
        threading.Thread(target=self._work, name="somtab-driver", daemon=True).start()

    def send(self, message: object) -> None:
        """Queue a message."""
        self._outbox.append(message)

    def emit(self, record: logging.LogRecord) -> None:
        """Queue a line of the log."""
        self.send(LogLine(record.levelno, record.getMessage()))

    def deliver(self) -> None:
        """Wait until the driver can read all that was queued."""
        with self._sending:
            messages = [self._outbox.popleft() for _ in range(len(self._outbox))]
            if messages or self._rank == 0:
                self.commands = ray.get(self._mailbox.post.remote(messages))

    def _work(self) -> None:
        with contextlib.suppress(RayError):  # Ray Train, and this worker with it, ends when the mailbox does.
            while True:
                time.sleep(_PAUSE_SECONDS)
                self.deliver()


class SilentReporter:
    """The reporter of every rank but 0. Its metrics and its weights are the same as rank 0's."""

    def step(self, metrics: StepMetrics) -> None:
        """Nothing to add."""

    def checkpoint(self, learner: Learner) -> None:
        """Nothing to add."""

    def should_stop(self) -> bool:
        """Rank 0's request reaches every rank in the step's all-reduce."""
        return False


class RankZeroReporter:
    """The reporter of rank 0, the one worker that writes to storage."""

    def __init__(
        self,
        assignment: Assignment,
        driver: DriverConnection,
        learner: Learner,
        checkpoints: Checkpoints,
        peak_flops: float,
    ) -> None:
        self._assignment, self._driver, self._learner, self._checkpoints = assignment, driver, learner, checkpoints
        self._peak_flops = peak_flops
        self._schedule = Schedule(assignment.recipe)
        self._unsaved: list[Row] = []
        self._attempts = 0
        self._rejections: Counter[str] = Counter()

    def step(self, metrics: StepMetrics) -> None:
        """Report a step, and save a snapshot if one is due."""
        if metrics.skipped:
            logger.warning("Left out: %s", metrics.skipped)
        row = Row(metrics.step, round(time.time() * 1000), self._values(metrics))
        self._unsaved.append(row)
        self._driver.send(row)
        every = self._assignment.recipe.run.eval_every
        if every and metrics.step % every == 0 and metrics.step < self._schedule.total_steps:
            save_snapshot(self._assignment.folder, metrics.step, self._learner.model)
            self._driver.send(SnapshotSaved(metrics.step))

    def checkpoint(self, learner: Learner) -> None:
        """Save the metrics first: once the checkpoint exists, these steps are never trained again."""
        Journal(self._assignment.folder).add_steps(self._unsaved)
        self._unsaved = []
        self._driver.send(Checkpointed(learner.step, self._checkpoints.save(learner.step, learner.state_tensors())))

    def should_stop(self) -> bool:
        """Whether the driver has asked for a stop."""
        return self._driver.commands.stop

    def _values(self, metrics: StepMetrics) -> dict[str, float]:
        values = {
            "step": metrics.step,
            "stage": metrics.stage,
            "loss": metrics.loss,
            "accuracy": metrics.accuracy,
            "learning_rate": metrics.learning_rate,
            "grad_norm": metrics.grad_norm,
            "step_seconds": metrics.seconds,
            "tasks_per_second": metrics.tasks / metrics.seconds,
            "data_wait_share": metrics.data_wait / metrics.seconds,
            "peak_flops_share": metrics.flops / metrics.seconds / self._peak_flops,
            **(self._driver.commands.gauges or {}),
        }
        self._attempts += metrics.attempts
        self._rejections.update(metrics.rejections)
        if metrics.step % _STEPS_BETWEEN_REASONS == 0:
            # One step has too few draws for a rate. A reason that was met once keeps being logged, as 0.
            values["rejection_rate"] = self._rejections.total() / self._attempts
            values |= {f"rejected/{reason}": count / self._attempts for reason, count in self._rejections.items()}
            self._attempts, self._rejections = 0, Counter(dict.fromkeys(self._rejections, 0))
        return values
