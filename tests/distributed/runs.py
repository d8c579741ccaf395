"""The unbroken run that others are held against, and a `somtab pretrain` process to do things to."""

import contextlib
import hashlib
import os
import signal
import subprocess
import sys
from pathlib import Path

import psutil

from somtab.config.load import load_recipe
from somtab.run.status import read_status
from somtab.storage.folder import open_folder
from tests.distributed.shared import wait_for

ROOT = Path(__file__).parents[2]
# So long that a test decides when it ends, however fast the machine is. Later overrides win.
ENDLESS = (
    *("run.steps=1000000", "stage1.warmup=0", "training.batch_size=2", "training.micro_batch=2"),
    *("run.eval_every=0", "run.checkpoint_every=25", "workers.queue_steps=8"),
)


def digest(tensors):
    """A checksum of every bit of some named tensors."""
    parts = (name.encode() + tensors[name].numpy().tobytes() for name in sorted(tensors))
    return hashlib.sha256(b"".join(parts)).hexdigest()


class Unbroken:
    """The bare loop in this process, with no Ray and no checkpoint, trained as far as it is asked."""

    def __init__(self, recipe, init_folder=None):
        import torch

        from somtab.training.learner import Learner

        torch.set_num_threads(recipe.workers.threads)
        self.learner = Learner(recipe, "cpu", init_folder)
        self.states, self.metrics, self._until = {}, {}, 0

    def state(self, step):
        """The checksum of the weights and the optimiser state after `step`."""
        from somtab.training.batches import local_steps
        from somtab.training.loop import train

        if step > self.learner.step:
            self._until = step
            train(self.learner, local_steps(self.learner.recipe, self.learner.step + 1), self)
        return self.states[step]

    def losses(self, last):
        self.state(last)
        return [(step, self.metrics[step].loss) for step in range(1, last + 1)]

    def step(self, metrics):
        self.states[metrics.step], self.metrics[metrics.step] = digest(self.learner.state_tensors()), metrics

    def checkpoint(self, learner):
        pass

    def should_stop(self):
        return self.learner.step + 1 >= self._until


def newest_checkpoint(folder, recipe):
    """The step and the checksum of a run's newest sound checkpoint."""
    from somtab.training.checkpoints import Checkpoints

    step, tensors = Checkpoints(open_folder(folder) / "checkpoints", recipe).latest()
    return step, digest(tensors)


def logged_runs(uri):
    """The client, and every run of the default experiment."""
    from somtab.tracking.store import open_client

    client = open_client(uri)
    return client, client.search_runs([client.get_experiment_by_name("somtab").experiment_id])


def history(client, run_id, key):
    return sorted((metric.step, metric.value) for metric in client.get_metric_history(run_id, key))


def listening_addresses(processes):
    connections = [connection for process in alive(processes) for connection in process.net_connections()]
    return {c.laddr.ip.removeprefix("::ffff:") for c in connections if c.status == psutil.CONN_LISTEN}


def assert_same_weights(saved, unbroken):
    step, state = saved
    assert state == unbroken.state(step)


def somtab(*arguments, **options):
    """Run a command to its end."""
    command = [sys.executable, "-m", "somtab", *map(str, arguments)]
    return subprocess.run(command, capture_output=True, text=True, timeout=600, **options)


def alive(processes):
    """Those of `processes` that still run."""
    found = []
    for process in processes:
        with contextlib.suppress(psutil.NoSuchProcess):
            if process.is_running() and process.status() != psutil.STATUS_ZOMBIE:
                found.append(process)
    return found


class Job:
    """`somtab pretrain smoke ...` in a process group of its own, as a shell would start it."""

    def __init__(self, scratch, storage, *overrides, env=None, prefix=(), paced=False):
        self.overrides = (f"run.storage={storage}", *overrides)
        self.recipe = load_recipe("smoke", self.overrides)
        self.folder = open_folder(storage) / "smoke"
        self._log = Path(scratch) / f"job-{len(list(Path(scratch).glob('job-*')))}.log"
        command = [
            *prefix,
            sys.executable,
            "-m",
            "tests.distributed.paced" if paced else "somtab",
            "pretrain",
            "smoke",
            *self.overrides,
        ]
        with self._log.open("w") as log:
            self.process = subprocess.Popen(command, stdout=log, stderr=log, env=env, cwd=ROOT, start_new_session=True)

    def __enter__(self):
        return self

    def __exit__(self, *_):
        if self.process.poll() is None:
            os.killpg(self.process.pid, signal.SIGKILL)
            self.process.wait()

    @property
    def output(self):
        return self._log.read_text()

    def until(self, condition, what):
        """Wait until this process publishes a status that meets `condition`, and return it."""

        def check():
            assert self.process.poll() is None, f"the job ended before {what}:\n{self.output}"
            with contextlib.suppress(FileNotFoundError):
                status = read_status(self.folder)
                return status.driver_pid == self.process.pid and condition(status) and status

        return wait_for(check, what)

    def running(self):
        return self.until(lambda status: status.state == "running" and status.prior_actors, "it runs")

    def advance(self, steps):
        """Wait for `steps` more steps."""
        goal = self.running().step + steps
        return self.until(lambda status: status.state == "running" and status.step >= goal, f"step {goal}")

    def descendants(self):
        return psutil.Process(self.process.pid).children(recursive=True)

    def wait(self):
        return self.process.wait(timeout=600)
