"""A recipe: everything that defines a run. Every default is the paper's value."""

from typing import Annotated, Self

from pydantic import Field, field_validator, model_validator

from somtab.config.base import Section, TaskKind
from somtab.config.model import ModelConfig
from somtab.config.platform import RunConfig, TrackingConfig, WorkersConfig
from somtab.config.prior import PriorConfig
from somtab.config.training import STAGE_2, StageConfig, TrainingConfig

RECIPE_FORMAT_VERSION = 1


class Recipe(Section):
    """A validated recipe. `somtab.config.load` builds one from names, files and overrides."""

    format_version: int = RECIPE_FORMAT_VERSION
    """The version of the recipe format."""
    name: str = "paper"
    """The recipe's name in MLflow and in a model's record. Default: its file's name."""
    seed: Annotated[int, Field(ge=0, lt=2**32)] = 42
    """Decides the first weights and every task."""
    task: TaskKind = "classification"
    """What the model learns to predict: classes, or the distribution of a number."""
    run: RunConfig = RunConfig()
    workers: WorkersConfig = WorkersConfig()
    tracking: TrackingConfig = TrackingConfig()
    model: ModelConfig = ModelConfig()
    training: TrainingConfig = TrainingConfig()
    stage1: StageConfig = StageConfig()
    stage2: StageConfig = STAGE_2
    prior: PriorConfig = PriorConfig()

    @property
    def run_name(self) -> str:
        """The name of the run's folder."""
        return self.run.name or self.name

    @property
    def stage_steps(self) -> tuple[int, int]:
        """The steps of each stage, once `run.steps` is shared between them."""
        first, second = self.stage1.steps, self.stage2.steps
        if self.run.steps is None:
            return first, second
        scaled = round(self.run.steps * first / (first + second))
        if first and second and self.run.steps > 1:
            scaled = min(max(scaled, 1), self.run.steps - 1)
        return scaled, self.run.steps - scaled

    @property
    def trained_stages(self) -> list[StageConfig]:
        """The stages that have any steps."""
        return [stage for stage, steps in zip((self.stage1, self.stage2), self.stage_steps, strict=True) if steps]

    @field_validator("format_version")
    @classmethod
    def _is_known(cls, version: int) -> int:
        if version != RECIPE_FORMAT_VERSION:
            raise ValueError(f"this release reads recipe format {RECIPE_FORMAT_VERSION}. Upgrade somtab")
        return version

    @field_validator("name")
    @classmethod
    def _can_name_a_run(cls, name: str) -> str:
        return RunConfig.check_name(name) or name

    @model_validator(mode="after")
    def _sections_agree(self) -> Self:
        if self.stage1.steps + self.stage2.steps == 0:
            raise ValueError("stage1.steps and stage2.steps are both 0. Give one of them some steps")
        if self.prior.max_classes > self.model.max_classes:
            raise ValueError(
                f"prior.max_classes ({self.prior.max_classes}) is above model.max_classes ({self.model.max_classes})"
            )
        batches = self.training.batch_size // self.training.micro_batch
        if self.workers.train > batches:
            raise ValueError(
                f"workers.train ({self.workers.train}) is above the {batches} micro-batches of a step. "
                "Lower it or training.micro_batch, or raise training.batch_size"
            )
        return self
