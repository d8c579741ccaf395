"""Compare methods across data sets: the paper's Table 1, improvability and win rates.

Matrices are [data sets, methods]. Every data set has the same weight, however many splits it has.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from somtab.config.base import TaskKind
from somtab.evaluation.metrics import RegressionScores, Scores
from somtab.evaluation.results import ResultRow

Matrix = NDArray[np.float64]

RESAMPLES = 2000
# Errors that agree to this many decimals are a tie, so that rounding never decides a win.
_TIE_DECIMALS = 10
_MEASURES = [*Scores._fields, *RegressionScores._fields, "roc_auc", "seconds_per_1k", "peak_memory_mb"]


class Estimate(NamedTuple):
    """A statistic with its 95% interval, whose ends are NaN when there is one data set."""

    value: float
    low: float
    high: float


@dataclass(frozen=True)
class Comparison:
    """The methods that finished anything, on the data sets that all of those finished."""

    task: TaskKind
    methods: list[str]
    datasets: list[str]
    metrics: dict[str, list[Estimate]]
    """For each metric, an estimate for each method. Empty if there is no such data set."""
    wins: list[list[Estimate]]
    """How often the row's method beats the column's."""


def normalized(losses: Matrix) -> Matrix:
    """The paper's min-max normalised loss: 0 for the best method, 1 for the worst, 0 for all if all tie."""
    losses = losses.round(_TIE_DECIMALS)
    return _ratio(losses - losses.min(axis=1, keepdims=True), np.ptp(losses, axis=1, keepdims=True))


def improvability(errors: Matrix) -> Matrix:
    """The share of a method's error that changing to the best method would remove; 0 if it has none."""
    errors = errors.round(_TIE_DECIMALS)
    return _ratio(errors - errors.min(axis=1, keepdims=True), errors)


def wins(errors: Matrix) -> Matrix:
    """[data sets, a, b]: 1 where method a has less error than b, 0 where more, and a half for a tie."""
    errors = errors.round(_TIE_DECIMALS)
    return (1 + np.sign(errors[:, None, :] - errors[:, :, None])) / 2


def bootstrap(values: Matrix, statistic: Callable[..., Any] = np.mean) -> list[Estimate]:
    """Estimate a statistic of each column, with a percentile interval from resampling the rows.

    Every call draws the same resamples, so results repeat and methods stay paired.
    """
    draws = np.random.default_rng(0).integers(len(values), size=(RESAMPLES, len(values)))
    estimates = []
    for column in values.T:
        low, high = np.quantile(statistic(column[draws], axis=1), [0.025, 0.975]) if len(column) > 1 else [np.nan] * 2
        estimates.append(Estimate(float(statistic(column)), float(low), float(high)))
    return estimates


def by_dataset(rows: Sequence[ResultRow]) -> pd.DataFrame:
    """Average the splits, by (data set, method). A pair with any split unfinished is left out."""
    table = pd.DataFrame([row.model_dump() for row in rows], columns=list(ResultRow.model_fields))
    table["seconds_per_1k"] = 1000 * table["seconds"].astype(float) / table["context_rows"].astype(float)
    table["finished"] = table["status"] == "ok"
    groups = table.astype(dict.fromkeys(_MEASURES, float)).groupby(["dataset", "method"], sort=False)
    return groups[_MEASURES].mean()[groups["finished"].all()]


def compare_tasks(rows: Sequence[ResultRow], by: str = "log-loss") -> list[Comparison]:
    """A comparison for each task on which something was run."""
    return [
        compare(rows, by, task) for task in sorted({row.task for row in rows if row.task and row.status != "skipped"})
    ]


def compare(rows: Sequence[ResultRow], by: str = "log-loss", task: TaskKind = "classification") -> Comparison:
    """Aggregate one task's rows.

    `by` is the error behind improvability and wins: log-loss, accuracy or tabarena. For regression it is always RMSE.
    """
    rows = [row for row in rows if row.task == task]
    table = by_dataset(rows)
    finished = set(table.index)
    methods = [name for name in dict.fromkeys(row.method for row in rows) if name in {pair[1] for pair in finished}]
    names = dict.fromkeys(pair[0] for pair in table.index)
    datasets = [name for name in names if all((name, method) in finished for method in methods)]
    if not datasets:
        return Comparison(task, methods, datasets, {}, [])

    common = table.loc[[(name, method) for name in datasets for method in methods]]
    of = {measure: common[measure].to_numpy().reshape(len(datasets), len(methods)) for measure in _MEASURES}
    shown: tuple[str, ...]
    if task == "regression":
        loss, errors, shown = "rmse", of["rmse"], ("rmse", "r2", "crps", "coverage")
    else:
        loss, shown = "log_loss", Scores._fields
        errors = {
            "log-loss": of["log_loss"],
            "accuracy": 1 - of["accuracy"],
            "tabarena": np.where(np.isnan(of["roc_auc"]), of["log_loss"], 1 - of["roc_auc"]),
        }[by]
    metrics = {
        f"normalized_{loss}": bootstrap(normalized(of[loss])),
        **{name: bootstrap(of[name], _geometric_mean if name in ("rmse", "crps") else np.mean) for name in shown},
        "improvability": bootstrap(improvability(errors)),
        "seconds_per_1k": bootstrap(of["seconds_per_1k"], np.median),
        "peak_memory_mb": bootstrap(of["peak_memory_mb"], np.median),
    }
    if len(methods) == 1:  # These two say how a method stands among others.
        del metrics[f"normalized_{loss}"], metrics["improvability"]
    return Comparison(task, methods, datasets, metrics, [bootstrap(row) for row in wins(errors).swapaxes(0, 1)])


def pareto_front(points: Sequence[tuple[float, float]]) -> list[int]:
    """The points that no other matches on one cost and beats on the other, by rising first cost."""
    kept = [
        index
        for index, point in enumerate(points)
        if not any(other != point and other[0] <= point[0] and other[1] <= point[1] for other in points)
    ]
    return sorted(kept, key=lambda index: points[index])


def _geometric_mean(values: Matrix, axis: int | None = None) -> Matrix:
    """For scores in the tables' own units. The ratio of two such means does not depend on the units."""
    with np.errstate(divide="ignore"):
        return np.exp(np.mean(np.log(values), axis))


def _ratio(top: Matrix, bottom: Matrix) -> Matrix:
    return np.divide(top, bottom, out=np.zeros_like(top), where=bottom > 0)
