"""From the last snapshot to `model/`: the weights with their scores and their history."""

import json
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any

from somtab.config.recipe import Recipe
from somtab.evaluation.metrics import Scores
from somtab.model.format import CONFIG_FILE, load_model, save_model
from somtab.run.events import Snapshot
from somtab.run.folder import MODEL, SNAPSHOTS, RunRecord
from somtab.run.snapshots import fetch_snapshot, record_scores, upload_model
from somtab.storage.folder import Folder
from somtab.storage.secrets import redact
from somtab.tracking.metric_files import Journal
from somtab.tracking.provenance import library_versions
from somtab.training.schedule import Schedule


def has_model(folder: Folder) -> bool:
    """Whether the run's final model is whole."""
    return (folder / MODEL).exists(CONFIG_FILE)


def stored_scores(folder: Folder) -> dict[str, Scores]:
    """The scores that the run's final model was saved with."""
    scores = json.loads((folder / MODEL).read(CONFIG_FILE))["metadata"].get("scores", {})
    return {table: Scores(**values) for table, values in scores.items()}


def publish_model(folder: Folder, recipe: Recipe, record: RunRecord, callback: Callable[[Snapshot], None]) -> None:
    """Score the last snapshot, show it to the caller, and store it as the run's model."""
    steps = Schedule(recipe).total_steps
    with tempfile.TemporaryDirectory(prefix="somtab-") as scratch:
        snapshot = fetch_snapshot(folder, steps, Path(scratch), recipe)
        save_model(load_model(snapshot.folder), snapshot.folder, _metadata(folder, recipe, record, snapshot))
        record_scores(folder, steps, snapshot.scores)
        callback(snapshot)
        upload_model(snapshot.folder, folder / MODEL)
    folder.remove(SNAPSHOTS)


def _metadata(folder: Folder, recipe: Recipe, record: RunRecord, snapshot: Snapshot) -> dict[str, Any]:
    return {
        "recipe_name": recipe.name,
        "recipe": _portable(recipe),
        "steps": snapshot.step,
        "seed": recipe.seed,
        "init_from": recipe.run.init_from and redact(recipe.run.init_from),
        "commit": record.commit,
        "dirty": record.dirty,
        "versions": library_versions(),
        "compute": {
            "seconds": round(sum(row.values["step_seconds"] for row in Journal(folder).steps_after(0)), 1),
            "workers": recipe.workers.train,
            "threads": recipe.workers.threads,
            "device": record.device,
            "tasks": snapshot.step * recipe.training.batch_size,
        },
        "scores": {table: scores._asdict() for table, scores in snapshot.scores.items()},
    }


def _portable(recipe: Recipe) -> dict[str, Any]:
    """The recipe without its locations. `run.steps` goes with them, so the stages are given their true lengths."""
    described = recipe.model_dump(mode="json", exclude={"run", "tracking"})
    described["stage1"]["steps"], described["stage2"]["steps"] = recipe.stage_steps
    return described
