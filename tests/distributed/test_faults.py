"""Faults against real processes. Each story is played once, and each of its faults has its own test."""

import os
import re
import shutil
import signal
import socket
import subprocess
import sys
import urllib.request
from pathlib import Path
from types import SimpleNamespace

import psutil
import pytest

from somtab.config.load import load_recipe
from somtab.run.status import read_status
from tests.distributed.runs import ENDLESS, Job, Unbroken, alive, history, logged_runs, newest_checkpoint, somtab
from tests.distributed.shared import joining, wait_for

pytestmark = pytest.mark.cluster

PASSWORD = "correct-horse-battery"
# More than the queue and the worker hold, so these steps need tasks that were made after a fault.
BEYOND_THE_QUEUE = 20


@pytest.fixture(scope="module")
def unbroken():
    return Unbroken(load_recipe("smoke", ENDLESS))


@pytest.fixture(scope="module")
def mlflow_server(tmp_path_factory):
    folder = tmp_path_factory.mktemp("mlflow")
    with socket.create_server(("127.0.0.1", 0)) as probe:
        port = probe.getsockname()[1]
    command = [sys.executable, "-m", "mlflow", "server", "--workers=1", "--host=127.0.0.1", f"--port={port}"]
    command += [f"--backend-store-uri=sqlite:///{folder}/mlflow.db", f"--artifacts-destination={folder}/artifacts"]
    env = {**os.environ, "MLFLOW_SERVER_ENABLE_JOB_EXECUTION": "false"}
    with (folder / "log").open("w") as log:
        server = subprocess.Popen(command, stdout=log, stderr=log, env=env, cwd=folder, start_new_session=True)

    def answers():
        assert server.poll() is None, (folder / "log").read_text()
        try:
            return urllib.request.urlopen(f"http://127.0.0.1:{port}/health", timeout=5).status == 200
        except OSError:
            return False

    try:
        wait_for(answers, "the MLflow server")
        yield SimpleNamespace(uri=f"http://ada:{PASSWORD}@127.0.0.1:{port}", group=server.pid, folder=folder)
    finally:
        os.killpg(server.pid, signal.SIGKILL)
        server.wait()


def prior_pids(status):
    return {actor["pid"] for actor in status.prior_actors}


def scale(job, count):
    """Resize from another process, and return what `somtab status` then prints."""
    storage = ("--storage", job.recipe.run.storage)
    assert somtab("scale", "smoke", "--prior-workers", count, *storage).returncode == 0
    job.until(lambda status: len(status.prior_actors) == count, f"{count} prior workers")
    return somtab("status", "smoke", *storage).stdout


def hit_prior_actors(job, how_many, number):
    """Signal some actors, and wait until others have their places and training has gone on."""
    before = job.running()
    victims = set(sorted(prior_pids(before))[:how_many])
    processes = [psutil.Process(pid) for pid in victims]
    for process in processes:
        process.send_signal(number)
    job.until(lambda now: len(prior_pids(now) - victims) == len(before.prior_actors), "new prior actors")
    wait_for(lambda: not alive(processes), "the old actors to end")
    return SimpleNamespace(before=before, after=job.advance(BEYOND_THE_QUEUE), saved=checkpoint_now(job))


def checkpoint_now(job):
    """The next checkpoint that the job writes."""
    step = job.running().step
    job.until(lambda status: (status.checkpoint_step or 0) > step, "a checkpoint")
    return newest_checkpoint(job.folder.uri, job.recipe)


