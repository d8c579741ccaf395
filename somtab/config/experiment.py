"""What an ablation and a sweep share: each is a recipe with a few more keys."""

from collections.abc import Mapping
from typing import Annotated, Any, ClassVar, Self

from pydantic import BeforeValidator, Field, PositiveInt, model_validator

from somtab.config.base import Section
from somtab.config.load import with_values
from somtab.config.recipe import Recipe
from somtab.errors import InputError


def _listed(value: Any) -> Any:
    return [name.strip() for name in value.split(",") if name.strip()] if isinstance(value, str) else value


Names = Annotated[tuple[str, ...], BeforeValidator(_listed), Field(min_length=1)]


class TablesConfig(Section):
    """The real tables on which models are scored."""

    data: str = "bundled"
    """What `somtab evaluate` takes: a folder of tables or TALENT data sets, `openml:SUITE`, or `bundled`."""
    max_context: Annotated[int, Field(ge=2)] | None = None
    """Subsample each context to this many rows, by class."""
    max_queries: PositiveInt | None = None
    """Subsample each table's test rows to this many, by class."""
    max_splits: PositiveInt | None = None
    """Use only the first splits of a table that has several."""
    n_estimators: PositiveInt = 4
    """Ensemble members of each model."""


class Experiment(Recipe):
    """Many runs of one recipe, each with a few keys changed."""

    kind: ClassVar[str]

    parallel: PositiveInt | None = None
    """The most runs at once. Default: as many as the cluster has room for."""
    tables: TablesConfig = TablesConfig()

    @property
    def run_name(self) -> str:
        """The name of the experiment's folder."""
        return self.run.name or f"{self.name}-{self.kind}"

    @property
    def recipe(self) -> Recipe:
        """The recipe alone."""
        return Recipe(**{key: getattr(self, key) for key in Recipe.model_fields})

    @property
    def scorings(self) -> int:
        """How often a run is scored."""
        raise NotImplementedError

    def varied(self, values: Mapping[str, Any]) -> Recipe:
        """The recipe of one run."""
        recipe = with_values(self.recipe, values)
        scoring_steps(recipe, self.scorings)
        return recipe

    @model_validator(mode="after")
    def _runs_are_comparable(self) -> Self:
        if self.run.stop_after is not None:
            raise ValueError("run.stop_after would end runs before their last score. Use run.steps or run.time_limit")
        if self.run.corpus is not None:
            raise ValueError("run.corpus would give every run the same tasks, whatever its prior. Leave it out")
        return self


def scoring_steps(recipe: Recipe, count: int) -> list[int]:
    """`count` steps at equal distances, the last of them moved to the end of the run."""
    total = sum(recipe.stage_steps)
    if total < count:
        raise InputError(f"a run of {total} steps cannot be scored {count} times. Raise run.steps.")
    return [*(total // count * index for index in range(1, count)), total]
