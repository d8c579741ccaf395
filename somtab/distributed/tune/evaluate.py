"""Run an evaluation's jobs as Ray tasks.

The driver reads the data and the weights and sends them through the object store, so the other nodes need
no shared disk and no credentials.
"""

import contextlib
import functools
import logging
import shutil
import tempfile
import uuid
from collections.abc import Generator, Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

import ray

from somtab.evaluation.worker import Failure, FitJob, Outcome, Workers, describe

log = logging.getLogger(__name__)

_RETRIES = 2
_POLL_SECONDS = 10
# More jobs than the cluster can run are kept waiting, which is what makes an autoscaler add nodes.
_JOBS_PER_SLOT = 2


def cluster_has_gpu() -> bool:
    """Say whether any live node has a GPU."""
    return bool(ray.cluster_resources().get("GPU"))


def run_on_ray(jobs: Iterator[FitJob]) -> Generator[tuple[FitJob, Outcome], None, None]:
    """Yield outcomes as they finish. A job whose node is lost is tried again elsewhere."""
    weights: dict[Path | None, Any] = {None: None}
    running: dict[Any, FitJob] = {}
    try:
        for job in jobs:
            if job.method.weights not in weights:
                weights[job.method.weights] = ray.put(_pack(job.method.weights))
            needs = _resources(job)
            task = _run.options(num_cpus=needs["CPU"], num_gpus=needs["GPU"], name=f"evaluate {job.method.name}")
            running[task.remote(job, weights[job.method.weights])] = job
            while len(running) >= _JOBS_PER_SLOT * max(1, ray.cluster_resources().get("CPU", 0) // needs["CPU"]):
                yield _next_finished(running)
        while running:
            yield _next_finished(running)
    finally:
        for reference in running:
            ray.cancel(reference, force=True)


def _resources(job: FitJob) -> dict[str, int]:
    return {"CPU": job.runtime.threads, "GPU": int(job.runtime.device != "cpu")}


def _next_finished(running: dict[Any, FitJob]) -> tuple[FitJob, Outcome]:
    warned = False
    while not (ready := ray.wait(list(running), timeout=_POLL_SECONDS)[0]):
        needs = [_resources(job) for job in running.values()]
        if not warned and not any(map(_fits_some_node, needs)):
            warned = True
            log.warning(
                "waiting for a node with %(CPU)d CPUs and %(GPU)d GPUs. If the cluster will not add one, "
                "stop and change --threads or --device.",
                needs[0],
            )
    job = running.pop(ready[0])
    try:
        return job, ray.get(ready[0])
    except ray.exceptions.RayTaskError as error:
        return job, describe(error.cause)
    except ray.exceptions.RayError as error:
        return job, Failure(f"Ray lost the task: {describe(error).reason}")


def _fits_some_node(needs: dict[str, int]) -> bool:
    nodes = [node["Resources"] for node in ray.nodes() if node["Alive"]]
    return any(all(node.get(kind, 0) >= amount for kind, amount in needs.items()) for node in nodes)


def _pack(path: Path | None) -> dict[str, bytes]:
    """A weights file, or the files directly in a model folder, by their paths from its parent."""
    assert path is not None
    files = [file for file in path.iterdir() if file.is_file()] if path.is_dir() else [path]
    return {str(file.relative_to(path.parent)): file.read_bytes() for file in files}


@ray.remote(max_retries=_RETRIES)
def _run(job: FitJob, files: dict[str, bytes] | None) -> Outcome:
    if files is None or job.method.weights is None:
        return _measure(job)
    folder = _scratch()
    folder.mkdir(mode=0o700)
    try:
        for name, data in files.items():
            (folder / name).parent.mkdir(exist_ok=True)
            (folder / name).write_bytes(data)
        return _measure(replace(job, method=replace(job.method, weights=folder / job.method.weights.name)))
    finally:
        shutil.rmtree(folder)


def _measure(job: FitJob) -> Outcome:
    if job.runtime.device == "cpu":
        return _workers().run(job)
    # A process that outlived its task would hold on to a GPU that Ray has given to another.
    with contextlib.closing(Workers()) as workers:
        return workers.run(job)


@functools.cache
def _scratch() -> Path:
    """The same path for all of this Ray worker's tasks, so that a model that is loaded stays loaded."""
    return Path(tempfile.gettempdir(), f"somtab-weights-{uuid.uuid4().hex}")


@functools.cache
def _workers() -> Workers:
    """The methods' processes of this Ray worker. They stay warm between its tasks, and end with it."""
    return Workers()
