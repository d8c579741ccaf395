"""The tasks of an OpenML suite, with their official splits, through the `openml` package and its cache."""

import json
import logging
import re
from collections import Counter
from functools import lru_cache, partial
from pathlib import Path
from typing import Any

import pandas as pd

from somtab.config.base import TaskKind
from somtab.errors import InputError, SomtabError
from somtab.evaluation.data.datasets import Dataset, DatasetSource, Unsuitable, make_dataset
from somtab.storage.atomic import atomic_write

log = logging.getLogger(__name__)

_ALIASES = {"tabarena": "tabarena-v0.1"}
_LISTING_VERSION = 1
_TASKS: dict[str, TaskKind] = {"SUPERVISED_CLASSIFICATION": "classification", "SUPERVISED_REGRESSION": "regression"}


def suite_tasks(suite: str) -> dict[str, int]:
    """Map the name of each data set in a suite to its task. No data is downloaded."""
    if not re.fullmatch(r"\w[\w.-]*", suite):
        raise InputError(f"{suite!r} is not an OpenML suite. Give its number or its alias, as in openml:tabarena.")
    names = {task_id: _name(task_id) for task_id in _task_ids(_ALIASES.get(suite, suite))}
    counts = Counter(names.values())
    return {name if counts[name] == 1 else f"{name}-{task_id}": task_id for task_id, name in names.items()}


def task_sources(name: str, task_id: int) -> list[DatasetSource]:
    """List a task's splits, fold by fold within each repeat. One that cannot be listed fails when loaded."""
    try:
        task = _openml().tasks.get_task(task_id)
        if task.task_type_id.name not in _TASKS:
            raise Unsuitable(f"OpenML task {task_id} is of type {task.task_type}")
        repeats, folds, _ = task.get_split_dimensions()
    except Exception as error:  # The package passes on whatever its parsers and HTTP client raise.
        return [DatasetSource(name, partial(_raise, error))]
    return [DatasetSource(name, partial(_load, name, task_id, folds, split), split) for split in range(repeats * folds)]


def _openml() -> Any:
    try:
        import openml
    except ModuleNotFoundError as error:
        raise InputError(
            "OpenML suites need the package openml. Run `pip install '.[openml]'` in somtab's checkout."
        ) from error
    return openml


def _task_ids(suite: str) -> list[int]:
    """The package caches all but a suite's list of tasks. Keep that beside the rest, so that reruns work offline."""
    openml = _openml()
    listing = Path(openml.config.get_cache_directory(), "somtab-suites", f"{suite}.json")
    if listing.is_file():
        return _read_listing(listing)
    try:
        task_ids = list(openml.study.get_suite(suite).tasks or [])
    except Exception as error:
        raise SomtabError(
            f"cannot get the suite {suite!r} from {openml.config.server}: {error}. Check its name and the network."
        ) from error
    if not task_ids:
        raise InputError(f"the OpenML suite {suite!r} has no tasks.")
    atomic_write(listing, json.dumps({"format_version": _LISTING_VERSION, "tasks": task_ids}).encode())
    return task_ids


def _read_listing(path: Path) -> list[int]:
    try:
        listing = json.loads(path.read_bytes())
        if listing["format_version"] > _LISTING_VERSION:
            raise ValueError("a newer somtab wrote it")
        return [int(task_id) for task_id in listing["tasks"]]
    except (ValueError, KeyError, TypeError) as error:
        raise InputError(f"cannot read {path}: {error}. Delete it, and it will be fetched again.") from error


def _name(task_id: int) -> str:
    try:
        return str(_openml().tasks.get_task(task_id).get_dataset().name)
    except Exception as error:
        log.warning("cannot get OpenML task %d: %s", task_id, error)
        return f"task-{task_id}"


def _load(name: str, task_id: int, folds: int, split: int) -> Dataset:
    task, X, y = _table(task_id, _openml().config.get_cache_directory())
    context, queries = task.get_train_test_split_indices(repeat=split // folds, fold=split % folds)
    return make_dataset(name, X, y.to_numpy(), context, queries, split, _TASKS[task.task_type_id.name])


@lru_cache(maxsize=1)
def _table(task_id: int, _cache_directory: str) -> tuple[Any, pd.DataFrame, pd.Series]:
    """Read a task's table once for all of its splits."""
    task = _openml().tasks.get_task(task_id)
    X, y, _, _ = task.get_dataset().get_data(target=task.target_name, dataset_format="dataframe")
    sparse = [name for name, dtype in X.dtypes.items() if isinstance(dtype, pd.SparseDtype)]
    return task, X.assign(**{name: X[name].sparse.to_dense() for name in sparse}), y


def _raise(error: Exception) -> Dataset:
    raise error
