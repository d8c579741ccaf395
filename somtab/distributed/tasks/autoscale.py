"""`workers.prior=auto`: size the pool of prior actors from how busy they are and how full the queue is."""

import math

# Tasks vary a hundredfold in cost, so the pool keeps some slack for a run of large ones.
_TARGET_BUSY = 0.7
_SATURATED = 0.85
_IDLE = 0.5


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