@pytest.fixture(scope="module")
def ordeal(ray_cluster, mlflow_server, tmp_path_factory):
    """One job on a cluster, which meets every fault that it should ride out, and then SIGTERM."""
    scratch, seen = tmp_path_factory.mktemp("ordeal"), SimpleNamespace()
    env = joining(ray_cluster) | {"MLFLOW_HTTP_REQUEST_TIMEOUT": "8", "MLFLOW_HTTP_REQUEST_MAX_RETRIES": "0"}
    overrides = (*ENDLESS, f"tracking.uri={mlflow_server.uri}", "workers.task_timeout=6", "run.keep_checkpoints=20")
    with Job(scratch, scratch / "runs", *overrides, env=env) as job:
        first = job.running()
        seen.prior_memory_map = Path(f"/proc/{min(prior_pids(first))}/maps")
        seen.prior_libraries = seen.prior_memory_map.read_text() if seen.prior_memory_map.exists() else None
        seen.second = somtab("pretrain", "smoke", *job.overrides, env=env)
        seen.after_second = job.advance(1)

        seen.scaled = [scale(job, 3)]
        seen.one_killed = hit_prior_actors(job, 1, signal.SIGKILL)
        seen.all_killed = hit_prior_actors(job, 3, signal.SIGKILL)

        os.killpg(mlflow_server.group, signal.SIGSTOP)
        try:
            seen.hung = hit_prior_actors(job, 1, signal.SIGSTOP)
            seen.outage = job.until(lambda status: status.tracking_outage, "the outage to be noticed")
            seen.during_outage = job.advance(BEYOND_THE_QUEUE)
        finally:
            os.killpg(mlflow_server.group, signal.SIGCONT)
        seen.scaled.append(scale(job, 1))
        seen.after_scaling = checkpoint_now(job)

        queue = job.running().queue_pid
        os.kill(queue, signal.SIGKILL)
        job.until(lambda status: status.queue_pid != queue, "a new queue")
        seen.after_queue, seen.after_queue_saved = job.advance(BEYOND_THE_QUEUE), checkpoint_now(job)

        os.kill(job.running().train_workers[0]["pid"], signal.SIGKILL)
        job.until(lambda status: status.restarts == 1, "a restart")
        seen.after_worker, seen.after_worker_saved = job.advance(BEYOND_THE_QUEUE), checkpoint_now(job)

        last = job.until(lambda status: not status.tracking_outage, "MLflow to be reached again")
        pids = {last.queue_pid, last.train_workers[0]["pid"], *prior_pids(last)}
        seen.processes = [psutil.Process(pid) for pid in pids]
        job.process.terminate()
        seen.exit_status = job.wait()
    seen.job, seen.first = job, first
    return seen


def assert_same_weights(saved, unbroken):
    step, state = saved
    assert state == unbroken.state(step)


def test_scaling_from_one_to_three_and_back_shows_in_the_status(ordeal, unbroken):
    up, down = ordeal.scaled
    assert len(ordeal.first.prior_actors) == 1
    assert re.search(r"prior workers +3 running", up) and re.search(r"prior workers +1 running", down)
    for label in ("stage", "step", "loss", "queue depth", "train workers", "training rate", "prior rate", "bottleneck"):
        assert re.search(rf"^{label} +\S", down, re.MULTILINE), label
    assert_same_weights(ordeal.after_scaling, unbroken)


@pytest.mark.parametrize(("fault", "lost"), [("one_killed", 1), ("all_killed", 3), ("hung", 1)])
def test_training_goes_on_when_prior_actors_die_or_hang(ordeal, unbroken, fault, lost):
    seen = getattr(ordeal, fault)
    assert seen.after.prior_replaced - seen.before.prior_replaced >= lost
    assert seen.after.train_workers == ordeal.first.train_workers
    assert ("gave no answer in 6 s" if fault == "hung" else "A prior actor was lost") in ordeal.job.output
    assert_same_weights(seen.saved, unbroken)


def test_a_prior_actor_never_loads_torch(ordeal):
    if ordeal.prior_libraries is None:
        pytest.skip("needs /proc")
    assert "numpy" in ordeal.prior_libraries and "libtorch" not in ordeal.prior_libraries


def test_a_killed_queue_comes_back_and_costs_no_step(ordeal, unbroken):
    assert ordeal.after_queue.train_workers == ordeal.first.train_workers
    assert "The task queue was lost" in ordeal.job.output
    assert_same_weights(ordeal.after_queue_saved, unbroken)


def test_a_killed_train_worker_is_restarted(ordeal, unbroken):
    assert ordeal.after_worker.train_workers != ordeal.first.train_workers
    assert "A train worker failed: its process or its node died. Restarting (1 of 3)." in ordeal.job.output
    assert_same_weights(ordeal.after_worker_saved, unbroken)


def test_training_goes_on_without_mlflow_and_the_metrics_arrive_afterwards(ordeal, unbroken, mlflow_server):
    assert ordeal.during_outage.tracking_outage and ordeal.during_outage.step > ordeal.outage.step
    client, (run,) = logged_runs(mlflow_server.uri)
    logged = history(client, run.info.run_id, "loss")
    assert len(logged) >= read_status(ordeal.job.folder).step
    assert logged == unbroken.losses(len(logged))


