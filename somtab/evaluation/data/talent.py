"""Data sets in the TALENT benchmark's layout. Training and validation rows form the context."""

import json
from pathlib import Path

import numpy as np
import pandas as pd

from somtab.config.base import TaskKind
from somtab.errors import InputError
from somtab.evaluation.data.datasets import Dataset, make_dataset
from somtab.evaluation.data.npy import read_npy

_PARTS = ("train", "val", "test")
_MISSING_TEXT = ("nan", "")


def is_talent_folder(folder: Path) -> bool:
    """Say whether a folder is meant as one data set, even if some of its files are lost."""
    names = ["info.json", *(f"{kind}_{part}.npy" for kind in "NCy" for part in _PARTS)]
    return any((folder / name).is_file() for name in names)


def load_talent(folder: Path) -> Dataset:
    """Read `N_*.npy`, `C_*.npy`, `y_*.npy` and `info.json`."""
    task = _task(folder)
    labels = [_read(folder / f"y_{part}.npy").reshape(-1) for part in _PARTS]
    sizes = [len(part) for part in labels]
    columns = {
        f"{kind}{index}": convert(column)
        for kind, convert in (("N", _numbers), ("C", _categories))
        for index, column in enumerate(_features(folder, kind, sizes).T)
    }
    is_test = np.arange(sum(sizes)) >= sum(sizes[:2])
    X = pd.DataFrame(columns, index=pd.RangeIndex(sum(sizes)))
    return make_dataset(folder.name, X, np.concatenate(labels), ~is_test, is_test, task=task)


def _task(folder: Path) -> TaskKind:
    path = folder / "info.json"
    try:
        task_type = json.loads(path.read_bytes())["task_type"]
    except (OSError, ValueError, KeyError, TypeError) as error:
        raise InputError(f"{path} must be a JSON object with a 'task_type': {error!r}") from error
    if task_type not in ("binclass", "multiclass", "regression"):
        raise InputError(f"{path} has task_type {task_type!r}; expected binclass, multiclass or regression.")
    return "regression" if task_type == "regression" else "classification"


def _read(path: Path) -> np.ndarray:
    if not path.is_file():
        raise InputError(f"{path} is missing. A TALENT data set has train, val and test files.")
    return read_npy(path)


def _features(folder: Path, kind: str, sizes: list[int]) -> np.ndarray:
    """Stack the three parts of one kind of feature; there are no columns if it is absent."""
    paths = [folder / f"{kind}_{part}.npy" for part in _PARTS]
    if not any(path.exists() for path in paths):
        return np.empty((sum(sizes), 0))
    parts = [_read(path) for path in paths]
    parts = [part[:, None] if part.ndim == 1 else part for part in parts]
    for path, part, rows in zip(paths, parts, sizes, strict=True):
        if part.ndim != 2 or part.shape != (rows, *parts[0].shape[1:]):
            raise InputError(
                f"{path} has shape {part.shape}, which does not fit its {rows} labels "
                f"and the shape {parts[0].shape} of {paths[0].name}."
            )
    return np.concatenate(parts)


def _numbers(column: np.ndarray) -> np.ndarray:
    if column.dtype.kind in "biuf":
        return column.astype(np.float64)
    try:
        return np.array([np.nan if _is_missing(value) else float(value) for value in column])
    except ValueError as error:
        raise InputError(f"an N_*.npy file holds text ({error}). Move it to C_*.npy.") from error


def _categories(column: np.ndarray) -> pd.Categorical:
    return pd.Categorical([None if _is_missing(value) else str(value) for value in column])


def _is_missing(value: object) -> bool:
    return value is None or str(value) in _MISSING_TEXT
