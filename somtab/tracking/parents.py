"""The MLflow run of an ablation or a sweep, under which its pretraining runs are nested."""

import time
from collections.abc import Mapping
from pathlib import Path

from somtab.tracking.runs import MlflowRun
from somtab.tracking.store import store_errors

STATE_TAG = "somtab.trial_state"
_ENDINGS = {"finished": "FINISHED", "stopped": "KILLED", "failed": "FAILED"}


class ParentRun(MlflowRun):
    """Every call can be repeated, so what an outage or a kill left out is made up for by the next."""

    def log_scores(self, run_id: str, by_step: Mapping[int, Mapping[str, float]]) -> None:
        """Give this run or a child the values that it lacks. Every step has the same keys."""
        from mlflow.entities import Metric

        if not by_step:
            return
        now, first_key = round(time.time() * 1000), next(key for values in by_step.values() for key in values)
        with store_errors(self._uri):
            latest = {metric.step: metric.value for metric in self._client.get_metric_history(run_id, first_key)}
            metrics = [
                Metric(key, value, now, step)
                for step, values in by_step.items()
                if latest.get(step) != values[first_key]
                for key, value in values.items()
            ]
            self._client.log_batch(run_id, metrics=metrics, synchronous=True)

    def note_state(self, run_id: str, state: str) -> None:
        """Tag a child with its trial's state."""
        with store_errors(self._uri):
            self._client.set_tag(run_id, STATE_TAG, state)

    def end_child(self, run_id: str, state: str) -> None:
        """End a child that its own process was not given the time to end."""
        with store_errors(self._uri):
            if self._client.get_run(run_id).info.status == "RUNNING":
                self._client.set_terminated(run_id, _ENDINGS.get(state, "KILLED"))

    def log_files(self, folder: Path) -> None:
        """Attach the report."""
        with store_errors(self._uri):
            self._client.log_artifacts(self.id, str(folder))
