"""`workers.prior=auto`: size the pool of prior actors from a forecast, and then from how busy they are."""

import math

from somtab.config.recipe import Recipe
from somtab.distributed.cluster.resources import Placement
from somtab.training.schedule import Schedule

# Tasks vary a hundredfold in cost, so the pool keeps some slack for a run of large ones.
_TARGET_BUSY = 0.7
_SATURATED = 0.85
_IDLE = 0.5
_PROBE_SECONDS = 1.0
# About what one core sustains in training. It only has to be close enough for a first request.
_CORE_FLOPS = 1e10


def first_request(recipe: Recipe, placement: Placement) -> int:
    """The doctor's forecast, from a second of the prior on this machine and the trainers' expected pace."""
    from somtab.distributed.doctor import forecast, probes  # they import pyarrow

    if placement.gpu:
        step = forecast.step_seconds_at_paper_pace(recipe)
    else:
        flops = probes.mean_flops(Schedule(recipe)) * recipe.training.batch_size
        step = flops / (placement.workers * placement.threads * _CORE_FLOPS)
    rate = probes.Probe(recipe).prior_rate(_PROBE_SECONDS).tasks_per_second
    return forecast.forecast(recipe, step, rate, recipe.workers.prior_max).prior_workers


def follow_queue(wanted: int, running: int, busy: float, fill: float) -> int:
    """The number of actors to ask for next, before the recipe's bounds.

    Args:
        wanted: The number asked for so far.
        running: How many of them the cluster has placed.
        busy: The mean number that were at work since the last decision.
        fill: The ready share of the chunks that the queue has ordered.
    """
    if running == 0:
        return wanted
    if busy >= _SATURATED * running and fill < 0.5:
        # Asking for at most twice what runs keeps a slow autoscaler from being told the same need twice.
        return max(wanted, 2 * running)
    if busy < _IDLE * running and fill >= 0.5:
        return min(wanted, math.ceil(busy / _TARGET_BUSY))
    return wanted
