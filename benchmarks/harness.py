"""How every figure is taken: the sides take turns, after a warm-up, and the median of three counts."""

import time
from collections.abc import Callable, Mapping
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass
from multiprocessing import get_context
from pathlib import Path
from statistics import median
from typing import Any

import torch

from somtab.cli.output import err
from somtab.config.load import load_recipe
from somtab.config.recipe import Recipe
from somtab.evaluation.measure import usage_on

ROUNDS = 3
LONG_ROUND = 40.0
"""Seconds. A round that takes longer is not repeated, unless the run is thorough."""

OURS = "SOMTab float32"
OURS_BFLOAT16 = "SOMTab bfloat16"
THEIRS = "TabICLv2 float32"
THEIRS_BFLOAT16 = "TabICLv2 bfloat16"
THEIRS_DEFAULT = "TabICLv2 default precision"
"""The names under which the two classifiers' results are stored and shown."""

Result = dict[str, Any]
Sides = Mapping[str, Callable[[], object]]


@dataclass(frozen=True)
class Options:
    """What the command line says to every benchmark."""

    device: str = "cpu"
    thorough: bool = False
    trial: bool = False
    """Toy sizes, which show only that the scripts work."""
    tables: Path | None = None
    model: str | None = None
    cpu_time: bool = False
    """Count this process's CPU time, which other work on the machine disturbs less than the clock."""
    one_round: bool = False
    largest: int | None = None
    """Context sizes above this are left out."""

    def rows(self, count: int) -> int:
        """A number of rows, cut down in a trial."""
        return max(count // 32, 16) if self.trial else count

    def recipe(self) -> Recipe:
        """The recipe whose model is measured."""
        return load_recipe("smoke" if self.trial else "paper")


def in_a_new_process(measure: Callable[[Options], Result], options: Options) -> Result:
    """Training changes the allocator for the rest of its process, which would change the figures that follow it."""
    with ProcessPoolExecutor(1, get_context("spawn"), torch.set_num_threads, (torch.get_num_threads(),)) as pool:
        return pool.submit(measure, options).result()


def once(work: Callable[[], object], device: str, cpu_time: bool = False) -> Result:
    """The time of `work`, and how far memory rises above its level at the start."""
    level = 0 if device == "cpu" else torch.cuda.memory_allocated(device)
    with usage_on(device) as usage:
        began = time.process_time()
        work()
        spent = time.process_time() - began
    return {"seconds": spent if cpu_time and device == "cpu" else usage.seconds, "peak_bytes": usage.peak_bytes - level}


def warm_up(sides: Sides) -> None:
    """Run each side once, unmeasured."""
    for work in sides.values():
        work()


def compare(title: str, sides: Sides, options: Options) -> dict[str, Result]:
    """Each side's median time and peak memory, and the times that the median was taken of."""
    runs: dict[str, list[Result]] = {name: [] for name in sides}
    for _ in range(ROUNDS):
        for name, work in sides.items():
            runs[name].append(once(work, options.device, options.cpu_time))
        if options.one_round or (
            not options.thorough and sum(side[0]["seconds"] for side in runs.values()) > LONG_ROUND
        ):
            break
    results = {
        name: {key: median(run[key] for run in side) for key in side[0]} | {"runs": [run["seconds"] for run in side]}
        for name, side in runs.items()
    }
    err.print(f"  {title}: " + ", ".join(f"{name} {side['seconds']:.2f} s" for name, side in results.items()))
    return results


def random_task(rows: int, features: int, n_context: int, device: str) -> tuple[torch.Tensor, torch.Tensor]:
    """X [1, rows, features] and context labels of ten classes. No cost depends on the values."""
    X = torch.randn(1, rows, features, generator=torch.Generator().manual_seed(0))
    return X.to(device), (torch.arange(n_context) % 10).unsqueeze(0).to(device)
