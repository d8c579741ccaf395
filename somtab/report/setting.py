"""What every experiment's report ends with: what was trained, how it was scored, and every score."""

import json
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from somtab.config.experiment import Experiment
from somtab.config.identity import flatten, training_identity
from somtab.config.recipe import Recipe
from somtab.evaluation.results import as_csv
from somtab.experiments.results import Trial, score_rows, synthetic_rows
from somtab.report.page import Page
from somtab.storage.secrets import redact


def write_scores(out: Path, labelled: Sequence[tuple[Trial, Mapping[str, Any]]]) -> None:
    """Write `scores.csv` and `synthetic.csv`. Each trial's rows start with its labels."""
    for name, rows_of in (("scores.csv", score_rows), ("synthetic.csv", synthetic_rows)):
        (out / name).write_bytes(as_csv(row for trial, labels in labelled for row in rows_of(trial, **labels)))


def describe_setting(page: Page, experiment: Experiment) -> None:
    """List the keys in which the runs differ from the paper's, and those of the scoring."""
    paper = training_identity(Recipe())
    keys = {key: value for key, value in training_identity(experiment).items() if value != paper.get(key)}
    keys |= {key: value for key, value in flatten(experiment.tables, "tables.").items() if value is not None}
    page.heading("Setting")
    page.text("The recipe keys that are not at the paper's values, and how the models were scored.")
    page.code(redact("\n".join(f"{key}: {json.dumps(value, ensure_ascii=False)}" for key, value in keys.items())))
