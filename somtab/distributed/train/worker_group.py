"""The train workers as the driver holds them. Ray Train places them, watches them and replaces them when one fails.

Train's `fit` blocks and cannot be interrupted, so it runs in an actor. That keeps the driver free to log, to steer
and to give up, and killing the actor ends everything under it. The same actor carries messages both ways, because
Train's `report` is a barrier that passes about once in two seconds.
"""

import os
import tempfile
import threading
from collections.abc import Callable
from functools import partial
from typing import Any

import ray
from ray.exceptions import RayError

from somtab.distributed.cluster import ray_internals
from somtab.distributed.cluster.failures import first_cause, summarise
from somtab.distributed.cluster.resources import Placement, on_this_node
from somtab.distributed.train.messages import Commands, ControllerStarted, Crashed

_TRAIN_SETTINGS = {
    "RAY_CHDIR_TO_TRIAL_DIR": "0",
    # Train would withdraw its request every minute, while a GPU node may take hours. The driver bounds the wait.
    "RAY_TRAIN_WORKER_GROUP_START_TIMEOUT_S": str(365 * 86400),
    "RAY_TRAIN_ENABLE_PREEMPTION_WATCHER": "0",
}


class WorkerGroup:
    """Starts `function(mailbox)` on each worker at once, with the variables `env`. No method waits for long."""

    def __init__(self, function: Callable[[Any], None], placement: Placement, env: dict[str, str]) -> None:
        self._settings = function, placement, env
        self._asked: Any
        self._controller: str | None
        self._start()

    def exchange(self, commands: Commands) -> list[object]:
        """Leave `commands` for the workers, and return what has been said since the last call."""
        if self._asked is None:
            self._fit_was_over = bool(ray.wait([self._fit], timeout=0)[0])
            self._asked = self._mailbox.collect.remote(commands)
        if not ray.wait([self._asked], timeout=0.2)[0]:
            return []
        asked, self._asked = self._asked, None
        try:
            said: list[object] = ray.get(asked)
            self._controller = next((m.actor_id for m in said if isinstance(m, ControllerStarted)), self._controller)
            if not self._fit_was_over or said:
                return said
            cause = ray.get(self._fit)
        except RayError as error:
            cause = summarise(error)
        self.restart()  # Train itself is gone, so it cannot.
        return [Crashed(cause)]

    def restart(self) -> None:
        """End the workers, even frozen ones, and start others."""
        self.close()
        self._start()

    def close(self) -> None:
        """End the workers and free their resources."""
        ray.kill(self._mailbox)
        ray_internals.free_placement_groups(self._controller)
        self._scratch.cleanup()

    def _start(self) -> None:
        # Train insists on a storage path, and nothing is reported to it.
        self._scratch = tempfile.TemporaryDirectory(prefix="somtab-train-", ignore_cleanup_errors=True)
        self._mailbox: Any = ray.remote(TrainMailbox).options(**on_this_node(), max_concurrency=4).remote()
        self._fit = self._mailbox.fit.remote(*self._settings, self._scratch.name)
        self._asked = None
        self._fit_was_over = False
        self._controller = None


class TrainMailbox:
    """The actor's class."""

    def __init__(self) -> None:
        self._guard = threading.Lock()
        self._messages: list[object] = []
        self._commands = Commands()

    def post(self, messages: list[object]) -> Commands:
        """Called by workers."""
        with self._guard:
            self._messages += messages
        return self._commands

    def collect(self, commands: Commands) -> list[object]:
        """Called by the driver."""
        with self._guard:
            messages, self._messages, self._commands = self._messages, [], commands
        return messages

    def fit(self, function: Callable[[Any], None], placement: Placement, env: dict[str, str], scratch: str) -> str:
        """Train, and say why that ended."""
        os.environ.update(_TRAIN_SETTINGS)
        try:
            _trainer(function, ray.get_runtime_context().current_actor, placement, env, scratch).fit()
        except Exception as error:  # Ray Train's exceptions would make the driver import it
            return summarise(error)
        return "the workers returned early."


def _trainer(
    function: Callable[[Any], None], mailbox: Any, placement: Placement, env: dict[str, str], scratch: str
) -> Any:
    from ray import train  # slow, and the driver has no use for it
    from ray.train.backend import Backend

    class _PlainBackend(Backend):
        """The workers form their process group themselves, so only they have to import torch."""

        share_cuda_visible_devices = True  # NCCL must see a node's other GPUs to reach them directly

    class _PlainConfig(train.BackendConfig):
        backend_cls = _PlainBackend

    class _CrashReport(train.UserCallback):
        def after_exception(self, run_context: Any, worker_exceptions: dict[int, Exception]) -> None:
            ray.get(mailbox.post.remote([Crashed(summarise(first_cause(worker_exceptions)))]))

    # Train's limit counts over a whole run. The driver applies one that starts again with each checkpoint.
    failures = train.FailureConfig(max_failures=-1, max_preemption_failures=-1, controller_failure_limit=0)
    return ray_internals.lean_trainer(
        partial(function, mailbox),
        lambda actor_id: ray.get(mailbox.post.remote([ControllerStarted(actor_id)])),
        backend_config=_PlainConfig(),
        scaling_config=train.ScalingConfig(
            num_workers=placement.workers,
            use_gpu=placement.gpu,
            resources_per_worker=placement.per_worker,
            label_selector=placement.selector or None,
        ),
        run_config=train.RunConfig(
            "somtab",
            scratch,
            failure_config=failures,
            callbacks=[_CrashReport()],
            worker_runtime_env={"env_vars": env} if env else None,
        ),
    )
