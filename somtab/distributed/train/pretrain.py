"""A pretraining run from start to end: check, lock, train, publish, register."""

import contextlib
import logging
import tempfile
import threading
import time
from collections.abc import Callable, Iterator
from pathlib import Path

from somtab.config.recipe import Recipe
from somtab.distributed.cluster.connect import connect
from somtab.distributed.cluster.resources import Plan, plan_resources
from somtab.distributed.tasks.queue_manager import Supply
from somtab.distributed.train.messages import Job
from somtab.distributed.train.monitor import Monitor
from somtab.errors import SomtabError
from somtab.run.events import Event, RunResult, Started
from somtab.run.folder import (
    CHECKPOINTS,
    INITIAL_MODEL,
    MODEL,
    RunRecord,
    begin_record,
    last_checkpoint_step,
    record_to_resume,
)
from somtab.run.heartbeat import Heartbeat
from somtab.run.lock import RunLock
from somtab.run.preflight import check_corpus, find_initial_model, settle_locations
from somtab.run.publish import has_model, publish_model, stored_scores
from somtab.run.snapshots import Scorer, stored_snapshots, upload_model
from somtab.run.status import Status
from somtab.storage.folder import Folder, open_folder
from somtab.storage.secrets import redact
from somtab.tracking.metric_files import Journal
from somtab.tracking.metric_sender import Courier
from somtab.tracking.registry import register_model
from somtab.tracking.runs import MlflowRun
from somtab.training.schedule import Schedule

logger = logging.getLogger(__name__)

_MIN_ROWS_IN_MEMORY = 2000


def pretrain(
    recipe: Recipe,
    *,
    on_event: Callable[[Event], None] | None = None,
    parent_run_id: str | None = None,
    stop: threading.Event | None = None,
) -> RunResult:
    """Train the run that `recipe` names, from where it stands, and register its model.

    Args:
        on_event: Called in this thread with each of `somtab.run.events`. Training does not wait for it.
        parent_run_id: The MLflow run under which this one is nested.
        stop: Set it, from any thread or a signal handler, to save a checkpoint and return early.
    """
    recipe = settle_locations(recipe)
    folder = open_folder(recipe.run.storage) / recipe.run_name
    record = record_to_resume(folder, recipe)
    if record is not None and record.finished and has_model(folder):
        logger.info("Run '%s' has already finished. Another run.name starts a new one.", recipe.run_name)
        return _result(recipe, folder, record, Schedule(recipe).total_steps)
    return _Run(recipe, folder, on_event, parent_run_id, stop or threading.Event()).carry_on()


