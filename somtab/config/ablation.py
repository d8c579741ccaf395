"""The keys of `somtab ablate`, and the paper's protocol (Appendix D.3)."""

from collections.abc import Sequence
from pathlib import Path
from typing import Annotated, Any, ClassVar, Self

from pydantic import Field, field_validator, model_validator

from somtab.config.experiment import Experiment, Names, TablesConfig
from somtab.config.keys import merge, validate
from somtab.config.load import load_recipe, parse_overrides
from somtab.config.prior import PriorMix
from somtab.config.recipe import Recipe

PAPER_STEPS = 20_000
_SCORINGS = 4
_MAX_SEEDS = 100


class AblationTables(TablesConfig):
    """The tables of an ablation."""

    names: Names | None = None
    """Only these tables. Default: all, or under `paper` its 15 TALENT data sets."""


class Ablation(Experiment):
    """A recipe to train in four variants."""

    kind: ClassVar[str] = "ablation"

    seeds: Annotated[int, Field(ge=1, le=_MAX_SEEDS)] = 1
    """How many seeds each variant is trained with, counting up from `seed`. Raising it later adds runs."""
    tables: AblationTables = AblationTables()

    @property
    def scorings(self) -> int:
        """Four, as in the paper."""
        return _SCORINGS

    @field_validator("seeds", mode="before")
    @classmethod
    def _is_a_count(cls, seeds: Any) -> Any:
        if isinstance(seeds, list) or "," in str(seeds):
            raise ValueError("this is a number of seeds, counting up from 'seed', as in seed=7 seeds=3")
        return seeds

    @model_validator(mode="after")
    def _starts_from_the_papers_model(self) -> Self:
        if self.prior.mix != PriorMix() or self.model.reader != "attention":
            raise ValueError("the variants set prior.mix and model.reader themselves. Leave both at their defaults")
        if self.run.init_from is not None:
            raise ValueError("the variants start from random weights. Leave run.init_from out")
        if (steps := sum(self.stage_steps)) % _SCORINGS:
            rounded = steps + -steps % _SCORINGS
            raise ValueError(f"{steps} steps do not divide into {_SCORINGS} equal parts. Set run.steps={rounded}")
        return self


def has_papers_schedule(recipe: Recipe) -> bool:
    """Whether this is `paper`, or a recipe that keeps its stages' steps. Either gets the paper's protocol."""
    return (recipe.stage1.steps, recipe.stage2.steps) == Recipe().stage_steps


def load_ablation(recipe: str | Path | None = None, overrides: Sequence[str] = ()) -> Ablation:
    """Resolve `[RECIPE] [key=value ...]`. Under `paper` the budget is that of the paper's ablation."""
    base, given = load_recipe(recipe), merge({}, parse_overrides(overrides))
    values = merge(base.model_dump(mode="json"), given)
    has_budget = any(isinstance(given.get(key), dict) and "steps" in given[key] for key in ("run", "stage1", "stage2"))
    if has_papers_schedule(base) and base.run.steps is None and not has_budget:
        values = merge(values, {"run.steps": PAPER_STEPS})
    return validate(Ablation, values, f"ablation '{recipe or base.name}'")
