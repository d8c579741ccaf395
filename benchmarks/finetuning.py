"""What fine-tuning does to the test log-loss: `python -m benchmarks.finetuning TABLE.parquet ...`.

Each table has a `target` column and a `split` column of `train` and `test`. The model is fine-tuned on some of the
training rows, and the same rows are then the context of the starting model and of the fine-tuned one.
"""

import argparse
import tempfile
from pathlib import Path
from statistics import fmean

import numpy as np
import pandas as pd

from somtab.finetuning.finetune import finetune
from somtab.inference.classifier import SOMTabClassifier


def loss_on_test(model: str | None, train: pd.DataFrame, test: pd.DataFrame) -> float:
    """The log-loss on the test rows whose class the context has."""
    classifier = SOMTabClassifier(model).fit(train.drop(columns="target"), train["target"])
    truth = pd.Index(classifier.classes_).get_indexer(test["target"])
    probabilities = classifier.predict_proba(test.drop(columns="target"))[np.arange(len(test)), truth]
    return float(-np.log(probabilities[truth >= 0].clip(min=1e-15)).mean())


def main() -> None:
    """Print a line for each table, and then the mean and the worst change."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("tables", nargs="+", type=Path)
    parser.add_argument("--model", help="the model to start from (default: the packaged classifier)")
    parser.add_argument("--rows", type=int, default=3000, help="training rows of each table")
    parser.add_argument("--time-limit", default="60s")
    options = parser.parse_args()
    changes = []
    for path in options.tables:
        table = pd.read_parquet(path).sample(frac=1, random_state=0)
        train, test = (table[table["split"] == split].drop(columns="split") for split in ("train", "test"))
        train = train[: options.rows]
        with tempfile.TemporaryDirectory() as folder:
            X, y = train.drop(columns="target"), train["target"]
            result = finetune(X, y, folder, model=options.model, task="classification", time_limit=options.time_limit)
            before = loss_on_test(options.model, train, test)
            after = loss_on_test(result.model, train, test) if result.improved else before
        changes.append(after / before - 1)
        print(f"{path.stem}, {len(train)} rows: {before:.4f} to {after:.4f} ({changes[-1]:+.2%}). {result.summary()}")
    print(f"mean change {fmean(changes):+.2%}, worst {max(changes):+.2%}, on {len(changes)} tables")


if __name__ == "__main__":
    main()
