"""From the measured rates to the prior workers that a run needs and the time that it will take."""

import math
from dataclasses import dataclass

from somtab.config.recipe import Recipe
from somtab.distributed.doctor.probes import TrainerRate, mean_flops
from somtab.training.schedule import Schedule

# Tasks differ in cost, so a pool that only just keeps up on average still makes trainers wait.
_HEADROOM = 1.25
_PAPER_GPU_SECONDS = 4 * 23 * 86400


@dataclass(frozen=True)
class Forecast:
    """What the rates imply."""

    tasks_per_second: float
    """What all train workers together consume when they never wait."""
    prior_workers: int
    """How many keep them fed."""
    seconds: float
    starved: bool
    """Whether the prior workers allowed set the pace."""


def step_seconds(recipe: Recipe, rate: TrainerRate) -> float:
    """One step, apart from the all-reduce: the busiest rank's micro-batches, and the update."""
    batches = Schedule(recipe).batches_per_step
    return math.ceil(batches / recipe.workers.train) * rate.batch_seconds + rate.update_seconds


def step_seconds_at_paper_pace(recipe: Recipe) -> float:
    """One step, if each train worker does the FLOP/s that 23 days on four A100s imply for the paper's run."""
    paper = Recipe()
    paper_flops = mean_flops(Schedule(paper)) * paper.training.batch_size * Schedule(paper).total_steps
    step_flops = mean_flops(Schedule(recipe)) * recipe.training.batch_size
    return step_flops / (recipe.workers.train * paper_flops / _PAPER_GPU_SECONDS)


def forecast(recipe: Recipe, step: float, prior_rate: float, allowed: int, cores: int | None = None) -> Forecast:
    """Combine a trainer's `step` seconds with `prior_rate` tasks a second from each of `allowed` workers.

    `cores` is given where trainers and prior workers share one machine's CPU.
    """
    size = recipe.training.batch_size
    prior_seconds = size / prior_rate
    pace = max(step, prior_seconds / allowed)
    if cores is not None:
        pace = max(pace, (step * recipe.workers.train * recipe.workers.threads + prior_seconds) / cores)
    needed = math.ceil(_HEADROOM * prior_seconds / step)
    return Forecast(size / step, needed, pace * Schedule(recipe).last_step, prior_seconds / allowed > step)


def describe_duration(seconds: float) -> str:
    """A duration to two or three figures, in the unit that suits it."""
    for unit, size in (("years", 365 * 86400), ("days", 86400), ("hours", 3600), ("minutes", 60)):
        if seconds >= 2 * size:
            return f"{seconds / size:,.{1 if seconds < 10 * size else 0}f} {unit}"
    return f"{max(seconds, 1):.0f} s"
