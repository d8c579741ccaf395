"""The queue, its pool and prefetching, on real actors."""

import contextlib
import threading
from concurrent.futures import ThreadPoolExecutor
from functools import partial

import numpy as np
import pytest
import ray

from somtab.config.load import load_recipe
from somtab.distributed.cluster.resources import Placement, plan_resources
from somtab.distributed.tasks import queue_manager, task_queue
from somtab.distributed.tasks.autoscale import first_request, follow_queue
from somtab.distributed.tasks.chunks import Position
from somtab.distributed.tasks.prefetch import prefetch_steps
from somtab.distributed.tasks.task_queue import start_queue
from somtab.errors import SomtabError
from somtab.run.status import Status
from somtab.training.batches import local_steps
from tests.distributed import actors
from tests.distributed.shared import extra_node, wait_for


@pytest.fixture
def queue_of(ray_cluster):
    started = []

    def start(recipe, *actor_class):
        started.append(start_queue(recipe, *actor_class))
        ray.get(started[-1].steer.remote(1))
        return started[-1]

    yield start
    for queue in started:
        ray.kill(queue)


def assert_same_tasks(found, expected):
    for share, local in zip(found, expected, strict=True):
        for batch, twin in zip(share, local, strict=True):
            assert batch.addresses == twin.addresses and batch.X.flags.writeable
            assert np.array_equal(batch.X, twin.X) and np.array_equal(batch.y, twin.y)


@pytest.mark.cluster
def test_a_bound_below_one_task_still_feeds_two_ranks_and_they_can_go_back(queue_of):
    recipe = load_recipe("smoke", ["workers.train=2", "workers.queue_mb=1e-6", "run.stop_after=6"])
    queue = queue_of(recipe)
    for first in (3, 1):
        with ThreadPoolExecutor(2) as pool:
            shares = list(pool.map(list, [prefetch_steps(queue, recipe, rank, first) for rank in (0, 1)]))
        for rank in (0, 1):
            assert_same_tasks(shares[rank], local_steps(recipe, first, rank, 2))
    assert ray.get(queue.steer.remote(1)).bytes_held == 0


@pytest.mark.cluster
@pytest.mark.parametrize(("megabytes", "steps"), [(0.05, 1000), (1000, 8)])
def test_the_queue_works_ahead_up_to_its_bounds(queue_of, megabytes, steps):
    recipe = load_recipe("smoke", ["run.steps=9000", f"workers.queue_mb={megabytes}", f"workers.queue_steps={steps}"])
    queue = queue_of(recipe)
    ray.get(queue.take.remote(0, Position(1, 0)))
    state = wait_for(lambda: (now := ray.get(queue.steer.remote(1))).fill == 1 and now, "a full queue")
    assert state.bytes_held <= megabytes * 1e6 and state.steps_ready <= steps
    assert state.bytes_held > 0.7 * megabytes * 1e6 or state.steps_ready == steps


@pytest.mark.cluster
def test_an_error_in_the_prior_surfaces_at_its_step_in_one_line(queue_of):
    recipe = load_recipe("smoke", ["workers.queue_steps=4"])
    steps = prefetch_steps(queue_of(recipe, actors.Raises), recipe, 0, 1)
    assert next(steps)[0].step == 1
    with pytest.raises(SomtabError, match=r"^the tasks of step 2 could not be made: ArithmeticError: no such task$"):
        next(steps)


@pytest.mark.cluster
@pytest.mark.soak
def test_a_task_that_kills_every_actor_is_given_up(queue_of):
    recipe = load_recipe("smoke", ["run.stop_after=1"])
    with pytest.raises(SomtabError, match="step 1 could not be made: each of 4 prior actors was lost"):
        next(prefetch_steps(queue_of(recipe, actors.Crashes), recipe, 0, 1))


@pytest.mark.cluster
@pytest.mark.soak
def test_actors_that_cannot_start_are_given_up(queue_of):
    queue = queue_of(load_recipe("smoke"), actors.NeverStarts)
    error = wait_for(lambda: ray.get(queue.steer.remote(1)).error, "an error")
    assert error == "prior actors cannot start: ImportError: no scipy on this node"


