"""Take one training step of a recipe for each line of input, and print the CPU seconds of the prior and of the loop.

This file imports only what every release has, so that `released.py` can run it on an earlier one.
"""

import json
import sys
import time

from somtab.config.load import load_recipe
from somtab.training.batches import local_steps
from somtab.training.learner import Learner

if __name__ == "__main__":
    recipe = load_recipe(sys.argv[1], sys.argv[2:])
    learner, steps = Learner(recipe), local_steps(recipe)
    for _ in sys.stdin:
        began, batches, made = time.process_time(), next(steps), time.process_time()
        learner.accumulate(batches)
        learner.update((totals := learner.reduce()).grad_norm, 1e-3)
        print(json.dumps({"prior": made - began, "loop": time.process_time() - made, "loss": totals.loss}), flush=True)
