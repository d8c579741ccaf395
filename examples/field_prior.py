"""A prior for one field: process control, where a part is sound while each reading stays within its tolerance.

Train on it from this folder:

    somtab pretrain quick run.name=tolerances prior.custom.parts.function=field_prior:tolerances

Run this file with some models' folders to score them on fresh tasks of this kind:

    python field_prior.py runs/quick/model runs/tolerances/model
"""

import sys

import numpy as np


def tolerances(rng, rows, features, classes, width=0.8):
    """A few of the readings have a tolerance band. The target says how many of them are outside it."""
    X = rng.normal(size=(rows, features))
    watched = rng.permutation(features)[: rng.integers(1, 4)]
    centres = rng.normal(0, 0.4, len(watched))
    faults = (np.abs(X[:, watched] - centres) > width * rng.uniform(0.7, 1.5, len(watched))).sum(axis=1)
    # `classes` is 0 when the recipe's task is regression.
    return X, np.minimum(faults, classes - 1) if classes else faults + rng.normal(0, 0.1, rows)


def score(model, tasks=40):
    """The mean accuracy and log-loss with 150 context rows of 6 readings."""
    from sklearn.metrics import log_loss

    from somtab import SOMTabClassifier

    scores = []
    for seed in range(tasks):
        X, y = tolerances(np.random.default_rng(seed), 300, 6, 2)
        probabilities = SOMTabClassifier(model, n_estimators=1).fit(X[:150], y[:150]).predict_proba(X[150:])
        scores.append([np.mean(probabilities.argmax(axis=1) == y[150:]), log_loss(y[150:], probabilities)])
    return np.mean(scores, axis=0)


if __name__ == "__main__":
    for model in sys.argv[1:]:
        accuracy, loss = score(model)
        print(f"accuracy {accuracy:.3f}, log-loss {loss:.3f} with {model}")
