"""One pretraining run as one MLflow run, however often it is resumed, and the thread that sends it the metrics."""

import functools
import logging
import re
import threading
import time
from collections import deque
from collections.abc import Callable, Iterable

from somtab.config.identity import flatten
from somtab.config.load import dump_recipe
from somtab.config.recipe import Recipe
from somtab.errors import SomtabError
from somtab.storage.secrets import redact
from somtab.tracking.metric_files import MetricFiles, MetricRow
from somtab.tracking.provenance import code_fingerprint, code_version, library_versions
from somtab.tracking.store import find_experiment, find_run, open_client, store_errors

logger = logging.getLogger(__name__)

KEY_TAG = "somtab.run_key"
STEP = "step"
"""Logged with every step. Its latest value is how far MLflow has got."""

_PAUSE_SECONDS = 2.0
_LONGEST_PAUSE_SECONDS = 30.0
_VALUES_IN_A_TRANSACTION = 1000
_LONGEST_KEY, _LONGEST_VALUE = 240, 5000


class MlflowRun:
    """Plain, blocking calls to the store. A failure of the store is a `SomtabError`."""

    def __init__(self, uri: str, recipe: Recipe, key: str, run_id: str | None, parent_run_id: str | None) -> None:
        """Find the run by its id, or else by `key` in case the id was never stored, or else create it."""
        self._uri, self._recipe = uri, recipe
        self._client = open_client(uri)
        run = find_run(self._client, run_id)
        with store_errors(uri):
            if run is None or run.info.lifecycle_stage != "active":
                experiment = find_experiment(self._client, recipe.tracking.experiment, recipe.run.storage)
                found = self._client.search_runs([experiment], f"tags.`{KEY_TAG}` = '{key}'", max_results=1)
                tags = {KEY_TAG: key} | ({"mlflow.parentRunId": parent_run_id} if parent_run_id else {})
                run = found[0] if found else self._client.create_run(experiment, tags=tags, run_name=recipe.run_name)
        self.id: str = run.info.run_id
        self._logged = run.data

    def describe(self) -> None:
        """Mark the run as running, and log its recipe and versions."""
        from mlflow.entities import Param

        values = dict(_parameter(key, value) for key, value in flatten(self._recipe).items())
        known, code = self._logged.params, code_version()
        tags = {f"version.{name}": version for name, version in library_versions().items()}
        tags["version.source"] = code_fingerprint()["code"]
        if code.commit:
            tags |= {"mlflow.source.git.commit": code.commit, "mlflow.source.git.dirty": str(code.dirty).lower()}
        # A parameter cannot change, and a resume may have other workers or another stop.
        for key, value in values.items():
            if known.get(key, value) != value or f"resumed.{key}" in self._logged.tags:
                tags[f"resumed.{key}"] = value
        with store_errors(self._uri):
            self._client.update_run(self.id, status="RUNNING")
            self._client.log_batch(self.id, params=[Param(k, v) for k, v in values.items() if k not in known])
            self._client.log_text(self.id, dump_recipe(self._recipe), "recipe.yaml")
        self.set_tags(tags)

    def last_step(self) -> int:
        """The last training step that the store has."""
        with store_errors(self._uri):
            return int(self._client.get_run(self.id).data.metrics.get(STEP, 0))

    def steps_with(self, key: str) -> set[int]:
        """The steps at which the store has a value of one metric."""
        with store_errors(self._uri):
            return {metric.step for metric in self._client.get_metric_history(self.id, key)}

    def log(self, rows: list[MetricRow]) -> None:
        """Log rows. Up to 1,000 values go in one transaction, so that a step is never half there."""
        from mlflow.entities import Metric

        metrics = [Metric(key, value, row.time_ms, row.step) for row in rows for key, value in row.values.items()]
        with store_errors(self._uri):
            self._client.log_batch(self.id, metrics=metrics, synchronous=True)

    def set_tags(self, tags: dict[str, str]) -> None:
        """Set tags, with any credentials hidden."""
        from mlflow.entities import RunTag

        with store_errors(self._uri):
            self._client.log_batch(self.id, tags=[RunTag(key, redact(value)) for key, value in tags.items()])

    def end(self, status: str) -> None:
        """Give the run one of MLflow's final states."""
        with store_errors(self._uri):
            self._client.set_terminated(self.id, status)


def _parameter(key: str, value: object) -> tuple[str, str]:
    """Within MLflow's limits, which a user's own options and tables can pass. `recipe.yaml` has them whole."""
    text = redact(str(value))
    shortened = text if len(text) <= _LONGEST_VALUE else f"{text[: _LONGEST_VALUE - 3]}..."
    return re.sub(r"[^\w. -]", "_", key)[:_LONGEST_KEY], shortened


