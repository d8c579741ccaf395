"""The ensemble's plan: which rows, features, scaling and class order each member takes."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.special import ndtr

from somtab.config.model import ModelConfig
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
    """One view of the table. It is stored in pickles, so each default is what the first release did."""

    features: Indices
    scaling: str
    questions: list[Indices]
    """In classification, one forward pass each: the answer that stands for each class. See `class_tree`."""
    rows: Indices | None = None
    """The context rows that it takes, if not all."""
    statistics: int | None = None
    """The seed of the target statistics that it feeds for categories, if any."""


def plan_members(
    features: NDArray[np.float64],
    categorical: NDArray[np.bool_],
    targets: NDArray[Any],
    count: int,
    config: ModelConfig,
    rng: np.random.Generator,
    chances: NDArray[np.float64] | None = None,
) -> list[Member]:
    """Plan up to `count` members from the context. `chances` gives each row's chance of being in a member."""
    regression, width = targets.dtype.kind == "f", features.shape[1]
    classes = 0 if regression else int(targets.max()) + 1
    scores = None
    if width > MAX_FEATURES:
        scores = np.array([relevance(features[:, j], targets, categorical[j]) for j in range(width)])
    turns = _take_turns(chances, count, rng) if chances is not None and chances.min() < 1 else None
    if scores is None and turns is None and classes <= config.max_classes:
        count = members_needed(config, count)
    members = []
    for number in range(count):
        chosen = np.arange(width) if scores is None else _choose_features(scores, number, rng)
        if classes > config.max_classes:
            questions = grow_tree(features[:, chosen], targets, config.max_classes, rng if number else None)
        else:
            questions = [] if regression else [_class_order(classes, number)]
        member = Member(
            rng.permutation(chosen) if number else chosen,
            SCALINGS[number % len(SCALINGS)],
            questions,
            rows=None if turns is None else turns[number],
            statistics=None if is_self_reliant(config) else int(rng.integers(2**31)),
        )
        members.append(member)
    return members


def is_self_reliant(config: ModelConfig) -> bool:
    """Whether the model reads categories itself, ignores the order of columns, and takes time linear in the rows."""
    return config.kernel.enabled and config.kernel.form == 2


def members_needed(config: ModelConfig, n_estimators: int) -> int:
    """Members that see the same rows and columns differ little to a self-reliant model, so it runs fewer."""
    return math.ceil(n_estimators * config.members / len(SCALINGS))


def _take_turns(chances: NDArray[np.float64], count: int, rng: np.random.Generator) -> list[Indices]:
    """Each member's rows. They take turns at a light row, so that between them they see as many rows as they can."""
    draws = rng.random(len(chances))
    return [np.flatnonzero((draws + number / count) % 1 < chances) for number in range(count)]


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
