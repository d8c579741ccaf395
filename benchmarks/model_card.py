"""The figures of docs/model-card.md that `somtab evaluate` does not give.

python -m benchmarks.model_card learning runs/small
python -m benchmarks.model_card contexts TABLES --datasets a,b
python -m benchmarks.model_card calibration TABLES --datasets a,b
python -m benchmarks.model_card parts TABLES --datasets a,b
python -m benchmarks.model_card speed
"""

import argparse
import statistics
import tempfile
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import torch
from matplotlib.figure import Figure
from sklearn.datasets import make_classification
from sklearn.ensemble import RandomForestClassifier

from somtab import SOMTabClassifier
from somtab.evaluation.data.datasets import Dataset
from somtab.evaluation.data.sources import load_datasets
from somtab.evaluation.encoding import as_numbers
from somtab.evaluation.metrics import mean_scores, score
from somtab.evaluation.scoring import fit_and_predict, score_model_on
from somtab.inference.sources import PACKAGED
from somtab.model.format import load_model, save_model
from somtab.storage.folder import open_folder
from somtab.tracking.metric_files import Journal

CONTEXTS = (500, 1000, 2000, 5000, 10_000)
METHODS: dict[str, Callable[[Dataset], np.ndarray]] = {
    "packaged model": lambda table: fit_and_predict(SOMTabClassifier(), table),
    "random forest": lambda table: fit_and_predict(RandomForestClassifier(random_state=0), as_numbers(table)),
}


def learning(arguments: argparse.Namespace) -> pd.DataFrame:
    """The training loss and the scores on the bundled tables, by step."""
    journal = Journal(open_folder(arguments.source))
    steps = pd.DataFrame({row.step: row.values for row in journal.steps_after(0)}).T
    scores = pd.DataFrame({row.step: row.values for step in journal.scored_steps() for row in journal.scores(step)}).T
    figure = Figure(figsize=(9, 3), layout="constrained")
    left, right = figure.subplots(1, 2)
    for stage, part in steps.groupby("stage"):
        left.plot(part["loss"].rolling(100, center=True, min_periods=50).mean(), label=f"stage {stage:.0f}")
    left.set(xlabel="step", ylabel="loss on new synthetic tasks", title="Training, mean of 100 steps")
    left.legend()
    right.plot(scores["real/log_loss"], marker="o")
    right.set(xlabel="step", ylabel="mean log-loss", title="scikit-learn's four tables", ylim=(0, None), xlim=(0, None))
    figure.savefig(arguments.images / "small-learning.png", dpi=100)
    return scores[["real/accuracy", "real/log_loss"]]


def contexts(arguments: argparse.Namespace) -> pd.DataFrame:
    """Mean scores as the context grows. Each context holds the smaller ones, and the queries stay the same."""
    rows = [
        {"context": size, "table": table.name, "method": name, **score(table.y_query, predict(table))._asdict()}
        for size in CONTEXTS
        for table in load_datasets(arguments.source, arguments.datasets, max_context=size, max_queries=1000)
        for name, predict in METHODS.items()
    ]
    results = pd.DataFrame(rows).set_index(["table", "context", "method"])[["accuracy", "log_loss"]].unstack()
    means = results.groupby("context").mean()
    figure = Figure(figsize=(9, 3), layout="constrained")
    for axes, metric in zip(figure.subplots(1, 2), ("accuracy", "log_loss"), strict=True):
        axes.plot(means[metric], marker="o", label=list(means[metric]))
        axes.set(xscale="log", xlabel="context rows", ylabel="mean " + metric.replace("_", "-"))
        axes.set_xticks(CONTEXTS, [f"{size:,}" for size in CONTEXTS])
        axes.minorticks_off()
        axes.legend()
    figure.savefig(arguments.images / "small-contexts.png", dpi=100)
    return pd.concat([results, pd.concat({"mean": means}, names=["table"])])


