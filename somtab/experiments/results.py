"""`results.json`: all that an experiment knows. It resumes from this file, and never from Tune's pickles."""

from collections.abc import Iterable
from statistics import fmean
from typing import Any, Literal

from pydantic import BaseModel, Field

from somtab.evaluation.metrics import TITLES, AnyScores
from somtab.storage.folder import Folder
from somtab.storage.manifest import DamagedError, dump_manifest, parse_manifest

FORMAT_VERSION = 2  # Version 1 has no synthetic scores and no regression, and is read as it is.
RESULTS = "results.json"
RUNS = "runs"
SYNTHETIC = "synthetic_loss"
ERROR_RATE = "error_rate"
METRIC_TITLES = {**TITLES, SYNTHETIC: "Synthetic loss", ERROR_RATE: "Error rate"}


class Scoring(BaseModel):
    """The scores of one model."""

    step: int
    tables: dict[str, AnyScores]
    synthetic: dict[str, AnyScores] = Field(default_factory=dict)

    def by_table(self, metric: str) -> dict[str, float]:
        """One metric on each real table, or `SYNTHETIC` on each synthetic task."""
        if metric == SYNTHETIC:
            return {name: scores.loss for name, scores in self.synthetic.items()}
        if metric == ERROR_RATE:
            return {name: 1 - accuracy for name, accuracy in self.by_table("accuracy").items()}
        return {name: getattr(scores, metric) for name, scores in self.tables.items()}

    def means(self) -> dict[str, float]:
        """The mean of every metric that it has."""
        metrics = [*next(iter(self.tables.values()))._fields, *[SYNTHETIC] * bool(self.synthetic)]
        return {metric: self.mean(metric) for metric in metrics}

    def mean(self, metric: str) -> float:
        """One metric, with every table weighted alike."""
        return fmean(self.by_table(metric).values())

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
    return 1 if metric in ("accuracy", "macro_f1", "r2") else -1


def in_words(metric: str) -> str:
    """A metric's title inside a sentence."""
    title = METRIC_TITLES[metric]
    return title if metric == "r2" else title[0].lower() + title[1:]


def read_results(folder: Folder, kind: str) -> StudyRecord | None:
    """The results of the experiment in `folder`, if there is one."""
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


def synthetic_rows(trial: Trial, /, **labels: Any) -> Iterable[dict[str, Any]]:
    """One row for each step and synthetic task of a trial."""
    for scoring in trial.scorings:
        for task, scores in scoring.synthetic.items():
            yield {**labels, "step": scoring.step, "task": task, **scores._asdict()}
