"""The ensemble's plan: which features, scaling and class order each member takes."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy.special import ndtr

from somtab.inference.class_tree import Indices, grow_tree
from somtab.tables.relevance import relevance

MAX_FEATURES = 100
"""The widest table seen in pretraining. Of a wider one, each member takes at most this many features."""
FEWEST_FEATURES = 10
"""What a member takes of a wide table in which nothing stands out."""
FALSE_DISCOVERY_RATE = 0.2
SCALINGS = ("standard", "quantile", "standard", "power")


@dataclass(frozen=True)
class Member:
    """One view of the table."""

    features: Indices
    scaling: str
    questions: list[Indices]
    """One forward pass each: the answer that stands for each class. See `class_tree` for more than one."""


def plan_members(
    features: NDArray[np.float64],
    categorical: NDArray[np.bool_],
    labels: Indices,
    count: int,
    max_classes: int,
    rng: np.random.Generator,
) -> list[Member]:
    """Plan ``count`` members from the context."""
    classes, width = int(labels.max()) + 1, features.shape[1]
    scores = None
    if width > MAX_FEATURES:
        scores = np.array([relevance(features[:, j], labels, categorical[j]) for j in range(width)])
    members = []
    for number in range(count):
        chosen = np.arange(width) if scores is None else _choose_features(scores, number, rng)
        if classes <= max_classes:
            questions = [_class_order(classes, number)]
        else:
            questions = grow_tree(features[:, chosen], labels, max_classes, rng if number else None)
        order = rng.permutation(chosen) if number else chosen
        members.append(Member(order, SCALINGS[number % len(SCALINGS)], questions))
    return members


def _class_order(classes: int, number: int) -> Indices:
    """Rotations give every class every position in turn, which cancels a bias for a position."""
    return (np.arange(classes) + number) % classes


def _choose_features(scores: NDArray[np.float64], number: int, rng: np.random.Generator) -> Indices:
    """The first member takes the best features, and the others draw them with a weight of the score cubed.

    Among thousands of columns, most of the best hundred may go with the label by chance. So every
    other member takes only as many as stand out, and the rest take all that they can.
    """
    size = MAX_FEATURES
    if number % 2 == 0:
        # The floor falls gently, so that a table just over the limit loses few features.
        size = min(size, max(_discoveries(scores), FEWEST_FEATURES, 2 * MAX_FEATURES - len(scores)))
    keys = 3 * np.log(np.maximum(scores, 0.5)) + rng.gumbel(size=len(scores)) if number else scores
    return np.sort(np.argsort(-keys, kind="stable")[:size])


def _discoveries(scores: NDArray[np.float64]) -> int:
    """The Benjamini-Hochberg count. Each score is the better of two tests, hence the factor."""
    chances = np.sort(2 * ndtr(-scores))
    passed = np.flatnonzero(chances <= FALSE_DISCOVERY_RATE * np.arange(1, len(scores) + 1) / len(scores))
    return int(passed.max(initial=-1)) + 1