def calibration(arguments: argparse.Namespace) -> pd.DataFrame:
    """How often the most probable class is right, in ten bins of its probability. Tables weigh equally."""
    tables = load_datasets(arguments.source, arguments.datasets, max_context=1000, max_queries=2000)
    figure = Figure(figsize=(4.5, 4), layout="constrained")
    axes, errors = figure.subplots(), {}
    axes.plot([0.2, 1], [0.2, 1], color="grey", linestyle=":")
    for name, predict in METHODS.items():
        sums = np.zeros((len(tables), 3, 10))  # for each table and bin: share of queries, confidence, hits
        for own, table in zip(sums, tables, strict=True):
            probabilities = predict(table)
            confidence, hits = probabilities.max(1), probabilities.argmax(1) == table.y_query
            bins = np.minimum(confidence * 10, 9).astype(int)
            own[:] = [np.bincount(bins, weights, 10) / len(bins) for weights in (None, confidence, hits)]
        share, confidence, hits = sums.mean(0)
        shown = share > 0.005
        axes.plot(confidence[shown] / share[shown], hits[shown] / share[shown], marker="o", label=name)
        errors[name] = {"mean calibration error": np.abs(sums[:, 1] - sums[:, 2]).sum(1).mean()}
    axes.set(xlabel="probability of the predicted class", ylabel="share that is right")
    axes.legend()
    figure.savefig(arguments.images / "small-calibration.png", dpi=100)
    return pd.DataFrame(errors)


def parts(arguments: argparse.Namespace) -> pd.DataFrame:
    """Scores of the packaged model, whole and with the paper's encoders and reader cut off from the logits."""
    tables = load_datasets(arguments.source, arguments.datasets, max_context=1000, max_queries=1000)
    network = load_model(PACKAGED)
    # The reader reaches the logits through these two norms alone. Without a gain, each gives a constant.
    for name in ("head.norm.weight", "kernel.readout.row_norm.weight"):
        torch.nn.init.zeros_(network.get_parameter(name))
    with tempfile.TemporaryDirectory(prefix="somtab-") as cut:
        save_model(network, Path(cut), {})
        scores = {"whole": score_model_on(PACKAGED, tables), "kernel head alone": score_model_on(cut, tables)}
    return pd.DataFrame({name: mean_scores(each.values())._asdict() for name, each in scores.items()})


def speed(_: argparse.Namespace) -> pd.DataFrame:
    """Fit on 1,000 rows by 20 columns and predict 250 more, all at their defaults: in turns, the median of five."""
    from catboost import CatBoostClassifier

    X, y = make_classification(1250, 20, n_informative=8, n_classes=3, random_state=0)
    builders: dict[str, Callable[[], Any]] = {
        "packaged model": SOMTabClassifier,
        "random forest": RandomForestClassifier,
        "CatBoost": lambda: CatBoostClassifier(verbose=False, allow_writing_files=False),
    }
    seconds: dict[str, list[float]] = {name: [] for name in builders}
    for _round in range(6):
        for name, build in builders.items():
            started = time.perf_counter()
            build().fit(X[:1000], y[:1000]).predict_proba(X[1000:])
            seconds[name].append(time.perf_counter() - started)
    return pd.DataFrame({name: {"first": s[0], "median": statistics.median(s[1:])} for name, s in seconds.items()})


def main() -> None:
    """Draw one figure, and print its numbers."""
    figures = {function.__name__: function for function in (learning, contexts, calibration, parts, speed)}
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("figure", choices=figures)
    parser.add_argument("source", nargs="?", default="bundled", help="a run's folder, or a folder of tables")
    parser.add_argument("--datasets", type=lambda names: names.split(","), help="only these tables")
    parser.add_argument("--images", type=Path, default=Path(__file__).parents[1] / "docs" / "images")
    arguments = parser.parse_args()
    print(figures[arguments.figure](arguments).round(4).to_string())


if __name__ == "__main__":
    main()
