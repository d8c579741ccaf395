"""The ensemble's plan: which features, scaling and class order each member takes."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from somtab.tables.relevance import relevance

MAX_FEATURES = 100
"""The widest table seen in pretraining. Of a wider one, each member takes this many features."""
SCALINGS = ("standard", "quantile", "standard", "power")

Indices = NDArray[np.int64]


@dataclass(frozen=True)
class Member:
    """One view of the table."""

    features: Indices
    scaling: str
    questions: list[Indices]
    """One forward pass each: the answer that stands for each class, or -1 to leave it out.

    A table whose classes fit the model's head has one question. More classes form a tree, and
    a class's probability is the product of the answers on the way to it.
    """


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
            questions = _class_tree(rng.permutation(classes), classes, max_classes)
        order = rng.permutation(chosen) if number else chosen
        members.append(Member(order, SCALINGS[number % len(SCALINGS)], questions))
    return members


def count_questions(classes: int, max_classes: int) -> tuple[int, int]:
    """A member's questions, and how many of them one row can be in the context of."""
    if classes <= max_classes:
        return 1, 1
    questions = np.array(_class_tree(np.arange(classes), classes, max_classes))
    return len(questions), int((questions >= 0).sum(axis=0).max())


def _class_order(classes: int, number: int) -> Indices:
    """Rotations give every class every position in turn, which cancels a bias for a position."""
    return (np.arange(classes) + number) % classes


def _choose_features(scores: NDArray[np.float64], number: int, rng: np.random.Generator) -> Indices:
    """The first member takes the best features. The others draw them, favouring the best."""
    keys = np.log(np.maximum(scores, 0.5)) * 3
    keys = keys + rng.gumbel(size=len(scores)) if number else scores
    return np.sort(np.argsort(-keys, kind="stable")[:MAX_FEATURES])


def _class_tree(group: Indices, classes: int, max_classes: int) -> list[Indices]:
    """Questions that tell the classes of ``group`` apart, parents before their children."""
    if len(group) == 1:
        return []
    if len(group) <= max_classes:
        parts = np.array_split(group, len(group))
    else:
        parts = np.array_split(group, min(max_classes, math.ceil(len(group) / max_classes)))
    answers = np.full(classes, -1, dtype=np.int64)
    for answer, part in enumerate(parts):
        answers[part] = answer
    return [answers, *(q for part in parts for q in _class_tree(part, classes, max_classes))]
