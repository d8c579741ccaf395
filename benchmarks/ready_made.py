"""A prior actor that costs nothing, so that only the queue is timed. Its module keeps torch out of the actors."""

import numpy as np

from somtab.config.recipe import Recipe
from somtab.distributed.tasks.prior_actor import PriorActor, Receipt
from somtab.training.batches import MicroBatch
from somtab.training.schedule import Schedule


class ReadyMade(PriorActor):
    """Answers with arrays of each task's true shape, cut from data that it already has."""

    def __init__(self, recipe: Recipe) -> None:
        self._schedule = Schedule(recipe)
        self._cells = np.ones(recipe.stage1.rows[1] * recipe.stage1.features[1], dtype=np.float32)

    def make(self, wanted: list[tuple[int, int]]) -> tuple[list[MicroBatch], Receipt]:
        """One task for each step and index."""
        return [self._batch(step, index) for step, index in wanted], Receipt(len(wanted))

    def _batch(self, step: int, index: int) -> MicroBatch:
        rows, features, n_context = self._schedule.shape(step, index)
        X, y = self._cells[: rows * features].reshape(1, rows, features), np.zeros((1, rows), dtype=np.int64)
        return MicroBatch(
            step, index, self._schedule.addresses(step, index), X, y, np.array([features]), n_context, [{}]
        )
