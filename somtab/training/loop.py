"""The training loop. It takes an iterator of tasks and a reporter, so it runs under a debugger without Ray."""

import math
import time
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Protocol

from somtab.errors import SomtabError
from somtab.training.batches import MicroBatch
from somtab.training.learner import Learner, Totals
from somtab.training.schedule import Address, Schedule


class NonFiniteError(SomtabError):
    """A loss or a gradient was NaN or infinite. A restart would meet the same task again."""


@dataclass(frozen=True)
class StepMetrics:
    """One step. Loss, accuracy, gradient norm and FLOPs are those of the global batch."""

    step: int
    stage: int
    loss: float
    accuracy: float
    learning_rate: float
    grad_norm: float
    """Before clipping."""
    tasks: int
    flops: float
    seconds: float
    """From the end of the step before, so reports and checkpoints count too."""
    data_wait: float
    """The part of `seconds` spent waiting for tasks, as a mean over ranks."""
    attempts: int
    """Draws from the prior that it took to make this rank's tasks."""
    rejections: dict[str, int]
    """The draws among `attempts` that were rejected, by reason."""
    skipped: str | None = None
    """Why the update was left out, if it was. The reporter must show it."""


class Reporter(Protocol):
    """The loop's link to the world. Every rank has one."""

    def step(self, metrics: StepMetrics) -> None:
        """Called after every step."""

    def checkpoint(self, learner: Learner) -> None:
        """Called when a checkpoint is due, and on the way out."""

    def should_stop(self) -> bool:
        """Asked once a step. When any rank says yes, all stop after that step."""


def train(learner: Learner, steps: Iterator[list[MicroBatch]], reporter: Reporter) -> None:
    """Train from `learner.step` until the schedule ends, `run.stop_after` is reached or a rank asks to stop.

    Whatever ends it, the last whole step is saved first.
    """
    schedule = Schedule(learner.recipe)
    saved, skips, clock = learner.step, 0, time.perf_counter()
    for step in range(learner.step + 1, schedule.last_step + 1):
        try:
            batches, data_wait = _fetch(steps, step)
            learner.accumulate(batches)
        except SomtabError:
            learner.reduce(data_wait=math.inf)  # An endless wait tells the other ranks that this step is off.
            _save(learner, reporter, saved)
            raise
        totals = learner.reduce(data_wait, reporter.should_stop())
        if math.isinf(totals.data_wait):
            _save(learner, reporter, saved)
            return

        fault = None if totals.finite else _describe_fault(step, learner.non_finite_tasks(batches))
        skips = skips + 1 if fault else 0
        if skips > learner.recipe.training.max_skipped_steps:
            _save(learner, reporter, saved)
            raise NonFiniteError(f"{fault} To leave such steps out, resume with training.max_skipped_steps={skips}.")
        if fault is None:
            learner.update(totals.grad_norm, schedule.learning_rate(step))
        learner.step = step

        started, clock = clock, time.perf_counter()
        reporter.step(_metrics(schedule, step, totals, batches, clock - started, fault))
        if schedule.checkpoint_due(step) or step == schedule.last_step or totals.stop_requests:
            reporter.checkpoint(learner)
            saved = step
        if totals.stop_requests:
            return


def _save(learner: Learner, reporter: Reporter, saved: int) -> None:
    if saved != learner.step:
        reporter.checkpoint(learner)


def _fetch(steps: Iterator[list[MicroBatch]], step: int) -> tuple[list[MicroBatch], float]:
    started = time.perf_counter()
    batches = next(steps, None)
    if batches is None or any(batch.step != step for batch in batches):
        raise SomtabError(f"the source of tasks did not give those of step {step}.")
    return batches, time.perf_counter() - started


def _describe_fault(step: int, tasks: Sequence[Address]) -> str:
    where = "the sum of its tasks" if not tasks else "task " + ", ".join(map(str, tasks[:3]))
    more = f" and {len(tasks) - 3} more" if len(tasks) > 3 else ""
    return f"step {step} gave a non-finite loss or gradient in {where}{more}. The weights are unchanged."


def _metrics(
    schedule: Schedule, step: int, totals: Totals, batches: Sequence[MicroBatch], seconds: float, fault: str | None
) -> StepMetrics:
    config = schedule.recipe.training
    infos = [info for batch in batches for info in batch.infos]
    shapes = (schedule.shape(step, index) for index in range(schedule.batches_per_step))
    return StepMetrics(
        step=step,
        stage=schedule.stage(step),
        loss=totals.loss,
        accuracy=totals.accuracy,
        learning_rate=schedule.learning_rate(step),
        grad_norm=totals.grad_norm,
        tasks=config.batch_size,
        flops=config.micro_batch * sum(map(schedule.flops, shapes)),
        seconds=seconds,
        data_wait=totals.data_wait,
        attempts=sum(info["attempts"] for info in infos),
        rejections=dict(sum((Counter(info["rejections"]) for info in infos), Counter())),
        skipped=fault,
    )