class MetricSender:
    """Delivers metrics from a thread, each step once and in order. Nothing that is handed to it waits for the store.

    After any failure it asks the store how far it has got, since a request that timed out may still
    have arrived. What memory no longer holds by then comes from the run's metric files.
    """

    def __init__(self, open_run: Callable[[], MlflowRun], files: MetricFiles, rows_in_memory: int) -> None:
        self._open_run, self._files = open_run, files
        self._run: MlflowRun | None = None
        self._rows: deque[MetricRow] = deque(maxlen=rows_in_memory)
        self._tags: dict[str, str] = {}
        self._sent_tags: dict[str, str] = {}
        self._step: int | None = None
        self._scored: set[int] = set()
        self._files_have_news = True
        self._guard, self._closing = threading.Lock(), threading.Event()
        self._thread = threading.Thread(target=self._work, name="somtab-mlflow", daemon=True)
        self.started = False
        self.outage: str | None = None
        """Why the last delivery failed, if it did."""

    def open(self) -> MlflowRun:
        """Find or create the MLflow run now, in the caller's thread. Call it before `start` or after `close`."""
        if self._run is None:
            run = self._open_run()
            run.describe()
            self._run = run
        return self._run

    def start(self) -> None:
        """Begin delivering."""
        self._thread.start()
        self.started = True

    def add(self, row: MetricRow) -> None:
        """Queue one step. One that was queued or delivered before is left out."""
        with self._guard:
            if not self._rows or row.step > self._rows[-1].step:
                self._rows.append(row)

    def tag(self, tags: dict[str, str]) -> None:
        """Queue tags."""
        self._tags = self._tags | tags

    def notice_files(self) -> None:
        """Say that the metric files have something that was not passed to `add`."""
        self._files_have_news = True

    read_journal = notice_files

    def halt(self) -> None:
        """Let the thread end, and deliver no more."""
        self._closing.set()

    def close(self, status: str, wait: float) -> bool:
        """Deliver the rest and end the run, trying for `wait` seconds. False means that the store stayed away."""
        deadline = time.monotonic() + wait
        self.halt()
        if self.outage is not None and wait == 0:
            return False
        if self._thread.is_alive():
            self._thread.join()
        self.notice_files()
        while not self._try_delivery(status):
            if time.monotonic() + _PAUSE_SECONDS > deadline:
                return False
            time.sleep(_PAUSE_SECONDS)
        return True

    def _work(self) -> None:
        pause = _PAUSE_SECONDS
        while not self._closing.wait(pause):
            pause = _PAUSE_SECONDS if self._try_delivery() else min(1.5 * pause, _LONGEST_PAUSE_SECONDS)

    def _try_delivery(self, status: str | None = None) -> bool:
        try:
            self._deliver(self.open())
            if status is not None:
                self.open().end(status)
        except SomtabError as error:
            if self.outage is None:
                logger.warning("Metrics are kept in the run's folder until they can be logged: %s", error)
            self.outage, self._step = str(error), None
            return False
        if self.outage is not None:
            logger.info("MLflow answers again, and has every step so far.")
        self.outage = None
        return True

    def _deliver(self, run: MlflowRun) -> None:
        if self._step is None:
            self._step = run.last_step()
            self.notice_files()
        with self._guard:
            rows = [row for row in self._rows if row.step > self._step]
        has_gap = bool(rows) and rows[-1].step - self._step != len(rows)
        if self._files_have_news or has_gap:
            self._files_have_news = False
            self._send(run, self._files.steps_after(self._step))
            logged = functools.cache(run.steps_with)
            for step in sorted(set(self._files.scored_steps()) - self._scored):
                run.log([row for row in self._files.scores(step) if step not in logged(min(row.values))])
                self._scored.add(step)
        self._send(run, [row for row in rows if row.step > self._step])
        with self._guard:
            while self._rows and self._rows[0].step <= self._step:
                self._rows.popleft()
        if tags := dict(self._tags.items() - self._sent_tags.items()):
            run.set_tags(tags)
            self._sent_tags |= tags

    def _send(self, run: MlflowRun, rows: Iterable[MetricRow]) -> None:
        batch: list[MetricRow] = []
        for row in rows:
            if sum(len(one.values) for one in (*batch, row)) > _VALUES_IN_A_TRANSACTION and batch:
                run.log(batch)
                self._step, batch = batch[-1].step, []
            batch.append(row)
        if batch:
            run.log(batch)
            self._step = batch[-1].step
