"""The four tables that come with scikit-learn: a quick score that needs no files or network.

Iris, wine and breast cancer are small, so they are cross-validated in three stratified folds and
every row is a query once. Digits has one split of 600 context rows and 599 queries.
"""

from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from somtab.evaluation.data.datasets import Dataset, DatasetSource, make_dataset
from somtab.evaluation.metrics import Scores
from somtab.evaluation.scoring import score_forest_on, score_model_on

_FOLDS = 3
_SPLITS = {"iris": _FOLDS, "wine": _FOLDS, "breast-cancer": _FOLDS, "digits": 1}
_MAX_ROWS = 600


def bundled_sources() -> list[DatasetSource]:
    """List the splits of the four tables."""
    return [
        DatasetSource(name, partial(_load, name, split), split)
        for name, splits in _SPLITS.items()
        for split in range(splits)
    ]


def bundled_datasets() -> list[Dataset]:
    """Read the splits of the four tables."""
    return [source.load() for source in bundled_sources()]


def score_model(model_folder: str | Path, **settings: Any) -> dict[str, Scores]:
    """Score one of our models on each table. `settings` go to `SOMTabClassifier`."""
    return score_model_on(model_folder, bundled_datasets(), **settings)


def score_forest() -> dict[str, Scores]:
    """Score a default random forest on each table."""
    return score_forest_on(bundled_datasets())


def _load(name: str, split: int) -> Dataset:
    from sklearn import datasets

    X, y = getattr(datasets, f"load_{name.replace('-', '_')}")(return_X_y=True, as_frame=True)
    # Shuffle, sort by class, and deal the rows to the folds in turn.
    order = np.random.default_rng(0).permutation(len(y))
    order = order[np.argsort(y.to_numpy()[order], kind="stable")]
    is_query = np.zeros(len(y), dtype=bool)
    is_query[order[split::_FOLDS]] = True
    # These tables are sorted by class, which no method should be able to use.
    rows = np.random.default_rng(1).permutation(len(y))
    dataset = make_dataset(name, X, y, rows[~is_query[rows]], rows[is_query[rows]], split)
    return dataset.limited(_MAX_ROWS, _MAX_ROWS)
