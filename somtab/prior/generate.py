"""The generation procedure (Appendix B.1): draft a task, and draft again until one is valid."""

from collections import Counter
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from somtab.config.prior import PriorConfig
from somtab.errors import InputError, SomtabError
from somtab.prior import validity
from somtab.prior.arrays import Floats, standardise
from somtab.prior.draws import Draws, random_stream
from somtab.prior.graph_prior import graph_draft
from somtab.prior.graphs import cauchy_graph, dch_graph
from somtab.prior.numerics import fixed_numerics
from somtab.prior.observation import finish_columns
from somtab.prior.scm import scm_draft
from somtab.prior.targets import class_count, discretise
from somtab.prior.task import Draft, Task

# Context and queries each need room for two classes.
MIN_PART = 2


class Plan(NamedTuple):
    """The mixture components of a task. Every attempt keeps them, so rejection cannot shift their shares."""

    prior: str
    graph_family: str | None
    tail_regime: str | None
    scm_kind: str | None
    thresholds: str


def generate_task(config: PriorConfig, key: Sequence[int], rows: int, features: int, n_context: int) -> Task:
    """The task of `key`: a pure function of the arguments."""
    _check_shape(rows, features, n_context)
    rng = random_stream(key)
    draws = Draws(config, rng)
    plan = draw_plan(draws)
    sampled_classes = classes = class_count(draws)
    rejections: Counter[str] = Counter()
    with fixed_numerics():
        for attempt in range(1, config.validity.max_attempts + 1):
            try:
                X, y, facts = _attempt(Draws(config, rng), plan, classes, rows, features, n_context)
            except validity.Rejected as rejection:
                rejections[rejection.reason] += 1
                # A short context may have no room for this many classes, however often the task is drawn.
                if (
                    rejection.reason == validity.SPLIT
                    and not rejections[validity.SPLIT] % config.validity.class_count_tries
                ):
                    classes = class_count(draws)
            else:
                counts = {"sampled_classes": sampled_classes, "classes": int(y.max()) + 1, "attempts": attempt}
                return Task(X, y, n_context, {**plan._asdict(), **counts, "rejections": dict(rejections), **facts})
    reasons = ", ".join(f"{reason} {count}" for reason, count in rejections.most_common())
    raise SomtabError(
        f"no valid task for key {tuple(map(int, key))} ({rows} rows, {features} features, {n_context} context rows) "
        f"in {config.validity.max_attempts} attempts. Rejections: {reasons}. "
        "Use more rows, loosen prior.validity, or raise prior.validity.max_attempts."
    )


def draw_plan(draws: Draws) -> Plan:
    """Draw every component, used or not, so that changing one mixture leaves the other draws as they were."""
    config = draws.config
    mixtures = config.mix, config.graph_families, config.tail_regimes, config.scm.kinds, config.target.thresholds
    prior, family, regime, kind, thresholds = (draws.choice(mixture) for mixture in mixtures)
    if prior == "dch_tailmix":
        return Plan(prior, family, regime, None, thresholds)
    return Plan(prior, None, None, kind if prior == "scm_tree" else None, thresholds)


def _draft(draws: Draws, plan: Plan, rows: int, features: int) -> Draft:
    if plan.scm_kind:
        return scm_draft(draws, plan.scm_kind, rows, features)
    if plan.graph_family and plan.tail_regime:
        return graph_draft(draws, dch_graph(draws, plan.graph_family, plan.tail_regime), rows, features)
    return graph_draft(draws, cauchy_graph(draws), rows, features)


def _attempt(
    draws: Draws, plan: Plan, classes: int, rows: int, features: int, n_context: int
) -> tuple[Floats, NDArray[np.int64], dict[str, Any]]:
    """One try at features, labels and facts. The labels are checked before any feature is computed."""
    draft = _draft(draws, plan, rows, features)
    signal = standardise(draft.signal)
    validity.require_finite(signal)
    y = discretise(draws, signal, classes, plan.thresholds)
    order = validity.find_row_order(draws, y, n_context)
    columns = finish_columns(draws, draft.columns())
    validity.require_finite(columns)
    validity.require_informative(draws, columns, signal, features)
    X = np.ascontiguousarray(columns.T)
    return (X, y, draft.info) if order is None else (X.take(order, axis=0), y.take(order), draft.info)


def _check_shape(rows: int, features: int, n_context: int) -> None:
    if features < 1:
        raise InputError(f"a task needs at least 1 feature, not {features}")
    if min(n_context, rows - n_context) < MIN_PART:
        raise InputError(
            f"a task needs at least {MIN_PART} context rows and {MIN_PART} query rows, for two classes on each side: "
            f"{rows} rows with a context of {n_context} leave too few"
        )
