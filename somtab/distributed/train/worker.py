"""What each Ray Train worker does: join its peers, resume, and run the loop on the queue's tasks."""

import logging
import os
import socket
import tempfile
import time
from datetime import timedelta
from pathlib import Path
from typing import Any

import ray
import ray.train
import torch
from ray.train.collective import broadcast_from_rank_zero
from torch import Tensor, distributed

from somtab.config.recipe import Recipe
from somtab.distributed.tasks.prefetch import prefetch_steps
from somtab.distributed.train.messages import Assignment, Ended, Failed, Joined
from somtab.distributed.train.reporter import DriverConnection, RankZeroReporter, SilentReporter
from somtab.errors import InputError, SomtabError
from somtab.model.backends import check_backend, describe_backend
from somtab.run.events import Started
from somtab.run.folder import CHECKPOINTS, INITIAL_MODEL, RECORD
from somtab.run.snapshots import save_snapshot
from somtab.storage.retry import default_patience
from somtab.training.checkpoints import Checkpoints
from somtab.training.learner import Learner
from somtab.training.loop import NonFiniteError, train
from somtab.training.schedule import Schedule

_LEAST_PATIENCE = 600.0


def run_worker(assignment: Assignment, mailbox: Any) -> None:
    """Train. An error of our own goes to the driver as it is, and any other makes the driver restart the workers."""
    rank = ray.train.get_context().get_world_rank()
    driver = DriverConnection(mailbox, rank)
    log = logging.getLogger("somtab")
    log.setLevel(logging.INFO)
    log.addHandler(driver)
    driver.send(Joined(rank, ray.get_runtime_context().get_node_id(), os.getpid()))
    try:
        _train(assignment, rank, driver)
    except SomtabError as error:
        # Every rank meets a non-finite step. Rank 0 speaks, once it has saved the step before.
        if rank == 0 or not isinstance(error, NonFiniteError):
            driver.send(Failed(error))
    finally:
        driver.deliver()


def _train(assignment: Assignment, rank: int, driver: DriverConnection) -> None:
    recipe, schedule = assignment.recipe, Schedule(assignment.recipe)
    if not assignment.folder.exists(RECORD):
        raise InputError(
            f"the train worker on {socket.gethostname()} cannot see {assignment.folder}. On several machines, "
            "run.storage must be s3://... or a folder that all of them mount."
        )
    torch.set_num_threads(assignment.placement.threads)
    device = _take_device(assignment.placement.gpu)
    if assignment.placement.workers > 1:
        join_process_group(rank, assignment.placement.workers, device, peer_patience(recipe))
    checkpoints = Checkpoints(assignment.folder / CHECKPOINTS, recipe)
    step, state = _agree_on_checkpoint(checkpoints, rank, assignment.placement.workers)
    steps = prefetch_steps(assignment.task_queue, recipe, rank, step + 1)  # fills while the model is built
    learner = _build_learner(assignment, device, step, state)
    del state
    check_backend(device, recipe.model)  # after the learner has set the precision, which the kernels compile in
    if rank != 0:
        train(learner, steps, SilentReporter())
        return
    peak = assignment.placement.workers * _matmul_flops(device, recipe.training.precision)
    parameters = sum(parameter.numel() for parameter in learner.model.parameters())
    name = torch.cuda.get_device_name(device) if assignment.placement.gpu else "cpu"
    driver.send(Started(step, schedule.total_steps, name, describe_backend(device, recipe.model), parameters))
    train(learner, steps, RankZeroReporter(assignment, driver, learner, checkpoints, peak))
    if learner.step == schedule.total_steps:
        save_snapshot(assignment.folder, learner.step, learner.model)
    driver.send(Ended(learner.step))


def peer_patience(recipe: Recipe) -> float:
    """Seconds that a rank waits for the others: longer than they may wait for a node, a task and storage."""
    return _LEAST_PATIENCE + recipe.workers.wait + recipe.workers.task_timeout + default_patience()


def join_process_group(rank: int, world_size: int, device: torch.device, timeout: float) -> None:
    """NCCL on GPUs and Gloo on CPUs.

    Ray Train's own set-up has the rendezvous listen on every interface. This one listens on the
    node's address alone, which for an embedded cluster is loopback.
    """
    patience = timedelta(seconds=timeout)
    if rank == 0:
        host = ray.util.get_node_ip_address()
        listener = socket.create_server((host, 0), family=socket.AF_INET6 if ":" in host else socket.AF_INET)
        port = listener.getsockname()[1]
        store = distributed.TCPStore(
            host, port, world_size, True, patience, wait_for_workers=False, master_listen_fd=listener.detach()
        )
        broadcast_from_rank_zero((host, port))
    else:
        host, port = broadcast_from_rank_zero(None)
        store = distributed.TCPStore(host, port, world_size, False, patience)
    backend = "nccl" if device.type == "cuda" else "gloo"
    distributed.init_process_group(backend, store=store, rank=rank, world_size=world_size, timeout=patience)


def _take_device(gpu: bool) -> torch.device:
    if not gpu:
        return torch.device("cpu")
    if not torch.cuda.is_available():
        raise SomtabError(
            f"Ray sees a GPU on {socket.gethostname()} and torch {torch.__version__} cannot use it. "
            "Install a CUDA build of torch, or set workers.device=cpu."
        )
    from ray.train.torch import get_device

    device: torch.device = get_device()
    torch.cuda.set_device(device)
    return device


def _agree_on_checkpoint(checkpoints: Checkpoints, rank: int, world_size: int) -> tuple[int, dict[str, Tensor]]:
    """Rank 0 picks the newest sound checkpoint, so that all ranks go on from the same one."""
    if rank != 0:
        step = broadcast_from_rank_zero(None)
        return step, checkpoints.load(step) if step else {}
    step, state = checkpoints.latest() or (0, {})
    if world_size > 1:
        broadcast_from_rank_zero(step)
    return step, state


def _build_learner(assignment: Assignment, device: torch.device, step: int, state: dict[str, Tensor]) -> Learner:
    if step == 0 and assignment.recipe.run.init_from is not None:
        with tempfile.TemporaryDirectory(prefix="somtab-") as scratch:
            (assignment.folder / INITIAL_MODEL).download(scratch)
            return Learner(assignment.recipe, device, Path(scratch))
    learner = Learner(assignment.recipe, device)
    if step:
        learner.load_state(step, state)
    return learner


def _matmul_flops(device: torch.device, precision: str) -> float:
    """The FLOP/s of one large matrix product on this worker, at best: the peak against which steps are rated."""
    size = 8192 if device.type == "cuda" else 512
    matrix = torch.ones(size, size, device=device, dtype=torch.bfloat16 if precision == "bfloat16" else torch.float32)
    seconds = []
    for _ in range(6):
        began = time.perf_counter()
        (matrix @ matrix)[0, 0].item()  # reading a value waits for the device
        seconds.append(time.perf_counter() - began)
    return 2 * size**3 / min(seconds)
