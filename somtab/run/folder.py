"""A run's folder, and `run.json` in it, which says what the run is."""

import dataclasses
import re
import socket
import uuid
from dataclasses import dataclass
from typing import Any

from somtab.config.identity import describe_changes, training_identity
from somtab.config.load import dump_recipe
from somtab.config.recipe import Recipe
from somtab.errors import InputError
from somtab.storage.folder import Folder
from somtab.storage.manifest import DamagedError, dump_manifest, parse_manifest
from somtab.tracking.provenance import code_version

FORMAT = "somtab run"
FORMAT_VERSION = 1
RECORD = "run.json"

CHECKPOINTS = "checkpoints"
INITIAL_MODEL = "init"
METRICS = "metrics"
MODEL = "model"
SNAPSHOTS = "snapshots"


@dataclass(frozen=True)
class RunRecord:
    """It holds no credentials."""

    key: str
    """Random. It finds the MLflow run even if that run's id was never stored."""
    identity: dict[str, Any]
    """The recipe keys that decide the weights."""
    commit: str | None
    """Of the code that began the run. MLflow's tags have that of the last resume."""
    dirty: bool | None
    mlflow_run_id: str | None = None
    tracking_uri: str | None = None
    device: str | None = None
    address: str | None = None
    """The registered version."""
    finished: bool = False
    """The model is written, and MLflow has everything."""
    code: dict[str, str] | None = None
    """The fingerprint of the code and the libraries that last ran it."""

    def updated(self, folder: Folder, **changes: Any) -> "RunRecord":
        """Store and return the record with some fields changed."""
        record = dataclasses.replace(self, **changes)
        folder.write(RECORD, dump_manifest(FORMAT, FORMAT_VERSION, dataclasses.asdict(record)))
        return record


def read_record(folder: Folder) -> RunRecord | None:
    """The record of the run in `folder`, if there is one."""
    try:
        stored = parse_manifest(folder.read(RECORD), FORMAT, FORMAT_VERSION, f"{folder}/{RECORD}")
    except FileNotFoundError:
        return None
    except DamagedError as error:
        raise DamagedError(f"{error}. Remove that file: the run then resumes from its checkpoints.") from error
    return RunRecord(
        **{field.name: stored[field.name] for field in dataclasses.fields(RunRecord) if field.name in stored}
    )


def record_to_resume(folder: Folder, recipe: Recipe) -> RunRecord | None:
    """The record that `recipe` goes on with, or None for a fresh start. Another recipe's run is refused."""
    record = read_record(folder)
    if record is None:
        if folder.exists(MODEL) and not folder.exists(CHECKPOINTS):
            raise InputError(f"{folder} holds a model that no run of this name made. Choose another run.name.")
        return None
    changes = describe_changes(record.identity, training_identity(recipe))
    if not changes:
        return record
    if not folder.exists(CHECKPOINTS) and not folder.exists(MODEL):
        return None  # It failed before it saved anything, and the change may well be the cure.
    raise InputError(
        f"run '{recipe.run_name}' in {folder} began with another recipe: {changes}. "
        "Set these back to resume it, or choose another run.name."
    )


def begin_record(folder: Folder, recipe: Recipe) -> RunRecord:
    """Start a run, clearing what an earlier start that saved nothing left behind."""
    if not folder.exists(CHECKPOINTS):
        for name in (METRICS, SNAPSHOTS):
            folder.remove(name)
    folder.write("recipe.yaml", dump_recipe(recipe).encode())
    return RunRecord(uuid.uuid4().hex, training_identity(recipe), *code_version()).updated(folder)


def check_visible(folder: Folder) -> None:
    """Refuse a train worker's machine on which the run's folder is not the driver's."""
    if not folder.exists(RECORD):
        raise InputError(
            f"the train worker on {socket.gethostname()} cannot see {folder}. On several machines, "
            "run.storage must be s3://... or a folder that all of them mount."
        )


def last_checkpoint_step(folder: Folder) -> int | None:
    """The step of the newest finished checkpoint, unchecked. `Checkpoints` would make the driver import torch."""
    checkpoints = folder / CHECKPOINTS
    names = (name for name in reversed(checkpoints.names()) if re.fullmatch(r"step-\d+", name))
    return next((int(name[5:]) for name in names if (checkpoints / name).exists("manifest.json")), None)
