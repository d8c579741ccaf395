"""The same measurements on real tables and on a prior's tasks, so that a researcher sees what the prior lacks."""

import warnings
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from scipy.stats import skew
from sklearn.compose import make_column_transformer
from sklearn.exceptions import ConvergenceWarning
from sklearn.impute import SimpleImputer
from sklearn.linear_model import LogisticRegression, RidgeCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer, OneHotEncoder, StandardScaler

from somtab.config.base import TaskKind
from somtab.config.recipe import Recipe
from somtab.evaluation.data.datasets import Dataset, make_dataset
from somtab.evaluation.encoding import as_categories, as_numbers
from somtab.evaluation.scoring import fit_and_predict, random_forest
from somtab.experiments.prior_survey import FOREST_TREES
from somtab.prior.generate import generate_raw_task

TRAIT_ROWS = 400
MAX_COLUMNS = 100
_TWIN, _MANY_VALUES = 0.999, 100
_LEAST_SHARED_ROWS = 30
# The 10th and 90th percentiles of a Gaussian are this many standard deviations apart.
_GAUSSIAN_SPAN = 2.563

Traits = dict[str, list[float]]
"""Each trait's values, of which a table has one, or one for each column that the trait applies to."""


@dataclass(frozen=True)
class Trait:
    """How one measurement is shown."""

    title: str
    headline: str
    summarise: Callable[[np.ndarray], Any]
    pattern: str = ".1%"
    logarithmic: bool = False


TRAITS = {
    "closest": Trait(
        "Strongest rank correlation of a column with over 100 values",
        "Twins, among columns with over 100 values",
        lambda values: np.mean(values > _TWIN),
    ),
    "correlation": Trait(
        "Mean rank correlation of a table's columns", "Column correlation, median table", np.median, ".2f"
    ),
    "tail": Trait(
        "Farthest value of a column, in robust standard deviations",
        "Columns with a value beyond 6 deviations",
        lambda values: np.mean(values > 6),
        logarithmic=True,
    ),
    "values": Trait(
        "Distinct values of a column",
        "Columns with at most 10 values",
        lambda values: np.mean(values <= 10),
        logarithmic=True,
    ),
    "gaps": Trait("Share of a table's cells that are missing", "Tables with gaps", lambda values: np.mean(values > 0)),
    "balance": Trait("Rarest class over commonest class", "Rarest class over commonest, median", np.median, ".2f"),
    "skew": Trait("Size of the target's skewness", "Size of the target's skewness, median", np.median, ".2f"),
    "forest": Trait("Gain of a random forest", "Gain of a random forest, median", np.median, ".2f"),
    "linear": Trait("Gain of a linear model", "Gain of a linear model, median", np.median, ".2f"),
}


def real_examples(datasets: Iterable[Dataset]) -> list[Dataset]:
    """The tables as numbers and categories, each with at most `MAX_COLUMNS` of its columns, chosen at random."""
    examples = []
    for data in map(as_categories, datasets):
        kept = np.sort(np.random.default_rng(0).permutation(data.X_context.shape[1])[:MAX_COLUMNS])
        examples.append(replace(data, X_context=data.X_context.iloc[:, kept], X_query=data.X_query.iloc[:, kept]))
    return examples


def prior_examples(recipe: Recipe, widths: Sequence[int], count: int) -> Iterator[Dataset]:
    """Tasks before any preparation, with each of `widths` in turn, since twins and gains depend on the width."""
    is_query = np.arange(2 * TRAIT_ROWS) >= TRAIT_ROWS
    for index in range(count):
        key, width = (recipe.seed, 0, index), widths[index % len(widths)]  # No training task is of stage 0.
        raw = generate_raw_task(recipe.prior, key, len(is_query), width, TRAIT_ROWS, recipe.task)
        X = pd.DataFrame(raw.X).astype(dict.fromkeys(np.flatnonzero(raw.categorical).tolist(), "category"))
        yield as_categories(make_dataset(f"task {index}", X, raw.y, ~is_query, is_query, task=recipe.task))


def measure_traits(examples: Iterable[Dataset], advance: Callable[[int], None] = lambda count: None) -> Traits:
    """Pool the traits of tables whose columns are floats or categories."""
    pooled: Traits = {name: [] for name in TRAITS}
    for data in examples:
        for name, values in (column_traits(data.X_context) | _target_traits(data)).items():
            pooled[name] += values
        advance(1)
    return pooled


def column_traits(X: pd.DataFrame) -> Traits:
    """Twins, correlation, tails, cardinality and gaps. Constant columns count only for the gaps."""
    gaps = float(X.isna().to_numpy().mean())
    X = X.loc[:, X.nunique() > 1]
    numbers, values = X.astype(float), X.nunique()
    strengths = numbers.corr("spearman", _LEAST_SHARED_ROWS).abs().where(~np.eye(X.shape[1], dtype=bool))
    is_number = X.dtypes != "category"
    amounts = numbers.loc[:, is_number & (values > 20)]
    spread = (amounts.quantile(0.9) - amounts.quantile(0.1)) / _GAUSSIAN_SPAN
    farthest = (amounts - amounts.median()).abs().max() / spread.where(spread > 0, amounts.std())
    return {
        "closest": strengths.max()[is_number & (values > _MANY_VALUES)].fillna(0).tolist(),
        "correlation": [strengths.mean().mean()] if strengths.notna().any(axis=None) else [],
        "tail": farthest.tolist(),
        "values": values.tolist(),
        "gaps": [gaps],
    }


def _target_traits(data: Dataset) -> Traits:
    forest = random_forest(data.task, n_estimators=FOREST_TREES, random_state=0)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ConvergenceWarning)  # A fit that is nearly there gains nearly as much.
        traits = {"forest": [_gain(forest, as_numbers(data))], "linear": [_gain(_linear_model(data.task), data)]}
    if data.task == "regression":
        return traits | {"skew": [abs(float(skew(data.y_context)))]}
    counts = np.unique(data.y_context, return_counts=True)[1]
    return traits | {"balance": [counts.min() / counts.max()]}


def _gain(estimator: Any, data: Dataset) -> float:
    """The share of the squared error of the context's mean, or of its class shares, that the estimator avoids."""
    context, truth = (np.eye(data.n_classes)[y] if data.n_classes else y for y in (data.y_context, data.y_query))
    return float(1 - np.sum((fit_and_predict(estimator, data) - truth) ** 2) / np.sum((context.mean(0) - truth) ** 2))


def _linear_model(task: TaskKind) -> Any:
    clip = FunctionTransformer(lambda X: X.clip(-5, 5))
    columns = make_column_transformer(
        (OneHotEncoder(handle_unknown="ignore", sparse_output=False), lambda X: (X.dtypes == "category").to_numpy()),
        remainder=make_pipeline(SimpleImputer(keep_empty_features=True), StandardScaler(), clip),
    )
    return make_pipeline(
        columns, RidgeCV(np.logspace(-1, 4, 11)) if task == "regression" else LogisticRegression(C=0.3)
    )


def trait_rows(prior: Traits, real: Traits) -> list[list[str]]:
    """Each trait's headline figure for the prior and for the real tables."""
    return [
        [
            trait.headline,
            *(
                format(trait.summarise(np.array(one[name])), trait.pattern) if one[name] else "none"
                for one in (prior, real)
            ),
        ]
        for name, trait in TRAITS.items()
        if prior[name] or real[name]
    ]
