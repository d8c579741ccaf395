"""From the last snapshot to `model/`: the weights with their scores and their history."""

import json
import math
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any

from somtab.config.recipe import Recipe
from somtab.evaluation.metrics import AnyScores, scores_from
from somtab.model.format import CONFIG_FILE, load_model, save_model
from somtab.prior.sources import tables_trained_on
from somtab.run.events import Snapshot
from somtab.run.folder import INITIAL_MODEL, MODEL, SNAPSHOTS, RunRecord
from somtab.run.snapshots import fetch_snapshot, record_scores, upload_model
from somtab.storage.folder import Folder
from somtab.storage.secrets import redact
from somtab.storage.table_checksum import TRAINED_ON
from somtab.tracking.metric_files import MetricFiles
from somtab.tracking.provenance import library_versions
from somtab.training.schedule import Schedule


def has_model(folder: Folder) -> bool:
    """Whether the run's final model is whole."""
    return (folder / MODEL).exists(CONFIG_FILE)


def stored_scores(folder: Folder) -> tuple[dict[str, AnyScores], dict[str, float]]:
    """The scores that the run's final model was saved with: on real tables, and on synthetic tasks."""
    metadata = _stored_metadata(folder / MODEL)
    real = {table: scores_from(values) for table, values in metadata.get("scores", {}).items()}
    return real, metadata.get("synthetic", {})


def publish_model(folder: Folder, recipe: Recipe, record: RunRecord, callback: Callable[[Snapshot], None]) -> None:
    """Score the last snapshot, show it to the caller, and store it as the run's model."""
    steps = Schedule(recipe).total_steps
    with tempfile.TemporaryDirectory(prefix="somtab-") as scratch:
        snapshot = fetch_snapshot(folder, steps, Path(scratch), recipe)
        save_model(load_model(snapshot.folder), snapshot.folder, _metadata(folder, recipe, record, snapshot))
        record_scores(folder, snapshot)
        callback(snapshot)
        upload_model(snapshot.folder, folder / MODEL)
    folder.remove(SNAPSHOTS)


def _metadata(folder: Folder, recipe: Recipe, record: RunRecord, snapshot: Snapshot) -> dict[str, Any]:
    seconds = cpu = 0.0
    for row in MetricFiles(folder).steps_after(0):
        seconds += row.values["step_seconds"]
        # Rank 0 stands for each worker. Steps that an earlier release trained leave the sum unknown.
        cpu += recipe.workers.train * row.values.get("step_cpu_seconds", math.nan)
    inherited = _stored_metadata(folder / INITIAL_MODEL).get(TRAINED_ON, []) if recipe.run.init_from else []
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
            "seconds": round(seconds, 1),
            "cpu_seconds": None if math.isnan(cpu) else round(cpu, 1),
            "workers": recipe.workers.train,
            "threads": recipe.workers.threads,
            "device": record.device,
            "tasks": snapshot.step * recipe.training.batch_size,
        },
        "scores": {table: scores._asdict() for table, scores in snapshot.scores.items()},
        "synthetic": snapshot.synthetic,
        TRAINED_ON: inherited + [table for table in tables_trained_on(recipe.prior) if table not in inherited],
        "limits": _limits(recipe),
    }


def _limits(recipe: Recipe) -> list[str]:
    """What `somtab models show` tells a user who is about to rely on the model."""
    stages = recipe.trained_stages
    rows, features = max(stage.rows[1] for stage in stages), max(stage.features[1] for stage in stages)
    sizes = f"{rows:,} rows, {features:,} features and {recipe.prior.max_classes} classes"
    if recipe.task == "regression":
        sizes = f"{rows:,} rows and {features:,} features"
    return [
        f"This run trained it on tasks of at most {sizes}.",
        "It takes rows to be exchangeable, knows nothing of time order or drift, and does not read text.",
    ]


def _stored_metadata(model: Folder) -> dict[str, Any]:
    return dict(json.loads(model.read(CONFIG_FILE))["metadata"])


def _portable(recipe: Recipe) -> dict[str, Any]:
    """The recipe without its locations. `run.steps` goes with them, so the stages are given their true lengths."""
    described = recipe.model_dump(mode="json", exclude={"run", "tracking"})
    described["stage1"]["steps"], described["stage2"]["steps"] = recipe.stage_steps
    return described
