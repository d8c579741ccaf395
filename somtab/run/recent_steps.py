"""Loss and speed over the last steps, steady enough for a person to read."""

import math
from collections import deque
from statistics import fmean

_STEPS = 50


class RecentSteps:
    """A sliding window over the metrics of steps."""

    def __init__(self) -> None:
        self._window: deque[dict[str, float]] = deque(maxlen=_STEPS)

    def add(self, metrics: dict[str, float]) -> None:
        """Take in one step."""
        self._window.append(metrics)

    @property
    def loss(self) -> float:
        """The mean loss, without steps that were left out as non-finite."""
        losses = [step["loss"] for step in self._window if math.isfinite(step["loss"])]
        return fmean(losses) if losses else math.nan

    @property
    def slowest(self) -> float | None:
        """The seconds of the slowest step, if there is one."""
        return max((step["step_seconds"] for step in self._window), default=None)

    def rate(self, name: str) -> float:
        """The mean over time of a metric that is itself a rate or a share of time."""
        return fmean([step[name] for step in self._window], [step["step_seconds"] for step in self._window])

    def seconds_left(self, total_steps: int) -> float:
        """The time to the end of the schedule at this speed."""
        return (total_steps - self._window[-1]["step"]) * fmean(step["step_seconds"] for step in self._window)


def format_duration(seconds: float) -> str:
    """Two units at most, as in `3d 4h` or `2m 05s`."""
    minutes, second = divmod(round(seconds), 60)
    hours, minute = divmod(minutes, 60)
    days, hour = divmod(hours, 24)
    if days:
        return f"{days}d {hour}h"
    if hours:
        return f"{hour}h {minute:02d}m"
    return f"{minute}m {second:02d}s" if minutes else f"{second}s"
