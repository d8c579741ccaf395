"""Small data sets, and methods that misbehave on purpose. Worker processes import this module too."""

import csv
import json
import os
import signal
import time
import warnings
from pathlib import Path

import numpy as np
import pandas as pd

from somtab.cli.main import main
from somtab.evaluation.data.datasets import make_dataset
from somtab.evaluation.methods import Method
from somtab.evaluation.results import ResultRow


def table(seed=0, rows=90, classes=3):
    """Numbers, gaps and text that all say something about the class. Every third row is a test row."""
    rng = np.random.default_rng(seed)
    y = rng.permutation(rows) % classes
    return pd.DataFrame(
        {
            "size [cm]": y + rng.normal(scale=0.3, size=rows),
            "gappy": np.where(rng.random(rows) < 0.2, np.nan, y + rng.normal(size=rows)),
            "colour": [None if draw < 0.1 else f"c{label}" for label, draw in zip(y, rng.random(rows), strict=True)],
            "target": [f"class {label}" for label in y],
            "split": np.where(np.arange(rows) % 3 == 0, "test", "train"),
        }
    )


def dataset(name="toy", **settings):
    frame = table(**settings)
    is_test = frame.pop("split") == "test"
    target = frame.pop("target")
    return make_dataset(name, frame, target, ~is_test, is_test)


def write_tables(folder, *names):
    folder.mkdir(exist_ok=True)
    for seed, name in enumerate(names):
        table(seed).to_parquet(folder / f"{name}.parquet")
    return folder


def write_talent(folder, task_type="binclass", **arrays):
    """Write arrays of eight rows as four training rows, two validation rows and two test rows."""
    folder.mkdir(parents=True)
    (folder / "info.json").write_text(json.dumps({"task_type": task_type}))
    for kind, array in {"y": np.arange(8) % 2, **arrays}.items():
        for part, rows in zip(("train", "val", "test"), np.split(array, [4, 6]), strict=True):
            np.save(folder / f"{kind}_{part}.npy", rows)
    return folder


def row(dataset, method, log_loss=0.5, **fields):
    sizes = {"context_rows": 1000, "query_rows": 100, "features": 3, "classes": 2}
    scores = {"accuracy": 0.5, "macro_f1": 0.5, "log_loss": log_loss, "seconds": 1.0, "peak_memory_mb": 1.0}
    return ResultRow(**{"dataset": dataset, "method": method, **sizes, **scores, **fields})


def evaluate(*arguments):
    """Run the command in this process, and return its exit status."""
    try:
        main(["evaluate", *map(str, arguments)])
    except SystemExit as stop:
        return stop.code
    return 0


def read_results(folder):
    with (folder / "results.csv").open(newline="") as file:
        return list(csv.DictReader(file))


class BaseRates:
    """Predicts the context's class shares, unless the table has a column named after a way to fail."""

    def __init__(self, runtime=None, weights=None):
        self.weights = weights

    def fit(self, X, y):
        print("noise on standard output")
        if "raises" in X:
            raise ValueError("too many\nfeatures")
        if "crashes" in X:
            os.write(2, b"last words\n")
            os.kill(os.getpid(), signal.SIGKILL)
        if "loses_its_worker" in X and not (marker := Path(X["loses_its_worker"][0])).exists():
            marker.touch()
            os.kill(os.getppid(), signal.SIGKILL)  # The Ray worker that started this process.
            os._exit(1)
        if "warns" in X:
            warnings.warn("using half\nof the rows", stacklevel=1)
        if "hangs" in X:
            time.sleep(3600)
        if "allocates" in X:
            np.ones(100_000_000, dtype=np.uint8).sum()
        self.shares = np.bincount(y) / len(y) * (np.nan if "nan" in X else 1)

    def predict_proba(self, X):
        return np.tile(self.shares, (len(X), 1))


def base_rates(name="base-rates", version="1", **fields):
    return Method(name, BaseRates, version, **fields)
