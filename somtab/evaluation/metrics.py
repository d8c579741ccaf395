"""The scores of one method on one data set."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

from somtab.errors import SomtabError

# scikit-learn's floor for float64, used whatever the method's dtype so that methods compare.
PROBABILITY_FLOOR = float(np.finfo(np.float64).eps)
# Wide enough for a softmax taken in half precision.
_SUM_TOLERANCE = 0.02


class Scores(NamedTuple):
    """Accuracy, macro F1 and log-loss (in nats) on the query rows."""

    accuracy: float
    macro_f1: float
    log_loss: float


def score(labels: ArrayLike, probabilities: ArrayLike) -> Scores:
    """Score probabilities [queries, classes] against labels in 0..classes-1.

    The prediction is the most probable class, and the first of them in a tie.
    """
    truth = np.asarray(labels, dtype=np.int64)
    shares = _checked(np.asarray(probabilities, dtype=np.float64), len(truth))
    predicted = shares.argmax(axis=1)
    share_of_truth = shares[np.arange(len(truth)), truth]
    return Scores(
        accuracy=float(np.mean(predicted == truth)),
        macro_f1=_macro_f1(truth, predicted, shares.shape[1]),
        log_loss=abs(float(np.log(np.maximum(share_of_truth, PROBABILITY_FLOOR)).mean())),
    )


def roc_auc(labels: ArrayLike, probabilities: ArrayLike) -> float | None:
    """The chance that a row of class 1 outranks one of class 0, with a tie counted as a half.

    It is None unless there are two classes and the labels hold both.
    """
    truth, shares = np.asarray(labels), np.asarray(probabilities)
    if shares.shape[1] != 2 or len(np.unique(truth)) != 2:
        return None
    negatives, positives = np.sort(shares[truth == 0, 1]), shares[truth == 1, 1]
    below, up_to = np.searchsorted(negatives, positives, "left"), np.searchsorted(negatives, positives, "right")
    return float(np.mean(below + up_to) / (2 * len(negatives)))


def mean_scores(scores: Iterable[Scores]) -> Scores:
    """Average each score, with equal weights."""
    return Scores(*(float(np.mean(values)) for values in zip(*scores, strict=True)))


def _checked(shares: NDArray[np.float64], queries: int) -> NDArray[np.float64]:
    """Refuse what is not one distribution a query, and remove rounding from the sums."""
    if shares.ndim != 2 or len(shares) != queries or queries == 0:
        raise SomtabError(f"expected probabilities for {queries} rows, got shape {shares.shape}")
    if not np.isfinite(shares).all() or (shares < 0).any():
        raise SomtabError("the method gave probabilities that are negative, infinite or NaN")
    totals = shares.sum(axis=1, keepdims=True)
    if np.abs(totals - 1).max() > _SUM_TOLERANCE:
        raise SomtabError("the method gave probabilities that do not sum to 1")
    return shares / totals


def _macro_f1(truth: NDArray[np.int64], predicted: NDArray[np.intp], classes: int) -> float:
    """Average 2 TP / (2 TP + FP + FN) over the classes that occur or are predicted."""
    hits = np.bincount(truth[truth == predicted], minlength=classes)
    mentions = np.bincount(truth, minlength=classes) + np.bincount(predicted, minlength=classes)
    return float(np.mean(2 * hits[mentions > 0] / mentions[mentions > 0]))