class _Run:
    """One process's turn at a run. Each part can be cut short by a kill, and is then done again by the next."""

    def __init__(
        self,
        recipe: Recipe,
        folder: Folder,
        on_event: Callable[[Event], None] | None,
        parent_run_id: str | None,
        stop: threading.Event,
    ) -> None:
        self._recipe, self._folder, self._on_event, self._stop = recipe, folder, on_event, stop
        self._uri = str(recipe.tracking.uri)
        self._deadline = time.monotonic() + (recipe.run.time_limit or float("inf"))
        self._total = Schedule(recipe).total_steps
        self._status = Status(recipe.run_name, self._total, prior_setting=recipe.workers.prior)
        self._record: RunRecord
        # For background work, which tries again soon anyway.
        self._impatient = open_folder(folder.uri, patience=0)
        self._courier = Courier(
            lambda: MlflowRun(self._uri, recipe, self._record.key, self._record.mlflow_run_id, parent_run_id),
            Journal(self._impatient),
            max(_MIN_ROWS_IN_MEMORY, 2 * recipe.run.checkpoint_every),
        )

    def carry_on(self) -> RunResult:
        recipe, folder = self._recipe, self._folder
        must_train = not self._is_trained()
        initial = None
        if must_train:
            check_corpus(recipe)
            # Once a run has begun it has its own copy, whatever becomes of the file or the alias.
            initial = None if record_to_resume(folder, recipe) else find_initial_model(recipe)
        with self._locked(), contextlib.ExitStack() as stack:
            with contextlib.ExitStack() as ray_in_use:
                plan = None
                if must_train:
                    ray_in_use.enter_context(connect(cpus=_logical_cpus(recipe)))
                    plan = plan_resources(recipe)
                self._begin(initial)
                stack.enter_context(self._reporting_failure())
                scorer = stack.enter_context(contextlib.closing(Scorer(folder, recipe, self._courier.read_journal)))
                self._train(plan, scorer)
            return self._finish(scorer) if self._is_trained() else self._pause(scorer)

    def _is_trained(self) -> bool:
        return has_model(self._folder) or self._total in stored_snapshots(self._folder)

    @contextlib.contextmanager
    def _locked(self) -> Iterator[None]:
        lock = RunLock(self._folder, self._recipe.run_name)
        self._heartbeat = Heartbeat(self._impatient, lock, self._status)
        try:
            yield
        finally:
            self._heartbeat.close()
            lock.release()

    def _begin(self, initial: Path | None) -> None:
        record = record_to_resume(self._folder, self._recipe)  # again, now that nobody else can write
        if initial is not None and record is None:
            upload_model(initial, self._folder / INITIAL_MODEL)
        self._record = record or begin_record(self._folder, self._recipe)
        self._status.checkpoint_step = last_checkpoint_step(self._folder)
        self._status.step = self._status.checkpoint_step or 0
        self._heartbeat.publish()
        logger.info("Run '%s' is in %s.", self._recipe.run_name, self._folder)

    @contextlib.contextmanager
    def _reporting_failure(self) -> Iterator[None]:
        try:
            yield
        except BaseException as error:
            self._status.state, self._status.detail = "failed", redact(str(error)) or type(error).__name__
            if self._courier.started and not self._heartbeat.lock_lost:
                self._courier.tag({"somtab.error": self._status.detail[:1000]})
                self._courier.close("FAILED", wait=0)
            self._courier.halt()
            raise

    def _train(self, plan: Plan | None, scorer: Scorer) -> None:
        def meanwhile() -> None:
            self._open_tracking()
            for step in stored_snapshots(self._folder):
                if step < self._total:
                    scorer.add(step)

        if plan is None:
            logger.info("Resuming run '%s', which has all its %d steps.", self._recipe.run_name, self._total)
            self._status.step = self._total
            meanwhile()
            return
        if self._stop.is_set():
            return
        with contextlib.closing(Supply(self._recipe, plan, self._status)) as supply:
            job = Job(self._recipe, self._folder, plan, supply.queue)
            Monitor(job, supply, scorer, self._courier, self._status, self._tell, self._should_stop).run(meanwhile)

    def _open_tracking(self) -> None:
        """A store that was never reached is likelier mistyped than away, so only a resumed run goes on without."""
        try:
            self._note_tracking()
        except SomtabError:
            if self._record.tracking_uri != redact(self._uri):
                raise
        self._courier.tag({"run.folder": self._folder.uri, "checkpoints": (self._folder / CHECKPOINTS).uri})
        self._courier.start()

    def _note_tracking(self) -> str:
        run_id = self._courier.open().id
        if run_id != self._record.mlflow_run_id or redact(self._uri) != self._record.tracking_uri:
            self._record = self._record.updated(self._folder, mlflow_run_id=run_id, tracking_uri=redact(self._uri))
        return run_id

    def _tell(self, event: Event) -> None:
        if isinstance(event, Started) and event.device != self._record.device:
            self._record = self._record.updated(self._folder, device=event.device)
        if self._on_event is not None:
            self._on_event(event)

    def _should_stop(self) -> bool:
        if self._heartbeat.lock_lost:
            raise SomtabError(f"another job took over run '{self._recipe.run_name}' while this one was out of touch.")
        # A time limit shorter than the start-up still buys a step, or the same command would never get on.
        starting = self._status.state in ("starting", "restarting") and self._status.detail is None
        return self._stop.is_set() or (time.monotonic() > self._deadline and not starting)

    def _pause(self, scorer: Scorer) -> RunResult:
        """End a run that has steps left. After a request, somebody is waiting: what is slow is left to the resume."""
        step, hurry = self._status.step, self._stop.is_set()
        at_stop = step >= (self._recipe.run.stop_after or float("inf"))
        reason = "run.stop_after" if at_stop else "request" if hurry else "run.time_limit"
        scorer.hand_over(self._tell, wait=not hurry)
        scorer.close()
        if self._courier.started and not self._courier.close("KILLED", wait=0 if hurry else self._recipe.tracking.wait):
            logger.warning("MLflow gets the rest of the metrics when the run is resumed.")
        self._status.state, self._status.detail = "stopped", "The same command resumes it."
        return _result(self._recipe, self._folder, self._record, step, reason)

    def _finish(self, scorer: Scorer) -> RunResult:
        recipe, folder = self._recipe, self._folder
        self._status.state = "finishing"
        scorer.hand_over(self._tell, wait=True)
        if not has_model(folder):
            publish_model(folder, recipe, self._record, self._tell)
        try:
            if not self._courier.close("FINISHED", recipe.tracking.wait):
                raise SomtabError(self._courier.outage)
            address = self._register(self._note_tracking()) if recipe.tracking.register_model else None
        except SomtabError as error:
            raise SomtabError(
                f"the model is safe in {folder / MODEL}, but {error} The same command then completes the run."
            ) from error
        self._record = self._record.updated(folder, address=address, finished=True)
        self._status.state, self._status.detail = "finished", f"Model: {address or folder / MODEL}"
        return _result(recipe, folder, self._record, self._total)

    def _register(self, run_id: str) -> str:
        with tempfile.TemporaryDirectory(prefix="somtab-") as scratch:
            (self._folder / MODEL).download(scratch)
            return register_model(self._uri, run_id, Path(scratch), self._recipe.tracking.model_name)


def _logical_cpus(recipe: Recipe) -> int:
    """Enough for an embedded cluster to place every worker that the recipe may come to ask for."""
    workers = recipe.workers
    return workers.train * workers.threads + max(workers.prior_max, 0 if workers.prior == "auto" else workers.prior)


def _result(recipe: Recipe, folder: Folder, record: RunRecord, step: int, stopped_by: str | None = None) -> RunResult:
    finished = stopped_by is None
    return RunResult(
        finished=finished,
        step=step,
        total_steps=Schedule(recipe).total_steps,
        folder=folder.uri,
        tracking_uri=str(recipe.tracking.uri),
        run_id=record.mlflow_run_id,
        model=(folder / MODEL).uri if finished else None,
        address=record.address,
        scores=stored_scores(folder) if finished else {},
        stopped_by=stopped_by,
    )
