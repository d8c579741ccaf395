"""The driver's decisions, against scripted workers and a scripted clock. test_faults.py has them on real processes."""

from types import SimpleNamespace

import pytest

from somtab.config.load import load_recipe
from somtab.distributed.cluster.resources import Placement
from somtab.distributed.train import pretrain, stall_watch
from somtab.distributed.train.messages import Crashed, Ended, Failed, Joined, Pulse
from somtab.errors import SomtabError
from somtab.run.events import Checkpointed, Started
from somtab.run.lifecycle import ActiveRun
from somtab.tracking.metric_files import MetricRow

JOINED, STARTED = Joined(0, "gpu", 1), Started(0, 40, "cpu", "plain", 1)
PULSE, CRASH = Pulse(0, "File loop.py"), Crashed("its node died.")


def step(number, seconds=1.0):
    values = {"step": number, "stage": 1, "loss": 1, "tasks_per_second": 1, "data_wait_share": 0}
    return MetricRow(number, 0, values | {"step_seconds": seconds})


@pytest.fixture
def play(tmp_path, monkeypatch):
    """Run the driver on a script with one message a second, or a function to call. The script ends with the run."""
    world = SimpleNamespace(now=0.0, draining=set(), restarted_at=[], alerts=[], commands=[])
    world.queue = SimpleNamespace(actor=None, gauges=dict, tend=dict, close=dict, starving=False)

    def run(script, *overrides):
        lines = iter(script)

        def exchange(commands):
            world.now += 1
            world.commands.append(commands)
            line = next(lines, Ended(0, 40))
            return [line() if callable(line) else line]

        workers = SimpleNamespace(exchange=exchange, restart=lambda: world.restarted_at.append(world.now), close=dict)
        clock = SimpleNamespace(monotonic=lambda: world.now, sleep=lambda _: None)
        monkeypatch.setattr(stall_watch, "time", clock)
        for name, value in {
            "time": clock,
            "WorkerGroup": lambda *_: workers,
            "QueueManager": lambda *_: world.queue,
            "StatusGauges": lambda _: SimpleNamespace(publish=dict),
            "draining_nodes": lambda: world.draining,
            "describe_free": lambda: "0 GPUs",
        }.items():
            monkeypatch.setattr(pretrain, name, value)
        active = ActiveRun(load_recipe("smoke", [f"run.storage={tmp_path}", *overrides]))
        monkeypatch.setattr(active, "start_reporting", dict)
        webhook = SimpleNamespace(send=lambda event, *_: world.alerts.append(event))
        with active.locked():
            active.begin()
            pretrain._Driver(active, Placement(1, False, 1, {}), webhook).train()
        return active.status

    world.run = run
    return world


def test_restarts_are_bounded_and_a_checkpoint_starts_the_count_again(play):
    life = [JOINED, STARTED, step(1)]
    assert play.run([*life, CRASH, *life, Checkpointed(1, ""), CRASH, *life], "workers.restarts=1").restarts == 2
    with pytest.raises(SomtabError, match=r"workers.restarts=1 .* The last failure: its node died\.$"):
        play.run([*life, CRASH, *life, CRASH], "workers.restarts=1")


def test_workers_that_join_and_never_start_are_given_up(play):
    with pytest.raises(SomtabError, match="the workers were not ready 1800 s after they got their place"):
        play.run([JOINED, *[PULSE] * 1802], "workers.restarts=0")


def test_a_worker_that_freezes_while_it_starts_is_found_by_its_silence(play):
    with pytest.raises(SomtabError, match="worker 0 has been silent for 60 s"):
        play.run([JOINED, PULSE, *[None] * 64], "workers.restarts=0", "workers.stall_timeout=20s")


@pytest.mark.parametrize(
    ("seconds", "overrides", "limit"), [(1, [], 600), (90, [], 900), (90, ["workers.stall_timeout=20s"], 20)]
)
def test_the_stall_timeout_follows_the_step_time_unless_it_is_set(play, caplog, seconds, overrides, limit):
    play.run([JOINED, STARTED, step(1, seconds), *[PULSE] * (limit + 2), JOINED, STARTED], *overrides)
    assert len(play.restarted_at) == 1 and play.restarted_at[0] - 3 in (limit, limit + 1)
    assert play.alerts == ["stalled", "restarted"] and "Train worker 0 was here 1 s ago:\nFile loop.py" in caplog.text


@pytest.mark.parametrize("excuse", ["compiling", "no tasks", "a suspended driver"])
def test_what_a_restart_would_not_cure_is_no_stall(play, caplog, excuse):
    caplog.set_level("INFO", "somtab")
    play.queue.starving = excuse == "no tasks"
    pause = {
        "compiling": [Pulse(0, "", "Compiling.")] * 100,
        "no tasks": [PULSE] * 100,
        "a suspended driver": [lambda: setattr(play, "now", play.now + 100), None],
    }[excuse]
    assert play.run([JOINED, STARTED, step(1), *pause, step(2)], "workers.stall_timeout=20s").restarts == 0
    assert caplog.text.count("Compiling.") == (excuse == "compiling")


@pytest.mark.parametrize("end", [Ended(0, 1), CRASH])
def test_a_drain_is_no_failure_and_the_next_node_may_take_hours(play, end):
    drain = [lambda: play.draining.add("gpu"), PULSE, end]
    script = [JOINED, STARTED, step(1), *drain, *[None] * 7200, Joined(0, "another", 1), STARTED]
    assert play.run(script, "workers.restarts=0").restarts == 1
    assert [commands.preempted for commands in play.commands[3:7]] == [False, True, True, False]


@pytest.mark.parametrize(
    ("before", "message"),
    [([], r"in 30 s.*raise workers\.wait\."), ([JOINED, CRASH], r"in 50 s.*raise workers\.replacement_wait\.")],
)
def test_the_wait_for_a_node_is_bounded(play, before, message):
    with pytest.raises(SomtabError, match=f"no room for 1 train worker of 1 CPU {message}"):
        play.run([*before, *[None] * 52], "workers.wait=30", "workers.replacement_wait=50")


@pytest.mark.parametrize("source", ["worker", "queue"])
def test_a_run_that_is_given_up_waits_for_its_workers_to_save(play, source):
    def fail():
        raise SomtabError("no more")

    trouble = Failed(SomtabError("no more")) if source == "worker" else lambda: setattr(play.queue, "tend", fail)
    script = [JOINED, STARTED, step(1), trouble, PULSE, Checkpointed(1, ""), Ended(0, 1)]
    with pytest.raises(SomtabError, match="no more"):
        play.run(script)
    assert [commands.stop for commands in play.commands] == [False] * 4 + [True] * 3
