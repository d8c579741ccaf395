"""Trials with made-up scores."""

from somtab.evaluation.metrics import Scores
from somtab.experiments.results import Scoring, Trial


def scoring(step, accuracy, tables=("a", "b")):
    """Every table and synthetic task has this accuracy, and a log-loss of 1 minus it."""
    scores = dict.fromkeys(tables, Scores(accuracy, accuracy, 1 - accuracy))
    return Scoring(step=step, tables=scores, synthetic=scores)


def trial(name, accuracies, state="finished", values=None, **fields):
    scorings = [scoring(10 * number, accuracy) for number, accuracy in enumerate(accuracies, start=1)]
    return Trial(name=name, values=values or {}, state=state, scorings=scorings, **fields)
