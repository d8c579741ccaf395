"""`python -m benchmarks.precision [RECIPE] [key=value ...]`: whether training in bfloat16 follows float32.

Two learners start from the same weights and see the same tasks, in this process and on one thread.
"""

import sys
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_map_only

from somtab.config.load import recipe_from_arguments, with_values
from somtab.training.batches import MicroBatch, local_steps
from somtab.training.learner import Learner
from somtab.training.schedule import Schedule

PARTS = 5
_PRODUCTS = (torch.ops.aten.mm, torch.ops.aten.bmm, torch.ops.aten.addmm, torch.ops.aten.baddbmm)


class Float32Sums(TorchDispatchMode):
    """Sum a product of bfloat16 matrices in float32 and round the result, as a GPU does.

    Torch's own product is very slow on a CPU without bfloat16.
    """

    def __torch_dispatch__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        if func.overloadpacket in _PRODUCTS and args[0].dtype == torch.bfloat16:
            return func(*tree_map_only(Tensor, Tensor.float, args), **(kwargs or {})).bfloat16()
        return func(*args, **(kwargs or {}))


def take_step(learner: Learner, batches: list[MicroBatch], learning_rate: float) -> float:
    """Train on one global batch, and give its loss from before the update."""
    with Float32Sums():
        learner.accumulate(batches)
    totals = learner.reduce()
    learner.update(totals.grad_norm, learning_rate)
    learner.step += 1
    return totals.loss


def main() -> None:
    """Print the mean losses over each fifth of the run, beside that of guessing by the context's class shares."""
    recipe = recipe_from_arguments(sys.argv[1:])
    torch.set_num_threads(1)
    schedule = Schedule(recipe)
    learners = [Learner(with_values(recipe, {"training.precision": name})) for name in ("float32", "bfloat16")]
    losses = []
    for step, batches in enumerate(local_steps(recipe), start=1):
        rate = schedule.learning_rate(step)
        losses.append([*(take_step(learner, batches, rate) for learner in learners), _guessing(batches)])
        if step % max(schedule.last_step // PARTS, 1) == 0:
            full, half, guess = np.mean(losses, axis=0)
            print(f"To step {step}: float32 {full:.3f}, bfloat16 {half:.3f}, class shares {guess:.3f}", flush=True)
            losses.clear()


def _guessing(batches: list[MicroBatch]) -> float:
    losses = []
    for batch in batches:
        for y in batch.y.astype(int):
            counts = np.bincount(y[: batch.n_context], minlength=y.max() + 1) + 0.5
            losses.append(-np.log(counts / counts.sum())[y[batch.n_context :]].mean())
    return float(np.mean(losses))


if __name__ == "__main__":
    main()
