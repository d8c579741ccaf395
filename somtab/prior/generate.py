"""The generation procedure (Appendix B.1): draft a task, and draft again until one is valid."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from somtab.config.base import TaskKind
from somtab.config.prior import PriorConfig
from somtab.errors import InputError, SomtabError
from somtab.prior import validity
from somtab.prior.arrays import standardise
from somtab.prior.draws import Draws, random_stream
from somtab.prior.graph_prior import graph_draft
from somtab.prior.graphs import cauchy_graph, dch_graph
from somtab.prior.numerics import fixed_numerics
from somtab.prior.observation import shuffle_varying
from somtab.prior.own.custom import custom_draft
from somtab.prior.preparation import prepare
from somtab.prior.realism.gaps import add_gaps
from somtab.prior.realism.records import records_draft
from somtab.prior.realism.skill import skill
from somtab.prior.realism.twins import separate_twins
from somtab.prior.scm import scm_draft
from somtab.prior.targets import class_count, discretise, numeric_target
from somtab.prior.task import Draft, RawTask, Task

# Context and queries each need room for two classes.
MIN_PART = 2


class Components(NamedTuple):
    """The mixture components of a task. Every attempt keeps them, so rejection cannot shift their shares."""

    prior: str
    graph_family: str | None
    tail_regime: str | None
    scm_kind: str | None
    thresholds: str
    mechanism: str | None = None
    needs_skill: bool = False

    def info(self) -> dict[str, Any]:
        """What `Task.info` says of them."""
        return {name: getattr(self, name) for name in self._fields[:5]}


def generate_task(
    config: PriorConfig, key: Sequence[int], rows: int, features: int, n_context: int, task: TaskKind = "classification"
) -> Task:
    """The task of `key`: a pure function of the arguments."""
    raw = generate_raw_task(config, key, rows, features, n_context, task)
    with fixed_numerics():
        return Task(prepare(config, key, raw, n_context), raw.y, n_context, raw.info)


def generate_raw_task(
    config: PriorConfig, key: Sequence[int], rows: int, features: int, n_context: int, task: TaskKind = "classification"
) -> RawTask:
    """The task of `key`, with its gaps, outliers and category codes still in it."""
    _check_shape(rows, features, n_context)
    rng = random_stream(key)
    draws = Draws(config, rng)
    components = draw_components(draws)
    sampled_classes = classes = class_count(draws) if task == "classification" else 0
    rejections: Counter[str] = Counter()
    with fixed_numerics():
        for attempt in range(1, config.validity.max_attempts + 1):
            try:
                raw = _attempt(Draws(config, rng), components, classes, rows, features, n_context)
            except validity.Rejected as rejection:
                rejections[rejection.reason] += 1
                # A short context may have no room for this many classes, however often the task is drawn.
                if (
                    rejection.reason == validity.SPLIT
                    and not rejections[validity.SPLIT] % config.validity.class_count_tries
                ):
                    classes = class_count(draws)
            else:
                counts = {"sampled_classes": sampled_classes, "classes": int(raw.y.max()) + 1 if classes else 0}
                history = {"attempts": attempt, "rejections": dict(rejections)}
                return replace(raw, info={**components.info(), **counts, **history, **raw.info})
    reasons = ", ".join(f"{reason} {count}" for reason, count in rejections.most_common())
    raise SomtabError(
        f"no valid task for key {tuple(map(int, key))} ({rows} rows, {features} features, {n_context} context rows) "
        f"from {components.prior} in {config.validity.max_attempts} attempts. Rejections: {reasons}. "
        "Use more rows, loosen prior.validity, or raise prior.validity.max_attempts."
    )


def draw_components(draws: Draws) -> Components:
    """Draw every component, used or not, so that changing one mixture leaves the other draws as they were."""
    config = draws.config
    mixtures = config.mix, config.graph_families, config.tail_regimes, config.scm.kinds, config.target.thresholds
    prior, family, regime, kind, thresholds = (draws.choice(mixture) for mixture in mixtures)
    if own := config.own_shares():
        source = draws.choice(own | {"": max(1 - sum(own.values()), 0)})
        if source:
            return Components(source, None, None, None, thresholds)
    needs_skill = config.validity.min_skill > 0 and not draws.chance(config.validity.unskilled_rate)
    if draws.sometimes(config.records.share):
        return Components("records", None, None, None, thresholds, draws.choice(config.records.mechanisms), needs_skill)
    if prior == "dch_tailmix":
        return Components(prior, family, regime, None, thresholds, None, needs_skill)
    return Components(prior, None, None, kind if prior == "scm_tree" else None, thresholds, None, needs_skill)


def _draft(draws: Draws, components: Components, classes: int, rows: int, features: int) -> Draft:
    if components.prior == "tables":
        from somtab.prior.own.real_tables import table_draft  # pandas is slow to import

        return table_draft(draws, classes, rows, features)
    if components.prior.startswith("custom."):
        return custom_draft(draws, components.prior.removeprefix("custom."), classes, rows, features)
    if components.mechanism:
        return records_draft(draws, components.mechanism, classes, rows, features)
    if components.scm_kind:
        return scm_draft(draws, components.scm_kind, rows, features)
    if components.graph_family and components.tail_regime:
        return graph_draft(draws, dch_graph(draws, components.graph_family, components.tail_regime), rows, features)
    return graph_draft(draws, cauchy_graph(draws), rows, features)


def _attempt(draws: Draws, components: Components, classes: int, rows: int, features: int, n_context: int) -> RawTask:
    """One try at a task, whose target is numeric if `classes` is 0. Labels are checked before any feature is made."""
    draft = _draft(draws, components, classes, rows, features)
    signal = standardise(draft.signal)
    validity.require_finite(signal)
    y, order = draft.labels, None
    if classes:
        y = discretise(draws, signal, classes, components.thresholds) if y is None else y
        order = validity.find_row_order(draws, y, n_context)

    columns = draft.columns()
    offered = len(columns)
    if draft.missing is None:
        separate_twins(draws, columns)
    columns = standardise(columns)
    kept = shuffle_varying(draws, columns)
    columns = columns.take(kept, axis=0)
    validity.require_finite(columns)
    validity.require_informative(draws, columns, signal, offered)

    y = numeric_target(draws, signal, columns) if y is None else y
    if not classes:
        validity.require_varying(y, n_context)
    if draft.missing is None:
        add_gaps(draws, columns, signal)
    else:
        columns[draft.missing[kept]] = np.nan
    if components.needs_skill and skill(columns, y) < draws.config.validity.min_skill:
        raise validity.Rejected(validity.UNSKILLED)
    X = np.ascontiguousarray(columns.T)
    X, y = (X, y) if order is None else (X.take(order, axis=0), y.take(order))
    return RawTask(X, np.array([j in draft.categorical for j in kept.tolist()]), y, draft.info)


def _check_shape(rows: int, features: int, n_context: int) -> None:
    if features < 1:
        raise InputError(f"a task needs at least 1 feature, not {features}")
    if min(n_context, rows - n_context) < MIN_PART:
        raise InputError(
            f"a task needs at least {MIN_PART} context rows and {MIN_PART} query rows, for two classes on each side: "
            f"{rows} rows with a context of {n_context} leave too few"
        )
