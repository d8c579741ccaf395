"""Write a corpus's missing shards as Ray tasks, which store them without going through the driver."""

import logging
from collections import Counter, deque
from collections.abc import Callable
from typing import Any

import ray
from ray.exceptions import RayError, RayTaskError
from threadpoolctl import threadpool_limits

from somtab.distributed.cluster.connect import connect
from somtab.distributed.cluster.driver_code import DriverCode, driver_code
from somtab.distributed.cluster.failures import summarise
from somtab.distributed.cluster.resources import describe_free, prior_selector
from somtab.errors import SomtabError
from somtab.run.machine import usable_cores
from somtab.training.corpus import Manifest
from somtab.training.corpus_writer import CorpusWriter

logger = logging.getLogger(__name__)

_ATTEMPTS = 4
# A shard is under a minute of work, and an autoscaler brings a node in a few.
_WAIT_SECONDS = 60.0
_WAITS = 15


def generate_corpus(writer: CorpusWriter, advance: Callable[[int], None] = lambda tasks: None) -> Manifest:
    """Finish `writer`'s corpus, `workers.prior` shards at a time, and call `advance` with each one's task count."""
    writer.begin()
    if writer.missing:
        workers = writer.recipe.workers
        with connect(cpus=0 if workers.prior == "auto" else workers.prior) as cluster:
            automatic = min(workers.prior_max, usable_cores()) if cluster.embedded else workers.prior_max
            _write_shards(writer, automatic if workers.prior == "auto" else workers.prior, advance)
    return writer.finish()


def _write_shards(writer: CorpusWriter, at_once: int, advance: Callable[[int], None]) -> None:
    task: Any = ray.remote(write_shard).options(num_cpus=1, label_selector=prior_selector(), max_retries=0)
    waiting, running, losses = deque(writer.missing), dict[Any, int](), Counter[int]()
    code = driver_code()
    try:
        while waiting or running:
            while waiting and len(running) < at_once:
                shard = waiting.popleft()
                running[task.remote(writer, shard, code)] = shard
            shard = running.pop(answer := _first_answer(list(running)))
            try:
                ray.get(answer)
            except RayTaskError as error:  # A shard is a pure function, so another try would fail alike.
                raise SomtabError(f"{summarise(error)} The finished shards are kept.") from error
            except RayError as error:
                losses[shard] += 1
                if losses[shard] == _ATTEMPTS:
                    cause = summarise(error)
                    raise SomtabError(f"prior workers keep failing: {cause} Repeat the command to go on.") from error
                logger.warning("A prior worker was lost, and another takes its place: %s", summarise(error))
                waiting.appendleft(shard)
            else:
                advance(len(writer.manifest.numbers(shard)))
    finally:
        for answer in running:
            ray.cancel(answer, force=True)


def write_shard(writer: CorpusWriter, shard: int, code: DriverCode) -> None:
    """Runs in a process that never imports torch."""
    code.adopt("prior worker")
    threadpool_limits(1)  # as in a live prior actor, so that the tasks' last bits agree
    writer.write_shard(shard)


def _first_answer(answers: list[Any]) -> Any:
    for _ in range(_WAITS):
        if ready := ray.wait(answers, timeout=_WAIT_SECONDS)[0]:
            return ready[0]
        logger.info("Waiting for a prior worker. Free: %s.", describe_free())
    raise SomtabError(
        f"no prior worker has answered for {_WAITS * _WAIT_SECONDS:.0f} s, with {describe_free()} free. "
        "Add or free a CPU, and repeat the command to go on."
    )
