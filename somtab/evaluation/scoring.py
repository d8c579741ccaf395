"""Score a classifier on data sets in this process, with nothing stored."""

from collections import defaultdict
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from somtab.evaluation.data.datasets import Dataset
from somtab.evaluation.encoding import as_numbers
from somtab.evaluation.metrics import Scores, mean_scores, score


def fit_and_predict(estimator: Any, dataset: Dataset) -> NDArray[np.float64]:
    """Return probabilities [queries, classes]. A class that the context lacks gets none."""
    # Some estimators insist on labels without gaps.
    seen, labels = np.unique(dataset.y_context, return_inverse=True)
    estimator.fit(dataset.X_context, labels)
    probabilities = np.zeros((len(dataset.y_query), dataset.n_classes))
    probabilities[:, seen] = estimator.predict_proba(dataset.X_query)
    return probabilities


def score_estimator(build: Callable[[], Any], datasets: Iterable[Dataset]) -> dict[str, Scores]:
    """Fit a fresh estimator to each data set. The splits of one data set are averaged."""
    by_name = defaultdict(list)
    for dataset in datasets:
        by_name[dataset.name].append(score(dataset.y_query, fit_and_predict(build(), dataset)))
    return {name: mean_scores(splits) for name, splits in by_name.items()}


def score_model_on(model: str | Path, datasets: Iterable[Dataset], **settings: Any) -> dict[str, Scores]:
    """Score one of our models. `settings` are further arguments of `SOMTabClassifier`."""
    from somtab.inference.classifier import SOMTabClassifier

    return score_estimator(lambda: SOMTabClassifier(model=str(model), **settings), datasets)


def score_forest_on(datasets: Iterable[Dataset], seed: int = 0) -> dict[str, Scores]:
    """Score a random forest at scikit-learn's defaults."""
    from sklearn.ensemble import RandomForestClassifier

    return score_estimator(lambda: RandomForestClassifier(random_state=seed), map(as_numbers, datasets))
