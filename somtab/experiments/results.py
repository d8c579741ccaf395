"""`results.json`: all that an ablation or a sweep knows. It resumes from this file, and never from Tune's pickles."""

from collections.abc import Iterable
from typing import Any, Literal

from pydantic import BaseModel, Field

from somtab.evaluation.metrics import Scores, mean_scores
from somtab.storage.folder import Folder
from somtab.storage.manifest import DamagedError, dump_manifest, parse_manifest

FORMAT_VERSION = 1
RESULTS = "results.json"
RUNS = "runs"
METRIC_TITLES = {"accuracy": "Accuracy", "macro_f1": "Macro F1", "log_loss": "Log-loss"}


class Scoring(BaseModel):
    """The scores of one model."""

    step: int
    tables: dict[str, Scores]

    def mean(self, metric: str) -> float:
        """One metric, with every table weighted alike."""
        return float(getattr(mean_scores(self.tables.values()), metric))

    def merit(self, metric: str) -> float:
        """`mean`, signed so that more is better."""
        return better(metric) * self.mean(metric)


class Trial(BaseModel):
    """One pretraining run."""

    name: str
    values: dict[str, Any]
    """The recipe keys that set it apart."""
    state: Literal["running", "finished", "stopped", "failed"] = "running"
    """`stopped` is by ASHA. A trial that a kill cut short stays `running`."""
    scorings: list[Scoring] = Field(default_factory=list)
    held_out: Scoring | None = None
    error: str | None = None
    mlflow_run_id: str | None = None

    @property
    def settled(self) -> bool:
        """Whether a rerun leaves it alone. A failure may have been the cluster's, so it is tried again."""
        return self.state in ("finished", "stopped")


class StudyRecord(BaseModel):
    """The trials of one experiment, in the order in which they began."""

    key: str
    """Random. It finds the MLflow parent run even if that run's id was never stored."""
    identity: dict[str, Any]
    """What must stay the same for old and new scores to compare."""
    mlflow_run_id: str | None = None
    trials: dict[str, Trial] = Field(default_factory=dict)


def better(metric: str) -> int:
    """1 if more of a metric is better, and -1 if less is."""
    return -1 if metric == "log_loss" else 1


def read_results(folder: Folder, kind: str) -> StudyRecord | None:
    """The results of the ablation or sweep in `folder`, if there is one."""
    try:
        stored = parse_manifest(folder.read(RESULTS), f"somtab {kind}", FORMAT_VERSION, f"{folder}/{RESULTS}")
    except FileNotFoundError:
        return None
    except DamagedError as error:
        raise DamagedError(f"{error}. Restore that file, or choose another run.name.") from error
    return StudyRecord.model_validate(stored)


def write_results(folder: Folder, kind: str, results: StudyRecord) -> None:
    """Replace the stored results in one step."""
    folder.write(RESULTS, dump_manifest(f"somtab {kind}", FORMAT_VERSION, results.model_dump(mode="json")))


def score_rows(trial: Trial, /, **labels: Any) -> Iterable[dict[str, Any]]:
    """One row for each step and table of a trial."""
    for scoring in trial.scorings:
        for table, scores in scoring.tables.items():
            yield {**labels, "step": scoring.step, "dataset": table, **scores._asdict()}
