"""What `somtab doctor` measures on a prior node and on a trainer's node."""

from __future__ import annotations

import statistics
import subprocess
import time
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
from threadpoolctl import threadpool_limits

from somtab.config.recipe import Recipe
from somtab.storage.folder import Folder
from somtab.tracking.provenance import code_fingerprint
from somtab.training.batches import MicroBatch, make_batch
from somtab.training.corpus import Corpus
from somtab.training.schedule import Schedule, Shape

if TYPE_CHECKING:
    from somtab.training.learner import Learner

_SAMPLES = 256
# The largest task is tried where it takes at most this many times the time allowed for measuring.
_LARGEST_ALLOWANCE = 2


@dataclass(frozen=True)
class PriorRate:
    """One prior worker."""

    tasks_per_second: float
    tasks: int


@dataclass(frozen=True)
class TrainerRate:
    """One train worker."""

    device: str
    batch_seconds: float
    """The forward and backward pass of a micro-batch of mean cost."""
    update_seconds: float
    batches: int
    extrapolated: bool
    """Whether every timed micro-batch was cheaper than the mean."""
    largest: str | None
    """What became of the recipe's largest task, if there was time to try it."""


@dataclass(frozen=True)
class NvidiaDriver:
    """A trainer's NVIDIA driver, and the CUDA that its torch was built with. None stands for one that is missing."""

    version: str | None
    cuda: str | None
    works: bool


def sample_batches(schedule: Schedule) -> list[tuple[int, int]]:
    """Steps and indices of micro-batches, drawn evenly from the steps that the run will take."""
    random = np.random.default_rng(0)
    steps = random.integers(1, schedule.last_step, _SAMPLES, endpoint=True).tolist()
    return list(zip(steps, random.integers(0, schedule.batches_per_step, _SAMPLES).tolist(), strict=True))


def mean_flops(schedule: Schedule) -> float:
    """The FLOPs of the mean task."""
    return statistics.fmean(schedule.flops(schedule.shape(*batch)) for batch in sample_batches(schedule))