@pytest.mark.cluster
@pytest.mark.soak
def test_auto_grows_to_its_maximum_under_demand_and_shrinks_without(ray_cluster, monkeypatch):
    monkeypatch.setattr(queue_manager, "start_queue", partial(start_queue, actor_class=actors.Slow))
    monkeypatch.setattr(queue_manager, "usable_cores", lambda: 64)
    monkeypatch.setattr(queue_manager, "_WINDOW_SECONDS", 1.0)
    monkeypatch.setattr(queue_manager, "_WINDOWS_BEFORE_SHRINKING", 2)
    keys = ["run.steps=100000", "workers.prior=auto", "workers.prior_max=3", "workers.queue_steps=7"]
    recipe, status = load_recipe("smoke", keys), Status("smoke", 100000, "running", prior_setting="auto")
    status.train_workers = [{"node": ray.get_runtime_context().get_node_id()}]
    monkeypatch.setattr(queue_manager, "first_request", lambda *_: 1)
    sated = threading.Event()
    with contextlib.closing(queue_manager.QueueManager(recipe, plan_resources(recipe), status)) as pool:

        def consume():
            position = Position(1, 0)
            while not sated.is_set():
                position = ray.get(pool.actor.take.remote(0, position)).end

        def has(count):
            pool.tend()
            assert 1 <= status.prior_wanted <= 3
            return len(status.prior_actors) == status.prior_wanted == count

        consumer = threading.Thread(target=consume)
        consumer.start()
        try:
            wait_for(lambda: has(3), "three actors")
        finally:
            sated.set()
            consumer.join()
        wait_for(lambda: has(1), "one actor")


@pytest.mark.cluster
@pytest.mark.parametrize("own_nodes", [{}, {"somtab/role": "absent"}], ids=["shared nodes", "nodes of their own"])
def test_prior_actors_that_find_no_node_end_the_wait(ray_cluster, monkeypatch, own_nodes):
    monkeypatch.setattr(task_queue, "prior_selector", lambda: {"somtab/role": "absent"})
    monkeypatch.setattr(queue_manager, "prior_selector", lambda: own_nodes)
    monkeypatch.setattr(queue_manager, "spare_cpus", lambda *_: 0)  # A stand-in that started in time would serve.
    recipe = load_recipe("smoke", ["workers.wait=1"])
    status = Status("smoke", 40, prior_setting=1, train_workers=[{"node": ray.get_runtime_context().get_node_id()}])
    with (
        contextlib.closing(queue_manager.QueueManager(recipe, plan_resources(recipe), status)) as pool,
        pytest.raises(SomtabError, match="no CPU for a prior actor for 1 s"),
    ):
        wait_for(lambda: pool.tend(), "the error")


@pytest.mark.cluster
def test_without_a_prior_node_actors_use_the_trainers_cpus_until_one_comes(ray_cluster, monkeypatch, caplog):
    for module in (task_queue, queue_manager):
        monkeypatch.setattr(module, "prior_selector", lambda: {"somtab/role": "prior"})
    monkeypatch.setattr(queue_manager, "_SECONDS_BEFORE_STANDING_IN", 0.5)
    recipe, trainers = load_recipe("smoke", ["run.stop_after=2"]), ray.get_runtime_context().get_node_id()
    status = Status("smoke", 40, prior_setting=1, train_workers=[{"node": trainers}])
    with contextlib.closing(queue_manager.QueueManager(recipe, plan_resources(recipe), status)) as pool:

        def serves_from(node):
            wait_for(lambda: pool.tend() or [actor["node"] for actor in status.prior_actors] == [node], "an actor")
            assert_same_tasks(prefetch_steps(pool.actor, recipe, 0, 1), local_steps(recipe))
            return status.prior_stand_ins

        assert serves_from(trainers) == 1 and "fall back to the trainers' spare CPUs" in caplog.text
        with extra_node(ray_cluster, "prior") as node:
            assert serves_from(node.id) == 0
            pool.close()


@pytest.mark.cluster
def test_a_prior_actor_with_other_code_is_refused(queue_of, monkeypatch):
    monkeypatch.setattr("somtab.distributed.cluster.driver_code.code_fingerprint", lambda: {"numpy": "0.1"})
    queue = queue_of(load_recipe("smoke"))
    error = wait_for(lambda: ray.get(queue.steer.remote(1)).error, "an error")
    assert error.startswith("the prior actor on") and f"numpy {np.__version__} instead of 0.1" in error


def test_the_first_request_follows_the_trainers_appetite(monkeypatch):
    from somtab.distributed.doctor import probes

    # The paper's run takes 13 tasks a second, and the forecast adds a quarter.
    monkeypatch.setattr(probes.Probe, "prior_rate", lambda *_: probes.PriorRate(2.0, 2))
    requests = [first_request(load_recipe("paper", [f"workers.train={n}"]), Placement(n, True, 1, {})) for n in (4, 8)]
    assert requests == [9, 17]


@pytest.mark.parametrize(
    ("wanted", "running", "busy", "fill", "advice"),
    [
        (4, 4, 4.0, 0.0, 8),  # starved
        (8, 4, 4.0, 0.0, 8),  # starved, and the cluster has not yet brought what was asked for
        (4, 0, 0.0, 0.0, 4),
        (4, 4, 4.0, 0.9, 4),  # just keeping up
        (8, 8, 1.5, 1.0, 3),  # mostly idle
        (8, 8, 2.0, 0.0, 8),  # starved by the queue's bound, which more actors would not cure
    ],
)
def test_following_the_queue(wanted, running, busy, fill, advice):
    assert follow_queue(wanted, running, busy, fill) == advice
