"""One pretraining run as one MLflow run, however often it is resumed."""

from __future__ import annotations

import os
from typing import Any

from somtab.config.identity import flatten
from somtab.config.load import dump_recipe
from somtab.config.recipe import Recipe
from somtab.errors import InputError
from somtab.storage.secrets import redact
from somtab.tracking.metric_files import Row
from somtab.tracking.provenance import code_version, library_versions
from somtab.tracking.registry import find_run
from somtab.tracking.store import open_client, sqlite_path, store_errors

KEY_TAG = "somtab.run_key"
STEP = "step"
"""Logged with every step. Its latest value is how far MLflow has got."""
SCORE = "real/accuracy"
"""Logged with every set of scores."""


class MlflowRun:
    """Plain, blocking calls to the store. A failure of the store is a `SomtabError`."""

    def __init__(self, uri: str, recipe: Recipe, key: str, run_id: str | None, parent_run_id: str | None) -> None:
        """Find the run by its id, or else by `key` in case the id was never stored, or else create it."""
        self._uri, self._recipe = uri, recipe
        self._client = open_client(uri)
        run = find_run(self._client, run_id)
        with store_errors(uri):
            if run is None or run.info.lifecycle_stage != "active":
                experiment = self._experiment()
                found = self._client.search_runs([experiment], f"tags.`{KEY_TAG}` = '{key}'", max_results=1)
                tags = {KEY_TAG: key} | ({"mlflow.parentRunId": parent_run_id} if parent_run_id else {})
                run = found[0] if found else self._client.create_run(experiment, tags=tags, run_name=recipe.run_name)
        self.id: str = run.info.run_id
        self._logged = run.data

    def describe(self) -> None:
        """Mark the run as running, and log its recipe and versions."""
        from mlflow.entities import Param

        values = {key: redact(str(value)) for key, value in flatten(self._recipe).items()}
        known, code = self._logged.params, code_version()
        tags = {f"version.{name}": version for name, version in library_versions().items()}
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

    def reached(self) -> tuple[int, set[int]]:
        """The last step that the store has, and the steps for which it has scores."""
        with store_errors(self._uri):
            last = self._client.get_run(self.id).data.metrics.get(STEP, 0)
            return int(last), {metric.step for metric in self._client.get_metric_history(self.id, SCORE)}

    def log(self, rows: list[Row]) -> None:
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
        os.environ["MLFLOW_SUPPRESS_PRINTING_URL_TO_STDOUT"] = "true"  # that line shows the address's password
        with store_errors(self._uri):
            self._client.set_terminated(self.id, status)

    def _experiment(self) -> str:
        from mlflow.exceptions import MlflowException

        name = self._recipe.tracking.experiment
        experiment: Any = self._client.get_experiment_by_name(name)
        if experiment is None:
            try:
                return str(self._client.create_experiment(name, self._artifact_location()))
            except MlflowException as error:
                if error.error_code != "RESOURCE_ALREADY_EXISTS":  # another job was quicker
                    raise
                experiment = self._client.get_experiment_by_name(name)
        if experiment.lifecycle_stage != "active":
            raise InputError(f"MLflow's experiment '{name}' was deleted. Restore it, or set tracking.experiment.")
        return str(experiment.experiment_id)

    def _artifact_location(self) -> str | None:
        """A server chooses for itself. With a bare database, MLflow would choose the working folder."""
        if database := sqlite_path(self._uri):
            return (database.parent / "mlartifacts").as_uri()
        if self._uri.startswith(("postgres", "mysql", "mssql")):
            return f"{self._recipe.run.storage.rstrip('/')}/mlartifacts"
        return None
