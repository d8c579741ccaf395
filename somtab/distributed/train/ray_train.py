"""One call of Ray Train's `fit`, set up for a loop that has its own data, checkpoints and restarts."""

import os
import tempfile
from functools import partial
from typing import Any

import ray
from ray.train import FailureConfig, RunConfig, ScalingConfig
from ray.train.backend import Backend, BackendConfig
from ray.train.v2._internal.execution.callback import ControllerCallback
from ray.train.v2.api.data_parallel_trainer import DataParallelTrainer

from somtab.distributed.cluster.connect import EMBEDDED
from somtab.distributed.train.messages import Controller, Job

# Each of these starts a process. Ray Data is not used, and the cleaner needs a dashboard:
# `Attempt.close` frees the placement group instead.
_UNUSED_CALLBACKS = ("DatasetsCallback", "PlacementGroupCleanerCallback")


class _Peers(Backend):
    """The workers form their process group themselves, so only they have to import torch."""

    share_cuda_visible_devices = True  # NCCL must see a node's other GPUs to reach them directly


class _PeersConfig(BackendConfig):
    @property
    def backend_cls(self) -> type:
        return _Peers


class _Trainer(DataParallelTrainer):
    def _create_default_callbacks(self) -> list[Any]:
        callbacks = super()._create_default_callbacks()
        return [callback for callback in callbacks if type(callback).__name__ not in _UNUSED_CALLBACKS]


class _Introduce(ControllerCallback):
    def __init__(self, mailbox: Any) -> None:
        self._mailbox = mailbox

    def after_controller_start(self, train_run_context: Any) -> None:
        self._mailbox.post.remote([Controller(ray.get_runtime_context().get_actor_id())])


def _work(job: Job, mailbox: Any) -> None:
    from somtab.distributed.train.worker import run_worker

    run_worker(job, mailbox)


def fit(job: Job, mailbox: Any) -> None:
    """Run the train workers until they return. It raises as soon as one fails."""
    os.environ["RAY_CHDIR_TO_TRIAL_DIR"] = "0"
    # Train would withdraw its request every minute, while an autoscaler may need ten to bring a GPU node.
    os.environ["RAY_TRAIN_WORKER_GROUP_START_TIMEOUT_S"] = str(2 * job.recipe.workers.wait)
    # A draining node is handled like any lost one, which spares a process that watches for it.
    os.environ["RAY_TRAIN_ENABLE_PREEMPTION_WATCHER"] = "0"
    if EMBEDDED in os.environ:
        os.environ["RAY_TRAIN_METRICS_ENABLED"] = "0"
    plan = job.plan
    scaling = ScalingConfig(
        num_workers=plan.workers,
        use_gpu=plan.gpu,
        resources_per_worker=plan.per_worker,
        label_selector=plan.selector or None,
    )
    # Train insists on a storage path, and nothing is reported to it. Under Ray's session it is removed with that.
    scratch = tempfile.mkdtemp(
        prefix="somtab-train-", dir=ray._private.worker.global_worker.node.get_session_dir_path()
    )
    failures = FailureConfig(max_failures=0, controller_failure_limit=0, max_preemption_failures=0)
    run = RunConfig(job.recipe.run_name, scratch, failure_config=failures, callbacks=[_Introduce(mailbox)])
    _Trainer(partial(_work, job, mailbox), backend_config=_PeersConfig(), scaling_config=scaling, run_config=run).fit()