def test_a_second_job_under_the_same_name_is_refused(ordeal):
    assert ordeal.second.returncode == 1
    assert f"run 'smoke' is already running, in process {ordeal.job.process.pid}" in ordeal.second.stderr
    assert ordeal.after_second.train_workers == ordeal.first.train_workers


def test_sigterm_saves_and_says_how_to_go_on(ordeal, unbroken):
    saved = newest_checkpoint(ordeal.job.folder.uri, ordeal.job.recipe)
    assert ordeal.exit_status == 0
    assert f"Stopped at step {saved[0]:,} of" in ordeal.job.output and "the same command" in ordeal.job.output
    assert read_status(ordeal.job.folder).state == "stopped"
    assert_same_weights(saved, unbroken)
    wait_for(lambda: not alive(ordeal.processes), "the job's actors to leave the cluster")


def test_a_log_is_plain_lines_with_nothing_from_ray(ordeal):
    assert not re.search(r"\x1b|\r|Traceback|pid=|\(raylet\)", ordeal.job.output)


def test_the_password_reaches_no_log_no_file_and_no_parameter(ordeal, mlflow_server):
    files = [*Path(ordeal.job.folder.uri).rglob("*"), *mlflow_server.folder.rglob("*")]
    assert {"recipe.yaml", "run.json", "status.json", "mlflow.db"} <= {file.name for file in files}
    assert [file for file in files if file.is_file() and PASSWORD.encode() in file.read_bytes()] == []
    assert PASSWORD not in ordeal.job.output + ordeal.outage.tracking_outage


def freeze_inside_a_checkpoint(job):
    """Stop the train worker between the first and the last write of a checkpoint, and return that step."""
    worker = psutil.Process(job.advance(5).train_workers[0]["pid"])

    def caught():
        worker.suspend()
        wait_for(lambda: worker.status() == psutil.STATUS_STOPPED, "the worker to stand still")
        newest = max(Path(job.folder.uri, "checkpoints").iterdir())
        if not (newest / "manifest.json").exists():
            return int(newest.name.removeprefix("step-"))
        worker.resume()
        return None

    return wait_for(caught, "a checkpoint in the making")


def listening_addresses(processes):
    connections = [connection for process in alive(processes) for connection in process.net_connections()]
    return {c.laddr.ip.removeprefix("::ffff:") for c in connections if c.status == psutil.CONN_LISTEN}


@pytest.fixture(scope="module")
def lives(ray_cluster, tmp_path_factory):
    """One run in three lives: SIGKILL and Ctrl-C on embedded clusters, then a time limit after damage."""
    scratch, seen = tmp_path_factory.mktemp("lives"), SimpleNamespace()
    storage, seen.home = scratch / "runs", scratch / "home"
    seen.home.mkdir()
    env = {**os.environ, "HOME": str(seen.home)}
    with Job(scratch, storage, *ENDLESS, "run.checkpoint_every=2", env=env) as job:
        seen.torn_step = freeze_inside_a_checkpoint(job)
        seen.killed_processes = job.descendants()
        job.process.kill()
        job.wait()
    seen.status_after_kill = somtab("status", "smoke", "--storage", storage).stdout

    with Job(scratch, storage, *job.overrides, env=env) as job:
        job.advance(BEYOND_THE_QUEUE)
        processes = job.descendants()
        seen.addresses = listening_addresses([psutil.Process(job.process.pid), *processes])
        seen.commands = " ".join(word for process in alive(processes) for word in process.cmdline())
        os.killpg(job.process.pid, signal.SIGINT)
        seen.ctrl_c_status, seen.left_after_ctrl_c = job.wait(), alive(processes)
    seen.second, seen.ctrl_c_saved = job, newest_checkpoint(job.folder.uri, job.recipe)

    seen.damaged = max(Path(job.folder.uri, "checkpoints").iterdir()) / "state.safetensors"
    seen.damaged.write_bytes(seen.damaged.read_bytes()[:-100])
    with Job(scratch, storage, *job.overrides, "run.time_limit=1s", env=joining(ray_cluster)) as job:
        seen.time_limit_status = job.wait()
    seen.third, seen.uri = job, f"sqlite:///{storage}/mlflow.db"
    return seen


def test_a_driver_killed_during_a_checkpoint_is_resumed_by_the_same_command(lives, unbroken):
    assert re.search(r"state +lost", lives.status_after_kill)
    assert f"Resuming run 'smoke' from step {lives.torn_step - 2} of" in lives.second.output
    assert_same_weights(lives.ctrl_c_saved, unbroken)