class Probe:
    """An actor that is placed as a run's worker would be."""

    def __init__(self, recipe: Recipe) -> None:
        self._recipe, self._schedule = recipe, Schedule(recipe)

    def placed(self) -> None:
        """Answers once the cluster has found room."""

    def sees(self, folder: Folder, name: str) -> bool:
        """Whether this node finds a file that the driver wrote, and can write beside it."""
        if not folder.exists(name):
            return False
        folder.write(f"{name}.reply", b"")
        return True

    def prior_rate(self, seconds: float) -> PriorRate:
        """Make, or read, the recipe's own tasks for about `seconds`."""
        recipe, batches = self._recipe, sample_batches(self._schedule)
        source = make_batch if recipe.run.corpus is None else Corpus(recipe.run.corpus).batch
        with threadpool_limits(1):
            source(recipe, *batches.pop())  # the first call pays for imports
            began, tasks = time.perf_counter(), 0
            while batches and (not tasks or time.perf_counter() - began < seconds):
                tasks += len(source(recipe, *batches.pop()).addresses)
        return PriorRate(tasks / (time.perf_counter() - began), tasks)

    def fingerprint(self) -> dict[str, str]:
        """The code and the libraries on this node."""
        return code_fingerprint()

    def nvidia_driver(self) -> NvidiaDriver:
        """The driver is read without CUDA, which is what fails when it is too old."""
        import torch

        command = ["nvidia-smi", "--query-gpu=driver_version", "--format=csv,noheader"]
        try:
            version = subprocess.run(command, capture_output=True, text=True, check=True, timeout=60).stdout.split()[0]
        except (OSError, subprocess.SubprocessError, IndexError):
            version = None
        return NvidiaDriver(version, torch.version.cuda, torch.cuda.is_available())

    def kernels(self, device: str) -> tuple[str, dict[str, float]]:
        """Compile and check the kernels in the recipe's precision. Returns their name, and each back end's seconds."""
        from somtab.training.device import prepare_kernels, time_backends

        return prepare_kernels(self._recipe, device), time_backends(self._recipe, device)

    def trainer_rate(self, device: str, seconds: float) -> TrainerRate:
        """Time training on the recipe's shapes for about `seconds`, leaving out those that would take too long."""
        import torch

        from somtab.training.learner import Learner

        torch.set_num_threads(self._recipe.workers.threads)
        learner, flops = Learner(self._recipe, device), self._schedule.flops
        shapes = [self._schedule.shape(*batch) for batch in sample_batches(self._schedule)]
        cheapest = min(shapes, key=flops)
        self._time_batch(learner, cheapest)  # warms up: kernels compile, memory is reserved
        timings = [(flops(cheapest), self._time_batch(learner, cheapest))]
        for shape in shapes:
            if sum(taken for _, taken in timings) >= seconds:
                break
            if predict_seconds(timings, flops(shape)) <= seconds / 3:
                timings.append((flops(shape), self._time_batch(learner, shape)))

        largest, mean = self._largest_shape(), mean_flops(self._schedule)
        batch_seconds = predict_seconds(timings, mean)
        share = shapes[: len(self._schedule.deal(1, self._recipe.workers.train)[0])]
        if self._recipe.training.pack and (device == "cuda" or batch_seconds * len(share) <= seconds):
            # Tasks that share a pass are quicker than each by itself. The first time warms up.
            taken = min(self._time_batch(learner, *share) for _ in range(2))
            batch_seconds = taken * mean / sum(map(flops, share))
        update_seconds = _time_update(learner)
        if update_seconds < seconds:  # the first update is a warm-up too, where a second is affordable
            update_seconds = _time_update(learner)
        affordable = device == "cuda" or predict_seconds(timings, flops(largest)) <= _LARGEST_ALLOWANCE * seconds
        return TrainerRate(
            device=torch.cuda.get_device_name() if device == "cuda" else "CPU",
            batch_seconds=batch_seconds,
            update_seconds=update_seconds,
            batches=len(timings),
            extrapolated=max(timings)[0] < mean,
            largest=self._try_largest(learner, largest) if affordable else None,
        )

    def _largest_shape(self) -> Shape:
        stages = self._recipe.trained_stages
        shapes = [Shape(s.rows[1], s.features[1], max(2, int(s.rows[1] * s.context_fraction[1]))) for s in stages]
        return max(shapes, key=self._schedule.flops)

    def _try_largest(self, learner: Learner, shape: Shape) -> str:
        import torch

        self._time_batch(learner, shape)
        outcome = f"the largest task ({shape.rows:,} x {shape.features}) fits"
        if learner.device.type == "cuda":
            total = torch.cuda.get_device_properties(learner.device).total_memory
            outcome += f", at a peak of {torch.cuda.max_memory_reserved() / 1e9:.1f} of {total / 1e9:.0f} GB"
        return outcome

    def _time_batch(self, learner: Learner, *shapes: Shape) -> float:
        batches = [self._noise(shape, index) for index, shape in enumerate(shapes)]
        began = time.perf_counter()
        learner.accumulate(batches)
        learner.gradient[0].item()  # waits for the device
        return time.perf_counter() - began

    def _noise(self, shape: Shape, index: int) -> MicroBatch:
        """The values of a task do not change its cost."""
        size = self._recipe.training.micro_batch
        X = np.random.default_rng(0).standard_normal((size, shape.rows, shape.features), dtype=np.float32)
        y = X[..., 0].copy() if self._recipe.task == "regression" else np.tile(np.arange(shape.rows) % 2, (size, 1))
        features = np.full(size, shape.features)
        return MicroBatch(1, index, self._schedule.addresses(1, index), X, y, features, shape.n_context, [{}] * size)


def predict_seconds(timings: list[tuple[float, float]], flops: float) -> float:
    """The time for `flops`, from (FLOPs, seconds) pairs: a fixed cost plus one in proportion, neither negative."""
    costs, seconds = np.array(timings).T
    if costs.max() > 2 * costs.min():
        slope, fixed = np.polyfit(costs / costs.max(), seconds, 1)
        if slope <= 0:
            return float(seconds.mean())
        if fixed >= 0:
            return float(fixed + slope * flops / costs.max())
    return float(flops * seconds.sum() / costs.sum())


def _time_update(learner: Learner) -> float:
    began = time.perf_counter()
    learner.update(learner.reduce().grad_norm, learning_rate=1e-6)
    learner.gradient[0].item()
    return time.perf_counter() - began
