"""The prior actor: makes the micro-batches that it is asked for, and holds no state worth saving."""

import os
from typing import NamedTuple

import ray
from threadpoolctl import threadpool_limits

from somtab.config.recipe import Recipe
from somtab.distributed.cluster.driver_code import DriverCode
from somtab.training.batches import MicroBatch, make_batch


class Receipt(NamedTuple):
    """The small half of an answer. The queue reads it, and leaves the tasks where they are."""

    tasks: int


class PriorActor:
    """Runs in a process of its own, which never imports torch."""

    def __init__(self, recipe: Recipe) -> None:
        # More threads would change the order of sums, and with it the tasks' last bits.
        threadpool_limits(1)
        self._recipe = recipe
        self._corpus = None
        if recipe.run.corpus is not None:
            from somtab.training.corpus import Corpus  # pyarrow is slow to import

            self._corpus = Corpus(recipe.run.corpus)

    def whereabouts(self, code: DriverCode) -> tuple[str, int]:
        """The node's id and the process's. The answer also shows that the actor has started, with this code."""
        code.adopt("prior actor")
        return ray.get_runtime_context().get_node_id(), os.getpid()

    def make(self, wanted: list[tuple[int, int]]) -> tuple[list[MicroBatch], Receipt]:
        """Make or read the micro-batches with these steps and indices."""
        source = make_batch if self._corpus is None else self._corpus.batch
        batches = [source(self._recipe, step, index) for step, index in wanted]
        return batches, Receipt(sum(len(batch.addresses) for batch in batches))