def test_three_lives_are_one_mlflow_run_with_every_step_once(lives, unbroken):
    client, (run,) = logged_runs(lives.uri)
    last = max(lives.ctrl_c_saved[0], read_status(lives.third.folder).step)
    assert history(client, run.info.run_id, "loss") == unbroken.losses(last)


def test_ctrl_c_saves_and_says_how_to_go_on(lives):
    assert lives.ctrl_c_status == 0
    assert f"Stopped at step {lives.ctrl_c_saved[0]:,} of" in lives.second.output
    assert "the same command" in lives.second.output and "Traceback" not in lives.second.output


def test_an_embedded_cluster_leaves_no_process_after_ctrl_c_or_sigkill(lives):
    assert len(lives.killed_processes) > 5
    assert alive(lives.killed_processes) == lives.left_after_ctrl_c == []


def test_an_embedded_cluster_stays_on_loopback_and_out_of_the_home_folder(lives):
    assert lives.addresses == {"127.0.0.1"}
    assert "raylet" in lives.commands and "dashboard.py" not in lives.commands  # it probes cloud metadata addresses
    assert not (lives.home / ".ray").exists()


def test_a_damaged_checkpoint_is_named_and_the_one_before_is_used(lives, unbroken):
    step = lives.ctrl_c_saved[0]
    assert f"{lives.damaged} fails its checksum" in lives.third.output
    assert f"Resuming run 'smoke' from step {(step - 1) // 2 * 2} of" in lives.third.output
    assert_same_weights(newest_checkpoint(lives.third.folder.uri, lives.third.recipe), unbroken)


def test_the_time_limit_saves_and_says_how_to_go_on(lives):
    status = read_status(lives.third.folder)
    assert lives.time_limit_status == 0 and status.step == status.checkpoint_step >= lives.ctrl_c_saved[0] - 1
    assert "The time limit was reached. To go on, run the same command again." in lives.third.output


def test_s3_that_fails_briefly_is_ridden_out_and_for_longer_gives_a_clear_error(s3, tmp_path, unbroken):
    env = {**os.environ, "SOMTAB_STORAGE_PATIENCE": "8"}
    overrides = (*ENDLESS, "run.checkpoint_every=5", f"tracking.uri=sqlite:///{tmp_path}/mlflow.db")
    with Job(tmp_path, s3.uri, *overrides, env=env) as job:
        job.advance(5)
        with s3.failing():
            wait_for(lambda: "Trying again" in job.output, "a retry")
        survived = job.advance(10)
        with s3.failing():
            assert job.wait() == 1
    assert re.match(r"error: .*s3://.*Gave up after", job.output.splitlines()[-1]) and "Traceback" not in job.output
    assert s3.environment["AWS_SECRET_ACCESS_KEY"] not in job.output
    saved = newest_checkpoint(job.folder.uri, job.recipe)
    assert survived.restarts == 0 and saved[0] >= survived.checkpoint_step
    assert_same_weights(saved, unbroken)


def test_a_full_disk_gives_a_clear_error_and_leaves_the_last_checkpoint_intact(tmp_path, unbroken):
    disk, private = tmp_path / "disk", ("unshare", "--map-root-user", "--mount")
    disk.mkdir()
    mount = f"mount -t tmpfs -o size=2m tmpfs {disk}"
    if not shutil.which("unshare") or subprocess.run([*private, "sh", "-c", mount], capture_output=True).returncode:
        pytest.skip("cannot mount a small disk here")
    script = f'{mount}; "$@"; status=$?; cp -r {disk} {tmp_path}/copy; exit $status'
    overrides = ("run.checkpoint_every=2", "run.keep_checkpoints=99", f"tracking.uri=sqlite:///{tmp_path}/mlflow.db")
    env = {**os.environ, "SOMTAB_STORAGE_PATIENCE": "1"}
    with Job(tmp_path, disk, *ENDLESS, *overrides, env=env, prefix=(*private, "sh", "-c", script, "sh")) as job:
        assert job.wait() == 1
    assert re.match(r"error: .*(full|space).*Gave up after", job.output.splitlines()[-1]), job.output
    assert "Traceback" not in job.output
    assert_same_weights(newest_checkpoint(tmp_path / "copy" / "smoke", job.recipe), unbroken)
