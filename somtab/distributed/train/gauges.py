"""A run's status as Ray metrics, which Prometheus scrapes from the driver's node as `ray_somtab_<name>`."""

import time
from collections.abc import Callable

from ray.util.metrics import Gauge

from somtab.run.status import Status

GAUGES: dict[str, tuple[str, Callable[[Status], float | None]]] = {
    "step": ("The last step that has ended.", lambda run: run.step),
    "total_steps": ("The steps of the whole schedule.", lambda run: run.total_steps),
    "loss": ("The mean loss of the last steps.", lambda run: run.loss),
    "tasks_per_second": ("The rate of training.", lambda run: run.tasks_per_second),
    "queue_steps": ("The steps whose tasks are ready.", lambda run: run.queue_steps),
    "data_wait_share": ("The share of time that trainers wait for tasks.", lambda run: run.data_wait_share),
    "restarts": ("Restarts of the train workers under this driver.", lambda run: run.restarts),
    "checkpoint_age_seconds": ("Since a checkpoint last reached storage.", lambda run: time.time() - run.saved_at),
    "step_age_seconds": ("Since a step last ended.", lambda run: time.time() - run.stepped_at),
    "prior_workers": ("Running prior actors.", lambda run: len(run.prior_actors)),
    "train_workers": ("Train workers that have their place.", lambda run: len(run.train_workers)),
    "storage_outage": ("1 while checkpoints cannot be delivered.", lambda run: run.storage_outage is not None),
    "tracking_outage": ("1 while MLflow is away.", lambda run: run.tracking_outage is not None),
}


class StatusGauges:
    """Each gauge has the label `run`."""

    def __init__(self, status: Status) -> None:
        self._status = status
        self._gauges = [(Gauge(f"somtab_{name}", text, ("run",)), read) for name, (text, read) in GAUGES.items()]

    def publish(self) -> None:
        """Set every gauge that has a value."""
        for gauge, read in self._gauges:
            if (value := read(self._status)) is not None:
                gauge.set(float(value), {"run": self._status.name})
