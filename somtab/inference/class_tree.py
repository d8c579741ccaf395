"""More classes than the model's head has: a tree of groups, with one question at each node.

A question gives, for each class, the answer that stands for it, or -1 for a class outside the node.
A class's probability is the product of the answers on the way to it.
"""

from __future__ import annotations

import math

import numpy as np
import pandas as pd
from numpy.typing import NDArray

Indices = NDArray[np.int64]


def grow_tree(
    features: NDArray[np.float64], labels: Indices, max_classes: int, rng: np.random.Generator | None
) -> list[Indices]:
    """The questions, the root first. Like classes share a group, so that the hard choices come last.

    With `rng` the cuts vary, so that no two members part the same pair of neighbours.
    """
    centres = pd.DataFrame(features).rank(pct=True).fillna(0.5).groupby(labels).mean().to_numpy()
    questions, pending = [], [np.arange(len(centres))]
    for group in pending:
        parts = _cut(group, _branches(len(group), max_classes), centres, rng)
        answers = np.full(len(centres), -1, dtype=np.int64)
        for answer, part in enumerate(parts):
            answers[part] = answer
        questions.append(answers)
        pending.extend(part for part in parts if len(part) > 1)
    return questions


def tree_size(classes: int, max_classes: int) -> tuple[int, int]:
    """The number of questions and the depth of the tree, known before it is grown."""
    if classes <= max_classes:
        return 1, 1
    branches = _branches(classes, max_classes)
    sizes = [len(part) for part in np.array_split(np.arange(classes), branches)]
    below = [tree_size(size, max_classes) for size in sizes if size > 1]
    return 1 + sum(questions for questions, _ in below), 1 + max(depth for _, depth in below)


def _branches(classes: int, max_classes: int) -> int:
    return classes if classes <= max_classes else min(max_classes, math.ceil(classes / max_classes))


def _cut(group: Indices, parts: int, centres: NDArray[np.float64], rng: np.random.Generator | None) -> list[Indices]:
    """Halve along the direction in which the classes' centres differ most, until there are enough parts."""
    if parts in (1, len(group)) or not centres.shape[1]:
        return np.array_split(group if rng is None else rng.permutation(group), parts)
    axes, spreads, _ = np.linalg.svd(centres[group] - centres[group].mean(axis=0), full_matrices=False)
    position = axes[:, 0] if rng is None else axes @ (spreads**2 * rng.normal(size=len(spreads)))
    ordered = group[np.argsort(position, kind="stable")]
    middle = len(group) * (parts // 2) // parts
    return _cut(ordered[:middle], parts // 2, centres, rng) + _cut(ordered[middle:], parts - parts // 2, centres, rng)
