"""Decide when train workers that make no progress are given up, and remember where each of them stood."""

import time

from somtab.config.platform import WorkersConfig
from somtab.distributed.train.messages import Pulse

_LEAST_STALL_SECONDS = 600.0
_SLOWEST_STEP_FACTOR = 10
_LEAST_START_SECONDS = 900.0
# Loading a large library keeps every thread of a starting worker from running.
_LEAST_SILENCE_AT_START = 60.0
_LONGEST_TICK_SECONDS = 2.0


class StallWatch:
    """Watches one life of the workers, from when the first has its place.

    Its clock stands still while the driver does, so a driver that was suspended or busy does not blame the workers.
    """

    def __init__(self, limits: WorkersConfig) -> None:
        self._limits = limits
        self._ticked = time.monotonic()
        self._now = self._progressed = 0.0
        self._pulses: dict[int, tuple[float, Pulse]] = {}
        self.start_limit = max(limits.wait, _LEAST_START_SECONDS)

    def progress(self) -> None:
        """A worker has joined, the workers are ready, or a step has ended."""
        self._progressed = self._now

    def hear(self, pulse: Pulse) -> None:
        """Take in a worker's sign of life."""
        self._pulses[pulse.rank] = self._now, pulse
        if pulse.busy_with is not None:
            self.progress()

    def check(self, training: bool, slowest_step: float | None, starved: bool) -> str | None:
        """Say what is wrong, if anything is.

        Args:
            slowest_step: The seconds of the slowest recent step, saving included, or None before the first.
            starved: Whether the workers wait for tasks. A restart would not help, and the queue has its own limits.
        """
        ticked, self._ticked = self._ticked, time.monotonic()
        self._now += min(self._ticked - ticked, _LONGEST_TICK_SECONDS)
        if training and starved:
            self.progress()
        measured = self.start_limit if slowest_step is None else _SLOWEST_STEP_FACTOR * slowest_step
        limit = self._limits.stall_timeout or max(_LEAST_STALL_SECONDS, measured)
        idle = self._now - self._progressed
        if training and idle > limit:
            return f"no step has ended for {limit:.0f} s."
        if not training and idle > self.start_limit:
            return f"the workers were not ready {self.start_limit:g} s after they got their place."
        limit = limit if training else max(limit, _LEAST_SILENCE_AT_START)
        silent = [rank for rank, (heard, _) in self._pulses.items() if self._now - heard > limit + 2]
        return f"worker {min(silent)} has been silent for {limit:.0f} s." if silent else None

    def stacks(self) -> list[str]:
        """Each worker's last known stack. One that is frozen cannot be asked, so they send it all along."""
        return [
            f"Train worker {rank} was here {self._now - heard:.0f} s ago:\n{pulse.stack.rstrip()}"
            for rank, (heard, pulse) in sorted(self._pulses.items())
        ]
