"""One task on request, for notebooks and experiments."""

from collections.abc import Sequence
from functools import cache
from numbers import Integral
from typing import get_args

from somtab.config.base import TaskKind
from somtab.config.prior import ObservationConfig, PriorConfig, PriorMix
from somtab.config.training import StageConfig
from somtab.errors import InputError
from somtab.prior.draws import random_stream
from somtab.prior.generate import MIN_PART, generate_task
from somtab.prior.sizes import Shape, shape_at
from somtab.prior.task import Task

_STAGE_1 = StageConfig()
_TWIN_NOISE = (0.2, 1.0)


def sample_task(
    seed: int = 0,
    rows: int | None = None,
    features: int | None = None,
    prior: str | PriorConfig = "dch-tailmix",
    *,
    n_context: int | None = None,
    task: TaskKind = "classification",
) -> Task:
    """Draw one synthetic task, with classes or, for `task="regression"`, float targets.

    The same arguments always give the same task.
    `prior` is "dch-tailmix", "cauchy" or "scm-tree", or the `prior` section of a recipe. Sizes that are left out are
    drawn as in the paper's first stage: 400 to 8,192 rows, 2 to 100 features, and 10% to 90% of the rows as context.
    """
    _require_integer("seed", seed, 0)
    for name, size, least in (
        ("rows", rows, 2 * MIN_PART),
        ("features", features, 1),
        ("n_context", n_context, MIN_PART),
    ):
        if size is not None:
            _require_integer(name, size, least)
    if task not in get_args(TaskKind):
        raise InputError(f"task must be 'classification' or 'regression', not {task!r}")
    config = prior if isinstance(prior, PriorConfig) else named_prior(str(prior))
    return generate_task(config, (seed,), *draw_shape((seed, 0), _STAGE_1, rows, features, n_context), task)


def draw_shape(
    key: Sequence[int],
    stage: StageConfig,
    rows: int | None = None,
    features: int | None = None,
    n_context: int | None = None,
) -> Shape:
    """Rows, features and context rows. Those that are not given are drawn from the stage's ranges."""
    return shape_at(stage, random_stream(key).random(3).tolist(), MIN_PART, rows, features, n_context)


@cache
def named_prior(name: str) -> PriorConfig:
    """The settings of the recipe `paper`, with all the weight on one prior."""
    weights = {key: float(key == name.replace("-", "_")) for key in PriorMix.model_fields}
    if not any(weights.values()):
        names = ", ".join(repr(key.replace("_", "-")) for key in weights)
        raise InputError(f"unknown prior {name!r}. Choose one of {names}, or pass a recipe's `prior` section")
    return PriorConfig(mix=PriorMix(**weights), observation=ObservationConfig(twin_noise=_TWIN_NOISE))


def _require_integer(name: str, value: object, least: int) -> None:
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least:
        raise InputError(f"{name} must be a whole number of at least {least}, not {value!r}")
