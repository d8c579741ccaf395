"""Scoring the models of an experiment."""

import tempfile
from collections.abc import Sequence
from dataclasses import dataclass

from somtab.evaluation.data.datasets import Dataset
from somtab.evaluation.scoring import score_model_on
from somtab.experiments.results import Scoring
from somtab.storage.folder import Folder


@dataclass(frozen=True)
class Judge:
    """Scores models on a fixed set of tables."""

    datasets: Sequence[Dataset]
    n_estimators: int

    def score(self, model: Folder, step: int) -> Scoring:
        """On the CPU, since GPUs are the train workers', and in float32, so that any machine can resume."""
        with tempfile.TemporaryDirectory(prefix="somtab-") as scratch:
            model.download(scratch)
            settings = {"n_estimators": self.n_estimators, "device": "cpu", "precision": "float32"}
            return Scoring(step=step, tables=score_model_on(scratch, self.datasets, **settings))
