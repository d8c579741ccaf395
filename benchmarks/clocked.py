"""A prior actor that notes how much of its core goes into making tasks. Its module keeps torch out of the actors."""

import time
from pathlib import Path

from somtab.distributed.tasks.prior_actor import PriorActor, Receipt
from somtab.training.batches import MicroBatch

_LOG = "cpu-seconds"


class Clocked(PriorActor):
    """Appends the CPU time of each order to a file in the recipe's storage folder."""

    def make(self, wanted: list[tuple[int, int]]) -> tuple[list[MicroBatch], Receipt]:
        """The real tasks."""
        began = time.thread_time()
        answer = super().make(wanted)
        with Path(self._recipe.run.storage, _LOG).open("a") as log:
            print(time.thread_time() - began, file=log)
        return answer


def cpu_seconds(storage: str) -> float:
    """The time that all such actors have noted there so far."""
    return sum(map(float, Path(storage, _LOG).read_text().split()))
