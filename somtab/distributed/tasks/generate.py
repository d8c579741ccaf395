"""Write a corpus's missing shards on prior actors, which store them without going through the driver."""

import logging
import time
from collections import Counter, deque
from collections.abc import Callable
from typing import Any

import ray
from ray.exceptions import RayError, RayTaskError
from threadpoolctl import threadpool_limits

from somtab.distributed.cluster.connect import connect, usable_cores
from somtab.distributed.cluster.failures import summarise
from somtab.distributed.cluster.resources import describe_free, prior_selector
from somtab.errors import SomtabError
from somtab.training.corpus import Manifest
from somtab.training.corpus_writer import CorpusWriter

logger = logging.getLogger(__name__)

_SPARE_ATTEMPTS = 3
# A shard is under a minute of work, and an autoscaler brings a node in a few.
_STALL_SECONDS = 900.0
_NOTICE_SECONDS = 60.0


class ShardActor:
    """Makes and stores shards. It never imports torch."""

    def __init__(self, writer: CorpusWriter) -> None:
        threadpool_limits(1)  # as in a live prior actor, so that the tasks' last bits agree
        self._writer = writer

    def write(self, shard: int | None) -> None:
        """Write a shard. With None it only answers, which shows that the actor has been placed."""
        if shard is not None:
            self._writer.write_shard(shard)


def generate_corpus(writer: CorpusWriter, advance: Callable[[int], None] = lambda tasks: None) -> Manifest:
    """Finish `writer`'s corpus on `workers.prior` actors, and call `advance` with each shard's task count."""
    writer.begin()
    if writer.missing:
        workers = writer.recipe.workers
        with connect(cpus=0 if workers.prior == "auto" else workers.prior) as cluster:
            automatic = min(workers.prior_max, usable_cores()) if cluster.embedded else workers.prior_max
            count = automatic if workers.prior == "auto" else workers.prior
            _Crew(writer).run(min(count, len(writer.missing)), advance)
    return writer.finish()


class _Crew:
    """Actors that take shards in order. Only one that has started is given any, so none waits on a pending one."""

    def __init__(self, writer: CorpusWriter) -> None:
        self._writer = writer
        self._actor_class: Any = ray.remote(ShardActor).options(num_cpus=1, label_selector=prior_selector())
        self._waiting = deque(writer.missing)
        self._calls: dict[Any, tuple[Any, int | None]] = {}
        self._losses: Counter[int | None] = Counter()

    def run(self, count: int, advance: Callable[[int], None]) -> None:
        try:
            for _ in range(count):
                self._hire()
            while self._waiting or any(shard is not None for _, shard in self._calls.values()):
                answer = self._next_answer()
                actor, shard = self._calls[answer]
                failure = self._failure(answer)
                del self._calls[answer]
                if failure:
                    self._replace(shard, failure, count)
                    continue
                if shard is not None:
                    advance(len(self._writer.manifest.numbers(shard)))
                if self._waiting:
                    self._assign(actor, self._waiting.popleft())
                else:
                    ray.kill(actor)
        finally:
            for actor, _ in self._calls.values():
                ray.kill(actor)

    def _hire(self) -> None:
        self._assign(self._actor_class.remote(self._writer), None)

    def _assign(self, actor: Any, shard: int | None) -> None:
        self._calls[actor.write.remote(shard)] = actor, shard

    def _next_answer(self) -> Any:
        deadline = time.monotonic() + _STALL_SECONDS
        while (left := deadline - time.monotonic()) > 0:
            ready, _ = ray.wait(list(self._calls), timeout=min(left, _NOTICE_SECONDS))
            if ready:
                return ready[0]
            if all(shard is None for _, shard in self._calls.values()):
                logger.info("Waiting for a CPU for a prior actor. Free: %s.", describe_free())
        raise SomtabError(
            f"no prior actor has answered for {_STALL_SECONDS:.0f} s, with {describe_free()} free. "
            "Add or free a CPU, and repeat the command to go on."
        )

    def _failure(self, answer: Any) -> str | None:
        """Why the actor was lost, if it was. An error in the work itself ends the command."""
        try:
            ray.get(answer)
        except RayTaskError as error:
            raise SomtabError(f"{summarise(error)} The finished shards are kept.") from error
        except RayError as error:
            return summarise(error)
        return None

    def _replace(self, shard: int | None, failure: str, count: int) -> None:
        self._losses[shard] += 1
        # When a node goes, one shard can meet each of its dead actors in turn.
        if self._losses[shard] >= count + _SPARE_ATTEMPTS:
            raise SomtabError(f"prior actors keep failing: {failure} Repeat the command to go on.")
        logger.warning("A prior actor was lost, and another takes its place: %s", failure)
        if shard is not None:
            self._losses[None] = 0
            self._waiting.appendleft(shard)
        self._hire()
