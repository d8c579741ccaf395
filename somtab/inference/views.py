"""What one member feeds the network, and how the network's outputs become that member's answer."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.special import log_softmax, softmax

from somtab.inference.members import Member
from somtab.tables.preparation import Prepared, fit_preparation
from somtab.tables.scaling import Values


@dataclass(frozen=True)
class PassContext:
    """The context of one forward pass, and the function that prepares its queries."""

    X: Prepared
    y: NDArray[Any]
    prepare: Callable[[Values], Prepared]


class View:
    """A member's context. `targets` holds class indices or floats."""

    def __init__(self, member: Member, features: Values, categorical: NDArray[np.bool_], targets: NDArray[Any]) -> None:
        self._member, self._categorical = member, categorical[member.features]
        rows = slice(None) if member.rows is None else member.rows
        self._features, self.targets = features[rows], targets[rows]

    def __len__(self) -> int:
        return max(1, len(self._member.questions))

    def context(self, number: int) -> PassContext:
        """The context of the pass with this number. A pass leaves out the classes that it does not ask about."""
        member, y = self._member, self.as_fed(number, self.targets)
        asked = y >= 0 if member.questions else np.ones(len(y), dtype=bool)
        rng, statistics = np.random.default_rng(member.statistics or 0), member.statistics is not None
        learnt_from = asked if statistics else slice(None)  # statistics need each row's answer, and scalings do not
        features = self._features[learnt_from][:, member.features]
        X, prepare = fit_preparation(features, self._categorical, y[learnt_from], member.scaling, rng, statistics)
        return PassContext(X[asked[learnt_from]], y[asked], lambda queries: prepare(queries[:, member.features]))

    def as_fed(self, number: int, targets: NDArray[Any]) -> NDArray[Any]:
        """Targets as the network sees them in a pass."""
        if self._member.questions:
            return np.asarray(self._member.questions[number][targets])
        return targets.astype(np.float32)

    def answer(self, outputs: Sequence[NDArray[np.float32]], shares: Values | None) -> Values:
        """Probabilities or quantiles from each pass's outputs. `shares` is what the classes should weigh in all."""
        questions = self._member.questions
        if not questions:
            return outputs[0].astype(np.float64)
        total = np.zeros((len(outputs[0]), len(questions[0])))
        for answers, logits in zip(questions, outputs, strict=True):
            asked = answers >= 0
            total[:, asked] += log_softmax(logits[:, : answers.max() + 1].astype(np.float64), axis=1)[:, answers[asked]]
        if shares is not None:
            # Bayes' rule: the network's odds include the classes' shares of the context that it was given.
            total += np.log(shares / np.bincount(self.targets))
        return np.asarray(softmax(total, axis=1))
