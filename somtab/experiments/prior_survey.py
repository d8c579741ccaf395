"""Measurements on a sample of the very tasks that a recipe trains on."""

import math
import time
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
from sklearn.dummy import DummyClassifier, DummyRegressor

from somtab.config.base import Mixture, TaskKind
from somtab.config.prior import PriorConfig
from somtab.config.prior.values import RelativeWeights
from somtab.config.recipe import Recipe
from somtab.evaluation.scoring import random_forest
from somtab.prior.task import Task
from somtab.training.batches import make_task
from somtab.training.schedule import Address, Schedule

FOREST_TREES = 30
FOREST_ROWS = 1000
_PLOTTED_ROWS = 500


class ForestResult(NamedTuple):
    """A random forest's result on one task."""

    address: Address
    shape: tuple[int, ...]
    quality: float
    """Accuracy, or R² for a regression."""
    constant_quality: float
    """That of always answering with the context's commonest class, or its mean."""
    points: np.ndarray
    """[rows, 2]: some rows of the two features that the forest used most."""
    labels: np.ndarray

    @property
    def gain(self) -> float:
        """The share of the constant answer's errors that the forest avoids."""
        errors = 1 - self.constant_quality
        return (self.quality - self.constant_quality) / errors if errors else 0.0


class Share(NamedTuple):
    """One component of a mixture, as configured and as realised."""

    key: str
    component: str
    configured: float
    tasks: int
    total: int


@dataclass
class Survey:
    """What a sample of tasks was like."""

    infos: list[dict[str, Any]] = field(default_factory=list)
    trials: list[ForestResult] = field(default_factory=list)
    cpu_seconds: float = 0.0
    """Spent on generation alone."""

    def counts(self, fact: str) -> Counter[Any]:
        """How often each value of an `info` entry occurred, among the tasks to which it applies."""
        return Counter(info[fact] for info in self.infos if info.get(fact) is not None)

    def rejections(self) -> Counter[str]:
        """Rejected attempts by reason."""
        return sum((Counter(info["rejections"]) for info in self.infos), Counter())


def spread_addresses(recipe: Recipe, count: int) -> list[Address]:
    """`count` addresses spread evenly over both stages of the run, or all of them in a shorter run."""
    schedule, size = Schedule(recipe), recipe.training.batch_size
    total = schedule.total_steps * size
    count = min(count, total)
    places = (divmod(index * total // count, size) for index in range(count))
    return [Address(recipe.seed, schedule.stage(step + 1), step + 1, slot) for step, slot in places]


def take_survey(recipe: Recipe, addresses: list[Address], forests: int, advance: Callable[[int], None]) -> Survey:
    """Generate the tasks at `addresses`, and fit a forest on `forests` of them, evenly spaced."""
    survey = Survey()
    tried = {index * len(addresses) // forests for index in range(forests)}
    for index, address in enumerate(addresses):
        started = time.thread_time()
        task = make_task(recipe, address)
        survey.cpu_seconds += time.thread_time() - started
        survey.infos.append(task.info)
        if index in tried:
            survey.trials.append(try_forest(address, task))
        advance(1)
    return survey


def try_forest(address: Address, task: Task) -> ForestResult:
    """Fit on the context and score on the queries, with both capped at `FOREST_ROWS` rows."""
    context = slice(min(task.n_context, FOREST_ROWS))
    queries = slice(task.n_context, task.n_context + FOREST_ROWS)
    kind: TaskKind = "regression" if task.y.dtype.kind == "f" else "classification"
    forest = random_forest(kind, n_estimators=FOREST_TREES, random_state=0).fit(task.X[context], task.y[context])
    constant = (DummyRegressor if kind == "regression" else DummyClassifier)().fit(task.X[context], task.y[context])
    best = np.resize(np.argsort(-forest.feature_importances_), 2)  # A lone feature is drawn against itself.
    return ForestResult(
        address,
        task.X.shape,
        quality=float(forest.score(task.X[queries], task.y[queries])),
        constant_quality=float(constant.score(task.X[queries], task.y[queries])),
        points=task.X[:_PLOTTED_ROWS, best],
        labels=task.y[:_PLOTTED_ROWS],
    )


def mixture_shares(config: PriorConfig, survey: Survey) -> list[Share]:
    """Every component of every mixture from which some surveyed task drew."""
    mixtures: dict[str, tuple[str, Mixture | RelativeWeights]] = {
        "prior": ("prior.mix", config.mix),
        "graph_family": ("prior.graph_families", config.graph_families),
        "tail_regime": ("prior.tail_regimes", config.tail_regimes),
        "scm_kind": ("prior.scm.kinds", config.scm.kinds),
        "thresholds": ("prior.target.thresholds", config.target.thresholds),
        "mechanism": ("prior.records.mechanisms", config.records.mechanisms),
    }
    sources = survey.counts("prior")
    shares = [
        Share(f"prior.{name}", "share", p, sources[name], sources.total()) for name, p in config.own_shares().items()
    ]
    if config.records.share:
        synthetic = sum(sources[name] for name in ("records", *config.mix.weights()))
        shares.append(Share("prior.records", "share", config.records.share, sources["records"], synthetic))
    for fact, (key, mixture) in mixtures.items():
        counts, weights = survey.counts(fact), mixture.weights()
        total, whole = sum(counts[name] for name in weights), sum(weights.values())
        shares += [Share(key, name, weight / whole, counts[name], total) for name, weight in weights.items()]
    return [share for share in shares if share.total]


def sampling_error(share: float, total: int) -> float:
    """Half the width of the range in which 95% of samples of `total` tasks put a true `share`."""
    return 1.96 * math.sqrt(share * (1 - share) / total)
