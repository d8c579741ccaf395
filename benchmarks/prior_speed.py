"""DCH-TailMix against tabicl's `graph_scm` prior, in tasks a CPU-second at the paper's sizes.

Run it alone with `python -m benchmarks.prior_speed`. Both sides get the same shapes and one thread, and take turns
shape by shape. A few large graphs make most of the cost on both sides, so each round draws fresh tasks.
"""

import argparse
import itertools
import json
import time
from collections.abc import Callable
from statistics import median

import numpy as np
import torch
from threadpoolctl import threadpool_limits

from benchmarks import peer
from benchmarks.harness import ROUNDS, Options, Result
from somtab.config.prior import PriorConfig
from somtab.config.training import StageConfig
from somtab.prior.generate import generate_task
from somtab.training.schedule import Shape

SHAPES, THOROUGH_SHAPES, TRIAL_SHAPES = 32, 128, 2
# The faster side can afford a larger sample, which steadies its mean.
OUR_TASKS_A_SHAPE = 6


def measure(options: Options) -> Result:
    """Each side's median rate over three rounds, the ratio of the two, and the rounds themselves."""
    count = TRIAL_SHAPES if options.trial else THOROUGH_SHAPES if options.thorough else SHAPES
    threads = torch.get_num_threads()
    torch.set_num_threads(1)
    try:
        with threadpool_limits(1):
            ours, theirs = _ours(), _theirs()
            _round(ours, theirs, [Shape(options.rows(1024), 20, options.rows(1024) // 2)] * TRIAL_SHAPES)
            rounds = [_round(ours, theirs, paper_shapes(count, seed, options)) for seed in range(ROUNDS)]
    finally:
        torch.set_num_threads(threads)
    rates = {side: median(each[side] for each in rounds) for side in ("somtab", "tabicl")}
    return {"tasks_a_second": rates, "ratio": rates["somtab"] / rates["tabicl"], "shapes": count, "rounds": rounds}


def paper_shapes(count: int, seed: int, options: Options) -> list[Shape]:
    """Stage 1's shapes as a Latin hypercube, so that every round covers each range evenly."""
    stage, rng = StageConfig(), np.random.default_rng(seed)
    length, width, split = ((rng.permutation(count) + 0.5) / count for _ in range(3))
    rows = [options.rows(round(n)) for n in np.exp(np.interp(length, (0, 1), np.log(stage.rows)))]
    features = np.interp(width, (0, 1), stage.features).round().astype(int).tolist()
    fractions = np.interp(split, (0, 1), stage.context_fraction).tolist()
    return [Shape(n, m, round(n * share)) for n, m, share in zip(rows, features, fractions, strict=True)]


def _round(ours: Callable[[Shape], None], theirs: Callable[[Shape], None], shapes: list[Shape]) -> dict[str, float]:
    sides = {"somtab": (ours, OUR_TASKS_A_SHAPE), "tabicl": (theirs, 1)}
    seconds = dict.fromkeys(sides, 0.0)
    for shape in shapes:
        for side, (make, repeats) in sides.items():
            started = time.process_time()
            for _ in range(repeats):
                make(shape)
            seconds[side] += (time.process_time() - started) / repeats
    return {side: len(shapes) / total for side, total in seconds.items()}


def _ours() -> Callable[[Shape], None]:
    config, keys = PriorConfig(), itertools.count()

    def make(shape: Shape) -> None:
        generate_task(config, (next(keys),), *shape)

    return make


def _theirs() -> Callable[[Shape], None]:
    """tabicl's generator at its defaults, which leave its costly predictability filter off."""
    from tabicl.prior._dataset import GraphPrior

    prior = GraphPrior(n_jobs=1)
    np.random.seed(0)
    torch.manual_seed(0)

    def make(shape: Shape) -> None:
        sizes = {"seq_len": shape.rows, "train_size": shape.n_context, "num_features": shape.features}
        # Its rejection loop has no bound, and never ends if the classes cannot fit on both sides of the split.
        most = min(prior.max_classes, max(2, min(shape.n_context, shape.rows - shape.n_context) // 4))
        classes = int(np.random.randint(2, most + 1))
        prior.generate_dataset(sizes | {"max_features": shape.features, "num_classes": classes, "config": prior.config})

    return make


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--thorough", action="store_true", help=f"{THOROUGH_SHAPES} shapes a round, not {SHAPES}")
    parser.add_argument("--trial", action="store_true", help="toy sizes, which show only that the script works")
    options = Options(**vars(parser.parse_args()))
    peer.require()
    print(json.dumps(measure(options), indent=2))
