"""The last section of an experiment's page: what was trained and how it was scored."""

import json

from somtab.config.experiment import Experiment
from somtab.config.identity import flatten, training_identity
from somtab.config.recipe import Recipe
from somtab.report.page import Page
from somtab.storage.secrets import redact


def describe_setting(page: Page, experiment: Experiment) -> None:
    """List the keys in which the runs differ from the paper's, and those of the scoring."""
    paper = training_identity(Recipe())
    keys = {key: value for key, value in training_identity(experiment).items() if value != paper.get(key)}
    keys |= {key: value for key, value in flatten(experiment.tables, "tables.").items() if value is not None}
    page.heading("Setting")
    page.text("The recipe keys that are not at the paper's values, and how the models were scored.")
    page.code(redact("\n".join(f"{key}: {json.dumps(value, ensure_ascii=False)}" for key, value in keys.items())))
